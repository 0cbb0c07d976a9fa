"""A field as an effect of a mixed model, and as NUTS sees any latent field."""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from carpm.base import Array
from carpm.compat import Tensor
from carpm.distributions.base import Law
from carpm.distributions.gmrf import GMRF
from carpm.distributions.transforms import ConditionalTransform
from carpm.distributions.transforms.laplace import FieldTransform
from carpm.ops.sparse import matvec


class ScaledEffect(Law):
    """A field in a `shape`. Its parameters are μ, which is zero, and σ and θ."""

    starts_at_origin = True

    def __init__(self, field: GMRF, shape: tuple[int, ...]) -> None:
        self.field, self.name, self.shape = field, field.name, shape
        self.ndims_params = (0, 0, *field.ndims_theta)

    def logp(self, value: Tensor, mu: Tensor, *parameters: Tensor) -> Tensor:  # type: ignore[override]
        return self.field.logp(_reshaped(value, self.shape, self.field.shape), mu[..., None], *parameters)

    def draw(self, rng: np.random.Generator, *parameters: Array) -> Array:
        return self.field.draw(rng, *parameters).reshape(self.shape)

    def transform(self) -> Transform:
        return NonCentred(self.field, self.shape)


class NonCentred(ConditionalTransform):
    """The field is σ times free coordinates on its constraints."""

    name = "noncentred"

    def __init__(self, field: GMRF, shape: tuple[int, ...]) -> None:
        self.field, self.shape, self.ndim_supp = field, shape, len(shape)

    def origin(self, value: Tensor) -> Tensor:
        return pt.zeros((*value.type.shape[: -self.ndim_supp], self.field.rank), value.dtype)

    def to_sampler(self, x: Tensor, mu: Tensor, sigma: Tensor, *theta: Tensor) -> Tensor:
        unit = _reshaped(x, self.shape, self.field.shape) / sigma[..., None]
        return unit if self.field.null is None else self.field.null.coordinates(unit, matvec)

    def from_sampler(self, z: Tensor, mu: Tensor, sigma: Tensor, *theta: Tensor) -> Tensor:
        unit = z if self.field.null is None else self.field.null.embed(z, matvec)
        return _reshaped(sigma[..., None] * unit, self.field.shape, self.shape)

    def log_jacobian(self, z: Tensor, mu: Tensor, sigma: Tensor, *theta: Tensor) -> Tensor:
        return self.field.rank * pt.log(sigma) + pt.zeros_like(z.sum(axis=-1))


class SteeredField(Law):
    """A field with mean 0 and σ = 1. Before its θ come the data's weights and information, which only steer NUTS."""

    starts_at_origin = True

    def __init__(self, field: GMRF) -> None:
        self.field, self.name, self.shape, self.change = field, field.name, field.shape, FieldTransform(field)
        self.ndims_params = (1, 1, *field.ndims_theta)

    def logp(self, value: Tensor, weight: Tensor, information: Tensor, *theta: Tensor) -> Tensor:  # type: ignore[override]
        return self.field.logp(value, pt.zeros(1), pt.as_tensor(1.0), *theta)

    def support_point(self, *parameters: Tensor) -> Tensor:
        """It is near the posterior mean given the parameters."""
        return self.change.from_sampler(self.change.origin(parameters[0]), *parameters)

    def draw(self, rng: np.random.Generator, weight: Array, information: Array, *theta: Array) -> Array:  # type: ignore[override]
        return self.field.standard_draw(rng, *theta)

    def transform(self) -> Transform:
        return self.change


def _reshaped(values: Tensor, before: tuple[int, ...], after: tuple[int, ...]) -> Tensor:
    """Give the last axes another shape."""
    return values if before == after else values.reshape((*tuple(values.shape)[: -len(before)], *after))
