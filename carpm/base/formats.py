"""Tell a file's format by its content, and open compressed files."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from carpm.base.errors import CarpmError, first_line, listing
from carpm.base.limits import check_bytes, check_file

# How a file of each format begins, and the suffixes of those that have no such mark.
_STARTS = {"map": b"SQLite|\0\0\x27\x0a|fgb\3", "parquet": b"PAR1", "stata": b"<stata_dta>", "inla": b"\xff{4}"}
_SUFFIXES = {".dta": "stata", ".dbf": "dbase", ".swm": "swm"}
_COMPRESSED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_COMPANIONS = re.compile(r"__MACOSX|(^|/)\.|/$|read_?me|meta_?data|notes|licen[cs]e|\.(pdf|html?|xml|docx?)$", re.I)
# How a file begins, its suffixes, what it is, and how to convert it.
_FOREIGN = [
    (rb"\$FL[23]", ".sav .zsav .por", "an SPSS file", "Save it from SPSS as CSV, or use pandas.read_spss."),
    (rb"RD[XAB][23]\n", ".rdata .rda", "an R workspace", "In R, load() it and save the table with write.csv()."),
    (rb"[XB]\n\0\0\0[\2\3]", ".rds", "an R object", "In R, save it with write.csv(readRDS(path), 'table.csv')."),
    (rb"\0{12}\xc2\xea|HEADER RECORD\*", ".sas7bdat .xpt", "a SAS file", "Export it as CSV, or use pandas.read_sas."),
    (rb"\xd0\xcf\x11\xe0", "", "in Excel's old format", "Save it as .xlsx or as CSV."),
    (rb"PK.{28}mimetype", ".xlsb .numbers", "a spreadsheet other than .xlsx", "Save it as .xlsx or as CSV."),
    (rb"ARROW1|FEA1", "", "a Feather file", "Save it as Parquet, or use pandas.read_feather."),
    (rb"\x89HDF|CDF[\1\2]", "", "an HDF5 or netCDF file", "Open it with xarray, and save the table as CSV."),
    (rb"MATLAB \d", "", "a MATLAB file", "Save it from MATLAB with writematrix or writetable."),
    (None, ".stswm .spmat", "a binary Stata matrix", "In Stata, save it as text with spmatrix export."),
    (rb"%PDF", "", "a PDF document", "Download the table as CSV."),
    (rb"(?i:\s*<(!doctype html|html))", "", "a web page", "Download the table itself, as CSV."),
    (rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|.{257}ustar", "", "an archive other than zip or gzip", "Unpack it first."),
]


def head_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(512)


def members_of(path: Path) -> list[str]:
    """The files in a zip archive; none in any other file."""
    if not head_of(path).startswith(b"PK\3\4"):
        return []
    with zipfile.ZipFile(path) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), f"Unpacked, {path.name}")
        return archive.namelist()


def shapefiles_in(path: Path) -> dict[str, str]:
    return {Path(name).stem: name for name in members_of(path) if re.fullmatch(r"(?i)(?!.*__MACOSX).*\.shp", name)}


def format_of(path: Path) -> str:
    """One of those named above, or else "xlsx" or "text"."""
    if "xl/workbook.xml" in members_of(path):
        if not find_spec("openpyxl"):
            raise CarpmError("Reading .xlsx needs openpyxl. Install carpm's 'excel' extra, or save the sheet as CSV.")
        return "xlsx"
    head = head_of(path)
    marked = (name for name, start in _STARTS.items() if re.match(start, head))
    return "map" if shapefiles_in(path) else next(marked, _SUFFIXES.get(path.suffix.lower(), "text"))


def choose(options: list[str], wanted: str | None, name: str, what: str) -> str:
    """One of the things that a file holds."""
    if wanted is None and len(options) == 1:
        return options[0]
    if wanted not in options:
        held = f"these: {listing(options)}. Name one with layer=" if options else "none. Check the file"
        raise CarpmError(f"One {what} is needed from {name}, which has {held}.")
    return str(wanted)


@contextmanager
def unpacked(path: Path, member: str | None = None) -> Iterator[tuple[Path, str | None]]:
    """The file, or what it holds if it is compressed; and `member`, unless it chose one of an archive's files."""
    check_file(path)
    with tempfile.TemporaryDirectory() as folder:
        try:
            _refuse_foreign(path, path.name)
            inner, member = _unpack(path, member, Path(folder))
            _refuse_foreign(inner, path.name)
            yield inner, member
        except (CarpmError, MemoryError, Warning):
            raise
        except Exception as error:  # each library has its own errors for a damaged file
            cause = f"Cannot read {path.name}, which may be truncated or damaged ({first_line(error)})."
            raise CarpmError(f"{cause} Export it again.") from None


def _unpack(path: Path, member: str | None, folder: Path) -> tuple[Path, str | None]:
    head, members = head_of(path), members_of(path)
    for start, opener in _COMPRESSED.items():
        if head.startswith(start):
            inner = folder / re.sub(r"(?i)\.(gz|bz2|xz)$", "", path.name)
            with opener(path) as source, inner.open("wb") as file:
                while file.write(source.read(2**24)):
                    check_bytes(file.tell(), f"Unpacked, {inner.name}")
            return inner, member
    if not members or format_of(path) in ("xlsx", "map"):
        return path, member
    named = [name for name in members if member in (name, Path(name).name)]
    files = named or [name for name in members if not _COMPANIONS.search(name)]
    chosen = files[0] if len(files) == 1 else choose(files, member, path.name, "file")
    with zipfile.ZipFile(path) as archive:
        return Path(archive.extract(chosen, folder)), None if named else member


def _refuse_foreign(path: Path, name: str) -> None:
    head = head_of(path)
    is_table = b"\0" not in head and re.search(rb"[,;\t|]", head)  # whatever its suffix says
    for start, suffixes, kind, mend in _FOREIGN:
        if (start and re.match(start, head, re.S)) or (path.suffix.lower() in suffixes.split() and not is_table):
            raise CarpmError(f"{name} is {kind}, which carpm does not read. {mend}")
