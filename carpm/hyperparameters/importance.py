"""Adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert 2012), on quasi-random points.

Each round draws from a mixture q_t that was fitted to the rounds before. Every point is weighted by p / mean_t q_t.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import logsumexp, softmax

from carpm.base import Array, track
from carpm.hyperparameters.mode import Mode, find_mode, first_guess
from carpm.hyperparameters.proposal import Mixture, moments, tempered, whitened

LogDensity = Callable[[Array], Array]  # at each row; NaN where it could not be worked out
POINTS_PER_ROUND, MOST_ROUNDS = 256, 16
SCAN = np.array([-9.0, -6, -4, -2.5, -1.2, 0, 1.2, 2.5, 4, 6, 9])  # along each axis, from the first mode
NEGLIGIBLE = 12.0  # fall in the log density


class WeightedPoints(NamedTuple):
    points: Array
    log_densities: Array
    weights: Array

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights @ self.weights))

    def has_holes(self) -> bool:
        """Whether the density could not be worked out at points beside which it is high."""
        is_lost = np.isnan(self.log_densities)
        if not is_lost.any():
            return False
        places = whitened(self.points, *moments(self.points, self.weights + 1e-9))
        nearest = KDTree(places[~is_lost]).query(places[is_lost])[1]
        return bool(self.weights[~is_lost][nearest].sum() > 0.005)

    def resampled(self, count: int, rng: np.random.Generator) -> Array:
        """How many of `count` draws each point gets, by systematic resampling."""
        ends = np.floor(count * np.cumsum(self.weights / self.weights.sum()) + rng.uniform(1e-6, 1 - 1e-6))
        return np.diff(ends, prepend=0).astype(int)


def find_modes(log_density: LogDensity, start: Array, is_signed: Array) -> list[Mode]:
    """Climb from the start, from every other peak that a scan along an axis shows, and from the mirror image."""

    def known(points: Array) -> Array:
        return np.fmax(log_density(points), -np.inf)

    def climbed(u: Array) -> Mode:
        return find_mode(known, first_guess(known, u), [np.arange(len(u))])

    modes = [climbed(start)]
    for axis in np.eye(len(start)):
        line = modes[0].u + SCAN[:, None] * axis
        heights = np.pad(known(line), 1, constant_values=-np.inf)
        is_peak = (heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:]) & (SCAN != 0)
        modes += map(climbed, line[is_peak])
    mirror = np.where(is_signed, -1, 1) * max(modes, key=lambda mode: mode.value).u
    if is_signed.any() and known(mirror[None])[0] > modes[0].value - 2 * NEGLIGIBLE:
        modes.append(climbed(mirror))
    top = max(mode.value for mode in modes)
    return [mode for mode in modes if mode.value > top - NEGLIGIBLE]


def importance_sample(
    log_density: LogDensity, modes: list[Mode], start: Array, least_size: float, rng: np.random.Generator
) -> WeightedPoints:
    """Rounds go on until the effective size is reached. The mixtures reach to the `start`, where the prior is high."""
    from scipy.stats.qmc import Sobol  # slow to import

    d, sequence = len(start), Sobol(len(start) + 1, rng=rng)
    means, roots = np.array([mode.u for mode in modes]), np.array([mode.root for mode in modes])
    proposals = [Mixture(np.full(len(modes), 1 / len(modes)), means, roots).with_shelves(start)]
    points, values = np.empty((0, d)), np.empty(0)
    for _ in track(range(MOST_ROUNDS), "Expectation propagation", MOST_ROUNDS):
        new = proposals[-1].points(sequence.random(POINTS_PER_ROUND))
        points, values = np.vstack([points, new]), np.append(values, log_density(new))
        log_weights = np.fmax(values, -np.inf) - logsumexp([q.log_density(points) for q in proposals], axis=0)
        found = WeightedPoints(points, values, softmax(log_weights))
        if found.effective_size >= least_size:
            break
        proposals.append(_fitted(points, log_weights).with_shelves(start))
    return found


def _fitted(points: Array, log_weights: Array) -> Mixture:
    """The weights are flattened until enough points count to estimate a covariance."""
    d = points.shape[1]
    weights, size = tempered(np.maximum(log_weights, -1e100), 8 * d)
    return Mixture.fitted(points, weights, size / max(1, d * d / 12))
