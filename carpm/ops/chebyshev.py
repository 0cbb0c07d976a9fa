"""Interpolants inside a PyTensor graph."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.c.op import COp
from pytensor.tensor.blockwise import Blockwise

from carpm.base import Array
from carpm.compat import Differentiable, Tensor
from carpm.linalg.interpolant import ChebyshevTable, Interpolant
from carpm.ops.backends import StaysCompiled


class LazyConstant(Op):
    """An array that is computed only when a graph is compiled, where it becomes a constant.

    Exact draws never compile a model, so they never pay for the whole interval.
    """

    def __init__(self, compute: Callable[[], Any], shape: tuple[int | None, ...]) -> None:
        self.compute, self.shape = compute, shape

    def make_node(self) -> Apply:
        return Apply(self, [], [pt.tensor(dtype="float64", shape=self.shape)])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = np.asarray(self.compute(), dtype=float)


class LazyTable(LazyConstant):
    """All the pieces of an interpolant, as `Chebyshev` takes them."""

    def __init__(self, interpolant: Interpolant) -> None:
        super().__init__(partial(_whole, interpolant), (None, None))
        self.interpolant = interpolant


class Chebyshev(StaysCompiled, Differentiable, COp):
    """A row of piecewise Chebyshev series at one point.

    Each row of the table is a piece: its two ends, then its coefficients by degree and column.
    """

    __props__ = ("width",)
    gufunc_signature = "(p,c),()->(k)"

    def __init__(self, width: int) -> None:
        self.width = width

    def make_node(self, table: Tensor, u: Tensor) -> Apply:
        return Apply(self, [table, u.astype("float64")], [pt.tensor(dtype="float64", shape=(self.width,))])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        table, u = inputs
        outputs[0][0] = _unflattened(table, self.width)(u[None])[0]

    def infer_shape(self, *context: Any) -> list[tuple[Any]]:
        return [(pt.constant(self.width, dtype="int64"),)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False], [True]]

    def pullback(self, inputs: Any, outputs: Any, gradients: Any) -> list[Tensor]:
        (table, u), (gradient,) = inputs, gradients
        return [DisconnectedType()(), (gradient * self(Differentiate(self.width)(table), u)).sum()]

    def c_code(self, node: Apply, name: str, inputs: Any, outputs: Any, sub: Any) -> str:
        (table, u), (out,) = inputs, outputs
        return f"""{{
        #define AT(i, j) (*(double*)PyArray_GETPTR2({table}, i, j))
        npy_intp width = {self.width}, piece = 0, terms = (PyArray_DIM({table}, 1) - 2) / width;
        double u = *(double*)PyArray_DATA({u});
        while (piece + 1 < PyArray_DIM({table}, 0) && AT(piece + 1, 0) <= u) piece++;
        double x = (2 * u - AT(piece, 0) - AT(piece, 1)) / (AT(piece, 1) - AT(piece, 0));
        Py_XDECREF({out});
        {out} = (PyArrayObject*)PyArray_SimpleNew(1, &width, NPY_FLOAT64);
        if (!{out}) {{ {sub["fail"]} }}
        for (npy_intp k = 0; k < width; k++) {{
            double last = 0, before = 0;
            for (npy_intp d = terms - 1; d > 0; d--) {{
                double next = AT(piece, 2 + d * width + k) + 2 * x * last - before;
                before = last;
                last = next;
            }}
            *(double*)PyArray_GETPTR1({out}, k) = AT(piece, 2 + k) + x * last - before;
        }}
        #undef AT
        }}"""

    def c_code_cache_version(self) -> tuple[int, ...]:
        return (1,)


class Differentiate(Op):
    """The table of a table's derivative. Like `LazyConstant`, it folds into a constant."""

    __props__ = ("width",)
    gufunc_signature = "(p,c)->(p,c)"

    def __init__(self, width: int) -> None:
        self.width = width

    def make_node(self, table: Tensor) -> Apply:
        return Apply(self, [table], [table.type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        (table,) = inputs
        outputs[0][0] = _flattened(_unflattened(table, self.width).derivative(1))


def lookup(interpolant: Interpolant, u: Tensor, width: int = 1) -> Tensor:
    """The interpolant at u, with its columns on a last axis."""
    op, u = Chebyshev(width), pt.as_tensor(u)
    table = LazyTable(interpolant)()
    return Blockwise(op)(table, u.astype("float64")) if u.ndim else op(table, u)


def _whole(interpolant: Interpolant) -> Array:
    return _flattened(interpolant.table())


def _flattened(table: ChebyshevTable) -> Array:
    return np.hstack([table.spans, table.coefficients.reshape(len(table.spans), -1)])


def _unflattened(flat: Array, width: int) -> ChebyshevTable:
    return ChebyshevTable(flat[:, :2], flat[:, 2:].reshape(len(flat), -1, width))
