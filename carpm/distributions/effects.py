"""A mixed model's effects, and their unit-scale parts. NUTS sees them through their Laplace approximation."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from carpm.base import Array
from carpm.compat import Tensor
from carpm.distributions.base import Law
from carpm.distributions.gmrf import GMRF
from carpm.distributions.transforms import ConditionalTransform
from carpm.distributions.transforms.laplace import DiagonalLaplaceTransform, LaplaceTransform
from carpm.distributions.transforms.scaled import ScaledLaplaceTransform, flat


class _AreaEffect(Law):
    """The first two parameters are the data's weights and information vector."""

    sampler_inputs = (0, 1)
    is_area_effect = starts_at_origin = True

    def shown(self, parameters: Sequence[Tensor]) -> list[Tensor]:
        own = super().shown(parameters)
        return [pt.constant(0), *(own or [pt.constant(1)])] if self.name == "Normal" else own

    def support_point(self, *parameters: Tensor) -> Tensor:
        """Near the posterior mean given the parameters."""
        change = self.transform()
        if not isinstance(change, ConditionalTransform):
            return pt.zeros(1)
        return change.from_sampler(change.origin(pt.zeros(self.shape)), *parameters)


class StructuredEffect(_AreaEffect):
    """A field with mean 0 and σ = 1. Its further parameters are θ."""

    def __init__(self, field: GMRF) -> None:
        self.field, self.name, self.shape = field, field.name, field.shape
        self.ndims_params = (1, 1, *field.ndims_theta)

    def logp(self, value: Tensor, weight: Tensor, information_vector: Tensor, *theta: Tensor) -> Tensor:  # type: ignore[override]
        return self.field.logp(value, pt.zeros(1), pt.as_tensor(1.0), *theta)

    def draw(self, rng: np.random.Generator, weight: Array, information_vector: Array, *theta: Array) -> Array:  # type: ignore[override]
        return self.field.standard_draw(rng, *theta)

    def transform(self) -> Transform:
        null = self.field.null
        # A Kronecker product has too many constraints to solve for at each step.
        return self.field.transform() if null is not None and null.columns is None else LaplaceTransform(self.field)


class ScaledEffect(_AreaEffect):
    """A field with mean 0, in a `shape`. Its further parameters are σ and θ."""

    def __init__(self, field: GMRF, shape: tuple[int, ...]) -> None:
        self.field, self.name, self.shape = field, field.name, shape
        self.ndims_params = (1, 1, 0, *field.ndims_theta)
        self._transform = ScaledLaplaceTransform(field, shape)

    def logp(self, value: Tensor, weight: Tensor, information_vector: Tensor, *parameters: Tensor) -> Tensor:  # type: ignore[override]
        return self.field.logp(flat(value, self.shape), pt.zeros(1), *parameters)

    def draw(self, rng: np.random.Generator, weight: Array, information_vector: Array, *parameters: Array) -> Array:  # type: ignore[override]
        return self.field.draw(rng, np.zeros(1), *parameters).reshape(self.shape)

    def transform(self) -> Transform:
        return self._transform


class UnstructuredEffect(_AreaEffect):
    """Independent N(0, 1) effects."""

    name = "Normal"
    ndims_params = (1, 1)

    def __init__(self, n: int) -> None:
        self.shape = (n,)

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return -(value**2 + np.log(2 * np.pi)).sum(axis=-1) / 2

    def draw(self, rng: np.random.Generator, *parameters: Array) -> Array:
        return rng.standard_normal(self.shape)

    def transform(self) -> Transform:
        return DiagonalLaplaceTransform()
