"""Effects and slopes for the levels of a group: independent, or as a field over a map."""

from os import PathLike

import numpy as np
import pandas as pd
import scipy.sparse as sp

from carpm.base import Array, CarpmError, check_choice, listing
from carpm.distributions.temporal import IndependentField
from carpm.formula.design import Design, is_constant_within
from carpm.formula.levels import groups_of, level_texts, places_of_levels
from carpm.formula.new_rows import NewRows
from carpm.models.effect import Effect, FieldPrior, Line
from carpm.models.recipe import Samples
from carpm.models.spatial_effect import FIELDS, field_on
from carpm.models.terms.arguments import column_of, name_of, numbers
from carpm.neighbors import GraphLike, Neighbors, as_index, as_neighbors, indicators, locate
from carpm.tables.matching import match_rows


class _ByLevel(Effect):
    """Its `line`, if it has one, is its `by`."""

    line: Line | None

    def line_at(self, rows: NewRows) -> Array:
        return numbers(rows.argument(self.line and self.line.name))


class Independent(_ByLevel):
    """iid(g), or (1 | g). With further columns, its levels are their combinations."""

    def __init__(
        self, design: Design, g: pd.Series, *others: pd.Series, by: pd.Series | None = None, name: str | None = None
    ) -> None:
        self.columns, g = [column_of(part).name for part in (g, *others)], _combined([g, *others])
        codes, labels = groups_of(g)
        if _names_areas(g, design):
            codes, labels, self.is_by_area = design.positions, design.ids, True
        slopes = None if by is None else numbers(by)
        super().__init__(name_of(name, "iid", g), FieldPrior(IndependentField(len(labels))), [labels], codes, slopes)
        self.is_of_place = is_constant_within(design.positions, codes)
        self.line = None if by is None else Line(str(by.name), numbers(by), must_join=False)

    def values_at(self, rows: NewRows, samples: Samples, rng: np.random.Generator) -> Array:
        levels = _combined([rows.argument(name) for name in self.columns])
        places, fitted = places_of_levels(levels, self.axes[0]), samples[self.name]
        fresh = rng.standard_normal((len(fitted), max(places.max() + 1 - fitted.shape[1], 0)))
        return np.hstack([fitted, samples[self.named("sigma")][:, None] * fresh])[:, places]


class Spatial(_ByLevel):
    """spatial(by=x), a slope that varies over the map; or spatial(region, W=graph), a field on a second map."""

    is_of_place = True

    def __init__(
        self,
        design: Design,
        region: pd.Series | None = None,
        W: GraphLike | str | PathLike[str] | None = None,
        *,
        by: pd.Series | None = None,
        field: str = "icar",
        name: str | None = None,
    ) -> None:
        check_choice("field", field, FIELDS)
        if region is not None and W is None and _names_areas(region, design):
            graph, places, self.is_by_area = design.require_graph(), design.positions, True
        elif region is not None:
            graph, places = _merged(design, region) if W is None else _matched(region, W)
        elif by is None or W is not None:
            raise CarpmError("Give by=x for a slope, or the column of a second map. The main field is glmm's field=.")
        else:
            graph, places, self.is_by_area = design.require_graph(), design.positions, True
        labels = design.ids if self.is_by_area else graph.ids.rename(column_of(region).name)
        name, slopes = name_of(name, "spatial", by if region is None else region), None if by is None else numbers(by)
        super().__init__(name, field_on(graph, field), [labels], places, slopes)
        self.line = None if by is None else Line(str(by.name), numbers(by))
        self.column = None if region is None else region.name

    def values_at(self, rows: NewRows, samples: Samples, rng: np.random.Generator) -> Array:
        if self.column is None:
            return super().values_at(rows, samples, rng)
        regions = as_index(rows.argument(self.column))
        if ((places := locate(regions, self.axes[0])) < 0).any():
            raise CarpmError(
                f"{listing(regions[places < 0].unique())} are not on its map. Add them to the graph, and fit again."
            )
        return samples[self.name][:, places]


def _combined(columns: list[pd.Series]) -> pd.Series:
    if len(columns) == 1:
        return columns[0]
    texts = [np.array(level_texts(labels))[codes] for codes, labels in map(groups_of, columns)]
    return pd.Series(list(map(":".join, zip(*texts))), name="_".join(str(column.name) for column in columns))


def _names_areas(column: pd.Series, design: Design) -> bool:
    if not (design.has_area_column and is_constant_within(design.positions, column.factorize()[0])):
        return False
    return np.array_equal(locate(as_index(column), design.ids), design.positions) and column.nunique() > 1


def _matched(region: pd.Series, W: GraphLike | str | PathLike[str]) -> tuple[Neighbors, Array]:
    graph = Neighbors.read(W) if isinstance(W, str | PathLike) else as_neighbors(W)
    if not graph.has_ids and locate(as_index(region), pd.RangeIndex(graph.n + 1)).min() < 0:
        raise CarpmError(f"W has no ids to match with {region.name}. Give it them: carpm.Neighbors(W, ids=...).")
    return match_rows(region.to_frame().reset_index(drop=True), graph, region.name)[:2]


def _merged(design: Design, region: pd.Series) -> tuple[Neighbors, Array]:
    """Two regions are neighbours if any of their areas are."""
    codes, labels = groups_of(region)
    if design.graph is None or not is_constant_within(design.positions, codes):
        raise CarpmError(f"{region.name} is not made of the model's areas, so it needs a graph of its own. Give W=.")
    if len(absent := design.ids.delete(design.positions)):
        raise CarpmError(f"The areas {listing(absent)} have no row to give their {region.name}. Add rows, or give W=.")
    members = indicators(design.over_areas(codes), len(labels))
    links = sp.triu(members @ (design.graph.sparse + design.graph.sparse.T) @ members.T, 1)
    return Neighbors(sp.csr_array((links + links.T) > 0, dtype=float), labels), codes
