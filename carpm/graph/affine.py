"""The linear part of a tensor that is affine in the latent values x, through the operations that keep it so.

It is a list of entries: element `rows[k]` of the flattened tensor has `values[k]` times x[`columns[k]`]. The pattern is
in numbers, and the values are an expression in θ. Any operation that is not listed here is taken to be non-linear.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy.sparse as sp

from carpm.base import Array, Sparse
from carpm.compat import Tensor
from carpm.graph.evaluation import Declined, Point, named

MOST_ENTRIES = 20_000_000
# Operations that only move elements about, by name since their classes differ between PyTensor's versions.
_MOVES = {"DimShuffle", "Reshape", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Alloc", "Repeat"}
_MOVES |= {"ViewOp", "SpecifyShape", "ExtractDiag", "Join", "MakeVector"}
_UPDATES = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}


class Linear(NamedTuple):
    shape: tuple[int, ...]
    rows: Array
    columns: Array
    values: Tensor

    @classmethod
    def identity(cls, shape: tuple[int, ...], first_column: int) -> "Linear":
        rows = np.arange(int(np.prod(shape)))
        return cls(shape, rows, first_column + rows, pt.as_tensor(np.ones(len(rows))))

    def mapped(self, shape: tuple[int, ...], targets: Array, sources: Array, weights: Tensor | None = None) -> "Linear":
        """Each target element gains a source element, times its weight."""
        order, counts = np.argsort(self.rows, kind="stable"), np.bincount(self.rows, minlength=int(np.prod(self.shape)))
        lengths = counts[sources]
        if lengths.sum() > MOST_ENTRIES:
            raise Declined("its predictors are too dense")
        pairs = np.repeat(np.arange(len(sources)), lengths)
        firsts = (np.cumsum(counts) - counts)[sources] - (np.cumsum(lengths) - lengths)
        entries = order[firsts[pairs] + np.arange(len(pairs))]
        values = self.values if np.array_equal(entries, np.arange(len(self.rows))) else self.values[entries]
        return Linear(
            shape, targets[pairs], self.columns[entries], values if weights is None else values * weights[pairs]
        )

    def broadcast(self, shape: tuple[int, ...]) -> "Linear":
        if shape == self.shape:
            return self
        sources = np.broadcast_to(_places(self.shape), shape).ravel()
        return self.mapped(shape, np.arange(len(sources)), sources)

    def times(self, factor: Tensor, factor_shape: tuple[int, ...]) -> "Linear":
        places = np.broadcast_to(_places(factor_shape), self.shape).ravel()[self.rows]
        return self._replace(values=self.values * factor.ravel()[places])

    def plus(self, other: "Linear") -> "Linear":
        rows, columns = np.append(self.rows, other.rows), np.append(self.columns, other.columns)
        return Linear(self.shape, rows, columns, pt.concatenate([self.values, other.values]))

    def matrix(self, values: Array, width: int) -> Sparse:
        return sp.csr_array((values, (self.rows, self.columns)), (int(np.prod(self.shape)), width))


def stacked(parts: Sequence[Linear]) -> Linear:
    """The elements of all, end to end."""
    ends = np.cumsum([0, *(np.prod(part.shape, dtype=int) for part in parts)])
    shifted = (part._replace(shape=(int(ends[-1]),), rows=part.rows + start) for part, start in zip(parts, ends))
    return reduce(Linear.plus, shifted)


def is_product(node: Any) -> bool:
    return isinstance(getattr(node.op, "scalar_op", None), ps.Mul) or _kind(node) in ("Dot", "Matmul")


def linear_part(node: Any, known: Mapping[Tensor, Linear], point: Point) -> Linear | None:
    """Of a node whose inputs are `known` or free of x; None if it is not affine."""
    kind, output = _kind(node), node.outputs[0]
    if len(node.outputs) > 1 or not getattr(output, "dtype", "").startswith("float"):
        return None
    if kind == "Elemwise":
        return _of_elementwise(node, known, point)
    if kind == "Assert":
        return known.get(node.inputs[0])
    if moved := moves(node, known, point):
        return reduce(Linear.plus, (known[given].mapped(point[output].shape, to, of) for given, to, of in moved))
    if kind in ("Dot", "Matmul") and sum(given in known for given in node.inputs) == 1:
        side = int(node.inputs[1] in known)
        return product(known[node.inputs[side]], node.inputs[1 - side], point, is_on_left=bool(side))
    if kind == "Sum":
        part, shape = known[node.inputs[0]], point[output].shape
        axes = tuple(range(len(part.shape))) if node.op.axis is None else node.op.axis
        targets = np.broadcast_to(np.expand_dims(_places(shape), axes), part.shape).ravel()
        return part._replace(shape=shape, rows=targets[part.rows])
    if kind == "CumOp" and node.op.mode == "add":
        return cumulative(known[node.inputs[0]], node.op.axis)
    return None


def cumulative(part: Linear, axis: int | None) -> Linear:
    places = _places(part.shape).ravel() if axis is None else _places(part.shape)
    lines = np.moveaxis(places, axis or 0, 0)
    if lines.size * len(lines) > MOST_ENTRIES:
        raise Declined(f"a cumulative sum of {len(lines):,} terms is too dense")
    later, earlier = np.tril_indices(len(lines))
    return part.mapped(places.shape, lines[later].ravel(), lines[earlier].ravel())


def product(part: Linear, matrix: Tensor, point: Point, is_on_left: bool) -> Linear:
    """As `np.matmul`. The zeros of a fixed matrix make no entries."""
    value = point[matrix]
    left, right = (_places(s) for s in ((value.shape, part.shape) if is_on_left else (part.shape, value.shape)))
    shape = np.matmul(np.zeros(left.shape), np.zeros(right.shape)).shape
    left, right = np.atleast_2d(left)[..., None], (right[:, None] if right.ndim == 1 else right)[..., None, :, :]
    if np.broadcast(left, right).size > 5 * MOST_ENTRIES:
        raise Declined(f"the product with {named(matrix)} is too large")
    left, right = np.broadcast_arrays(left, right)
    targets = np.broadcast_to(_places((*left.shape[:-2], 1, left.shape[-1])), left.shape)
    weights, sources = (left, right) if is_on_left else (right, left)
    kept = (value != 0).ravel()[weights] if point.is_fixed(matrix) else np.ones(left.shape, dtype=bool)
    return part.mapped(shape, targets[kept], sources[kept], matrix.ravel()[weights[kept]])


def _kind(node: Any) -> str:
    core = type(getattr(node.op, "core_op", None)).__name__
    return "Matmul" if core == "Dot" else type(node.op).__name__


def _places(shape: tuple[int, ...]) -> Array:
    return np.arange(int(np.prod(shape))).reshape(shape)


def _of_elementwise(node: Any, known: Mapping[Tensor, Linear], point: Point) -> Linear | None:
    op, shape = node.op.scalar_op, point[node.outputs[0]].shape
    parts = {k: known[given].broadcast(shape) for k, given in enumerate(node.inputs) if given in known}
    factors: dict[int, Any]
    if isinstance(op, ps.Add | ps.Identity | ps.Cast):
        factors = dict.fromkeys(parts)
    elif isinstance(op, ps.Sub | ps.Neg):
        factors = {k: pt.as_tensor(-1.0) if k == len(node.inputs) - 1 else None for k in parts}
    elif isinstance(op, ps.Second):
        factors = {1: None}
    elif isinstance(op, ps.Mul) and len(parts) == 1:
        factors = {k: pt.mul(*node.inputs[:k], *node.inputs[k + 1 :], 1) for k in parts}
    elif isinstance(op, ps.TrueDiv) and 1 not in parts:
        factors = {0: 1 / node.inputs[1].astype("float64")}
    elif isinstance(op, ps.Switch) and 0 not in parts:
        factors = {k: (pt.neq if k == 1 else pt.eq)(node.inputs[0], 0) for k in parts}
    else:
        return None
    terms = (parts[k] if f is None else parts[k].times(f, point[f].shape) for k, f in factors.items())
    return reduce(Linear.plus, terms)


def moves(node: Any, wanted: Collection[Tensor], point: Point) -> list[tuple[Tensor, Array, Array]] | None:
    """If a node only moves elements about: for each `wanted` input, the places that get its elements, and which.

    The operation is run on the elements' numbers, to see where each goes.
    """
    kind, inputs = _kind(node), node.inputs
    if kind in ("Join", "MakeVector"):
        moved = [k for k, given in enumerate(inputs) if kind == "MakeVector" or given.ndim]
    else:
        moved = [0, 1] if kind in _UPDATES else [0]
    if kind not in _MOVES | _UPDATES or not all(point.is_fixed(v) for k, v in enumerate(inputs) if k not in moved):
        return None

    def result(k: int, numbers: Array) -> Array:
        given = {j: numbers if j == k else np.zeros(point[inputs[j]].shape) for j in moved}
        numbered = [pt.as_tensor(np.asarray(given[j], "float64")) if j in given else v for j, v in enumerate(inputs)]
        op = pt.basic.MakeVector("float64") if kind == "MakeVector" else node.op
        return point[op.make_node(*numbered).outputs[0]].ravel()

    found = []
    for k in (k for k in moved if inputs[k] in wanted):
        places = _places(point[inputs[k]].shape)
        if kind in _UPDATES and result(k, np.ones(places.shape)).max(initial=0) > 1:  # two are added in one place
            return None
        targets = np.flatnonzero(numbers := result(k, 1.0 + places))
        found.append((inputs[k], targets, numbers[targets].astype(int) - 1))
    return found
