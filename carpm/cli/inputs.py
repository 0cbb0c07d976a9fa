"""The table and the map that the options name."""

from argparse import Namespace
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from carpm import datasets
from carpm.base import CarpmError, listing, suggestion, warn, warn_of_unused
from carpm.reporting.names import Source, naming_columns
from carpm.tables import reading
from carpm.tables.joining import id_columns
from carpm.tables.matching import row_labels
from carpm.tables.options import ReadOptions

Reader = Callable[[Sequence[str]], pd.DataFrame]  # reads a file, and keeps these columns as they are written


def is_bundled(options: Namespace) -> bool:
    return options.data in datasets.names() and not Path(options.data).is_file()


def table(options: Namespace, as_written: Sequence[str] = ()) -> pd.DataFrame:
    if is_bundled(options):
        unused = "missing", "zero", "keep_totals", "layer", "decimal", "header", "skip_footer"
        for name in unused if options.map else (*unused, "encoding"):
            warn_of_unused(name, getattr(options, name), None, f"{options.data} is not a file")
        return datasets.load(options.data)
    path = Path(options.data)
    if not path.exists():
        raise CarpmError(
            f"{options.data!r} is neither a file nor one of the data sets {', '.join(datasets.names())}."
            + suggestion(options.data, datasets.names())
        )
    return reading.read(path, _read_options(options, as_written))


def _read_options(options: Namespace, as_written: Sequence[str] = ()) -> ReadOptions:
    return ReadOptions(
        as_text=[*filter(None, [options.area]), *as_written],
        missing=options.missing or (),
        layer=options.layer,
        encoding=options.encoding,
        decimal=options.decimal,
        zero=options.zero or (),
        keep_totals=bool(options.keep_totals),
        header=options.header or (),
        skip_footer=options.skip_footer,
        formula=options.formula,
        columns=[name for name in (options.exposure, options.trials, options.se, options.outcome, options.by) if name],
    )


def map_path(options: Namespace) -> Path | None:
    """The file that --map names, or --neighbors if that is a map."""
    if options.neighbors and Path(options.neighbors).is_file() and reading.is_map(Path(options.neighbors)):
        if options.map:
            raise CarpmError("--map and --neighbors both name a map. Give one, and with --map a rule such as rook.")
        return Path(options.neighbors)
    if not options.map and (options.map_area or options.map_layer):
        raise CarpmError("--map-area and --map-layer describe a map. Name it with --map FILE.")
    return Path(options.map) if options.map else None


def _map_layer(path: Path, options: Namespace, as_written: Sequence[str] = ()) -> pd.DataFrame:
    as_text = [*filter(None, [options.map_area]), *as_written]
    try:
        layer = reading.read(path, ReadOptions(as_text, layer=options.map_layer, encoding=options.encoding, formula=""))
    except CarpmError as error:
        raise CarpmError(str(error).replace("layer=", "--map-layer")) from None
    if getattr(layer, "active_geometry_name", None) is None:
        raise CarpmError(f"{path.name} has no shapes. --map takes a Shapefile, GeoPackage, GeoJSON or GeoParquet file.")
    return layer.reset_index(drop=layer.index.name is None)


def named_rows(frame: pd.DataFrame, area: Hashable, options: Namespace, read: Reader) -> Source:
    """Names such as NA and Nan are read as missing, so a file that lacks some is read again with them as text."""
    columns = options.names or naming_columns(frame, row_labels(frame, area))
    if lacking := [str(name) for name in columns if name in frame.columns and frame[name].isna().any()]:
        frame = read(lacking)
    return frame, row_labels(frame, area)


def joined_shapes(path: Path, data: pd.DataFrame, options: Namespace) -> tuple[pd.Series, Source, Hashable]:
    """The map's geometry by id, its rows for their names, and the table's column of those ids."""
    layer = _map_layer(path, options)
    in_use = _read_options(options)
    variables = [name for name in data.columns if in_use.names(str(name)) and not in_use.is_factor(str(name))]
    area, map_area = id_columns(data, layer, options.area, options.map_area, variables)
    if options.area is None or options.map_area is None:
        warn(f"The table's {area or data.index.name} was joined to the map's {map_area}.")
    ids = row_labels(layer, map_area)
    names = named_rows(layer, map_area, options, partial(_map_layer, path, options))
    if not ids.is_unique:
        warn(f"The areas {listing(ids[ids.duplicated()].unique())} have several shapes, which were merged.")
        layer = layer[[map_area, layer.active_geometry_name]].dissolve(map_area, sort=False)
    return layer.geometry.set_axis(row_labels(layer, map_area).rename(area or data.index.name)), names, area


def own_shapes(data: pd.DataFrame, area: Hashable) -> pd.Series | None:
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
