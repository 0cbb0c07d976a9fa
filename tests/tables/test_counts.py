import numpy as np
import pandas as pd
import pytest
from helpers import allowing

import carpm


@allowing("have no count")
def test_expected_counts():
    table = pd.DataFrame(
        {"id": list("aabb"), "age": list("yoyo"), "cases": [1, 6, 3, np.nan], "people": [100, 30, 300, 10]}
    )
    assert carpm.expected_counts(table, "cases", "people", "age").tolist() == pytest.approx([1, 6, 3, 2])
    assert carpm.expected_counts(table, "cases", "people", "age", area="id").to_dict() == pytest.approx(
        {"a": 7, "b": 5}
    )
    assert carpm.expected_counts(table[:3], "cases", "people").sum() == pytest.approx(10)
