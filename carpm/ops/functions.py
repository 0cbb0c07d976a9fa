"""Log-determinants and prior densities as PyTensor expressions."""

import numpy as np
import pytensor.tensor as pt

from carpm.base.types import Tensor
from carpm.linalg.links import Link
from carpm.linalg.logdet import LogDeterminant
from carpm.ops.tables import Deferred, lookup
from carpm.posterior.priors import Prior

SUM_UP_TO = 2000  # eigenvalues; past this their interpolant is faster


def inside(link: Link, value: Tensor) -> tuple[Tensor, Tensor]:
    """Whether a value is within the bounds, and a stand-in for it that always is."""
    value = pt.as_tensor(value).astype("float64")
    valid = (value > link.bounds[0]) & (value < link.bounds[1])
    return valid, pt.switch(valid, value, float(link.value(0.0)))


def log_determinant(core: LogDeterminant, rho: Tensor) -> Tensor:
    """log|I − ρS|, for ρ within its bounds."""
    values = core.eigenvalues
    if values is None or len(values) > SUM_UP_TO or np.iscomplexobj(values):
        return lookup(core.curve, core.link.position(rho, pt))[..., 0]
    return pt.log1p(-rho[..., None] * values).sum(axis=-1)


def log_prior(prior: Prior, value: Tensor) -> Tensor:
    """The log density of ρ or τ, normalised if it is proper."""
    valid, value = inside(prior.link, value)
    terms = lookup(prior.curve, prior.link.position(value, pt), len(prior.weights))
    density = (terms * prior.weights).sum(axis=-1) - pt.log(prior.link.slope(value))
    return pt.switch(valid, density - Deferred(prior.log_normalizer, ())(), -np.inf)
