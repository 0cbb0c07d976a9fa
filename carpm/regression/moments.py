"""Which posterior moments exist, when the prior on β is flat.

Toward a bound of ρ its posterior in u falls like exp(−κ|u|). If a quantity's conditional variance grows
there like exp(g|u|), then its moments are finite only below the order 2κ/g.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from carpm.base import Array
from carpm.linalg.interpolant import LIMIT
from carpm.regression.reduced import ReducedRegression
from carpm.structures.missing import PartlyObserved


class Bound(NamedTuple):
    """The rates in |u| at which determinants vanish toward one bound."""

    u: Array  # two points next to it
    absorbed: float  # of |X'QX|, from the eigenvectors there that X spans
    free: float  # of |Q|/|X'QX|, from the others


class MomentOrders(NamedTuple):
    """The orders from which moments are infinite."""

    beta: Array
    areas: Array  # of each area's value; finite only in a component with no response


def moment_orders(
    regression: ReducedRegression, prior_decay: Callable[[Bound], float], change: Array | None = None, outcomes: int = 1
) -> MomentOrders:
    """For the coefficients `change` @ β, under a prior whose own κ is `prior_decay`, with ρ shared by `outcomes`."""
    structure, p = regression.structure, regression.p
    functionals = regression.T if change is None else change @ regression.T
    beta, areas = np.full(len(functionals), np.inf), np.full(structure.n, np.inf)
    dataless, uninformed = None, np.empty(0, dtype=int)  # the components with no response
    if isinstance(structure, PartlyObserved):
        dataless, uninformed = structure.dataless, np.flatnonzero(~structure.has_data)
    for side in (-1, 1):
        u = side * np.array([LIMIT - 2, LIMIT])
        factors = regression.cholesky_factors(u, exact=True)[:, :p, :p]
        variances = [np.square(solve_triangular(R, functionals.T, trans="T")).sum(axis=0) for R in factors]
        growth = _rate(np.log(np.add(variances, 1e-300)))
        unanchored = dataless is not None and _rate(dataless.logdet.exact(u))[0] < 0
        if not growth.any() and not unanchored:
            continue  # which saves the factorisations
        logdet, log_gram, _ = regression.statistics(u, exact=True)
        bound = Bound(u, -float(_rate(log_gram)), -float(_rate(logdet - log_gram)))
        decay = outcomes * bound.free / 2 + prior_decay(bound)
        beta[growth > 0] = np.minimum(beta[growth > 0], 2 * decay / growth[growth > 0])
        if dataless is not None and unanchored:
            linked = uninformed[np.diff(dataless.determinant.matrix.indptr) > 0]
            areas[linked] = np.minimum(areas[linked], 2 * decay / dataless.power)
    areas[uninformed] = np.minimum(areas[uninformed], beta.min())
    return MomentOrders(beta, areas)


def _rate(values: Array) -> Array:
    """The whole-number slope between two points that are 2 apart."""
    return np.round((values[1] - values[0]) / 2)
