"""Compile loops with Numba."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit


def compiled(fastmath: bool | set[str] = False, is_inner: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """A decorator for kernels that release the interpreter's lock, and divide by zero as NumPy does.

    One that `is_inner` is called only by other kernels, and compiles faster for having no entry from Python.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        wrappers = {"no_cfunc_wrapper": True, "no_cpython_wrapper": is_inner}
        kernel = njit(function, nogil=True, error_model="numpy", fastmath=fastmath, **wrappers)
        with suppress(RuntimeError):  # neither the installation nor the home folder can be written
            kernel.enable_caching()
        return kernel

    return decorate
