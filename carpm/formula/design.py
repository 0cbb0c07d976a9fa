"""A formula, a table and a graph, joined and checked."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, Sparse, listing, suggestion, warn
from carpm.formula import checks
from carpm.formula.fitted_side import FittedSide
from carpm.formula.levels import Levels, groups_of
from carpm.formula.panel import Panel
from carpm.formula.term_calls import TermCall
from carpm.neighbors import Neighbors


class Reading(NamedTuple):
    """How the table was read, so that new rows can be read alike."""

    area: Hashable
    index: pd.Index  # the table's own
    labels: pd.Index  # of the table's rows, as it had them
    response: FittedSide
    covariates: FittedSide
    arguments: dict[Hashable, FittedSide | None]  # of the terms and offsets; None for a plain column
    sizes: dict[str, str | float | None]  # the exposure and the like: its column, its one value, or neither

    def moments(self) -> dict[str, list[float]]:
        sides = [side for side in (self.covariates, *self.arguments.values()) if side is not None]
        return {name: moments for side in sides for name, moments in side.moments().items()}


@dataclass(frozen=True, eq=False)
class Design:
    """The rows that have covariates, in the graph's order."""

    graph: Neighbors | None  # as the table's rows met it
    ids: pd.Index  # of all the areas
    has_area_column: bool
    rows: Array  # each row's place in the table
    positions: Array  # each row's area
    X: Array
    Y: Array  # a column for each response, NaN where it is missing
    is_future: Array  # the row is of a period after the last with data, and must change nothing else
    coefficients: list[str]
    responses: list[str]
    terms: dict[str, list[int]]
    columns: dict[str, Array]  # the exposure and the like, by argument
    calls: list[TermCall]  # a mixed model's terms and offsets, with a Series in place of each column
    table: pd.DataFrame  # its rows, so that results can be given by any column
    reading: Reading
    lagged: tuple[int, ...] = ()  # the formula's columns whose spatial lags follow them
    lag_weights: Sparse | None = None  # that made those lags
    panel: Panel | None = None

    @property
    def layout(self) -> Panel:
        return self.panel or Panel(len(self.ids))

    @property
    def labels(self) -> pd.Index:
        return self.ids[self.positions]

    @property
    def covariate_columns(self) -> list[Hashable]:
        """The table's columns that the right of the formula reads, in its terms too."""
        names: list[Hashable] = list(self.reading.covariates.side.variables)
        for name, argument in self.reading.arguments.items():
            names += [name] if argument is None else argument.side.variables
        return [name for name in dict.fromkeys(names) if name in self.table]

    def columns_of(self, argument: Hashable) -> set[Hashable]:
        """The table's columns that an argument of a term reads."""
        fitted = self.reading.arguments[argument]
        return {argument} if fitted is None else set(fitted.side.variables)

    def terms_reading(self, variable: str) -> list[str]:
        return [term for term in self.terms if re.search(rf"(?<![\w.]){re.escape(variable)}(?![\w(])", term)]

    @property
    def has_response(self) -> Array:
        """Which rows have a response."""
        return ~np.isnan(self.Y).any(axis=1)

    @property
    def has_data(self) -> Array:
        """Which rows have a response, or a range for it."""
        return self.has_response | ~np.isnan(self.columns.get("censored[0]", np.nan))

    @property
    def predictable(self) -> Array:
        """Which rows lack a response, and have the exposure, trials or standard error that a prediction needs."""
        size = next((self.columns[name] for name in ("exposure", "trials", "se") if name in self.columns), 1.0)
        return ~self.has_response & ~np.isnan(size)

    @property
    def y(self) -> Array:
        if len(self.responses) != 1:
            raise CarpmError(
                f"The left of the formula gives the columns {listing(self.responses)}. This model takes one "
                "numeric response; for several use multivariate_car."
            )
        return self.Y[:, 0]

    def over_areas(self, values: Array, fill: Any = 0) -> Array:
        """Values for the rows, spread over the whole map."""
        whole = np.full((len(self.ids), *values.shape[1:]), fill, dtype=values.dtype)
        whole[self.positions] = values
        return whole

    def exposure_over_areas(self) -> Array | None:
        """An unobserved area with no exposure gets 1: that scales only its own response, which is not wanted."""
        if "exposure" not in self.columns:
            return None
        return self.over_areas(np.where(self.predictable | self.has_response, self.columns["exposure"], 1.0), 1.0)

    def column(self, argument: str, name: Hashable) -> pd.Series:
        """The one that an argument names."""
        if not isinstance(name, Hashable):
            raise CarpmError(
                f"{argument} takes the name of one column of the model's table, and not a {type(name).__name__}. To "
                "cross several columns, join them into one before you build the model."
            )
        if name not in self.table.columns:
            hint = suggestion(str(name), self.table.columns)
            raise CarpmError(f"{argument}={name!r} is not one column of the model's table.{hint}")
        return self.table[name]

    def groups(self, by: Hashable, rows: Array | slice = slice(None)) -> Levels:
        """Of these rows, in the column that `by=` names."""
        column = self.column("by", by)[rows]
        if len(lacking := self.labels[rows][column.isna()].unique()):
            raise CarpmError(f"{by} is missing for the areas {listing(lacking)}. Fill it in.")
        return groups_of(column)

    def require_graph(self) -> Neighbors:
        if self.graph is None:
            raise CarpmError("This model needs a graph. Pass W, as in carpm.Neighbors.contiguity(gdf).")
        return self.graph

    def require_one_row_each(self) -> None:
        repeated = self.labels[self.labels.duplicated()].unique()
        if len(repeated):
            raise CarpmError(
                f"The areas {listing(repeated)} have several rows, and this model takes one. Aggregate them, "
                "or fit the panel: with time= in independent, sar or spatial_lag, or with carpm.models.glmm, as in "
                "glmm('y ~ x + rw(year) + spacetime(year)', data, W, family='gaussian')."
            )

    def require_complete(self, model: str) -> None:
        absent = self.ids[~self.over_areas(self.has_response, False)]
        if len(absent):
            raise CarpmError(
                f"{model} needs a response for every area, and {listing(absent)} have none. Fill them in, or "
                "build the graph on the other areas."
            )

    def observed_areas(self, predicts: bool = True) -> Array:
        """The mask of areas with a response, once the design has passed the Gaussian templates' checks."""
        self.require_one_row_each()
        unanswered = np.isnan(self.y)
        self.check_gaussian()
        predicted = self.predictable & predicts
        for rows, fate in ((predicted, "predicted in y_missing"), (unanswered & ~predicted, "integrated out")):
            if rows.any():
                warn(f"The areas {listing(self.labels[rows])} have no response. They are {fate}.")
        return self.over_areas(self.has_response, False)

    def check_estimable(self, rows: Array, spare: int) -> None:
        if not self.coefficients:
            raise CarpmError("The formula has no terms. Keep the intercept, as in 'y ~ 1'.")
        checks.check_enough_rows(int(rows.sum()), len(self.coefficients), spare)
        if not rows.all() and (direction := checks.null_direction(self.X[rows])) is not None:
            checks.check_rank(self.X, self.coefficients)
            names, effect = checks.involved(self.X, direction, self.coefficients), np.abs(self.X @ direction)
            raise CarpmError(
                f"A level or value of {listing(names)} occurs only in rows with no response, so its effect cannot "
                f"be estimated (areas {listing(self.labels[effect > 1e-6 * effect.max()].unique())}). Merge it with "
                "another, or drop those rows."
            )
        checks.check_rank(self.X[rows], self.coefficients)

    def check_gaussian(self, spare: int = 2) -> None:
        self.check_estimable(self.has_response, spare)
        for name, y in zip(self.responses, self.Y[self.has_response].T):
            checks.check_response(self.X[self.has_response], y, name)


def is_constant_within(groups: Array, values: Array) -> bool:
    """Whether the rows of each group have one value. The groups are numbered from zero."""
    last = np.empty(groups.max() + 1, values.dtype)
    last[groups] = values
    return bool((np.abs(last[groups] - values) <= 1e-12 * np.ptp(values)).all())
