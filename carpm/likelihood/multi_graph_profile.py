"""Maximum likelihood with several dependence parameters."""

import numpy as np
from scipy.linalg import block_diag

from carpm.base import Array, CarpmError
from carpm.likelihood.profile import Estimate, profiled
from carpm.regression.reduced import ReducedRegression
from carpm.structures.base import IndependentStructure
from carpm.structures.multi_graph import MultiGraphCAR


def maximize_multi_graph(model: MultiGraphCAR, X: Array, y: Array, reml: bool) -> Estimate:
    """Newton's method on the profile, which falls to −∞ at the edge of the valid region."""
    base = ReducedRegression(IndependentStructure(np.ones(model.n, dtype=bool)), X, y)
    n, p, Z = base.n, base.p, base.columns.levels
    grams = np.array([Z.T @ (term @ Z) for term in model.terms])
    m = n - p if reml else n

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
        if reml:
            slope -= np.trace(np.linalg.solve(design, grams[:, :p, :p]), axis1=1, axis2=2)
        return float(profiled(logdet, log_gram, np.log(rss * base.y_scale**2), n, p, reml)), slope[1:] / 2

    def hessian(rho: Array, step: Array, of_logdet: bool) -> Array:
        def gradient(at: Array) -> Array:
            return model.symbolic.logdet(np.append(1, at))[1][1:] if of_logdet else profile(at)[1]

        rows = np.array([(gradient(rho + h) - gradient(rho - h)) / (2 * h.sum()) for h in np.diag(step)])
        return (rows + rows.T) / 2

    rho = np.zeros(model.count)
    scale = np.array([S.multiply(S).sum() for S in model.weight_matrices]) ** -0.5
    for _ in range(200):
        value, slope = profile(rho)
        values, vectors = np.linalg.eigh(-hessian(rho, 1e-4 * scale, of_logdet=False))
        newton_step = vectors @ (vectors.T @ slope / np.abs(values))
        if slope @ newton_step < 1e-12:
            break
        while not profile(rho + newton_step)[0] >= value - 1e-9:
            newton_step /= 2
        rho = rho + newton_step
        scale = np.minimum(scale, np.abs(values).max() ** -0.5)
    else:
        raise CarpmError("The likelihood rises to the edge of the valid region. Add an intercept, or use fewer graphs.")
    design, weights, rss = fit(rho)
    sigma = np.sqrt(rss / m)
    traces = -model.symbolic.logdet(np.append(1, rho))[1][None, 1:]
    trace_products = -hessian(rho, 1e-4 * scale, of_logdet=True)
    information = block_diag(design / sigma**2, np.block([[2.0 * m, traces], [traces.T, trace_products / 2]]))
    jacobian = block_diag(base.y_scale * base.T, base.y_scale * sigma, np.eye(model.count))
    cov = jacobian @ np.linalg.inv(information) @ jacobian.T
    return Estimate(base.beta(-weights[:p]), sigma * base.y_scale, rho, value, cov)
