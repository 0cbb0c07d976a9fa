"""The posterior of θ, from expectation propagation at as few nodes as will do.

A spline through the nodes stands in for the likelihood. New nodes go to the widest gaps in the posterior that it
gives, until it foretells their values. Its last error in doing so is the check on the whole.
"""

from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from carpm.base import Array, CarpmError, Workers, joint_codes
from carpm.hyperparameters.mode import Mode, find_mode, first_guess
from carpm.hyperparameters.proposal import Mixture, moments, tempered, whitened
from carpm.latent.hidden_modes import data_guesses, rival_guesses
from carpm.latent.model import LatentModel, Node
from carpm.latent.ridges import ridge_points
from carpm.latent.surrogate import NEGLIGIBLE, Coordinates, Surrogate

TOLERANCE = 0.04  # of the spline's error in the log posterior, weighted by the root of the relative density
SLICE_TOLERANCE = 0.3
MOST_NODES_PER_DIMENSION = 130
POOL = 2**11  # points for each dimension, on which the spline's posterior is seen
CELL = 0.6  # standard deviations, the side of a box in which the pool's mass is summed
LOST_MASS = 2e-4  # that the bound on rejection may cut off
MOST_MODES = 8
MOST_TRIES = 100  # for each draw


class Pool(NamedTuple):
    """Quasi-random points from the proposal."""

    points: Array
    log_posterior: Array
    log_weights: Array

    @property
    def weights(self) -> Array:
        return softmax(self.log_weights)


class Explorer:
    """The nodes so far. They are the same for every seed, and wherever they are worked out."""

    def __init__(self, model: LatentModel, workers: Workers) -> None:
        self.model, self.workers, self.d = model, workers, len(model.hyperparameters)
        self.nodes: list[Node] = []
        self.failures: list[Array] = []
        self.coordinates: Coordinates | None = None

    def first_mode(self) -> Mode:
        """The one near the model's guess."""
        guess, family = first_guess(self.evaluate, self.model.guess), self.model.rows.family
        if not np.isfinite(guess.value):
            raise _no_posterior()
        # A Gaussian response's sites cost nothing, and a family's own parameter would move them.
        if self.d and family.counts and family.auxiliary is None:
            guess = self._improved(guess)
        return find_mode(self.evaluate, guess, self.model.blocks())

    def _improved(self, guess: Mode) -> Mode:
        """The mode with the guess's sites held fixed, if it is truly higher. Each point takes one factorisation."""
        start = self.nearest(guess.u).start

        def rough(points: Array) -> Array:
            values = self.model.log_prior(points)
            wanted = np.isfinite(values)
            values[wanted] += self.model.with_fixed_sites(points[wanted], start, self.workers)
            return values

        u, _, root = find_mode(rough, first_guess(rough, guess.u), self.model.blocks())
        value = guess.value if np.array_equal(u, guess.u) else self.evaluate(u[None])[0]
        return Mode(u, value, root) if value >= guess.value else guess

    def evaluate(self, points: Array) -> Array:
        """The log posterior at new nodes, each of which starts from the nearest old one."""
        values = self.model.log_prior(points)
        wanted = np.flatnonzero(np.isfinite(values))
        starts = [self.nearest(u).start if self.nodes else self.model.start for u in points[wanted]]
        for i, node in zip(wanted, self.model.nodes(points[wanted], starts, self.workers)):
            if node is None:
                self.failures.append(points[i])
            else:
                self.nodes.append(node)
            values[i] += -np.inf if node is None else node.log_likelihood
        return values

    def heights(self) -> Array:
        """The log posterior at the nodes."""
        return self.model.log_prior(np.array([node.u for node in self.nodes])) + [n.log_likelihood for n in self.nodes]

    def best(self) -> Node:
        return self.nodes[self.heights().argmax()]

    def nearest(self, u: Array) -> Node:
        points = np.array([u, *(node.u for node in self.nodes)])
        places = points if self.coordinates is None else self.coordinates(points)
        return self.nodes[np.square(places[1:] - places[0]).sum(axis=1).argmin()]


