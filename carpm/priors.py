"""Objective and penalised-complexity priors, as PyMC distributions.

The proper ones are normalised and have random draws. In every signature, `W` is a `Neighbors` or
anything that it takes; `X` is the design matrix, by default an intercept alone; and `kind`,
`exposure` and `logdet` are as in `carpm.CAR`.
"""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorLike

from carpm.base import ByArea, CarpmError, warn
from carpm.compat import Tensor
from carpm.distributions.base import CarpmDistribution
from carpm.distributions.parameters import DependencePrior, ScalePrior, UniformRegionPrior
from carpm.linalg.links import LogitLink, LogLink
from carpm.linalg.logdet import log_determinant
from carpm.neighbors import GraphLike, Graphs, adjacency_of, as_neighbors
from carpm.prior_densities import objective
from carpm.prior_densities.density import GammaPrecisions, PriorDensity, uniform
from carpm.prior_densities.pc_mixing import mixing_prior
from carpm.regression.design_only import design_only
from carpm.structures.multi_graph import MultiGraphCAR, is_graph_list

__all__ = [
    "CARReference", "GammaPrecision", "ICARGamma", "ICARJeffreys", "ICARReference", "IndependenceJeffreys",
    "JeffreysRule", "ModifiedJeffreys", "PCMixing", "PCSigma", "ScaleInvariant", "UniformRho",
]  # fmt: skip


class _OnDependence(CarpmDistribution):
    @classmethod
    def from_prior(cls, prior: PriorDensity, **kwargs: Any) -> Tensor:
        return cls.from_law(DependencePrior(prior), [], **kwargs)


class UniformRho(_OnDependence):
    """Uniform on every valid ρ: an interval for one graph, a convex region for a list of graphs."""

    @classmethod
    def dist(cls, W: Graphs, kind: str = "weighted", **kwargs: Any) -> Tensor:
        if is_graph_list(W):
            # The region is the same for all the kinds but the weighted one.
            model = MultiGraphCAR(W, "homogeneous" if kind == "rates" else kind, None)
            return cls.from_law(UniformRegionPrior(model), [], **kwargs)
        return cls.from_prior(uniform(LogitLink(*as_neighbors(W).rho_bounds(kind))), **kwargs)


class ModifiedJeffreys(_OnDependence):
    """The independence Jeffreys density of ρ to a `power` below 1, which makes it proper.

    References
    ----------
    Song and De Oliveira (2011), section 3.2.
    """

    @classmethod
    def dist(
        cls, W: GraphLike, kind: str = "weighted", power: float = 0.5, *, logdet: str = "auto", **kwargs: Any
    ) -> Tensor:
        determinant = log_determinant(as_neighbors(W), kind, logdet)
        return cls.from_prior(objective.modified_jeffreys(determinant, power), **kwargs)


class IndependenceJeffreys(_OnDependence):
    """π(ρ)² ∝ Σg² − (Σg)²/n, with g = λ/(1 − ρλ). It is improper, and goes with π(σ) ∝ 1/σ.

    The posterior is improper too if the mean can take up an extreme eigenvector, as a flat intercept
    does for the weighted kind on a connected map. The templates check this; your own model does not.

    References
    ----------
    De Oliveira (2009), equation 8.
    """

    def __new__(cls, name: str, W: GraphLike, kind: str = "weighted", **kwargs: Any) -> Tensor:
        graph = as_neighbors(W)
        if not adjacency_of(graph).component_labels.any() and (
            kind == "weighted" or np.ptp(graph.sparse.sum(axis=1)) == 0
        ):
            warn("With an intercept this prior gives an improper posterior on this graph. Use ModifiedJeffreys.")
        return super().__new__(cls, name, graph, kind, **kwargs)

    @classmethod
    def dist(cls, W: GraphLike, kind: str = "weighted", *, logdet: str = "auto", **kwargs: Any) -> Tensor:
        return cls.from_prior(objective.jeffreys(log_determinant(as_neighbors(W), kind, logdet), 1.0), **kwargs)


class JeffreysRule(_OnDependence):
    """det(X'QX)^½ times `IndependenceJeffreys`, for `model` "car", "sar" or "spatial_lag".

    It goes with ``ScaleInvariant(power=1 + p)``, for X with p columns.

    References
    ----------
    De Oliveira (2009), Theorem 1.
    """

    @classmethod
    def dist(
        cls,
        W: GraphLike,
        X: ByArea | None = None,
        kind: str = "weighted",
        *,
        model: str = "car",
        exposure: ByArea | None = None,
        logdet: str = "auto",
        **kwargs: Any,
    ) -> Tensor:
        prior = objective.rho_prior("jeffreys_rule", design_only(W, X, model, logdet, kind, exposure))
        return cls.from_prior(prior, **kwargs)


