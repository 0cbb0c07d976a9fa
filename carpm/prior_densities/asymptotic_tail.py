"""The logarithm of a quantity that vanishes toward a bound faster than its rounding noise does."""

from collections.abc import Callable

import numpy as np

from carpm.base import Array, CarpmError
from carpm.linalg.interpolant import nodes


class AsymptoticTail:
    """½ log of a dispersion. Where it sinks into its rounding noise, its asymptote takes over."""

    def __init__(self, dispersion: Callable[[Array], tuple[Array, Array]]) -> None:
        self.dispersion = dispersion  # gives the value and its noise

    def __call__(self, u: Array) -> Array:
        result, starts = np.empty(len(u)), 2 * np.floor(u / 2)
        for start in np.unique(starts):
            here = starts == start
            result[here] = self._on_panel(start, u[here])
        return result

    def _on_panel(self, start: float, u: Array) -> Array:
        side, inner = np.sign(start + 1), start
        while not np.greater(*self.dispersion(nodes(inner, inner + 2, interior=True))).all():
            if inner in (-2, 0):
                raise CarpmError(
                    "This map and design cannot tell spatial variation from noise, so the prior is zero. "
                    "Use more areas, fewer covariates, or a graph that does not join everything."
                )
            inner -= 2 * side
        if inner == start:
            return np.log(self.dispersion(u)[0]) / 2
        # Far out the root is 1/(a + b·exp|u|), and two trusted values fix a and b.
        edge = inner + 1 + side * 0.9
        before, last = self.dispersion(np.array([edge - side, edge]))[0] ** -0.5
        return -np.log(last + (last - before) * np.expm1(side * (u - edge)) / -np.expm1(-1))
