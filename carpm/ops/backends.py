"""Register Ops with Numba and JAX when a graph is first compiled for them.

Doing so on import would cost seconds, and would switch JAX to 64 bits for the whole program.
"""

from collections.abc import Callable
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from typing import Any

from pytensor.compile import optdb
from pytensor.graph.rewriting.basic import GraphRewriter

_HOOKS: dict[str, list[Callable[[], Any]]] = {"numba": [], "jax": []}


class StaysCompiled:
    """For an Op in a compiled function. Unpickling links that again without rewriting it, so no hook would run."""

    def __getstate__(self) -> tuple[dict[str, Any], bool]:
        return self.__dict__, not _HOOKS["numba"]

    def __setstate__(self, state: tuple[dict[str, Any], bool]) -> None:
        attributes, has_met_numba = state
        self.__dict__.update(attributes)
        if has_met_numba:
            _run_hooks("numba")


def when_compiling_for(back_end: str, hook: Callable[[], Any]) -> None:
    _HOOKS[back_end].append(hook)


def cache_key(name: str) -> str:
    """A key for PyTensor's disk cache that does not outlive the code which it names."""
    here = Path(__file__).parent
    sources = [here / "numba_dispatch.py", here.parent / "linalg" / "kernels.py"]
    return sha256(name.encode() + b"".join(path.read_bytes() for path in sources)).hexdigest()


class _RunHooks(GraphRewriter):
    def __init__(self, back_end: str) -> None:
        self.back_end = back_end

    def apply(self, fgraph: Any) -> None:
        _run_hooks(self.back_end)


def _run_hooks(back_end: str) -> None:
    while _HOOKS[back_end]:
        _HOOKS[back_end].pop()()


for _name in _HOOKS:
    when_compiling_for(_name, lambda name=_name: import_module(f"carpm.ops.{name}_dispatch"))  # type: ignore[misc]
    optdb.register(f"carpm_{_name}", _RunHooks(_name), _name, position=-5)
