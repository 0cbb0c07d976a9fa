"""Joint draws of the terms and β, given draws of θ.

The draws of θ are put in groups, and each group shares one factorisation. A Gaussian draw is then moved, to its own
θ and to the skewness of the tilted distributions, by one solve with that factor. The move is the covariance times a
gradient, so it keeps the constraints, and it leaves alone whatever the data fix.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numba import njit

from carpm.base import Array, CarpmError, checkpoint
from carpm.latent.expectation_propagation import Approximation, Problem, approximate
from carpm.latent.hyperposterior import HyperPosterior
from carpm.latent.model import LatentModel
from carpm.latent.proposal import clusters
from carpm.latent.tilted import Tilted

FEWEST_GROUPS, MOST_GROUPS = 8, 96
BLOCK = 32  # draws that are made together
LARGEST_RATIO = 2.0  # of a term's scale to its group's, past which the prior alone is taken to matter
FAINT = 1 / 8  # of a term's usual scale
SECOND_ORDER_FROM = 0.3  # skewness; below this the second order is not worth its solve
FARTHEST = 3.7  # standard deviations, past which Cornish and Fisher's polynomial turns back


class Group(NamedTuple):
    members: Array  # positions among the draws
    u: Array  # theirs
    centre: Array  # the u of the factorisation
    problem: Problem
    offsets: Array  # of the members from the centre, in the spline's coordinates
    node_slopes: Array | None  # carries values at the nodes to their gradient in those coordinates, if that will do
    seed: np.random.SeedSequence
    is_faint: Array  # for each term: its scale is so small here that the spline's errors would swamp its mean


def grouped(posterior: HyperPosterior, u: Array, rng: np.random.Generator) -> list[Group]:
    """The wider the posterior of θ, the more groups. The first is the largest."""
    model, surrogate, d = posterior.model, posterior.surrogate if posterior.d else None, posterior.d
    if surrogate is None:
        places, memberships = u, np.array_split(np.arange(len(u)), min(FEWEST_GROUPS, len(u)))
    else:
        count = int(np.clip(FEWEST_GROUPS + 12 * d * np.sqrt(u.var(axis=0).sum() / d) ** d, FEWEST_GROUPS, MOST_GROUPS))
        places = surrogate.coordinates(u)
        memberships = clusters(places, np.ones(len(u)), count)
    noise = _least_noise(posterior, u)
    scales = _felt_scales(model, u, noise)
    memberships = [part for members in memberships for part in _within_ratio(members, places, scales)]
    memberships.sort(key=len, reverse=True)
    centres = [_centre(members, places) for members in memberships]
    slopes = np.zeros((len(centres), 0, 1))
    if surrogate is not None:
        spans = places[centres][:, None, None] + 0.25 * np.array([np.eye(d), -np.eye(d)])
        weights = surrogate.weights(spans.reshape(-1, d)).reshape(len(centres), 2, d, -1)
        slopes = (weights[:, 0] - weights[:, 1]) / 0.5
    # The spline's errors are small beside the usual noise, but not beside much less.
    usable = [slope if noise[c] > np.median(noise) / LARGEST_RATIO else None for c, slope in zip(centres, slopes)]
    faint_below = FAINT * np.median(model.scales(u), axis=1)
    seeds = np.random.SeedSequence(int(rng.integers(2**63))).spawn(len(centres))
    return [
        Group(
            m,
            u[m],
            u[c],
            model.problem(u[c], posterior.nearest(u[c]).start),
            places[m] - places[c],
            slope,
            seed,
            model.scales(u[c]) < faint_below,
        )
        for m, c, slope, seed in zip(memberships, centres, usable, seeds)
    ]


def _centre(members: Array, places: Array) -> int:
    return members[np.square(places[members] - places[members].mean(axis=0)).sum(axis=1).argmin()]


def _least_noise(posterior: HyperPosterior, u: Array) -> Array:
    """At each draw, the standard deviation that the most precise row's likelihood alone leaves in its η."""
    model, start = posterior.model, posterior.nodes[posterior.heights().argmax()].start
    rows, family = model.rows, model.rows.family
    i = family.score_and_information(rows.low, start.eta, rows.size, start.auxiliary)[1].argmax()
    auxiliary = model.theta(u).get(family.auxiliary or "", 1.0)
    _, information = family.score_and_information(rows.low[i], start.eta[i], rows.size[i], auxiliary)
    return np.broadcast_to(information, len(u)) ** -0.5


