"""Lee and Yu's transformed model, written out with dense matrices."""

import numpy as np
import pandas as pd
from helpers import delaunay
from scipy.linalg import helmert
from scipy.special import gammaln

from carpm import Neighbors, models

N = 14
A = delaunay(N).toarray()
DIRECTED = np.roll(np.eye(N), 1, axis=1) + 2 * np.roll(np.eye(N), 4, axis=1) + np.eye(N)[np.arange(N) // 3 - 1]
np.fill_diagonal(DIRECTED, 0)
W, OTHER = Neighbors(A, ids=range(N)), Neighbors(DIRECTED, ids=range(N))
# The lag's graph, the errors', the periods, the effects, and whether there is a Durbin term.
CASES = {
    "sac": (W, W, 1, "none", False),
    "nesting_on_two_graphs": (OTHER, W, 1, "none", True),
    "lag_by_area": (W, None, 3, "area", True),
    "error_both": (None, OTHER, 3, "both", False),
    "slx_by_time": (None, None, 2, "time", True),
    "sac_both": (W, OTHER, 3, "both", False),
    "pooled_error": (None, W, 2, "none", True),
}


def standardised(graph):
    weights = graph.sparse.toarray()
    return weights / weights.sum(axis=1, keepdims=True)


class Dense:
    """Its rows run by area and then by period."""

    def __init__(self, case, **options):
        lag, error, T, effects, durbin = CASES[case]
        rng, graph = np.random.default_rng(3), lag or error or W
        self.B, self.M = (np.kron(standardised(g) if g else np.zeros((N, N)), np.eye(T)) for g in (lag, error))
        self.D, self.T, x = np.kron(standardised(graph), np.eye(T)), T, rng.normal(size=N * T)
        self.y = np.linalg.solve(np.eye(N * T) - 0.4 * self.D, 1 + 1.5 * x + rng.normal(size=N * T))
        self.X = np.column_stack([*[np.ones(N * T)] * (effects == "none"), x, *[self.D @ x] * durbin])
        by_area, by_period = effects in ("area", "both"), effects in ("time", "both")
        self.F = np.kron(helmert(N) if by_period else np.eye(N), helmert(T) if by_area else np.eye(T))
        self.table = pd.DataFrame({"id": np.repeat(range(N), T), "t": np.tile(range(T), N), "x": x, "y": self.y})
        options |= {"area": "id", "durbin": durbin} | ({"time": "t", "effects": effects} if T > 1 else {})
        options |= ({"prior": "uniform"} if lag or error else {}) | ({"error_W": error} if lag and error else {})
        template = models.spatial_lag if lag else models.sar if error else models.independent
        self.model = template("y ~ x", self.table.sample(frac=1, random_state=0), graph, **options)
        self.bounds, self.durbin = [g.rho_bounds() if g else None for g in (lag, error)], durbin
        self.names = ["rho" if lag else None, ("rho_error" if lag else "rho") if error else None]

    def transformed(self, rho, lam):
        """G and the filtered X, on the contrasts."""
        identity = np.eye(len(self.F))
        E = identity - lam * self.F @ self.M @ self.F.T
        return E @ (identity - rho * self.F @ self.B @ self.F.T), E @ self.F @ self.X

    def moments(self, beta, sigma, rho, lam):
        """Of the contrasts."""
        G, X = self.transformed(rho, lam)
        return np.linalg.solve(G, X @ beta), sigma**2 * np.linalg.inv(G.T @ G)

    def grid(self, count=36):
        """Gauss and Legendre's nodes, with the uniform prior's weights."""
        z, weights = np.polynomial.legendre.leggauss(count)
        axes = [zip(np.mean(b) + np.ptp(b) * z / 2, weights / 2) if b else [(0.0, 1.0)] for b in self.bounds]
        first, second = map(list, axes)
        return np.array([(rho, lam, a * b) for rho, a in first for lam, b in second]).T

    def integrated(self, rho, lam, left_out=(), zellner=False):
        """The log likelihood over β, σ and any left-out responses; β's mean and variances; and σ²'s mean."""
        G, X = self.transformed(rho, lam)
        y, logdet = G @ self.F @ self.y, np.linalg.slogdet(G)[1]
        X = np.hstack([X, G @ self.F[:, list(left_out)]])
        if zellner:
            X, lag = X[:, :-1], X[:, -1] - X[:, :-1] @ np.linalg.lstsq(X[:, :-1], X[:, -1])[0]
            root = np.linalg.cholesky(np.eye(len(y)) + len(y) * np.outer(lag, lag) / (lag @ lag))
            X, y, logdet = np.linalg.solve(root, X), np.linalg.solve(root, y), logdet - np.log(np.diag(root)).sum()
        beta, (rss,), m = *np.linalg.lstsq(X, y)[:2], len(y) - X.shape[1]
        log = logdet - np.linalg.slogdet(X.T @ X)[1] / 2 + gammaln(m / 2) - m / 2 * np.log(np.pi * rss)
        return log, beta, rss / (m - 2) * np.diag(np.linalg.inv(X.T @ X)), rss / (m - 2)
