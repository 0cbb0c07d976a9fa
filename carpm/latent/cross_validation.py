"""Predictions of held-out rows by expectation propagation.

A fold's cavity is the posterior without its sites, and θ is reweighted to match. A fold that is large, or that moves θ
or β far, is refitted instead.
"""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from carpm.base import Array, Workers, showing, track
from carpm.latent.approximation import Approximation, NoPosterior, approximate
from carpm.latent.expectation_propagation import Problem, Start, fixed_point
from carpm.latent.gaussian import Sites
from carpm.latent.model import LatentGaussianModel
from carpm.latent.predictive import Blocks, log_density, predicted
from carpm.latent.row_sets import RowSets
from carpm.validation.folds import Folds, batches
from carpm.validation.mixture import HeldOut, Mixture

POINTS, CANDIDATES = 64, 1024  # values of θ
FLATTENING = 0.7  # of the log posterior, for one parameter
TOTALS = 4096  # simulated over all of those, where a prediction has no formula
MOST_CAVITY_ROWS = 400
LEAST_EFFECTIVE_SHARE = 0.6  # of the points, once they are reweighted
MOST_INFLUENCE = 0.5  # on β: its squared move in standard deviations, plus the relative growth of its variance
LEAST_CAVITY_SHARE = 1e-8


class _AtTheta(NamedTuple):
    log_weights: Array  # by fold
    influence: Array
    held_out: HeldOut


class _ByRow:
    """A posterior at a few values of θ that stand for it, with a site for each row."""

    def __init__(self, approximation: Approximation) -> None:
        self.approximation, self.model = approximation, approximation.model.unshared()
        self.u, self.log_weights = _spread(approximation)
        self.start: Start | None = None
        if self.model is not approximation.model:
            (problem,) = self.model.problems(approximation.best.u[None])
            self.start = (point := fixed_point(problem, None)) and Start(point.next_sites, problem.noises)

    def solved(self, k: int) -> tuple[Problem, Sites] | None:
        is_same = self.model is self.approximation.model
        (problem,) = self.model.problems(self.u[[k]])
        point = fixed_point(problem, self.approximation.nearest(self.u[k]).start if is_same else self.start)
        return point and (problem, point.next_sites)


def _spread(approximation: Approximation) -> tuple[Array, Array]:
    """Return values of θ and their log weights. Each in turn brings their energy distance from a target lowest.

    The target is a flattened posterior, since leaving a row out can move θ into a tail.
    """
    if approximation.posterior is None:
        return np.empty((1, 0)), np.zeros(1)
    pool, surrogate = approximation.posterior.pool, approximation.posterior.surrogate
    lifts = FLATTENING / pool.u.shape[1] * np.clip(surrogate.top - pool.heights, 0, 10 + pool.u.shape[1])
    weights, places = softmax(pool.log_weights + lifts), surrogate.coordinates(pool.u)
    candidates = np.random.default_rng(0).choice(len(places), CANDIDATES, p=weights)
    distances = cdist(places, places[candidates])
    typical, to_chosen, chosen = weights @ distances, np.zeros(CANDIDATES), []
    for k in range(POINTS):
        chosen.append(candidates[np.argmin(typical - to_chosen / (k + 1))])
        to_chosen += distances[chosen[-1]]
    return pool.u[chosen], -lifts[chosen]


def cross_validate(approximation: Approximation, folds: Folds, workers: Workers) -> tuple[HeldOut, list[str]]:
    """Return the predictions, and any doubts of the refits."""
    whole, results, reasons = _ByRow(approximation), HeldOut.unknown(len(folds.fold_of_unit)), []
    needs_refit = (folds.sizes > MOST_CAVITY_ROWS) | folds.lose_rank(whole.model.system.basis)
    if not needs_refit.all():
        results, is_trusted = _from_cavities(whole, folds, np.flatnonzero(~needs_refit), workers)
        needs_refit |= ~is_trusted
        results.put(needs_refit[folds.fold_of_unit], HeldOut.unknown(1))
    if needs_refit.any():
        refits = _Refits(whole.model, folds)
        for fold in track(np.flatnonzero(needs_refit).tolist(), "Refitting", int(needs_refit.sum())):
            if (smaller := approximation.model.without(folds.rows_of(fold))).may_be_proper():
                with showing(False), suppress(NoPosterior):
                    refit = approximate(smaller, workers)
                    results.put(*refits.of(fold, _ByRow(refit), workers))
                    doubts = refit.doubts_of_parameters() + refit.doubts_of_sites(skewness=0)
                    reasons += [f"in a refit, {doubt}" for doubt in doubts]
    return results, list(dict.fromkeys(reasons))


def _from_cavities(whole: _ByRow, folds: Folds, wanted: Array, workers: Workers) -> tuple[HeldOut, Array]:
    cavities, count = _Cavities(whole, folds, wanted), len(whole.u)
    mixture, log_weights, influence = Mixture(len(folds.fold_of_unit)), [], np.zeros(len(folds.sizes))
    for own, at in zip(whole.log_weights, workers.map_here(cavities.at, range(count), "Leaving out")):
        if at is not None:
            mixture.add(own + at.log_weights[folds.fold_of_unit], at.held_out)
            log_weights.append(own + at.log_weights)
            influence += at.influence * np.exp(own) / np.exp(whole.log_weights).sum()
    with np.errstate(invalid="ignore"):
        effective = 1 / np.square(softmax(log_weights, axis=0)).sum(axis=0)
    results, before = mixture.result(), 1 / np.square(softmax(whole.log_weights)).sum()
    is_finite = np.bincount(folds.fold_of_unit, ~np.isfinite(results.elpd), len(influence)) == 0
    return results, is_finite & (effective > LEAST_EFFECTIVE_SHARE * before) & (influence < MOST_INFLUENCE)


