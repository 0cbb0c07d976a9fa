"""Write graph files."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from carpm.base import CarpmError, Sparse, as_text, check_choice, listing, replacing
from carpm.neighbors.reading import WEIGHTS_LAYER

_SUFFIXES = {".gal": "gal", ".gwt": "gwt", ".graph": "inla", ".adj": "inla", ".inla": "inla"}
_SUFFIXES |= {".txt": "geobugs", ".bugs": "geobugs", ".csv": "edges"}


def write(path: Path, matrix: Sparse, ids: pd.Index, format: str | None) -> None:
    format = format or _SUFFIXES.get(path.suffix.lower())
    if format is None:
        raise CarpmError(f"{path.name} has none of the suffixes {', '.join(_SUFFIXES)}. Use one, or pass format=.")
    check_choice("format", format, _WRITERS)
    names = [str(label) for label in ids.tolist()]
    if format in ("gal", "inla") and (matrix.data != 1).any():
        raise CarpmError(f"The {format} format cannot hold weights. Write a .gwt or a .csv file.")
    if format == "gwt" and not matrix.nnz:
        raise CarpmError("A GWT file cannot hold a graph with no links. Write a .gal file.")
    if format in ("gal", "gwt"):
        awkward = [name for name in names if name.split() != [name] or name.startswith("#")]
        if awkward:
            raise CarpmError(f"The ids {listing(awkward)} have spaces or start with #. Write a .csv file.")
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        file.writelines(line + "\n" for line in _WRITERS[format](matrix, names))


def _rows(matrix: Sparse) -> Iterator[tuple[int, list[int], list[float]]]:
    others, weights, ends = matrix.indices.tolist(), matrix.data.tolist(), matrix.indptr.tolist()
    for i, (start, stop) in enumerate(zip(ends, ends[1:])):  # noqa: RUF007
        yield i, others[start:stop], weights[start:stop]


def _gal(matrix: Sparse, names: list[str]) -> Iterator[str]:
    yield f"0 {len(names)} carpm id"
    for i, others, _ in _rows(matrix):
        yield f"{names[i]} {len(others)}"
        yield " ".join(names[j] for j in others)


def _gwt(matrix: Sparse, names: list[str]) -> Iterator[str]:
    yield f"0 {len(names)} {WEIGHTS_LAYER} id"
    for i, others, weights in _rows(matrix):
        yield from (f"{names[i]} {names[j]} {weight!r}" for j, weight in zip(others, weights))


def _inla(matrix: Sparse, names: list[str]) -> Iterator[str]:
    yield "# INLA graph"
    yield str(len(names))
    for i, others, _ in _rows(matrix):
        yield " ".join(map(str, [i + 1, len(others), *(j + 1 for j in others)]))


def _geobugs(matrix: Sparse, names: list[str]) -> Iterator[str]:
    yield f"list(num = c({', '.join(map(str, np.diff(matrix.indptr)))}),"
    yield f"adj = c({', '.join(map(str, matrix.indices + 1))}),"
    if (matrix.data != 1).any():
        yield f"weights = c({', '.join(map(repr, matrix.data.tolist()))}),"
    yield f"sumNumNeigh = {matrix.nnz})"


def _edges(matrix: Sparse, names: list[str]) -> Iterator[str]:
    """libpysal's adjacency table, in which an island is a link to itself of weight zero."""
    yield "focal,neighbor,weight"
    names = [as_text(name) for name in names]
    for i, others, weights in _rows(matrix):
        buffer = io.StringIO()
        rows = [(names[i], names[j], weight) for j, weight in zip(others or [i], weights or [0.0])]
        csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(rows)
        yield buffer.getvalue()[:-1]


_WRITERS = {"gal": _gal, "gwt": _gwt, "inla": _inla, "geobugs": _geobugs, "edges": _edges}
