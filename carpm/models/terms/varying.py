"""A term with `by=`: a copy of it for each level of a factor, or a curve that is the slope of a number."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd
import scipy.sparse as sp

from carpm.base import Array, CarpmError, Sparse, listing
from carpm.distributions.kronecker import KroneckerField
from carpm.distributions.temporal import IndependentField
from carpm.formula.design import Design
from carpm.formula.levels import alphabetical_ranks, groups_of, level_texts
from carpm.formula.new_rows import NewRows
from carpm.models.effect import Effect, Line
from carpm.models.recipe import Samples
from carpm.models.terms.arguments import numbers
from carpm.neighbors import as_index, locate
from carpm.tables.by_area import by_area_and

T = TypeVar("T")


class ByLevel(Effect):
    """Independent copies, which share the parameters. The levels come after a map's axis, and before any other."""

    def __init__(self, inner: Effect, by: pd.Series) -> None:
        self.inner, self.column, (self.codes, self.labels) = inner, by.name, groups_of(by)
        self.level_ranks, self.level_axis = alphabetical_ranks(by, self.labels), int(inner.is_unordered)
        copies, own = IndependentField(len(self.labels)), getattr(inner.field, "along", inner.field)
        field = KroneckerField(own.name, *self._in_order(own, copies))
        places = self._places(inner.places, self.codes) if len(inner.places) else inner.places
        prior = inner.prior._replace(field=IndependentField(*field.shape) if type(own) is IndependentField else field)
        super().__init__(inner.name, prior, self._in_order(inner.axes[0], self.labels), places)
        self.is_by_area, self.is_of_place, self.time = inner.is_by_area, inner.is_of_place, inner.time
        self.is_unordered, self.needs_intercept = inner.is_unordered, inner.needs_intercept
        self.leaves_levels = own.null is not None  # each copy sums to zero

    def _in_order(self, own: T, of_levels: T) -> list[T]:
        return [own, of_levels] if self.level_axis else [of_levels, own]

    def _places(self, own: Array, codes: Array) -> Array:
        return np.ravel_multi_index(self._in_order(own, codes), self._in_order(self.inner.shape[0], len(self.labels)))

    @cached_property
    def design(self) -> Sparse:
        return self.design_from([np.arange(len(self.codes))] * 2)

    @cached_property
    def factors(self) -> list[Array]:
        return [self.inner.factors[0], self.codes]

    def design_from(self, sources: Sequence[Array]) -> Sparse:
        own = self.inner.design[sources[0]].tocoo()
        columns = self._places(own.col, self.codes[sources[1]][own.row])
        return sp.csr_array((own.data, (own.row, columns)), (own.shape[0], self.field.shape[0]))

    def meet(self, others: Sequence[Effect]) -> None:
        self.leaves_levels &= not any(other.has_level_for(self.codes) for other in others)

    def left_to_beta(self, rows: NewRows | None = None) -> dict[str, Array]:
        codes, names = self.codes if rows is None else self._codes_at(rows), level_texts(self.labels)
        covariates = {f"{self.column}[T.{name}]": 1.0 * (codes == k) for k, name in enumerate(names) if k}
        return (covariates if self.leaves_levels else {}) | self._products(self.inner.left_to_beta(rows), codes)

    def products_from(self, sources: Sequence[Array]) -> dict[str, Array]:
        lines = {line: x[sources[0]] for line, x in self.inner.left_to_beta().items()}
        return self._products(lines, self.codes[sources[1]])

    def _products(self, lines: dict[str, Array], codes: Array) -> dict[str, Array]:
        names = list(enumerate(level_texts(self.labels)))
        return {f"{self.column}[{name}]:{line}": x * (codes == k) for line, x in lines.items() for k, name in names}

    def columns_left_to_beta(self, design: Design, covariate: Array) -> set[Hashable]:
        is_level = np.isin(covariate, [0, 1]).all()
        return design.columns_of(self.column) | (set() if is_level else self.reads[0])

    def values_at(self, rows: NewRows, samples: Samples, rng: np.random.Generator) -> Array:
        codes, values = self._codes_at(rows), np.empty((len(samples["beta"]), len(rows)))
        self.inner.name, self.inner.text = self.name, self.text
        for k in np.unique(codes):
            own = {**samples, self.name: samples[self.name].take(k, 1 + self.level_axis)}
            values[:, codes == k] = self.inner.values_at(rows, own, rng)[:, codes == k]
        return values

    def _codes_at(self, rows: NewRows) -> Array:
        levels = as_index(rows.argument(self.column))
        if ((codes := locate(levels, self.labels)) < 0).any():
            raise CarpmError(f"The fit has no {self.column} {listing(levels[codes < 0].unique())}. Drop those rows.")
        return codes

    @property
    def in_words(self) -> str:
        return f"{self.inner.in_words.removesuffix(' that all areas share')}, one for each {self.column}"

    def ranks(self) -> Array:
        places = np.indices(self.shape).reshape(2, -1)
        own, codes = places if self.level_axis else places[::-1]
        return self._places(self.inner.ranks()[own], self.level_ranks[codes])

    def slopes(self, X: Array) -> Array:
        """Return a column for each level."""
        if self.inner.line is None:
            return np.zeros((X.shape[1], len(self.labels)))
        by_level = (self.codes == k for k in range(len(self.labels)))
        return np.column_stack([_parts_of(X[rows], [self.inner.line.by_row[rows]])[:, 0] for rows in by_level])

    def curve(self, draws: Array, slope: Array) -> tuple[Array, pd.Index]:
        curves = [self.inner.curve(draws.take(k, 1 + self.level_axis), slope[:, k]) for k in range(len(self.labels))]
        points, codes = np.indices((len(curves[0][1]), len(curves))).reshape(2, -1)
        values = np.dstack([values for values, _ in curves]).reshape(len(draws), -1)
        return values, by_area_and(curves[0][1], self.labels, points, codes)

    def has_level_for(self, groups: Array) -> bool:
        return self.inner.has_level_for(groups) and not (self.leaves_levels and self.is_by_area)


