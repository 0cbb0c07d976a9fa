"""Evaluate and rebuild parts of a model's graph, without compiling it or changing it."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar import Second
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i

from carpm.base import Array
from carpm.compat import Tensor
from carpm.ops.expressions import rebuilt
from carpm.ops.interpreter import Interpreted, step_of, value_of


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
        if variable.owner is None and variable not in self.values:
            return value_of(variable)
        with np.errstate(all="ignore"):
            for node in [] if variable in self.values else list(toposort([variable], blockers=self.values)):
                self.values.update(zip(node.outputs, step_of(node)(*map(self.__getitem__, node.inputs))))
        return self.values[variable]


def unconstrained(model: pm.Model, rv: Tensor) -> Tensor:
    """Return the variable in the coordinates that `model.logp` takes."""
    transform = model.rvs_to_transforms.get(rv)
    return rv if transform is None else transform.forward(rv, *rv.owner.inputs)


def initial_point(model: pm.Model, free: Sequence[Tensor]) -> Point:
    """PyMC's, for variables that come after their parents."""
    values = {rv: Point({})[model.rvs_to_values[rv]].astype(rv.dtype) for rv in model.observed_RVs}
    for rv in free:
        point, given = Point(values), model.rvs_to_initial_values.get(rv)
        value = np.asarray(point[support_point(rv)])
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


def distribution_of(rv: Tensor, replacements: Mapping[Tensor, Tensor]) -> Tensor:
    """Return a copy of a variable. Its parents must be replaced, since PyMC may copy them and draw the copies."""
    return rv.owner.clone_with_new_inputs(rebuilt(rv.owner.inputs, replacements), strict=False).outputs[rv.index]


class Simulator:
    """An `Interpreted` function of some random variables. It takes a generator after its inputs."""

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], batched: Sequence[Tensor]) -> None:
        self.seeds = [v for v in ancestors(outputs, inputs) if isinstance(v.type, RandomType) and v.owner is None]
        self.function = Interpreted([*inputs, *self.seeds], outputs, [*batched, *self.seeds] if batched else [])

    def __call__(self, *arguments: Any) -> list[Array]:
        """If any input is batched, the last must be."""
        *values, rng = arguments
        if not self.function.batched:
            return self.function(*values, *rng.spawn(len(self.seeds)))
        return self.function(*values, *(rng.spawn(len(values[-1])) for _ in self.seeds))


def named(variable: Tensor) -> str:
    return variable.name or f"the result of {variable.owner.op}"
