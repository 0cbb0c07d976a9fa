"""Changes of variable that give coefficients a posterior near the standard normal."""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorLike

from carpm.base import Array
from carpm.compat import Tensor
from carpm.distributions.transforms import ConditionalTransform
from carpm.ops.expressions import batched_matvec


class Affine(Transform):
    """value = centre + matrix·z, for a vector or a scalar."""

    name = "rotated"

    def __init__(self, centre: Array, matrix: Array) -> None:
        self.centre, self.matrix, self.ndim_supp = centre, matrix, np.ndim(centre)
        self.inverse, self.log_volume = np.linalg.inv(matrix), np.linalg.slogdet(matrix)[1]

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._apply(self.inverse, value - self.centre)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.centre + self._apply(self.matrix, value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value.sum(axis=tuple(range(-self.ndim_supp, 0)))) + self.log_volume

    def _apply(self, matrix: Array, value: Tensor) -> Tensor:
        return batched_matvec(matrix, value) if self.ndim_supp else matrix.item() * value


class InterceptScaledAffine(ConditionalTransform):
    """A `rotation` of z, after z is scaled along the direction that moves every row of X alike, and then shifted."""

    name = "rotated"

    def __init__(self, rotation: Affine, X: Array) -> None:
        columns = X @ rotation.matrix
        level = np.linalg.lstsq(columns, np.ones(len(X)))[0]
        has_intercept = np.allclose(columns @ level, 1, atol=1e-5)
        self.rotation, self.direction = rotation, level / np.linalg.norm(level) if has_intercept else 0 * level

    def to_sampler(self, beta: Tensor, scale: Tensor, shift: TensorLike) -> Tensor:
        return _stretched(self.rotation.forward(beta) - shift, self.direction, 1 / scale)

    def from_sampler(self, z: Tensor, scale: Tensor, shift: TensorLike) -> Tensor:
        return self.rotation.backward(_stretched(z, self.direction, scale) + shift)

    def log_jacobian(self, z: Tensor, scale: Tensor, shift: TensorLike) -> Tensor:
        return self.rotation.log_jac_det(z) + self.direction.any() * pt.log(scale)


class StretchedAffine(ConditionalTransform):
    """A `rotation` of z, after z is scaled along each of some unit `directions` in turn."""

    name = "rotated"

    def __init__(self, rotation: Affine, directions: list[Array]) -> None:
        self.rotation, self.directions = rotation, directions

    def to_sampler(self, beta: Tensor, *scales: Tensor) -> Tensor:
        z = self.rotation.forward(beta)
        for direction, scale in zip(self.directions[::-1], scales[::-1]):
            z = _stretched(z, direction, 1 / scale)
        return z

    def from_sampler(self, z: Tensor, *scales: Tensor) -> Tensor:
        for direction, scale in zip(self.directions, scales):
            z = _stretched(z, direction, scale)
        return self.rotation.backward(z)

    def log_jacobian(self, z: Tensor, *scales: Tensor) -> Tensor:
        return self.rotation.log_jac_det(z) + sum(map(pt.log, scales), 0.0)


def _stretched(z: Tensor, direction: TensorLike, scale: Tensor) -> Tensor:
    return z + ((scale - 1) * (z * direction).sum(axis=-1))[..., None] * direction


class OutcomeAffine(ConditionalTransform):
    """Coefficients by outcome: each `column` has its own intercept scale, and then all are mixed by a factor."""

    name = "rotated"
    ndim_supp = 2

    def __init__(self, centre: Array, column: InterceptScaledAffine) -> None:
        self.centre, self.column = centre, column

    def to_sampler(self, beta: Tensor, scales: Tensor, chol: Tensor) -> Tensor:
        rows = pt.linalg.solve_triangular(chol, (beta - self.centre).mT, lower=True, b_ndim=2)
        return self.column.to_sampler(rows, scales, 0).mT

    def from_sampler(self, z: Tensor, scales: Tensor, chol: Tensor) -> Tensor:
        return self.centre + (chol @ self.column.from_sampler(z.mT, scales, 0)).mT

    def log_jacobian(self, z: Tensor, scales: Tensor, chol: Tensor) -> Tensor:
        mixing = len(self.centre) * pt.log(pt.diagonal(chol, axis1=-2, axis2=-1))
        return (self.column.log_jacobian(z.mT, scales, 0) + mixing).sum(axis=-1)


class NegativeSoftplus(Transform):
    """value = −scale·softplus(start + z): linear far from zero, and never past it."""

    name = "negative"
    ndim_supp = 0

    def __init__(self, centre: float, scale: float) -> None:
        self.start, self.scale = max(-centre / scale, 0.0), scale

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return -value / self.scale + pt.log1mexp(value / self.scale) - self.start

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return -self.scale * pt.softplus(self.start + value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return np.log(self.scale) - pt.softplus(-self.start - value)


class Held(ConditionalTransform):
    """A change of variable whose parameters are held at these values."""

    def __init__(self, change: ConditionalTransform, *parameters: Array) -> None:
        self.name, self.ndim_supp, self.change = change.name, change.ndim_supp, change
        self.parameters = [pt.as_tensor(parameter) for parameter in parameters]

    def to_sampler(self, value: Tensor) -> Tensor:
        return self.change.to_sampler(value, *self.parameters)

    def from_sampler(self, z: Tensor) -> Tensor:
        return self.change.from_sampler(z, *self.parameters)

    def log_jacobian(self, z: Tensor) -> Tensor:
        return self.change.log_jacobian(z, *self.parameters)
