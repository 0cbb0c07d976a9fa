"""Direct standardisation: a cell's rate if every row of the map were moved to its area, and to its level.

A moved row's η is a shift that belongs to the cell, plus a pattern that belongs to the row, so the cells and the rows
need not be paired. Where an effect of place varies with a covariate, that holds within each stratum of the covariate.
Where the level interacts with one, it holds within each level.
"""

from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from carpm.base import Array, CarpmError, Sparse, joint_codes
from carpm.latent.families import Family
from carpm.models.effect import Effect
from carpm.models.linear_predictor import LinearPredictor
from carpm.models.periods import is_like_time
from carpm.models.recipe import Samples
from carpm.neighbors import indicators
from carpm.tables.design import Design, is_constant_within

MOST_STRATA = 2000  # each of which costs a pass over the cells


class Cells(NamedTuple):
    """Areas, or pairs of an area and a level."""

    areas: Array  # of each cell
    of_row: Array
    shares: Array  # of each row in its cell
    row_levels: Array | None


class _Part(NamedTuple):
    """Some cells, and some of the map's rows."""

    cells: Array
    shifts: LinearPredictor
    average: Sparse  # of each cell's shifts, times these rows' share of the map
    patterns: LinearPredictor
    mix: Array  # of the patterns; it sums to one


