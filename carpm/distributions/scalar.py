"""Laws for the parameters of a field: its dependence and its scale."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from pymc.distributions import transforms
from pymc.logprob.transforms import Transform

from carpm.base.types import Array, Tensor
from carpm.distributions.base import Law, nothing_to_draw
from carpm.ops.functions import log_prior
from carpm.ops.tables import Deferred
from carpm.posterior.priors import Prior
from carpm.structures.several import SeveralConditional


class Dependence(Law):
    """A prior on ρ or τ. Its one parameter is a dummy, since a random variable needs one."""

    ndims = (0,)

    def __init__(self, prior: Prior) -> None:
        self.prior, self.name = prior, prior.name

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return log_prior(self.prior, value)

    def centre(self, *parameters: Tensor) -> Tensor:
        lower, upper = self.prior.link.bounds
        return np.float64(upper / 2 if lower < 0 else self.prior.link.value(0.0))

    def draw(self, rng: Generator, *parameters: Array) -> Array:
        if not self.prior.proper:
            raise nothing_to_draw(f"{self.prior.link.name} ({self.name})")
        link = self.prior.link
        return link.value(np.clip(self.prior.density.quantile(rng.random(1)), -link.reach, link.reach))[0]

    def transform(self) -> Transform:
        lower, upper = self.prior.link.bounds
        return transforms.log if upper == np.inf else transforms.Interval(lower, upper)


class Scale(Law):
    """π(σ) ∝ σ^−(1 + 2·shape) exp(−rate/σ²): a gamma prior on 1/σ², or with no rate its improper limit."""

    ndims: tuple[int, ...] = (0, 0)

    def __init__(self, proper: bool, start: float = 1.0) -> None:
        self.start = start
        self.proper, self.name = proper, "GammaPrecision" if proper else "ScaleInvariant"

    def logp(self, value: Tensor, shape: Tensor, rate: Tensor, *context: Tensor) -> Tensor:  # type: ignore[override]
        logp, valid = -(1 + 2 * shape) * pt.log(value), value > 0
        if self.proper:
            logp += np.log(2) + shape * pt.log(rate) - pt.gammaln(shape) - rate / value**2
            valid &= (shape > 0) & (rate > 0)
        return pt.switch(valid, logp, -np.inf)

    def centre(self, shape: Tensor, rate: Tensor, *context: Tensor) -> Tensor:  # type: ignore[override]
        return pt.sqrt(rate / shape) if self.proper else pt.as_tensor(np.float64(self.start))

    def draw(self, rng: Generator, shape: Array, rate: Array, *context: Array) -> Array:  # type: ignore[override]
        if not self.proper:
            raise nothing_to_draw("sigma")
        return np.sqrt(rate / np.maximum(rng.standard_gamma(shape), 1e-300))

    def transform(self) -> Any:
        return transforms.log


class Region(Law):
    """Uniform on the valid region of several dependence parameters, by way of the polytope round it."""

    name = "UniformRho"
    ndims = (0,)

    def __init__(self, model: SeveralConditional) -> None:
        self.model, self.shape = model, (model.count,)

    def gauge(self, rho: Tensor) -> Tensor:
        """How far ρ is along its ray, with the wall at 1."""
        walls = Deferred(self._walls, (None, self.model.count))()
        # The gradient of a maximum would count each of several tied walls.
        return (rho * walls[(rho[..., None, :] * walls).sum(axis=-1).argmax(axis=-1)]).sum(axis=-1)

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return pt.switch(self.gauge(value) < 1, -Deferred(self._log_volume, ())(), -np.inf)

    def centre(self, *parameters: Tensor) -> Tensor:
        return np.full(self.shape, 0.1 / sum(abs(S).sum(axis=1).max() for S in self.model.cores))

    def draw(self, rng: Generator, *parameters: Array) -> Array:
        reach = np.abs(self.model.corners).max(axis=0)
        while True:
            rho = rng.uniform(-reach, reach)
            if (self.model.walls @ rho).max() < 1 and self.model.contains(rho):
                return rho

    def transform(self) -> Transform:
        return _Radial(self)

    def _walls(self) -> Array:
        return self.model.walls

    def _log_volume(self) -> float:
        return self.model.log_volume


class _Radial(Transform):
    """Each ray from zero is squeezed into the region by tanh."""

    name = "radial"
    ndim_supp = 1

    def __init__(self, region: Region) -> None:
        # Rays are measured in this unit, so that a sampler's first jitter stays well inside.
        self.region, self.unit = region, 10 * region.centre()[0]

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        far = self._far(value)
        return value * (pt.arctanh(far) / far)[..., None] / self.unit

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        far = self._far(self.unit * value)
        return self.unit * value * (pt.tanh(far) / far)[..., None]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        far, count = self._far(self.unit * value), self.region.shape[0]
        along = 2 * (np.log(2) - far - pt.softplus(-2 * far))
        return along + (count - 1) * pt.log(pt.tanh(far) / far) + count * np.log(self.unit)

    def _far(self, value: Tensor) -> Tensor:
        return pt.maximum(self.region.gauge(value), 1e-12)
