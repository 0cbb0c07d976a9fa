"""Colours that colour-blind readers can tell apart, and new axes."""

from typing import Any

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"  # from Okabe and Ito's palette
SEQUENTIAL, DIVERGING, PROBABILITY = "viridis", "RdBu_r", "PuOr_r"


def axes_or_new(ax: Any, columns: int = 1) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # chooses a back end

    return pyplot.subplots(1, columns, figsize=(6.4 if columns == 1 else 11, 4), layout="constrained")[1]


def literal(name: Any) -> str:
    """A user's name, with Matplotlib's markup switched off."""
    return str(name).replace("$", r"\$")
