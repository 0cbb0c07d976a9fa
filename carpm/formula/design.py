"""A formula, a table and a graph, joined and checked."""

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, Column, listing, suggestion, warn
from carpm.formula import checks, formulas
from carpm.formula.fitted_side import Evaluated, FittedSide, evaluated
from carpm.formula.levels import Levels, groups_of
from carpm.formula.model_matrix import FormulaSide, ModelMatrix
from carpm.formula.term_calls import ColumnArgument, TermCall
from carpm.neighbors import GraphLike, Neighbors, as_neighbors
from carpm.tables.columns import columns_holding, numeric_column
from carpm.tables.frames import Table, as_frame
from carpm.tables.hidden import Censored, censoring_ranges, check_not_hidden, hidden_name
from carpm.tables.matching import match_rows, row_labels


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
                "or fit the panel with carpm.models.glmm, as in glmm('y ~ x + rw(year) + spacetime(year)', data, W, "
                "family='gaussian')."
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


def build_design(
    formula: str,
    data: Table,
    W: GraphLike | None,
    area: Hashable,
    columns: Mapping[str, Column | None] | None = None,
    multivariate: bool = False,
    mixed: bool = False,
    censors: bool = False,
    censored: Censored = None,
    future_of: Callable[[Design], Array] | None = None,
) -> Design:
    """With no `W` each row is an area. `columns` are the arguments with a number for each row, such as the exposure.

    A model that `censors` gets the ranges of hidden responses among them. The formula's transforms, such as `center`,
    are fitted without the rows that `future_of` marks.
    """
    data = as_frame(data)
    check_table(data)
    labels, given, reserved = row_labels(data, area), {}, [area] if area is not None else list(data.index.names)
    for name, source in (columns or {}).items():
        if source is not None:
            given[name] = numeric_column(data, source, name.partition("[")[0], area)
            reserved += columns_holding(data, source, given[name])
    sizes = {name: _lasting_source(data, (columns or {})[name], values) for name, values in given.items()}
    left, right, calls = formulas.parse(formula, data, reserved, multivariate)
    if calls and not mixed:
        raise CarpmError(f"Only carpm.models.glmm takes {calls[0].text}. For measurements, give it family='gaussian'.")
    graph: Neighbors | None = None
    if W is None:
        positions, ids = labels.factorize()
        ids = ids.rename(labels.name)
    else:
        graph, positions, _ = match_rows(data, as_neighbors(W), area)
        ids = graph.ids
    given |= _censoring(left, data, ids[positions], given, censored, censors)
    arguments = [column for call in calls for column in call.columns]
    for side in (left, right, *(argument.side for argument in arguments)):
        side.graph = graph
    shapes = [name for name, dtype in data.dtypes.items() if dtype.name == "geometry"]
    table = with_index_as_columns(data).drop(columns=shapes)

    def joined(is_future: Array) -> Design:
        covariates, responses, values, fitted = _evaluate(left, right, arguments, data, ids[positions], is_future)
        (places, X, side), response = covariates, FittedSide(left, responses, data)
        reading = Reading(area, data.index, labels, response, side, fitted, sizes)
        Y = np.full((len(data), len(responses.names)), np.nan)
        Y[responses.rows] = responses.values
        order = np.argsort(positions[places], kind="stable")
        rows = places[order]
        by_row = rows, positions[rows], X[order], Y[rows], is_future[rows]
        named = side.aliases.names, responses.names, side.aliases.terms, {name: v[rows] for name, v in given.items()}
        filled = [_with_values(call, values, rows) for call in calls]
        return Design(graph, ids, area is not None, *by_row, *named, filled, table.take(rows), reading)

    design = joined(np.zeros(len(data), dtype=bool))
    if future_of is not None and len(future := design.rows[future_of(design)]):
        design = joined(np.isin(np.arange(len(data)), future))
    if dropped := design.reading.covariates.aliases.dropped:
        warn(
            f"The formula's columns {listing(dropped)} were dropped: some combinations of levels have no rows, so the "
            "other columns determine them."
        )
    if graph is not None and len(rowless := ids.delete(design.positions)):
        warn(f"The areas {listing(rowless)} have no row with covariates. They stay on the map, unobserved.")
    return design


