"""Direct standardisation: a cell's rate if its rows had the whole map's mix of some columns, and kept their others.

A moved row's η is a shift that belongs to the cell, plus a pattern that belongs to the map's row, so the two need not
be paired. A part of η that reads both kinds of column joins the shift, within each stratum of the map's rows that
agree in it; or it joins the pattern, within each group of cells that do.
"""

from collections.abc import Collection, Hashable, Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.polynomial import chebyshev

from carpm.base import Array, CarpmError, Sparse, joint_codes, listing
from carpm.base.compiling import compiled
from carpm.formula.design import Design
from carpm.models.effect import Effect
from carpm.models.families import Link
from carpm.models.linear_predictor import LinearPredictor
from carpm.models.recipe import Samples
from carpm.neighbors import indicators
from carpm.rates.columns_read import Columns, ColumnsRead

BINNED_FROM, BIN = 500, 0.05  # rows, and the width in η
MOST_PARTS = 2000  # each of which costs a pass over some cells or some rows


class Cells(NamedTuple):
    """Areas, or pairs of an area and a level."""

    areas: Array  # of each cell
    of_row: Array
    shares: Array  # of each row in its cell


class _Kinds(NamedTuple):
    """The distinct rows of the wanted cells, in all that they keep."""

    rows: Array  # −1 for a cell that has none
    cells: Array  # places among the wanted
    shares: Array


class _Mixed(NamedTuple):
    """A part of η that reads both kinds of column, with what it reads of each, by row."""

    effect: Effect | None  # None for all such columns of X
    own: list[Array]
    standard: list[Array]


class _Plan(NamedTuple):
    in_pattern: list[Effect | None]  # of the mixed parts
    groups: Array  # of each kind
    strata: Array  # of each of the map's rows that has a size

    @property
    def size(self) -> int:
        return int((self.groups.max() + 1) * (self.strata.max() + 1))


class _Part(NamedTuple):
    """Some cells, and some of the map's rows."""

    cells: Array
    shifts: LinearPredictor
    average: Sparse  # of each cell's shifts, times these rows' share of the map
    patterns: LinearPredictor
    mix: Array  # of the patterns; it sums to one


