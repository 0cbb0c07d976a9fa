"""Maximum likelihood with several dependence parameters."""

import numpy as np
from scipy.linalg import block_diag

from carpm.base.errors import CarpmError
from carpm.base.types import Array
from carpm.posterior.maximum import Estimate, profiled
from carpm.posterior.regression import Regression
from carpm.structures.base import Independent
from carpm.structures.several import SeveralConditional


def maximize_several(model: SeveralConditional, X: Array, y: Array, reml: bool) -> Estimate:
    """Newton's method on the profile, which falls to −∞ at the edge of the valid region."""
    base = Regression(Independent(np.ones(model.n, dtype=bool)), X, y)
    n, p, Z = base.n, base.p, base.columns.levels
    grams = np.array([Z.T @ (term @ Z) for term in model.terms])
    m = n - reml * p

    def fit(rho: Array) -> tuple[Array, Array, float]:
        gram = np.tensordot(np.append(1, rho), grams, 1)
        weights = np.append(-np.linalg.solve(gram[:p, :p], gram[:p, p]), 1)
        return gram[:p, :p], weights, weights @ gram @ weights

    def profile(rho: Array) -> tuple[float, Array]:
        logdet, slope = model.symbolic.logdet(np.append(1, rho))
        if not np.isfinite(logdet):
            return -np.inf, slope[1:]
        design, weights, rss = fit(rho)
        log_gram = np.linalg.slogdet(design)[1] - 2 * base.log_volume
        slope -= m * (grams @ weights @ weights) / rss
        slope -= reml * np.trace(np.linalg.solve(design, grams[:, :p, :p]), axis1=1, axis2=2)
        return float(profiled(logdet, log_gram, np.log(rss * base.spread**2), n, p, reml)), slope[1:] / 2

    def differences(rho: Array, step: Array, of_logdet: bool) -> Array:
        def gradient(at: Array) -> Array:
            return model.symbolic.logdet(np.append(1, at))[1][1:] if of_logdet else profile(at)[1]

        rows = np.array(
            [(gradient(rho + shift) - gradient(rho - shift)) / (2 * shift.sum()) for shift in np.diag(step)]
        )
        return (rows + rows.T) / 2

    rho = np.zeros(model.count)
    scale = np.array([S.multiply(S).sum() for S in model.cores]) ** -0.5
    for _ in range(200):
        height, slope = profile(rho)
        values, vectors = np.linalg.eigh(-differences(rho, 1e-4 * scale, of_logdet=False))
        move = vectors @ (vectors.T @ slope / np.abs(values))
        if slope @ move < 1e-12:
            break
        while not profile(rho + move)[0] >= height - 1e-9:
            move /= 2
        rho = rho + move
        scale = np.minimum(scale, np.abs(values).max() ** -0.5)
    else:
        raise CarpmError("The likelihood rises to the edge of the valid region. Add an intercept, or use fewer graphs.")
    design, weights, rss = fit(rho)
    sigma = np.sqrt(rss / m)
    traces = -model.symbolic.logdet(np.append(1, rho))[1][None, 1:]
    squares = -differences(rho, 1e-4 * scale, of_logdet=True)
    information = block_diag(design / sigma**2, np.block([[2.0 * m, traces], [traces.T, squares / 2]]))
    jacobian = block_diag(base.spread * base.T, base.spread * sigma, np.eye(model.count))
    cov = jacobian @ np.linalg.inv(information) @ jacobian.T
    return Estimate(base.beta(-weights[:p]), sigma * base.spread, rho, height, cov)
