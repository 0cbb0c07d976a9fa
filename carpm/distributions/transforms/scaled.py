"""A term of a mixed model at its own scale, which NUTS sees through the Laplace approximation at unit scale."""

import numpy as np
import pytensor.tensor as pt

from carpm.base import Array
from carpm.compat import Tensor
from carpm.distributions.gmrf import GMRF
from carpm.distributions.kronecker import KroneckerField, RotatedKronecker
from carpm.distributions.temporal import IndependentField
from carpm.distributions.transforms import ConditionalTransform
from carpm.distributions.transforms.laplace import DiagonalLaplaceTransform, LaplaceTransform


class ScaledLaplaceTransform(ConditionalTransform):
    """The weights and the information vector are of the term itself; for a Kronecker product, on its rotation."""

    name = "laplace"

    def __init__(self, field: GMRF, shape: tuple[int, ...]) -> None:
        self.field, self.shape, self.ndim_supp = field, shape, len(shape)
        self.unit: ConditionalTransform
        self.rotation: Array | None
        if isinstance(field, KroneckerField):
            self.rotation, self.unit = field.rotation, LaplaceTransform(RotatedKronecker(field))
            self.sampler_shape = (*shape[:-1], field.along.rank)
        else:
            self.rotation, self.sampler_shape = None, shape
            is_diagonal = isinstance(field, IndependentField) and field.null is None
            self.unit = DiagonalLaplaceTransform() if is_diagonal else LaplaceTransform(field)

    def origin(self, value: Tensor) -> Tensor:
        return pt.zeros((*value.type.shape[: -self.ndim_supp], *self.sampler_shape), value.dtype)

    def to_sampler(self, x: Tensor, *parameters: Tensor) -> Tensor:
        sigma, at_unit_scale = self._at_unit_scale(*parameters)
        rotated = x if self.rotation is None else x @ self.rotation
        return self._shaped(self.unit.to_sampler(flat(rotated, self.sampler_shape) / sigma, *at_unit_scale))

    def from_sampler(self, z: Tensor, *parameters: Tensor) -> Tensor:
        sigma, at_unit_scale = self._at_unit_scale(*parameters)
        rotated = self._shaped(sigma * self.unit.from_sampler(flat(z, self.sampler_shape), *at_unit_scale))
        return rotated if self.rotation is None else rotated @ self.rotation.T

    def log_jacobian(self, z: Tensor, *parameters: Tensor) -> Tensor:
        sigma, at_unit_scale = self._at_unit_scale(*parameters)
        of_scale = self.field.rank * pt.log(sigma[..., 0])
        return self.unit.log_jacobian(flat(z, self.sampler_shape), *at_unit_scale) + of_scale

    def _at_unit_scale(
        self, weight: Tensor, information_vector: Tensor, sigma: Tensor, *theta: Tensor
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        sigma = sigma[..., None]
        return sigma, (sigma**2 * weight, sigma * information_vector, *theta)

    def _shaped(self, values: Tensor) -> Tensor:
        return values if self.ndim_supp == 1 else values.reshape((*tuple(values.shape)[:-1], *self.sampler_shape))


def flat(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """With the last axes, which have this shape, as one."""
    return values if len(shape) == 1 else values.reshape((*tuple(values.shape)[: -len(shape)], int(np.prod(shape))))
