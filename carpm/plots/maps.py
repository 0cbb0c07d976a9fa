"""Maps of results and of graphs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from geopandas import GeoDataFrame
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike

from carpm.base import Array, CarpmError, check_choice, check_count
from carpm.formula.levels import groups_of, period_texts
from carpm.neighbors import GraphLike, as_index, as_neighbors, centroids, locate
from carpm.plots.scales import Scale, probability_scale, scale_of
from carpm.plots.style import BLUE, ORANGE, literal, wrapped
from carpm.plots.surface import Map, height_over_width, in_map_order, new_panels, paint
from carpm.tables.matching import match_rows

ONE_MAP, SEVERAL_MAPS = 6.4, 10.0  # the width of a new figure, in inches
MOST_PERIODS = 60


def choropleth(
    values: pd.Series | xr.DataArray | ArrayLike,
    areas: Map,
    *,
    center: float | None = None,
    scheme: str | None = None,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Colour each area by a value. Areas with none are grey.

    Parameters
    ----------
    values : Series or array
        A Series meets the map by id: in the column with the name of its index, or else in the map's index, unless
        that only numbers the rows and a column could hold the ids. An array meets it by position.
    areas : GeoDataFrame, a lattice's Neighbors, or (rows, cols)
        A lattice is drawn as an image.
    center : float, optional
        The neutral value of a diverging scale: 0 for effects, or 1 for ratios, which get a log scale. A ratio of
        zero has a shade of its own, below the scale.
    scheme : str, optional
        Classes in place of a continuous scale, by mapclassify: "quantiles", "fisher_jenks" and so on.
    title : str, optional
    ax : Axes, optional
    """
    ordered = in_map_order(values, areas)
    scale, title = scale_of(ordered, center, scheme), title or getattr(values, "name", None)
    return titled_map(ordered, areas, scale, "" if title is None else title, ax or new_panels(areas, ONE_MAP)[0])


def estimate_map(
    table: pd.DataFrame,
    areas: Map,
    *,
    center: float | None = None,
    beside: str = "exceedance",
    axes: Sequence[Axes] | None = None,
    label: str | None = None,
) -> Sequence[Axes]:
    """Two maps: the posterior median, and beside it the exceedance probability or the uncertainty.

    Parameters
    ----------
    table : DataFrame
        From `carpm.relative_risk`, `carpm.area_means`, `carpm.area_summary` or `carpm.term_summary`. Its `attrs` give
        the titles their quantity and their threshold.
    areas, center
        As in `choropleth`.
    beside : {"exceedance", "sd"}
    axes : pair of Axes, optional
    label : str, optional
        The quantity's name, such as "relative risk of lung cancer".
    """
    check_choice("beside", beside, ("exceedance", "sd"))
    if table.index.names[0] == "outcome":
        raise CarpmError("The table has several outcomes. Select one with .loc[name], or pass it to period_maps.")
    if beside == "exceedance" and center and table.attrs.get("threshold") == 0:
        raise CarpmError(
            f"The table's exceedance is the probability of being above 0, and the map is centred on {center}. Make the "
            f"table with threshold={center}, or pass beside='sd'."
        )
    shown = table.assign(width=table["upper"] - table["lower"]) if beside == "sd" else table
    if beside == "sd" and table["sd"].isna().all():  # the posterior has no variance
        beside = "width"
    columns = {column: in_map_order(shown[column], areas) for column in ("median", beside)}
    panels: Any = np.array(new_panels(areas, SEVERAL_MAPS, 1, 2)) if axes is None else axes
    for (column, values), ax in zip(columns.items(), panels):
        scale = _scale(column, values, center if column == "median" else None)
        titled_map(values, areas, scale, _title(table, column, label), ax)
    return panels


