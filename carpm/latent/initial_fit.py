"""A quick fit of a mixed model, round which its likelihood is expanded for NUTS."""

from typing import NamedTuple

import numpy as np

from carpm.base import Array, orthonormal
from carpm.latent.observations import Observations


class InitialFit(NamedTuple):
    """A quick fit with independent area effects, round which the likelihood is expanded."""

    beta: Array
    beta_root: Array  # of β's covariance
    eta: Array
    auxiliary: float
    variance: float  # of the effects


def initial_fit(rows: Observations, X: Array, offset: Array | float, has_effects: bool, flat: bool) -> InitialFit:
    """Fisher scoring with the effects eliminated by a Schur complement, and EM steps for their variance."""
    family, midpoints = rows.family, (rows.low + rows.high) / 2
    basis, change, _ = orthonormal(X)
    basis, change = basis * np.sqrt(len(X)), change * np.sqrt(len(X))
    start = family.initial_eta(midpoints, rows.size) - offset
    gamma = basis.T @ start / len(X)
    auxiliary = family.initial_auxiliary(midpoints if family.counts else start - basis @ gamma)
    unit = 1.0 if family.counts else auxiliary
    ridge = np.eye(len(gamma)) * (0.0 if not family.counts else 1e-8 if flat else 1e-2)
    effects, variance, has_converged = np.zeros(rows.n), 0.0, False
    for _ in range(150):
        score, weight = rows.score_and_information(offset + basis @ gamma + effects[rows.areas], auxiliary)
        shrinkage = variance / (1 + variance * rows.sum_by_area(weight))
        area_score = rows.sum_by_area(score) - effects / (variance or 1)
        cross_information = rows.sum_by_area(basis.T * weight)
        information = (basis.T * weight) @ basis - (cross_information * shrinkage) @ cross_information.T + ridge
        gradient = basis.T @ score - ridge @ gamma - cross_information @ (shrinkage * area_score)
        step = np.linalg.solve(information, gradient)
        effect_step = shrinkage * (area_score - cross_information.T @ step)
        size = np.abs(basis @ step + effect_step[rows.areas]).max() / unit
        damping = max(1, size / 2) if family.counts else 1
        gamma, effects = gamma + step / damping, effects + effect_step / damping
        if variance:
            with_rows = np.unique(rows.areas)
            variance = float(np.clip(np.mean((effects**2 + shrinkage)[with_rows]), 1e-4 * unit**2, 4 * unit**2))
        if size < 1e-3 and not has_converged:
            has_converged, variance = True, 0.1 * unit**2 if has_effects else 0.0
        elif size < 1e-3:
            break
    beta_root = change @ np.linalg.inv(np.linalg.cholesky(information).T)
    return InitialFit(change @ gamma, beta_root, offset + basis @ gamma + effects[rows.areas], auxiliary, variance)
