"""Tell graph files apart by content, and read those that name their areas."""

import csv
import io
import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, Sparse, check_graph_size, from_text, listing, read_text, warn
from carpm.neighbors import numbered
from carpm.neighbors.ids import checked, locate
from carpm.neighbors.sources import from_links

# In a GWT header's layer field, this says that the values are weights.
WEIGHTS_LAYER = "carpm_weights"
_HEADER = re.compile(r"([0-9]{1,30})|[01]\s+([0-9]{1,30})\s+(\S.*?)\s+\S+")
_COLUMN_NAMES = re.compile(
    r"(from|to|source|target|src|dst|origin|dest\w*|focal|neighbou?r|node|area|id|i|j)(_\w+|[12ab])?", re.I
)


class GraphFile(NamedTuple):
    matrix: Sparse
    ids: pd.Index | None = None
    unlisted: int | None = 0  # islands that the file leaves out; None if it cannot say
    numbered_from: int | None = None  # in a file with no ids


def read(path: Path, weights: bool | None, encoding: str | None) -> GraphFile:
    text = read_text(path, encoding)
    try:
        return _parse(text, weights, path.suffix.lower())
    except CarpmError as error:
        raise CarpmError(f"{path.name}: {error}") from None


def _parse(text: str, weights: bool | None, suffix: str) -> GraphFile:
    if re.search(r"\bnum\s*=", text) and re.search(r"\badj\s*=", text):
        return GraphFile(numbered.geobugs(text, weights is not False), numbered_from=1)
    lines = ["" if line.lstrip().startswith("#") else line for line in text.split("\n")]
    filled = (i for i, line in enumerate(lines) if line.strip())
    start, second = next(filled, None), next(filled, None)
    if start is None:
        raise CarpmError("the file is empty.")
    header = _HEADER.fullmatch(lines[start].strip())
    width = 0 if second is None else len(lines[second].split())
    # A file of bare numbers may fit several layouts, so the likeliest goes first.
    readers: list[Callable[[], GraphFile]] = []
    if header:
        n = int(header[1] or header[2])
        check_graph_size(n, source=f"line {start + 1}")
        marked = True if weights is None and header[3] == WEIGHTS_LAYER else weights
        readers.append(partial(_gwt, lines, start, n, marked) if width == 3 else partial(_gal, lines, start, n))
    elif len(lines[start].split("#")[0].split()) > 1 or re.search("[,;|]", lines[start]):
        readers.append(partial(_edges, lines, start, weights is not False))
    if not readers or re.fullmatch(r"[0-9\s]*", re.sub("#.*", "", text)):
        named_so = suffix in (".graph", ".adj", ".inla")
        likelier = named_so or (header is not None and width != 2 and suffix not in (".gal", ".gwt"))
        if suffix not in (".gal", ".gwt") or width > 3 or not readers:
            readers.insert(0 if likelier else 1, partial(_inla, text))
    errors = []
    for reader in readers:
        try:
            return reader()
        except CarpmError as error:
            errors.append(error)
    raise errors[0]


def _inla(text: str) -> GraphFile:
    matrix, first = numbered.inla(text)
    return GraphFile(matrix, numbered_from=first)


def _gal(lines: list[str], start: int, n: int) -> GraphFile:
    rows = ((number, line.split()) for number, line in enumerate(lines[start + 1 :], start + 2) if line.strip())
    names, counts, others = [], [], []
    for number, fields in rows:
        if len(fields) != 2 or not re.fullmatch(r"[0-9]{1,9}", fields[1]):
            raise CarpmError(f"line {number} should be an id and its number of neighbours. Mend it.")
        count = int(fields[1])
        neighbours = next(rows, (0, []))[1] if count else []
        if len(neighbours) != count:
            raise CarpmError(
                f"line {number} says that {fields[0]} has {count} neighbours, but line {number + 1} "
                f"lists {len(neighbours)}. Mend the count or the list."
            )
        names.append(fields[0])
        counts.append(count)
        others += neighbours
    if len(names) != n:
        raise CarpmError(f"line {start + 1} says {n:,} areas, but the file has {len(names):,}. Mend the header.")
    ids, named = checked(names), pd.Index(others, dtype=object)
    targets = locate(named, ids)
    if (targets < 0).any():
        raise CarpmError(f"the neighbours {listing(named[targets < 0].unique())} have no entry. Add them.")
    return GraphFile(_once_each(np.repeat(np.arange(n), counts), targets, np.ones(len(targets)), ids), ids)


