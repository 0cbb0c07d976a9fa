"""Colour scales, with ticks at round numbers."""

from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.ticker import MaxNLocator

from carpm.base import Array, CarpmError
from carpm.plots.style import DIVERGING, NO_VALUE, PROBABILITY, SEQUENTIAL

ZERO_SHADE = "#021530"
# Ratios whose reciprocals are round too, or nearly.
RATIO_TICKS = [(0.9, 1.1), (0.8, 1.25), (0.67, 1.5), (0.5, 2), (0.33, 3), (0.25, 4), (0.2, 5), (0.1, 10), (0.05, 20)]
RATIO_TICKS += [(10.0**-power, 10.0**power) for power in range(2, 13)]


class Scale(NamedTuple):
    norm: colors.Normalize
    palette: str
    has_zeros: bool = False  # which lie below any log scale, and take a darker shade than its end

    @property
    def is_log(self) -> bool:
        return isinstance(self.norm, colors.LogNorm)

    def mappable(self) -> ScalarMappable:
        under = ZERO_SHADE if self.has_zeros else None
        return ScalarMappable(self.norm, colormaps[self.palette].with_extremes(bad=NO_VALUE, under=under))

    def shades(self, values: Array) -> Array:
        lifted = np.where(values == 0, self.norm.vmin / 2, values) if self.has_zeros else values
        return self.mappable().to_rgba(np.ma.masked_invalid(lifted))

    def ticks(self) -> Array:
        if isinstance(self.norm, colors.BoundaryNorm):
            return np.asarray(self.norm.boundaries)
        return (ratio_ticks if self.is_log else round_ticks)(self.norm.vmin, self.norm.vmax)

    def add_bar(self, axes: Axes | list[Axes], label: str = "", shrink: float = 0.8) -> None:
        figure, extend = np.ravel(axes)[0].figure, "min" if self.has_zeros else "neither"
        bar = figure.colorbar(
            self.mappable(), ax=axes, location="bottom", shrink=shrink, aspect=30, pad=0.02, extend=extend
        )
        bar.set_ticks(self.ticks(), labels=tick_labels(self.ticks()), fontsize="small")
        bar.minorticks_off()
        bar.outline.set_linewidth(0.4)
        bar.set_label(f"{label} (the arrow is zero)".strip() if self.has_zeros else label, fontsize="small")


def probability_scale() -> Scale:
    return Scale(colors.Normalize(0, 1), PROBABILITY)


def scale_of(values: Array, center: float | None = None, scheme: str | None = None) -> Scale:
    """It holds all the values. Ratios round a `center` of 1 get a log scale."""
    known = values[np.isfinite(values)]
    if not len(known):
        raise CarpmError("There is no finite value to map.")
    are_ratios = center == 1 and known.min() >= 0
    has_zeros = bool(are_ratios and known.min() == 0)
    if are_ratios:
        distances = np.abs(np.log(known[known > 0])) if known.any() else np.ones(1)
    else:
        distances = np.abs(known - (center or 0))
    if scheme is not None:
        # Classes of the distance from the centre, mirrored, keep the centre neutral.
        edges = _classes(known, scheme) if center is None else _mirrored_classes(distances, scheme)
        norm = colors.BoundaryNorm(np.exp(edges) if are_ratios else edges + (center or 0), 256)
    elif center is None:
        norm = colors.Normalize(known.min(), known.max()) if np.ptp(known) else _around(known[0], 0)
    elif are_ratios:
        extent = np.exp(distances.max() * (1 + 1e-12) or 0.1)
        norm = colors.LogNorm(1 / extent, extent)
    else:
        norm = _around(center, distances.max())
    return Scale(norm, SEQUENTIAL if center is None else DIVERGING, has_zeros)


def round_ticks(low: float, high: float) -> Array:
    ticks, slack = MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high), 1e-9 * (high - low)
    return ticks[(ticks >= low - slack) & (ticks <= high + slack)]


def ratio_ticks(low: float, high: float) -> Array:
    """For a log axis. Where it holds 1, they go out from there, with room for their labels."""
    if high / low < 1.6 or not low <= 1 <= high:
        return round_ticks(low, high)
    chosen, last = [1.0], 1.0
    for below, above in RATIO_TICKS:
        gives_way = above in (1.5, 3) and max(high, 1 / low) >= above * 4 / 3  # to 2 or 4
        if np.log(above / last) > np.log(high / low) / 9 and not gives_way:
            chosen, last = [below, *chosen, above], above
    return np.array([tick for tick in chosen if low <= tick * (1 + 1e-9) and tick <= high * (1 + 1e-9)])


def tick_labels(ticks: Array) -> list[str]:
    """With as few digits as tell them apart."""
    for digits in range(3, 16):
        rounded = [float(f"{tick:.{digits}g}") + 0.0 for tick in ticks]
        if len(ticks) < 2 or np.abs(rounded - ticks).max() < 0.05 * np.diff(ticks).min():
            break
    return [f"{tick:,.12g}" if tick >= 0 else f"−{-tick:,.12g}" for tick in rounded]


def _around(center: float, extent: float) -> colors.Normalize:
    extent = extent or 0.1 * abs(center) or 1
    return colors.Normalize(center - extent, center + extent)


def _classes(values: Array, scheme: str, **options: int) -> Array:
    if not find_spec("mapclassify"):
        raise CarpmError("scheme= needs mapclassify. Install carpm's 'maps' extra.")
    from mapclassify import classify

    return np.unique([values.min(), *classify(values, scheme, **options).bins])


def _mirrored_classes(distances: Array, scheme: str) -> Array:
    ends = _classes(distances, scheme, k=3)[-3:] * (1 + 1e-12)
    return np.unique([*-ends, *ends])
