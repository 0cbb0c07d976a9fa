"""Graph files that other libraries parse: Matrix Market, ArcGIS's .swm, and tables that are not text."""

import io
import struct
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import scipy.sparse as sp
from scipy.io import mminfo, mmread

from carpm.base import CarpmError, check_graph_size, first_line, formats
from carpm.neighbors.graph_file import TRUNCATED, GraphFile
from carpm.neighbors.graph_tables import Rows
from carpm.neighbors.sources import unpack


def matrix_market(text: str) -> GraphFile:
    try:
        rows, columns, entries, *_ = mminfo(io.BytesIO(text.encode()))
        check_graph_size(max(rows, columns), entries)
        matrix = sp.csr_array(mmread(io.BytesIO((text + "\n").encode()), spmatrix=False), dtype=float)
    except CarpmError:
        raise
    except (ValueError, OverflowError) as error:
        raise CarpmError(f"it is not a whole Matrix Market file ({first_line(error)}). {TRUNCATED}") from None
    return GraphFile(matrix, numbered_from=1)


def arcgis_swm(path: Path) -> GraphFile:
    from libpysal.io.iohandlers.arcgis_swm import ArcGISSwmIO  # slow to import

    file = ArcGISSwmIO(str(path), "r")
    try:
        with warnings.catch_warnings(action="ignore"):
            return GraphFile(*unpack(file.read()))
    except (struct.error, ValueError, KeyError, MemoryError) as error:
        raise CarpmError(f"it is not a whole .swm file ({first_line(error)}). {TRUNCATED}") from None
    finally:
        file.close()


def is_table(path: Path) -> bool:
    return _reader(path) is not None


def table_rows(path: Path) -> Rows:
    """The cells of a dBase, Stata, Parquet or Excel table, as text."""
    reader: Any = _reader(path)
    try:
        frame = reader(path)
    except ImportError:
        raise CarpmError("reading .xlsx needs openpyxl. Install carpm's 'excel' extra, or save it as CSV.") from None
    frame = frame if isinstance(frame.index, pd.RangeIndex) else frame.reset_index()
    header = ["" if str(name).startswith("Unnamed: ") else name for name in frame.columns]
    cells = [header, *frame.astype(object).fillna("").to_numpy().tolist()]
    return [(i, [str(cell).strip().removesuffix(".0") for cell in row]) for i, row in enumerate(cells, 1)]


def _reader(path: Path) -> Callable[[Path], pd.DataFrame] | None:
    head, suffix = formats.head_of(path), path.suffix.lower()
    if head.startswith(b"PAR1"):
        return pd.read_parquet
    if head.startswith(b"<stata_dta>") or suffix == ".dta":
        return pd.read_stata
    if "xl/workbook.xml" in formats.members_of(path):
        return lambda path: pd.read_excel(path, dtype=object, engine="openpyxl", keep_default_na=False)
    return _dbase if suffix == ".dbf" else None


def _dbase(path: Path) -> pd.DataFrame:
    import pyogrio

    with path.open("rb") as file:
        records, header_size, record_size = struct.unpack("<4xIHH", file.read(12))
    if path.stat().st_size < header_size + records * record_size:
        raise EOFError(f"its header promises {records:,} records")
    return pyogrio.read_dataframe(path, read_geometry=False)
