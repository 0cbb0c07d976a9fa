"""Follow the ridges that lead away from a mode. They are too thin for a spline to find, and yet they hold a tail."""

from collections.abc import Callable, Iterator

import numpy as np

from carpm.base import Array
from carpm.hyperparameters.mode import Mode, find_mode, first_guess
from carpm.latent.hidden_modes import has_narrow_prior, prior_resists
from carpm.latent.model import LatentModel

NOISE_RUNGS = (0.3, 0.4, 0.8)  # steps in the noise's u
STRIDE, MOST_STRIDES = 2.0, 8  # in standard deviations, where a prior conflicts with the data
FALL = 12.0  # in the log posterior, at which a ridge has ended


def ridge_points(model: LatentModel, mode: Mode, evaluate: Callable[[Array], Array]) -> Iterator[Mode]:
    """For a model of a single block."""
    yield from _toward_less_noise(model, mode, evaluate)
    for k, parameter in enumerate(model.hyperparameters):
        if prior_resists(parameter, mode.u[k]) and has_narrow_prior(parameter):
            yield from _along_conflict(mode, k, STRIDE, evaluate)
            yield from _along_conflict(mode, k, -STRIDE, evaluate)


def _toward_less_noise(model: LatentModel, mode: Mode, evaluate: Callable[[Array], Array]) -> Iterator[Mode]:
    """With no dependence an effect is noise too. The more of the noise it takes, the less its dependence can be."""
    family, names, u = model.rows.family, [h.name for h in model.hyperparameters], mode.u
    if family.overdispersion is None or family.auxiliary not in names or not any(h.gain for h in model.hyperparameters):
        return
    k = names.index(family.auxiliary)
    for step in NOISE_RUNGS:
        found = _crest(evaluate, _handed_over(model, u, step * np.eye(len(u))[k]), k, step, mode.value - FALL)
        if found.value < mode.value - FALL:
            return
        u = found.u
        yield found


def _along_conflict(mode: Mode, k: int, deviations: float, evaluate: Callable[[Array], Array]) -> Iterator[Mode]:
    """Between data and a prior that disagree, the two slopes may cancel for a long way. These are the points there."""
    covariances = mode.root @ mode.root[k]
    u, stride = mode.u, deviations * covariances / np.sqrt(covariances[k])
    for count in range(1, MOST_STRIDES + 1):
        found = _crest(evaluate, u + stride, k, abs(stride[k]), -np.inf)
        if found.value < mode.value - FALL:
            return
        u, stride = found.u, found.u - u
        if found.value > mode.value - (count * STRIDE) ** 2 / 4:  # half of a normal's fall
            yield found


def _crest(evaluate: Callable[[Array], Array], u: Array, k: int, step: float, floor: float) -> Mode:
    """The mode of the rest with u[k] held, on a ridge that is followed in such steps. No climb starts under `floor`."""

    def held(points: Array) -> Array:
        return evaluate(np.insert(points, k, u[k], axis=1))

    rest, root = np.delete(np.arange(len(u)), k), step / 2 * np.eye(len(u))
    found = first_guess(held, u[rest])
    if found.value >= floor:
        found = find_mode(held, found, [np.arange(len(rest))])
    root[np.ix_(rest, rest)] = found.root
    return Mode(np.insert(found.u, k, u[k]), found.value, root)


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
