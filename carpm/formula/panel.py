"""A balanced panel and its fixed effects. Its rows run by area, and within an area by period."""

from typing import NamedTuple

import pandas as pd

from carpm.base import Array, Sparse

EFFECTS = ("area", "time", "both", "none")


class Panel(NamedTuple):
    """A single map is a panel of one period, with no effects."""

    n: int
    periods: pd.Index = pd.RangeIndex(1)
    effects: str = "none"

    @property
    def by_area(self) -> bool:
        return self.effects in ("area", "both")

    @property
    def by_period(self) -> bool:
        return self.effects in ("time", "both")

    @property
    def maps(self) -> int:
        """How many independent maps the areas' effects leave (Lee and Yu 2010)."""
        return len(self.periods) - self.by_area

    @property
    def contrasts(self) -> int:
        return self.maps * (self.n - self.by_period)

    def within(self, values: Array) -> Array:
        """Project the effects out of each column."""
        cells = values.reshape(self.n, len(self.periods), -1)
        for axis in [0] * self.by_period + [1] * self.by_area:
            cells = cells - cells.mean(axis=axis, keepdims=True)
        return cells.reshape(values.shape)

    def times(self, matrix: Sparse, values: Array) -> Array:
        """Multiply each period's map, in each column, by a matrix over the areas."""
        return (matrix @ values.reshape(self.n, -1)).reshape(values.shape)
