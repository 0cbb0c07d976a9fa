"""Exact predictions of held-out responses.

Let P = Q − QX(X'QX)⁻¹X'Q. Given u and the other responses, a fold's are Student's t, with centre y − P_GG⁻¹(Py)_G and
a scale matrix that is a multiple of P_GG⁻¹. The posterior of u without the fold is the whole one over that density.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import betaln, stdtr

from carpm.base import Array, require_memory, track
from carpm.exact.posterior import ExactPosterior
from carpm.linalg.interpolant import LIMIT
from carpm.linalg.quadrature import EXPONENTIAL_FROM
from carpm.prior_densities.density import PriorDensity
from carpm.prior_densities.objective import icar_reference
from carpm.regression.reduced import ReducedRegression
from carpm.structures.convolution import ConvolutionStructure
from carpm.validation.folds import Folds, Pairs, batches, inverses, times
from carpm.validation.mixture import HeldOut, Mixture

FIRST_STEP, HALVINGS = 0.4, 6  # in t, where u = centre + width · sinh(t)
TOLERANCE = 1e-3  # of the change that a halving makes; the error that is left is about its square
NEGLIGIBLE = 18.0  # fall in a node's log weight
SMALLEST_SHARE = 1e-12  # of a sum of squares or a precision, that a subtraction may leave


class FoldPredictions:
    """Each row is a unit. The responses are in units of `y_scale`, and `shape` is that of σ²'s inverse gamma."""

    def __init__(self, folds: Folds, is_possible: Array, shape: float, y: Array, y_scale: float) -> None:
        self.folds, self.shape, self.y, self.y_scale = folds, shape, y, y_scale
        require_memory(80.0 * np.square(folds.sizes * 1.0).sum(), "Leaving out these groups", "Use smaller ones.")
        self.pairs, self.possible = Pairs(folds.members), np.flatnonzero(is_possible)
        self.batches = [(*b, self.pairs.places(b[1])) for b in batches(folds.members, self.possible)]
        self.freedom = (2 * shape - folds.sizes)[folds.fold_of_unit]

    def __call__(
        self, root: Array, scores: Array, precisions: Array, off_diagonal: Callable[..., Array], prior_rate: float = 0.0
    ) -> tuple[Array, HeldOut]:
        """Return for each unit the log density of its whole fold, up to a constant; and its own prediction.

        For Z = [X y], the arguments are the Cholesky factor of Z'QZ, then QZ, the diagonal of Q and its other entries.
        """
        i, j, shape, rate = self.pairs.i, self.pairs.j, self.shape, root[-1, -1] ** 2 / 2 + prior_rate
        absorbed = solve_triangular(root[:-1, :-1], scores[:, :-1].T, trans="T", check_finite=False).T
        scores, entries = scores[:, -1] - absorbed @ root[:-1, -1], precisions[i]
        if (is_off := i != j).any():
            entries[is_off] = off_diagonal(i[is_off], j[is_off])
        joint, errors, squared_scales = np.full((3, len(self.y)), np.nan)
        for folds, rows, places in self.batches:
            spread, logdet = inverses(entries[places] - absorbed[rows] @ absorbed[rows].transpose(0, 2, 1))
            error, shape_left = times(spread, scores[rows]), shape - rows.shape[1] / 2
            left = rate - (error * scores[rows]).sum(axis=1) / 2
            inflation = (np.abs(np.diagonal(spread, axis1=1, axis2=2)) * precisions[rows]).max(axis=1)
            left = np.where((left > SMALLEST_SHARE * rate) & (inflation < 1 / SMALLEST_SHARE), left, np.nan)
            fold, place = np.nonzero(self.folds.fold_of_unit[rows] == folds[:, None])
            joint[rows[fold, place]] = (logdet / 2 + shape_left * np.log(left) - shape * np.log(rate))[fold]
            errors[rows[fold, place]] = error[fold, place]
            squared_scales[rows[fold, place]] = left[fold] / shape_left * spread[fold, place, place]
        return np.where(squared_scales > 0, joint, np.nan), self._student(errors, np.sqrt(np.abs(squared_scales)))

    def _student(self, errors: Array, scales: Array) -> HeldOut:
        freedom, unit, t = np.where(self.freedom > 0, self.freedom, np.nan), self.y_scale, errors / scales
        elpd = -(freedom + 1) / 2 * np.log1p(t**2 / freedom) - betaln(freedom / 2, 0.5)
        elpd -= np.log(unit * scales * np.sqrt(freedom))
        variance = (unit * scales) ** 2 * freedom / np.where(freedom > 2, freedom - 2, np.nan)
        return HeldOut(elpd, self.y - unit * errors, variance, stdtr(freedom, t), np.zeros_like(errors))


class HeldOutGivenU:
    """The rows are the observed areas."""

    def __init__(self, posterior: ExactPosterior, folds: Folds) -> None:
        self.posterior, self.regression, self.folds = posterior, (regression := posterior.regression), folds
        self.observed = np.flatnonzero(regression.structure.observed)
        is_possible = ~folds.lose_rank(regression.U[self.observed]) & (folds.sizes < posterior.degrees_of_freedom)
        self.predictions = FoldPredictions(
            folds, is_possible, posterior.shape, regression.y[self.observed], regression.y_scale
        )
        self.possible, self.freedom = self.predictions.possible, self.predictions.freedom

    def __call__(self, u: float) -> tuple[Array, HeldOut]:
        regression, structure, prior = self.regression, self.regression.structure, self.posterior.prior
        return self.predictions(
            regression.cholesky_factors(np.array([u]), exact=True)[0],
            *structure.full_conditionals(u, regression.columns),
            lambda i, j: structure.precisions(u, self.observed[i], self.observed[j]),
            prior.rate(prior.link.backward(u)) / regression.y_scale**2,
        )


