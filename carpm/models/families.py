"""The families of a mixed model. Each is a PyMC distribution and a link."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy.special import expit, logit

from carpm.base import Array
from carpm.compat import Tensor
from carpm.distributions.responses import fractional_binomial, hurdle, log_density
from carpm.graph.evaluation import Simulator
from carpm.ops.interpreter import Interpreted
from carpm.priors import PCSigma

LARGEST_MEAN = 1e15  # NumPy draws no count from a much larger one


class Link(NamedTuple):
    name: str
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array], Array]  # of the inverse, given its value


IDENTITY = Link("identity", np.positive, np.positive, np.ones_like)
LOG = Link("log", np.log, np.exp, np.positive)
LOGIT = Link("logit", logit, expit, lambda p: p * (1 - p))


class Parameter(NamedTuple):
    prior: Callable[[], Tensor]  # the default
    bounds: tuple[float, float] | None = (0, np.inf)
    transform: Transform | None = None  # if it has no bounds


@dataclass(frozen=True, eq=False)
class Family:
    """Its functions take η or the rate, which is the inverse link of η; then the rows' size; then its `parameters`."""

    distribution: Callable[..., Tensor]  # of η
    moments: Callable[..., tuple[Array, Array]]  # of the rate: the mean, and the variance or a stand-in for it
    link: Link
    words: str  # for a report, with a place for the response
    size: str | None = None  # the argument that gives it
    # Each is made from the largest plausible standard deviation of η.
    parameters: Mapping[str, Callable[[float], Parameter]] = field(default_factory=dict)
    counts: bool = True
    zeros: str | None = None  # "inflated" or "hurdle", if `psi` is the chance that a row is of the part with a rate

    @property
    def ratio(self) -> str | None:
        """What the exponential of a coefficient is called."""
        return {"log": "rate ratio" if self.counts else "ratio", "logit": "odds ratio"}.get(self.link.name)

    def unbounded(self, low: Array, high: Array, size: Array) -> tuple[Array, Array]:
        """Say whether the chance of a count from `low` to `high` stays above zero as η rises, and as it falls."""
        as_it_rises = high == size if self.link.name == "logit" else (low == 0) & (self.zeros is not None)
        return as_it_rises, low <= (self.zeros == "hurdle")

    def draw(self, rng: np.random.Generator, eta: Array, size: Array, *own: Array) -> Array:
        """η and the parameters are by draw and row."""
        eta = np.minimum(eta, np.log(LARGEST_MEAN / max(size.max(), 1))) if self.size == "exposure" else eta
        return self._draws(*np.broadcast_arrays(eta, size, *own), rng)[0]

    def log_density(self, y: Array, eta: Array, size: Array, *own: Array) -> Array:
        """Return it by value, draw and row, for a `y` that is by value and row."""
        return self._log_densities(y[:, None], eta, size[None], *(np.broadcast_to(part, eta.shape) for part in own))[0]

    @cached_property
    def _draws(self) -> Simulator:
        inputs = pt.dmatrices(2 + len(self.parameters))
        return Simulator(inputs, [self.distribution(*inputs)], [])

    @cached_property
    def _log_densities(self) -> Interpreted:
        y, eta, size = pt.tensor(dtype="float64", shape=(None, 1, None)), pt.dmatrix(), pt.drow()
        inputs = [eta, size, *(pt.dmatrix() for _ in self.parameters)]
        return Interpreted([y, *inputs], [log_density(self.distribution(*inputs), y, eta)])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}


def _inflated(rate: Array, size: Array, psi: Array, alpha: Array | float = np.inf) -> tuple[Array, Array]:
    """Return the moments of a negative binomial count that is there with the probability ψ."""
    mu = size * rate
    return psi * mu, psi * mu * (1 + mu * (1 - psi + 1 / alpha))


def _hurdle(rate: Array, size: Array, psi: Array, alpha: Array | None = None) -> tuple[Array, Array]:
    log_zero = -size * rate if alpha is None else -alpha * np.log1p(size * rate / alpha)
    return _inflated(rate, size, psi / (1e-300 - np.expm1(log_zero)), np.inf if alpha is None else alpha)


def _binomial(p: Array, n: Array, kappa: Array | float = np.inf) -> tuple[Array, Array]:
    return n * p, n * p * (1 - p) * (1 + (n - 1) / (kappa + 1))


def _shapes(eta: Tensor, kappa: Tensor) -> dict[str, Tensor]:
    return {"alpha": kappa * pt.sigmoid(eta), "beta": kappa * pt.sigmoid(-eta)}


_ALPHA = {"alpha": lambda _: Parameter(lambda: pm.InverseGamma.dist(1, 1))}
_KAPPA = {"kappa": _ALPHA["alpha"]}
_PSI = {"psi": lambda _: Parameter(lambda: pm.Beta.dist(1, 1), (0, 1))}
_NOISE = {"noise": lambda largest: Parameter(lambda: PCSigma.dist(largest))}
_NU = {"nu": lambda _: Parameter(lambda: pm.Gamma.dist(2, 0.1))}  # Juárez and Steel (2010)

