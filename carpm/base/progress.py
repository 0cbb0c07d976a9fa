"""A progress bar that appears only once work has proved slow."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib.util import find_spec
from typing import TypeVar

from rich.console import Console
from rich.progress import Progress

T = TypeVar("T")

PATIENCE = 1.0  # seconds
_enabled = ContextVar("carpm_progress", default=True)


@contextmanager
def showing(enabled: bool) -> Iterator[None]:
    """Switch the bars on or off for a block."""
    token = _enabled.set(enabled)
    try:
        yield
    finally:
        _enabled.reset(token)


def hide_bars() -> None:
    """For the rest of this thread's life."""
    _enabled.set(False)


@cache
def _can_draw() -> bool:
    """In a notebook rich needs ipywidgets, and without it warns in place of a bar."""
    return not Console().is_jupyter or find_spec("ipywidgets") is not None


def track(items: Iterable[T], description: str, total: int) -> Iterator[T]:
    """Yield the items, with a bar on stderr if they take long."""
    start, bar = time.monotonic(), None
    try:
        for done, item in enumerate(items):
            if bar is None and _enabled.get() and time.monotonic() - start > PATIENCE and _can_draw():
                bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
                task = bar.add_task(description, total=total)
                bar.start()
            if bar is not None:
                bar.update(task, completed=done)
            yield item
    finally:
        if bar is not None and bar.console.is_interactive:
            bar.stop()
        elif bar is not None:
            bar.live.stop()  # Progress.stop would leave a blank line in a log
