"""Graph files that other libraries parse: Matrix Market, ArcGIS's .swm, and tables that are not text."""

import io
import warnings
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import scipy.sparse as sp
from scipy.io import mminfo, mmread

from carpm.base import CarpmError, check_graph_size
from carpm.neighbors.graph_file import TRUNCATED, GraphFile
from carpm.neighbors.graph_tables import Rows
from carpm.neighbors.sources import unpack


def matrix_market(text: str) -> GraphFile:
    rows, columns, entries, *_ = mminfo(io.BytesIO(text.encode()))
    check_graph_size(max(rows, columns), entries)
    matrix = sp.csr_array(mmread(io.BytesIO((text + "\n").encode()), spmatrix=False), dtype=float)
    return GraphFile(matrix, numbered_from=1)


def arcgis_swm(path: Path) -> GraphFile:
    from libpysal.io.iohandlers.arcgis_swm import ArcGISSwmIO  # slow to import

    try:
        with closing(ArcGISSwmIO(str(path), "r")) as file, warnings.catch_warnings(action="ignore"):
            return GraphFile(*unpack(file.read()))
    except MemoryError:  # a damaged count of neighbours
        raise CarpmError(f"it is not a whole .swm file. {TRUNCATED}") from None


def table_rows(path: Path, format: str) -> Rows:
    """The cells of a dBase, Stata, Parquet or Excel table, as text."""
    excel = partial(pd.read_excel, dtype=object, engine="openpyxl", keep_default_na=False)
    reader: Any = {"parquet": pd.read_parquet, "stata": pd.read_stata, "xlsx": excel, "dbase": _dbase}[format]
    frame = reader(path)
    frame = frame if isinstance(frame.index, pd.RangeIndex) else frame.reset_index()
    header = ["" if str(name).startswith("Unnamed: ") else name for name in frame.columns]
    cells = [header, *frame.astype(object).fillna("").to_numpy().tolist()]
    return [(i, [str(cell).strip().removesuffix(".0") for cell in row]) for i, row in enumerate(cells, 1)]


def _dbase(path: Path) -> pd.DataFrame:
    import pyogrio  # slow to import

    return pyogrio.read_dataframe(path, read_geometry=False)
