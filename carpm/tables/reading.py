"""Read a table or a map from any file that users commonly have."""

import io
import json
import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import geopandas
import pandas as pd
import pyogrio
from pyarrow import parquet

from carpm.base import CarpmError, Column, check_graph_size, formats, read_text, split_text, suggestion, warn_of_unused
from carpm.tables.cells import typed
from carpm.tables.kinds import text_of
from carpm.tables.layout import Line, frame_of
from carpm.tables.options import ReadOptions
from carpm.tables.totals import without_summed_levels, without_totals

_CENSUS_PARTS = ("state", "county", "county subdivision", "place", "tract", "block group", "block")


def read_table(
    path: str | PathLike[str],
    as_text: str | Iterable[str] = (),
    *,
    missing: str | float | Iterable[str | float] = (),
    layer: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    zero: str | Iterable[str] = (),
    keep_totals: bool = False,
    header: int | Iterable[int] = (),
    skip_footer: int | None = None,
) -> pd.DataFrame:
    """Read a table or a map as it was downloaded.

    Titles, footers, further headers and total rows are left out, and markers among numbers become NaN. A warning
    says so each time.

    Parameters
    ----------
    path : path
        Delimited text, xlsx, Stata, Parquet, GeoPackage, Shapefile or GeoJSON, perhaps in a zip or gzip file.
    as_text : str or list of str, optional
        Columns to keep as they are written, such as ids. Digits with a leading zero are kept so anyway. If the
        file has two headers, the one with these names is used.
    missing : str, number or list, optional
        Further cells that mean a missing value, such as -999.
    layer : str, optional
        A layer of a GeoPackage, a file in a zip archive, or a sheet of a workbook.
    encoding : str, optional
        Of text that is not UTF-8 or UTF-16.
    decimal : {".", ","}, optional
        The decimal mark of the columns that leave it open, as 1.200 does.
    zero : str or list of str, optional
        Cells that mean zero in a column of numbers, such as "-".
    keep_totals : bool
        Keep the rows of a level such as "Total" or "Both sexes" that sums the other levels.
    header : int or list of int, optional
        The header's line or lines, counted from 1 as an editor or a spreadsheet shows them.
    skip_footer : int, optional
        How many lines at the end are notes. All the others under the header are then data.

    Returns
    -------
    DataFrame, or GeoDataFrame for a map
        Where cells such as ``<5`` or ``Suppressed`` hide values of a column ``deaths``, they are kept in a further
        column, ``deaths (hidden)``. `carpm.models.glmm` and `carpm.expected_counts` take their ranges from it.

    Notes
    -----
    Under a header of several rows, a column is named by its titles from the top until they tell it from the others, as
    in ``Deaths 2019``, so a row of units is left out. A column with no title is ``column_1`` or the like. Of columns
    that share a name, one is kept if they are equal, and otherwise all are numbered.

    The Census API's parts of an id, from ``state`` down to ``block``, are joined into ``GEOID``. Stata's labels replace
    their codes, unless two codes share a label, or the column is in `as_text` and its codes do not merely count from 1.
    A Shapefile is read in the encoding that it declares.

    Examples
    --------
    >>> table = carpm.read_table("deaths.txt")
    >>> W = carpm.Neighbors.contiguity(carpm.read_table("counties.zip").set_index("GEOID"))
    >>> model = carpm.models.glmm("Deaths ~ 1", table, W, area="County Code", exposure="Population", censored=(1, 9))
    """
    given: list[Any] = [as_text, missing, zero, header]
    names, words, zeros, lines = (list(value) if pd.api.types.is_list_like(value) else [value] for value in given)
    options = ReadOptions(names, [*map(str, words)], layer, encoding, decimal, zeros, keep_totals, lines, skip_footer)
    table = read(Path(path), options)
    for name in names:
        if name not in table.columns and name not in table.index.names:
            raise CarpmError(f"{Path(path).name} has no column {name!r}.{suggestion(name, table.columns)}")
    return table


def read(path: Path, options: ReadOptions) -> pd.DataFrame:
    with formats.unpacked(path, options.layer) as (file, layer):
        frame, usual_mark = _cells(file, layer, options)
    if getattr(frame, "active_geometry_name", None) is not None:
        return typed(frame, options, usual_mark)
    table, ids = without_totals(_with_confidential_marked(frame), path.name, options.as_text)
    table = typed(table, replace(options, as_text=[*options.as_text, *ids]), usual_mark)
    table = table if options.keep_totals else without_summed_levels(table, path.name)
    return table.reset_index(drop=True) if isinstance(frame.index, pd.RangeIndex) else table


def _with_confidential_marked(frame: pd.DataFrame) -> pd.DataFrame:
    """SDMX, which Eurostat uses, leaves a confidential value empty and says so in a column of its own."""
    if "OBS_VALUE" not in frame.columns:
        return frame
    values, statuses = frame["OBS_VALUE"].astype(object), frame.filter(["CONF_STATUS", "OBS_FLAG"]).astype(object)
    is_confidential = statuses.map(lambda cell: str(cell).split(":")[0].strip().lower() in ("c", "confidential"))
    is_hidden = is_confidential.any(axis=1) & values.fillna("").map(text_of).isin(["", ":"])
    return frame.assign(OBS_VALUE=values.mask(is_hidden, "Confidential"))


def is_map(path: Path) -> bool:
    """Whether a file holds shapes."""
    with formats.unpacked(path) as (file, _):
        format = formats.format_of(file)
        is_json = b"{" in formats.head_of(file).lstrip()[:6]
        return _has_shapes(file) if format == "parquet" else format == "map" or is_json


