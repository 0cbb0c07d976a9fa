"""Names for the types that appear in annotations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd
import scipy.sparse as sp
from numpy.random import Generator
from numpy.typing import NDArray

if TYPE_CHECKING:  # slow to import
    from geopandas import GeoDataFrame, GeoSeries

Shapes: TypeAlias = "GeoDataFrame | GeoSeries"
Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = sp.csr_array
Seed: TypeAlias = int | Generator | None
# A number for each row of a table: a column's name, a Series, an array in the table's order, or a constant.
Column: TypeAlias = str | float | pd.Series | Array | Sequence[float]
# Values for each area: a Series or frame by id, or an array in the graph's order.
ByArea: TypeAlias = pd.Series | pd.DataFrame | Array | Sequence[float]
