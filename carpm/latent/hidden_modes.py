"""Where to look for another mode, when the data want a value that its prior all but rules out.

Near zero the likelihood of a variance is flat. So a search that starts there stops at the prior's mode, with no sign
of a higher one beyond. The other mode may not even show along one axis, since another variance makes up for this one.
And an effect whose dependence is held at the wrong value is of no use, so its variance goes to zero too.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from carpm.base import Array
from carpm.hyperparameters.mode import FIRST_SPACING, Mode, find_mode, first_guess
from carpm.latent.model import LatentModel
from carpm.latent.terms import Bounds, Hyperparameter

PRIOR_SHARE = 0.25  # of the curvature at a mode, from which the prior may be what holds it there
RUNG, LEAST_GROWTH = 0.75, 1.2  # a step in u, and the factor by which it must raise some variance
FARTHEST = 100.0  # times the parameter's guess, or one over that
LONG_RUNG, FARTHEST_LOGIT = 1.5, 20.0  # for a dependence parameter
FALL = 3.0  # of the log likelihood from its highest, which shows that the data's own peak is behind
CONFLICT = 5.0  # that the log likelihood or a log prior would gain by a move, from which the two are at odds
ORDINARY_SCALE, ORDINARY_LOGIT = 1.0, 2.0  # distances in u from a scale's guess, and from the middle of a range


def rival_guesses(model: LatentModel, mode: Mode, evaluate: Callable[[Array], Array]) -> Iterator[Mode]:
    """Where the data would put each variance that its prior holds, and where the prior would put each of the rest."""
    for k, (parameter, share) in enumerate(zip(model.hyperparameters, _prior_shares(model, mode))):
        if not parameter.is_variance:
            continue
        if share > PRIOR_SHARE:
            walks: list[Iterable[Array]] = [_rungs(model, mode.u, k, step) for step in (RUNG, -RUNG)]
            walks += _toward_limits(model, mode.u, parameter)
            for walk in walks:
                yield from _peaks(model, mode, walk, evaluate)
        if prior_resists(parameter, mode.u[k]):
            yield first_guess(evaluate, np.where(np.arange(len(mode.u)) == k, parameter.prior.modes[0], mode.u))


def data_guesses(model: LatentModel, mode: Mode, evaluate: Callable[[Array], Array]) -> Iterator[Mode]:
    """The mode under weak priors in place of the narrow ones, if any of those holds its parameter."""
    centres = np.array([_weak_centre(parameter) for parameter in model.hyperparameters])
    is_narrow = np.array([has_narrow_prior(parameter) for parameter in model.hyperparameters])
    if not (is_narrow & (_prior_shares(model, mode) > PRIOR_SHARE)).any():
        return

    def weakened(points: Array) -> Array:
        values = evaluate(points)
        valid = np.isfinite(values)
        for k in np.flatnonzero(is_narrow).tolist():
            u = points[valid, k]
            values[valid] += Bounds(0, 1).log_slope(u - centres[k]) - model.hyperparameters[k].prior.log_density(u)
        return values

    found = find_mode(weakened, first_guess(weakened, np.where(is_narrow, centres, model.guess)), model.blocks())
    if np.isfinite(found.value):
        yield first_guess(evaluate, found.u)


def prior_resists(parameter: Hyperparameter, u: Array | float) -> bool:
    """Whether it all but rules out any of these values."""
    at_its_mode, *others = parameter.prior.log_density(np.append(parameter.prior.modes[0], u))
    return bool(min(others) < at_its_mode - CONFLICT)


def has_narrow_prior(parameter: Hyperparameter) -> bool:
    """Whether it resists an ordinary value."""
    distance = ORDINARY_SCALE if parameter.guess else ORDINARY_LOGIT
    return prior_resists(parameter, _weak_centre(parameter) + distance * np.array([-1.0, 0, 1]))


def _weak_centre(parameter: Hyperparameter) -> float:
    bounds, guess = parameter.prior.bounds, parameter.guess
    if guess is not None and bounds.lower < guess < bounds.upper:
        return bounds.u(guess)
    return 0.0 if bounds.upper < np.inf else float(parameter.prior.modes[0])


def _peaks(model: LatentModel, mode: Mode, walk: Iterable[Array], evaluate: Callable[[Array], Array]) -> Iterator[Mode]:
    """The points that top their neighbours in the posterior, and the likelihood's own peak."""
    points, values, likelihoods = [mode.u], [mode.value], [mode.value - model.log_prior(mode.u[None])[0]]
    for u in walk:
        points.append(u)
        values.append(evaluate(u[None])[0])
        likelihoods.append(values[-1] - model.log_prior(u[None])[0])
        if likelihoods[-1] < max(likelihoods) - FALL:
            break
    for i, after in enumerate([*values[2:], -np.inf][: len(points) - 1], 1):
        if values[i - 1] < values[i] >= after or likelihoods[i] == max(likelihoods) > likelihoods[0] + CONFLICT:
            yield Mode(points[i], values[i], FIRST_SPACING * np.eye(len(mode.u)))


def _prior_shares(model: LatentModel, mode: Mode) -> Array:
    """Of the log posterior's curvature along each axis."""
    steps = np.diag(1 / np.linalg.norm(np.linalg.inv(mode.root), axis=0))
    return 2 * model.log_prior(mode.u[None]) - model.log_prior(mode.u + steps) - model.log_prior(mode.u - steps)


def _rungs(model: LatentModel, u: Array, k: int, step: float) -> Iterator[Array]:
    """While they raise a variance. A parameter with no guess, such as BYM2's mixing, only shares one out."""
    parameter = model.hyperparameters[k]
    while parameter.guess and (parameter.prior.bounds.value(u[k]) / parameter.guess) ** np.sign(step) < FARTHEST:
        pair = np.array([u, u + step * (np.arange(len(u)) == k)])
        before, after = model.variance_components(pair)
        if not ((after > LEAST_GROWTH * before).any() and np.isfinite(model.log_prior(pair)).all()):
            return
        u = pair[1]
        yield u


def _toward_limits(model: LatentModel, u: Array, scale: Hyperparameter) -> Iterator[Array]:
    """Walks to both ends of each dependence's range, where an effect may grow though a narrow prior holds its scale."""
    if not (scale.guess and has_narrow_prior(scale)):
        return
    for k, parameter in enumerate(model.hyperparameters):
        if parameter.gain and parameter.block == scale.block:
            for step in (LONG_RUNG, -LONG_RUNG):
                rungs = np.arange(u[k] + step, np.sign(step) * FARTHEST_LOGIT, step)
                points = np.where(np.arange(len(u)) == k, rungs[:, None], u)
                yield points[np.isfinite(model.log_prior(points))]
