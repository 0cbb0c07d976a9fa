"""Follow the ridge along which an effect takes over the rows' own noise.

With no dependence the effect is noise too. The more of the noise it takes, the nearer zero its dependence must be. So
the ridge is too thin for a spline to find, and yet it holds the lower tail of the noise.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from carpm.base import Array
from carpm.latent.mode import Mode, find_mode, first_guess
from carpm.latent.model import LatentModel

RUNGS = (0.3, 0.4, 0.8)  # steps in the noise's u
FALL = 12.0  # in the log posterior, at which the ridge has ended


def ridge_points(model: LatentModel, mode: Mode, evaluate: Callable[[Array], Array]) -> Iterator[Mode]:
    """The modes of the rest of a single block, at less and less noise."""
    parameters, family, u = model.hyperparameters, model.rows.family, mode.u
    is_rest = np.array([h.name != family.auxiliary for h in parameters])
    if family.overdispersion is None or is_rest.all() or not any(h.gain for h in parameters):
        return

    def held(through: Array, points: Array) -> Array:
        full = np.tile(through, (len(points), 1))
        full[:, is_rest] = points
        return evaluate(full)

    for step in RUNGS:
        u = _handed_over(model, u, step * ~is_rest)
        guess = first_guess(partial(held, u), u[is_rest])
        if guess.value < mode.value - FALL:
            return
        found, root = find_mode(partial(held, u), guess, [np.arange(is_rest.sum())]), step / 2 * np.eye(len(u))
        u[is_rest], root[np.ix_(is_rest, is_rest)] = found.u, found.root
        yield Mode(u, found.value, root)


def _handed_over(model: LatentModel, u: Array, step: Array) -> Array:
    """A step to less noise that keeps the rows' variances, and to first order their covariances."""
    family, theta, block = model.rows.family, model.theta(u), model.hyperparameters[0].block

    def noise(point: Array) -> Array:
        assert family.overdispersion is not None
        return family.overdispersion(model.theta(point)[str(family.auxiliary)])

    moved = min(u - step, u + step, key=lambda point: float(noise(point)))
    growth = 1 + (noise(u) - noise(moved)) / sum(term.variance(theta) for term in model.terms if term.block == block)
    for k, parameter in enumerate(model.hyperparameters):
        bounds, value = parameter.prior.bounds, theta[parameter.name] * growth ** (0.5 if parameter.guess else -1)
        if not step[k] and bounds.lower < value < bounds.upper:
            moved[k] = bounds.u(value)
    return moved
