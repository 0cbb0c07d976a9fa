"""Evaluate a small PyTensor expression node by node, which compiles nothing."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.scalar import Second
from pytensor.scalar.math import Log1mexp, Softplus
from pytensor.tensor.elemwise import Elemwise

from carpm.base import Array
from carpm.compat import Tensor

# PyTensor would work these out element by element, in Python.
_LOOPED = {
    Softplus: lambda x: np.logaddexp(0, x),
    Log1mexp: lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}


class Interpreted:
    """A function from `inputs` to `outputs`. What does not depend on the inputs is worked out once."""

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        self.inputs, self.outputs = inputs, outputs
        self.cells: dict[Tensor, list[Any]] = {variable: [None] for variable in inputs}
        self.steps, varying = [], set(inputs)
        for node in toposort(outputs, blockers=inputs):
            cells = {variable: self._cell(variable) for variable in node.inputs}
            cells |= {variable: self.cells.setdefault(variable, [None]) for variable in node.outputs}
            step = _step(node, cells)
            if varying.isdisjoint(node.inputs):
                with np.errstate(all="ignore"):
                    step()
            else:
                self.steps.append(step)
                varying.update(node.outputs)

    def __call__(self, *values: Any) -> list[Array]:
        for variable, value in zip(self.inputs, values):
            self.cells[variable][0] = value
        with np.errstate(all="ignore"):
            for step in self.steps:
                step()
        return [np.array(self._cell(variable)[0]) for variable in self.outputs]

    def _cell(self, variable: Tensor) -> list[Any]:
        if variable not in self.cells:
            self.cells[variable] = [variable.data if isinstance(variable, Constant) else variable.get_value()]
        return self.cells[variable]


def evaluate(expression: Tensor) -> Array:
    return Interpreted([], [expression])()[0]


def _step(node: Any, cells: dict[Tensor, list[Any]]) -> Any:
    if isinstance(getattr(node.op, "scalar_op", None), Second):  # PyTensor would fill it element by element
        return partial(_fill, *(cells[variable] for variable in (*node.inputs, *node.outputs)))
    if (function := _numpy_function(node)) is not None:  # PyTensor's own checks take ten times as long
        return partial(_apply, function, [cells[variable] for variable in node.inputs], cells[node.outputs[0]])
    if not isinstance(node.op, OpFromGraph):
        return node.op.make_thunk(node, cells, {variable: [False] for variable in cells}, [], impl="py")
    inner = Interpreted(node.op.inner_inputs, node.op.inner_outputs)

    def step() -> None:
        for variable, value in zip(node.outputs, inner(*(cells[variable][0] for variable in node.inputs))):
            cells[variable][0] = value

    return step


def _numpy_function(node: Any) -> Any:
    """For an elementwise operation, if NumPy's result is sure to have the right type."""
    is_double = any(getattr(given, "dtype", "") == "float64" for given in node.inputs)
    if not (isinstance(node.op, Elemwise) and is_double and node.outputs[0].dtype in ("float64", "bool")):
        return None
    name, arity, _ = getattr(node.op.scalar_op, "nfunc_spec", None) or ("", 0, 0)
    is_ufunc = arity == len(node.inputs) and isinstance(getattr(np, name, None), np.ufunc)
    return getattr(np, name) if is_ufunc else _LOOPED.get(type(node.op.scalar_op))


def _apply(function: Any, inputs: list[list[Array]], out: list[Array]) -> None:
    out[0] = np.asarray(function(*[cell[0] for cell in inputs]))


def _fill(like: list[Array], value: list[Array], out: list[Array]) -> None:
    out[0] = np.broadcast_arrays(like[0], value[0])[1].copy()
