"""The penalised-complexity prior on BYM2's mixing weight (Riebler, Sørbye, Simpson and Rue 2016)."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, exprel, logit

from carpm.base import Array, CarpmError
from carpm.linalg.interpolant import LIMIT
from carpm.linalg.links import LogitLink
from carpm.linalg.saddle_point import CompiledPencil
from carpm.neighbors import Neighbors, adjacency_of
from carpm.prior_densities.asymptotic_tail import AsymptoticTail
from carpm.prior_densities.density import PriorDensity
from carpm.structures.convolution import SparseConvolution, convolution
from carpm.structures.intrinsic import GraphStructure, IntrinsicStructure


class PCMixingDensity:
    """An exponential prior on d = √(2 KL), the distance from a field with no spatial part.

    With γ the non-zero eigenvalues of the scaled field's covariance, d² = Σ ρ(γ − 1) − log(1 + ρ(γ − 1)).
    The level of each component is left out: it would make d infinite at ρ = 1, and put several per
    cent of the prior within rounding error of 1.
    """

    def __init__(self, graph: Neighbors, upper: float, probability: float) -> None:
        if not (0 < upper < 1 and 0 < probability < 1):
            raise CarpmError("upper and probability must each lie strictly between 0 and 1.")
        scaled: GraphStructure = IntrinsicStructure.from_graph(graph).scaled()  # type: ignore[assignment]
        self.rank = graph.n - len(scaled.sizes)
        self.excess = scaled.variances()[scaled.sizes[scaled.labels] > 1].sum() - self.rank  # Σ(γ − 1)
        # 1 + ρ(γ − 1) = (1 − ρ)(1 + γ/τ) with τ = (1 − ρ)/ρ, which is the covariance of Keefe's model.
        own = Neighbors(scaled.weights), np.ones(graph.n, dtype=bool)
        self.model = SparseConvolution(*own, CompiledPencil) if graph.n > 300 else convolution(*own)
        self.log_distance = AsymptoticTail(self._squared_distance)
        self.log_derivative = AsymptoticTail(self._squared_derivative)
        distance_at_upper, distance_at_one = np.exp(self.log_distance(np.array([logit(upper), LIMIT - 1e-9])))
        share = distance_at_upper / distance_at_one
        self.rate = brentq(lambda r: share * exprel(-r * share) / exprel(-r) - probability, -600, 1e9) / distance_at_one

    def log_density(self, u: Array) -> Array:
        log_distance = self.log_distance(u)
        return self.log_derivative(u) + np.log(expit(u)) - log_distance - self.rate * np.exp(log_distance)

    def _logdet(self, u: Array, order: int) -> Array:
        return self.model.logdet(np.log(self.model.link.scale) - u, order)[:, 0]

    def _squared_distance(self, u: Array) -> tuple[Array, Array]:
        square = expit(u) * self.excess + self.rank * np.logaddexp(0, u) + self._logdet(u, 0)
        return square, np.full(len(u), 1e-9 * self.rank)

    def _squared_derivative(self, u: Array) -> tuple[Array, Array]:
        """The square of (d d²/du)/ρ, which vanishes like e^−|u| at both ends."""
        derivative = expit(-u) * self.excess + self.rank - self._logdet(u, 1) / expit(u)
        return np.maximum(derivative, 0) ** 2, (1e-9 * self.rank * (1 + np.maximum(u, 0)) / expit(u)) ** 2


def mixing_prior(graph: Neighbors, upper: float, probability: float) -> PriorDensity:
    def make() -> PriorDensity:
        terms = [(1.0, PCMixingDensity(graph, upper, probability).log_density)]
        return PriorDensity("penalised_complexity", LogitLink(0.0, 1.0), terms, proper=True)

    return adjacency_of(graph).cached(("mixing", upper, probability), make)
