"""The posterior of θ, from its likelihood at as few nodes as will do.

A surrogate stands in for the likelihood. Fresh nodes go to the gaps in the posterior that it gives, until they hardly
change that posterior. The last change that they made is the check on the whole.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from carpm.base import Array, Workers
from carpm.hyperparameters.coordinates import Coordinates
from carpm.hyperparameters.modes import Mode, climb, ranked
from carpm.hyperparameters.proposal import Mixture, tempered
from carpm.hyperparameters.surrogate import LEAST_AMPLITUDE, Surrogate
from carpm.hyperparameters.target import Record

# Of the total variation distance that fresh nodes make, over the root of the dimension: the aim, and the most.
TOLERANCE, MOST_CHANGE = 0.003, 0.02
MOST_NODES_PER_DIMENSION, MOST_EQUATIONS = 100, 4000
MOST_MODES = 8
POOR_AMPLITUDE = 1000.0  # of a surrogate, past which plain logarithms are tried
POOL = 2**12  # points on which the surrogate's posterior is seen
CANDIDATES = 512  # for the next nodes
LOST_MASS = 2e-4  # that the bound on rejection may cut off
REFITTED_FROM, MOST_TRIES = 15, 50  # for each draw


class Pool(NamedTuple):
    """Quasi-random points from the proposal, with their importance weights."""

    u: Array
    heights: Array
    log_weights: Array

    @property
    def weights(self) -> Array:
        return softmax(self.log_weights)

    def tries(self) -> float:
        """Return the bound on the posterior over the proposal, which is how many tries a draw takes."""
        ordered = np.sort(self.weights)[::-1]
        lost = np.cumsum(ordered) - ordered * np.arange(1, len(ordered) + 1)
        return 1.2 * ordered[np.searchsorted(lost, LOST_MASS * self.u.shape[1]) - 1] * len(ordered)


class Posterior(NamedTuple):
    record: Record
    surrogate: Surrogate
    proposal: Mixture
    pool: Pool
    change: float  # that the last nodes made

    def is_covered(self) -> bool:
        """Say whether the surrogate is accurate, the proposal follows it, and no node failed where it is high."""
        d, weights, failures = self.pool.u.shape[1], self.pool.weights, self.record.failures
        has_holes = len(failures) and self.surrogate.log_posterior(failures).max() > self.surrogate.top - 7
        return self.change < MOST_CHANGE * d**0.5 and 1 / (weights @ weights) > 200 and not has_holes

    def log_integral(self) -> float:
        return float(logsumexp(_pool(self.surrogate, self.proposal, 16 * POOL).log_weights))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws of u, by rejection."""
        d, proposal, pool = self.pool.u.shape[1], self.proposal, self.pool
        if pool.tries() > REFITTED_FROM:
            fitted = Mixture.fitted(pool.u, *tempered(pool.log_weights, 50 * d))
            fitted = fitted.with_shelves(self.record.target.start).keeping(proposal)
            if (its_pool := _pool(self.surrogate, fitted, len(pool.u))).tries() < pool.tries():
                proposal, pool = fitted, its_pool
        bound = min(pool.tries(), MOST_TRIES)
        log_bound, kept = np.log(bound) + logsumexp(pool.log_weights), np.empty((0, d))
        while len(kept) < count:
            uniforms = rng.random((min(int(1.1 * bound * (count - len(kept))) + 50, 2**15), d + 2))
            u = proposal.points(uniforms[:, 1:])
            floors = np.log(uniforms[:, 0]) + log_bound + proposal.log_density(u)
            kept = np.vstack([kept, u[self.surrogate.log_posterior(u, floors) > floors]])
        return kept[:count]


