"""The Ops that users can build on."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph

from carpm.base import ByArea
from carpm.compat import Tensor
from carpm.linalg import logdet as logdets
from carpm.neighbors import GraphLike, as_neighbors
from carpm.ops import expressions
from carpm.prior_densities import objective
from carpm.prior_densities.density import PriorDensity
from carpm.regression.design_only import design_only


def log_determinant(W: GraphLike, kind: str = "weighted", *, logdet: str = "auto") -> OpFromGraph:
    """The Op ρ ↦ log|I − ρS| = Σ log(1 − ρλ).

    Parameters
    ----------
    W : Neighbors, or anything that it takes
    kind : str
        S is D⁻¹A for "weighted", and A for the other kinds.
    logdet : {"auto", "eigenvalues", "sparse", "qdldl", "cholmod"}
    """
    determinant = logdets.log_determinant(as_neighbors(W), kind, logdet)

    def expression(rho: Tensor) -> Tensor:
        valid, rho = expressions.inside(determinant.link, rho)
        return pt.switch(valid, expressions.log_determinant(determinant, rho), -np.inf)

    return _op("log_determinant", expression)


def jeffreys(W: GraphLike, kind: str = "weighted", power: float = 1.0, *, logdet: str = "auto") -> OpFromGraph:
    """The Op from ρ to the log of the independence Jeffreys density raised to `power`.

    It is normalised if the power is below 1. See `carpm.priors.ModifiedJeffreys`.
    """
    return _density(objective.jeffreys(logdets.log_determinant(as_neighbors(W), kind, logdet), power))


def jeffreys_rule(
    W: GraphLike,
    X: ByArea | None = None,
    kind: str = "weighted",
    *,
    model: str = "car",
    exposure: ByArea | None = None,
    logdet: str = "auto",
) -> OpFromGraph:
    """The Op from ρ to the log Jeffreys-rule density, up to a constant. See `carpm.priors.JeffreysRule`."""
    return _density(objective.rho_prior("jeffreys_rule", design_only(W, X, model, logdet, kind, exposure)))


def car_reference(
    W: GraphLike,
    X: ByArea | None = None,
    kind: str = "weighted",
    *,
    exposure: ByArea | None = None,
    logdet: str = "auto",
) -> OpFromGraph:
    """The Op from ρ to the log reference density, up to a constant. See `carpm.priors.CARReference`."""
    return _density(objective.car_reference(design_only(W, X, "car", logdet, kind, exposure)))


def icar_reference(W: GraphLike, X: ByArea | None = None, *, logdet: str = "auto") -> OpFromGraph:
    """The Op from τ_c to the log reference density. See `carpm.priors.ICARReference`."""
    return _density(objective.icar_reference(design_only(W, X, "icar", logdet)))


def _density(prior: PriorDensity) -> OpFromGraph:
    return _op(prior.name, partial(expressions.log_prior, prior))


def _op(name: str, expression: Callable[[Tensor], Tensor]) -> OpFromGraph:
    value = pt.dscalar("value")
    return OpFromGraph([value], [expression(value)], inline=True, name=name)
