"""Changes of variable that take the other parameters' scale out of a variable, and so remove funnels."""

from collections.abc import Callable
from functools import partial

import pytensor.tensor as pt

from carpm.compat import Tensor
from carpm.distributions.transforms import ConditionalTransform
from carpm.linalg.nullspace import NullSpace
from carpm.ops.chebyshev import LazyConstant
from carpm.ops.sparse import matvec
from carpm.ops.sufficient import SufficientStatistics


class BYM2Transform(ConditionalTransform):
    """Takes σ out of the field, and √(1 − ρ) out of its levels, which would otherwise pinch as ρ → 1."""

    name = "standardized"

    def __init__(self, null: NullSpace) -> None:
        self.null, self.n = null, null.selection.shape[0]

    def to_sampler(self, x: Tensor, mu: Tensor, sigma: Tensor, rho: Tensor) -> Tensor:
        return self._levels_scaled((x - mu) / sigma[..., None], (1 - rho) ** -0.5)

    def from_sampler(self, z: Tensor, mu: Tensor, sigma: Tensor, rho: Tensor) -> Tensor:
        return mu + sigma[..., None] * self._levels_scaled(z, (1 - rho) ** 0.5)

    def log_jacobian(self, z: Tensor, mu: Tensor, sigma: Tensor, rho: Tensor) -> Tensor:
        return self.n * pt.log(sigma) + (self.n - self.null.rank) * pt.log1p(-rho) / 2 + pt.zeros_like(z.sum(axis=-1))

    def _levels_scaled(self, x: Tensor, scale: Tensor) -> Tensor:
        contrasts = self.null.project(x, matvec)
        return contrasts + scale[..., None] * (x - contrasts)


class RelativeScaleTransform(ConditionalTransform):
    """σ = typical·exp(z/√2n), since log σ from n residuals has a standard deviation near 1/√2n."""

    name = "relative"
    ndim_supp = 0

    def __init__(self, typical: Callable[..., Tensor], n: int) -> None:
        self.typical, self.step = typical, (2.0 * n) ** -0.5

    def to_sampler(self, sigma: Tensor, *parameters: Tensor) -> Tensor:
        return pt.log(sigma / self.typical(*parameters)) / self.step

    def from_sampler(self, z: Tensor, *parameters: Tensor) -> Tensor:
        return self.typical(*parameters) * pt.exp(self.step * z)

    def log_jacobian(self, z: Tensor, *parameters: Tensor) -> Tensor:
        return pt.log(self.from_sampler(z, *parameters) * self.step)


class WhiteningTransform(ConditionalTransform):
    """Makes β standard normal given σ and the dependence parameter.

    A fixed rotation would leave a funnel: as ρ nears its bound the intercept's variance has no limit.
    """

    name = "whitened"

    def __init__(self, statistics: SufficientStatistics) -> None:
        self.statistics = statistics

    def to_sampler(self, beta: Tensor, sigma: Tensor, dependence: Tensor) -> Tensor:
        return self.statistics.whitened_error(beta, self.statistics.at(dependence)) / sigma[..., None]

    def from_sampler(self, z: Tensor, sigma: Tensor, dependence: Tensor) -> Tensor:
        return self.statistics.beta(z * sigma[..., None], self.statistics.at(dependence))

    def log_jacobian(self, z: Tensor, sigma: Tensor, dependence: Tensor) -> Tensor:
        volume = LazyConstant(partial(getattr, self.statistics.regression, "log_volume"), ())()
        return self.statistics.p * pt.log(sigma) - self.statistics.at(dependence).log_volume + volume
