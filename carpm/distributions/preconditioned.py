"""Latent fields that NUTS sees through the Laplace approximation of their posterior.

The data give each area a Gaussian pseudo-observation: a `weight` and a `pull`, so that the log
likelihood is near pull·x − weight·x²/2. The field is then its approximate conditional mean plus the
approximate covariance's root times z. That is non-centred where counts are sparse and centred where
they are large. It is only a change of variable, with its exact Jacobian: a poor approximation slows
the sampler and leaves the posterior as it is.
"""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from pymc.logprob.transforms import Transform

from carpm.base.types import Array, Tensor
from carpm.distributions.base import Law
from carpm.distributions.field import Field
from carpm.linalg.symbolic import Symbolic
from carpm.ops.sparse import Cholesky, combine, matvec

RIDGE = 1e-8  # keeps the factor regular where no data reach a null direction


class Preconditioned(Law):
    """A field with mean 0 and σ = 1. The parameters are the weights, the pulls and θ."""

    sampler_inputs = (0, 1)
    is_area_effect = True

    def __init__(self, field: Field) -> None:
        self.field, self.name, self.shape, self.ndims = (
            field,
            field.name,
            field.shape,
            (1, 1, *field.ndims[2:]),
        )

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return self.field.logp(value, pt.zeros(1), pt.as_tensor(1.0), *parameters[2:])

    def centre(self, *parameters: Tensor) -> Tensor:
        return pt.zeros(1)

    def draw(self, rng: Generator, *parameters: Array) -> Array:
        return self.field.unit(rng, *parameters[2:])

    def transform(self) -> Transform:
        null = self.field.null
        # A Kronecker product has too many constraints to solve for at each step.
        return self.field.transform() if null is not None and null.columns is None else _Laplace(self.field)


class _Laplace(Transform):
    """x = L'⁻¹(L⁻¹·pull + z), with LL' = Q + diag(weight).

    Constraints are met by taking out of the bracket its part along L⁻¹N. That part of z is then free,
    and `log_jac_det` gives it a standard normal density.
    """

    name = "laplace"
    ndim_supp = 1

    def __init__(self, field: Field) -> None:
        self.field = field

    @cached_property
    def symbolic(self) -> Symbolic:
        return Symbolic(self.field.terms)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        weight, pull, *theta = inputs[2:]
        factor, pairs = self._factor(inputs), zip(self.field.coefficients(*theta), self.field.terms)
        product = sum(pt.as_tensor(c)[..., None] * matvec(term, value) for c, term in pairs)
        return self._split(factor, factor.whiten(product + (weight + RIDGE) * value - pull))[0]

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        factor = self._factor(inputs)
        return factor.colour(self._split(factor, factor.whiten(inputs[3]) + value)[0])

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        factor = self._factor(inputs)
        return self._split(factor, value)[1] - factor.logdet() / 2

    def _factor(self, inputs: tuple[Tensor, ...]) -> Cholesky:
        return Cholesky(self.symbolic, combine(self.field.coefficients(*inputs[4:])), inputs[2] + RIDGE)

    def _split(self, factor: Cholesky, z: Tensor) -> tuple[Tensor, Tensor]:
        """z less its parts along the constraints, and the log density that those parts are given."""
        null, density = self.field.null, pt.zeros_like(z.sum(axis=-1))
        if null is None or null.columns is None or null.groups is None or not null.groups.shape[0]:
            return z, density
        groups = null.groups.tocsc()[:, self.symbolic.order]
        normals: list[Tensor] = []
        for column in null.columns.T:
            normal = factor.whiten(column)
            for earlier in normals:
                normal -= earlier * matvec(groups.T, matvec(groups, earlier * normal))
            lengths = pt.sqrt(matvec(groups, normal**2))
            normals.append(normal * matvec(groups.T, 1 / lengths))
            parts = matvec(groups, normals[-1] * z)
            z = z - normals[-1] * matvec(groups.T, parts)
            density -= (pt.log(lengths) + (parts**2 + np.log(2 * np.pi)) / 2).sum(axis=-1)
        return z, density


class Nugget(Law):
    """Independent N(0, 1) effects. The parameters are the weights and the pulls."""

    name = "Normal"
    ndims = (1, 1)
    sampler_inputs = (0, 1)
    is_area_effect = True

    def __init__(self, n: int) -> None:
        self.shape = (n,)

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return -(value**2 + np.log(2 * np.pi)).sum(axis=-1) / 2

    def centre(self, *parameters: Tensor) -> Tensor:
        return pt.zeros(1)

    def draw(self, rng: Generator, *parameters: Array) -> Array:
        return rng.standard_normal(self.shape)

    def transform(self) -> Transform:
        return _Shrunk()


class _Shrunk(Transform):
    name = "laplace"
    ndim_supp = 1

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (value - inputs[3] / (1 + inputs[2])) * pt.sqrt(1 + inputs[2])

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return inputs[3] / (1 + inputs[2]) + value / pt.sqrt(1 + inputs[2])

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return -pt.log1p(inputs[2]).sum(axis=-1) / 2
