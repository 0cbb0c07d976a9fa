"""Measurements of a Gaussian field, with the field integrated out."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp

from carpm.base import Array, CarpmError
from carpm.compat import Tensor
from carpm.distributions.base import Law
from carpm.distributions.gmrf import GMRF, within
from carpm.distributions.of_field import OfField, over_areas, unpacked
from carpm.distributions.on_graph import Mean
from carpm.distributions.transforms.laplace import LaplaceTransform
from carpm.linalg.factor import Factor, Pencil, inverse_diagonal


class _GivenData(NamedTuple):
    """The field's covariance is M⁻¹ − KK', with M = Q/σ² + diag(1/noise²) and K from the constraints."""

    factor: Factor
    kriging: Array
    constraints: Array  # scaled so that K = M⁻¹ times them

    def constrained(self, free: Array) -> Array:
        return free - self.kriging @ (self.constraints.T @ free)


class NoisyField(Law):
    """The parameters are μ and the noise, and then the field's own."""

    def __init__(self, field: GMRF) -> None:
        if field.null is not None and field.null.columns is None:
            raise CarpmError("An interaction cannot be integrated out. Make it a latent field under pm.Normal.")
        self.field, self.name, self.shape, self.graph = field, f"Noisy{field.name}", field.shape, field.graph
        self.ndims_params, self._laplace = (1, 1, *field.ndims_params), LaplaceTransform(field, ridge=0.0)

    def logp(self, value: Tensor, mu: Tensor, noise: Tensor, level: Tensor, sigma: Tensor, *theta: Tensor) -> Tensor:  # type: ignore[override]
        """p(y) = p(y | x) p(x) / p(x | y) at any x, here its mode. Given y, the Laplace transform is exact."""
        residual, ratio = (value - mu - level) / noise, sigma[..., None] / noise * np.ones(self.shape)
        site, origin = (ratio**2, ratio * residual, *theta), pt.zeros_like(residual)
        mode, (valid, logdet) = self._laplace.from_sampler(origin, *site), self.field.logdet(*theta)
        squares = pt.square(residual - ratio * mode).sum(axis=-1) + self.field.quadratic(mode, *theta)
        of_noise = pt.log(noise * np.ones(self.shape)).sum(axis=-1) + self.field.rank * np.log(2 * np.pi) / 2
        logp = (logdet - squares) / 2 + self._laplace.log_jacobian(origin, *site) - of_noise
        return within(logp, valid & (sigma > 0) & (noise > 0).all(axis=-1) & ~pt.isnan(logp))

    def draw(self, rng: np.random.Generator, mu: Array, noise: Array, *own: Array) -> Array:  # type: ignore[override]
        return mu + self.field.draw(rng, *own) + noise * rng.standard_normal(self.shape)

    def full_conditionals(  # type: ignore[override]
        self, value: Array, mu: Array, noise: Array, level: Array, *own: Array
    ) -> tuple[Array, Array]:
        given, weight, residual = self._given_data(noise, *own), noise**-2.0, value - mu - level
        mean = given.constrained(given.factor.solve(weight * residual))
        variance = inverse_diagonal(given.factor) - np.square(given.kriging).sum(axis=1)
        return weight * (residual - mean), weight * (1 - weight * variance)

    def field_draw(
        self, rng: np.random.Generator, value: Array, mu: Array, noise: Array, level: Array, *own: Array
    ) -> Array:
        """Given the measurements."""
        given = self._given_data(noise, *own)
        free = given.factor.solve((value - mu - level) / noise**2) + given.factor.colour(
            rng.standard_normal(self.shape)
        )
        return level + given.constrained(free)

    @cached_property
    def _pencil(self) -> Pencil:
        return Pencil(self.field.terms)

    @cached_property
    def _null_basis(self) -> Array:
        bases = [] if self.field.null is None else self.field.null.bases
        return sp.hstack([sp.csr_array((self.shape[0], 0)), *bases]).toarray()

    def _given_data(self, noise: Array, sigma: Array, *theta: Array) -> _GivenData:
        pencil, basis = self._pencil, self._null_basis
        entries = np.array(self.field.coefficients(*theta), dtype=float) @ pencil.values / sigma**2
        entries[pencil.pattern.indices == pencil.columns] += noise**-2.0
        factor = pencil.factor_values(entries)
        solved = factor.solve(basis) if basis.size else basis
        root = np.linalg.inv(np.linalg.cholesky(basis.T @ solved)).T
        return _GivenData(factor, solved @ root, basis @ root)


class Noisy(OfField):
    """μ + a Gaussian field + independent normal noise, with the field integrated out.

    NUTS then samples only the few parameters, at one sparse factorisation a step. For an observed variable,
    `carpm.sample` draws the field afterwards as NAME_field, and gives each area's leave-one-out density.

    Parameters
    ----------
    field : tensor
        An unnamed field with its own σ, such as ``carpm.ICAR.dist(W, sigma)``.
    noise : tensor_like
        The noise's standard deviation: one, or one for each area.
    mu : tensor_like

    Notes
    -----
    It takes no interaction and no field of several outcomes. Nor does it take `BYM2`, which under noise is `ICAR`.

    A field that sums to zero leaves the mean fixed to within noise/√n, which is another funnel if the noise may be near
    zero. Then centre the covariates, and write the mean as ``y.mean() + noise / n**0.5 * pm.Flat("z")``, with the
    Jacobian ``pm.Potential("flat_mean", pm.math.log(noise))``.

    Examples
    --------
    >>> carpm.Noisy("y", carpm.ICAR.dist(W, sigma), noise, X @ beta, observed=data["y"], dims="area")
    """

    @classmethod
    def dist(cls, field: Tensor, noise: Mean, mu: Mean = 0, **kwargs: Any) -> Tensor:
        law, own = unpacked(field, "Noisy")
        noise = over_areas(noise, law, "noise")
        if np.any(getattr(noise, "data", 1) <= 0):
            raise CarpmError("noise must be a positive standard deviation. With none, observe the field itself.")
        return cls.from_law(NoisyField(law), [over_areas(mu, law, "mu"), noise, *own], **kwargs)
