"""The likelihood of a Gaussian template, from its sufficient statistics, and priors that NUTS sees whitened."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.random import Generator
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Constant

from carpm.base.errors import CarpmError
from carpm.base.types import Array, Tensor
from carpm.distributions.base import Law
from carpm.distributions.field import gaussian_logp, within
from carpm.distributions.flat import times
from carpm.distributions.scalar import Scale
from carpm.linalg.curve import Curve
from carpm.ops.functions import inside
from carpm.ops.tables import Deferred, lookup
from carpm.posterior.regression import Regression


class _Parts(NamedTuple):
    """The residual sum of squares is ‖C(lengths·γ) − target‖² + S², in the regression's coordinates."""

    logdet: Tensor
    log_s: Tensor
    log_volume: Tensor  # log|det C·diag(lengths)|
    lengths: Tensor
    target: Tensor
    C: Tensor
    C_inverse: Tensor


class Sufficient:
    """A regression's statistics inside a graph, at a cost that does not grow with the map."""

    def __init__(self, regression: Regression) -> None:
        self.regression, self.p = regression, regression.p
        self.curve = Curve(self._row, 1e-10, derived=True)

    def at(self, dependence: Tensor) -> _Parts:
        p, link = self.p, self.regression.structure.link
        u = link.position(inside(link, dependence)[1], pt)
        row = lookup(self.curve, u, 3 + 2 * p + 2 * p * p)
        matrices = row[..., 3 + 2 * p :].reshape((*u.shape, 2, p, p))
        target = row[..., 3 + p : 3 + 2 * p] * pt.exp(row[..., 2 + p, None])
        logdet = lookup(self.regression.structure.logdet, u)[..., 0]
        lengths = pt.exp(row[..., 2 : 2 + p])
        return _Parts(logdet, row[..., 0], row[..., 1], lengths, target, matrices[..., 0, :, :], matrices[..., 1, :, :])

    def misfit(self, beta: Tensor, parts: _Parts) -> Tensor:
        """The p whitened distances of β from its best value, on the data's scale."""
        regression = self.regression
        gamma = times(self._deferred("T_inverse"), beta - regression.offset)
        return times(parts.C, parts.lengths * gamma) - regression.spread * parts.target

    def beta(self, misfit: Tensor, parts: _Parts) -> Tensor:
        gamma = times(parts.C_inverse, misfit + self.regression.spread * parts.target) / parts.lengths
        return self.regression.offset + times(self._deferred("T"), gamma)

    def _deferred(self, name: str) -> Tensor:
        return Deferred(partial(getattr, self.regression, name), (self.p, self.p))()

    def _row(self, u: Array) -> Array:
        roots, p = self.regression.roots(u), self.p
        lengths = np.linalg.norm(roots, axis=1)
        logs, unit = np.log(np.diagonal(roots, axis1=1, axis2=2)), roots / lengths[:, None]
        flat = [m.reshape(len(u), -1) for m in (unit[:, :p, :p], np.linalg.inv(unit[:, :p, :p]))]
        return np.column_stack([logs[:, p], logs[:, :p].sum(axis=1), np.log(lengths), unit[:, :p, p], *flat])


class Response(Law):
    """The observed responses given β, σ and the dependence parameter, with all else integrated out."""

    ndims = (1, 0, 0)

    def __init__(self, name: str, sufficient: Sufficient) -> None:
        self.name, self.sufficient, self.shape = name, sufficient, (sufficient.regression.n,)

    def given(self, value: Array) -> Sufficient:
        """The statistics of these responses, which `pm.observe` may have changed."""
        own = self.sufficient.regression
        seen = own.structure.observed
        if np.array_equal(value, own.y[seen]):
            return self.sufficient
        y = np.zeros(len(seen))
        y[seen] = value
        return Sufficient(Regression(own.structure, own.X, y))

    def logp(self, value: Tensor, beta: Tensor, sigma: Tensor, dependence: Tensor) -> Tensor:  # type: ignore[override]
        if not isinstance(value, Constant) or value.ndim != 1:
            raise CarpmError(
                "A template's response must be one fixed vector of data. For anything else, write the model "
                "with carpm.CAR, carpm.SAR or carpm.ICAR."
            )
        sufficient = self.given(value.data)
        regression, parts = sufficient.regression, sufficient.at(dependence)
        squares = pt.square(sufficient.misfit(beta, parts)).sum(axis=-1) + regression.spread**2 * pt.exp(
            2 * parts.log_s
        )
        logp = gaussian_logp(parts.logdet, squares, sigma, regression.n)
        return within(logp, inside(regression.structure.link, dependence)[0] & (sigma > 0))

    def centre(self, beta: Tensor, *rest: Tensor) -> Tensor:  # type: ignore[override]
        regression = self.sufficient.regression
        return times(regression.X[regression.structure.observed], beta)

    def draw(self, rng: Generator, beta: Array, sigma: Array, dependence: Array) -> Array:  # type: ignore[override]
        regression = self.sufficient.regression
        structure, link = regression.structure, regression.structure.link
        if not link.bounds[0] < dependence < link.bounds[1]:
            raise CarpmError(f"{link.name}={dependence} is outside {link.bounds}. Keep its prior within them.")
        y = structure.simulate(link.position(dependence), (regression.X @ beta)[None], np.reshape(sigma, 1), rng)
        return y[0, structure.observed]


class FittedScale(Scale):
    """`Scale`, which NUTS sees relative to the residual spread at the dependence parameter (its last input)."""

    ndims = (0, 0, 0)
    sampler_inputs = (2,)

    def __init__(self, sufficient: Sufficient, proper: bool) -> None:
        super().__init__(proper)
        self.sufficient = sufficient

    def centre(self, shape: Tensor, rate: Tensor, *context: Tensor) -> Tensor:  # type: ignore[override]
        regression = self.sufficient.regression
        rss = regression.spread**2 * pt.exp(2 * self.sufficient.at(context[0]).log_s)
        return pt.sqrt((rss + 2 * rate) / (regression.n - regression.p + 2 * shape))

    def transform(self) -> Transform:
        return _Relative(self)


class _Relative(Transform):
    name = "relative"
    ndim_supp = 0

    def __init__(self, law: FittedScale) -> None:
        self.law, self.step = law, (2.0 * law.sufficient.regression.n) ** -0.5

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(value / self.law.centre(*inputs[2:])) / self.step

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.law.centre(*inputs[2:]) * pt.exp(self.step * value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(self.backward(value, *inputs) * self.step)


class Whitened(Transform):
    """Makes β standard normal given σ and the dependence parameter, which are its inputs.

    A fixed rotation would leave a funnel: as ρ nears its bound the intercept's variance has no limit.
    """

    name = "whitened"
    ndim_supp = 1

    def __init__(self, sufficient: Sufficient) -> None:
        self.sufficient = sufficient

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.sufficient.misfit(value, self.sufficient.at(inputs[3])) / inputs[2][..., None]

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.sufficient.beta(value * inputs[2][..., None], self.sufficient.at(inputs[3]))

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        volume = Deferred(partial(getattr, self.sufficient.regression, "log_volume"), ())()
        return self.sufficient.p * pt.log(inputs[2]) - self.sufficient.at(inputs[3]).log_volume + volume
