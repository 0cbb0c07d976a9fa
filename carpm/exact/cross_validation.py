"""Exact predictions of held-out responses.

Let P = Q − QX(X'QX)⁻¹X'Q. Given u and the other responses, a fold's are Student's t, with centre y − P_GG⁻¹(Py)_G and
a scale matrix that is a multiple of P_GG⁻¹. The posterior of u without the fold is the whole one over that density.
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import betaln, stdtr

from carpm.base import Array, require_memory, track
from carpm.exact.posterior import ExactPosterior
from carpm.linalg.interpolant import LIMIT
from carpm.linalg.quadrature import EXPONENTIAL_FROM
from carpm.prior_densities.objective import priors_without
from carpm.validation.folds import Folds, Pairs, batches, inverses, times
from carpm.validation.mixture import HeldOut, Mixture

FIRST_STEP, HALVINGS = 0.4, 6  # in t, where u = centre + width · sinh(t)
TOLERANCE = 1e-3  # of the change that a halving makes; the error that is left is about its square
NEGLIGIBLE = 18.0  # fall in a node's log weight
SMALLEST_SHARE = 1e-12  # of the sum of squares, that must be left when a fold is out


class HeldOutGivenU:
    """The rows are the observed areas, and each is a unit."""

    def __init__(self, posterior: ExactPosterior, folds: Folds) -> None:
        self.posterior, self.regression, self.folds = posterior, posterior.regression, folds
        self.observed = np.flatnonzero(self.regression.structure.observed)
        require_memory(80.0 * np.square(folds.sizes * 1.0).sum(), "Leaving out these groups", "Use smaller ones.")
        is_possible = ~folds.lose_rank(self.regression.U[self.observed]) & (folds.sizes < posterior.degrees_of_freedom)
        self.pairs = Pairs(folds.members)
        self.batches = [(*b, self.pairs.places(b[1])) for b in batches(folds.members, np.flatnonzero(is_possible))]
        self.freedom = (2 * posterior.shape - folds.sizes)[folds.fold_of_unit]

    def __call__(self, u: float) -> tuple[Array, HeldOut]:
        """For each unit, the log density of its whole fold, up to a constant; and its own prediction."""
        regression, shape, prior = self.regression, self.posterior.shape, self.posterior.prior
        i, j = self.pairs.i, self.pairs.j
        root = regression.cholesky_factors(np.array([u]), exact=True)[0]
        scores, precisions = regression.structure.full_conditionals(u, regression.columns)
        absorbed = solve_triangular(root[:-1, :-1], scores[:, :-1].T, trans="T", check_finite=False).T
        scores, entries = scores[:, -1] - absorbed @ root[:-1, -1], precisions[i]
        if (is_off := i != j).any():
            entries[is_off] = regression.structure.precisions(u, self.observed[i[is_off]], self.observed[j[is_off]])
        rate = root[-1, -1] ** 2 / 2 + prior.rate(prior.link.backward(u)) / regression.y_scale**2
        joint, errors, squared_scales = np.full((3, regression.n), np.nan)
        for folds, rows, places in self.batches:
            spread, logdet = inverses(entries[places] - absorbed[rows] @ absorbed[rows].transpose(0, 2, 1))
            error, shape_left = times(spread, scores[rows]), shape - rows.shape[1] / 2
            left = rate - (error * scores[rows]).sum(axis=1) / 2
            left = np.where(left > SMALLEST_SHARE * rate, left, np.nan)
            fold, place = np.nonzero(self.folds.fold_of_unit[rows] == folds[:, None])
            joint[rows[fold, place]] = (logdet / 2 + shape_left * np.log(left) - shape * np.log(rate))[fold]
            errors[rows[fold, place]] = error[fold, place]
            squared_scales[rows[fold, place]] = left[fold] / shape_left * spread[fold, place, place]
        return np.where(squared_scales > 0, joint, np.nan), self._student(errors, np.sqrt(np.abs(squared_scales)))

    def _student(self, errors: Array, scales: Array) -> HeldOut:
        freedom, unit, t = np.where(self.freedom > 0, self.freedom, np.nan), self.regression.y_scale, errors / scales
        elpd = -(freedom + 1) / 2 * np.log1p(t**2 / freedom) - betaln(freedom / 2, 0.5)
        elpd -= np.log(unit * scales * np.sqrt(freedom))
        variance = (unit * scales) ** 2 * freedom / np.where(freedom > 2, freedom - 2, np.nan)
        return HeldOut(elpd, self.regression.y[self.observed] - unit * errors, variance, stdtr(freedom, t))


def cross_validate(posterior: ExactPosterior, folds: Folds) -> HeldOut:
    """NaN where the other responses leave a prediction, or one of its moments, undefined."""
    given = HeldOutGivenU(posterior, folds)
    found = given(0.0)[1] if posterior.prior.link.name is None else _Quadrature(given).integrated()
    found.mean[given.freedom <= 1] = np.nan
    return found


class _Node(NamedTuple):
    t: float
    log_weights: Array
    given: HeldOut


class _Quadrature:
    """The trapezoid rule in t. It goes outward as far as any fold has mass, and its step is halved until it settles."""

    def __init__(self, given: HeldOutGivenU) -> None:
        self.given, self.posterior, folds = given, given.posterior, given.folds
        low, self.centre, high = self.posterior.density.quantile(np.array([0.16, 0.5, 0.84]))
        self.width, self.mixture = min(high - low, 4.0), Mixture(len(folds.units))
        self.priors, prior_of_fold = priors_without(self.posterior.prior, self.posterior.regression, folds.members)
        self.prior_of_unit = prior_of_fold[folds.fold_of_unit]
        self._last: tuple[float, tuple[Array, HeldOut]] | None = None

    def integrated(self) -> HeldOut:
        mixture, step = self.mixture, FIRST_STEP
        self._add(0.0)
        lower, upper = self._outward(-1), self._outward(1)
        ends = [(end.log_weights - mixture.log_total, end.given) for end in (lower, upper)]
        for _ in range(HALVINGS):
            before = np.array([mixture.log_total, mixture.log_density])
            middles = np.arange(lower.t + step / 2, upper.t, step)
            for t in track(middles, "Leaving out", len(middles)):
                self._add(t)
            with np.errstate(invalid="ignore"):
                step, change = step / 2, np.abs([mixture.log_total, mixture.log_density] - before - np.log(2))
            if not (change > TOLERANCE).any():
                break
        found = mixture.result()
        # What has not died away at the last node has no finite integral.
        for log_share, given in ends:
            share, square = np.exp(log_share), given.variance + (given.mean - found.mean) ** 2
            found.mean[share * np.sqrt(square) > 1e-5 * np.sqrt(found.variance)] = np.nan
            found.variance[share * square > 1e-3 * found.variance] = np.nan
            found.put(share > 1e-3, HeldOut.unknown(1))
        return found

    def _outward(self, side: int) -> _Node:
        """The last node that way."""
        for t in self._steps(side):
            log_weights, given = self._add(t)
            highest = np.maximum(
                log_weights - self.mixture.log_total, log_weights + given.elpd - self.mixture.log_density
            )
            if not (highest > -NEGLIGIBLE).any():
                break
        return _Node(t, log_weights, given)

    def _steps(self, side: int) -> Iterator[float]:
        for k in count(1):
            yield side * k * FIRST_STEP
            if self.width * np.sinh(k * FIRST_STEP) + side * self.centre > EXPONENTIAL_FROM:
                return

    def _add(self, t: float) -> tuple[Array, HeldOut]:
        u = np.array([self.centre + self.width * np.sinh(t)])
        # Past the limit a prediction has reached its asymptote, and rounding would spoil it.
        within = float(np.clip(u[0], -LIMIT, LIMIT))
        if self._last is None or self._last[0] != within:
            self._last = within, self.given(within)
        joint, given = self._last[1]
        log_priors = np.concatenate([prior.log_density(u) for prior in self.priors])[self.prior_of_unit]
        log_weights = self.posterior.log_likelihood(u) + log_priors + np.log(np.cosh(t)) - joint
        self.mixture.add(log_weights, given)
        return log_weights, given
