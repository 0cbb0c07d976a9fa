"""Leroux's precision ρH + (1 − ρ)I, which is a CAR model in S = I − H."""

import numpy as np
import scipy.sparse as sp

from carpm.linalg.eigenbasis import laplacian
from carpm.linalg.links import Interval
from carpm.linalg.logdet import LogDeterminant
from carpm.neighbors import Neighbors, spectrum
from carpm.neighbors.graph import require_symmetric
from carpm.structures.autoregression import Conditional


def leroux(graph: Neighbors) -> Conditional:
    require_symmetric(graph, "A Leroux field")

    def make() -> Conditional:
        H = laplacian(graph.sparse)
        S = sp.csr_array(sp.eye_array(graph.n) - H)
        values = spectrum.all_eigenvalues(S, symmetric=True) if spectrum.dense_is_cheaper(S) else None
        link = Interval(-0.5 / (1 + H.diagonal().max()), 1.0)  # wide enough to hold ρ = 0 inside
        return Conditional(LogDeterminant(S, link, True, values, "auto"), np.ones(graph.n))

    return graph._derived("leroux", make)