class Standardisation:
    """Of the `wanted` cells, over these `columns`, to the mix that the rows' `size` gives."""

    def __init__(
        self,
        design: Design,
        predictor: LinearPredictor,
        reads: ColumnsRead,
        size: Array,
        cells: Cells,
        wanted: Array,
        columns: Collection[Hashable],
    ) -> None:
        self.design, self.predictor, self.reads, self.cells, self.wanted = design, predictor, reads, cells, wanted
        self.size, self.sized, self.columns = size, np.flatnonzero(size > 0), set(columns)
        self.X_is_own = np.array([self._is_own(read) for read in reads.X])
        self.X_is_mixed = np.array([self._is_mixed(read) for read in reads.X])

    @property
    def passes(self) -> int:
        return self._plan.size

    def check(self) -> None:
        """Refuse what cannot be done, or would take too long."""
        for read in (self.reads.offset, *(read for reads in self.reads.effects.values() for read in reads)):
            if self._is_mixed(read):
                raise CarpmError(
                    f"A term or offset joins {listing(sorted(read, key=str))} in one argument, where carpm cannot keep "
                    "one and adjust for another. Make the argument a column of its own, or pass adjusted=False."
                )
        covariates = self.design.reading.covariates
        by_term = covariates.side.variables_by_term()
        for tie in covariates.aliases.ties:
            tied: Columns = {name for term in tie for name in by_term[term]}
            if self._is_mixed(tied):
                raise CarpmError(
                    f"Some combinations of {listing(sorted(tied, key=str))} have no rows, so carpm cannot keep one "
                    "and adjust for another. Merge levels until each has rows, or pass adjusted=False."
                )
        if self.passes > MOST_PARTS:
            mixed = " and ".join(part.effect.text if part.effect else "an interaction" for part in self._mixed)
            raise CarpmError(
                f"Adjusting for {listing(sorted(self.columns, key=str))} takes {mixed} at {self.passes:,} combinations "
                f"of values. Round the columns so that there are at most {MOST_PARTS:,}, name only the others in "
                "adjusted=, or pass adjusted=False."
            )

    def rates(self, samples: Samples, link: Link) -> Array:
        """By draw and wanted cell."""
        total = np.zeros((len(self.wanted), len(samples["beta"])))
        for cells, shifts, average, patterns, mix in self._parts:
            rates = _mean_rate(link, patterns.by_row(samples).T, mix, shifts.by_row(samples).T)
            total[cells if len(cells) < len(total) else slice(None)] += average @ rates.T
        return total.T

    def _is_own(self, read: Columns) -> bool:
        return not read & self.columns

    def _is_mixed(self, read: Columns) -> bool:
        return bool(read & self.columns and read - self.columns)

    def _codes(self, names: Columns) -> list[Array]:
        return [pd.factorize(self.design.table[name])[0] for name in names]

    def _factors(self, effect: Effect, is_own: bool) -> list[Array]:
        reads = self.reads.effects[effect]
        return [factor for factor, read in zip(effect.factors, reads) if self._is_own(read) == is_own]

    @cached_property
    def _kinds(self) -> _Kinds:
        cell = pd.Index(self.wanted).get_indexer(self.cells.of_row)
        rows = np.flatnonzero(cell >= 0)
        empty = np.setdiff1d(np.arange(len(self.wanted)), cell)
        own = [factor for effect in self.reads.effects for factor in self._factors(effect, True)]
        kinds = _labels([cell, *own, *self._codes(self.reads.columns - self.columns)], rows)
        first = rows[np.unique(kinds, return_index=True)[1]]
        shares = np.append(np.bincount(kinds, self.cells.shares[rows]), np.ones(len(empty)))
        return _Kinds(np.append(first, np.full(len(empty), -1)), np.append(cell[first], empty), shares)

    @cached_property
    def _mixed(self) -> list[_Mixed]:
        read = set().union(*(read for read in self.reads.X if self._is_mixed(read)))
        parts = [_Mixed(None, self._codes(read - self.columns), self._codes(read & self.columns))]
        parts += [_Mixed(e, self._factors(e, True), self._factors(e, False)) for e in self.reads.effects]
        return [part for part in parts if part.own and part.standard]

    @cached_property
    def _plan(self) -> _Plan:
        """The one with the fewest parts."""
        plans = []
        for choice in product([False, True], repeat=len(self._mixed)):
            in_pattern = [part for part, is_chosen in zip(self._mixed, choice) if is_chosen]
            in_shift = [part for part, is_chosen in zip(self._mixed, choice) if not is_chosen]
            groups = _labels([values for part in in_pattern for values in part.own], self._kinds.rows)
            strata = _labels([values for part in in_shift for values in part.standard], self.sized)
            plans.append(_Plan([part.effect for part in in_pattern], groups, strata))
        return min(plans, key=lambda plan: plan.size)

    @cached_property
    def _parts(self) -> list[_Part]:
        self.check()
        kinds, parts = self._kinds, []
        for group, stratum in product(_split(self._plan.groups), _split(self._plan.strata)):
            own, rows = kinds.rows[group], self.sized[stratum]
            cells, places = np.unique(kinds.cells[group], return_inverse=True)
            shifts = self._shifts(own, np.full_like(own, rows[0]), self.cells.areas[self.wanted[kinds.cells[group]]])
            patterns, size = self._patterns(np.full_like(rows, own[0]), rows), self.size[rows]
            (first, pattern), share = patterns.distinct(), size.sum() / self.size.sum()
            average = indicators(places, len(cells)) @ sp.diags_array(share * kinds.shares[group])
            parts.append(
                _Part(cells, shifts, average, patterns.of_rows(first), np.bincount(pattern, size) / size.sum())
            )
        return parts

    def _shifts(self, own: Array, standard: Array, areas: Array) -> LinearPredictor:
        trend = self.reads.trend[areas]
        X = np.where(np.isnan(trend), self.predictor.X[own] * self.X_is_own, trend)
        if None not in self._plan.in_pattern:
            X += self._interactions(own, standard)
        designs = {e.name: self._design(e, own, standard) for e in self.reads.effects if self._is_in_shift(e)}
        if "spatial" in designs:  # which an area has even if it has no row
            designs["spatial"] = sp.csr_array(indicators(areas, len(self.design.ids)).T)
        return LinearPredictor(X, self.predictor.offset[own] * self._is_own(self.reads.offset), designs)

    def _patterns(self, own: Array, standard: Array) -> LinearPredictor:
        X = self.predictor.X[standard] * ~(self.X_is_own | self.X_is_mixed)
        if None in self._plan.in_pattern:
            X += self._interactions(own, standard)
        designs = {e.name: self._design(e, own, standard) for e in self.reads.effects if not self._is_in_shift(e)}
        return LinearPredictor(X, self.predictor.offset[standard] * (not self._is_own(self.reads.offset)), designs)

    def _is_in_shift(self, effect: Effect) -> bool:
        return any(map(self._is_own, self.reads.effects[effect])) and effect not in self._plan.in_pattern

    def _design(self, effect: Effect, own: Array, standard: Array) -> Sparse:
        return effect.design_from(self._sources(effect, own, standard))

    def _sources(self, effect: Effect, own: Array, standard: Array) -> list[Array]:
        return [own if self._is_own(read) else standard for read in self.reads.effects[effect]]

    def _interactions(self, own: Array, standard: Array) -> Array:
        """X's mixed columns, for rows that take their columns from two."""
        X, covariates = np.zeros((len(own), len(self.X_is_mixed))), self.design.reading.covariates
        is_formulas = np.arange(X.shape[1]) < len(covariates.aliases.names)
        if len(mixed := np.flatnonzero(self.X_is_mixed & is_formulas)):
            table, names = self.design.table, covariates.side.variables
            moved = pd.DataFrame({name: table[name].array[standard if name in self.columns else own] for name in names})
            X[:, mixed] = covariates.on_new_rows(moved)[:, mixed]
        if len(mixed := np.flatnonzero(self.X_is_mixed & ~is_formulas)):  # those that terms leave to β
            by_term = (effect.products_from(self._sources(effect, own, standard)) for effect in self.reads.effects)
            products = {name: x for columns in by_term for name, x in columns.items()}
            names = [self.design.coefficients[k] for k in mixed]
            X[:, mixed] = np.transpose(
                [products[name if name in products else name.removesuffix("_line")] for name in names]
            )
        return X


