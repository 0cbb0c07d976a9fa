"""Open compressed files, and name the formats that carpm does not read."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from carpm.base.errors import CarpmError, first_line, listing
from carpm.base.limits import check_bytes, check_file

MAP_STARTS = (b"SQLite", b"\0\0\x27\x0a", b"fgb\3")  # GeoPackage, Shapefile, FlatGeobuf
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
    return {
        Path(name).stem: name for name in members_of(path) if name.lower().endswith(".shp") and "__MACOSX" not in name
    }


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
    opener = next((opener for start, opener in _COMPRESSED.items() if head.startswith(start)), None)
    if opener is not None:
        is_marked = path.suffix.lower() in (".gz", ".bz2", ".xz")
        with opener(path) as source:
            return _copy(source, folder / (path.stem if is_marked else path.name)), member
    if not members or "xl/workbook.xml" in members or shapefiles_in(path):
        return path, member
    files = {Path(name).name: name for name in members if not _COMPANIONS.search(name) or Path(name).name == member}
    if len(files) < sum(not _COMPANIONS.search(name) for name in members):
        files = {name: name for name in members if not _COMPANIONS.search(name)}
    is_layer_of_only_file = len(files) == 1 and member not in files
    chosen = files[choose(list(files), None if is_layer_of_only_file else member, path.name, "file")]
    with zipfile.ZipFile(path) as archive, archive.open(chosen) as source:
        return _copy(source, folder / Path(chosen).name), member if is_layer_of_only_file else None


def _copy(source: Any, path: Path) -> Path:
    with path.open("wb") as file:
        while block := source.read(2**24):
            check_bytes(file.tell() + len(block), f"Unpacked, {path.name}")
            file.write(block)
    return path


def _refuse_foreign(path: Path, name: str) -> None:
    head = head_of(path)
    is_table = b"\0" not in head and re.search(rb"[,;\t|]", head)  # whatever its suffix says
    for start, suffixes, kind, mend in _FOREIGN:
        if (start and re.match(start, head, re.S)) or (path.suffix.lower() in suffixes.split() and not is_table):
            raise CarpmError(f"{name} is {kind}, which carpm does not read. {mend}")
