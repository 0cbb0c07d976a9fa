"""Read a table or a map from any file that users commonly have."""

import csv
import io
import json
import re
import zipfile
from collections import Counter
from collections.abc import Collection
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from carpm.base import CarpmError, Column, check_bytes, check_file, check_graph_size, first_line, listing, read_text
from carpm.tables.cells import Row, frame_of, typed


def read_table(
    path: Path,
    as_text: Collection[str] = (),
    *,
    layer: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """The columns `as_text` keep their leading zeros. `layer` also names a workbook's sheet."""
    check_file(path)
    with path.open("rb") as file:
        head = file.read(16)
    try:
        if head.startswith(b"PAR1"):
            frame = _parquet(path)
        elif head.startswith(b"PK") and "xl/workbook.xml" in (members := _members(path)):
            return frame_of(_sheet(path, layer), path.name, as_text, decimal, ".")
        elif head.startswith(b"PK"):
            shapes = {Path(m).stem: m for m in members if m.lower().endswith(".shp") and "__MACOSX" not in m}
            chosen = shapes[_choose(list(shapes), layer, path.name, "shapefile")]
            frame = _map(f"/vsizip/{{{path.resolve()}}}/{chosen}", None, encoding, path.name)
        elif head.startswith((b"SQLite", b"\0\0\x27\x0a")) or path.suffix.lower() == ".dbf":
            frame = _map(str(path.resolve()), layer, encoding, path.name)
        elif head.startswith(b"\xd0\xcf"):
            raise CarpmError(f"{path.name} is in Excel's old format. Save it as .xlsx or as CSV.")
        elif (text := read_text(path, encoding)).lstrip().startswith("{"):
            frame = _map(io.BytesIO(json.dumps(json.loads(text)).encode()), None, None, path.name)
        else:
            rows, delimiter = _delimited(text)
            return frame_of(rows, path.name, as_text, decimal, None if delimiter == ";" else ".")
    except (CarpmError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        reason = first_line(error)
        raise CarpmError(f"Cannot read {path.name}, which may be damaged ({reason}). Export it again.") from None
    return typed(frame, as_text, decimal, ".")


def _members(path: Path) -> list[str]:
    with zipfile.ZipFile(path) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), f"Unpacked, {path.name}")
        return archive.namelist()


def _choose(options: list[str], wanted: str | None, name: str, what: str) -> str:
    if wanted is None and len(options) == 1:
        return options[0]
    if wanted not in options:
        held = f"these: {listing(options)}. Name one with --layer" if options else "none. Check the file"
        raise CarpmError(f"One {what} is needed from {name}, which has {held}.")
    return str(wanted)


def _map(source: Column, layer: str | None, encoding: str | None, name: str) -> pd.DataFrame:
    import geopandas  # slow to import
    import pyogrio

    if isinstance(source, str):
        layers = [title for title, _ in pyogrio.list_layers(source) if title != "layer_styles"]
        layer = _choose(layers, layer, name, "layer")
        check_graph_size(pyogrio.read_info(source, layer=layer)["features"], source=name)
    return geopandas.read_file(source, layer=layer, encoding=encoding)


def _parquet(path: Path) -> pd.DataFrame:
    import geopandas
    from pyarrow import parquet

    metadata = parquet.read_metadata(path)
    check_graph_size(metadata.num_rows, source=path.name)
    return geopandas.read_parquet(path) if b"geo" in (metadata.metadata or {}) else pd.read_parquet(path)


def _sheet(path: Path, wanted: str | None) -> list[Row]:
    if not find_spec("openpyxl"):
        raise CarpmError("Reading .xlsx needs openpyxl. Install carpm's 'excel' extra, or save the sheet as CSV.")
    import openpyxl

    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            if wanted == sheet.title or (wanted is None and sheet.sheet_state == "visible"):
                sheet.reset_dimensions()  # some programs record them wrongly
                sheets[sheet.title] = [(i, list(row)) for i, row in enumerate(sheet.values, 1) if set(row) - {None}]
    tables = [title for title, rows in sheets.items() if len(rows) > 1 and max(len(row) for _, row in rows) > 1]
    rows = sheets[_choose(tables if tables or wanted is None else book.sheetnames, wanted, path.name, "sheet")]
    width = max(len(row) for _, row in rows)
    return [(i, row + [None] * (width - len(row))) for i, row in rows]


def _delimited(text: str) -> tuple[list[Row], str]:
    declared = re.match(r'"?sep=(.)"?[^\S\n]*\n', text)
    if declared:
        text = "\n" + text[declared.end() :]
    delimiter = declared[1] if declared else max("\t;|,", key=lambda mark: _evenness(text, mark))
    if not _evenness(text, delimiter)[0] and _evenness(text, " ")[0]:
        delimiter, text = " ", re.sub(r"(?m)^ +| +$", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    return [(reader.line_num, cells) for cells in reader], delimiter


def _evenness(text: str, delimiter: str) -> tuple[int, int]:
    """How many of the first lines split into the same number of fields, more than one; and that number."""
    lines = text[:100_000].split("\n")[:200]
    widths = Counter(len(cells) for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    width, count = max(((w, c) for w, c in widths.items() if w > 1), key=lambda pair: pair[1], default=(0, 0))
    return (count if 2 * count > widths[1] else 0), width
