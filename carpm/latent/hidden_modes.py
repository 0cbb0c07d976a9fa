"""Look for a mode where the data want a variance that its prior all but rules out.

Near zero the likelihood of a variance is flat. So a search that starts there stops at the prior's mode, with no sign
of a higher one beyond.
"""

from collections.abc import Callable, Iterator

import numpy as np

from carpm.base import Array
from carpm.latent.mode import FIRST_SPACING, Mode
from carpm.latent.model import LatentModel

PRIOR_SHARE = 0.25  # of the curvature at a mode, from which the prior may be what holds it there
RUNG, LEAST_GROWTH = 0.75, 1.2  # a step in u, and the factor by which it must raise some variance
FARTHEST = 100.0  # times the parameter's guess, or one over that
FALL = 3.0  # of the log likelihood from its highest, which shows that the data's own peak is behind


def hidden_peaks(model: LatentModel, mode: Mode, evaluate: Callable[[Array], Array]) -> Iterator[Mode]:
    """Points that top their neighbours, on a walk from the mode toward each larger variance."""
    for k in np.flatnonzero(_prior_shares(model, mode) > PRIOR_SHARE).tolist():
        for step in (RUNG, -RUNG) if model.hyperparameters[k].is_variance else ():
            points, values, best = [mode.u], [mode.value], mode.value - model.log_prior(mode.u[None])[0]
            for u in _rungs(model, mode.u, k, step):
                points.append(u)
                values.append(evaluate(u[None])[0])
                log_likelihood = values[-1] - model.log_prior(u[None])[0]
                if log_likelihood < best - FALL:
                    break
                best = max(best, log_likelihood)
            for u, before, value, after in zip(points[1:], values, values[1:], [*values[2:], -np.inf]):
                if before < value >= after:
                    yield Mode(u, value, FIRST_SPACING * np.eye(len(u)))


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
