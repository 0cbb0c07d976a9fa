"""Draws of θ, in groups that are each close enough to share one factorisation."""

from typing import NamedTuple

import numpy as np

from carpm.base import Array
from carpm.hyperparameters.proposal import clusters
from carpm.latent.approximation import Approximation
from carpm.latent.expectation_propagation import Problem, Start
from carpm.latent.gaussian import LatentGaussian

FEWEST_GROUPS, MOST_GROUPS = 8, 96
LARGEST_RATIO = 2.0  # of a block's scale to its group's, past which the prior alone is taken to matter
UNFELT = 0.1  # of the prior's precision, below which the most that the data add in any direction hardly matters
POWER_STEPS = 5
FAINT = 1 / 8  # of a block's usual scale


class Group(NamedTuple):
    members: Array  # positions among the draws
    centre: int  # the one of them whose factorisation they share
    problem: Problem  # there
    start: Start
    u: Array  # of each member
    scales: Array  # of the blocks, on a first axis
    variances: Array  # of the blocks and of the noises, likewise
    places: Array  # of the members, in the surrogate's coordinates
    node_weights: Array  # carry values at the nodes to each member
    seed: np.random.SeedSequence
    is_faint: Array  # for each block: its scale is so small here that errors of interpolation would swamp its mean


def grouped(approximation: Approximation, u: Array, rng: np.random.Generator) -> list[Group]:
    """The wider the posterior of θ, the more groups there are. The first is the largest."""
    model, d, (places, weights) = approximation.model, u.shape[1], approximation.interpolation(u)
    if d:
        count = int(np.clip(FEWEST_GROUPS + 12 * d * np.sqrt(u.var(axis=0).sum() / d) ** d, FEWEST_GROUPS, MOST_GROUPS))
        memberships = clusters(places, np.ones(len(u)), count)
    else:
        memberships = np.array_split(np.arange(len(u)), min(FEWEST_GROUPS, len(u)))
    variances = model.variances(u)
    felt = _felt_log_scales(approximation, u, variances)
    memberships = [part for members in memberships for part in _within_ratio(members, places, felt)]
    memberships.sort(key=len, reverse=True)
    centres, scales = (
        [_centre(members, places, felt) for members in memberships],
        model.scales(model.functions.weights(u)),
    )
    is_faint = (variances < FAINT**2 * np.median(variances, axis=0))[:, : len(model.blocks)]
    seeds = np.random.SeedSequence(int(rng.integers(2**63))).spawn(len(memberships))
    return [
        Group(
            members,
            int(np.flatnonzero(members == centre)[0]),
            problem,
            approximation.search.start_at(u[centre]),
            u[members],
            scales[:, members],
            variances[members].T,
            places[members],
            weights[members],
            seed,
            is_faint[centre],
        )
        for members, centre, problem, seed in zip(memberships, centres, model.problems(u[centres]), seeds)
    ]


def _centre(members: Array, places: Array, log_scales: Array) -> int:
    """Return the middle one, among those whose scales are near enough to all the others', if there are any."""
    own = log_scales[members]
    is_far = np.maximum(own - own.min(axis=0), own.max(axis=0) - own).max(axis=1, initial=0) > np.log(LARGEST_RATIO)
    return members[np.lexsort([np.square(places[members] - places[members].mean(axis=0)).sum(axis=1), is_far])[0]]


def _felt_log_scales(approximation: Approximation, u: Array, variances: Array) -> Array:
    """Return the logs of the blocks' scales and of the noises, levelled off where the data cannot tell them from 0.

    A parameter of a field's shape counts as a scale too, since near its bounds it may multiply some variances without
    limit. So does a loading within a block, by how far it moves the rows beside their own noise.
    """
    model, best = approximation.model, approximation.best
    of_blocks, noises = np.split(variances, [len(model.blocks)], axis=1)
    precision = best.start.sites.precision + 1e-100
    finest = precision.argmax()
    other = max(1 / precision[finest] - best.start.noises[finest], 0) + 1e-300
    least = other + noises @ model.to_site_noises[[finest]].toarray().T
    gaussian = model.problems(best.u[None])[0].gaussian(best.start.sites)
    # Many rows together may tell a smooth curve from zero, though no one of them could.
    pooled = model.variances(best.u[None])[0, : len(model.blocks)] / _largest_information(gaussian)
    logs = np.log(np.hstack([of_blocks + np.minimum(0.05**2 * least, UNFELT * pooled), noises + other])) / 2
    loadings = 2 * _sensitivities(approximation, gaussian) * u[:, model.axes.loadings]
    return np.hstack([logs, u[:, model.axes.shapes] / 1.5, loadings])


def _largest_information(gaussian: LatentGaussian) -> Array:
    """Return, for each block, the most that the data's precision is over the prior's in any direction.

    It is by power iteration on I − ΣQ, whose eigenvalues are the data's shares of the precision.
    """
    system, Q = gaussian.system, gaussian.prior_precision
    is_own = np.zeros((system.size, len(system.blocks)))
    for k, block in enumerate(system.blocks):
        is_own[block, k] = 1
    directions = is_own * gaussian.deviations(system.common_noise[:, :1].copy())[0]
    for _ in range(POWER_STEPS):
        forces = Q @ directions
        lengths = np.einsum("ij,ij->j", directions, forces) + 1e-300
        directions = directions - is_own * gaussian.response_to_forces(forces.copy())[0]
        shares = np.clip(np.einsum("ij,ij->j", directions, forces) / lengths, 1e-9, 1 - 1e-9)
        directions /= shares * np.sqrt(lengths)
    return shares / (1 - shares)


def _sensitivities(approximation: Approximation, gaussian: LatentGaussian) -> Array:
    """Return how far each parameter of the loadings moves a draw's η, in units of the sites' standard deviations."""
    model, best, step = approximation.model, approximation.best, 1e-3
    if not model.axes.loadings.any():
        return np.empty(0)
    others = model.problems(best.u + step * np.eye(len(best.u))[model.axes.loadings])
    z = gaussian.deviations(gaussian.system.common_noise.copy())[0]

    def sensitivity(other: Problem) -> float:
        squares = np.square((model.system.at(other.loadings).Z - gaussian.system.Z) @ z / step).mean(axis=1)
        weighted = (squares * best.start.sites.precision)[squares > 1e-12 * squares.max()]
        return np.sqrt(weighted.mean()) if len(weighted) else 0.0

    return np.array([*map(sensitivity, others)])


def _within_ratio(members: Array, places: Array, log_scales: Array) -> list[Array]:
    """Halve a group along its widest scale, until no scale is far from that at its centre."""
    own = log_scales[members]
    if np.abs(own - log_scales[_centre(members, places, log_scales)]).max(initial=0) <= np.log(LARGEST_RATIO):
        return [members]
    widest = own[:, np.ptp(own, axis=0).argmax()]
    is_high = widest > (widest.min() + widest.max()) / 2
    return _within_ratio(members[is_high], places, log_scales) + _within_ratio(members[~is_high], places, log_scales)
