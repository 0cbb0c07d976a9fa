"""Each unit's responses given all the others and θ, with x integrated out by expectation propagation.

Without its sites, a unit's v in `row_sets` has the covariance C = (I − VG)⁻¹V and the mean −Cg, where G = B'τB holds
the sites' precisions and g = B's their scores. With Z_i the rows' tilted totals,

    log p(y_unit | the others, θ) = Σ log Z_i + ½ log|I − VG| − ½ g'Cg.

That is worked out at a few dozen of a fit's draws of θ, and interpolated to the rest.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from carpm.base import Array, Workers
from carpm.latent.expectation_propagation import FixedPoint, Problem, Start, fixed_point
from carpm.latent.model import LatentGaussianModel
from carpm.latent.row_sets import Batch, RowSets
from carpm.validation.folds import Folds, inverses, times

POINTS_PER_DIMENSION, MOST_POINTS = 16, 128
LEAST_LOG_SHARE = np.log(1e-9)  # of the precision that the others leave; below this, rounding spoils a density


class _Cavity(NamedTuple):
    """Of v."""

    batch: Batch
    mean: Array
    covariance: Array
    log_ratio: Array  # the last two terms above, or NaN


class Cavities:
    """A unit for which they break down, as one with a coefficient of its own does, gets NaN."""

    def __init__(self, model: LatentGaussianModel, folds: Folds, u: Array, workers: Workers) -> None:
        self.model, self.folds, self.u, self.workers = model.unshared(), folds, u, workers
        self.sets = RowSets(self.model, folds.unit_members, np.arange(len(folds.fold_of_unit)))
        # Normal scores, or a long tail in which nothing changes would take most of the points.
        self.places = ndtri(pd.DataFrame(u).rank().to_numpy() / (len(u) + 1))
        self.centres = _spread_out(self.places, min(POINTS_PER_DIMENSION * (u.shape[1] + 1), MOST_POINTS))
        (problem,) = self.model.problems(u[self.centres[:1]])
        self.start = (point := fixed_point(problem, None)) and Start(point.next_sites, problem.noises)

    def log_densities(self) -> Array:
        """Return them by draw and unit."""
        values = np.array(list(self.workers.map_here(self._log_densities_at, [*self.centres], "Leave-one-out")))
        is_sound = np.isfinite(values).sum(axis=1) == np.isfinite(values).sum(axis=1).max()
        centres, values = self.places[self.centres[is_sound]], values[is_sound]
        if len(centres) <= 2 * self.u.shape[1] + 1 or np.linalg.matrix_rank(centres - centres[0]) < self.u.shape[1]:
            return values[cdist(self.places, centres).argmin(axis=1)]
        return RBFInterpolator(centres, np.eye(len(centres)), kernel="cubic")(self.places) @ values

    def replicates(self, rng: np.random.Generator) -> Array:
        """Return responses by draw and row, from the cavities at the nearest of those values of θ."""
        nearest = cdist(self.places, self.places[self.centres]).argmin(axis=1)
        results = np.full((len(self.u), len(self.model.rows)), np.nan)
        for k, centre in enumerate(self.centres):
            if (solved := self._solved(centre)) is None:
                continue
            (problem, point), draws = solved, np.flatnonzero(nearest == k)
            for batch, mean, covariance, log_ratio in _cavities(self.sets, point):
                is_sound = np.isfinite(log_ratio)
                variances, axes = np.linalg.eigh(covariance[is_sound])
                noise = np.sqrt(np.maximum(variances, 0))[..., None] * rng.normal(size=(*variances.shape, len(draws)))
                moves = (batch.B[is_sound] @ (mean[is_sound, :, None] + axes @ noise)).reshape(-1, len(draws)).T
                if len(rows := batch.rows[is_sound].ravel()):
                    eta, likelihood = point.gaussian.eta[rows] + moves, self.model.likelihood.subset(rows)
                    results[np.ix_(draws, rows)] = likelihood.draw(rng, eta, problem.auxiliary)
        return results

    def _solved(self, draw: int) -> tuple[Problem, FixedPoint] | None:
        problem = self.model.problems(self.u[[draw]])[0]._replace(system=self.sets.system)
        return (point := fixed_point(problem, self.start)) and (problem, point)

    def _log_densities_at(self, draw: int) -> Array:
        if (solved := self._solved(draw)) is None:
            return np.full(len(self.folds.fold_of_unit), np.nan)
        point = solved[1]
        densities = self.folds.unit_members @ point.tilted.log_total
        for batch, _, _, log_ratio in _cavities(self.sets, point):
            densities[batch.sets] += log_ratio + _of_pairs(batch, point)
        return densities


def _of_pairs(batch: Batch, point: FixedPoint) -> Array:
    """Return the correction in `pairs`, with a row's mean correlation standing for each of its partners'."""
    unit = batch.B / np.sqrt(point.gaussian.variance[batch.rows])[..., None]
    r = np.clip((times(unit, times(batch.V, unit.sum(axis=1))) - 1) / max(unit.shape[1] - 1, 1), -1, 1)
    third, fourth = (k[batch.rows] * (k[batch.rows].sum(axis=1)[:, None] - k[batch.rows]) for k in point.tilted[3:])
    return (third * r**3 / 12 + fourth * r**4 / 48).sum(axis=1)


def _cavities(sets: RowSets, point: FixedPoint) -> Iterator[_Cavity]:
    gaussian = point.gaussian
    scores = gaussian.sites.score(gaussian.eta)
    for batch in sets(gaussian):
        size, width = batch.B.shape[1:]
        if size < width:  # the rows' own η are then the shorter v
            batch = batch._replace(B=np.tile(np.eye(size), (len(batch.sets), 1, 1)), V=batch.covariance())
        G = batch.B.mT @ (gaussian.sites.precision[batch.rows][..., None] * batch.B)
        inverse, logdet = inverses(np.eye(G.shape[1]) - batch.V @ G)
        covariance, g = inverse @ batch.V, times(batch.B.mT, scores[batch.rows])
        mean, is_sound = -times(covariance, g), np.abs(inverse).max(axis=(1, 2)) < np.exp(-LEAST_LOG_SHARE)
        yield _Cavity(batch, mean, covariance, np.where(is_sound, (logdet + (g * mean).sum(axis=1)) / 2, np.nan))


def _spread_out(places: Array, count: int) -> Array:
    """Choose the middle point, and then in turn the one that is farthest from those chosen."""
    chosen = [int(np.square(places).sum(axis=1).argmin())]
    distances = cdist(places, places[chosen])[:, 0]
    while len(chosen) < count and distances.max() > 1e-6:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, cdist(places, places[chosen[-1:]])[:, 0])
    return np.array(chosen)
