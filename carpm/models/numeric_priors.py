"""PyMC's priors as plain functions and arrays, for expectation propagation."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from carpm.base import Array, CarpmError
from carpm.compat import Tensor
from carpm.distributions.base import law_of
from carpm.distributions.parameters import DependencePrior
from carpm.latent.terms import Bounds, HyperPrior, NormalPrior
from carpm.linalg.quadrature import TabulatedDensity
from carpm.models.user_priors import is_random, support_of
from carpm.ops.interpreter import Interpreted, evaluate
from carpm.prior_densities.density import PriorDensity


def hyper_prior(name: str, prior: Tensor, valid: tuple[float, float]) -> HyperPrior:
    """A scalar's prior, cut to its `valid` range."""
    law = law_of(prior)
    if isinstance(law, DependencePrior) and law.prior.link.bounds == valid and np.isfinite(valid).all():
        # Its density costs factorisations, so it is asked for only where the posterior is.
        return HyperPrior(Bounds(*valid), law.prior.log_density, partial(_normalizer, name, law.prior), np.zeros(1))
    value = pt.vector(dtype="float64")
    logp = pm.logp(prior, value, warn_rvs=False)
    has_atoms = any(type(v.owner.op).__name__ in ("CensoredRV", "DiracDeltaRV") for v in ancestors([prior]) if v.owner)
    if has_atoms or not prior.dtype.startswith("float") or any(map(is_random, ancestors([logp]))):
        raise CarpmError(
            f"Expectation propagation needs a continuous prior on {name} whose own parameters are fixed. "
            "To hold it near one value, give it a narrow pm.LogNormal. Otherwise use method='nuts'."
        )
    lower, upper = support_of(prior)
    bounds = Bounds(max(lower, valid[0]), min(upper, valid[1]))
    log_density = partial(_log_density, Interpreted([value], [logp]), bounds)
    grid = np.linspace(-60, 60, 2401) if bounds.upper == np.inf else np.linspace(-20, 20, 801)
    heights = log_density(grid)
    if not np.isfinite(heights.max()):
        raise CarpmError(f"priors[{name!r}] has no density between {bounds.lower:.6g} and {bounds.upper:.6g}.")
    is_peak = (heights[1:-1] > heights[:-2] + 1e-9) & (heights[1:-1] >= heights[2:])
    peaks = 1 + np.flatnonzero(is_peak & (heights[1:-1] > heights.max() - 15))
    modes = grid[peaks[np.argsort(-heights[peaks])][:3]] if len(peaks) else np.zeros(1)
    return HyperPrior(bounds, log_density, partial(_integral, name, log_density), modes)


def normal_prior(prior: Tensor | None, count: int) -> NormalPrior | None:
    """The prior on β; None if it is flat."""
    kind = None if prior is None else prior.owner.op.name
    if prior is None or kind == "flat":
        return None
    parameters = prior.owner.op.dist_params(prior.owner) if kind in ("normal", "multivariate_normal") else None
    if parameters is None or any(map(is_random, ancestors(parameters))):
        raise CarpmError(
            "Expectation propagation takes a flat prior on beta, or pm.Normal or pm.MvNormal with fixed parameters. "
            "For any other, use method='nuts'."
        )
    mean, spread = (evaluate(parameter).astype(float) for parameter in parameters)
    covariance = np.diag(np.broadcast_to(spread, count) ** 2) if kind == "normal" else spread
    is_valid = (spread > 0).all() if kind == "normal" else np.allclose(spread, spread.T)
    if not (is_valid and np.isfinite(covariance).all() and np.isfinite(mean).all() and _is_definite(covariance)):
        raise CarpmError("priors['beta'] needs a finite mean, and positive scales or a positive definite covariance.")
    return NormalPrior(np.broadcast_to(mean, count), np.linalg.inv(covariance))


def _is_definite(covariance: Array) -> bool:
    variances = np.diagonal(covariance)
    if not (variances > 0).all():
        return False
    return bool(np.linalg.eigvalsh(covariance / np.sqrt(np.outer(variances, variances)))[0] > 1e-13)


def _log_density(logp: Interpreted, bounds: Bounds, u: Array) -> Array:
    # Where a value rounds to its bound, the density there may be infinite.
    values = np.clip(bounds.value(u), np.nextafter(bounds.lower, np.inf), np.nextafter(bounds.upper, -np.inf))
    return np.nan_to_num(logp(values)[0], nan=-np.inf, neginf=-np.inf) + bounds.log_slope(u)


def _normalizer(name: str, prior: PriorDensity) -> float:
    if not prior.proper:
        raise _improper(name)
    return prior.log_normalizer()


def _integral(name: str, log_density: partial[Array]) -> float:
    """A prior that was cut to a range no longer integrates to one."""
    try:
        return TabulatedDensity(lambda u: np.maximum(log_density(u), -1e100)).log_total
    except CarpmError:
        raise _improper(name) from None


def _improper(name: str) -> CarpmError:
    return CarpmError(f"The prior on {name} is improper, so the evidence is undefined. Give it a proper one.")
