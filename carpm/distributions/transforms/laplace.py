"""Latent fields that NUTS sees through the Laplace approximation of their posterior.

The data give each area a Gaussian pseudo-observation: a weight w and an information vector b, so that the
log likelihood is near b·x − w·x²/2. The field is then its approximate conditional mean plus the
approximate covariance's root times z. That is non-centred where counts are sparse and centred where
they are large. It is only a change of variable, with its exact Jacobian: a poor approximation slows
the sampler and leaves the posterior as it is.
"""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp

from carpm.compat import Tensor
from carpm.distributions.gmrf import GMRF
from carpm.distributions.kronecker import KroneckerField, RotatedKronecker
from carpm.distributions.temporal import IndependentField
from carpm.distributions.transforms import ConditionalTransform
from carpm.linalg.symbolic import SymbolicFactor
from carpm.ops.sparse import Cholesky, combine, matvec

RIDGE = 1e-8  # keeps the factor regular where no data reach a null direction


class LaplaceTransform(ConditionalTransform):
    """x = L'⁻¹(L⁻¹b + z), with LL' = Q + diag(w).

    Constraints are met by taking out of the bracket its part along L⁻¹N. That part of z is then free,
    and `log_jacobian` gives it a standard normal density.
    """

    name = "laplace"

    def __init__(self, field: GMRF | RotatedKronecker, ridge: float = RIDGE) -> None:
        self.field, self.ridge = field, ridge

    @cached_property
    def symbolic(self) -> SymbolicFactor:
        return SymbolicFactor(self.field.terms)

    def to_sampler(self, x: Tensor, weight: Tensor, information_vector: Tensor, *theta: Tensor) -> Tensor:
        factor, pairs = self._factor(weight, theta), zip(self.field.coefficients(*theta), self.field.terms)
        product = sum(pt.as_tensor(c)[..., None] * matvec(term, x) for c, term in pairs)
        return self._split(factor, factor.whiten(product + (weight + self.ridge) * x - information_vector))[0]

    def from_sampler(self, z: Tensor, weight: Tensor, information_vector: Tensor, *theta: Tensor) -> Tensor:
        factor = self._factor(weight, theta)
        return factor.colour(self._split(factor, factor.whiten(information_vector) + z)[0])

    def log_jacobian(self, z: Tensor, weight: Tensor, information_vector: Tensor, *theta: Tensor) -> Tensor:
        factor = self._factor(weight, theta)
        return self._split(factor, z)[1] - factor.logdet() / 2

    def _factor(self, weight: Tensor, theta: tuple[Tensor, ...]) -> Cholesky:
        return Cholesky(self.symbolic, combine(self.field.coefficients(*theta)), weight + self.ridge)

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


class DiagonalLaplaceTransform(ConditionalTransform):
    """The same for Q = I."""

    name = "laplace"

    def to_sampler(self, x: Tensor, weight: Tensor, information_vector: Tensor) -> Tensor:
        return (x - information_vector / (1 + weight)) * pt.sqrt(1 + weight)

    def from_sampler(self, z: Tensor, weight: Tensor, information_vector: Tensor) -> Tensor:
        return information_vector / (1 + weight) + z / pt.sqrt(1 + weight)

    def log_jacobian(self, z: Tensor, weight: Tensor, information_vector: Tensor) -> Tensor:
        return -pt.log1p(weight).sum(axis=-1) / 2


class FieldTransform(ConditionalTransform):
    """Whichever of those suits a field at unit scale. The weights and the information are on its `rotation`."""

    name = "laplace"

    def __init__(self, field: GMRF) -> None:
        self.inner: ConditionalTransform
        self.is_rotated, self.rotation = isinstance(field, KroneckerField), sp.eye_array(field.shape[0], format="csr")
        if isinstance(field, KroneckerField):
            self.rotation = sp.kron(sp.eye_array(field.grid[0]), sp.csr_array(field.rotation), format="csr")
            self.inner = LaplaceTransform(RotatedKronecker(field))
        else:
            is_diagonal = isinstance(field, IndependentField) and field.null is None
            self.inner = DiagonalLaplaceTransform() if is_diagonal else LaplaceTransform(field)

    def origin(self, value: Tensor) -> Tensor:
        return pt.zeros(self.rotation.shape[1], value.dtype)

    def to_sampler(self, x: Tensor, *parameters: Tensor) -> Tensor:
        return self.inner.to_sampler(matvec(self.rotation.T, x) if self.is_rotated else x, *parameters)

    def from_sampler(self, z: Tensor, *parameters: Tensor) -> Tensor:
        x = self.inner.from_sampler(z, *parameters)
        return matvec(self.rotation, x) if self.is_rotated else x

    def log_jacobian(self, z: Tensor, *parameters: Tensor) -> Tensor:
        return self.inner.log_jacobian(z, *parameters)
