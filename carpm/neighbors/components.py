"""Tell the user how a model treats a map with islands or several components."""

import numpy as np

from carpm.base import listing, warn
from carpm.neighbors.graph import Neighbors, adjacency_of

SEPARATE = "Components share the parameters and are otherwise independent; an island is independent of all."
SUM_ZERO = "The field sums to zero in each component, so on an island it is zero."
SCALED = "Each component is scaled and sums to zero on its own, and an island has an independent effect."


def warn_of_components(graph: Neighbors, treatment: str) -> None:
    """One warning that names the islands and the other small components."""
    labels, islands = adjacency_of(graph).component_labels, graph.islands
    if not labels.any() and not len(islands):
        return
    sizes = np.bincount(labels)
    apart = graph.ids[(labels != sizes.argmax()) & (sizes[labels] > 1)]
    parts = [f"The map has {len(sizes):,} connected component{'s' if len(sizes) > 1 else ''}."]
    if len(islands):
        parts.append(f"Islands: {listing(islands)}.")
    if len(apart):
        parts.append(f"Also apart from the largest component: {listing(apart)}.")
    warn(" ".join([*parts, treatment]))
