"""Tell the user, once for a graph, how models treat its islands and separate components."""

import numpy as np

from carpm.base import listing, record_warning, warn
from carpm.neighbors.graph import Neighbors, adjacency_of

MOST_NAMED = 40  # areas outside the largest component; more are described by their components' sizes
TREATMENT = (
    "Components share the parameters and are otherwise independent. An intrinsic field (ICAR, BYM2) sums to zero in "
    "each. On an island it is an independent effect if it is scaled, as in glmm, and otherwise zero, as in icar."
)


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