def _mean_rate(link: Link, eta: Array, weights: Array, shifts: Array) -> Array:
    """Return Σ_r weights_r · inverse link(eta_r + shift), for each draw and each of its shifts. It may overwrite η."""
    if link.name == "identity":
        return (eta @ weights)[:, None] + shifts
    if link.name == "log":
        top = eta[:, [eta[0].argmax()]]  # near enough to each draw's largest
        if np.abs(top).max() > 100:  # the exponentials might leave the range of a float
            eta, shifts = eta - top, shifts + top
        return np.exp(np.log(np.exp(eta, out=eta) @ weights)[:, None] + shifts)
    # Its logarithm is analytic within π of the real line, so a few Chebyshev nodes serve every shift.
    centre = shifts.mean(axis=1, keepdims=True)
    half_width = np.abs(shifts - centre).max() + 1e-9
    nodes = chebyshev.chebpts1(10 + int(6 * half_width))
    if eta.shape[1] > BINNED_FROM:
        eta, weights = _binned(eta, weights)
    logs = np.log([(link.inverse(eta + centre + half_width * node) * weights).sum(axis=1) for node in nodes])
    series = chebyshev.chebfit(nodes, logs, len(nodes) - 1)
    return np.exp(chebyshev.chebval((shifts - centre).T / half_width, series, tensor=False).T)


def _binned(eta: Array, weights: Array) -> tuple[Array, Array]:
    """Return a grid, and weights for each draw that stand for its rows' by cubic interpolation, to within 3e-7."""
    low, high = max(eta.min(), -700), min(eta.max(), 700)
    masses = np.zeros((int((high - low) / BIN) + 4, len(eta)))
    _spread_over_bins(np.ascontiguousarray(eta.T), weights, low - BIN, masses)
    return low + BIN * np.arange(-1, len(masses) - 1)[None], masses.T


@compiled(fastmath=True)
def _spread_over_bins(eta: Array, weights: Array, first: float, masses: Array) -> None:
    for row in range(eta.shape[0]):
        for draw in range(eta.shape[1]):
            place = min(max((eta[row, draw] - first) / BIN, 1.0), len(masses) - 2.000001)
            k = int(place)
            t, weight = place - k, weights[row]
            outer, inner = weight * t * (t - 1) / 6, weight * (t + 1) * (t - 2) / 2
            masses[k - 1, draw] -= outer * (t - 2)
            masses[k, draw] += inner * (t - 1)
            masses[k + 1, draw] -= inner * t
            masses[k + 2, draw] += outer * (t + 1)


def _labels(columns: Sequence[Array], rows: Array) -> Array:
    """Rows that agree in all the columns get one number."""
    return joint_codes(np.zeros(len(rows)), *(column[rows] for column in columns))


def _split(labels: Array) -> list[Array]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