def check_table(data: pd.DataFrame) -> None:
    if not data.columns.is_unique:
        raise CarpmError(f"The columns {listing(data.columns[data.columns.duplicated()])} occur twice. Rename one.")
    if not len(data):
        raise CarpmError("Too few rows: the table is empty.")


def _lasting_source(data: pd.DataFrame, source: Column | None, values: Array) -> str | float | None:
    """What would give an argument such as the exposure for other rows too."""
    if isinstance(source, str):
        return source
    if source is None or not np.ndim(source):
        return float(values[0])
    name = getattr(source, "name", None)
    return name if isinstance(name, str) and name in columns_holding(data, values, values) else None


def _censoring(
    left: FormulaSide,
    data: pd.DataFrame,
    labels: pd.Index,
    given: Mapping[str, Array],
    censored: Censored,
    censors: bool,
) -> dict[str, Array]:
    ends = ("censored[0]", "censored[1]")
    stated = (given[ends[0]], given[ends[1]]) if ends[0] in given else None
    if censors and len(left.plain_columns) == 1:
        size = given.get("exposure", given.get("trials", 1.0))
        ranges = censoring_ranges(data, left.plain_columns[0], labels, stated, censored, size)
        return dict(zip(ends, ranges or ()))
    for name in left.variables if censored is None else ():
        check_not_hidden(data, name, labels)
    return {}


def with_index_as_columns(data: pd.DataFrame) -> pd.DataFrame:
    levels = [name for name in dict.fromkeys(data.index.names) if name is not None and name not in data.columns]
    return pd.DataFrame(data).reset_index(levels).reset_index(drop=True)


def _evaluate(
    left: FormulaSide,
    right: FormulaSide,
    arguments: list[ColumnArgument],
    data: pd.DataFrame,
    labels: pd.Index,
    is_future: Array,
) -> tuple[Evaluated, ModelMatrix, dict[str, pd.Series], dict[Hashable, FittedSide | None]]:
    """The covariates of the rows that have them, the responses, and the terms' columns, for all the rows and as fitted.

    A row with a response must have covariates.
    """
    answered, usable = np.ones((2, len(data)), dtype=bool)
    for gaps in left.gaps(data).values():
        answered &= ~gaps
    if not answered.any():
        raise CarpmError("Too few rows: none has a response. Check the column.")
    for side in (right, *(argument.side for argument in arguments)):
        for name, gaps in side.gaps(data).items():
            if (gaps & answered).any():
                levels = f" If its markers are levels, write C({name}), or read it with as_text=."
                raise CarpmError(
                    f"The covariate {name} is missing for the areas {listing(labels[gaps & answered].unique())}. "
                    "Fill it in, or make their response missing too, which keeps them on the map."
                    + (levels if hidden_name(name) in data.columns else "")
                )
            usable &= ~gaps
    values: dict[str, pd.Series] = {}
    fitted: dict[Hashable, FittedSide | None] = {}
    for argument in arguments:
        values[argument.name], fitted[argument.name] = _values_of(argument, data, labels, usable, answered, is_future)
    for column in values.values():
        usable &= column.notna().to_numpy()
    covariates = evaluated(right, data, labels, usable, answered, is_future)
    return covariates, left.evaluate(data, labels, answered, answered), values, fitted


def _values_of(
    argument: ColumnArgument, data: pd.DataFrame, labels: pd.Index, usable: Array, answered: Array, is_future: Array
) -> tuple[pd.Series, FittedSide | None]:
    if argument.is_plain:
        return data[argument.name].reset_index(drop=True), None
    matrix = evaluated(argument.side, data, labels, usable, answered, is_future)
    if matrix.values.shape[1] != 1:
        raise CarpmError(f"{argument.name} must give one number for each row. Put it in a column of its own.")
    values = pd.Series(matrix.values[:, 0], matrix.rows, name=argument.name).reindex(range(len(data)))
    return values, matrix.side


def _with_values(call: TermCall, values: Mapping[str, pd.Series], rows: Array) -> TermCall:
    def filled(value: Any) -> Any:
        return values[value.name].take(rows) if isinstance(value, ColumnArgument) else value

    return call._replace(args=list(map(filled, call.args)), kwargs={k: filled(v) for k, v in call.kwargs.items()})
