"""Colours that colour-blind readers can tell apart, new axes, and labels."""

import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"  # from Okabe and Ito's palette
SEQUENTIAL, DIVERGING, PROBABILITY = "viridis", "RdBu_r", "PuOr_r"
NO_VALUE = "#bdbdbd"
_is_for_file = ContextVar("carpm_plots_for_file", default=False)


@contextmanager
def for_files() -> Iterator[None]:
    """Within a block, new figures are not pyplot's, so no window or notebook shows them."""
    token = _is_for_file.set(True)
    try:
        yield
    finally:
        _is_for_file.reset(token)


def new_figure(width: float, height: float) -> Figure:
    if _is_for_file.get():
        return Figure((width, height), layout="constrained")
    from matplotlib import pyplot  # chooses a back end

    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes_or_new(ax: Axes | None, height: float = 3.8) -> Axes:
    return new_figure(6.0, height).subplots() if ax is None else ax


def finish(ax: Axes, title: str, legend_columns: int = 0) -> Axes:
    """A legend goes between the title and the axes, where nothing is drawn."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_title(wrapped(title, 64), fontsize="medium", pad=24 if legend_columns else 8)
    if legend_columns:
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0.1}
        ax.legend(frameon=False, ncols=legend_columns, fontsize="small", **place)
    return ax


def literal(name: Any) -> str:
    """A user's name, with Matplotlib's markup switched off."""
    return "".join(c if c.isprintable() else " " for c in str(name)).replace("$", r"\$")


def wrapped(text: Any, width: int) -> str:
    return textwrap.fill(literal(text), width, break_long_words=False, max_lines=3, placeholder=" …")