def _gwt(lines: list[str], start: int, n: int, weights: bool | None) -> GraphFile:
    rows = ((number, line.split()) for number, line in enumerate(lines[start + 1 :], start + 2))
    ids, origins, targets, values = _links(rows, 3)
    if len(ids) > n:
        raise CarpmError(f"line {start + 1} says {n:,} areas, but the file names {len(ids):,}. Mend the header.")
    if not weights:
        if weights is None and (values[origins != targets] != 1).any():
            warn(
                "The GWT file's values were read as distances, as GeoDa and spdep write them, so every link "
                "has weight 1. If they are weights, as libpysal writes them, read it with weights=True."
            )
        values = ((origins != targets) | (values != 0)).astype(float)
    return GraphFile(_once_each(origins, targets, values, ids), ids, n - len(ids))


def _edges(lines: list[str], start: int, weights: bool) -> GraphFile:
    rows = _fields(lines, start)
    # A title may stand above a header.
    top = next((i for i, (_, row) in enumerate(rows[:20]) if _is_header(row)), 0)
    names = rows[top][1] if rows else []
    later = {cell for _, row in rows[top + 1 :] for cell in row[:2]}
    renamed = bool(later) and all(map(str.isdigit, later)) and not names[0].isdigit()
    has_header = len(names) > 1 and not later & set(names[:2]) and (_is_header(names) or renamed)
    if not has_header and (top or len(names) not in (2, 3)):
        raise CarpmError(f"line {start + 1} begins no GAL, GWT, INLA, GeoBUGS or edge-list file.")
    rows, width = rows[top + 1 if has_header else top :], len(names)
    if has_header and width > 2:
        valued = [j for j, name in enumerate(names[2:], 2) if re.fullmatch(r"w(eights?|t|ij)?|value", name, re.I)][:1]
        if not valued:
            warn(f"The edge list's columns {listing(names[2:])} were ignored. If one holds weights, name it 'weight'.")
        rows = [(number, row[:2] + [row[j] for j in valued if j < len(row)]) for number, row in rows]
        width = 2 + len(valued)
    ids, origins, targets, values = _links(rows, width)
    if not len(ids):
        raise CarpmError("the edge list has no links.")
    matrix = _once_each(origins, targets, values if weights else (values != 0).astype(float), ids)
    # A list that gives no pair both ways is undirected, unless it has libpysal's column names.
    if names[:2] != ["focal", "neighbor"] and not matrix.multiply(matrix.T).count_nonzero():
        matrix = matrix + matrix.T
    return GraphFile(matrix, ids, None)


def _is_header(row: list[str]) -> bool:
    return len(row) > 1 and all(_COLUMN_NAMES.fullmatch(name) for name in row[:2])


def _fields(lines: list[str], start: int) -> list[tuple[int, list[str]]]:
    """The numbered lines of an edge list, split, with no empty fields at their ends."""
    if lines[start].startswith("sep="):
        start += 1
    sample = "".join(lines[start : start + 50])
    mark = max(",;\t|", key=sample.count)
    split: Iterable[list[str]] = (line.split() for line in lines[start:])
    if mark in sample:
        split = csv.reader(io.StringIO("\n".join(lines[start:])), delimiter=mark, skipinitialspace=True)
    try:
        rows = [(number, [from_text(cell.strip()) for cell in row]) for number, row in enumerate(split, start + 1)]
    except csv.Error as error:
        raise CarpmError(f"it is not a valid edge list ({error}).") from None
    for _, row in rows:
        while row and not row[-1]:
            row.pop()
    return [(number, row) for number, row in rows if row]


def _links(rows: Iterable[tuple[int, list[str]]], width: int) -> tuple[pd.Index, Array, Array, Array]:
    """Ids, origins, targets and values from numbered rows of fields."""
    origins, targets, values = [], [], []
    for number, fields in rows:
        if not fields:
            continue
        if len(fields) != width or not all(fields):
            raise CarpmError(f"line {number} should have {width} fields: two ids{' and a value' if width > 2 else ''}.")
        try:
            values.append(float(fields[2].replace(",", ".")) if width > 2 else 1.0)
        except ValueError:
            raise CarpmError(f"line {number} has {fields[2][:40]!r} where a number should be.") from None
        origins.append(fields[0])
        targets.append(fields[1])
    codes, ids = pd.Index(origins + targets).factorize()
    return ids, codes[: len(origins)], codes[len(origins) :], np.array(values)


def _once_each(origins: Array, targets: Array, values: Array, ids: pd.Index) -> Sparse:
    """The matrix of the links. One that is repeated counts once, and must keep its value."""
    check_graph_size(len(ids), len(origins))
    links = pd.DataFrame({"link": origins.astype("int64") * len(ids) + targets, "value": values}).drop_duplicates()
    conflicting = links.index[links["link"].duplicated()]
    if len(conflicting):
        pairs = [f"{ids[origins[i]]} to {ids[targets[i]]}" for i in conflicting]
        raise CarpmError(f"the links {listing(pairs)} are listed with different values. Keep one of each.")
    return from_links(origins[links.index], targets[links.index], values[links.index], len(ids))
