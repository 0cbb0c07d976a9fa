"""carpm's errors and warnings, and the helpers that word them."""

import difflib
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from numbers import Integral
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent.parent / "x")[:-1]
_prefix = ContextVar("carpm_warning_prefix", default="")
_records: ContextVar[tuple[list[str], ...]] = ContextVar("carpm_warning_records", default=())


class CarpmError(ValueError):
    """A request that carpm refuses. The message names the cause and the mend."""


class CarpmWarning(UserWarning):
    """A choice that carpm made for you, or a result that needs care."""


def warn(message: str) -> None:
    """Warn at the first line of the call stack that is the user's."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    record_warning(message)
    warnings.warn(_prefix.get() + message, CarpmWarning, stacklevel=level)


def record_warning(message: str) -> None:
    """Without showing it, for one that the user has seen but a report still needs."""
    for record in _records.get():
        record.append(_prefix.get() + message)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """The messages of a block's warnings, whatever the filters then do with them."""
    record: list[str] = []
    token = _records.set((*_records.get(), record))
    try:
        yield record
    finally:
        _records.reset(token)


@contextmanager
def warnings_about(subject: str) -> Iterator[None]:
    """Within a block, each warning begins with its subject."""
    token = _prefix.set(f"{subject}: ")
    try:
        yield
    finally:
        _prefix.reset(token)


def listing(items: Collection[Any], most: int = 8) -> str:
    """The first few items, and how many more there are."""
    shown = ", ".join(str(item)[:60] for item in islice(items, most))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def suggestion(word: str, options: Iterable[Any]) -> str:
    """A sentence that offers the nearest option, or nothing."""
    by_lower = {str(option).lower(): option for option in options}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def check_choice(name: str, value: Any, options: Collection[str]) -> None:
    """Refuse an argument that is none of its options."""
    if not isinstance(value, str) or value not in options:
        choices = ", ".join(map(repr, options))
        raise CarpmError(f"{name}={value!r} is not one of {choices}.{suggestion(str(value), options)}")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse an argument that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise CarpmError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise CarpmError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")


def warn_of_unused(name: str, value: object, default: object, reason: str) -> None:
    """Say that an argument, if it was given, changes nothing here."""
    if value != default:
        warn(f"{name}={value!r} has no effect: {reason}. Leave it out.")


def first_line(error: Exception) -> str:
    """What another library's error says."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0]
