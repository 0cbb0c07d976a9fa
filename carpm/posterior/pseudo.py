"""The maximum pseudo-likelihood estimate, and the curvature that its sampling variance calls for."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import sqrtm

from carpm.base.bases import orthonormal
from carpm.base.errors import CarpmError
from carpm.base.progress import track
from carpm.base.types import Array
from carpm.structures.auto import AutoModel

REPLICATES = 600
THINNING = 3  # sweeps between replicates


class Pseudo(NamedTuple):
    """For θ = (β, ρ). The adjusted pseudo-likelihood at θ is the plain one at θ̂ + magnifier·(θ − θ̂)."""

    estimate: Array
    root: Array  # of the sandwich covariance, upper triangular
    magnifier: Array


def adjusted(model: AutoModel, X: Array, y: Array) -> Pseudo:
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
    spread, expected = np.cov(np.transpose(scores)), np.mean(curvatures, axis=0)
    # The chain gives the inflation J relative to H; it is applied to the data's own curvature.
    own, whitener = sqrtm(curvature), np.linalg.inv(sqrtm(expected))
    inflation = sqrtm(whitener @ spread @ whitener).real
    root = np.linalg.solve(own, inflation)
    magnifier = change @ np.linalg.solve(own, np.linalg.solve(inflation, own)) @ np.linalg.inv(change)
    if not np.isfinite(magnifier).all():
        raise CarpmError("At the estimate the simulated maps are all alike, so no interval can be calibrated.")
    upper = np.linalg.cholesky((root @ root.T)[::-1, ::-1])[::-1, ::-1]
    return Pseudo(estimate, change @ upper, magnifier)


def _maximize(model: AutoModel, basis: Array, y: Array) -> tuple[Array, Array]:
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
