"""The Ops on the JAX back end."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from pytensor.link.jax.dispatch import jax_funcify

from carpm.linalg import kernels
from carpm.ops.chebyshev import Chebyshev
from carpm.ops.sparse import CONSTANTS, Kernel, pull_back


@jax_funcify.register(Chebyshev)
def _chebyshev(op: Chebyshev, **kwargs: Any) -> Any:
    """Clenshaw's recurrence, on the piece that holds u."""

    def chebyshev(table: Any, u: Any) -> Any:
        table = jnp.asarray(table)
        row = table[jnp.maximum(jnp.searchsorted(table[:, 0], u, side="right") - 1, 0)]
        x, coefficients = (2 * u - row[0] - row[1]) / (row[1] - row[0]), row[2:].reshape(-1, op.width)
        last = before = 0.0
        for coefficient in coefficients[:0:-1]:
            last, before = coefficient + 2 * x * last - before, last
        return coefficients[0] + x * last - before

    return chebyshev


@jax_funcify.register(Kernel)
def _kernel(op: Kernel, **kwargs: Any) -> Any:
    return partial(_matvec, op.size) if op.kernel == "matvec" else partial(_on_host, op.kernel, op.size)


def _matvec(size: int, packed: Any, values: Any, packed_T: Any, values_T: Any, x: Any) -> Any:
    rows = jnp.repeat(jnp.arange(size), jnp.diff(packed[1 : size + 2]), total_repeat_length=len(values))
    return jax.ops.segment_sum(values * jnp.asarray(x)[packed[size + 2 :]], rows, size, indices_are_sorted=True)


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _on_host(kernel: str, size: int, *inputs: Any) -> Any:
    """JAX has no sparse Cholesky factorisation, so it calls the compiled one."""

    def run(*arrays: Any) -> Any:
        return getattr(kernels, kernel)(*map(np.asarray, arrays))

    return jax.pure_callback(run, jax.ShapeDtypeStruct((size,), jnp.float64), *inputs, vmap_method="sequential")


def _forward(kernel: str, size: int, *inputs: Any) -> tuple[Any, Any]:
    result = _on_host(kernel, size, *inputs)
    return result, (inputs, result)


def _backward(kernel: str, size: int, saved: Any, gradient: Any) -> tuple[Any, ...]:
    inputs, result = saved
    found = pull_back(_on_host, kernel, inputs, [len(part) for part in inputs], result, gradient)
    return (*[None] * CONSTANTS[kernel], *found)


_on_host.defvjp(_forward, _backward)
