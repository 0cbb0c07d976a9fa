"""Flat priors, with the changes of variable that make them easy for NUTS."""

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from pymc.logprob.transforms import Transform

from carpm.base.types import Array, Tensor
from carpm.distributions.base import Law, nothing_to_draw


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """A small matrix times a vector, with any batch dimensions."""
    return (matrix * vector[..., None, :]).sum(axis=-1)


class Flat(Law):
    """A flat prior on all that its transform reaches. The parameters are there only for the transform."""

    name = "Flat"

    def __init__(self, shape: tuple[int, ...], change: Transform, ndims: tuple[int, ...] = (0,)) -> None:
        self.shape, self.change, self.ndims = shape, change, ndims
        self.sampler_inputs = range(len(ndims))

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return pt.zeros_like(value.sum(axis=tuple(range(-len(self.shape), 0))))

    def centre(self, *parameters: Tensor) -> Tensor:
        return self.change.backward(pt.zeros(self.shape), None, None, *parameters)

    def draw(self, rng: Generator, *parameters: Array) -> Array:
        raise nothing_to_draw("A coefficient")

    def transform(self) -> Transform:
        return self.change


class Affine(Transform):
    """value = centre + matrix·z, on all the value's axes at once."""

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
        if self.ndim_supp == 1:
            return times(matrix, value)
        return times(matrix, value.reshape((*value.shape[: value.ndim - self.ndim_supp], -1))).reshape(value.shape)


class Steered(Affine):
    """`Affine`, after z is stretched along one unit `direction` and then shifted, by the two inputs."""

    def __init__(self, centre: Array, matrix: Array, direction: Array) -> None:
        super().__init__(centre, matrix)
        self.direction = direction

    @classmethod
    def along_level(cls, frame: Affine, X: Array) -> "Steered":
        """Stretch the direction that moves every row alike, if X has one."""
        columns = X @ frame.matrix
        level = np.linalg.lstsq(columns, np.ones(len(X)))[0]
        spanned = np.allclose(columns @ level, 1, atol=1e-5)
        return cls(frame.centre, frame.matrix, level / np.linalg.norm(level) if spanned else 0 * level)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._stretched(super().forward(value) - inputs[3], 1 / inputs[2])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return super().backward(self._stretched(value, inputs[2]) + inputs[3])

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return super().log_jac_det(value) + self.direction.any() * pt.log(inputs[2])

    def _stretched(self, z: Tensor, factor: Tensor) -> Tensor:
        return z + ((factor - 1) * (z * self.direction).sum(axis=-1))[..., None] * self.direction


class ByOutcome(Transform):
    """Coefficients by outcome: each column is `Steered` by its own stretch, and then all are mixed by a factor."""

    name = "rotated"
    ndim_supp = 2

    def __init__(self, centre: Array, column: Steered) -> None:
        self.centre, self.column = centre, column

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        rows = pt.linalg.solve_triangular(inputs[3], (value - self.centre).mT, lower=True, b_ndim=2)
        return self.column.forward(rows, None, None, inputs[2], 0).mT

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.centre + (inputs[3] @ self.column.backward(value.mT, None, None, inputs[2], 0)).mT

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        mixing = len(self.centre) * pt.log(pt.diagonal(inputs[3], axis1=-2, axis2=-1))
        return (self.column.log_jac_det(value.mT, None, None, inputs[2]) + mixing).sum(axis=-1)


class Negative(Transform):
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
