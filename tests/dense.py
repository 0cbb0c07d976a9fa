"""The papers' formulas on dense matrices. Nothing here uses carpm."""

import numpy as np
from scipy.linalg import null_space
from scipy.special import expit, gammaln, logsumexp


def degrees(A):
    return np.where(A.sum(axis=1) > 0, A.sum(axis=1), 1)


def laplacian(A):
    return np.diag(A.sum(axis=1)) - A


def pinv(matrix):
    return np.linalg.pinv(matrix, rcond=1e-11, hermitian=True)


def lag(A, kind):
    return A / degrees(A)[:, None] if kind == "weighted" else A


def bounds(A, kind):
    values = np.linalg.eigvals(lag(A, kind)).real
    return 1 / values.min(), 1 / values.max()


def car(A, rho, kind, exposure=None):
    if kind == "weighted":
        return np.diag(degrees(A)) - rho * A
    root = np.sqrt({"homogeneous": np.ones(len(A)), "autocorrelation": degrees(A), "rates": exposure}[kind])
    return np.outer(root, root) * (np.eye(len(A)) - rho * A)


def sar(A, rho, kind):
    filtered = np.eye(len(A)) - rho * lag(A, kind)
    return filtered.T @ filtered


def scaled_covariance(A, labels):
    """Each component's H⁺ over the geometric mean of its diagonal, with 1 for an island."""
    cov = np.eye(len(A))
    for label in np.unique(labels):
        block = np.ix_(labels == label, labels == label)
        if (labels == label).sum() > 1:
            inverse = pinv(laplacian(A[block]))
            cov[block] = inverse / np.exp(np.log(np.diag(inverse)).mean())
    return cov


def covariance(model, A, value, kind="weighted", exposure=None):
    if model == "icar":
        return np.eye(len(A)) + pinv(laplacian(A)) / value
    return np.linalg.inv(car(A, value, kind, exposure) if model == "car" else sar(A, value, kind))


def dispersion(values):
    return np.sqrt(len(values) * np.var(values))


def jeffreys(A, rho, kind):
    values = np.linalg.eigvals(lag(A, kind)).real
    return dispersion(values / (1 - rho * values))


def car_reference(A, X, rho, kind, seen=slice(None), exposure=None):
    """De Oliveira's Remark 4, on the observed block."""
    cov = covariance("car", A, rho, kind, exposure)
    slope = cov @ (car(A, 0, kind, exposure) - car(A, 1, kind, exposure)) @ cov
    L = null_space(X[seen].T)
    cov, slope = (L.T @ matrix[seen][:, seen] @ L for matrix in (cov, slope))
    return dispersion(np.linalg.eigvals(np.linalg.solve(cov, slope)).real)


def xi(A, X, seen=slice(None)):
    L = null_space(X[seen].T)
    return np.maximum(np.linalg.eigvalsh(L.T @ pinv(laplacian(A))[seen][:, seen] @ L), 0)


def keefe(values, tau):
    """Keefe's equations 19 and 20."""
    return dispersion(values / (tau + values) if tau > 1 else tau / (tau + values)) / tau


def log_likelihood(y, X, cov):
    """Song and De Oliveira's integrand, with the GLS estimate and S²."""
    Q, (n, p) = np.linalg.inv(cov), X.shape
    beta = np.linalg.solve(X.T @ Q @ X, X.T @ Q @ y)
    rss = (y - X @ beta) @ Q @ (y - X @ beta)
    logdets = np.linalg.slogdet(Q)[1] - np.linalg.slogdet(X.T @ Q @ X)[1]
    return gammaln((n - p) / 2) + logdets / 2 - (n - p) / 2 * np.log(np.pi * rss), beta, rss


def grid(limits, reach=14, points=561):
    """Values of ρ or τ, even in their logit or logarithm, and the length that each stands for."""
    u = np.linspace(-reach, reach, points)
    if limits is None:
        return np.exp(u), np.exp(u) * (u[1] - u[0])
    width = limits[1] - limits[0]
    return limits[0] + width * expit(u), width * expit(u) * expit(-u) * (u[1] - u[0])


def integrate(log_likelihoods, prior_mass):
    """The evidence, and the posterior mass at each point."""
    logs = np.array(log_likelihoods) + np.log(prior_mass / prior_mass.sum())
    return logsumexp(logs), np.exp(logs - logsumexp(logs))


def conditional_logp(y, mean, cov):
    """log p(y_i | y_−i), by conditioning one area at a time."""
    result = []
    for i in range(len(y)):
        rest = np.arange(len(y)) != i
        gain = np.linalg.solve(cov[rest][:, rest], cov[rest, i])
        variance = cov[i, i] - gain @ cov[rest, i]
        result.append(-((y[i] - mean[i] - gain @ (y - mean)[rest]) ** 2 / variance + np.log(2 * np.pi * variance)) / 2)
    return np.array(result)
