"""The BYM2 field, with its two parts summed."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from numpy.random import Generator
from pymc.logprob.transforms import Transform

from carpm.base.errors import CarpmError
from carpm.base.types import Array, Tensor
from carpm.distributions.base import Law
from carpm.distributions.field import OnGraph, gaussian_logp, mean_over, within
from carpm.linalg.factor import Pencil, inverse_diagonal
from carpm.linalg.links import Interval
from carpm.linalg.symbolic import Symbolic
from carpm.neighbors import Neighbors
from carpm.neighbors.components import SCALED
from carpm.neighbors.graph import as_neighbors
from carpm.ops.functions import inside
from carpm.ops.sparse import Cholesky, combine, matvec
from carpm.posterior.per_area import conditional_log_density
from carpm.structures.intrinsic import IntrinsicStructure


class BYM2Law(Law):
    """With M = (1 − ρ)R + ρI, the precision is RM⁻¹ on the contrasts and 1/(1 − ρ) on the levels."""

    name = "BYM2"
    ndims = (1, 0, 0)

    def __init__(self, graph: Neighbors) -> None:
        self.structure = IntrinsicStructure.from_graph(graph).scaled()
        self.shape, self.null = (graph.n,), self.structure._null
        self.nullity = graph.n - self.null.rank
        terms = [self.structure.matrix, sp.eye_array(graph.n)]
        self.symbolic, self.pencil = graph._derived("bym2", lambda: (Symbolic(terms), Pencil(terms)))

    def logp(self, value: Tensor, mu: Tensor, sigma: Tensor, rho: Tensor) -> Tensor:  # type: ignore[override]
        valid, rho = inside(Interval(0.0, 1.0), rho)
        x, factor = value - mu, Cholesky(self.symbolic, combine([1 - rho, rho]))
        contrasts = self.null.project(x, matvec)
        quadratic = (factor.whiten(matvec(self.structure.matrix, x)) * factor.whiten(contrasts)).sum(axis=-1)
        quadratic += pt.square(x - contrasts).sum(axis=-1) / (1 - rho)
        logdet = self.structure.logdet - factor.logdet() + self.nullity * (pt.log(rho) - pt.log1p(-rho))
        return within(gaussian_logp(logdet, quadratic, sigma, self.shape[0]), valid & (sigma > 0))

    def centre(self, mu: Tensor, *rest: Tensor) -> Tensor:  # type: ignore[override]
        return mu

    def draw(self, rng: Generator, mu: Array, sigma: Array, rho: Array) -> Array:  # type: ignore[override]
        if not (0 <= rho <= 1 and sigma > 0):
            raise CarpmError(f"BYM2 needs rho between 0 and 1 and sigma > 0, not {rho} and {sigma}.")
        smooth, rough = rng.standard_normal((2, *self.shape))
        return mu + sigma * (np.sqrt(rho) * self.structure._colour(smooth) + np.sqrt(1 - rho) * rough)

    def pointwise(self, value: Array, mu: Array, sigma: Array, rho: Array) -> Array:  # type: ignore[override]
        # The precision is (I − ρM⁻¹ + P)/(1 − ρ), with P the projector on the levels.
        x, factor = value - mu, self.pencil.factor([1 - rho, rho])
        score = 2 * x - rho * factor.solve(x) - self.null.project(x)
        diagonal = 1 - rho * inverse_diagonal(factor) + self.null.leverage()
        return conditional_log_density(score / (1 - rho) / sigma**2, diagonal / (1 - rho) / sigma**2)

    def transform(self) -> Transform:
        return _Levels(self)


class _Levels(Transform):
    """Takes σ out of the field, and √(1 − ρ) out of its levels, which would otherwise pinch as ρ → 1."""

    name = "standardized"
    ndim_supp = 1

    def __init__(self, law: BYM2Law) -> None:
        self.law = law

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mu, sigma, rho = inputs[2:]
        return self._stretched((value - mu) / sigma[..., None], (1 - rho) ** -0.5)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mu, sigma, rho = inputs[2:]
        return mu + sigma[..., None] * self._stretched(value, (1 - rho) ** 0.5)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        _, sigma, rho = inputs[2:]
        volume = self.law.shape[0] * pt.log(sigma) + self.law.nullity * pt.log1p(-rho) / 2
        return volume + pt.zeros_like(value.sum(axis=-1))

    def _stretched(self, x: Tensor, factor: Tensor) -> Tensor:
        contrasts = self.law.null.project(x, matvec)
        return contrasts + factor[..., None] * (x - contrasts)


class BYM2(OnGraph):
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

    pieces = SCALED

    @classmethod
    def dist(cls, W: Any, rho: Tensor, sigma: Tensor = 1, mu: Tensor = 0, **kwargs: Any) -> Tensor:
        graph = as_neighbors(W)
        return cls.from_law(BYM2Law(graph), [mean_over(mu, graph), sigma, rho], **kwargs)