def _felt_scales(model: LatentModel, u: Array, noise: Array) -> Array:
    """At each draw: the noise, and the terms' scales, levelled off where no row could tell them from zero.

    A dependence parameter counts as a scale too, since near its bounds it multiplies some variances without limit.
    """
    is_dependence = [not h.is_variance and h.name != model.rows.family.auxiliary for h in model.hyperparameters]
    return np.column_stack([noise, np.hypot(model.scales(u), 0.05 * noise).T, np.exp(u[:, is_dependence])])


def _within_ratio(members: Array, places: Array, scales: Array) -> list[Array]:
    """Split a group until no term's scale is far from that at its centre."""
    ratios = scales[members] / scales[_centre(members, places)]
    sides = (ratios > LARGEST_RATIO) * 1 - (ratios < 1 / LARGEST_RATIO)
    if not sides.any():
        return [members]
    kinds = np.unique(sides, axis=0, return_inverse=True)[1].ravel()
    return [part for kind in np.unique(kinds) for part in _within_ratio(members[kinds == kind], places, scales)]


class GroupSampler:
    def __init__(self, model: LatentModel, group: Group, node_means: Array) -> None:
        found = solved(group.problem)
        self.model, self.group, self.approximation = model, group, found
        mean = np.concatenate(found.next_mean)
        slopes = self._own_slopes(mean) if group.node_slopes is None else group.node_slopes @ node_means
        self.mean_and_slopes = np.vstack([mean, slopes]).T
        self.polynomial, self.skewness = _cornish_fisher(found.tilted), largest_skewness(model, found)

    def pilot(self) -> dict[str, Array]:
        """A few draws at the centre, to show the shapes and the spread."""
        offsets = np.zeros((BLOCK, self.group.offsets.shape[1]))
        return self._draw(offsets + self.group.centre, offsets, np.random.default_rng(0))

    def blocks(self) -> Iterator[tuple[Array, dict[str, Array]]]:
        """Positions among the draws; and for those, θ, `beta` and each term at unit scale, with a row for each draw."""
        group, rng = self.group, np.random.Generator(np.random.SFC64(self.group.seed))
        step = BLOCK * max(1, 2000 // (self.model.system.size + len(self.model.rows.low)))
        for start in range(0, len(group.members), step):
            checkpoint()
            block = slice(start, start + step)
            yield group.members[block], self._draw(group.u[block], group.offsets[block], rng)

    def _own_slopes(self, mean: Array) -> Array:
        """From the means at the group's outermost members."""
        group = self.group
        outermost = np.unique([group.offsets.argmin(axis=0), group.offsets.argmax(axis=0)])
        means = [solved(self.model.problem(u, group.problem.start)).next_mean for u in group.u[outermost]]
        return np.linalg.lstsq(group.offsets[outermost], [np.concatenate(m) - mean for m in means], rcond=0.03)[0]

    def _noise_scores(self, u: Array, deviations: Array) -> Array:
        """The gradients that rescale what each row's own noise leaves in η, from the centre's to that of each draw."""
        rows, gaussian = self.model.rows, self.approximation.gaussian
        columns = rows.low[:, None], gaussian.eta[:, None], rows.size[:, None]
        values = self.group.problem.auxiliary, self.model.theta(u)[str(rows.family.auxiliary)]
        before, now = (rows.family.score_and_information(*columns, value)[1] + 1e-300 for value in values)
        return gaussian.sites.precision[:, None] * deviations * (np.sqrt(before / now) - 1)

    def _pair_scores(self, deviations: Array, scores: Array) -> Array:
        """The gradients of second order in the skewness, which widen the tails that correlated rows share.

        Each row's skewness acts on the move that the others' `scores` give it. The factor makes the variance right to
        that order where the rows are perfectly correlated.
        """
        gaussian = self.approximation.gaussian
        variance, skewness = gaussian.variance[:, None], 6 * self.polynomial[1, :, None]
        from_others = gaussian.predictor(*gaussian.response(scores)) - variance * scores
        return 2 / 3 * skewness * np.clip(deviations / np.sqrt(variance), -FARTHEST, FARTHEST) * from_others / variance

    def _draw(self, u: Array, offsets: Array, rng: np.random.Generator) -> dict[str, Array]:
        model, system, gaussian = self.model, self.model.system, self.approximation.gaussian
        z, gamma = gaussian.deviations(rng, len(u))
        scores = gaussian.predictor(z, gamma)
        noise_scores = self._noise_scores(u, scores) if model.rows.family.overdispersion else None
        _skew(scores, np.sqrt(gaussian.variance) if self.polynomial.any() else np.ones(len(scores)), self.polynomial)
        if self.skewness > SECOND_ORDER_FROM:
            scores += self._pair_scores(gaussian.predictor(z, gamma), scores)
        if noise_scores is not None:
            scores += noise_scores
        # Where the prior alone matters, covariance × precision is the identity, and a term is simply rescaled.
        scales = model.scales(self.group.centre)[:, None]
        ratios = np.clip(model.scales(u) / scales, 1 / LARGEST_RATIO, LARGEST_RATIO)
        forces = gaussian.prior_precision @ z
        for block, ratio in zip(system.blocks, ratios):
            forces[block] *= ratio - 1
        z_move, gamma_move = gaussian.response(scores, forces)
        means = self.mean_and_slopes @ np.column_stack([np.ones(len(u)), offsets]).T
        for k in np.flatnonzero(self.group.is_faint):  # its mean is then proportional to its variance
            means[system.blocks[k]] = self.mean_and_slopes[system.blocks[k], :1] * ratios[k] ** 2
        z += z_move
        z += means[: system.size]
        beta = system.to_beta @ (gamma + gamma_move + means[system.size :])
        units = {term.name: (z[values] / s).T for term, values, s in zip(model.terms, system.values, scales * ratios)}
        return {"beta": beta.T, **model.theta(u), **units}


def solved(problem: Problem) -> Approximation:
    found = approximate(problem)
    if found is None:
        raise CarpmError("Expectation propagation broke down within the posterior. Use method='nuts'.")
    return found


def largest_skewness(model: LatentModel, approximation: Approximation) -> float:
    """Among the rows, the coefficients and the cells.

    The skewness of a linear function is near Σ r³γ, over its correlations with η.
    """
    gaussian, skewness = approximation.gaussian, approximation.tilted.skewness
    if not model.rows.family.counts:
        return 0.0
    root = model.system.to_beta @ gaussian.root
    correlations = gaussian.residual_basis @ gaussian.root @ (root.T / np.linalg.norm(root, axis=1))
    of_beta, of_cells = skewness / gaussian.variance**1.5 @ correlations**3, approximation.shared_cumulants()[0]
    return float(max(np.abs(skewness).max(), np.abs(of_beta).max(), np.sqrt(np.abs(of_cells).max())))


@njit(cache=True, nogil=True, error_model="numpy", fastmath=True)
def _skew(deviations: Array, sd: Array, polynomial: Array) -> None:
    """Overwrite each row's deviations of η with the gradients that would move that row alone by its polynomial."""
    for i in range(len(deviations)):
        cubic, quadratic, linear, constant = polynomial[0, i], polynomial[1, i], polynomial[2, i], polynomial[3, i]
        scale = 1 / sd[i]
        for k in range(deviations.shape[1]):
            z = min(max(deviations[i, k] * scale, -FARTHEST), FARTHEST)
            deviations[i, k] = (((cubic * z + quadratic) * z + linear) * z + constant) * scale


def _cornish_fisher(tilted: Tilted) -> Array:
    """For each row, the cubic in a standard normal value that moves it to the tilted distribution; highest power first.

    It has mean zero. Applied through the covariance, these give any linear function its share of the third and fourth
    cumulants of every row.
    """
    quadratic = np.clip(tilted.skewness, -1.5, 1.5) / 6
    cubic = np.clip(tilted.excess_kurtosis / 24 - 2 * quadratic**2, -0.02, 0.04)
    # These multiply the Hermite polynomials, whose variances are 1, 2 and 6.
    linear = np.sqrt(np.clip(tilted.variance, 0.5, 2) * (1 - 2 * quadratic**2 - 6 * cubic**2)) - 1
    return np.array([cubic, quadratic, linear - 3 * cubic, -quadratic])
