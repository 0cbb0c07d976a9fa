"""Compile loops with Numba."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit


def compiled(fastmath: bool | set[str] = False) -> Callable[[Callable[..., Any]], Any]:
    """A decorator for kernels that release the interpreter's lock, and divide by zero as NumPy does."""

    def decorate(function: Callable[..., Any]) -> Any:
        kernel = njit(function, nogil=True, error_model="numpy", fastmath=fastmath)
        with suppress(RuntimeError):  # neither the installation nor the home folder can be written
            kernel.enable_caching()
        return kernel

    return decorate
