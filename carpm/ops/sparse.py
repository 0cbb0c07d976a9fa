"""Sparse products, Cholesky factors and solves inside a PyTensor graph."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.blockwise import Blockwise

from carpm.base import Array, Sparse
from carpm.compat import Differentiable, Tensor
from carpm.linalg import kernels
from carpm.linalg.symbolic import SymbolicFactor
from carpm.ops.backends import StaysCompiled

# For each kernel, how many of its first inputs are constants.
CONSTANTS = {"matvec": 4, "cholesky": 1, "forward": 1, "backward": 1, "cholesky_adjoint": 1, "outer": 1}


class Kernel(StaysCompiled, Differentiable, Op):
    """One of the compiled sparse routines: vectors in, and a vector of `size` out."""

    __props__ = ("kernel", "size")

    def __init__(self, kernel: str, size: int) -> None:
        self.kernel, self.size = kernel, size
        count = getattr(kernels, kernel).__code__.co_argcount
        self.gufunc_signature = ",".join(f"(n{i})" for i in range(count)) + "->(m)"

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=(self.size,))])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = getattr(kernels, self.kernel)(*inputs)

    def infer_shape(self, *context: Any) -> list[tuple[Any]]:
        return [(pt.constant(self.size, dtype="int64"),)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i >= CONSTANTS[self.kernel]] for i in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, gradients: Any) -> list[Tensor]:
        sizes = [part.type.shape[0] for part in inputs]
        found = pull_back(call, self.kernel, inputs, sizes, outputs[0], gradients[0])
        return [DisconnectedType()() for _ in range(CONSTANTS[self.kernel])] + found


def pull_back(run: Callable[..., Any], kernel: str, inputs: Any, sizes: Any, result: Any, gradient: Any) -> list[Any]:
    """The gradients for a kernel's varying inputs, with `run` to call kernels in some back end."""
    size = sizes[-1]
    if kernel == "matvec":
        packed, values, packed_T, values_T, _ = inputs
        return [run("matvec", size, packed_T, values_T, packed, values, gradient)]
    if kernel == "cholesky":
        layout, _ = inputs
        return [run("cholesky_adjoint", size, layout, result, gradient)]
    if kernel not in ("forward", "backward"):
        raise NotImplementedError("A sparse factorisation has only first derivatives.")
    (layout, lower, _), (_, factor_size, _) = inputs, sizes
    right = run("backward" if kernel == "forward" else "forward", size, layout, lower, gradient)
    pair = (-right, result) if kernel == "forward" else (result, -right)
    return [run("outer", factor_size, layout, *pair), right]


def call(kernel: str, size: int, *inputs: Tensor) -> Tensor:
    """Apply a kernel along the last axis."""
    op, tensors = Kernel(kernel, size), [pt.as_tensor(part) for part in inputs]
    return Blockwise(op)(*tensors) if any(part.ndim > 1 for part in tensors) else op(*tensors)


def matvec(matrix: Sparse, x: Tensor) -> Tensor:
    """A fixed sparse matrix times the last axis of x."""
    x = pt.as_tensor(x).astype("float64")
    # The kernels do not check bounds.
    x = pt.specify_shape(x, (*[None] * (x.ndim - 1), matrix.shape[1]))
    return call("matvec", matrix.shape[0], *_packed(matrix), *_packed(matrix.T), x)


def matrix_of(node: Apply) -> sp.coo_array | None:
    """Return the matrix of a node that `matvec` made from one vector, and None for any other."""
    if not (isinstance(node.op, Kernel) and node.op.kernel == "matvec"):
        return None
    packed, values, transposed = (constant.data for constant in node.inputs[:3])
    starts, columns = np.split(packed[1:].astype("int64"), [packed[0] + 1])
    return sp.csr_array((values, columns, starts), (packed[0], transposed[0])).tocoo()


def combine(coefficients: Sequence[Tensor]) -> Tensor:
    """Coefficients, which may have batch dimensions, along a last axis."""
    return pt.stack(pt.broadcast_arrays(*(pt.as_tensor(c).astype("float64") for c in coefficients)), axis=-1)


class Cholesky:
    """LL' = Σ c_k M_k + diag(diagonal_shift), in the factor's own order of the areas."""

    def __init__(self, symbolic: SymbolicFactor, coefficients: Tensor, diagonal_shift: Tensor | None = None) -> None:
        self.symbolic, self.n, self.layout = symbolic, len(symbolic.order), pt.constant(symbolic.layout)
        entries = matvec(symbolic.terms, coefficients)
        if diagonal_shift is not None:
            entries += matvec(symbolic.diagonal, diagonal_shift)
        self.lower = call("cholesky", symbolic.size, self.layout, entries)
        self._reorder = sp.eye_array(self.n, format="csr")[symbolic.order]

    def logdet(self) -> Tensor:
        """NaN unless the matrix is positive definite."""
        return 2 * pt.log(matvec(self._reorder @ self.symbolic.diagonal.T, self.lower)).sum(axis=-1)

    def whiten(self, right: Tensor) -> Tensor:
        """L⁻¹ times a vector over the areas."""
        return call("forward", self.n, self.layout, self.lower, matvec(self._reorder, right))

    def colour(self, noise: Tensor) -> Tensor:
        """L'⁻¹ times a vector, over the areas."""
        return matvec(self._reorder.T, call("backward", self.n, self.layout, self.lower, noise))


def _packed(matrix: Sparse) -> tuple[Array, Array]:
    matrix = sp.csr_array(matrix)
    return np.concatenate([[matrix.shape[0]], matrix.indptr, matrix.indices]).astype("uint32"), matrix.data * 1.0