def _cells(path: Path, layer: str | None, options: ReadOptions) -> tuple[pd.DataFrame, str | None]:
    """The file's cells, and the decimal mark that is usual in its kind."""
    format, name = formats.format_of(path), path.name
    if format == "xlsx":
        return frame_of(_sheet(path, layer), name, options), "."
    if format not in ("map", "dbase"):
        warn_of_unused("layer", layer, None, f"{name} holds one table")
    text = None if format in ("map", "dbase", "stata", "parquet") else read_text(path, options.encoding)
    if text is not None and not re.match(r"\s*(\{|\[\s*[\[{])", text):
        return _delimited(text, name, options)
    warn_of_unused("header", options.header or None, None, f"{name} has no lines")
    warn_of_unused("skip_footer", options.skip_footer, None, f"{name} has no lines")
    if shapefiles := formats.shapefiles_in(path):
        chosen = shapefiles[formats.choose(list(shapefiles), layer, name, "shapefile")]
        return _map(f"/vsizip/{{{path.resolve()}}}/{chosen}", None, options.encoding, name), "."
    if format in ("map", "dbase"):
        return _map(str(path.resolve()), layer, options.encoding, name), "."
    if format == "parquet":
        return (geopandas.read_parquet if _has_shapes(path) else pd.read_parquet)(path), "."
    return _stata(path, options) if text is None else _json(json.loads(text), name, options), "."


def _delimited(text: str, name: str, options: ReadOptions) -> tuple[pd.DataFrame, str | None]:
    if re.match(r"\w+(,\w+)+\\\w+\t", text):  # Eurostat packs its keys into one field: unit,geo\TIME
        text = re.sub(r"(?m)^[^\t\n]*", lambda keys: keys[0].partition("\\")[0].replace(",", "\t"), text)
    lines, delimiter = split_text(text)
    # R names the rows in a further field. Unquoted, that could be a value split by the delimiter.
    may_name_rows = delimiter == "\t" or re.match(r'".*\n"|.*\n1 .*\n2 ', text) is not None
    return frame_of(lines, name, options, may_name_rows), None if delimiter == ";" else "."


def _json(content: Any, name: str, options: ReadOptions) -> pd.DataFrame:
    if isinstance(content, dict):
        if not {"features", "geometry", "objects"} & set(content):
            raise CarpmError(f"{name} is JSON, but neither a map nor a list of rows. Download it as CSV.")
        return _map(io.BytesIO(json.dumps(content).encode()), None, None, name)
    if isinstance(content[0], dict):
        return pd.DataFrame(content, dtype=object)
    # The Census Bureau's API gives an id in parts, and a county's part recurs in every state.
    frame = frame_of(list(enumerate(content, 1)), name, replace(options, header=[1], skip_footer=0))
    parts = [part for part in _CENSUS_PARTS if part in frame and (part != "block group" or "block" not in frame)]
    if parts[:1] == ["state"] and frame.columns[-1] in parts[1:] and "GEOID" not in frame:
        frame["GEOID"] = frame[parts].astype(str).agg("".join, axis=1).astype(object)
    return frame


def _map(source: Column, layer: str | None, encoding: str | None, name: str) -> pd.DataFrame:
    if isinstance(source, str):
        layers = [title for title, _ in pyogrio.list_layers(source) if title != "layer_styles"]
        layer = formats.choose(layers, layer, name, "layer")
    with suppress(UnicodeDecodeError):  # a Shapefile often fails to say that it is in UTF-8
        check_graph_size(pyogrio.read_info(source, layer=layer)["features"], source=name)
        return geopandas.read_file(source, layer=layer, encoding="utf-8")
    return geopandas.read_file(source, layer=layer, encoding=encoding)


def _has_shapes(path: Path) -> bool:
    metadata = parquet.read_metadata(path)
    check_graph_size(metadata.num_rows, source=path.name)
    return b"geo" in (metadata.metadata or {})


def _stata(path: Path, options: ReadOptions) -> pd.DataFrame:
    """A column whose values all have labels is categorical. Among numbers, labels of codes such as -9 are markers."""
    with warnings.catch_warnings(action="ignore"), pd.read_stata(path, iterator=True) as reader:
        frame, label_sets = reader.read(convert_categoricals=False), [*map(set, reader.value_labels().values())]
        for name, codes in list(frame.select_dtypes("number").items()):
            is_encoded = set(codes.dropna()) == set(range(1, codes.nunique() + 1))  # then the labels are the ids
            if (name in options.as_text and not is_encoded) or not any(codes.isin(s).any() for s in label_sets):
                continue
            try:
                frame[name] = labels = pd.read_stata(path, columns=[name], order_categoricals=False)[name]
            except ValueError:  # two codes share a label
                frame[name] = codes.astype("Int64").astype("category")
                continue
            if labels.dtype == "category" and pd.api.types.infer_dtype(labels.cat.categories) != "string":
                largest = codes[[not isinstance(cell, str) for cell in labels]].max()
                frame[name] = labels.astype(object).mask(codes.between(0, largest), codes.astype(object))
    return frame


def _sheet(path: Path, wanted: str | None) -> list[Line]:
    with path.open("rb") as file, pd.ExcelFile(file, "openpyxl") as book:
        shown = [s.title for s in book.book if s.title == wanted or (wanted is None and s.sheet_state == "visible")]
        sheets = book.parse(shown, header=None, dtype=object, na_filter=False) if shown else {}
    tables = [title for title, sheet in sheets.items() if (sheet.ne("").sum(axis=1) > 1).sum() > 1]
    chosen = formats.choose(tables if tables or wanted is None else book.sheet_names, wanted, path.name, "sheet")
    return list(enumerate(sheets[chosen].fillna("#N/A").to_numpy().tolist(), 1))