BINOMIAL = Family(
    lambda eta, n: pm.Binomial.dist(n.astype("int64"), logit_p=eta),
    _binomial, LOGIT, "a logistic regression of the counts in {}", "trials",
)  # fmt: skip
FRACTIONAL_BINOMIAL = replace(BINOMIAL, distribution=lambda eta, n: fractional_binomial(n, eta))
FAMILIES = {
    "poisson": Family(
        lambda eta, size: pm.Poisson.dist(size * pt.exp(eta)),
        lambda rate, size: (size * rate, size * rate),
        LOG, "a Poisson regression of the counts in {}", "exposure",
    ),
    "negative_binomial": Family(
        lambda eta, size, alpha: pm.NegativeBinomial.dist(mu=size * pt.exp(eta), alpha=alpha),
        lambda rate, size, alpha: _inflated(rate, size, np.ones(1), alpha),
        LOG, "a negative binomial regression of the counts in {}, which allows for extra variation", "exposure", _ALPHA,
    ),
    "zero_inflated_poisson": Family(
        lambda eta, size, psi: pm.ZeroInflatedPoisson.dist(psi, size * pt.exp(eta)),
        _inflated, LOG, "a Poisson regression of the counts in {} that allows for extra zeros", "exposure", _PSI,
        zeros="inflated",
    ),
    "zero_inflated_negative_binomial": Family(
        lambda eta, size, psi, alpha: pm.ZeroInflatedNegativeBinomial.dist(psi, mu=size * pt.exp(eta), alpha=alpha),
        _inflated, LOG, "a negative binomial regression of the counts in {} that allows for extra zeros", "exposure",
        _PSI | _ALPHA, zeros="inflated",
    ),
    "hurdle_poisson": Family(
        lambda eta, size, psi: hurdle(psi, size * pt.exp(eta)),
        _hurdle, LOG, "a Poisson regression of the positive counts in {}, with the zeros apart", "exposure", _PSI,
        zeros="hurdle",
    ),
    "hurdle_negative_binomial": Family(
        lambda eta, size, psi, alpha: hurdle(psi, size * pt.exp(eta), alpha),
        _hurdle, LOG, "a negative binomial regression of the positive counts in {}, with the zeros apart", "exposure",
        _PSI | _ALPHA, zeros="hurdle",
    ),
    "binomial": BINOMIAL,
    "beta_binomial": Family(
        lambda eta, n, kappa: pm.BetaBinomial.dist(n=n.astype("int64"), **_shapes(eta, kappa)),
        _binomial, LOGIT, "a logistic regression of the counts in {} that allows for extra variation", "trials", _KAPPA,
    ),
    "bernoulli": Family(
        lambda eta, _: pm.Bernoulli.dist(logit_p=eta),
        _binomial, LOGIT, "a logistic regression of the yes-or-no outcome {}",
    ),
    "gaussian": Family(
        lambda eta, _, noise: pm.Normal.dist(eta, noise),
        lambda mean, _, noise: (mean, noise**2),
        IDENTITY, "a linear regression of {}", parameters=_NOISE, counts=False,
    ),
    "student_t": Family(
        lambda eta, _, noise, nu: pm.StudentT.dist(nu, mu=eta, sigma=noise),
        lambda centre, _, noise, nu: (centre, noise**2),
        IDENTITY, "a linear regression of {} that allows for outliers", parameters=_NOISE | _NU, counts=False,
    ),
    "gamma": Family(
        lambda eta, _, alpha: pm.Gamma.dist(alpha, alpha * pt.exp(-eta)),
        lambda mean, _, alpha: (mean, mean**2 / alpha),
        LOG, "a gamma regression of the positive amount {}", parameters=_ALPHA, counts=False,
    ),
    "beta": Family(
        lambda eta, _, kappa: pm.Beta.dist(**_shapes(eta, kappa)),
        lambda mean, _, kappa: (mean, mean * (1 - mean) / (1 + kappa)),
        LOGIT, "a beta regression of the proportion {}", parameters=_KAPPA, counts=False,
    ),
}  # fmt: skip


def _with_known_errors(distribution: Any, link: Link) -> Family:
    """Fay and Herriot's model. A row's size is its standard error on the link's scale."""
    words = "a linear regression of {}" + ("" if link is IDENTITY else f" on the {link.name} scale")
    return Family(
        distribution.dist, lambda mean, se: (mean, (se * link.slope(mean)) ** 2), link, words, "se", counts=False
    )


KNOWN_ERRORS = {
    link.name: _with_known_errors(distribution, link)
    for distribution, link in ((pm.Normal, IDENTITY), (pm.LogNormal, LOG), (pm.LogitNormal, LOGIT))
}
