"""The maximum pseudo-likelihood estimate, and the curvature that its sampling variance calls for."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import sqrtm

from carpm.base import Array, CarpmError, orthonormal, track
from carpm.structures.gibbs import AutoModel

REPLICATES = 600
THINNING = 3  # sweeps between replicates


class CurvatureAdjustment(NamedTuple):
    """For θ = (β, ρ). The adjusted pseudo-likelihood at θ is the plain one at θ̂ + magnifier·(θ − θ̂)."""

    estimate: Array
    root: Array  # of the sandwich covariance, upper triangular
    adjustment: Array


def curvature_adjustment(model: AutoModel, X: Array, y: Array) -> CurvatureAdjustment:
    """Ribatet, Cooley and Davison's (2012) adjustment, with the score's variance from a Gibbs chain."""
    basis, change, _ = orthonormal(np.column_stack([X, model.weights @ y]))
    coordinates, curvature = _maximize(model, basis, y)
    estimate = change @ coordinates
    mu, rho = X @ estimate[:-1], estimate[-1] if model.trials is not None else min(estimate[-1], 0.0)
    # A fixed seed: the same data must build the same model.
    rng, state, scores, curvatures = np.random.default_rng(0), y, [], []
    for _ in track(range(REPLICATES), "Calibrating the pseudo-likelihood", REPLICATES):
        state = model.sweep(state, mu, rho, THINNING, rng)
        lagged = model.weights @ state
        columns = basis + np.outer(lagged - model.weights @ y, change[-1])
        mean, variance = model.moments(mu + rho * lagged)
        scores.append(columns.T @ (state - mean))
        curvatures.append((columns.T * variance) @ columns)
    score_covariance, expected = np.cov(np.transpose(scores)), np.mean(curvatures, axis=0)
    # The chain gives the inflation J relative to H; it is applied to the data's own curvature.
    curvature_root, whitener = sqrtm(curvature), np.linalg.inv(sqrtm(expected))
    inflation = sqrtm(whitener @ score_covariance @ whitener).real
    root = np.linalg.solve(curvature_root, inflation)
    in_basis = np.linalg.solve(curvature_root, np.linalg.solve(inflation, curvature_root))
    adjustment = change @ in_basis @ np.linalg.inv(change)
    if not np.isfinite(adjustment).all():
        raise CarpmError("At the estimate the simulated maps are all alike, so no interval can be calibrated.")
    upper = np.linalg.cholesky((root @ root.T)[::-1, ::-1])[::-1, ::-1]
    return CurvatureAdjustment(estimate, change @ upper, adjustment)


def _maximize(model: AutoModel, basis: Array, y: Array) -> tuple[Array, Array]:
    """Newton's method for the GLM of y on [X, Ay], whose likelihood is Besag's (1975) pseudo-likelihood."""
    start = np.log(y + 0.5) - (0 if model.trials is None else np.log(model.trials - y + 0.5))
    coordinates = basis.T @ start
    for _ in range(60):
        mean, variance = model.moments(basis @ coordinates)
        curvature = (basis.T * variance) @ basis
        step = np.linalg.lstsq(curvature, basis.T @ (y - mean), rcond=1e-15)[0]
        size = np.abs(basis @ step).max()
        coordinates = coordinates + step / max(1, size / 3)
        if size < 1e-9 and np.linalg.cond(curvature) < 1e10:
            return coordinates, curvature
    raise CarpmError(
        "The covariates and the neighbours separate the responses perfectly, so the pseudo-likelihood has no "
        "maximum. Drop the term that does so, or use more areas."
    )
