"""A formula, a table and a graph, joined and checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from carpm.base.errors import CarpmError, listing, suggestion, warn
from carpm.base.types import Array
from carpm.neighbors import Neighbors
from carpm.neighbors.graph import as_neighbors
from carpm.tables import checks, formulas
from carpm.tables.matching import match_rows, row_labels


@dataclass(frozen=True, eq=False)
class Design:
    """The rows that have covariates, in the graph's order."""

    ids: pd.Index  # of all the areas
    rows: Array  # each row's place in the table
    positions: Array  # each row's area
    X: Array
    Y: Array  # a column for each response, NaN where it is missing
    coefficients: list[str]
    responses: list[str]
    terms: dict[str, list[int]]

    @property
    def labels(self) -> pd.Index:
        return self.ids[self.positions]

    @property
    def seen(self) -> Array:
        """Which rows have a response."""
        return ~np.isnan(self.Y).any(axis=1)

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

    def column(self, data: pd.DataFrame, source: Any, name: str) -> Array:
        return numeric_column(data, source, name)[self.rows]

    def exposure_over_areas(self, data: pd.DataFrame, source: Any) -> Array | None:
        """An area with no row gets 1: its exposure scales only its own response, which is not wanted."""
        return None if source is None else self.over_areas(self.column(data, source, "exposure"), 1.0)

    def require_one_row_each(self) -> None:
        repeated = self.labels[self.labels.duplicated()].unique()
        if len(repeated):
            raise CarpmError(
                f"The areas {listing(repeated)} have several rows, and this model takes one. Aggregate them, "
                "or use carpm.models.glmm."
            )

    def require_complete(self, model: str) -> None:
        absent = self.ids[~self.over_areas(self.seen, False)]
        if len(absent):
            raise CarpmError(
                f"{model} needs a response for every area, and {listing(absent)} have none. Fill them in, or "
                "build the graph on the other areas."
            )

    def observed_areas(self, predicts: bool = True) -> Array:
        """The mask of areas with a response, once the design has passed the Gaussian templates' checks."""
        self.require_one_row_each()
        unanswered = self.labels[np.isnan(self.y)]
        self.check_gaussian()
        if len(unanswered):
            fate = "predicted in y_missing" if predicts else "integrated out"
            warn(f"The areas {listing(unanswered)} have no response. They are {fate}.")
        return self.over_areas(self.seen, False)

    def check_estimable(self, rows: Array, spare: int) -> None:
        if not self.coefficients:
            raise CarpmError("The formula has no terms. Keep the intercept, as in 'y ~ 1'.")
        checks.check_enough_rows(int(rows.sum()), len(self.coefficients), spare)
        checks.check_rank(self.X[rows], self.coefficients)

    def check_gaussian(self, spare: int = 2) -> None:
        self.check_estimable(self.seen, spare)
        for name, y in zip(self.responses, self.Y[self.seen].T):
            checks.check_response(self.X[self.seen], y, name)


def build(formula: str, data: pd.DataFrame, W: Any, area: Any) -> tuple[Design, Neighbors | None]:
    """The design, and the graph with any islands that only the table knows. With no `W` each row is an area."""
    left, right = formulas.parse(formula, data)
    if not len(data):
        raise CarpmError("Too few rows: the table is empty.")
    graph: Neighbors | None = None
    if W is None:
        positions, ids = row_labels(data, area).factorize()
    else:
        graph, ids, positions = match_rows(data, as_neighbors(W), area)
    rows = np.argsort(positions, kind="stable")
    unanswered, gaps = left.gaps(data).to_numpy(dtype=bool)[rows].any(axis=1), right.gaps(data).iloc[rows]
    for name in gaps:
        lacking = gaps[name].to_numpy() & ~unanswered
        if lacking.any():
            raise CarpmError(
                f"The covariate {name} is missing for the areas {listing(ids[positions[rows[lacking]]])}. Fill it "
                "in, or make their response missing too, which keeps them on the map."
            )
    usable = ~gaps.to_numpy(dtype=bool).any(axis=1)
    rows, answered = rows[usable], ~unanswered[usable]
    if not answered.any():
        raise CarpmError("Too few rows: none has a response. Check the column.")
    labels = ids[positions[rows]]
    X, coefficients, terms = right.evaluate(data[right.variables].iloc[rows], labels)
    values, responses, _ = left.evaluate(data[left.variables].iloc[rows[answered]], labels[answered])
    Y = np.full((len(rows), len(responses)), np.nan)
    Y[answered] = values
    rowless = np.bincount(positions[rows], minlength=len(ids)) == 0
    if rowless.any() and graph is not None:
        warn(f"The areas {listing(ids[rowless])} have no row with covariates. They stay on the map, unobserved.")
    return Design(ids, rows, positions[rows], X, Y, coefficients, responses, terms), graph


def on_graph(formula: str, data: pd.DataFrame, W: Any, area: Any) -> tuple[Design, Neighbors]:
    design, graph = build(formula, data, W, area)
    if graph is None:
        raise CarpmError("This model needs a graph. Pass W, as in carpm.Neighbors.contiguity(gdf).")
    return design, graph


def numeric_column(data: pd.DataFrame, source: Any, name: str) -> Array:
    """A number for each row, from a column's name, a Series, an array in the table's order or a constant."""
    if isinstance(source, str):
        if source not in data.columns:
            raise CarpmError(f"{name}={source!r} is not a column.{suggestion(source, data.columns)}")
        source = data[source]
    if isinstance(source, pd.Series) and not source.index.equals(data.index):
        if not (source.index.is_unique and data.index.isin(source.index).all()):
            raise CarpmError(f"The index of {name} is not the table's. Pass a column's name or an array.")
        source = source.reindex(data.index)
    try:
        values = source.to_numpy(dtype=float, na_value=np.nan) if isinstance(source, pd.Series) else source
        return np.broadcast_to(np.asarray(values, dtype=float), len(data))
    except (TypeError, ValueError):
        raise CarpmError(f"{name} must be a column's name, or one number for each of the {len(data):,} rows.") from None
