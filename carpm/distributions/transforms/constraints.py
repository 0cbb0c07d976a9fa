"""Changes of variable that keep a field on its constraints, or ρ inside its region."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from carpm.base import Array
from carpm.compat import Tensor
from carpm.linalg.nullspace import NullSpace
from carpm.ops.sparse import matvec


class NullSpaceTransform(Transform):
    """An isometry from free coordinates onto the fields that meet the constraints exactly."""

    name = "constrained"
    ndim_supp = 1

    def __init__(self, null: NullSpace) -> None:
        self.null = null

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.null.coordinates(value, matvec)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.null.embed(value, matvec)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value.sum(axis=-1))


class ColumnwiseNullSpaceTransform(NullSpaceTransform):
    ndim_supp = 2

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return super().forward(value.mT).mT

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return super().backward(value.mT).mT

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value.sum(axis=(-2, -1)))


class RadialTransform(Transform):
    """Each ray from zero is squeezed into the region by tanh."""

    name = "radial"
    ndim_supp = 1

    def __init__(self, gauge: Callable[[Tensor], Tensor], interior: Array) -> None:
        # Rays are measured in this unit, so that a sampler's first jitter stays well inside.
        self.gauge, self.count, self.unit = gauge, len(interior), 10 * interior[0]

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        gauge = self._gauge(value)
        return value * (pt.arctanh(gauge) / gauge)[..., None] / self.unit

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        gauge = self._gauge(self.unit * value)
        return self.unit * value * (pt.tanh(gauge) / gauge)[..., None]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """A radial map g → tanh g in d dimensions has the Jacobian sech²g · (tanh g / g)^(d − 1)."""
        gauge, count = self._gauge(self.unit * value), self.count
        log_radial_slope = 2 * (np.log(2) - gauge - pt.softplus(-2 * gauge))
        return log_radial_slope + (count - 1) * pt.log(pt.tanh(gauge) / gauge) + count * np.log(self.unit)

    def _gauge(self, value: Tensor) -> Tensor:
        return pt.maximum(self.gauge(value), 1e-12)