def period_maps(
    table: pd.DataFrame,
    areas: Map,
    *,
    column: str = "median",
    center: float | None = None,
    ncols: int | None = None,
    axes: Sequence[Axes] | None = None,
    label: str | None = None,
) -> Sequence[Axes]:
    """A map for each period, all on one colour scale.

    Parameters
    ----------
    table : DataFrame
        Indexed by area and period, as from ``carpm.relative_risk(model, fit, by="year")``; or a joint model's table
        by outcome and area.
    areas, center
        As in `choropleth`.
    column : str
        The table's column to map, such as "exceedance".
    ncols : int, optional
        Maps in each row of a new figure.
    axes : sequence of Axes, optional
        One for each period, in one figure.
    label : str, optional
        As in `estimate_map`.
    """
    if table.index.nlevels < 2:
        raise CarpmError("The table must be indexed by area and period, as from relative_risk(model, fit, by='year').")
    check_choice("column", column, list(table.columns))
    if table.index.names[0] == "outcome":
        table = table.reorder_levels([*range(1, table.index.nlevels), 0])
    codes, periods = groups_of(table.index.get_level_values(-1).to_series())
    if len(periods) > MOST_PERIODS:
        raise CarpmError(f"{len(periods):,} periods are too many for one figure. Select at most {MOST_PERIODS}.")
    by_period = np.array([in_map_order(table[column][codes == k].droplevel(-1), areas) for k in range(len(periods))])
    scale = _scale(column, by_period, center)
    if axes is None:
        axes = _grid_of_panels(areas, len(periods), ncols)
    elif np.size(axes) != len(periods) or ncols is not None:
        raise CarpmError(f"axes must hold one Axes for each of the {len(periods)} periods, and then ncols has no use.")
    for k, (values, period, ax) in enumerate(zip(by_period, period_texts(periods), np.ravel(axes))):
        paint(scale.shades(values), areas, ax)
        note = " (no data)" if "rows" in table and not table["rows"][codes == k].any() else ""
        ax.set_title(literal(f"{periods.name} {period}" if periods.name else period) + note, fontsize="medium")
    key = " (grey: no value)" if np.isnan(by_period).any() else ""
    scale.add_bar(list(np.ravel(axes)), literal(_title(table, column, label)) + key, shrink=0.45)
    return axes


def graph(W: GraphLike, areas: GeoDataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the links over the map, and mark the islands.

    Parameters
    ----------
    W : Neighbors, or anything that it takes
    areas : GeoDataFrame
    ax : Axes, optional
    """
    neighbors, ax = as_neighbors(W), ax or new_panels(areas, ONE_MAP)[0]
    if len(areas) == neighbors.n:
        positions = np.argsort(match_rows(areas, neighbors, None).positions)
    else:
        positions = locate(neighbors.ids, as_index(areas.index)) if neighbors.has_ids else np.arange(neighbors.n)
    if (positions < 0).any() or positions.max() >= len(areas):
        raise CarpmError("Some of the graph's areas are not on the map. Index the map by area id.")
    points, links = centroids(areas.geometry)[positions], neighbors.sparse.tocoo()
    areas.plot(ax=ax, color="#f2f2f2", edgecolor="#bbbbbb", linewidth=0.4)
    width = float(np.clip(8 / np.sqrt(neighbors.n), 0.2, 0.9))
    segments = list(np.stack([points[links.row], points[links.col]], axis=1))
    ax.add_collection(LineCollection(segments, colors=BLUE, linewidths=width))
    alone = np.diff(neighbors.sparse.indptr) == 0
    if alone.any():
        ax.scatter(*points[alone].T, color=ORANGE, marker="D", s=28, zorder=3, label="Island")
        ax.legend(frameon=False, loc="lower left")
    ax.set_axis_off()
    return ax


def titled_map(values: Array, areas: Map, scale: Scale, title: object, ax: Axes) -> Axes:
    paint(scale.shades(values), areas, ax)
    scale.add_bar(ax, "Grey: no value" if np.isnan(values).any() else "")
    ax.set_title(wrapped(title, 52), fontsize="medium")
    return ax


def _scale(column: str, values: Array, center: float | None) -> Scale:
    return probability_scale() if column == "exceedance" and center is None else scale_of(values, center)


def _title(table: pd.DataFrame, column: str, label: str | None) -> str:
    quantity, threshold = label or table.attrs.get("quantity", "estimate"), table.attrs.get("threshold")
    if column == "exceedance":
        return f"Probability of {quantity} exceeding {'the threshold' if threshold is None else f'{threshold:.6g}'}"
    statistics = {"median": "posterior median", "sd": "posterior standard deviation", "width": "width of the interval"}
    if " " in quantity:  # a variable's own name keeps its case
        quantity = quantity[0].upper() + quantity[1:]
    return f"{quantity}: {statistics.get(column, column)}"


def _grid_of_panels(areas: Map, count: int, ncols: int | None) -> list[Axes]:
    if ncols is None:
        rows = max(1, round((count * 0.6 / height_over_width(areas)) ** 0.5))
        ncols = min(-(-count // min(rows, count)), 8)
    check_count("ncols", ncols)
    panels = new_panels(areas, SEVERAL_MAPS, -(-count // ncols), ncols)
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]
