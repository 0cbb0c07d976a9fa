"""Draws of θ, in groups that are each close enough to share one factorisation."""

from typing import NamedTuple

import numpy as np

from carpm.base import Array, joint_codes
from carpm.hyperparameters.proposal import clusters
from carpm.latent.expectation_propagation import Problem
from carpm.latent.hyperposterior import HyperPosterior
from carpm.latent.model import LatentModel

FEWEST_GROUPS, MOST_GROUPS = 8, 96
LARGEST_RATIO = 2.0  # of a term's scale to its group's, past which the prior alone is taken to matter
FAINT = 1 / 8  # of a term's usual scale


class Group(NamedTuple):
    members: Array  # positions among the draws
    u: Array  # theirs
    centre: Array  # the u of the factorisation
    problem: Problem
    offsets: Array  # of the members from the centre, in the spline's coordinates
    node_weights: Array | None  # carry values at the nodes to each member's change from the centre, if that will do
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
    weights = np.ones((len(u), 1)) if surrogate is None else surrogate.weights(places)
    # The spline's errors are small beside the usual noise, but not beside much less.
    is_usable = noise > np.median(noise) / LARGEST_RATIO
    faint_below = FAINT * np.median(model.scales(u), axis=1)
    seeds = np.random.SeedSequence(int(rng.integers(2**63))).spawn(len(centres))
    return [
        Group(
            m,
            u[m],
            u[c],
            model.problem(u[c], posterior.nearest(u[c]).start),
            places[m] - places[c],
            weights[m] - weights[c] if is_usable[c] else None,
            seed,
            model.scales(u[c]) < faint_below,
        )
        for m, c, seed in zip(memberships, centres, seeds)
    ]


def _centre(members: Array, places: Array) -> int:
    return members[np.square(places[members] - places[members].mean(axis=0)).sum(axis=1).argmin()]


def _least_noise(posterior: HyperPosterior, u: Array) -> Array:
    """At each draw, the standard deviation that the most precise row's likelihood alone leaves in its η."""
    model, start = posterior.model, posterior.best().start
    rows, family = model.rows, model.rows.family
    i = family.score_and_information(rows.low, start.eta, rows.size, start.auxiliary)[1].argmax()
    auxiliary = model.theta(u).get(family.auxiliary or "", 1.0)
    _, information = family.score_and_information(rows.low[i], start.eta[i], rows.size[i], auxiliary)
    return np.broadcast_to(information, len(u)) ** -0.5


def _felt_scales(model: LatentModel, u: Array, noise: Array) -> Array:
    """At each draw: the noise, and the terms' scales, levelled off where no row could tell them from zero.

    A dependence parameter counts as a scale too, since near its bounds it may multiply some variances without limit.
    """
    theta = model.theta(u)
    dependence = [
        np.exp(u[:, k]) if h.gain is None else h.gain(theta[h.name])
        for k, h in enumerate(model.hyperparameters)
        if not h.is_variance and h.name != model.rows.family.auxiliary
    ]
    return np.column_stack([noise, np.hypot(model.scales(u), 0.05 * noise).T, *dependence])


def _within_ratio(members: Array, places: Array, scales: Array) -> list[Array]:
    """Split a group until no term's scale is far from that at its centre."""
    ratios = scales[members] / scales[_centre(members, places)]
    sides = (ratios > LARGEST_RATIO) * 1 - (ratios < 1 / LARGEST_RATIO)
    if not sides.any():
        return [members]
    kinds = joint_codes(*sides.T)
    return [part for kind in np.unique(kinds) for part in _within_ratio(members[kinds == kind], places, scales)]
