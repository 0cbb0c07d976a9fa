"""Laws for a model's parameters: its dependence, its scale and its coefficients."""

from functools import partial

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.logprob.transforms import Transform

from carpm.base import Array
from carpm.compat import Tensor
from carpm.distributions.base import Law, nothing_to_draw
from carpm.distributions.transforms.constraints import RadialTransform
from carpm.distributions.transforms.whitening import RelativeScaleTransform
from carpm.ops.chebyshev import LazyConstant
from carpm.ops.expressions import log_prior
from carpm.ops.sufficient import SufficientStatistics
from carpm.prior_densities.density import PriorDensity
from carpm.structures.multi_graph import MultiGraphCAR


class DependencePrior(Law):
    """A prior on ρ or τ."""

    def __init__(self, prior: PriorDensity) -> None:
        self.prior, self.name, self.is_improper = prior, prior.name, not prior.proper

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return log_prior(self.prior, value)

    def support_point(self, *parameters: Tensor) -> Tensor:
        lower, upper = self.prior.link.bounds
        return np.float64(upper / 2 if lower < 0 else self.prior.link.backward(0.0))

    def draw(self, rng: np.random.Generator, *parameters: Array) -> Array:
        if not self.prior.proper:
            raise nothing_to_draw(f"{self.prior.link.name} ({self.name})")
        link = self.prior.link
        return link.backward(np.clip(self.prior.density.quantile(rng.random(1)), -link.max_u, link.max_u))[0]

    def transform(self) -> Transform:
        lower, upper = self.prior.link.bounds
        return transforms.log if upper == np.inf else transforms.Interval(lower, upper)


class ScalePrior(Law):
    """π(σ) ∝ σ^−(1 + 2·shape) exp(−rate/σ²): a gamma prior on 1/σ², or with no rate its improper limit."""

    ndims_params: tuple[int, ...] = (0, 0)

    def __init__(self, proper: bool, start: float = 1.0) -> None:
        self.start, self.is_improper = start, not proper
        self.proper, self.name = proper, "GammaPrecision" if proper else "ScaleInvariant"

    def logp(self, value: Tensor, shape: Tensor, rate: Tensor, *context: Tensor) -> Tensor:  # type: ignore[override]
        logp, valid = -(1 + 2 * shape) * pt.log(value), value > 0
        if self.proper:
            logp += np.log(2) + shape * pt.log(rate) - pt.gammaln(shape) - rate / value**2
            valid &= (shape > 0) & (rate > 0)
        return pt.switch(valid, logp, -np.inf)

    def support_point(self, shape: Tensor, rate: Tensor, *context: Tensor) -> Tensor:  # type: ignore[override]
        return pt.sqrt(rate / shape) if self.proper else pt.as_tensor(np.float64(self.start))

    def draw(self, rng: np.random.Generator, shape: Array, rate: Array, *context: Array) -> Array:  # type: ignore[override]
        if not self.proper:
            raise nothing_to_draw("sigma")
        return np.sqrt(rate / np.maximum(rng.standard_gamma(shape), 1e-300))

    def transform(self) -> Transform:
        return transforms.log


class UniformRegionPrior(Law):
    """Uniform on the valid region of several dependence parameters, by way of the polytope round it."""

    name = "UniformRho"

    def __init__(self, model: MultiGraphCAR) -> None:
        self.model, self.shape = model, (model.count,)

    def gauge(self, rho: Tensor) -> Tensor:
        """How far ρ is along its ray, with the boundary at 1: the polytope's Minkowski functional."""
        facets = LazyConstant(partial(getattr, self.model, "facets"), (None, self.model.count))()
        # The gradient of a maximum would count each of several tied facets.
        return (rho * facets[(rho[..., None, :] * facets).sum(axis=-1).argmax(axis=-1)]).sum(axis=-1)

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        log_volume = LazyConstant(partial(getattr, self.model, "log_volume"), ())()
        return pt.switch(self.gauge(value) < 1, -log_volume, -np.inf)

    def support_point(self, *parameters: Tensor) -> Tensor:
        return np.full(self.shape, 0.1 / sum(abs(S).sum(axis=1).max() for S in self.model.weight_matrices))

    def draw(self, rng: np.random.Generator, *parameters: Array) -> Array:
        half_widths = np.abs(self.model.vertices).max(axis=0)
        while True:
            rho = rng.uniform(-half_widths, half_widths)
            if (self.model.facets @ rho).max() < 1 and self.model.contains(rho):
                return rho

    def transform(self) -> Transform:
        return RadialTransform(self.gauge, self.support_point())


class FlatPrior(Law):
    """A flat prior on all that its transform reaches. Any parameters are there only for the transform."""

    name = "Flat"
    is_improper = starts_at_origin = True

    def __init__(self, shape: tuple[int, ...], change: Transform, ndims_params: tuple[int, ...] = ()) -> None:
        self.shape, self.change, self.ndims_params = shape, change, ndims_params

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return pt.zeros_like(value.sum(axis=tuple(range(-len(self.shape), 0))))

    def support_point(self, *parameters: Tensor) -> Tensor:
        return self.change.backward(pt.zeros(self.shape), None, None, *parameters)

    def draw(self, rng: np.random.Generator, *parameters: Array) -> Array:
        raise nothing_to_draw("A coefficient")

    def transform(self) -> Transform:
        return self.change


class ResidualScalePrior(ScalePrior):
    """`ScalePrior`, which NUTS sees relative to the residual spread at the dependence parameter."""

    ndims_params = (0, 0, 0)

    def __init__(self, statistics: SufficientStatistics, proper: bool) -> None:
        super().__init__(proper)
        self.statistics = statistics

    def support_point(self, shape: Tensor, rate: Tensor, dependence: Tensor) -> Tensor:  # type: ignore[override]
        regression = self.statistics.regression
        rss = regression.y_scale**2 * pt.exp(2 * self.statistics.at(dependence).log_s)
        return pt.sqrt((rss + 2 * rate) / (regression.n - regression.p + 2 * shape))

    def transform(self) -> Transform:
        return RelativeScaleTransform(self.support_point, self.statistics.regression.n)