class Standardisation:
    """For the `wanted` cells, to the rows' `size`. `trend` holds the slopes that the main field leaves to β."""

    def __init__(
        self,
        design: Design,
        predictor: LinearPredictor,
        effects: Sequence[Effect],
        size: Array,
        trend: Array,
        cells: Cells,
        wanted: Array,
    ) -> None:
        self.design, self.predictor, self.effects, self.cells, self.wanted = design, predictor, effects, cells, wanted
        self.size, X = size, predictor.X
        plane = np.column_stack([np.ones(len(design.ids)), trend])
        self.over_areas = plane @ np.linalg.lstsq(plane[design.positions], X)[0]
        self.of_place = np.abs(self.over_areas[design.positions] - X).max(axis=0) < 1e-6 * np.ptp(X, axis=0)
        self.of_level = np.array([self._is_of_level(column) for column in X.T]) & ~self.of_place
        of_place = [effect for effect in effects if effect.is_of_place or self._is_of_place_and_level(effect)]
        # For each factor of each effect: whether a moved row takes the cell's value.
        self.is_own = {
            effect: [(effect in of_place and k == 0) or self._is_of_level(f) for k, f in enumerate(effect.factors)]
            for effect in effects
        }
        self.in_shift = [effect for effect in effects if effect in of_place or all(self.is_own[effect])]

    @cached_property
    def strata(self) -> list[Array]:
        """The rows that have a size, split by whatever the effects of place vary with."""
        rows = np.flatnonzero(self.size > 0)
        varying = [f[rows] for e in self.in_shift for f, own in zip(e.factors, self.is_own[e]) if not own]
        return _split(rows, np.unique(np.transpose(varying), axis=0, return_inverse=True)[1]) if varying else [rows]

    @property
    def averaged_places(self) -> list[Effect]:
        """The groupings that are averaged over, although most areas lie in one group, or the groups split the map."""
        areas, found = self.design.positions, []
        for effect in self.effects:
            if effect.is_unordered and not self.is_own[effect][0]:
                by_area = pd.Series(effect.places).groupby(areas).agg(["nunique", "size"]).query("size > 1")
                if (by_area["nunique"] == 1).mean() > 0.5 or _splits_the_map(areas, effect.places):
                    found.append(effect)
        return found

    @property
    def columns_cut_by_levels(self) -> list[Hashable]:
        """Those that are averaged over, although each level has its own range of them, as an era has of years."""
        design, levels = self.design, self.cells.row_levels
        if levels is None:
            return []
        codes = {name: pd.factorize(design.table[name], sort=True)[0] for name in design.covariate_columns}
        averaged = [
            n for n in codes if n not in self._level_columns and not is_constant_within(design.positions, codes[n])
        ]
        return [name for name in averaged if _has_a_range_by_level(codes[name], levels)]

    @property
    def is_feasible(self) -> bool:
        return len(self.strata) <= MOST_STRATA

    @property
    def averages_only_strata(self) -> bool:
        """It averages over ages and years, say, but not over a policy that differs by area; and `check` would pass."""
        try:
            self.check()
        except CarpmError:
            return False
        design, cells = self.design, self.cells
        averaged = [name for name in design.covariate_columns if name not in self._level_columns]
        if not averaged:
            return True
        rows = (self.size > 0) | (np.isin(cells.of_row, self.wanted) & (cells.shares > 0))
        strata = design.table[rows].groupby(averaged, dropna=False, observed=True, sort=False).ngroup().to_numpy()
        return _has_one_layout(design.positions[rows], strata, design.positions[self.size > 0])

    def check(self) -> None:
        """Refuse what would take too long, or mislead."""
        self._check_arguments()
        self._check_levels()
        self._check_derived_columns()
        if not self.is_feasible:
            varying = " and ".join(effect.text for effect in self.in_shift if not all(self.is_own[effect]))
            raise CarpmError(
                f"An adjusted risk takes each area's {varying} at every value that the table has, and there are "
                f"{len(self.strata):,} of them. Round that column to {MOST_STRATA:,} values or fewer, or do not adjust."
            )

    def rates(self, samples: Samples, family: Family) -> Array:
        """By draw and wanted cell."""
        total = np.zeros((len(self.wanted), len(samples["beta"])))
        for cells, shifts, average, patterns, mix in self._parts:
            rates = family.mean_rate(patterns.by_row(samples).T, mix, shifts.by_row(samples).T)
            total[cells if len(cells) < len(total) else slice(None)] += average @ rates.T
        return total.T

    @cached_property
    def _parts(self) -> list[_Part]:
        self.check()
        groups, parts = [np.arange(len(self.wanted))], []
        if self._interacting_columns or any(any(self.is_own[e]) for e in self.effects if e not in self.in_shift):
            groups = _split(groups[0], np.asarray(self.cells.row_levels)[self._first_rows[self.wanted]])
        for group in groups:
            cells = self.wanted[group]
            rows, areas, average = self._places_within(cells)
            at_level = self._patterns(self._first_rows[cells[0]])
            for stratum in self.strata:
                patterns, size = at_level.of_rows(stratum), self.size[stratum]
                (first, pattern), share = patterns.distinct(), size.sum() / self.size.sum()
                shifts, mix = self._shifts(rows, areas, stratum[0]), np.bincount(pattern, size) / size.sum()
                parts.append(_Part(group, shifts, share * average, patterns.of_rows(first), mix))
        return parts

    @cached_property
    def _first_rows(self) -> Array:
        """Of each cell; −1 if it has none."""
        found, (cells, first) = np.full(len(self.cells.areas), -1), np.unique(self.cells.of_row, return_index=True)
        found[cells] = first
        return found

    def _places_within(self, cells: Array) -> tuple[Array, Array, Sparse]:
        """A row for each place in these cells, its area, and the matrix that averages the places.

        A cell is one place, unless its rows lie in several regions of a second map. One with no row gets the row −1.
        """
        position = pd.Index(cells).get_indexer(self.cells.of_row)
        rows, empty = np.flatnonzero(position >= 0), np.flatnonzero(self._first_rows[cells] < 0)
        keys = [position[rows], *(effect.factors[0][rows] for effect in self.effects if effect.is_of_place)]
        _, first, places = np.unique(np.transpose(keys), axis=0, return_index=True, return_inverse=True)
        shares = np.append(np.bincount(places.ravel(), self.cells.shares[rows]), np.ones(len(empty)))
        owners = np.append(position[rows[first]], empty)
        average = indicators(owners, len(cells)) @ sp.diags_array(shares)
        return np.append(rows[first], np.full(len(empty), -1)), self.cells.areas[cells[owners]], average

    def _shifts(self, rows: Array, areas: Array, stratum_row: int) -> LinearPredictor:
        (X, offset, _), designs = self.predictor, {}
        for effect in self.in_shift:
            if effect.name == "spatial":
                designs[effect.name] = sp.csr_array(indicators(areas, len(self.design.ids)).T)
            else:
                designs[effect.name] = effect.design_from([rows if own else stratum_row for own in self.is_own[effect]])
        columns = self.over_areas[areas] * self.of_place + X[rows] * self.of_level
        return LinearPredictor(columns, offset[rows] * self._is_of_level(offset), designs)

    def _patterns(self, level_row: int) -> LinearPredictor:
        """Of all the rows, with any interactions at the level of that one."""
        (X, offset, _), everywhere = self.predictor, np.arange(len(self.size))
        X = X * ~(self.of_place | self.of_level)
        if columns := self._interacting_columns:
            table, covariates = self.design.table, self.design.reading.covariates
            moved = table.assign(**{str(name): table[name].array[[level_row] * len(X)] for name in self._level_columns})
            X[:, columns] = covariates.on_new_rows(moved[covariates.side.variables])[:, columns]
        designs = {
            effect.name: effect.design_from([level_row if own else everywhere for own in self.is_own[effect]])
            for effect in self.effects
            if effect not in self.in_shift
        }
        return LinearPredictor(X, offset * (not self._is_of_level(offset)), designs)

    def _is_of_level(self, values: Array) -> bool:
        return self.cells.row_levels is not None and is_constant_within(self.cells.row_levels, values)

    def _is_of_place_and_level(self, effect: Effect) -> bool:
        """As a state's effect in one year is: each cell lies in one of its groups, and each group in one level."""
        cells, groups = self.cells, effect.places
        if cells.row_levels is None or not effect.is_unordered or self._is_of_level(groups):
            return False
        return is_constant_within(cells.of_row, groups) and is_constant_within(groups, cells.row_levels)

    @cached_property
    def _level_columns(self) -> list[Hashable]:
        """The formula's columns that the level fixes."""
        table = self.design.table
        return [name for name in self.design.covariate_columns if self._is_of_level(pd.factorize(table[name])[0])]

    @cached_property
    def _strata_codes(self) -> dict[Hashable, Array]:
        """Of the formula's other columns whose values most areas share."""
        design = self.design
        names = [name for name in design.covariate_columns if name not in self._level_columns]
        codes = {name: pd.factorize(design.table[name], use_na_sentinel=False)[0] for name in names}
        return {name: values for name, values in codes.items() if is_like_time(design.positions, values)}

    @cached_property
    def _interacting_columns(self) -> list[int]:
        """Those of X that read the level, and more."""
        design = self.design
        terms = {term for name in self._level_columns for term in design.terms_reading(str(name))}
        columns = sorted(k for term in terms for k in design.terms[term] if not (self.of_level | self.of_place)[k])
        return [k for k in columns if k < len(design.reading.covariates.matrix.names)]

    def _check_levels(self) -> None:
        design, levels = self.design, self.cells.row_levels
        for name in design.covariate_columns if levels is not None and levels.any() else ():
            codes = pd.factorize(design.table[name], use_na_sentinel=False)[0]
            is_finer = is_constant_within(codes, np.asarray(levels)) and name not in self._level_columns
            if is_finer and (is_like_time(design.positions, codes) or any(e.time == name for e in self.effects)):
                raise CarpmError(
                    f"The column of by= groups the values of {name}, and adjusting for {name} would hide the "
                    f"differences between those groups. Use by={name!r}, or do not adjust."
                )

    def _check_derived_columns(self) -> None:
        """A row that is moved to another year cannot keep both its age and its cohort."""
        if (levels := self.cells.row_levels) is None:
            return
        for (first, codes), (second, derived) in permutations(self._strata_codes.items(), 2):
            pairs = joint_codes(levels, codes)
            is_repeated = pairs.max() < len(pairs) / 2
            if is_repeated and is_constant_within(pairs, derived) and not is_constant_within(codes, derived):
                raise CarpmError(
                    f"{second} follows from {first} and the column of by=, as a cohort does from age and year, so "
                    "adjusting for both would hide the differences between the values of by=. Leave out by= or "
                    "adjusted=, or write it as an interaction in the formula."
                )

    def _check_arguments(self) -> None:
        calls = [call for call in self.design.calls if call.kind != "offset" or self.predictor.offset.any()]
        values = [value for call in calls for value in (*call.args, *call.kwargs.values())]
        for name in (value.name for value in values if isinstance(value, pd.Series)):
            argument = self.design.reading.arguments[name]
            read = set() if argument is None else set(argument.side.variables)
            if read & set(self._level_columns) and read - set(self._level_columns):
                raise CarpmError(
                    f"{name} joins the column of by= to another inside a term, where carpm cannot hold one and adjust "
                    "for the other. Write it as an interaction of covariates, or leave out by= or adjusted=."
                )


