"""The table and the graph that the options name."""

import re
from argparse import Namespace
from pathlib import Path

import pandas as pd

from carpm import datasets
from carpm.base import CarpmError, listing, suggestion
from carpm.neighbors import Neighbors
from carpm.tables.matching import row_labels
from carpm.tables.reading import read_table


def is_bundled(options: Namespace) -> bool:
    return options.data in datasets.names() and not Path(options.data).is_file()


def table(options: Namespace) -> pd.DataFrame:
    if is_bundled(options):
        return datasets.load(options.data)
    path = Path(options.data)
    if not path.exists():
        raise CarpmError(
            f"{options.data!r} is neither a file nor one of the data sets {', '.join(datasets.names())}."
            + suggestion(options.data, datasets.names())
        )
    as_text = [options.area] if options.area else []
    return read_table(path, as_text, layer=options.layer, encoding=options.encoding, decimal=options.decimal)


def shapes(data: pd.DataFrame, area: str | None) -> pd.Series | None:
    """One geometry for each area, by id, if the table has any."""
    if getattr(data, "active_geometry_name", None) is None:
        return None
    geometry = data.geometry.set_axis(row_labels(data, area))
    repeated = geometry.index.duplicated()
    first = geometry[~repeated]
    differs = ~geometry[repeated].geom_equals_exact(first.loc[geometry.index[repeated]], 0, align=False)
    if differs.any():
        raise CarpmError(
            f"The areas {listing(differs.index[differs].unique())} have several different shapes. Merge each "
            "area's parts into one row."
        )
    return first


def graph(options: Namespace, data: pd.DataFrame, required: bool) -> Neighbors | None:
    if options.neighbors is None and is_bundled(options) and options.area is None:
        return datasets.neighbors(options.data)
    if options.neighbors is None and not required:
        return None
    found = _built(options.neighbors or "queen", options, data)
    return found.symmetrized() if options.symmetrize else found


def _built(rule: str, options: Namespace, data: pd.DataFrame) -> Neighbors:
    if grid := re.fullmatch(r"lattice:(\d+)x(\d+)", rule):
        return Neighbors.lattice(int(grid[1]), int(grid[2]))
    parts = re.fullmatch(r"(queen|rook)|(queen|band):(\d+\.?\d*(?:e-?\d+)?) ?([a-z]*)|knn:(\d+)", rule)
    if parts is None:
        if not Path(rule).exists():
            raise CarpmError(
                f"--neighbors {rule} is not a file, nor queen, rook, knn:K, band:DISTANCE or lattice:ROWSxCOLS."
            )
        return Neighbors.read(rule, weights=options.weights)
    geometry = shapes(data, options.area)
    if geometry is None:
        raise CarpmError(f"{options.data} has no geometry. Give the graph with --neighbors FILE.")
    if parts[5]:
        return Neighbors.nearest(geometry, int(parts[5]))
    if parts[2] == "band":
        return Neighbors.distance_band(geometry, float(parts[3]), parts[4] or None)
    if parts[4]:
        raise CarpmError("The tolerance of --neighbors queen is in the map's own units. Leave out the unit.")
    return Neighbors.contiguity(geometry, rook=parts[1] == "rook", tolerance=float(parts[3]) if parts[3] else None)
