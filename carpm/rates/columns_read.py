"""Which of the table's columns each part of a mixed model's η reads."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from carpm.base import Array
from carpm.formula.design import Design
from carpm.models.effect import Effect
from carpm.models.linear_predictor import LinearPredictor

Columns = set[Hashable]


class ColumnsRead(NamedTuple):
    """What only says where a row is reads no column."""

    X: list[Columns]
    offset: Columns
    effects: dict[Effect, list[Columns]]  # for each of their `factors`
    trend: Array  # over the areas, the columns of X that are slopes which the main field leaves to β; the rest are NaN

    @property
    def columns(self) -> Columns:
        return self.offset.union(*self.X, *(read for reads in self.effects.values() for read in reads))


def columns_read(
    design: Design, predictor: LinearPredictor, effects: Sequence[Effect], places: Sequence[Effect], trend: Array
) -> ColumnsRead:
    """The first axis of the effects among `places` says where a row is."""
    X, plane = predictor.X, np.column_stack([np.ones(len(design.ids)), trend])
    over_areas = plane @ np.linalg.lstsq(plane[design.positions], X)[0]
    is_trend = np.abs(over_areas[design.positions] - X).max(axis=0) < 1e-6 * np.ptp(X, axis=0)
    by_term = design.reading.covariates.side.variables_by_term()
    of_X: dict[int, Columns] = {k: set(by_term[term]) for term, columns in design.terms.items() for k in columns}
    for k in set(range(X.shape[1])) - set(of_X):
        owners = [e for e in effects if any(np.array_equal(x, X[:, k]) for x in e.left_to_beta().values())]
        of_X[k] = owners[0].columns_left_to_beta(design, X[:, k]) if owners else set()
    offsets = [call.args[0].name for call in design.calls if call.kind == "offset" and predictor.offset.any()]
    return ColumnsRead(
        [set() if is_trend[k] else of_X[k] for k in range(X.shape[1])],
        set().union(*map(design.columns_of, offsets)),
        {effect: [set(), *effect.reads[1:]] if effect in places else list(effect.reads) for effect in effects},
        np.where(is_trend, over_areas, np.nan),
    )


def is_local(effect: Effect, areas: Array) -> bool:
    """Its groups are places: most areas lie in one, or they split the map, as those of each state and year do."""
    if effect.is_of_place or not effect.is_unordered:
        return effect.is_of_place
    by_area = pd.Series(effect.places).groupby(areas).agg(["nunique", "size"]).query("size > 1")
    first_group = areas.max() + 1
    shape = (first_group + effect.places.max() + 1,) * 2
    links = sp.coo_array((np.ones(len(areas)), (areas, first_group + effect.places)), shape)
    rows_by_part = np.bincount(connected_components(links, directed=False)[1][areas])
    return bool((by_area["nunique"] == 1).mean() > 0.5 or rows_by_part.max() < 0.95 * len(areas))
