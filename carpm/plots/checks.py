"""Charts that check a fit: of its residuals' autocorrelation, and of its held-out predictions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import bdtrik

from carpm.base import Array, CarpmError, check_count
from carpm.neighbors import GraphLike, as_index, as_neighbors, locate, provenance_of, row_standardized
from carpm.plots.style import BLUE, GREY, ORANGE, axes_or_new, finish, literal
from carpm.results.moran_check import morans_i
from carpm.tables.by_area import as_pandas
from carpm.tables.matching import positions_of
from carpm.validation.pit import shares_below


def calibration(table: pd.DataFrame, *, bins: int = 10, ax: Axes | None = None) -> Axes:
    """Where each observation falls within its leave-one-out prediction. A calibrated model gives level bars.

    Tall bars at both ends mean that the predictions are too narrow, and a hump that they are too wide. A count is
    spread evenly over the probability of its own value, so small counts give level bars too. The dotted lines hold
    95% of the bars of a calibrated model; for small counts they are further apart than they need be.

    Parameters
    ----------
    table : DataFrame
        From `carpm.loo`.
    bins : int
    ax : Axes, optional

    References
    ----------
    Czado, Gneiting and Held (2009).
    """
    check_count("bins", bins, 2)
    if not isinstance(table, pd.DataFrame) or not {"pit", "tie"} <= set(table.columns):
        raise CarpmError("calibration takes the table from carpm.loo(model, fit), with its columns pit and tie.")
    known, edges, ax = table.dropna(subset=["pit", "tie"]), np.linspace(0, 1, bins + 1), axes_or_new(ax)
    shares = np.diff(shares_below(edges, known["pit"].to_numpy(), known["tie"].to_numpy()))
    low, high = np.ceil(bdtrik([0.025, 0.975], len(known), 1 / bins)) / len(known)
    ax.bar(edges[:-1], shares, 1 / bins, align="edge", color=BLUE, edgecolor="white", alpha=0.7)
    ax.hlines([low, high], 0, 1, color="black", linestyle=":", linewidth=1, label="95% range of chance variation")
    ax.axhline(1 / bins, color=ORANGE, label="Perfect calibration")
    ax.set(xlabel="Place of the observation within its prediction (PIT)", ylabel="Share of areas", xlim=(0, 1))
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    return finish(ax, "Leave-one-out calibration", legend_columns=2)


def moran_scatter(
    values: pd.Series | Array | Sequence[float], W: GraphLike, *, ax: Axes | None = None, label: str | None = None
) -> Axes:
    """Each area's standardised value against the mean of its neighbours'. The line's slope is Moran's I.

    Parameters
    ----------
    values : Series or array
        Such as ``carpm.moran_check(model, fit).residuals``. Areas with no value are left out.
    W : Neighbors, or anything that it takes
    ax : Axes, optional
    label : str, optional
        What the values are. By default, the name of the Series.
    """
    graph, ax = as_neighbors(W), axes_or_new(ax)
    values, areas = as_pandas(values, graph), np.arange(len(values))
    name = literal(label or getattr(values, "name", None) or "value")
    if isinstance(values, pd.Series):
        ids, is_numbered = as_index(values.index), provenance_of(graph).numbered_from is not None
        # A plain row index is no list of the areas' numbers.
        are_areas = len(ids) < graph.n or (is_numbered and ids.name is not None)
        areas = locate(ids, graph.ids) if graph.has_ids else positions_of(ids, graph, are_areas)
    if (areas < 0).any() or (not isinstance(values, pd.Series) and len(areas) != graph.n):
        raise CarpmError("The values must be a Series by the graph's ids, or one for each of its areas.")
    z = np.asarray(values, dtype=float)
    areas, z = areas[np.isfinite(z)], z[np.isfinite(z)]
    z, weights = (z - z.mean()) / z.std(), graph.sparse[areas][:, areas]
    lagged, slope = row_standardized(weights) @ z, float(morans_i(z, weights))
    for line in (ax.axhline, ax.axvline):
        line(0, color=GREY, linewidth=0.6)
    ax.scatter(z, lagged, s=np.clip(2000 / len(z), 5, 24), color=BLUE, alpha=0.6, linewidths=0)
    ax.axline((0, lagged.mean()), slope=slope, color=ORANGE, label=f"Moran's I = {slope:.3f}, the slope of the line")
    ax.set(xlabel=f"An area's {name}, standardised", ylabel="Mean over its neighbours")
    return finish(ax, f"Moran scatterplot: each area's {name} against its neighbours'", legend_columns=1)
