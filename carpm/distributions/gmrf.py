"""Gaussian fields whose precision is a weighted sum of fixed sparse matrices."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp

from carpm.base import Array, CarpmError, Sparse
from carpm.compat import Tensor
from carpm.distributions.base import Law
from carpm.distributions.transforms.constraints import NullSpaceTransform
from carpm.latent.predictor import Field
from carpm.linalg.factor import Pencil
from carpm.linalg.nullspace import NullSpace
from carpm.ops.sparse import matvec


class GMRF(Law):
    """N(μ, σ²Q⁺) with Q = Σ c_k(θ) M_k. The parameters are μ, σ and then θ."""

    terms: list[Sparse]
    null: NullSpace | None = None
    ndims_params: tuple[int, ...] = (1, 0, 0)

    @abstractmethod
    def coefficients(self, *theta: Any) -> Sequence[Any]:
        """The c_k, for numbers or for tensors."""

    @abstractmethod
    def logdet(self, *theta: Tensor) -> tuple[Tensor, Tensor]:
        """Whether θ is valid, and log|Q| with no NaN where it is not."""

    @abstractmethod
    def standard_draw(self, rng: np.random.Generator, *theta: Array) -> Array:
        """A draw from N(0, Q⁺)."""

    @property
    def rank(self) -> int:
        return self.shape[0] if self.null is None else self.null.rank

    @property
    def ndims_theta(self) -> tuple[int, ...]:
        return self.ndims_params[2:]

    def constraints(self) -> tuple[Sparse, Array]:
        """Return independent rows that span Q's null space, and as many pins, as a `Field` has them."""
        return sp.csr_array((0, *self.shape)), np.empty(0, dtype=int)

    def sparse_form(self) -> Field:
        """Return it as expectation propagation takes it."""
        return Field(self.terms, *self.constraints())

    def precision(self, *theta: float) -> Sparse:
        return sum(c * term for c, term in zip(self.coefficients(*theta), self.terms))

    def covariance_times(self, columns: Array, *theta: float) -> Array:
        """Return Q⁺ times a matrix."""
        Q, pinned = self.precision(*theta), np.bincount(self.constraints()[1], minlength=self.shape[0])
        factor = Pencil([Q + sp.diags_array(pinned * (Q.diagonal().mean() or 1.0))], "qdldl").factor([1.0])
        if self.null is None:
            return factor.solve(columns)
        return self.null.project(factor.solve(self.null.project(columns)))

    def quadratic(self, x: Tensor, *theta: Tensor) -> Tensor:
        return sum(c * (x * matvec(term, x)).sum(axis=-1) for c, term in zip(self.coefficients(*theta), self.terms))

    def intercept_variance(self, *theta: Tensor) -> Tensor:
        """How much a unit field adds to the variance of an estimated intercept: 1/(1'Q1)."""
        if self.null is not None:
            return 0.0
        return 1 / sum(c * term.sum() for c, term in zip(self.coefficients(*theta), self.terms))

    def on_support(self, x: Tensor) -> Tensor:
        """Whether x meets the constraints, to within single precision."""
        bases = [] if self.null is None else [basis for basis in self.null.bases if basis.shape[1]]
        violation = sum(pt.square(matvec(basis.T, x)).sum(axis=-1) for basis in bases)
        return pt.as_tensor(np.array(True)) if not bases else violation <= 1e-12 * pt.square(x).sum(axis=-1) + 1e-24

    def logp(self, value: Tensor, mu: Tensor, sigma: Tensor, *theta: Tensor) -> Tensor:  # type: ignore[override]
        valid, logdet = self.logdet(*theta)
        logp = gaussian_logp(logdet, self.quadratic(value - mu, *theta), sigma, self.rank)
        logp = pt.switch(self.on_support(value - mu), logp, -np.inf)
        return within(logp, valid & (sigma > 0))

    def draw(self, rng: np.random.Generator, mu: Array, sigma: Array, *theta: Array) -> Array:  # type: ignore[override]
        if not sigma > 0:
            raise CarpmError(f"{self.name} needs sigma > 0, not {sigma}.")
        return mu + sigma * self.standard_draw(rng, *theta)

    def transform(self) -> NullSpaceTransform | None:
        return None if self.null is None else NullSpaceTransform(self.null)

    def score(self, x: Array, *theta: Array) -> tuple[Array, Array]:
        """Qx for each row x, and the diagonal of Q."""
        pairs = list(zip(self.coefficients(*theta), self.terms))
        return sum(c * (term @ x.T).T for c, term in pairs), sum(c * term.diagonal() for c, term in pairs)  # type: ignore[return-value]

    def full_conditionals(self, value: Array, mu: Array, sigma: Array, *theta: Array) -> tuple[Array, Array] | None:  # type: ignore[override]
        if self.rank < self.shape[0]:
            return None  # the constraints fix each value given the others
        score, diagonal = self.score(value - mu, *theta)
        return score / sigma**2, diagonal / sigma**2


def gaussian_logp(logdet: Tensor, quadratic: Tensor, sigma: Tensor, rank: int) -> Tensor:
    """½ log|Q|* − (r/2) log 2πσ² − x'Qx/2σ²."""
    return (logdet - quadratic / sigma**2 - rank * np.log(2 * np.pi)) / 2 - rank * pt.log(sigma)


def within(logp: Tensor, valid: Tensor) -> Tensor:
    """−inf where the parameters are not valid.

    PyMC's `check_parameters` would raise outside a model, and would void a whole batch for one case.
    """
    return pt.switch(valid, logp, -np.inf)
