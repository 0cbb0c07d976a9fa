"""Predictions of held-out rows by expectation propagation.

A fold's cavity is the posterior without its sites, and θ is reweighted to match. A fold that is large, or that moves θ
or β far, is refitted instead.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from carpm.base import Array, require_memory, showing, track
from carpm.latent.expectation_propagation import approximate
from carpm.latent.gaussian import LatentGaussian, LatentSystem, Sites
from carpm.latent.hyperposterior import HyperPosterior
from carpm.latent.model import LatentModel
from carpm.latent.predictive import Blocks, log_density, predicted
from carpm.latent.row_covariances import RowCovariances
from carpm.latent.terms import Theta
from carpm.latent.trust import doubts
from carpm.validation.folds import Folds, Pairs, batches
from carpm.validation.mixture import HeldOut, Mixture

POINTS, CANDIDATES = 64, 2048  # values of θ
MOST_CAVITY_ROWS = 400
LEAST_EFFECTIVE_SHARE = 0.6  # of the points, once they are reweighted
MOST_INFLUENCE = 0.5  # on β: its squared move in standard deviations, plus the relative growth of its variance
LEAST_CAVITY_SHARE = 1e-8


class _AtTheta(NamedTuple):
    log_weights: Array  # by fold
    influence: Array
    held_out: HeldOut


def cross_validate(
    posterior: HyperPosterior, folds: Folds, without: Callable[[Array], LatentModel | None]
) -> tuple[HeldOut, list[str]]:
    """The predictions, and any doubts of the refits. `without` gives the model less some rows, if there is one."""
    model, found, reasons = posterior.model, HeldOut.unknown(len(folds.fold_of_unit)), []
    needs_refit = folds.sizes > MOST_CAVITY_ROWS
    if model.has_flat_prior:
        needs_refit |= folds.lose_rank(model.system.basis)
    if not needs_refit.all():
        found, is_trusted = _from_cavities(posterior, folds, np.flatnonzero(~needs_refit))
        needs_refit |= ~is_trusted
        found.put(needs_refit[folds.fold_of_unit], HeldOut.unknown(1))
    if needs_refit.any():
        refits = _Refits(posterior, folds, np.flatnonzero(needs_refit[folds.fold_of_unit]))
        for fold in track(np.flatnonzero(needs_refit).tolist(), "Refitting", int(needs_refit.sum())):
            if (smaller := without(folds.rows_of(fold))) is not None:
                with showing(False):
                    refit = HyperPosterior(smaller, posterior.workers)
                    found.put(*refits.of(fold, refit))
                reasons += [f"in a refit, {reason}" for reason in doubts(refit, skewness=0)]
    return found, list(dict.fromkeys(reasons))


def cavity_replicates(posterior: HyperPosterior, theta: Theta, rng: np.random.Generator) -> Array:
    """For each draw of θ and each row, a response from the row's cavity at the nearest of the `spread_points`."""
    model, points, rows = posterior.model, spread_points(posterior), posterior.model.rows
    u = np.transpose([[h.prior.bounds.u(value) for value in theta[h.name]] for h in model.hyperparameters])
    solved = [(point, _sites_at(posterior, point)) for point in track(points, "Replicating", len(points))]
    places = posterior.surrogate.coordinates(np.array([point for point, at in solved if at is not None]))
    nearest = cdist(posterior.surrogate.coordinates(u), places).argmin(axis=1)
    found = np.empty((len(u), len(rows.low)), dtype="int64")
    for k, (coefficients, auxiliary, sites) in enumerate(at for _, at in solved if at is not None):
        gaussian = LatentGaussian(model.system, coefficients, sites)
        variance = gaussian.variance / np.maximum(1 - sites.precision * gaussian.variance, LEAST_CAVITY_SHARE)
        mean, shape = gaussian.eta - variance * sites.score(gaussian.eta), ((nearest == k).sum(), len(rows.low))
        eta = rows.drawable(rng.normal(mean, np.sqrt(variance), shape))
        found[nearest == k] = rows.family.draw(rng, eta, rows.size, auxiliary)
    return found


def spread_points(posterior: HyperPosterior) -> Array:
    """A few values of θ that stand for its posterior: each in turn brings their energy distance from it lowest."""
    if not posterior.d:
        return np.empty((1, 0))
    candidates = posterior.draw(CANDIDATES, np.random.default_rng(0))
    distances = cdist(*[posterior.surrogate.coordinates(candidates)] * 2)
    typical, to_chosen, chosen = distances.mean(axis=0), np.zeros(CANDIDATES), []
    for k in range(POINTS):
        chosen.append(np.argmin(typical - to_chosen / (k + 1)))
        to_chosen += distances[chosen[-1]]
    return candidates[chosen]


def _sites_at(posterior: HyperPosterior, u: Array) -> tuple[Array, float, Sites] | None:
    """With the coefficients of the system's matrices, and the family's parameter."""
    problem = posterior.model.problem(u, posterior.nearest(u).start)
    found = approximate(problem)
    return found and (problem.coefficients, problem.auxiliary, found.next_sites)


