"""The Kronecker product of a large sparse field and a small one, such as space and time."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from carpm.base import Array, Sparse
from carpm.base.qr import qr_r
from carpm.compat import Tensor
from carpm.distributions.gmrf import GMRF
from carpm.distributions.intrinsic import IntrinsicField
from carpm.latent.predictor import Field
from carpm.linalg.nullspace import NullSpace
from carpm.structures.intrinsic import Interaction

WORST_CONDITION = 1e13  # about periods^(4·order), of a walk's structure in its own differences


class KroneckerField(GMRF):
    """Q = Q_across ⊗ Q_along, with the index `along` running fastest. Its θ is theirs, in that order."""

    def __init__(self, name: str, across: GMRF, along: GMRF) -> None:
        self.name, self.across, self.along = name, across, along
        self.grid = across.shape[0], along.shape[0]
        self.shape, self.ndims_params = (across.shape[0] * along.shape[0],), across.ndims_params + along.ndims_theta
        self.terms = self.kron(along.terms)
        if across.null is not None or along.null is not None:
            first, second = (field.null or NullSpace.empty(field.shape[0]) for field in (across, along))
            self.null = first.kron(second)

    def kron(self, along_terms: list[Sparse]) -> list[Sparse]:
        """The matrices that go with `coefficients`, if these stand for the small field's."""
        return [sp.kron(first, second, format="csr") for first in self.across.terms for second in along_terms]

    def coefficients(self, *theta: Any) -> list[Any]:
        first, second = self.parted(theta)
        return [a * b for a in self.across.coefficients(*first) for b in self.along.coefficients(*second)]

    def logdet(self, *theta: Tensor) -> tuple[Tensor, Tensor]:
        first, second = self.parted(theta)
        (first_valid, across), (second_valid, along) = self.across.logdet(*first), self.along.logdet(*second)
        return first_valid & second_valid, self.along.rank * across + self.across.rank * along

    def sparse_form(self) -> Field:
        """On the `basis`, only the large field's constraints are left, for each of its columns."""
        basis, (constraints, pins), width = sp.csr_array(self.basis), self.across.constraints(), self.along.rank
        return Field(
            self.kron([basis.T @ M @ basis for M in self.along.terms]),
            sp.kron(constraints, sp.eye_array(width), format="csr"),
            (pins[:, None] * width + np.arange(width)).ravel(),
            sp.kron(sp.eye_array(self.grid[0]), basis, format="csr"),
            2 * self.across.rank * np.log(qr_r(self.basis).diagonal()).sum(),
            self.grid[1],
        )

    @cached_property
    def basis(self) -> Array:
        """Columns that meet the small field's constraints. A walk's differences do, and keep the precision banded."""
        count, constraints = self.grid[1], self.along.constraints()[0]
        order, constrained = constraints.shape[0], constraints.nonzero()[1].max(initial=0) + 1
        differences = block_diag(np.diff(np.eye(constrained), order, axis=1), np.eye(count - constrained))
        is_met = count ** (4 * order) < WORST_CONDITION and np.abs(constraints @ differences).max(initial=0) < 1e-9
        return differences if is_met else self.rotation

    def standard_draw(self, rng: np.random.Generator, *theta: Array) -> Array:
        first, second = self.parted(theta)
        values, vectors = self._spectrum(*second)
        columns = [self.across.standard_draw(rng, *first) for _ in values]
        return (np.transpose(columns) @ (vectors / np.sqrt(values)).T).ravel()

    def covariance_times(self, columns: Array, *theta: float) -> Array:
        (first, second), (n, count) = self.parted(theta), self.grid
        values, vectors = self._spectrum(*second)
        across = self.across.covariance_times(columns.reshape(n, -1), *first).reshape(n, count, -1)
        return ((vectors / values) @ vectors.T @ across).reshape(columns.shape)

    @cached_property
    def rotation(self) -> Array:
        """Orthonormal columns that meet the small field's constraints and, near enough, diagonalise its Q."""
        return self._spectrum(*[0.7 for _ in self.along.ndims_theta])[1]

    def _spectrum(self, *theta: Any) -> tuple[Array, Array]:
        null = self.along.null or NullSpace.empty(self.grid[1])
        values, vectors = np.linalg.eigh(null.project(null.project(self.along.precision(*theta).toarray()).T))
        return values[-self.along.rank :], null.project(vectors[:, -self.along.rank :])

    def parted(self, theta: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any]]:
        return theta[: len(self.across.ndims_theta)], theta[len(self.across.ndims_theta) :]


class RotatedKronecker:
    """A stand-in for the field on its `rotation`, in which the columns are independent copies of the large field."""

    def __init__(self, field: KroneckerField) -> None:
        vectors, null, count = field.rotation, field.across.null, field.along.rank
        self.coefficients, self.null = field.coefficients, null and null.repeated(count)
        self.terms = field.kron([sp.diags_array((vectors * (M @ vectors)).sum(axis=0)) for M in field.along.terms])


def as_product(field: GMRF) -> GMRF:
    """Return an interaction of two structures as their Kronecker product, and any other field as it is."""
    structure = getattr(field, "structure", None)
    if not isinstance(structure, Interaction) or isinstance(structure.first, Interaction):
        return field
    return KroneckerField(
        field.name, *(IntrinsicField("", part, False) for part in (structure.first, structure.second))
    )
