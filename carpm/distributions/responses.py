"""Distributions of a response that PyMC lacks, or could draw from only in a compiled loop."""

from collections.abc import Callable
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from carpm.compat import Tensor
from carpm.ops.expressions import rebuilt


def log_density(distribution: Tensor, value: Any, like: Tensor) -> Tensor:
    """Return `pm.logp`, with no draw in it. Under PyMC 5 a mixture's takes its shape, that of `like`, from one."""
    densities, inputs = pm.logp(distribution, value, warn_rvs=False), set(ancestors([like]))
    draws = [v for v in ancestors([densities], inputs) if isinstance(getattr(v.owner, "op", None), RandomVariable)]
    return rebuilt([densities], {v: pt.zeros_like(like, v.dtype) for v in draws if v not in inputs and not v.name})[0]


def hurdle(psi: Tensor, mu: Tensor, alpha: Tensor | None = None) -> Tensor:
    """Zero with probability 1 − ψ, and otherwise a positive Poisson count; or with an α, a negative binomial one."""

    def log_zero(mu: Tensor, *alpha: Tensor) -> Tensor:
        return -alpha[0] * pt.log1p(mu / alpha[0]) if alpha else -mu

    def logp(value: Tensor, psi: Tensor, mu: Tensor, *alpha: Tensor) -> Tensor:
        # PyMC's negative binomial rounds a tiny mean to zero, where a count of one is all but certain here.
        over_zero = value * pt.log(mu) - pt.gammaln(value + 1)
        if alpha:
            over_zero += pt.gammaln(value + alpha[0]) - pt.gammaln(alpha[0]) - value * pt.log(mu + alpha[0])
        positive = pt.log(psi) + over_zero + log_zero(mu, *alpha) - pt.log1mexp(log_zero(mu, *alpha))
        return pt.switch(pt.eq(value, 0), pt.log1p(-psi), positive)

    def draw(psi: Tensor, mu: Tensor, *alpha: Tensor) -> Tensor:
        """The first event of the period comes at some time, and the rest are Poisson at the rate that this implies."""
        mu, psi = pt.broadcast_arrays(mu, psi)
        hazard = -pt.log1p(pm.Uniform.dist(pt.zeros_like(mu), 1) * pt.expm1(log_zero(mu, *alpha)))
        waited = alpha[0] * pt.expm1(hazard / alpha[0]) if alpha else hazard
        frailty = pm.Gamma.dist(alpha[0] + 1, alpha[0] + waited) if alpha else 1
        return pm.Bernoulli.dist(psi) * (1 + pm.Poisson.dist(frailty * pt.maximum(mu - waited, 0)))

    return _custom("Hurdle", draw, logp, psi, mu, *([] if alpha is None else [alpha]))


def fractional_binomial(trials: Any, logit_p: Tensor) -> Tensor:
    """The binomial's density at any real count and trials. A draw has the nearest whole trials, and is scaled back."""

    def logp(value: Tensor, n: Tensor, logit_p: Tensor) -> Tensor:
        ways = pt.gammaln(n + 1) - pt.gammaln(value + 1) - pt.gammaln(n - value + 1)
        return ways + value * logit_p - n * pt.softplus(logit_p)

    def draw(n: Tensor, logit_p: Tensor) -> Tensor:
        whole = pt.maximum(pt.round(n), 1)
        return pm.Binomial.dist(whole.astype("int64"), logit_p=logit_p) * n / whole

    return _custom("FractionalBinomial", draw, logp, trials, logit_p)


def weighted(distribution: Callable[..., Tensor], weights: Any, eta: Tensor, *others: Tensor) -> Tensor:
    """The distribution of η and the other parameters, with each row's log density times its weight."""

    def logp(value: Tensor, weights: Tensor, eta: Tensor, *others: Tensor) -> Tensor:
        return weights * log_density(distribution(eta, *others), value, eta)

    return _custom("Weighted", lambda _, *own: distribution(*own), logp, weights, eta, *others)


def _custom(name: str, draw: Callable[..., Tensor], logp: Callable[..., Tensor], *parameters: Any) -> Tensor:
    def resized(*arguments: Tensor) -> Tensor:
        *own, size = arguments
        return draw(*own) if rv_size_is_none(size) else draw(*(pt.broadcast_to(part, size) for part in own))

    return pm.CustomDist.dist(*parameters, dist=resized, logp=logp, class_name=name)
