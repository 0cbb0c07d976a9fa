"""Tell graph files apart by content, and read GAL, GWT, Esri's text and Stata's."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from carpm.base import CarpmError, check_graph_size, formats, listing, read_text, warn
from carpm.neighbors import graph_tables, numbered, packaged
from carpm.neighbors.graph_file import TRUNCATED, GraphFile, number_in, once_each, unfinished
from carpm.neighbors.ids import checked, locate

# In a GWT header's layer field, this says that the values are weights.
WEIGHTS_LAYER = "carpm_weights"
_HEADER = re.compile(r"([0-9]{1,30})|[01]\s+([0-9]{1,30})\s+(\S.*?)\s+\S+")


def read(path: Path, weights: bool | None, encoding: str | None, known: pd.Index | None) -> GraphFile:
    """The `known` ids help to find an edge list's columns."""
    with formats.unpacked(path) as (file, _):
        if (format := formats.format_of(file)) == "map":
            raise CarpmError(f"{path.name} is a map. Use Neighbors.contiguity(carpm.read_table(path).set_index(ids)).")
        text = read_text(file, encoding) if format == "text" else ""
        try:
            if format == "text":
                found = _parse(text, weights, file.suffix.lower(), known)
            elif format == "inla":  # in binary, where the first number is -1
                found = numbered.inla(" ".join(map(str, np.fromfile(file, "<i4")[1:])) or "0")
            elif format == "swm":
                found = packaged.arcgis_swm(file)
            else:
                found = graph_tables.read(packaged.table_rows(file, format), weights, known)
        except CarpmError as error:
            raise CarpmError(f"{path.name}: {error}") from None
    return found._replace(matrix=found.matrix.astype(bool).astype(float)) if weights is False else found


def _parse(text: str, weights: bool | None, suffix: str, known: pd.Index | None) -> GraphFile:
    if text.lstrip().lower().startswith("%%matrixmarket"):
        return packaged.matrix_market(text.lstrip())
    if re.search(r"\b(num|adj)\s*=\s*c\s*\(", text) or len(set(re.findall(r"\b(num|adj)\s*=", text))) == 2:
        return numbered.geobugs(text, weights is not False)
    lines = ["" if line.lstrip().startswith("#") else line for line in text.split("\n")]
    filled = (i for i, line in enumerate(lines) if line.strip())
    start, second = next(filled, None), next(filled, None)
    if start is None:
        raise CarpmError("the file is empty.")
    header = _HEADER.fullmatch(lines[start].strip())
    width = 0 if second is None else len(lines[second].split())
    # A file of bare numbers may fit several layouts, so the likeliest goes first.
    readers: list[Callable[[], GraphFile]] = []
    stata: list[Callable[[], GraphFile]] = []
    if header and (header[1] or width <= 3):  # a matrix's first row may pass for a header
        n = int(header[1] or header[2])
        check_graph_size(n, source=f"line {start + 1}")
        marked = True if weights is None and header[3] == WEIGHTS_LAYER else weights
        gwt = partial(_gwt, lines, start, n, marked, header[3] == WEIGHTS_LAYER)
        readers.append(gwt if width == 3 else partial(_gal, lines, start, n))
        stata = [partial(_stata, lines, start, n)] if header[1] and suffix not in (".gal", ".gwt") else []
    elif width == 3 and re.match(r"\s*[^\W\d]\w*\s*\n\s*\d+\s+\d+\s", text):
        readers.append(partial(_gwt, lines, start, None, True, True))  # Esri's, which begins with the id field's name
    elif len(lines[start].split("#")[0].split()) > 1 or re.search("[,;|]", lines[start]):
        readers.append(lambda: graph_tables.read(graph_tables.split(lines, start), weights, known))
    if not readers or re.fullmatch(r"[0-9\s]*", re.sub("#.*", "", text)):
        likelier = suffix in (".graph", ".adj", ".inla") or bool(stata and width != 2)
        if suffix not in (".gal", ".gwt") or width > 3 or not readers:
            readers.insert(0 if likelier else 1, partial(numbered.inla, text))
    errors = []
    for reader in readers + stata:
        try:
            return reader()
        except CarpmError as error:
            errors.append(error)
    is_cut = not text.endswith("\n") or (stata and sum(bool(line.strip()) for line in lines) <= n)
    raise CarpmError(f"{errors[0]} {TRUNCATED}") if is_cut and TRUNCATED not in str(errors[0]) else errors[0]


