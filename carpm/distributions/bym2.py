"""The BYM2 field, with its two parts summed."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorLike

from carpm.base import Array, CarpmError
from carpm.compat import Tensor
from carpm.distributions.base import Law
from carpm.distributions.gmrf import gaussian_logp, within
from carpm.distributions.on_graph import GraphDistribution, Mean, mean_over
from carpm.distributions.transforms.whitening import BYM2Transform
from carpm.linalg.factor import Pencil, inverse_diagonal
from carpm.linalg.links import LogitLink
from carpm.linalg.symbolic import SymbolicFactor
from carpm.neighbors import GraphLike, Neighbors, adjacency_of, as_neighbors
from carpm.ops.expressions import inside
from carpm.ops.sparse import Cholesky, combine, matvec
from carpm.structures.intrinsic import IntrinsicStructure, colour, null_space_of


class BYM2Law(Law):
    """With M = (1 − ρ)R + ρI, the precision is RM⁻¹ on the contrasts and 1/(1 − ρ) on the levels."""

    name = "BYM2"
    ndims_params = (1, 0, 0)

    def __init__(self, graph: Neighbors) -> None:
        self.structure = IntrinsicStructure.from_graph(graph).scaled()
        self.shape, self.null = (graph.n,), null_space_of(self.structure)
        self.nullity = graph.n - self.null.rank
        terms = [self.structure.matrix, sp.eye_array(graph.n)]
        self.symbolic, self.pencil = adjacency_of(graph).cached("bym2", lambda: (SymbolicFactor(terms), Pencil(terms)))

    def logp(self, value: Tensor, mu: Tensor, sigma: Tensor, rho: Tensor) -> Tensor:  # type: ignore[override]
        valid, rho = inside(LogitLink(0.0, 1.0), rho)
        x, factor = value - mu, Cholesky(self.symbolic, combine([1 - rho, rho]))
        contrasts = self.null.project(x, matvec)
        quadratic = (factor.whiten(matvec(self.structure.matrix, x)) * factor.whiten(contrasts)).sum(axis=-1)
        quadratic += pt.square(x - contrasts).sum(axis=-1) / (1 - rho)
        logdet = self.structure.logdet - factor.logdet() + self.nullity * (pt.log(rho) - pt.log1p(-rho))
        return within(gaussian_logp(logdet, quadratic, sigma, self.shape[0]), valid & (sigma > 0))

    def draw(self, rng: np.random.Generator, mu: Array, sigma: Array, rho: Array) -> Array:  # type: ignore[override]
        if not (0 <= rho <= 1 and sigma > 0):
            raise CarpmError(f"BYM2 needs rho between 0 and 1 and sigma > 0, not {rho} and {sigma}.")
        structured, unstructured = rng.standard_normal((2, *self.shape))
        return mu + sigma * (np.sqrt(rho) * colour(self.structure, structured) + np.sqrt(1 - rho) * unstructured)

    def full_conditionals(self, value: Array, mu: Array, sigma: Array, rho: Array) -> tuple[Array, Array]:  # type: ignore[override]
        # The precision is (I − ρM⁻¹ + P)/(1 − ρ), with P the projector on the levels.
        x, factor = value - mu, self.pencil.factor([1 - rho, rho])
        score = 2 * x - rho * factor.solve(x) - self.null.project(x)
        diagonal = 1 - rho * inverse_diagonal(factor) + self.null.leverage()
        return score / (1 - rho) / sigma**2, diagonal / (1 - rho) / sigma**2

    def transform(self) -> Transform:
        return BYM2Transform(self.null)


class BYM2(GraphDistribution):
    """μ + σ(√ρ·u + √(1 − ρ)·v), with u a scaled sum-zero ICAR field and v independent N(0, 1).

    Each component is scaled on its own, and u is N(0, 1) on an island. The value is the sum, with
    covariance σ²((1 − ρ)I + ρR⁺).

    Parameters
    ----------
    W : Neighbors, or anything that it takes
    rho : tensor_like
        The share of the variance that is spatial, strictly between 0 and 1. See
        `carpm.priors.PCMixing`.
    sigma : tensor_like
        See `carpm.priors.PCSigma`.
    mu : tensor_like

    References
    ----------
    Riebler, Sørbye, Simpson and Rue (2016); Freni-Sterrantino, Ventrucci and Rue (2018).
    """

    @classmethod
    def dist(cls, W: GraphLike, rho: TensorLike, sigma: TensorLike = 1, mu: Mean = 0, **kwargs: Any) -> Tensor:
        graph = as_neighbors(W)
        return cls.from_law(BYM2Law(graph), [mean_over(mu, graph), sigma, rho], graph, **kwargs)
