"""Log-determinants, prior densities and small products as PyTensor expressions."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from carpm.compat import Tensor
from carpm.linalg.links import Link
from carpm.linalg.logdet import LogDeterminant
from carpm.ops.chebyshev import LazyConstant, lookup
from carpm.prior_densities.density import PriorDensity

SUM_UP_TO = 2000  # eigenvalues; past this their interpolant is faster


def inside(link: Link, value: Tensor) -> tuple[Tensor, Tensor]:
    """Whether a value is within the bounds, and a stand-in for it that always is."""
    value = pt.as_tensor(value).astype("float64")
    valid = (value > link.bounds[0]) & (value < link.bounds[1])
    return valid, pt.switch(valid, value, float(link.backward(0.0)))


def log_determinant(determinant: LogDeterminant, rho: Tensor) -> Tensor:
    """log|I − ρS|, for ρ within its bounds."""
    values = determinant.eigenvalues
    if values is None or len(values) > SUM_UP_TO or np.iscomplexobj(values):
        return lookup(determinant.interpolant, determinant.link.forward(rho, pt))[..., 0]
    return pt.log1p(-rho[..., None] * values).sum(axis=-1)


def log_prior(prior: PriorDensity, value: Tensor) -> Tensor:
    """The log density of ρ or τ, normalised if it is proper."""
    valid, value = inside(prior.link, value)
    terms = lookup(prior.interpolant, prior.link.forward(value, pt), len(prior.weights))
    density = (terms * prior.weights).sum(axis=-1) - pt.log(prior.link.jacobian(value))
    return pt.switch(valid, density - LazyConstant(prior.log_normalizer, ())(), -np.inf)


def batched_matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """A small matrix times a vector, with any batch dimensions."""
    return (matrix * vector[..., None, :]).sum(axis=-1)


def rebuilt(
    outputs: Sequence[Tensor], replacements: Mapping[Tensor, Tensor], kept: Sequence[Tensor] = ()
) -> list[Tensor]:
    """Return a copy with these replacements, which looks no further than the `kept` variables."""
    new = dict(replacements)
    for node in toposort(outputs, blockers=[*replacements, *kept]):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        if any(now is not before for now, before in zip(inputs, node.inputs)):
            new.update(zip(node.outputs, node.clone_with_new_inputs(inputs, strict=False).outputs))
    return [new.get(variable, variable) for variable in outputs]
