"""Fields of several outcomes: independent fields, mixed by a Cholesky factor."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorLike
from scipy.linalg import solve_triangular

from carpm.base import Array, ByArea, CarpmError
from carpm.compat import Tensor
from carpm.distributions.autoregressive import AutoregressiveField
from carpm.distributions.base import Law
from carpm.distributions.gmrf import GMRF, within
from carpm.distributions.intrinsic import IntrinsicField
from carpm.distributions.on_graph import GraphDistribution, Mean, mean_over
from carpm.distributions.transforms.constraints import ColumnwiseNullSpaceTransform
from carpm.neighbors import GraphLike, as_neighbors
from carpm.structures.autoregression import car_structure
from carpm.structures.intrinsic import IntrinsicStructure
from carpm.tables.by_area import in_graph_order


class MultivariateField(Law):
    """μ + UL', where each column of U is one `field`. The parameters are μ, L and θ for each outcome."""

    def __init__(self, name: str, field: GMRF, outcomes: int) -> None:
        self.name, self.field, self.shape = name, field, (*field.shape, outcomes)
        self.ndims_params = (2, 2, *(1 for _ in field.ndims_theta))

    def logp(self, value: Tensor, mu: Tensor, chol: Tensor, *theta: Tensor) -> Tensor:  # type: ignore[override]
        diagonal = pt.diagonal(chol, axis1=-2, axis2=-1)
        valid = pt.all(diagonal > 0, axis=-1)
        safe = pt.switch(valid[..., None, None], chol, np.eye(self.shape[1]))
        fields = pt.linalg.solve_triangular(safe, pt.swapaxes(value - mu, -1, -2), lower=True, b_ndim=2)
        each = self.field.logp(fields, pt.zeros(1), pt.as_tensor(1.0), *theta)
        return within((each - self.field.rank * pt.log(diagonal)).sum(axis=-1), valid)

    def draw(self, rng: np.random.Generator, mu: Array, chol: Array, *theta: Array) -> Array:  # type: ignore[override]
        if not (np.diag(chol) > 0).all():
            raise CarpmError(f"{self.name} needs a positive definite covariance.")
        fields = np.column_stack([self.field.standard_draw(rng, *own) for own in self._each(theta)])
        return mu + fields @ np.tril(chol).T

    def conditional_logp(self, value: Array, mu: Array, chol: Array, *theta: Array) -> Array | None:  # type: ignore[override]
        """All of an area's outcomes are left out together."""
        if self.field.null is not None:
            return None
        fields = solve_triangular(chol, (value - mu).T, lower=True)
        unit = np.zeros(1), np.ones(())
        each = [self.field.conditional_logp(x, *unit, *own) for x, own in zip(fields, self._each(theta))]
        return np.array(each).sum(axis=0) - np.log(np.diag(chol)).sum()

    def transform(self) -> Transform | None:
        return None if self.field.null is None else ColumnwiseNullSpaceTransform(self.field.null)

    def _each(self, theta: tuple[Array, ...]) -> list[tuple[Array, ...]]:
        return [tuple(part[j % len(part)] for part in theta) for j in range(self.shape[1])]


def _factor(cov: Tensor, chol: Tensor) -> tuple[Tensor, int]:
    """The Cholesky factor of the covariance between outcomes, and their number."""
    if (cov is None) == (chol is None):
        raise CarpmError("Give the covariance between outcomes as cov= or as its lower factor chol=, not both.")
    given = pt.as_tensor(cov if chol is None else chol).astype("float64")
    if given.ndim < 2:
        raise CarpmError("The covariance between outcomes must be a square matrix.")
    outcomes = given.type.shape[-1] or int(given.shape[-1].eval(mode="FAST_COMPILE"))
    given = pt.specify_shape(given, (*[None] * (given.ndim - 2), outcomes, outcomes))
    return (pt.linalg.cholesky(given) if chol is None else given), outcomes


class MultivariateCAR(GraphDistribution):
    """A proper CAR field of several outcomes, with values of shape (areas, outcomes).

    With one ρ the covariance is Q(ρ)⁻¹ ⊗ Σ, with Q as in `CAR`. With one for each outcome the value is
    μ + UL', where LL' = Σ and column j of U is a CAR field with ρ_j. So ρ_j belongs to the part of
    outcome j that the earlier outcomes do not explain, and the order of the outcomes matters.

    Parameters
    ----------
    W : Neighbors, or anything that it takes
    rho : tensor_like
        A scalar, or a last axis with one value for each outcome.
    cov, chol : tensor_like
        Σ, or its lower Cholesky factor L.
    mu : tensor_like
    kind, exposure, logdet
        As in `CAR`.

    References
    ----------
    Gelfand and Vounatsou (2003); Jin, Banerjee and Carlin (2007).
    """

    area_axis = -2

    @classmethod
    def dist(
        cls,
        W: GraphLike,
        rho: TensorLike,
        cov: TensorLike | None = None,
        mu: Mean = 0,
        kind: str = "weighted",
        exposure: ByArea | None = None,
        *,
        chol: TensorLike | None = None,
        logdet: str = "auto",
        **kwargs: Any,
    ) -> Tensor:
        graph, (chol, outcomes), rho = as_neighbors(W), _factor(cov, chol), pt.atleast_1d(pt.as_tensor(rho))
        if rho.type.shape[-1] not in (None, 1, outcomes):
            raise CarpmError(f"rho needs one value, or one for each of the {outcomes} outcomes.")
        model = car_structure(graph, kind, in_graph_order(exposure, graph, "exposure"), logdet)
        law = MultivariateField("MultivariateCAR", AutoregressiveField("MultivariateCAR", model), outcomes)
        return cls.from_law(law, [mean_over(mu, graph, outcomes=True), chol, rho], graph, **kwargs)


class MultivariateICAR(GraphDistribution):
    """The intrinsic field of several outcomes, with covariance H⁺ ⊗ Σ and shape (areas, outcomes).

    Each outcome sums to zero in each component.

    Parameters
    ----------
    W : Neighbors, or anything that it takes
    cov, chol : tensor_like
        Σ, or its lower Cholesky factor.
    scale : bool
        As in `ICAR`.

    References
    ----------
    Held and Rue (2010), equation 13.23, where Φ = Σ⁻¹.
    """

    @classmethod
    def dist(
        cls,
        W: GraphLike,
        cov: TensorLike | None = None,
        scale: bool = False,
        *,
        chol: TensorLike | None = None,
        **kwargs: Any,
    ) -> Tensor:
        graph, (chol, outcomes) = as_neighbors(W), _factor(cov, chol)
        field = IntrinsicField("MultivariateICAR", IntrinsicStructure.from_graph(graph), scale)
        return cls.from_law(
            MultivariateField("MultivariateICAR", field, outcomes), [np.zeros((1, 1)), chol], graph, **kwargs
        )