def cross_validate(posterior: ExactPosterior, folds: Folds) -> HeldOut:
    """NaN where the other responses leave a prediction, or one of its moments, undefined."""
    given = HeldOutGivenU(posterior, folds)
    with np.errstate(invalid="ignore"):
        found = given(0.0)[1] if posterior.prior.link.name is None else _Quadrature(given).integrated()
    found.mean[given.freedom <= 1] = np.nan
    return found


def _priors(given: HeldOutGivenU) -> tuple[list[PriorDensity], Array]:
    """The priors on u, and each fold's place among them.

    It is the whole fit's, with one exception. Keefe's prior hangs on the contrasts of the components' levels that X
    leaves free, and may be improper with them. Folds that take away one of the last get a refit's prior, which those
    that break up the same components share.
    """
    regression, folds, priors = given.regression, given.folds, [given.posterior.prior]
    structure, places = regression.structure, np.zeros(len(folds.sizes), dtype=int)
    if not isinstance(structure, ConvolutionStructure) or priors[0].conjugate or not structure.labels.any():
        return priors, places
    broken = (folds.members @ structure.whole_components().T)[given.possible] > 0
    counts, marks = broken.sum(axis=1), broken @ np.random.default_rng(0).random(broken.shape[1])
    for mark in np.unique(marks[(counts > 0) & (broken.shape[1] - counts <= regression.p + 1)]):
        alike = given.possible[marks == mark]
        smaller = structure.without(given.observed[folds.rows_of(alike[folds.sizes[alike].argmin()])])
        places[alike] = len(priors)
        priors.append(icar_reference(ReducedRegression(smaller, regression.X, regression.y)))
    return priors, places


class _End(NamedTuple):
    """Where the nodes stop on one side."""

    t: float
    log_weights: Array
    # Each unit's at the last node that gave it a prediction of its own.
    last_log_weights: Array
    last: HeldOut


class _Quadrature:
    """The trapezoid rule in t. It goes outward as far as any fold has mass, and its step is halved until it settles."""

    def __init__(self, given: HeldOutGivenU) -> None:
        self.given, self.posterior, folds = given, given.posterior, given.folds
        low, self.centre, high = self.posterior.density.quantile(np.array([0.16, 0.5, 0.84]))
        self.width, self.mixture = min(high - low, 4.0), Mixture(len(folds.units))
        self.priors, prior_of_fold = _priors(given)
        self.prior_of_unit = prior_of_fold[folds.fold_of_unit]
        self._at = lru_cache(2)(given)

    def integrated(self) -> HeldOut:
        mixture, step = self.mixture, FIRST_STEP
        central = self._add(0.0)[1].variance
        lower, upper = self._outward(-1), self._outward(1)
        first_total = mixture.log_total.copy()
        for _ in range(HALVINGS):
            before = np.array([mixture.log_total, mixture.log_density])
            middles = np.arange(lower.t + step / 2, upper.t, step)
            for t in track(middles, "Leaving out", len(middles)):
                self._add(t)
            step, change = step / 2, np.abs([mixture.log_total, mixture.log_density] - before - np.log(2))
            if not (change > TOLERANCE).any():
                break
        found = mixture.result()
        variance = found.variance.copy()
        for end in (lower, upper):  # what has not died away there has no finite integral
            share = np.exp(end.last_log_weights - first_total)
            is_heavy = (share * end.last.variance > 1e-4 * variance) & (end.last.variance > 1e3 * central)
            found.mean[is_heavy] = found.variance[is_heavy] = np.nan
            found.put(np.exp(end.log_weights - first_total) > 1e-3, HeldOut.unknown(1))
        return found

    def _outward(self, side: int) -> _End:
        mixture, t, is_past_limit = self.mixture, 0.0, False
        last_log_weights, last = np.full(len(mixture.mean), np.nan), HeldOut.unknown(len(mixture.mean))
        while True:
            t += side * FIRST_STEP
            log_weights, given = self._add(t)
            is_new = ~np.isnan(log_weights) & (not is_past_limit)
            last_log_weights[is_new], is_past_limit = log_weights[is_new], side * self._u(t) > LIMIT
            last.put(is_new, HeldOut(*(column[is_new] for column in given)))
            shares = log_weights - mixture.log_total, log_weights + given.elpd - mixture.log_density
            if side * self._u(t) > EXPONENTIAL_FROM or not (np.array(shares) > -NEGLIGIBLE).any():
                return _End(t, log_weights, last_log_weights, last)

    def _u(self, t: float) -> float:
        return float(self.centre + self.width * np.sinh(t))

    def _add(self, t: float) -> tuple[Array, HeldOut]:
        u = np.array([self._u(t)])
        # Past the limit a prediction has reached its asymptote, and rounding would spoil it.
        joint, given = self._at(float(np.clip(u[0], -LIMIT, LIMIT)))
        log_priors = np.concatenate([prior.log_density(u) for prior in self.priors])[self.prior_of_unit]
        log_weights = self.posterior.log_likelihood(u) + log_priors + np.log(np.cosh(t)) - joint
        self.mixture.add(log_weights, given)
        return log_weights, given
