"""Maps of results and of graphs."""

from collections.abc import Hashable, Sequence
from importlib.util import find_spec
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from geopandas import GeoDataFrame, GeoSeries
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike

from carpm.base import Array, CarpmError, check_choice, listing
from carpm.neighbors import GraphLike, Neighbors, adjacency_of, as_index, as_neighbors, centroids, locate
from carpm.plots.style import BLUE, DIVERGING, ORANGE, PROBABILITY, SEQUENTIAL, axes_or_new, literal
from carpm.tables.matching import match_rows

Map: TypeAlias = GeoDataFrame | GeoSeries | Neighbors | tuple[int, int]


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
        A Series meets the map by id, an array by position.
    areas : GeoDataFrame, a lattice's Neighbors, or (rows, cols)
        A lattice is drawn as an image.
    center : float, optional
        The neutral value of a diverging scale: 0 for effects, or 1 for ratios, which get a log scale.
    scheme : str, optional
        Classes in place of a continuous scale, by mapclassify: "quantiles", "fisher_jenks" and so on.
    title : str, optional
    ax : Axes, optional
    """
    ordered = _ordered(values, areas)
    known = ordered[np.isfinite(ordered)]
    if not len(known):
        raise CarpmError("There is no finite value to map.")
    norm, palette = colors.Normalize(known.min(), known.max()), SEQUENTIAL if center is None else DIVERGING
    if center == 1 and known.min() > 0:
        extent = np.exp(max(np.abs(np.log(known)).max(), 1e-9))
        norm = colors.LogNorm(1 / extent, extent)
    elif center is not None:
        norm = colors.CenteredNorm(center, max(np.abs(known - center).max(), 1e-300))
    if scheme is not None:
        norm = colors.BoundaryNorm(_classes(known, scheme, center), 256)
    return _paint(ordered, areas, norm, palette, title or getattr(values, "name", None), axes_or_new(ax))


def estimate_map(
    table: pd.DataFrame,
    areas: Map,
    *,
    center: float | None = None,
    beside: str = "exceedance",
    axes: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """Two maps: the posterior median, and beside it the exceedance probability or the uncertainty.

    Parameters
    ----------
    table : DataFrame
        From `carpm.area_summary` or `carpm.relative_risk`.
    areas, center
        As in `choropleth`.
    beside : {"exceedance", "sd"}
    axes : pair of Axes, optional
    """
    check_choice("beside", beside, ("exceedance", "sd"))
    axes = axes_or_new(axes, 2)
    choropleth(table["median"], areas, center=center, title="Posterior median", ax=axes[0])
    if beside == "sd" and table["sd"].isna().all():  # the posterior has no variance
        choropleth(table["upper"] - table["lower"], areas, title="Width of the interval", ax=axes[1])
    elif beside == "sd":
        choropleth(table["sd"], areas, title="Posterior standard deviation", ax=axes[1])
    else:
        probabilities = _ordered(table["exceedance"], areas)
        title = "Probability of exceeding the threshold"
        _paint(probabilities, areas, colors.Normalize(0, 1), PROBABILITY, title, axes[1])
    return axes


def graph(W: GraphLike, areas: GeoDataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the links over the map, and mark the islands.

    Parameters
    ----------
    W : Neighbors, or anything that it takes
    areas : GeoDataFrame
    ax : Axes, optional
    """
    neighbors, ax = as_neighbors(W), axes_or_new(ax)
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


def _grid(areas: Map) -> tuple[int, int] | None:
    if isinstance(areas, Neighbors) and (lattice := adjacency_of(areas).lattice):
        return lattice.rows, lattice.cols
    if not isinstance(areas, tuple) and not hasattr(areas, "geometry"):
        raise CarpmError("areas must be a GeoDataFrame, a graph from Neighbors.lattice, or (rows, cols).")
    return areas if isinstance(areas, tuple) else None


def _ordered(values: Any, areas: Any) -> Array:
    grid = _grid(areas)
    ids = as_index(areas.index) if grid is None else pd.RangeIndex(grid[0] * grid[1])
    values = values.to_series() if hasattr(values, "to_series") else values
    if not isinstance(values, pd.Series):
        if np.size(values) != len(ids):
            raise CarpmError(f"There are {np.size(values):,} values for {len(ids):,} areas. Pass a Series by id.")
        return np.asarray(values, dtype=float).ravel()
    positions, ordered = locate(as_index(values.index), ids), np.full(len(ids), np.nan)
    if grid is not None and len(values) == len(ids) and (positions < 0).any():
        positions = np.arange(len(ids))  # a lattice has no ids
    if (positions < 0).all():
        raise CarpmError(f"None of the ids {listing(values.index)} is on the map. Index the map by area id.")
    ordered[positions[positions >= 0]] = values.to_numpy(dtype=float, na_value=np.nan)[positions >= 0]
    return ordered


def _classes(known: Array, scheme: str, center: float | None) -> Array:
    if not find_spec("mapclassify"):
        raise CarpmError("scheme= needs mapclassify. Install carpm's 'maps' extra.")
    from mapclassify import classify

    if center is None:
        return np.unique([known.min(), *classify(known, scheme).bins])
    # Classes of the distance from the centre, mirrored, keep the centre neutral.
    ratios = center == 1 and known.min() > 0
    extent = classify(np.abs(np.log(known) if ratios else known - center), scheme, k=3).bins
    edges = np.unique([*-extent, *extent])
    return np.exp(edges) if ratios else center + edges


def _paint(values: Array, areas: Any, norm: colors.Normalize, palette: str, title: Hashable, ax: Axes) -> Axes:
    scale = ScalarMappable(norm, colormaps[palette].with_extremes(bad="#c8c8c8"))
    shades, grid = scale.to_rgba(np.ma.masked_invalid(values)), _grid(areas)
    if grid is None:
        areas.plot(ax=ax, color=shades, edgecolor="#888888", linewidth=min(0.3, 100 / len(values)))
    else:
        ax.imshow(shades.reshape(*grid, 4), interpolation="nearest")
    bar = ax.figure.colorbar(scale, ax=ax, location="bottom", shrink=0.7, aspect=30, pad=0.02, format="%.3g")
    if isinstance(norm, colors.LogNorm):
        bar.set_ticks([float(f"{tick:.2g}") for tick in np.asarray(norm.vmax) ** np.linspace(-0.9, 0.9, 5)])
        bar.minorticks_off()
    ax.set_axis_off()
    ax.set_title("" if title is None else literal(title))
    return ax
