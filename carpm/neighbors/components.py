"""A map's islands and separate parts, and a note, once for a graph, on how models treat them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from carpm.base import Array, listing, record_warning, warn
from carpm.neighbors.graph import Neighbors, adjacency_of
from carpm.neighbors.ids import canonical_ranks

MOST_NAMED = 40  # areas outside the largest component; more are described by their components' sizes
TREATMENT = (
    "If that is so, nothing need be done. If they should have neighbours, give a graph that links them. Components "
    "share the parameters and are otherwise independent. By default the templates let each have a level of its own. "
    "In a model of your own, an intrinsic field sums to zero in each, so unscaled it is zero on an island."
)
PARTS = ("separate", "pooled")


class Parts(NamedTuple):
    """The connected components, in an order that does not depend on the graph's."""

    of_area: Array
    sizes: Array
    labels: pd.Index  # each one's first id


def parts_of(graph: Neighbors) -> Parts | None:
    """None unless two or more have several areas. Under a scaled field, lone islands have effects of their own."""
    components = adjacency_of(graph).component_labels
    if (np.bincount(components) > 1).sum() < 2:
        return None
    order, of_area = np.argsort(canonical_ranks(graph.ids)), np.empty(graph.n, dtype=int)
    of_area[order] = pd.factorize(components[order])[0]
    _, first, sizes = np.unique(of_area[order], return_index=True, return_counts=True)
    return Parts(of_area, sizes, graph.ids[order[first]])


def warn_of_components(graph: Neighbors) -> None:
    adjacency, islands = adjacency_of(graph), graph.islands
    labels = adjacency.component_labels
    if not labels.any() and not len(islands):
        return
    sizes = np.bincount(labels)
    apart = graph.ids[(labels != sizes.argmax()) & (sizes[labels] > 1)]
    parts = [f"The map has {len(sizes):,} connected component{'s' if len(sizes) > 1 else ''}."]
    if len(apart) > MOST_NAMED:
        largest = np.sort(sizes[sizes > 1])[::-1][:3]
        parts.append(f"The largest have {', '.join(f'{size:,}' for size in largest)} areas; W.components lists all.")
    if len(islands):
        parts.append(f"Islands: {listing(islands)}.")
    if 0 < len(apart) <= MOST_NAMED:
        parts.append(f"Also apart from the largest component: {listing(apart)}.")
    message = " ".join([*parts, TREATMENT])
    if message in adjacency.warnings_given:
        record_warning(message)
    else:
        warn(message)
        adjacency.warnings_given.add(message)
