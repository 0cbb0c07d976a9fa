"""Effects over time."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm

from carpm.base import Array, CarpmError
from carpm.distributions.extended_walk import ExtendedWalk
from carpm.distributions.intrinsic import IntrinsicField
from carpm.distributions.temporal import AR1Field
from carpm.formula.design import Design
from carpm.formula.levels import numbers_of_periods, periods_of, places_of_periods
from carpm.formula.new_rows import NewRows
from carpm.models.effect import Effect, FieldPrior, Line
from carpm.models.families import Parameter
from carpm.models.recipe import Samples
from carpm.models.terms.arguments import check_flag, column_of, name_of
from carpm.models.terms.forecast import at_periods
from carpm.structures.intrinsic import IntrinsicStructure

MOST_SECOND_ORDER = 2000  # periods; the structure's condition number grows as their fourth power


class _OverTime(Effect):
    is_unordered, cyclic = False, False
    seen: pd.Series  # the distinct values of its column

    @property
    def in_words(self) -> str:
        return f"a {'cycle' if self.cyclic else 'trend'} over {self.time} that all areas share"

    def periods_at(self, rows: NewRows) -> Array:
        return places_of_periods(rows.argument(self.time), self.seen, self.cyclic)

    def values_at(self, rows: NewRows, samples: Samples, rng: np.random.Generator) -> Array:
        sigma, periods = samples[self.named("sigma")][:, None], self.periods_at(rows)

        def shocks() -> Array:
            return sigma * rng.standard_normal(sigma.shape)

        course = samples[self.name][:, None]
        return at_periods(course, np.zeros_like(periods), periods, self.field, self.field_theta(samples), shocks)


class RandomWalk(_OverTime):
    """rw(t)."""

    needs_intercept = True

    def __init__(
        self, design: Design, t: pd.Series, order: int = 1, cyclic: bool = False, *, name: str | None = None
    ) -> None:
        check_flag("cyclic", cyclic)
        codes, labels = periods_of(column_of(t), cyclic)
        past = len(labels) if cyclic else past_periods(design, t, codes)
        super().__init__(name_of(name, "rw", t), random_walk(len(labels), order, cyclic, past), [labels], codes)
        self.time, self.trend = t.name, None if cyclic else codes
        self.seen, self.cyclic = t.drop_duplicates(), cyclic
        times = np.arange(len(labels), dtype=float) if t.dtype == "category" else numbers_of_periods(labels)
        self.times = times - times[:past].mean()  # a prior on the intercept would otherwise flatten the trend
        if order == 2 and not cyclic:
            self.line = Line(str(t.name), self.times[codes])

    def line_at(self, rows: NewRows) -> Array:
        return self.times[0] + (self.times[1] - self.times[0]) * self.periods_at(rows)

    def curve(self, draws: Array, slope: Array) -> tuple[Array, pd.Index]:
        return draws + np.outer(slope, self.times), self.axes[0]


class Autoregressive(_OverTime):
    """ar(t)."""

    def __init__(self, design: Design, t: pd.Series, *, stationary: bool = True, name: str | None = None) -> None:
        codes, labels = periods_of(column_of(t))
        past_periods(design, t, codes)
        super().__init__(name_of(name, "ar", t), autoregression(len(labels), stationary), [labels], codes)
        self.time, self.trend, self.seen = t.name, codes, t.drop_duplicates()


def past_periods(design: Design, t: pd.Series, codes: Array) -> int:
    """How many periods there are without the future's rows, which must go on from them in whole steps."""
    past = codes[~design.is_future]
    if t.dtype != "category" and np.gcd.reduce(past - past.min()) > 1:
        raise CarpmError(f"Some future values of {t.name} fall between the fitted periods' steps. Give whole steps.")
    return int(past.max()) + 1


def random_walk(periods: int, order: int, cyclic: bool = False, past: int | None = None) -> FieldPrior:
    past = periods if past is None else past
    if order not in (1, 2):
        raise CarpmError(f"order must be 1 or 2, not {order!r}.")
    _check_periods(past, 3 if cyclic else order + 1)
    if order == 2 and periods > MOST_SECOND_ORDER:
        raise CarpmError(f"{periods:,} periods are too many for a second-order walk. Use order=1, or s().")
    walk = IntrinsicField("RandomWalk", IntrinsicStructure.random_walk(past, int(order), cyclic), True)
    return FieldPrior(walk if past == periods else ExtendedWalk(walk, periods, int(order)))


def autoregression(periods: int, stationary: bool) -> FieldPrior:
    check_flag("stationary", stationary)
    _check_periods(periods, 2)
    field = AR1Field(periods, stationary)
    return FieldPrior(field, {"ar": Parameter(partial(pm.Uniform.dist, -1, 1), (-1.0, 1.0))})


def _check_periods(periods: int, least: int) -> None:
    if periods < least:
        raise CarpmError(f"It needs at least {least} periods, and the table has {periods}. Drop it.")
