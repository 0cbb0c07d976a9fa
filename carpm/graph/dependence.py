"""On which sites each element of a tensor may depend, judged by the graph and not by any values.

Each element has the least and the greatest of its sites' numbers. An operation that is not known mixes them all.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from carpm.base import Array
from carpm.compat import Tensor
from carpm.graph.affine import moves
from carpm.graph.evaluation import Point, read_inputs

NONE = -(2**40)


def site_ranges(outputs: Sequence[Tensor], elements: Tensor, sites: Array, point: Point) -> tuple[Array, Array]:
    """For the outputs' elements, end to end. `sites` are those of `elements`, with −1 for none, as in the result."""
    # The least is kept negated, so that both are maxima.
    ranges = {elements: np.where(sites < 0, NONE, [-sites, sites])}
    for node in toposort(outputs, blockers=[elements]):
        inputs = node.inputs[:1] if isinstance(node.op, CheckAndRaise) else read_inputs(node)
        if known := {given: ranges[given] for given in inputs if given in ranges}:
            for output in node.outputs:
                ranges[output] = _of_output(node, known, point[output].shape, point)
    parts = [ranges.get(output, np.full((2, point[output].size), NONE)).reshape(2, -1) for output in outputs]
    negated, greatest = np.hstack(parts)
    return np.where(greatest < 0, -1, -negated), np.maximum(greatest, -1)


def _of_output(node: Any, known: dict[Tensor, Array], shape: tuple[int, ...], point: Point) -> Array:
    op, found, first = node.op, np.full((2, *shape), NONE), next(iter(known.values()))
    is_reduction = isinstance(op, CAReduce) or type(op).__name__ == "LogSumExp"
    if isinstance(op, Elemwise | CheckAndRaise | ViewOp):
        for given in known.values():
            found = np.maximum(found, given)
    elif is_reduction or type(op).__name__ in ("Softmax", "LogSoftmax", "CumOp"):
        axes = range(first.ndim - 1) if op.axis is None else np.atleast_1d(op.axis) % (first.ndim - 1)
        joined = first.max(axis=tuple(int(axis) + 1 for axis in axes), keepdims=True, initial=NONE)
        found = joined.reshape(found.shape) if is_reduction else np.broadcast_to(joined, first.shape)
    elif (moved := moves(node, known, point)) is not None:
        for given, targets, sources in moved:
            flat = found.reshape(2, -1)
            flat[:, targets] = np.maximum(flat[:, targets], known[given].reshape(2, -1)[:, sources])
    else:
        found.T[...] = np.hstack([given.reshape(2, -1) for given in known.values()]).max(axis=1, initial=NONE)
    return found.reshape(2, *shape)
