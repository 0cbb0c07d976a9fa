"""A latent field of the user's own model, which NUTS sees as it does those of `glmm`."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.traversal import ancestors
from pytensor.tensor.sharedvar import TensorSharedVariable

from carpm.base import Array, CarpmError
from carpm.compat import Tensor
from carpm.distributions.base import Law, law_of
from carpm.distributions.bym2 import BYM2Law
from carpm.distributions.gmrf import GMRF
from carpm.distributions.intrinsic import ICAR
from carpm.distributions.kronecker import as_product
from carpm.distributions.labels import label_areas
from carpm.distributions.multivariate import MultivariateField
from carpm.distributions.of_field import OfField, over_areas, unpacked
from carpm.distributions.on_graph import Mean, mean_over
from carpm.distributions.temporal import IndependentField
from carpm.distributions.transforms import ConditionalTransform
from carpm.distributions.transforms.laplace import FieldTransform
from carpm.ops.expressions import rebuilt
from carpm.ops.sparse import matvec


class InformedTransform(ConditionalTransform):
    name = "laplace"

    def __init__(self, field: GMRF) -> None:
        if field.null is not None and field.null.columns is None and as_product(field) is field:
            raise CarpmError("Informed takes an interaction of two structures. Put any inner one second.")
        self.field, self.unit = field, FieldTransform(as_product(field))

    def origin(self, value: Tensor) -> Tensor:
        return self.unit.origin(value)

    def to_sampler(self, x: Tensor, *parameters: Tensor) -> Tensor:
        return self.unit.to_sampler((x - parameters[2]) / parameters[3], *self._site(*parameters))

    def from_sampler(self, z: Tensor, *parameters: Tensor) -> Tensor:
        return parameters[2] + parameters[3] * self.unit.from_sampler(z, *self._site(*parameters))

    def log_jacobian(self, z: Tensor, *parameters: Tensor) -> Tensor:
        return self.unit.log_jacobian(z, *self._site(*parameters)) + self.field.rank * pt.log(parameters[3])

    def _site(self, estimate: Tensor, precision: Tensor, mu: Tensor, sigma: Tensor, *theta: Tensor) -> list[Tensor]:
        weight, rotation = pt.maximum(precision, 0) * np.ones(self.field.shape), self.unit.rotation
        information = matvec(rotation.T, weight * (estimate - mu))
        return [sigma**2 * matvec(rotation.power(2).T, weight), sigma * information, *theta]


class InformedField(Law):
    """The estimates and their precisions come before the field's own parameters."""

    starts_at_origin = True

    def __init__(self, field: GMRF) -> None:
        self.field, self.name, self.shape, self.graph = field, field.name, field.shape, field.graph
        self.ndims_params, self._transform = (1, 1, *field.ndims_params), InformedTransform(field)

    def logp(self, value: Tensor, estimate: Tensor, precision: Tensor, *own: Tensor) -> Tensor:  # type: ignore[override]
        return self.field.logp(value, *own)

    def support_point(self, *parameters: Tensor) -> Tensor:
        return self._transform.from_sampler(self._transform.origin(parameters[0]), *parameters)

    def draw(self, rng: np.random.Generator, estimate: Array, precision: Array, *own: Array) -> Array:  # type: ignore[override]
        return self.field.draw(rng, *own)

    def full_conditionals(self, value: Array, *parameters: Array) -> tuple[Array, Array] | None:
        return self.field.full_conditionals(value, *parameters[2:])

    def transform(self) -> Transform:
        return self._transform