def _gal(lines: list[str], start: int, n: int) -> GraphFile:
    rows = ((number, line.split()) for number, line in enumerate(lines[start + 1 :], start + 2) if line.strip())
    names, counts, others = [], [], []
    for number, fields in rows:
        if len(fields) != 2 or not re.fullmatch(r"[0-9]{1,9}", fields[1]):
            raise CarpmError(f"line {number} should be an id and its number of neighbours. {_mend(lines, number)}")
        count = int(fields[1])
        neighbours = next(rows, (0, []))[1] if count else []
        if len(neighbours) != count:
            raise CarpmError(
                f"line {number} says that {fields[0]} has {count} neighbours, but line {number + 1} "
                f"lists {len(neighbours)}. {_mend(lines, number + 1)}"
            )
        names.append(fields[0])
        counts.append(count)
        others += neighbours
    if len(names) != n:
        mend = TRUNCATED if len(names) < n else "Mend the header."
        raise CarpmError(f"line {start + 1} says {n:,} areas, but the file has {len(names):,}. {mend}")
    ids, named = checked(names), pd.Index(others, dtype=object)
    targets = locate(named, ids)
    if (targets < 0).any():
        mend = TRUNCATED if (targets[:-1] >= 0).all() else "Add them."
        raise CarpmError(f"the neighbours {listing(named[targets < 0].unique())} have no entry. {mend}")
    return GraphFile(once_each(np.repeat(np.arange(n), counts), targets, np.ones(len(targets)), ids), ids)


def _mend(lines: list[str], number: int) -> str:
    return "Mend it." if any(line.strip() for line in lines[number:]) else TRUNCATED


def _gwt(lines: list[str], start: int, n: int | None, weights: bool | None, is_directed: bool) -> GraphFile:
    ends, numbers = [], []
    for number, fields in enumerate(map(str.split, lines[start + 1 :]), start + 2):
        if len(fields) not in (0, 3):
            raise CarpmError(f"line {number} should have 3 fields: two ids and a value. {_mend(lines, number)}")
        ends += fields[:2]
        numbers += [number_in(field, number) for field in fields[2:]]
    codes, ids = pd.Index(ends[::2] + ends[1::2]).factorize()
    (origins, targets), values = codes.reshape(2, -1), np.array(numbers)
    if n is not None and len(ids) > n:
        raise CarpmError(f"line {start + 1} says {n:,} areas, but the file names {len(ids):,}. Mend the header.")
    if not weights:
        if weights is None and (values[origins != targets] != 1).any():
            warn(
                "The GWT file's values were read as distances, as GeoDa and spdep write them, so every link "
                "has weight 1. If they are weights, as libpysal writes them, read it with weights=True."
            )
        values = ((origins != targets) | (values != 0)).astype(float)
    # carpm's own files, and Esri's, may hold any directed graph.
    lacking = () if is_directed else unfinished(origins, targets, ids)
    unlisted = None if n is None else n - len(ids)
    return GraphFile(once_each(origins, targets, values, ids), ids, unlisted, unfinished=lacking)


def _stata(lines: list[str], start: int, n: int) -> GraphFile:
    """Each area's id, then its row of the matrix or its neighbours. Only symmetry tells the latter from other files."""
    rows = [(number, line.split()) for number, line in enumerate(lines[start + 1 :], start + 2) if line.strip()]
    if len(rows) == n:
        if all(len(cells) == n + 1 for _, cells in rows) and (found := graph_tables.square_matrix(rows)):
            return found
        ids = checked([cells[0] for _, cells in rows])
        targets = locate(pd.Index([cell for _, cells in rows for cell in cells[1:]], dtype=object), ids)
        origins = np.repeat(np.arange(n), [len(cells) - 1 for _, cells in rows])
        if (targets >= 0).all() and (targets != origins).all():
            matrix = once_each(origins, targets, np.ones(len(targets)), ids)
            if matrix.nnz == len(targets) and not (matrix != matrix.T).nnz:
                return GraphFile(matrix, ids)
    raise CarpmError("it is not a whole file of Stata's weights.")
