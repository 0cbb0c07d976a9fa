"""lag(x) in a formula: the mean of x over each area's neighbours."""

from typing import Any

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError
from carpm.neighbors import Neighbors, locate


def spatial_lag(graph: Neighbors | None, areas: pd.Index, x: Any) -> Array:
    """For rows that lie in these `areas`. It is zero on an island, and NaN beside an area that has no x."""
    if graph is None:
        raise CarpmError("lag() is the mean over an area's neighbours, and needs a graph. Pass W.")
    if areas.hasnans or not areas.is_unique:
        raise CarpmError(
            "lag() is the mean over an area's neighbours, and needs the whole map with one row for each area. For a "
            "panel, for new rows or for a lag in time, make it a column of the table."
        )
    places, values, totals = locate(areas, graph.ids), np.full(graph.n, np.nan), graph.sparse.sum(axis=1)
    values[places] = x
    return (graph.sparse @ values / np.where(totals > 0, totals, 1))[places]
