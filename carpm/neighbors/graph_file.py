"""What a graph file holds, and the checks that its readers share."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, Sparse, check_graph_size, listing
from carpm.neighbors.sources import from_links

TRUNCATED = "The file may be truncated: download or export it again."


class GraphFile(NamedTuple):
    matrix: Sparse
    ids: pd.Index | None = None
    unlisted: int | None = 0  # islands that the file leaves out; None if it cannot say
    numbered_from: int | None = None  # in a file with no ids
    unfinished: tuple[Hashable, ...] = ()  # areas whose own lines are lacking, in a file that lists links both ways


def once_each(origins: Array, targets: Array, values: Array, ids: pd.Index) -> Sparse:
    """The matrix of the links. One that is repeated counts once, and must keep its value."""
    check_graph_size(len(ids), len(origins))
    links = pd.DataFrame({"link": origins.astype("int64") * len(ids) + targets, "value": values}).drop_duplicates()
    conflicting = links.index[links["link"].duplicated()]
    if len(conflicting):
        pairs = [f"{ids[origins[i]]} to {ids[targets[i]]}" for i in conflicting]
        raise CarpmError(f"the links {listing(pairs)} are listed with different values. Keep one of each.")
    return from_links(origins[links.index], targets[links.index], values[links.index], len(ids))


def unfinished(origins: Array, targets: Array, ids: pd.Index, count_last: bool = True) -> tuple[Hashable, ...]:
    """The areas that a list stops short of, if its links run both ways among all the others."""
    links = from_links(origins, targets, 1.0, len(ids)).astype(bool)
    sources, ends = (links > links.T).nonzero()
    is_lacking = np.bincount(origins, minlength=len(ids)) == 0
    is_lacking[origins[-1]] |= count_last
    has_mutual_links = links.nnz - links.diagonal().sum() > len(sources)
    return tuple(ids[np.unique(ends)]) if has_mutual_links and is_lacking[ends].all() else ()


def number_in(cell: str, line: int) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        raise CarpmError(f"line {line} has {cell[:40]!r} where a number should be.") from None
