"""Each area's response given the others', when the innovations of a simultaneous model are Student's t.

Moving y_i by δ moves the innovations by δ times a column of G, so its density is a product of a few t densities. That
is integrated by the trapezoid rule in t, where the area's own innovation is σ sinh t.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from carpm.base import Array
from carpm.base.compiling import compiled
from carpm.structures.simultaneous import Simultaneous

STEP, REACH = 0.2, 5.6  # in t


class Conditionals(NamedTuple):
    log_density: Array
    mean: Array  # of the move from the observed value
    draw: Array  # of that move


class StudentConditionals:
    def __init__(self, structure: Simultaneous) -> None:
        self.structure, self.pattern = structure, sp.csc_array(sum(map(abs, structure.terms)))
        i, j = self.pattern.tocoo().coords
        self.entries, self.own = np.array([term[i, j] for term in structure.terms]), np.flatnonzero(i == j)

    def __call__(self, innovations: Array, sigma: float, rho: float, lam: float, nu: float, p: Array) -> Conditionals:
        """The draws are the quantiles at the probabilities `p`."""
        entries, pattern = self.structure.weights(rho, lam) @ self.entries, self.pattern
        t = np.arange(-REACH, REACH + STEP / 2, STEP)
        results = _integrated(pattern.indptr, pattern.indices, entries, self.own, innovations / sigma, float(nu), t, p)
        return Conditionals(results[0] - np.log(sigma), sigma * results[1], sigma * results[2])


@compiled()
def _integrated(starts: Array, rows: Array, G: Array, own: Array, e: Array, nu: float, t: Array, p: Array) -> Array:
    results, z, log_slopes = np.empty((3, len(e))), np.sinh(t), np.log(np.cosh(t) * (t[1] - t[0]))
    logs, ratios = np.empty(len(t)), np.empty(len(t))
    for i in range(len(e)):
        moves = (z - e[i]) / G[own[i]]
        logs[:], ratios[:] = 0.0, 1.0
        for k in range(starts[i], starts[i + 1]):
            before = e[rows[k]]
            scale = 1 / (nu + before * before)
            for m in range(len(t)):
                ratios[m] *= (nu + (before + G[k] * moves[m]) ** 2) * scale
            if (k - starts[i]) % 32 == 31 or k + 1 == starts[i + 1]:  # a longer product could overflow
                logs += np.log(ratios)
                ratios[:] = 1.0
        heights = log_slopes - (nu + 1) / 2 * logs
        masses = np.exp(heights - heights.max())
        cdf = np.cumsum(masses)
        node = min(np.searchsorted(cdf, p[i] * cdf[-1]), len(t) - 1)
        place = t[node] + (t[1] - t[0]) * (0.5 - (cdf[node] - p[i] * cdf[-1]) / masses[node])
        results[0, i] = np.log(abs(G[own[i]]) / cdf[-1]) - heights.max()
        results[1, i] = (masses * moves).sum() / cdf[-1]
        results[2, i] = (np.sinh(place) - e[i]) / G[own[i]]
    return results
