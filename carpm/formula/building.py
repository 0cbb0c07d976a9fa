"""Build a design: join a formula, a table and a graph."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, Column, listing, warn
from carpm.formula import formulas
from carpm.formula.design import Design, Reading
from carpm.formula.fitted_side import Evaluated, FittedSide, evaluated
from carpm.formula.model_matrix import FormulaSide, ModelMatrix
from carpm.formula.term_calls import ColumnArgument, TermCall
from carpm.neighbors import GraphLike, Neighbors, as_neighbors
from carpm.tables.columns import columns_holding, numeric_column
from carpm.tables.frames import Table, as_frame
from carpm.tables.hidden import Censored, censoring_ranges, check_not_hidden, hidden_name
from carpm.tables.matching import match_rows, row_labels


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
    reserved: Sequence[Hashable] = (),
) -> Design:
    """With no `W` each row is an area. `columns` are the arguments with a number for each row, such as the exposure.

    A model that `censors` gets the ranges of hidden responses among them. The formula's transforms, such as `center`,
    are fitted without the rows that `future_of` marks. A dot in the formula leaves out the `reserved` columns.
    """
    data = as_frame(data)
    check_table(data)
    labels, given = row_labels(data, area), {}
    reserved = [*reserved, *([area] if area is not None else data.index.names)]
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
        if not isinstance(value, ColumnArgument):
            return value
        column = values[value.name].take(rows)
        return column.astype("category") if value.is_factor else column

    return call._replace(args=list(map(filled, call.args)), kwargs={k: filled(v) for k, v in call.kwargs.items()})