class Informed(OfField):
    """A latent field that NUTS sees through a Gaussian approximation of its posterior, as it does in `glmm`.

    The distribution is that of `field`. The estimates only steer the sampler: the field is centred where they are
    precise and non-centred where they are not. Poor ones make it slower, and never change the posterior.

    Parameters
    ----------
    field : tensor
        An unnamed field with its own σ, such as ``carpm.Leroux.dist(W, rho, sigma)``; or ``pm.Normal.dist(mu, sigma)``
        for independent effects. `BYM2` gives the sum of two variables, NAME_structured and NAME_unstructured.
        A field of several outcomes is made of NAME_0, NAME_1 and so on, and takes a column of estimates for each.
    estimate : tensor_like
        The field's value in each area, from that area's data alone. It may depend on other variables. For counts y
        with the mean E·exp(a + field), it is log((y + ½)/E) − a.
    precision : tensor_like
        One over each estimate's variance, and 0 for an area with no data. For those counts it is y + ½.

    Notes
    -----
    For y cases out of n trials the estimate is log((y + ½)/(n − y + ½)), less the rest of the predictor, and the
    precision is (y + ½)(n − y + ½)/(n + 1). For m normal rows they are the rows' mean and m/noise². With several
    fields, add the smallest first, and subtract each from the next one's estimate.

    Examples
    --------
    >>> u = carpm.Informed("u", carpm.ICAR.dist(W, sigma), np.log((y + 0.5) / E) - intercept, y + 0.5, dims="area")
    """

    def __new__(cls, name: str, field: Tensor, estimate: Mean, precision: Mean, **kwargs: Any) -> Tensor:
        law = law_of(field)
        if not isinstance(law, BYM2Law | MultivariateField) or field.name is not None or field.ndim != len(law.shape):
            return super().__new__(cls, name, field, estimate, precision, **kwargs)
        if others := set(kwargs) - {"dims"}:
            raise CarpmError(f"{law.name} is made of several variables, so Informed takes no {min(others)}= with it.")
        parameters, dims = field.owner.op.dist_params(field.owner), kwargs.get("dims")
        in_parts = _bym2_in_parts if isinstance(law, BYM2Law) else _outcomes_in_turn
        total = pm.Deterministic(name, in_parts(name, law, parameters, estimate, precision, dims), dims=dims)
        label_areas(total, law.graph, -len(law.shape))
        return total

    @classmethod
    def dist(cls, field: Tensor, estimate: Mean, precision: Mean, **kwargs: Any) -> Tensor:
        law: GMRF
        if getattr(field, "owner", None) and isinstance(field.owner.op, pm.Normal) and field.name is None:
            law, own = _independent(field, estimate, precision)
        else:
            law, own = unpacked(field, "Informed", "pm.Normal, BYM2, a multivariate field, ")
        estimate, precision = over_areas(estimate, law, "estimate"), over_areas(precision, law, "precision")
        if np.any(getattr(precision, "data", 0) < 0):
            raise CarpmError("precision must not be negative. For an area with no data it is 0.")
        # If pm.set_data could change them, PyMC 5 would draw the field afresh for predictions.
        model = pm.Model.get_context(error_if_none=False)
        kept = model.basic_RVs if model else []
        data = [v for v in ancestors([estimate, precision], kept) if isinstance(v, TensorSharedVariable)]
        frozen = rebuilt([estimate, precision], {v: pt.as_tensor(v.get_value()) for v in data}, kept)
        return cls.from_law(InformedField(law), [*frozen, *own], **kwargs)


def _bym2_in_parts(name: str, law: Any, parameters: list[Tensor], estimate: Mean, precision: Mean, dims: Any) -> Tensor:
    mu, sigma, rho = parameters
    estimate, precision = over_areas(estimate, law, "estimate") - mu, over_areas(precision, law, "precision")
    smooth, rough = ICAR.dist(law.graph, sigma * rho**0.5, scale=True), sigma * (1 - rho) ** 0.5
    # For the structured part, the unstructured one is integrated out.
    structured = Informed(f"{name}_structured", smooth, estimate, precision / (1 + precision * rough**2), dims=dims)
    noise = pm.Normal.dist(0, rough, shape=law.shape)
    return mu + structured + Informed(f"{name}_unstructured", noise, estimate - structured, precision, dims=dims)


def _outcomes_in_turn(
    name: str, law: Any, parameters: list[Tensor], estimate: Mean, precision: Mean, dims: Any
) -> Tensor:
    """Each outcome has a field of its own, for what those before it do not explain."""
    mu, chol, *theta = parameters
    by_area = {"estimate": estimate, "precision": precision}
    estimates, precisions = (mean_over(v, law.graph, True, key) * np.ones(law.shape) for key, v in by_area.items())
    total, law.field.graph = mu * np.ones(law.shape), law.graph
    for j in range(law.shape[1]):
        own = law.field.dist(np.zeros(1), chol[j, j], *(values[j % values.shape[0]] for values in theta))
        part = Informed(f"{name}_{j}", own, estimates[:, j] - total[:, j], precisions[:, j], dims=dims and dims[0])
        total += pt.outer(part, pt.tril(chol)[:, j] / chol[j, j])
    return total


def _independent(field: Tensor, *by_area: Mean) -> tuple[GMRF, list[Tensor]]:
    mu, sigma = field.owner.op.dist_params(field.owner)
    lengths = {length for values in (field, *by_area) for length in pt.as_tensor(values).type.shape} - {None, 1}
    if len(lengths) != 1 or field.ndim > 1 or not all(sigma.type.broadcastable):
        raise CarpmError(
            "For independent effects give one sigma and their number, as in pm.Normal.dist(0, s, shape=n)."
        )
    return IndependentField(lengths.pop()), [pt.atleast_1d(mu), sigma.squeeze()]