def _has_one_layout(areas: Array, strata: Array, areas_with_size: Array) -> bool:
    """Most of the areas with a size have the same rows in each stratum, and no area has any other."""
    complete = pd.Series(areas).groupby(strata).value_counts().groupby(level=0).max().sum()
    return bool((np.bincount(areas)[np.unique(areas_with_size)] == complete).mean() > 0.5)


def _splits_the_map(areas: Array, groups: Array) -> bool:
    """Much of the map is linked to the rest by no group, as under an effect for each state and year."""
    first_group = areas.max() + 1
    links = sp.coo_array((np.ones(len(areas)), (areas, first_group + groups)), (first_group + groups.max() + 1,) * 2)
    rows_by_part = np.bincount(connected_components(links, directed=False)[1][areas])
    return bool(rows_by_part.max() < 0.95 * len(areas))


def _has_a_range_by_level(codes: Array, levels: Array) -> bool:
    """Most rows have a value that is in one level only, and in order those values make one run for each level."""
    own = pd.Series(levels).groupby(codes).agg(["nunique", "first", "size"]).query("`nunique` == 1")
    runs = np.count_nonzero(np.diff(own["first"])) + 1
    return bool(own["size"].sum() > len(codes) / 2 and runs == own["first"].nunique() > 1)


def _split(members: Array, labels: Array) -> list[Array]:
    order = np.argsort(labels.ravel(), kind="stable")
    return np.split(members[order], np.flatnonzero(np.diff(labels.ravel()[order])) + 1)
