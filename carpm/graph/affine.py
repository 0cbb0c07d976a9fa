"""The linear part of a tensor that is affine in the latent values x, through the operations that keep it so.

It is a sparse matrix, each of whose columns multiplies one value of x and one factor, which is an expression in θ. Any
operation that is not listed here is taken to be non-linear.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy.sparse as sp

from carpm.base import Array
from carpm.compat import Tensor
from carpm.graph.evaluation import Declined, Point, named
from carpm.latent.predictor import Predictor
from carpm.ops.interpreter import MOVES, moved_inputs
from carpm.ops.sparse import matrix_of

MOST_ENTRIES = 100_000_000
_UPDATES = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}


class Linear(NamedTuple):
    shape: tuple[int, ...]
    terms: Predictor  # with a row for each element
    factors: Tensor | None = None  # its loadings after the first, which is 1
    count: int = 0  # type: ignore[assignment]  # of those

    @classmethod
    def identity(cls, shape: tuple[int, ...], first_column: int) -> "Linear":
        places = _places(shape).ravel()
        return cls(shape, Predictor(sp.eye_array(len(places), format="csr"), first_column + places, 0 * places))

    @property
    def loadings(self) -> Tensor:
        return pt.as_tensor(np.ones(1)) if self.factors is None else pt.concatenate([np.ones(1), self.factors])

    def mapped(self, shape: tuple[int, ...], targets: Array, sources: Array, weights: Array | None = None) -> "Linear":
        """Give each target element a source element, times its weight."""
        matrix, weights = self.terms.matrix, np.ones(len(sources)) if weights is None else weights.astype(float)
        if np.diff(matrix.indptr)[sources].sum() > MOST_ENTRIES:
            raise Declined("its predictors are too dense")
        mapping = sp.csr_array((weights, (targets, sources)), (int(np.prod(shape)), matrix.shape[0]))
        return self._replace(shape=shape, terms=self.terms._replace(matrix=mapping @ matrix))

    def broadcast(self, shape: tuple[int, ...]) -> "Linear":
        sources = np.broadcast_to(_places(self.shape), shape).ravel()
        return self if shape == self.shape else self.mapped(shape, np.arange(len(sources)), sources)

    def times(self, factor: Tensor, point: Point, places: Array | None = None) -> "Linear":
        """Multiply each element by the factor's element at its place. By default the factor is broadcast."""
        places = np.broadcast_to(_places(np.shape(point[factor])), self.shape).ravel() if places is None else places
        if point.is_fixed(factor):
            each = np.arange(len(places))
            return self.mapped(self.shape, each, each, np.ravel(point[factor])[places])
        (factor, places), entries = _unmoved(factor, places, point), self.terms.matrix.tocoo()
        size = np.size(point[factor])
        keys, terms = np.unique(entries.col * np.int64(size) + places[entries.row], return_inverse=True)
        pairs, loadings = np.unique(self.terms.loadings[keys // size] * size + keys % size, return_inverse=True)
        factors = factor.ravel()[pairs % size].astype("float64")
        matrix = sp.csr_array((entries.data, (entries.row, terms)), (entries.shape[0], len(keys)))
        predictor = Predictor(matrix, self.terms.columns[keys // size], 1 + loadings)
        return Linear(
            self.shape, predictor, factors * self.loadings[pairs // size] if self.count else factors, len(pairs)
        )

    def plus(self, other: "Linear") -> "Linear":
        loadings = np.where(other.terms.loadings, other.terms.loadings + self.count, 0)
        factors = [part.factors for part in (self, other) if part.factors is not None]
        joined = pt.concatenate(factors) if factors[1:] else next(iter(factors), None)
        terms = Predictor.joined([self.terms, other.terms._replace(loadings=loadings)])
        return Linear(self.shape, terms, joined, self.count + other.count)


def _unmoved(factor: Tensor, places: Array, point: Point) -> tuple[Tensor, Array]:
    """Follow a factor such as σ[group] back to σ, so that there are few loadings."""
    while factor.owner and _kind(factor.owner) in MOVES - {"Join"}:
        if not (moved := moves(factor.owner, factor.owner.inputs[:1], point)):
            break
        factor, places = moved[0][0], moved[0][2][places]
    return factor, places


def stacked(parts: Sequence[Linear], spare: int = 0) -> Linear:
    """Return the elements of all, end to end, and then some spare ones that hold no x."""
    ends = np.cumsum([0, *(np.prod(part.shape, dtype=int) for part in parts)])
    places = [np.arange(stop - start) for start, stop in pairwise(ends)]
    shifted = (part.mapped((int(ends[-1]) + spare,), start + own, own) for part, start, own in zip(parts, ends, places))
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
        return part.mapped(shape, targets, np.arange(len(targets)))
    if (matrix := matrix_of(node)) is not None:
        return known[node.inputs[-1]].mapped(matrix.shape[:1], matrix.row, matrix.col, matrix.data)
    if kind == "CumOp" and node.op.mode == "add":
        return cumulative(known[node.inputs[0]], node.op.axis)
    return None


def cumulative(part: Linear, axis: int | None) -> Linear:
    places = _places(part.shape).ravel() if axis is None else _places(part.shape)
    lines = np.moveaxis(places, axis or 0, 0)
    if lines.size * len(lines) > MOST_ENTRIES / 10:
        raise Declined(f"a cumulative sum of {len(lines):,} terms is too dense")
    later, earlier = np.tril_indices(len(lines))
    return part.mapped(places.shape, lines[later].ravel(), lines[earlier].ravel())


def product(part: Linear, matrix: Tensor, point: Point, is_on_left: bool) -> Linear:
    """As `np.matmul`. The zeros of a fixed matrix make no entries."""
    value = point[matrix]
    left, right = (_places(s) for s in ((value.shape, part.shape) if is_on_left else (part.shape, value.shape)))
    shape = np.matmul(np.zeros(left.shape), np.zeros(right.shape)).shape
    left, right = np.atleast_2d(left)[..., None], (right[:, None] if right.ndim == 1 else right)[..., None, :, :]
    if np.broadcast(left, right).size > MOST_ENTRIES:
        raise Declined(f"the product with {named(matrix)} is too large")
    left, right = np.broadcast_arrays(left, right)
    targets = np.broadcast_to(_places((*left.shape[:-2], 1, left.shape[-1])), left.shape)
    weights, sources = (left, right) if is_on_left else (right, left)
    if point.is_fixed(matrix):
        kept = (value != 0).ravel()[weights]
        return part.mapped(shape, targets[kept], sources[kept], value.ravel()[weights[kept]])
    pairs = np.arange(left.size)
    products = part.mapped(pairs.shape, pairs, sources.ravel()).times(matrix, point, weights.ravel())
    return products.mapped(shape, targets.ravel(), pairs)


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
        factors = {k: reduce(pt.mul, [*node.inputs[:k], *node.inputs[k + 1 :]]) for k in parts}
    elif isinstance(op, ps.TrueDiv) and 1 not in parts:
        factors = {0: 1 / node.inputs[1].astype("float64")}
    elif isinstance(op, ps.Switch) and 0 not in parts:
        factors = {k: (pt.neq if k == 1 else pt.eq)(node.inputs[0], 0) for k in parts}
    else:
        return None
    terms = (parts[k] if f is None else parts[k].times(f, point) for k, f in factors.items())
    return reduce(Linear.plus, terms)


def moves(node: Any, wanted: Collection[Tensor], point: Point) -> list[tuple[Tensor, Array, Array]] | None:
    """If a node only moves elements about: for each `wanted` input, the places that get its elements, and which.

    The operation is run on the elements' numbers, to see where each goes.
    """
    kind, inputs = _kind(node), node.inputs
    moved = range(len(inputs)) if kind == "MakeVector" else [0, 1] if kind in _UPDATES else moved_inputs(node)
    is_known = kind in {"MakeVector", *MOVES, *_UPDATES}
    if not is_known or not all(point.is_fixed(v) for k, v in enumerate(inputs) if k not in moved):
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
