"""The likelihoods of simultaneous models. Their parameters are β, σ, ρ and λ, and then any ν."""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Constant

from carpm.base import Array, CarpmError, qr_r
from carpm.compat import Tensor
from carpm.distributions.base import Law
from carpm.distributions.gmrf import gaussian_logp, within
from carpm.ops.expressions import batched_matvec, inside, log_determinant
from carpm.ops.sparse import matvec
from carpm.regression.simultaneous import SimultaneousRegression
from carpm.regression.student import Conditionals, StudentConditionals
from carpm.structures.simultaneous import Filter


def log_jacobian(own: Filter, rho: Tensor) -> Tensor:
    """It is −∞ outside the bounds."""
    if own.structure is None:
        return pt.zeros_like(rho)
    valid, safe = inside(own.structure.link, rho)
    logdet = log_determinant(own.structure.determinant, safe)
    return within(own.panel.maps * (logdet - pt.log1p(-own.row_sum * own.panel.by_period * safe)), valid)


class SimultaneousResponse(Law):
    """Of the contrasts that a panel's effects leave. A replicate keeps the data's own means by area and period."""

    ndims_params: tuple[int, ...] = (1, 0, 0, 0)

    def __init__(self, name: str, regression: SimultaneousRegression) -> None:
        self.name, self.regression, self.shape = name, regression, regression.y.shape
        self.structure = regression.structure

    def given(self, value: Array) -> SimultaneousRegression:
        """Return the regression of these responses, which `pm.observe` may have changed."""
        own = self.regression
        return own if np.array_equal(value, own.y) else SimultaneousRegression(self.structure, own.X, value)

    def logp(self, value: Tensor, beta: Tensor, sigma: Tensor, rho: Tensor, lam: Tensor, *nu: Tensor) -> Tensor:  # type: ignore[override]
        if not isinstance(value, Constant) or value.ndim != 1:
            raise CarpmError("A template's response must be one fixed vector of data. Call the template again.")
        regression, gamma = self.given(value.data), batched_matvec(self.regression.T_inverse, beta)
        plain, lagged = (
            batched_matvec(part[:, :-2], -gamma) - rho[..., None] * part[:, -2] + part[:, -1]
            for part in np.hsplit(self.columns(regression), 2)
        )
        logp = self.of_innovations(plain - lam[..., None] * lagged, sigma, *nu)
        return within(logp + log_jacobian(self.structure.lag, rho) + log_jacobian(self.structure.error, lam), sigma > 0)

    def columns(self, regression: SimultaneousRegression) -> Array:
        """Only the sum of squares matters, so a few rows stand for them all."""
        return qr_r(regression.columns)

    def of_innovations(self, innovations: Tensor, sigma: Tensor, *nu: Tensor) -> Tensor:
        return gaussian_logp(0.0, pt.square(innovations).sum(axis=-1), sigma, self.regression.n)

    def support_point(self, *parameters: Tensor) -> Array:
        return self.regression.y

    def replicates(
        self, rng: np.random.Generator, beta: Array, sigma: Array, rho: Array, lam: Array, *nu: Array
    ) -> Array:
        """Return one for each draw, less those means."""
        size = len(self.regression.y), len(sigma)
        innovations = sigma * (rng.standard_t(nu[0], size) if nu else rng.standard_normal(size))
        return self.structure.responses(rho, lam, self.regression.X @ beta.T, innovations).T

    def draw(self, rng: np.random.Generator, *parameters: Array) -> Array:
        for own, value in zip((self.structure.lag, self.structure.error), parameters[2:]):
            if own and not own.bounds[0] < value < own.bounds[1]:
                raise CarpmError(f"The dependence {value} is outside {own.bounds}. Keep its prior within them.")
        y = self.regression.y
        return y - self.structure.panel.within(y) + self.replicates(rng, *(np.asarray(p)[None] for p in parameters))[0]

    def full_conditionals(self, value: Array, *parameters: Array) -> tuple[Array, Array] | None:
        beta, sigma, rho, lam = (np.asarray(parameter)[None] for parameter in parameters)
        score, diagonal = self.given(value).full_conditionals(beta, rho, lam)
        return score[0] / sigma**2, diagonal[0] / sigma**2


class StudentResponse(SimultaneousResponse):
    ndims_params = (1, 0, 0, 0, 0)

    def columns(self, regression: SimultaneousRegression) -> Array:
        return regression.columns

    def of_innovations(self, innovations: Tensor, sigma: Tensor, *nu: Tensor) -> Tensor:
        return pm.logp(pm.StudentT.dist(nu[0][..., None], sigma=sigma[..., None]), innovations).sum(axis=-1)

    @cached_property
    def _conditionals(self) -> StudentConditionals:
        return StudentConditionals(self.structure)

    def conditionals(self, value: Array, probabilities: Array, beta: Array, *others: Any) -> Conditionals:
        (sigma, rho, lam, nu), regression = map(float, others), self.given(value)
        innovations = regression.columns @ regression.weights(beta[None], np.array([rho]), np.array([lam]))[0]
        return self._conditionals(innovations, sigma, rho, lam, nu, probabilities)

    def conditional_logp(self, value: Array, *parameters: Array) -> Array:
        return self.conditionals(value, np.full(len(value), 0.5), *parameters).log_density

    def conditional_draw(self, rng: np.random.Generator, value: Array, *parameters: Array) -> Array:
        return value + self.conditionals(value, rng.random(len(value)), *parameters).draw


class Signed(Transform):
    """value = sign · softplus(z)."""

    name = "signed"
    ndim_supp = 1

    def __init__(self, signs: Array) -> None:
        self.signs = signs

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.signs * value + pt.log1mexp(-self.signs * value)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.signs * pt.softplus(value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return -pt.softplus(-value).sum(axis=-1)


class LaggedUtility(Law):
    """The lag probit's z, given β and ρ. The sampler sees only values with the `signs` of the responses."""

    name = "SpatialLag"
    ndims_params = (1, 0)

    def __init__(self, lag: Filter, X: Array, signs: Array) -> None:
        self.lag, self.X, self.signs, self.shape = lag, X, signs, signs.shape

    def logp(self, value: Tensor, beta: Tensor, rho: Tensor) -> Tensor:  # type: ignore[override]
        innovations = value - rho[..., None] * matvec(self.lag.matrix, value) - batched_matvec(self.X, beta)
        return gaussian_logp(2 * log_jacobian(self.lag, rho), pt.square(innovations).sum(axis=-1), 1.0, len(self.X))

    def support_point(self, *parameters: Tensor) -> Array:
        return self.signs

    def draw(self, rng: np.random.Generator, beta: Array, rho: Array) -> Array:  # type: ignore[override]
        return self.lag.solve(np.reshape(rho, 1), (self.X @ beta + rng.standard_normal(self.shape))[:, None])[:, 0]

    def transform(self) -> Transform:
        return Signed(self.signs)
