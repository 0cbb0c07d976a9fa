"""Take a table from any library that narwhals knows."""

from typing import Any, TypeAlias

import narwhals.stable.v1 as nw
import pandas as pd
from narwhals.stable.v1.typing import IntoFrame

from carpm.base import CarpmError

Table: TypeAlias = pd.DataFrame | IntoFrame


def as_frame(data: Table, name: str = "data") -> pd.DataFrame:
    """A foreign table has no index, so its rows are numbered from zero."""
    if isinstance(data, pd.DataFrame):
        return data
    table: Any = nw.from_native(data, pass_through=True)
    if not isinstance(table, nw.DataFrame | nw.LazyFrame):
        raise CarpmError(f"{name} must be a pandas, GeoPandas, Polars or Arrow table, not {type(data).__name__}.")
    frame = (table.collect() if isinstance(table, nw.LazyFrame) else table).to_pandas()
    for column in frame.select_dtypes("category"):  # unless they are ordered, the rows' order has decided theirs
        if not (levels := frame[column].cat).ordered:
            frame[column] = levels.reorder_categories(levels.categories.sort_values())
    return frame
