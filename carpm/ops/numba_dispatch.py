"""The Ops on the Numba back end."""

from typing import Any

import numpy as np
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from carpm.linalg import kernels
from carpm.ops.backends import cache_key
from carpm.ops.chebyshev import Chebyshev
from carpm.ops.sparse import Kernel


@register_funcify_and_cache_key(Chebyshev)
def _chebyshev(op: Chebyshev, node: Any = None, **kwargs: Any) -> tuple[Any, str]:
    """Clenshaw's recurrence, on the piece that holds u."""
    width = op.width

    @numba_njit(fastmath=False)
    def chebyshev(table: Any, point: Any) -> Any:
        u, piece = point.item(), 0
        while piece + 1 < table.shape[0] and table[piece + 1, 0] <= u:
            piece += 1
        x = (2 * u - table[piece, 0] - table[piece, 1]) / (table[piece, 1] - table[piece, 0])
        values = np.empty(width)
        for k in range(width):
            last, before = 0.0, 0.0
            for d in range((table.shape[1] - 2) // width - 1, 0, -1):
                last, before = table[piece, 2 + d * width + k] + 2 * x * last - before, last
            values[k] = table[piece, 2 + k] + x * last - before
        return values

    return chebyshev, cache_key(f"chebyshev {width}")


@register_funcify_and_cache_key(Kernel)
def _kernel(op: Kernel, node: Any = None, **kwargs: Any) -> tuple[Any, str]:
    return getattr(kernels, op.kernel), cache_key(op.kernel)
