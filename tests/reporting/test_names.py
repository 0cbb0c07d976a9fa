import pandas as pd
import pytest

import carpm
from carpm.reporting.names import names_of

IDS = pd.Index(["01", "02", "03", "04"])
TOWNS = ["Ariquemes", "Cabixi", "Cacoal", "Jaru"]


def source(ids=IDS, **columns):
    return pd.DataFrame(columns), ids


def test_names_that_repeat_get_their_state():
    south = carpm.datasets.load("south")
    names = pd.Series(names_of(south.index, [(south, south.index)], None), south.index)
    assert names["37183"] == "Wake, North Carolina" and names[south.NAME == "Washington"].nunique() == 14
    georgia = south.query("STATE_NAME == 'Georgia'")
    assert names_of(georgia.index, [(georgia, georgia.index)], None) == georgia.NAME.tolist()


@pytest.mark.parametrize(
    ("sources", "wanted", "expected"),
    [
        ([source(code=["a1", "b2", "c3", "d4"], kind=[*"uurr"], Municipio=TOWNS)], None, TOWNS),
        ([source(IDS[:2], name=TOWNS[:2]), source(IDS[::-1], NOME=TOWNS[::-1])], None, TOWNS),
        ([source(a=TOWNS), source(IDS[:1], b=["RO"])], ["a", "b"], ["Ariquemes, RO", *TOWNS[1:]]),
        ([source(deaths=["3", "<5", "17", "1 to 4"], kind=[*"uurr"])], None, None),
        ([source(IDS.repeat(2), note=[*TOWNS, *"abcd"])], None, None),
    ],
    ids=["any heading", "only on the map", "several", "counts as text", "not by area"],
)
def test_where_names_are_found(sources, wanted, expected):
    assert names_of(IDS, sources, wanted) == expected