def explore(record: Record, modes: list[Mode], workers: Workers) -> Posterior:
    """Add nodes to the record, round its modes. They are the same for every seed."""
    target, d, rng = record.target, len(modes[0].u), np.random.default_rng(0)
    centres, roots = np.array([mode.u for mode in modes]), np.array([mode.root for mode in modes])
    at_modes = Mixture(np.full(len(modes), 1 / len(modes)), centres, roots)
    proposal, u = at_modes.with_shelves(target.start), at_modes.points(_uniforms(d, POOL))
    spread = u, np.ones(POOL)
    coordinates = Coordinates(record, centres, roots[0], *spread, in_logs=False)
    record.evaluate(u[_gaps(coordinates(u[:CANDIDATES]), coordinates(record.u), (2 * d + 2) * len(modes), rng)])
    size, most_nodes = (
        POOL * (1 if d < 3 else 2 if d < 6 else 4),
        min(MOST_NODES_PER_DIMENSION * d, MOST_EQUATIONS // (d + 1)),
    )
    pool, amplitude, changes = None, 4 * LEAST_AMPLITUDE, [0.0]
    while True:
        top = record.u[(record.values + record.log_priors).argmax()]
        is_higher = (record.values + record.log_priors).max() > modes[0].value + 1 + d / 4
        if is_higher and len(modes) < MOST_MODES and (higher := climb(record.evaluate, top, modes)):
            return explore(record, ranked([*higher, *modes]), workers)
        surrogate = Surrogate(record, coordinates, roots[0], amplitude)
        if surrogate.amplitude > POOR_AMPLITUDE:  # the high nodes chose the coordinates, and the low ones may object
            logs = Coordinates(record, centres, roots[0], *spread, in_logs=True)
            in_logs = Surrogate(record, logs, roots[0], amplitude)
            surrogate = in_logs if in_logs.amplitude < surrogate.amplitude / 5 else surrogate
        amplitude, before, pool = surrogate.amplitude, pool, _pool(surrogate, proposal, size, workers)
        changes.append(1.0 if before is None else np.abs(pool.weights - before.weights).sum() / 2)
        for attempt in range(4):
            weights, effective_size = tempered(pool.log_weights, 50 * d)
            if effective_size > size / (2 + d / 2) / (1 + 2 * attempt):
                break
            proposal = Mixture.fitted(pool.u, weights, effective_size).with_shelves(target.start)
            proposal = proposal.keeping(at_modes) if modes[1:] else proposal  # a poor surrogate must not lose one
            pool = _pool(surrogate, proposal, size, workers)
        if changes[3:]:  # a hard posterior may have a thin arm, which the proposal reaches only by degrees
            proposal = proposal.keeping(_where_lacking(pool))
            pool = _pool(surrogate, proposal, size, workers)
        # One lucky batch is not enough, where the one before it was far out.
        change = max(changes[-1], changes[-2] / 8 if changes[3:] else 0)
        # Each further digit costs more, and in many dimensions a change is mostly in what no marginal shows.
        aim = TOLERANCE * max(d**0.5, min(d - 2, 7)) * max(1, len(surrogate.used) / (30 * d))
        if change < aim or len(surrogate.used) + len(record.failures) > most_nodes or changes[25:]:
            return Posterior(record, surrogate, proposal, pool, change)
        weights = tempered(pool.log_weights, 50 * d)[0]
        spread = pool.u[weights > 1e-12], weights[weights > 1e-12]
        coordinates = Coordinates(record, centres, roots[0], *spread, in_logs=False)
        record.evaluate(_fresh_points(surrogate, pool, rng))


def _where_lacking(pool: Pool) -> Mixture:
    """Return a mixture over the points that have the most weight, and over those like them but lower."""
    count = 25 * pool.u.shape[1]
    points = pool.u[np.argsort(pool.log_weights - 0.3 * np.maximum(pool.heights, pool.heights.max() - 15))[-count:]]
    return Mixture.fitted(points, np.ones(count), 2 * count)


def _fresh_points(surrogate: Surrogate, pool: Pool, rng: np.random.Generator) -> Array:
    """They are drawn from a flattened posterior, to reach into its tails."""
    d, falls = pool.u.shape[1], np.clip(surrogate.top - pool.heights, 0, 1e3)
    candidates = rng.choice(pool.u, CANDIDATES, p=softmax(pool.log_weights + 0.8 / (d + 1) * falls))
    count = max(2 * d + 2, len(surrogate.used) // 4)
    return candidates[_gaps(surrogate.coordinates(candidates), surrogate.places, count, rng)]


def _gaps(candidates: Array, nodes: Array, count: int, rng: np.random.Generator) -> list[int]:
    """Choose candidates in turn, each the more likely the farther it is from every node."""
    distances, chosen = cdist(candidates, nodes).min(axis=1) + 1e-9, []
    for _ in range(count):
        chosen.append(rng.choice(len(distances), p=softmax(4 * np.log(distances))))
        distances = np.minimum(distances, cdist(candidates, candidates[chosen[-1:]])[:, 0] + 1e-9)
    return chosen


def _pool(surrogate: Surrogate, proposal: Mixture, size: int, workers: Workers | None = None) -> Pool:
    def part(uniforms: Array) -> Pool:
        u = proposal.points(uniforms)
        heights = surrogate.log_posterior(u)
        return Pool(u, heights, heights - proposal.log_density(u) - np.log(size))

    blocks = np.array_split(_uniforms(proposal.means.shape[1], size), -(-size // (2 * POOL)))
    parts = workers.map_here(part, blocks, "Weighing") if workers else map(part, blocks)
    return Pool(*map(np.concatenate, zip(*parts)))


@cache
def _uniforms(d: int, count: int) -> Array:
    from scipy.stats.qmc import Sobol  # slow to import

    return Sobol(d + 1, rng=0).random(count)