class Sloped(Effect):
    """A curve or a course in time, times a number."""

    is_unordered = False
    line: Line

    def __init__(self, inner: Effect, by: pd.Series) -> None:
        super().__init__(inner.name, inner.prior, inner.axes, inner.places, numbers(by))
        self.inner, self.time, self.line = inner, inner.time, Line(str(by.name), numbers(by))

    @cached_property
    def design(self) -> Sparse:
        return self.design_from([np.arange(self.inner.design.shape[0])] * 2)

    @cached_property
    def factors(self) -> list[Array]:
        return [self.inner.factors[0], self.line.by_row]

    def design_from(self, sources: Sequence[Array]) -> Sparse:
        return sp.csr_array(sp.diags_array(self.line.by_row[sources[1]]) @ self.inner.design[sources[0]])

    def left_to_beta(self, rows: NewRows | None = None) -> dict[str, Array]:
        ((name, by),) = (covariates := super().left_to_beta(rows)).items()
        return covariates | {f"{name}:{line}": by * x for line, x in self.inner.left_to_beta(rows).items()}

    def products_from(self, sources: Sequence[Array]) -> dict[str, Array]:
        name, by = self.line.name, self.line.by_row[sources[1]]
        return {f"{name}:{line}": by * x[sources[0]] for line, x in self.inner.left_to_beta().items()}

    def columns_left_to_beta(self, design: Design, covariate: Array) -> set[Hashable]:
        return self.reads[1] | (set() if np.array_equal(covariate, self.line.by_row) else self.reads[0])

    def line_at(self, rows: NewRows) -> Array:
        return numbers(rows.argument(self.line.name))

    def values_at(self, rows: NewRows, samples: Samples, rng: np.random.Generator) -> Array:
        self.inner.name, self.inner.text = self.name, self.text
        return self.inner.values_at(rows, samples, rng)

    @property
    def in_words(self) -> str:
        return f"a {self.quantity} that varies with {self.dims[0]}"

    def slopes(self, X: Array) -> Array:
        """Return a column for the number's own coefficient, and one for any straight part of the curve."""
        return _parts_of(X, list(self.left_to_beta().values()))

    def curve(self, draws: Array, slope: Array) -> tuple[Array, pd.Index]:
        values, index = self.inner.curve(draws, slope[:, 1:].sum(axis=1))
        return values + slope[:, :1] + self.inner.level(draws), index


def _parts_of(X: Array, covariates: list[Array]) -> Array:
    """Return, for each column of X that these covariates and a constant make up, how much it has of each."""
    basis, columns = np.transpose(covariates) - np.mean(covariates, axis=1), X - X.mean(axis=0)
    parts = np.linalg.lstsq(basis, columns)[0]
    return (parts * (np.abs(columns - basis @ parts).max(axis=0) < 1e-7 * np.ptp(X, axis=0))).T