def _paired(model: LatentModel, pairs: Pairs) -> tuple[LatentSystem, RowCovariances]:
    width = np.diff(model.system.Z.indptr).max()
    require_memory(60.0 * len(pairs.i) * (1 + width**2), "Leaving out these groups", "Use smaller ones.")
    system = model.system if (pairs.i == pairs.j).all() else model.system_with(pairs.i, pairs.j)
    return system, RowCovariances(system, pairs.i, pairs.j)


def _from_cavities(posterior: HyperPosterior, folds: Folds, wanted: Array) -> tuple[HeldOut, Array]:
    cavities, points = _Cavities(posterior, folds, wanted), spread_points(posterior)
    mixture, log_weights, influence = Mixture(len(folds.fold_of_unit)), [], np.zeros(len(folds.sizes))
    for at in posterior.workers.map_here(cavities.at, list(enumerate(points)), "Leaving out"):
        if at is not None:
            mixture.add(at.log_weights[folds.fold_of_unit], at.held_out)
            log_weights.append(at.log_weights)
            influence += at.influence / len(points)
    with np.errstate(invalid="ignore"):
        effective = 1 / np.square(softmax(log_weights, axis=0)).sum(axis=0)
    found = mixture.result()
    is_finite = np.bincount(folds.fold_of_unit, ~np.isfinite(found.elpd), len(influence)) == 0
    return found, is_finite & (effective > LEAST_EFFECTIVE_SHARE * len(points)) & (influence < MOST_INFLUENCE)


class _Cavities:
    def __init__(self, posterior: HyperPosterior, folds: Folds, wanted: Array) -> None:
        self.posterior, self.rows, self.folds = posterior, posterior.model.rows, folds
        pairs = Pairs(folds.members[wanted])
        self.system, self.covariances = _paired(posterior.model, pairs)
        self.batches = [(sets, rows, pairs.places(rows)) for sets, rows in batches(folds.members, wanted)]

    def at(self, point: tuple[int, Array]) -> _AtTheta | None:
        if (solved := _sites_at(self.posterior, point[1])) is None:
            return None
        coefficients, auxiliary, all_sites = solved
        gaussian = LatentGaussian(self.system, coefficients, all_sites)
        entries, of_beta = self.covariances(gaussian), gaussian.residual_basis @ gaussian.root
        log_weights, influence = np.full((2, len(self.folds.sizes)), np.nan)
        found = _AtTheta(log_weights, influence, HeldOut.unknown(len(self.folds.fold_of_unit)))
        for folds, rows, places in self.batches:
            sites, whole = Sites(*(part[rows] for part in all_sites)), Blocks(gaussian.eta[rows], entries[places])
            with np.errstate(all="ignore"):
                cavity, _ = whole.times_sites(Sites(*(-part for part in sites)))
                joint = log_density(self.rows.subset(rows.ravel()), auxiliary, cavity, sites)
                shares = 1 - sites.precision * whole.variance
                found.log_weights[folds] = np.where(shares.min(axis=1) < LEAST_CAVITY_SHARE, np.nan, -joint)
                found.influence[folds] = _influence(of_beta[rows], cavity, sites) if self.rows.family.counts else 0
                for units, own_rows, held_out in self._units_in(folds, rows, cavity):
                    own_sites = Sites(*(part[own_rows] for part in all_sites))
                    subset = self.rows.subset(own_rows.ravel())
                    found.held_out.put(units, predicted(subset, auxiliary, held_out, own_sites, point[0]))
        return found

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

    def __init__(self, posterior: HyperPosterior, folds: Folds, units: Array) -> None:
        self.rows, self.folds, self.start = posterior.model.rows, folds, posterior.best().start
        self.pairs = Pairs(folds.unit_members[units])
        self.system, self.covariances = _paired(posterior.model, self.pairs)

    def of(self, fold: int, posterior: HyperPosterior) -> tuple[Array, HeldOut]:
        units = np.flatnonzero(self.folds.fold_of_unit == fold)
        mixture, at = Mixture(len(units)), partial(self._at, posterior, fold, units)
        for held_out in posterior.workers.map_here(at, list(enumerate(spread_points(posterior))), "Leaving out"):
            mixture.add(0 * held_out.elpd, held_out)
        return units, mixture.result()

    def _at(self, posterior: HyperPosterior, fold: int, units: Array, point: tuple[int, Array]) -> HeldOut:
        found = HeldOut.unknown(len(units))
        if (solved := _sites_at(posterior, point[1])) is None:
            return found
        coefficients, auxiliary, kept_sites = solved
        sites = np.zeros((2, len(self.folds.units)))
        sites[:, np.delete(np.arange(len(self.folds.units)), self.folds.rows_of(fold))] = kept_sites
        gaussian = LatentGaussian(self.system, coefficients, Sites(*sites))
        entries, (score, weight) = (
            self.covariances(gaussian),
            self.rows.score_and_information(self.start.eta, auxiliary),
        )
        for some, rows in batches(self.folds.unit_members, units):
            held_out = Blocks(gaussian.eta[rows], entries[self.pairs.places(rows)])
            first = Sites(weight[rows], (score + weight * self.start.eta)[rows])
            with np.errstate(all="ignore"):
                values = predicted(self.rows.subset(rows.ravel()), auxiliary, held_out, first, point[0])
            found.put(np.searchsorted(units, some), values)
        return found
