"""Evaluate and rebuild parts of a model's graph, without compiling it or changing it."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.traversal import toposort
from pytensor.scalar import Second
from pytensor.tensor.shape import Shape, Shape_i

from carpm.base import Array
from carpm.compat import Tensor
from carpm.ops.interpreter import Interpreted


class Declined(Exception):
    """The model is not latent Gaussian, or carpm cannot show that it is. The message names the node."""


class Point:
    """Values of a model's random variables, at which any other node can be evaluated."""

    def __init__(self, values: Mapping[Tensor, Array]) -> None:
        self.values, variables = dict(values), set(values)

        @cache
        def is_fixed(variable: Tensor) -> bool:
            return variable not in variables and (not variable.owner or all(map(is_fixed, read_inputs(variable.owner))))

        self.is_fixed = is_fixed

    def __getitem__(self, variable: Tensor) -> Array:
        if variable not in self.values:
            unchecked = rebuilt([variable], {known: known for known in self.values})
            self.values[variable] = Interpreted(list(self.values), unchecked)(*self.values.values())[0]
        return self.values[variable]

    def unconstrained(self, model: pm.Model, rv: Tensor) -> Array:
        """The variable in the coordinates that `model.logp` takes."""
        transform = model.rvs_to_transforms.get(rv)
        return self[rv if transform is None else transform.forward(rv, *rv.owner.inputs)]


def initial_point(model: pm.Model, free: Sequence[Tensor]) -> Point:
    """PyMC's, for variables that come after their parents."""
    values = {rv: Point({})[model.rvs_to_values[rv]].astype(rv.dtype) for rv in model.observed_RVs}
    for rv in free:
        point, given = Point(values), model.rvs_to_initial_values.get(rv)
        value = point[support_point(rv)]
        if given is not None and not isinstance(given, str):
            value = np.broadcast_to(point[pt.as_tensor(given)], value.shape)
        values[rv] = value.astype(rv.dtype)
    return Point(values)


def read_inputs(node: object) -> list[Tensor]:
    """The inputs whose values matter to a node, and not only their shapes."""
    op, inputs = node.op, node.inputs  # type: ignore[attr-defined]
    if isinstance(op, Shape | Shape_i):
        return []
    return inputs[1:] if isinstance(getattr(op, "scalar_op", None), Second) else inputs


def rebuilt(outputs: Sequence[Tensor], replacements: Mapping[Tensor, Tensor]) -> list[Tensor]:
    """A copy with these replacements, in which an invalid parameter gives a log density of −∞ and raises nothing."""
    new = dict(replacements)
    for node in toposort(outputs, blockers=list(replacements)):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        if isinstance(node.op, CheckParameterValue):
            new[node.outputs[0]] = pt.switch(pt.all(inputs[1:]), inputs[0], -np.inf)
        elif any(now is not before for now, before in zip(inputs, node.inputs)):
            new.update(zip(node.outputs, node.clone_with_new_inputs(inputs, strict=False).outputs))
    return [new.get(variable, variable) for variable in outputs]


def observed_density(model: pm.Model, rv: Tensor, replacements: Mapping[Tensor, Tensor]) -> Tensor:
    """By row. The other random variables must be replaced, since PyMC may copy them, and the copies would be drawn."""
    dist = rv.owner.clone_with_new_inputs(rebuilt(rv.owner.inputs, replacements), strict=False).outputs[rv.index]
    return pm.logp(dist, model.rvs_to_values[rv], warn_rvs=False)


def named(variable: Tensor) -> str:
    return variable.name or f"the result of {variable.owner.op}"
