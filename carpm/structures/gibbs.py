"""Besag's auto-models for counts, and their Gibbs draws."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from carpm.base import Array, Sparse
from carpm.base.compiling import compiled


class AutoModel(NamedTuple):
    """Given the rest, y_i is binomial or (with no trials) Poisson, with natural parameter μ_i + ρ(Ay)_i."""

    weights: Sparse
    trials: Array | None

    def moments(self, eta: Array) -> tuple[Array, Array]:
        """The conditional mean and variance."""
        if self.trials is None:
            return np.exp(eta), np.exp(eta)
        return self.trials * expit(eta), self.trials * expit(eta) * expit(-eta)

    def sweep(self, state: Array, mu: Array, rho: float, sweeps: int, rng: np.random.Generator) -> Array:
        """The state after some sweeps of Gibbs sampling."""
        A, state = self.weights, np.array(state, dtype=float)
        trials = np.full(len(state), -1) if self.trials is None else self.trials.astype("int64")
        _sweep(A.indptr, A.indices, rho * A.data, np.broadcast_to(mu, len(state)) * 1.0, trials, state, sweeps, rng)
        return state

    def draw(self, mu: Array, rho: float, sweeps: int, rng: np.random.Generator) -> Array:
        start = np.zeros(self.weights.shape[0]) if self.trials is None else rng.binomial(self.trials.astype(int), 0.5)
        return self.sweep(start, mu, rho, sweeps, rng)


@compiled()
def _sweep(
    indptr: Array, neighbours: Array, interactions: Array, mu: Array, trials: Array, state: Array, sweeps: int, rng: Any
) -> None:
    for _ in range(sweeps):
        for i in range(len(state)):
            eta = mu[i]
            for q in range(indptr[i], indptr[i + 1]):
                eta += interactions[q] * state[neighbours[q]]
            if trials[i] < 0:
                state[i] = rng.poisson(np.exp(eta))
            elif trials[i] == 1:
                state[i] = rng.random() * (1 + np.exp(-eta)) < 1
            else:
                state[i] = rng.binomial(trials[i], 1 / (1 + np.exp(-eta)))
