"""Read the graph files that only number their areas: INLA and GeoBUGS."""

import re

import numpy as np

from carpm.base import Array, CarpmError, check_graph_size, listing
from carpm.neighbors.graph_file import TRUNCATED, GraphFile
from carpm.neighbors.sources import from_links


def inla(text: str) -> GraphFile:
    try:
        stream = np.array(re.sub("#.*", "", text).split(), dtype="int64")
    except (ValueError, OverflowError):
        raise CarpmError("it is no graph file that carpm reads. Check the path.") from None
    n, at, starts = int(stream[0]), 1, []
    check_graph_size(n, source="the INLA header")
    while at + 1 < len(stream) and 0 <= stream[at + 1] <= len(stream) - at - 2:
        starts.append(at)
        at += 2 + int(stream[at + 1])
    if at != len(stream) or len(starts) != n or not n:
        raise CarpmError(
            f"the INLA header says {n:,} areas, but {len(starts):,} whole records follow, and "
            f"{len(stream) - at:,} numbers more. Check each record's count. {TRUNCATED}"
        )
    heads = np.array(starts)
    first = 0 if (stream[heads] == 0).any() else 1
    nodes = stream[heads] - first
    if not np.array_equal(np.sort(nodes), np.arange(n)):
        absent = np.setdiff1d(np.arange(n), nodes) + first
        raise CarpmError(f"the INLA nodes {listing(absent)} have no record. Give each node one.")
    targets = np.delete(stream, np.concatenate([[0], heads, heads + 1]))
    return _graph(np.repeat(nodes, stream[heads + 1]), targets, 1.0, n, first)


def geobugs(text: str, weights: bool) -> GraphFile:
    text = re.sub("#.*", "", text)
    counts, targets, total, values = (_vector(text, name) for name in ("num", "adj", "sumNumNeigh", "weights"))
    if counts is None or targets is None:
        raise CarpmError(f"a GeoBUGS list needs num = c(...) and adj = c(...). {TRUNCATED}")
    whole = np.concatenate([counts, targets])
    if not ((whole >= 0) & (whole < 2**31) & (whole == np.round(whole))).all():
        raise CarpmError("num and adj must hold whole numbers that are not negative.")
    if counts.sum() != len(targets) or (total is not None and total.tolist() != [len(targets)]):
        raise CarpmError(
            f"adj has {len(targets):,} entries, which must equal sumNumNeigh and the sum of num "
            f"({int(counts.sum()):,}). Mend the list."
        )
    if values is not None and len(values) != len(targets):
        raise CarpmError(f"weights has {len(values):,} entries, and adj has {len(targets):,}. Mend the list.")
    origins = np.repeat(np.arange(len(counts)), counts.astype(int))
    return _graph(origins, targets.astype(int), values if weights and values is not None else 1.0, len(counts), 1)


def _vector(text: str, name: str) -> Array | None:
    if not re.search(rf"\b{name}\s*=", text):
        return None
    found = re.search(rf"\b{name}\s*=\s*(?:c\s*\(([^()]*)\)|([-+.0-9eL]+))", text)
    try:
        return np.array((found[1] or found[2] or "").replace(",", " ").replace("L", "").split(), dtype=float)  # type: ignore[index]
    except (TypeError, ValueError):
        raise CarpmError(f"{name} must be a list of numbers, as in {name} = c(1, 2). {TRUNCATED}") from None


def _graph(origins: Array, targets: Array, values: Array | float, n: int, first: int) -> GraphFile:
    check_graph_size(n, len(origins))
    outside = (targets < first) | (targets >= n + first)
    if outside.any():
        raise CarpmError(f"the neighbours {listing(targets[outside])} are not in {first} to {n + first - 1}.")
    matrix = from_links(origins, targets - first, values, n)
    if matrix.nnz != len(origins):
        twice = np.flatnonzero(np.diff(matrix.indptr) != np.bincount(origins, minlength=n)) + first
        raise CarpmError(f"the areas {listing(twice)} list a neighbour twice. Keep one of each.")
    return GraphFile(matrix, numbered_from=first)
