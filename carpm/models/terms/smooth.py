"""A curve in a covariate."""

from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.linalg import null_space

from carpm.base import Array, CarpmError, Sparse, check_count, listing, warn
from carpm.distributions.intrinsic import IntrinsicField
from carpm.distributions.kronecker import KroneckerField
from carpm.distributions.temporal import IndependentField
from carpm.formula.design import Design, is_constant_within
from carpm.formula.new_rows import NewRows
from carpm.latent.predictor import Field
from carpm.models.effect import Effect, FieldPrior, Line
from carpm.models.recipe import Samples
from carpm.models.terms.arguments import name_of, numbers
from carpm.structures.spline import CubicSpline, quantile_knots, well_spaced

MOST_KNOTS, CURVE_POINTS = 200, 100
CROWDED = 0.01  # of x's range; half of the knots within so little mean that x is on the wrong scale


class SplineField(KroneckerField):
    """A curve's values at the knots. As a product with one area, NUTS sees it in the eigenvectors of its penalty."""

    def __init__(self, spline: CubicSpline) -> None:
        super().__init__("Spline", IndependentField(1), IntrinsicField("Spline", spline.structure, True))
        self.to_values = spline.to_values

    def sparse_form(self) -> Field:
        """The design is sparse on the spline's local coefficients."""
        change, curve = self.to_values, self.along
        penalty, constraints = change.T @ curve.precision() @ change, curve.constraints()[0] @ change
        free, ends = change @ null_space(constraints), np.array([0, len(change) - 1])
        matrices, volume = [sp.csr_array((penalty + penalty.T) / 2)], np.linalg.slogdet(free.T @ free)[1]
        return Field(matrices, sp.csr_array(constraints), ends, sp.csr_array(change), volume)


class Smooth(Effect):
    """s(x). Its values are the curve's at the knots, less its straight line."""

    needs_intercept, is_unordered = True, False

    def __init__(self, design: Design, x: pd.Series, k: int = 20, *, name: str | None = None) -> None:
        check_count("k", k, 3)
        if k > MOST_KNOTS:
            raise CarpmError(f"k may be at most {MOST_KNOTS}. For a finer curve over whole numbers, use rw().")
        self.x, self.is_past = numbers(x), ~design.is_future
        knots, self.centre = _knots(self.x[self.is_past], k, str(x.name)), self.x[self.is_past].mean()
        self.spline, self.trend = CubicSpline(knots), self.x
        self.line = Line(str(x.name), self.x - self.centre)
        field = SplineField(self.spline)
        super().__init__(name_of(name, "s", x), FieldPrior(field), [pd.Index(knots, name=x.name)], np.empty(0, int))

    @cached_property
    def design(self) -> Sparse:
        return sp.csr_array(self.spline.basis(self.x))

    @cached_property
    def factors(self) -> list[Array]:
        return [self.x]

    def has_level_for(self, groups: Array) -> bool:
        values, places = np.unique(self.x, return_inverse=True)
        return len(values) <= self.shape[0] and is_constant_within(places, groups)

    def values_at(self, rows: NewRows, samples: Samples, rng: np.random.Generator) -> Array:
        x, (low, high) = numbers(rows.argument(self.axes[0].name)), self.spline.knots[[0, -1]]
        if (is_outside := (x < low) | (x > high)).any():
            warn(
                f"{self.text} was fitted from {low:.6g} to {high:.6g}. For the new rows "
                f"{listing(rows.labels[is_outside])}, which lie outside, it goes on as a straight line."
            )
        return samples[self.name] @ self.spline.basis(x).T

    def line_at(self, rows: NewRows) -> Array:
        return numbers(rows.argument(self.axes[0].name)) - self.centre

    @property
    def in_words(self) -> str:
        return f"a smooth curve in {self.dims[0]}"

    def level(self, draws: Array) -> Array:
        return draws @ self.design[self.is_past].mean(axis=0)[:, None]

    def curve(self, draws: Array, slope: Array) -> tuple[Array, pd.Index]:
        """It has mean zero over the rows, as in mgcv."""
        points = np.unique(self.x)
        if len(points) > CURVE_POINTS:
            points = np.union1d(np.linspace(points[0], points[-1], CURVE_POINTS), self.spline.knots)
        wiggles = draws @ self.spline.basis(points).T - self.level(draws)
        return wiggles + np.outer(slope, points - self.centre), pd.Index(points, name=self.axes[0].name)


def _knots(x: Array, k: int, name: str) -> Array:
    wanted = quantile_knots(x, k)
    if len(wanted) < 3:
        raise CarpmError(f"{name} has too few distinct values for a curve. Write it as a covariate.")
    knots, gaps = well_spaced(wanted), np.sort(np.diff(wanted))
    mend = f"Transform it, as in s(log({name})), or mend its outliers."
    if len(knots) < 3:
        raise CarpmError(f"Nearly all of {name} lies in a tiny part of its range. {mend}")
    if gaps[: (len(gaps) + 1) // 2].sum() < CROWDED * np.ptp(x) or len(knots) < 0.75 * len(wanted):
        warn(f"Much of {name} lies in a tiny part of its range, so its curve may be too smooth there. {mend}")
    return knots