class HyperPosterior(Explorer):
    def __init__(self, model: LatentModel, workers: Workers, tolerance: float = TOLERANCE) -> None:
        super().__init__(model, workers)
        self.error, self.prior_modes = 0.0, np.array([h.prior.modes[0] for h in model.hyperparameters])
        self._at_modes: Mixture | None = None  # if there are several: a poor spline must not lose one for good
        first = self.first_mode()
        if len(model.blocks()) > 1:
            self._start_from_slices([self.nearest(mode.u) for mode in self._with_rivals([first])])
        elif self.d:
            modes = self._with_rivals(self._near_prior_modes(first))
            self._start_from_modes([*modes, *ridge_points(model, modes[0], self.evaluate)])
        if self.d:
            self._refine(tolerance)

    def log_integral(self) -> float:
        """The log evidence, before the priors on θ are normalised."""
        return float(logsumexp(self._pool(8 * POOL).log_weights)) if self.d else self.nodes[0].log_likelihood

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent draws of u from the spline's posterior."""
        if not self.d:
            return np.empty((count, 0))
        ordered = np.sort(self.pool.weights)[::-1]
        lost = np.cumsum(ordered) - ordered * np.arange(1, len(ordered) + 1)
        bound = min(1.2 * ordered[np.searchsorted(lost, LOST_MASS) - 1] * len(ordered), MOST_TRIES)
        log_bound, kept = np.log(bound) + logsumexp(self.pool.log_weights), np.empty((0, self.d))
        while len(kept) < count:
            uniforms = rng.random((min(int(1.1 * bound * (count - len(kept))) + 50, 2**15), self.d + 2))
            points = self.proposal.points(uniforms[:, 1:])
            log_ratios = self.surrogate.log_posterior(points) - self.proposal.log_density(points)
            kept = np.vstack([kept, points[uniforms[:, 0] < np.exp(log_ratios - log_bound)]])
        return kept[:count]

    def _near_prior_modes(self, first: Mode) -> list[Mode]:
        """That mode, and any near the priors' own."""
        modes, priors = [first], [h.prior for h in self.model.hyperparameters]
        probes = [np.where(np.arange(self.d) == k, u, first.u) for k, prior in enumerate(priors) for u in prior.modes]
        probes.append(self.prior_modes)
        far = np.unique(np.reshape([u for u in probes if _is_far(u, modes)], (-1, self.d)), axis=0)
        for probe, value in zip(far, self.evaluate(far)):
            if value < first.value - NEGLIGIBLE or not _is_far(probe, modes):
                continue
            if value > self.evaluate((first.u + probe)[None] / 2)[0] - 1:  # it is not just down the first one's slope
                modes += self._new_mode(first_guess(self.evaluate, probe), modes)
        return modes

    def _with_rivals(self, modes: list[Mode]) -> list[Mode]:
        """Those, and any that a conflict of a prior with the data makes. Only the high ones, and the highest first."""
        modes = list(modes)
        for guess in data_guesses(self.model, modes[0], self.evaluate):
            modes += self._new_mode(guess, modes)
        for mode in modes:  # the list grows
            if len(modes) < MOST_MODES:
                for guess in rival_guesses(self.model, mode, self.evaluate):
                    modes += self._new_mode(guess, modes)
        modes.sort(key=lambda mode: -mode.value)
        return [mode for mode in modes if mode.value > modes[0].value - NEGLIGIBLE / 2]

    def _new_mode(self, guess: Mode, known: list[Mode]) -> list[Mode]:
        """The one that the guess climbs to, unless it is known."""
        if not (np.isfinite(guess.value) and _is_far(guess.u, known)):
            return []
        found = find_mode(self.evaluate, guess, self.model.blocks())
        return [found] if _is_far(found.u, known) else []

    def _start_from_slices(self, centres: list[Node]) -> None:
        """The posterior of each block alone, through each mode, shows the spline the whole range of that block."""
        self.nodes, rng, draws = [], np.random.default_rng(0), np.empty((POOL // len(centres), len(centres), self.d))
        for (i, centre), block in product(enumerate(centres), self.model.blocks()):
            part = HyperPosterior(self.model.sliced(block, centre), self.workers, SLICE_TOLERANCE)
            for node in part.nodes:
                u = centre.u.copy()
                u[block] = node.u
                self.nodes.append(node._replace(u=u))
            draws[:, i, block] = part.draw(len(draws), rng)
        columns = draws.reshape(-1, self.d)
        weights = np.ones(len(columns))
        self._propose_first(Mixture.fitted(columns, weights, POOL), len(centres))
        self.coordinates = Coordinates(self.model, columns, weights)
        self.evaluate(columns[: len(centres) * self.d * (self.d + 2)])

    def _start_from_modes(self, modes: list[Mode]) -> None:
        means, roots = np.array([mode.u for mode in modes]), np.array([mode.root for mode in modes])
        at_modes = Mixture(np.full(len(modes), 1 / len(modes)), means, roots)
        self._propose_first(at_modes, len(modes))
        self.coordinates = Coordinates(self.model, at_modes.points(self._uniforms[:POOL]), np.ones(POOL))
        top, unit = max(mode.value for mode in modes), np.eye(self.d)
        self.nodes = [node for node, height in zip(self.nodes, self.heights()) if height > top - NEGLIGIBLE]
        corners = [(unit[i] + sign * unit[j]) / 2**0.5 for i, j in combinations(range(self.d), 2) for sign in (1, -1)]
        shell = 2.2 * np.vstack([unit, *corners])
        self.evaluate(np.vstack([mode.u + sign * shell @ mode.root.T for mode in modes for sign in (1, -1)]))

    def _propose_first(self, at_modes: Mixture, count: int) -> None:
        self.proposal, self._at_modes = at_modes.with_shelves(self.prior_modes), at_modes if count > 1 else None

    def _refine(self, tolerance: float) -> None:
        self.error, earlier = np.inf, np.inf
        for _ in range(40):
            self._follow()
            # One lucky batch is not enough, where the one before it was far out.
            is_accurate = self.error < tolerance and (earlier < 5 * tolerance or earlier == np.inf)
            if is_accurate or len(self.nodes) + len(self.failures) > MOST_NODES_PER_DIMENSION * self.d:
                return
            places, importance = self._importance()
            chosen = self._gaps(max(2 * self.d + 2, len(self.nodes) // 5), places, importance)
            foretold, found = self.pool.log_posterior[chosen], self.evaluate(self.pool.points[chosen])
            height = np.minimum(importance[chosen] + np.maximum(found - foretold, 0), 0)
            errors = np.where(np.isfinite(found), np.minimum(np.abs(found - foretold), 5), 5) * np.exp(height / 2)
            # Past three dimensions the worst gap holds too little mass to judge by.
            self.error, earlier = float(2 * np.sqrt(np.mean(errors**2)) if self.d > 3 else errors.max()), self.error
        self._follow()

    def _follow(self) -> None:
        """Fit the spline to the nodes, and the proposal and the coordinates to the posterior that it gives."""
        assert self.coordinates is not None
        try:
            for attempt in range(6):
                self.surrogate = Surrogate(self.model, list(self.nodes), self.coordinates)
                self.pool = self._pool(POOL)
                weights, size = tempered(self.pool.log_weights, 50 * self.d)
                if size > len(weights) / 2.5 or attempt == 5 or (attempt and size > len(weights) / 6):
                    break
                self.proposal = Mixture.fitted(self.pool.points, weights, size).with_shelves(self.prior_modes)
                if self._at_modes is not None:
                    self.proposal = self.proposal.keeping(self._at_modes)
                self.coordinates = Coordinates(self.model, self.pool.points[weights > 0], weights[weights > 0])
        except (np.linalg.LinAlgError, ValueError):
            raise _no_posterior() from None

    def _importance(self) -> tuple[Array, Array]:
        """The pool in the spline's coordinates, and the log of each point's relative density, there or in u.

        A long shelf is low in u, but in those coordinates its mass lies in one spot.
        """
        heights = np.minimum(self.pool.log_posterior - self.surrogate.top, 0)
        places, matters = np.zeros_like(self.pool.points), heights > -NEGLIGIBLE / 2
        if not matters.any():
            raise _no_posterior()
        places[matters] = self.surrogate.coordinates(self.pool.points[matters])
        cells = joint_codes(*np.floor(places[matters] / CELL).T)
        masses = np.bincount(cells, self.pool.weights[matters]) + 1e-300
        heights[matters] = np.maximum(heights[matters], np.log(masses / masses.max())[cells])
        return places, heights

    def _gaps(self, count: int, places: Array, importance: Array) -> list[int]:
        """Points of the pool that are far from any node, for the density there.

        Distance in u counts too, since the spline's coordinates may crowd a steep slope into a small space.
        """
        candidates, spread = np.flatnonzero(importance > -NEGLIGIBLE / 2), moments(self.pool.points, self.pool.weights)
        points, nodes = (
            whitened(u, *spread) for u in (self.pool.points[candidates], np.array([n.u for n in self.nodes]))
        )
        views = np.array([places[candidates], points])
        distances = np.array([self.surrogate.tree.query(views[0])[0], KDTree(nodes).query(points)[0]])
        heights = np.minimum(self.pool.log_posterior[candidates] - self.surrogate.top, 0)
        worth, chosen = np.array([np.exp(importance[candidates] / 6), np.exp(heights / 4)]), []
        for _ in range(count):
            chosen.append((distances * worth).max(axis=0).argmax())
            distances = np.minimum(distances, [cdist(view[chosen[-1:]], view)[0] for view in views])
        return candidates[chosen].tolist()

    def _pool(self, size: int) -> Pool:
        points = self.proposal.points(self._uniforms[: size * 2 ** int(np.ceil(np.log2(self.d)))])
        log_posterior = self.surrogate.log_posterior(points)
        return Pool(points, log_posterior, log_posterior - self.proposal.log_density(points) - np.log(len(points)))

    @cached_property
    def _uniforms(self) -> Array:
        from scipy.stats.qmc import Sobol  # slow to import

        return Sobol(self.d + 1, rng=0).random(8 * POOL * 2 ** int(np.ceil(np.log2(self.d))))


def _is_far(u: Array, modes: list[Mode]) -> bool:
    return all(np.linalg.norm(np.linalg.solve(mode.root, u - mode.u)) > 3 for mode in modes)


def _no_posterior() -> CarpmError:
    return CarpmError(
        "Expectation propagation found no posterior for this model: its matrices are too ill-conditioned, or its "
        "priors leave too little room or leave it improper. Give each a proper prior, or use method='nuts'."
    )