class CARReference(_OnDependence):
    """The reference prior of a CAR model's ρ: π² ∝ tr V² − (tr V)²/(n − p). It is improper.

    V is dΣ/dρ · Σ⁻¹ on the contrasts that are free of X. It goes with π(σ) ∝ 1/σ.

    References
    ----------
    De Oliveira (2009), Remark 4.
    """

    @classmethod
    def dist(
        cls,
        W: GraphLike,
        X: ByArea | None = None,
        kind: str = "weighted",
        *,
        exposure: ByArea | None = None,
        logdet: str = "auto",
        **kwargs: Any,
    ) -> Tensor:
        return cls.from_prior(objective.car_reference(design_only(W, X, "car", logdet, kind, exposure)), **kwargs)


class ICARReference(_OnDependence):
    """The reference prior of τ_c, the ratio of the noise's variance to the ICAR field's.

    τ²π(τ)² ∝ Σa² − (Σa)²/(n − p), with a = ξ/(τ + ξ) and ξ the eigenvalues of H⁺ on the contrasts that
    are free of X. It is proper unless some ξ are zero, as on a map of several components with one
    intercept. It has no mean.

    References
    ----------
    Keefe, Ferreira and Franck (2019), equation 19.
    """

    @classmethod
    def dist(cls, W: GraphLike, X: ByArea | None = None, *, logdet: str = "auto", **kwargs: Any) -> Tensor:
        return cls.from_prior(objective.icar_reference(design_only(W, X, "icar", logdet)), **kwargs)


class ICARJeffreys(_OnDependence):
    """The independence Jeffreys density of τ_c or, with `rule`, the Jeffreys-rule one.

    Both give an improper posterior, so only ``.dist`` works: use it with ``pm.logp`` to plot them.

    References
    ----------
    Keefe, Ferreira and Franck (2019), equations 20 and 21.
    """

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Tensor:
        raise objective.improper_icar("A Jeffreys prior")

    @classmethod
    def dist(
        cls, W: GraphLike, X: ByArea | None = None, rule: bool = False, *, logdet: str = "auto", **kwargs: Any
    ) -> Tensor:
        return cls.from_prior(objective.icar_jeffreys(design_only(W, X, "icar", logdet), rule), **kwargs)


class ICARGamma(_OnDependence):
    """The prior on τ_c implied by gamma priors on the precisions of the `noise` and of the `field`.

    Each is a (shape, rate) pair. Given τ_c, σ is ``GammaPrecision(a₁ + a₂, b₁ + b₂·τ_c)``.

    References
    ----------
    Keefe, Ferreira and Franck (2019), equation 25.
    """

    @classmethod
    def dist(
        cls, noise: tuple[float, float] = (0.001, 0.001), field: tuple[float, float] = (0.001, 0.001), **kwargs: Any
    ) -> Tensor:
        if not min(*noise, *field) > 0:
            raise CarpmError("The shapes and rates of noise and field must be positive.")
        return cls.from_prior(GammaPrecisions("gamma", LogLink(field[1] / noise[1]), noise, field), **kwargs)


class ScaleInvariant(CarpmDistribution):
    """The improper prior π(σ) ∝ σ^−power. Use it only for the scale of observed data."""

    @classmethod
    def dist(cls, power: float = 1, **kwargs: Any) -> Tensor:
        return cls.from_law(ScalePrior(proper=False), [(power - 1) / 2, 0.0], **kwargs)


class GammaPrecision(CarpmDistribution):
    """The prior on σ under which 1/σ² is gamma with shape `alpha` and rate `beta`."""

    @classmethod
    def dist(cls, alpha: TensorLike, beta: TensorLike, **kwargs: Any) -> Tensor:
        return cls.from_law(ScalePrior(proper=True), [alpha, beta], **kwargs)


class PCSigma(CarpmDistribution):
    """The penalised-complexity prior of a standard deviation: exponential, with P(σ > upper) = probability.

    References
    ----------
    Riebler, Sørbye, Simpson and Rue (2016).
    """

    @classmethod
    def dist(cls, upper: float = 1.0, probability: float = 0.01, **kwargs: Any) -> Tensor:
        if not (upper > 0 and 0 < probability < 1):
            raise CarpmError("upper must be positive, and probability strictly between 0 and 1.")
        cls.check_keywords(kwargs)
        return pm.Exponential.dist(lam=-np.log(probability) / upper, **kwargs)


class PCMixing(_OnDependence):
    """The penalised-complexity prior of BYM2's mixing weight, with P(ρ < upper) = probability.

    It is exponential in the distance from a field with no spatial part. The distance leaves out each
    component's overall level, which keeps it finite at ρ = 1.

    Notes
    -----
    With the levels, some of the prior would lie within rounding error of 1. As the distance is finite, the exponential
    is truncated, and its rate is solved to meet the statement.

    References
    ----------
    Riebler, Sørbye, Simpson and Rue (2016).
    """

    @classmethod
    def dist(cls, W: GraphLike, upper: float = 0.5, probability: float = 2 / 3, **kwargs: Any) -> Tensor:
        return cls.from_prior(mixing_prior(as_neighbors(W), upper, probability), **kwargs)
