"""Evaluate a PyTensor expression node by node with NumPy, which compiles nothing.

An input may have a further first axis, its batch. Operations that NumPy can broadcast over that axis are run once,
and any other is run for each member in turn.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
import scipy.special
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

from carpm.base import Array
from carpm.compat import Tensor
from carpm.linalg.interpolant import Interpolant
from carpm.ops.chebyshev import Chebyshev, LazyTable

Step = Callable[..., Sequence[Any]]  # from the values of a node's inputs to those of its outputs

# Operations that only move elements about, by name since their classes differ between PyTensor's versions.
MOVES = {"DimShuffle", "Reshape", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Alloc", "Repeat"}
MOVES |= {"ViewOp", "SpecifyShape", "ExtractDiag", "Join"}
_SHAPES = {"Shape", "Shape_i"}
# PyTensor names no NumPy function for these.
_ELEMENTWISE: dict[type, Callable[..., Any]] = {
    ps.Add: lambda *terms: reduce(np.add, terms),
    ps.Mul: lambda *factors: reduce(np.multiply, factors),
    ps.Cast: np.asarray,
    ps.Identity: np.asarray,
    ps.Clip: np.clip,
    ps.Second: lambda like, value: np.broadcast_arrays(like, value)[1],
    ps.math.Softplus: lambda x: np.logaddexp(0, x),
    ps.math.Log1mexp: lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}
_REDUCTIONS: dict[str, Callable[..., Any]] = {"Sum": np.sum, "All": np.all, "Any": np.any, "Max": np.max}


class Interpreted:
    """A function from `inputs` to `outputs`. What does not depend on the inputs is worked out once.

    If any input is `batched`, so is every output. An invalid parameter gives a log density of −∞, and raises nothing.
    """

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], batched: Sequence[Tensor] = ()) -> None:
        self.inputs, self.outputs, self.batched_inputs = list(inputs), list(outputs), list(batched)
        self.batched, self.steps, varying = set(batched), [], set(inputs)
        self.constants = {v: value_of(v) for v in outputs if v.owner is None and v not in varying}
        for node in toposort(outputs, blockers=inputs):
            self.constants |= {v: value_of(v) for v in node.inputs if v.owner is None and v not in varying}
            step = step_of(node, self.batched)
            if varying.isdisjoint(node.inputs):
                with np.errstate(all="ignore"):
                    self.constants.update(zip(node.outputs, step(*map(self.constants.get, node.inputs))))
                continue
            self.steps.append((step, node.inputs, node.outputs))
            varying.update(node.outputs)
            if not self.batched.isdisjoint(node.inputs) and type(node.op).__name__ not in _SHAPES:
                self.batched.update(node.outputs)

    def __call__(self, *arguments: Any) -> list[Array]:
        values = self.constants | dict(zip(self.inputs, arguments))
        with np.errstate(all="ignore"):
            for step, inputs, outputs in self.steps:
                values.update(zip(outputs, step(*map(values.get, inputs))))
        if not self.batched:
            return [values[v] for v in self.outputs]
        count = len(values[self.batched_inputs[0]])
        return [values[v] if v in self.batched else _repeated(values[v], count) for v in self.outputs]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.inputs, self.outputs, self.batched_inputs)


def evaluate(expression: Tensor) -> Array:
    return Interpreted([], [expression])()[0]


def value_of(root: Tensor) -> Any:
    return root.data if isinstance(root, Constant) else root.get_value()


def step_of(node: Any, batched: Collection[Tensor] = ()) -> Step:
    op, kind, has_batch = node.op, type(node.op).__name__, [v in batched for v in node.inputs]
    if isinstance(op, Elemwise) and len(node.outputs) == 1:
        return partial(_elementwise, _numpy_function(op.scalar_op), np.dtype(node.outputs[0].dtype))
    if isinstance(op, DimShuffle):
        return partial(_shuffled, op, has_batch[0])
    if isinstance(op, OpFromGraph):
        return Interpreted(op.inner_inputs, op.inner_outputs, [v for v, has in zip(op.inner_inputs, has_batch) if has])
    if isinstance(op, CAReduce) and not node.inputs[0].ndim:  # it may name an axis all the same
        return partial(_elementwise, np.asarray, np.dtype(node.outputs[0].dtype))
    if kind == "ScalarFromTensor" and has_batch[0]:
        return lambda values: [values]
    if kind == "CheckParameterValue":
        return partial(_checked, node.inputs[0].ndim)
    if isinstance(op, LazyTable):  # its pieces cost factorisations, so they are built only where they are read
        return lambda: [op.interpolant]
    if isinstance(getattr(op, "core_op", op), Chebyshev):
        return lambda interpolant, u: [interpolant(u)]
    op.prepare_node(node, None, None, "py")
    step = partial(_performed, node)
    if not any(has_batch):
        return step
    if kind in _SHAPES:
        return lambda values: step(values[0])
    if kind == "MakeVector":
        return lambda *values: [np.stack(np.broadcast_arrays(*values), axis=1).astype(op.dtype)]
    if isinstance(op, CAReduce) and kind in _REDUCTIONS:
        axes = range(node.inputs[0].ndim) if op.axis is None else op.axis
        return lambda values: [_REDUCTIONS[kind](values, axis=tuple(axis + 1 for axis in axes))]
    moved = moved_inputs(node)
    if kind in MOVES and node.outputs[0].dtype == "float64" and set(np.flatnonzero(has_batch)) <= set(moved):
        return partial(_moved, step, moved, has_batch)
    return partial(_in_turn, step, has_batch)


def moved_inputs(node: Any) -> list[int]:
    """Return the places of the inputs whose elements one of the `MOVES` moves."""
    return [k for k, v in enumerate(node.inputs) if v.ndim] if type(node.op).__name__ == "Join" else [0]


def _repeated(value: Any, count: int) -> Array:
    return np.broadcast_to(value, (count, *np.shape(value)))


def _numpy_function(op: Any) -> Callable[..., Any]:
    module, _, name = (getattr(op, "nfunc_spec", None) or [""])[0].rpartition(".")
    return _ELEMENTWISE.get(type(op)) or getattr(scipy.special if module else np, name, None) or np.vectorize(op.impl)


def _elementwise(function: Callable[..., Any], dtype: np.dtype, *values: Array) -> list[Array]:
    if dtype.kind in "fi":  # or NumPy would take the log of a small integer in half precision
        values = tuple(np.asarray(value, np.result_type(value, dtype)) for value in values)
    return [np.asarray(function(*values), dtype)]


def _shuffled(op: DimShuffle, has_batch: bool, value: Any) -> list[Any]:
    if isinstance(value, Interpolant):
        return [value]
    kept = [axis + has_batch for axis in (*op.shuffle, *op.drop)]
    value = np.transpose(value, [0] * has_batch + kept)[(..., *[0] * len(op.drop))]
    return [np.expand_dims(value, tuple(axis + has_batch for axis in op.augment))]


def _checked(ndim: int, value: Array, *conditions: Array) -> list[Array]:
    return [np.where(reduce(np.logical_and, conditions)[(..., *[None] * ndim)], value, -np.inf)]


def _performed(node: Any, *values: Any) -> list[Any]:
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, [np.asarray(v) if isinstance(v, np.generic) else v for v in values], cells)
    return [cell[0] for cell in cells]


def _moved(step: Step, moved: list[int], has_batch: list[bool], *values: Any) -> list[Array]:
    """Run the operation on the elements' numbers, to see where each goes."""
    count = len(values[has_batch.index(True)])
    numbered, parts, first = list(values), [], 0
    for k in moved:
        value = values[k] if has_batch[k] else _repeated(values[k], count)
        parts.append(value.reshape(count, -1))
        numbered[k] = np.arange(first, first + value[0].size, dtype=float).reshape(value.shape[1:])
        first += value[0].size
    sources, flat = np.asarray(step(*numbered)[0], dtype=int), np.hstack(parts) if parts[1:] else parts[0]
    is_in_place = np.array_equal(sources.ravel(), np.arange(first))
    return [flat.reshape(count, *sources.shape) if is_in_place else flat[:, sources]]


def _in_turn(step: Step, has_batch: list[bool], *values: Any) -> list[Array]:
    count = len(values[has_batch.index(True)])
    results = [step(*(value[k] if has else value for value, has in zip(values, has_batch))) for k in range(count)]
    return [np.array(column) for column in zip(*results)]