class _Cavities:
    def __init__(self, whole: _ByRow, folds: Folds, wanted: Array) -> None:
        self.whole, self.rows, self.folds = whole, whole.model.likelihood, folds
        self.sets = RowSets(whole.model, folds.members, wanted)

    def at(self, k: int) -> _AtTheta | None:
        if (solved := self.whole.solved(k)) is None:
            return None
        (problem, all_sites), totals = solved, TOTALS // len(self.whole.u)
        gaussian, auxiliary = problem._replace(system=self.sets.system).gaussian(all_sites), problem.auxiliary
        of_beta = gaussian.residual_basis @ gaussian.root
        log_weights, influence = np.full((2, len(self.folds.sizes)), np.nan)
        results = _AtTheta(log_weights, influence, HeldOut.unknown(len(self.folds.fold_of_unit)))
        for batch in self.sets(gaussian):
            folds, rows = batch.sets, batch.rows
            sites, whole = Sites(*(part[rows] for part in all_sites)), Blocks(gaussian.eta[rows], batch.covariance())
            with np.errstate(all="ignore"):
                cavity, _ = whole.times_sites(Sites(*(-part for part in sites)))
                joint = log_density(self.rows.subset(rows.ravel()), auxiliary, cavity, sites)
                shares = 1 - sites.precision * whole.variance
                log_weights[folds] = np.where(shares.min(axis=1) < LEAST_CAVITY_SHARE, np.nan, -joint)
                influence[folds] = 0 if self.rows.is_gaussian else _influence(of_beta[rows], cavity, sites)
                for units, own_rows, held_out in self._units_in(folds, rows, cavity):
                    own_sites, subset = (
                        Sites(*(part[own_rows] for part in all_sites)),
                        self.rows.subset(own_rows.ravel()),
                    )
                    results.held_out.put(units, predicted(subset, auxiliary, held_out, own_sites, k, totals))
        return results

    def _units_in(self, folds: Array, rows: Array, cavity: Blocks) -> Iterable[tuple[Array, Array, Blocks]]:
        """The units that these folds are for, with their rows and their parts of the cavity."""
        keys = (np.arange(len(rows))[:, None] * len(self.folds.units) + rows).ravel()
        order = np.argsort(keys)
        wanted = np.flatnonzero(np.isin(self.folds.fold_of_unit, folds))
        for units, own_rows in batches(self.folds.unit_members, wanted):
            which = np.searchsorted(folds, self.folds.fold_of_unit[units])[:, None]
            places = (
                order[np.searchsorted(keys, which * len(self.folds.units) + own_rows, sorter=order)] % rows.shape[1]
            )
            covariance = cavity.covariance[which[..., None], places[:, :, None], places[:, None, :]]
            yield units, own_rows, Blocks(cavity.mean[which, places], covariance)


def _influence(of_beta: Array, cavity: Blocks, sites: Sites) -> Array:
    """`of_beta` is each row's covariance with the whitened coefficients."""
    move = np.einsum("kip,ki->kp", of_beta, sites.score(cavity.mean))
    weighted = sites.precision[..., None] * of_beta
    return np.square(move).sum(axis=1) + (weighted * (of_beta + cavity.covariance @ weighted)).sum(axis=(1, 2))


class _Refits:
    """The smaller model's sites go into the whole system, where the fold's rows have none."""

    def __init__(self, model: LatentGaussianModel, folds: Folds) -> None:
        self.model, self.folds = model, folds

    def of(self, fold: int, smaller: _ByRow, workers: Workers) -> tuple[Array, HeldOut]:
        units = np.flatnonzero(self.folds.fold_of_unit == fold)
        mixture, sets = Mixture(len(units)), RowSets(self.model, self.folds.unit_members, units)
        at = partial(self._at, smaller, fold, units, sets)
        for own, held_out in zip(smaller.log_weights, workers.map_here(at, range(len(smaller.u)), "Leaving out")):
            mixture.add(own + 0 * held_out.elpd, held_out)
        return units, mixture.result()

    def _at(self, smaller: _ByRow, fold: int, units: Array, sets: RowSets, k: int) -> HeldOut:
        results, likelihood = HeldOut.unknown(len(units)), self.model.likelihood
        if (solved := smaller.solved(k)) is None:
            return results
        (problem,), sites = self.model.problems(smaller.u[[k]]), np.zeros((2, len(self.model.rows)))
        sites[:, np.delete(np.arange(sites.shape[1]), self.folds.rows_of(fold))] = solved[1]
        gaussian = problem._replace(system=sets.system).gaussian(Sites(*sites))
        first = likelihood.first_sites(gaussian.eta, problem.auxiliary)
        for batch in sets(gaussian):
            some, rows = batch.sets, batch.rows
            held_out, own = Blocks(gaussian.eta[rows], batch.covariance()), Sites(*(part[rows] for part in first))
            with np.errstate(all="ignore"):
                subset = likelihood.subset(rows.ravel())
                values = predicted(subset, problem.auxiliary, held_out, own, k, TOTALS // len(smaller.u))
            results.put(np.searchsorted(units, some), values)
        return results
