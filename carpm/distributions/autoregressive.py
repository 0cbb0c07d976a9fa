"""The proper autoregressions: CAR, SAR and Leroux."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorLike

from carpm.base import Array, ByArea, CarpmError
from carpm.compat import Tensor
from carpm.distributions.gmrf import GMRF
from carpm.distributions.on_graph import GraphDistribution, Mean, mean_over
from carpm.neighbors import GraphLike, Graphs, as_neighbors
from carpm.ops import expressions
from carpm.ops.sparse import Cholesky, combine
from carpm.structures.autoregression import Autoregression, car_structure, leroux, sar_structure
from carpm.structures.multi_graph import MultiGraphCAR, check_method, is_graph_list
from carpm.tables.by_area import in_graph_order


class AutoregressiveField(GMRF):
    """Q is a polynomial in ρ, which may be held above `least`."""

    def __init__(self, name: str, model: Autoregression, least: float = -np.inf) -> None:
        self.name, self.model, self.least = name, model, least
        self.shape, self.terms = (model.n,), model.terms

    def coefficients(self, rho: Any) -> list[Any]:  # type: ignore[override]
        return [1.0, rho, rho**2][: len(self.terms)]

    def logdet(self, rho: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        valid, safe = expressions.inside(self.model.link, rho)
        logdet = self.model.power * expressions.log_determinant(self.model.determinant, safe) + self.model.offset
        return valid & (rho >= self.least), logdet

    def standard_draw(self, rng: np.random.Generator, rho: Array) -> Array:  # type: ignore[override]
        lower, upper = self.model.link.bounds
        if not (lower < rho < upper and rho >= self.least):
            raise CarpmError(
                f"{self.name} needs rho between {max(lower, self.least):.6g} and {upper:.6g}, not {rho}. "
                "Keep its prior within W.rho_bounds(kind)."
            )
        return self.model.simulate(self.model.link.forward(rho), np.zeros((1, self.model.n)), np.ones(1), rng)[0]


class MultiGraphField(GMRF):
    """Q is linear in a vector ρ."""

    name = "CAR"
    ndims_params = (1, 0, 1)

    def __init__(self, model: MultiGraphCAR) -> None:
        self.model, self.shape, self.terms = model, (model.n,), model.terms

    def coefficients(self, rho: Any) -> list[Any]:  # type: ignore[override]
        return [1.0, *(rho[..., k] for k in range(self.model.count))]

    def logdet(self, rho: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        logdet = Cholesky(self.model.symbolic, combine(self.coefficients(rho))).logdet()
        return logdet > -np.inf, logdet

    def standard_draw(self, rng: np.random.Generator, rho: Array) -> Array:  # type: ignore[override]
        return self.model.pencil.factor(np.append(1, rho)).colour(rng.standard_normal(self.model.n))


class CAR(GraphDistribution):
    """The conditional autoregression, N(μ, σ²Q⁻¹).

    With A the weights and D their row sums (1 for an island), Q is D − ρA for the "weighted" kind,
    I − ρA for "homogeneous", D^½(I − ρA)D^½ for "autocorrelation", and E^½(I − ρA)E^½ with
    E = diag(exposure) for "rates".

    Parameters
    ----------
    W : Neighbors, anything that it takes, or a list of those
        Symmetric. With a list, ρA stands for Σ ρ_k A_k, and D sums over all the graphs.
    rho : tensor_like
        Within ``W.rho_bounds(kind)``. With a list of graphs its last axis has a value for each.
    sigma : tensor_like
    mu : tensor_like
        A Series is matched to the areas by id.
    kind : str
    exposure : array or Series, optional
    logdet : {"auto", "eigenvalues", "sparse", "qdldl", "cholmod"}

    References
    ----------
    Besag (1974); Song and De Oliveira (2011); Cressie, Perrin and Thomas-Agnan (2005).
    """

    @classmethod
    def dist(
        cls,
        W: Graphs,
        rho: TensorLike,
        sigma: TensorLike = 1,
        mu: Mean = 0,
        kind: str = "weighted",
        exposure: ByArea | None = None,
        *,
        logdet: str = "auto",
        **kwargs: Any,
    ) -> Tensor:
        graph = as_neighbors(W[0] if is_graph_list(W) else W)
        exposure = in_graph_order(exposure, graph, "exposure")
        law: GMRF
        if is_graph_list(W):
            check_method(logdet)
            law, rho = MultiGraphField(MultiGraphCAR(W, kind, exposure)), pt.as_tensor(rho)
            if not rho.ndim or rho.type.shape[-1] not in (None, len(W)):
                raise CarpmError(f"With {len(W)} graphs, the last axis of rho needs {len(W)} values.")
        else:
            law = AutoregressiveField("CAR", car_structure(graph, kind, exposure, logdet))
        return cls.from_law(law, [mean_over(mu, graph), sigma, rho], graph, **kwargs)


class SAR(GraphDistribution):
    """The simultaneous autoregression, N(μ, σ²Q⁻¹) with Q = (I − ρB)'(I − ρB).

    Parameters
    ----------
    W : Neighbors, or anything that it takes
        It may be asymmetric.
    rho : tensor_like
        Within ``W.rho_bounds(kind)``.
    sigma, mu : tensor_like
    kind : {"weighted", "homogeneous"}
        B is the row-standardised weights, or the weights themselves.
    logdet : {"auto", "eigenvalues", "sparse", "qdldl", "cholmod"}

    References
    ----------
    Whittle (1954).
    """

    @classmethod
    def dist(
        cls,
        W: GraphLike,
        rho: TensorLike,
        sigma: TensorLike = 1,
        mu: Mean = 0,
        kind: str = "weighted",
        *,
        logdet: str = "auto",
        **kwargs: Any,
    ) -> Tensor:
        graph = as_neighbors(W)
        law = AutoregressiveField("SAR", sar_structure(graph, kind, logdet))
        return cls.from_law(law, [mean_over(mu, graph), sigma, rho], graph, **kwargs)


class Leroux(GraphDistribution):
    """Leroux's field, N(μ, σ²Q⁻¹) with Q = ρH + (1 − ρ)I and H the graph Laplacian.

    Parameters
    ----------
    W : Neighbors, or anything that it takes
    rho : tensor_like
        From 0 (independence) up to but not including 1. An island has variance σ²/(1 − ρ).
    sigma, mu : tensor_like

    References
    ----------
    Leroux, Lei and Breslow (2000).
    """

    @classmethod
    def dist(cls, W: GraphLike, rho: TensorLike, sigma: TensorLike = 1, mu: Mean = 0, **kwargs: Any) -> Tensor:
        graph = as_neighbors(W)
        law = AutoregressiveField("Leroux", leroux(graph), least=0.0)
        return cls.from_law(law, [mean_over(mu, graph), sigma, rho], graph, **kwargs)
