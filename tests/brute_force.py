"""Mixed models by dense algebra and plain integration. Nothing here uses carpm."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp


def gaussian_posterior(y, X, Z, covariances, noises, masses, beta_prior=None):
    """For y ~ N(Xβ + Zx, noise²) with x ~ N(0, covariance), on a grid of θ that has these prior masses.

    Returns the evidence; and at each point its posterior mass, and the mean and covariance of (β, x).
    """
    p, logs, means, spreads = X.shape[1], [], [], []
    centre, precision = beta_prior or (np.zeros(p), np.zeros((p, p)))
    constant = np.linalg.slogdet(precision)[1] / 2 if beta_prior else p * np.log(2 * np.pi) / 2
    for K, noise in zip(covariances, noises):
        V = Z @ K @ Z.T + noise**2 * np.eye(len(y))
        Q, r = np.linalg.inv(V), y - X @ centre
        B = np.linalg.inv(X.T @ Q @ X + precision)
        shift, gain = B @ X.T @ Q @ r, K @ Z.T @ Q
        logdets = np.linalg.slogdet(B)[1] - np.linalg.slogdet(2 * np.pi * V)[1]
        logs.append(constant + (logdets - r @ Q @ (r - X @ shift)) / 2)
        means.append(np.concatenate([centre + shift, gain @ (r - X @ shift)]))
        through_beta = np.vstack([np.eye(p), -gain @ X])
        spreads.append(through_beta @ B @ through_beta.T)
        spreads[-1][p:, p:] += K - gain @ Z @ K
    logs = np.array(logs) + np.log(masses)
    return logsumexp(logs), np.exp(logs - logsumexp(logs)), np.array(means), np.array(spreads)


def log_integral(log_likelihood, mean, covariance, rng, count):
    """An unbiased estimate, in logs, of the mean likelihood of η ~ N(mean, covariance); by importance sampling."""
    variances, axes = np.linalg.eigh(covariance)
    root = (axes * np.sqrt(np.abs(variances)))[:, variances > 1e-12 * variances[-1]]
    z, h = np.zeros(root.shape[1]), 1e-3
    for _ in range(12):
        below, at, above = log_likelihood(mean + root @ z + np.array([[-h], [0], [h]]))
        curvature = np.eye(len(z)) + root.T * np.maximum(2 * at - below - above, 0) / h**2 @ root
        step = np.linalg.solve(curvature, root.T @ (above - below) / (2 * h) - z)
        z += step / max(1, np.abs(root @ step).max())
    proposal = stats.multivariate_t(z, 1.1 * np.linalg.inv(curvature), df=8)
    z = proposal.rvs(count, random_state=rng).reshape(count, -1)
    with np.errstate(all="ignore"):
        logs = log_likelihood(mean + z @ root.T).sum(axis=1) + stats.norm.logpdf(z).sum(axis=1) - proposal.logpdf(z)
    return logsumexp(np.nan_to_num(logs, nan=-np.inf)) - np.log(count)


def prior_grid(priors, points):
    """Gauss-Legendre nodes in the quantiles of SciPy distributions, by name; and their masses."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    index = np.indices([points] * len(priors)).reshape(len(priors), points ** len(priors))
    values = {name: prior.ppf((1 + nodes[k]) / 2) for (name, prior), k in zip(priors.items(), index)}
    grid = [{name: column[i] for name, column in values.items()} for i in range(index.shape[1])]
    return grid, (weights[index] / 2).prod(axis=0)
