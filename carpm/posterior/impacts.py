"""The average direct and total multipliers of a lag model, with no dense inverse."""

import numpy as np

from carpm.base.types import Array
from carpm.linalg.curve import interpolation
from carpm.structures.autoregression import Simultaneous


def multipliers(model: Simultaneous, rho: Array) -> tuple[Array, Array]:
    """The mean diagonal entry and the mean row sum of A⁻¹ and of A⁻¹B, for A = I − ρB; each (draws, 2)."""
    u = model.link.position(rho)
    lagged = model.core.traces(u)[0] / model.link.slope(rho) / model.n
    right = np.array([np.ones(model.n), model.lag.sum(axis=1)])
    totals = np.empty((len(u), 2))
    for members, points, blend in interpolation(u):
        totals[members] = blend @ [model.propagate(point, right).mean(axis=1) for point in points]
    return np.column_stack([1 + rho * lagged, lagged]), totals
