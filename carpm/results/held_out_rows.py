"""The folds that a user asks for, on a model's rows."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse as sp

from carpm.base import Array, CarpmError, Sparse, listing
from carpm.formula.design import Design, is_constant_within
from carpm.models.glmm_recipe import MixedRecipe
from carpm.models.joint_recipe import JointRecipe
from carpm.neighbors import GraphLike, Neighbors, as_index, as_neighbors, as_table_index, indicators, locate
from carpm.results.observed_rows import Responses, areas_of, graph_of, responses_of
from carpm.tables.by_area import by_area_and
from carpm.validation.folds import Folds


class Scheme(NamedTuple):
    folds: Folds
    index: pd.Index  # of the units
    groups: pd.Index | None  # each unit's


def scheme_of(design: Design, used: Array, by: Hashable, neighbors: bool | GraphLike) -> Scheme:
    """For the design's rows that are `used` in the likelihood."""
    if design.panel is not None:
        return _scheme_of_panel(design, by, neighbors)
    positions = design.positions[used]
    areas, units = np.unique(positions, return_inverse=True)
    index = as_table_index(design.ids)[areas]
    if by is None:
        members = indicators(units, len(areas))
        if neighbors is not False:
            members = sp.csr_array(
                (_links(design.ids, design.graph, neighbors)[areas][:, areas] + sp.eye_array(len(areas))) @ members
            )
        return Scheme(Folds(units, np.arange(len(areas)), members.sorted_indices()), index, None)
    if neighbors is not False:
        raise CarpmError("Give by= or neighbors=, not both.")
    codes, labels = design.groups(by, used)
    if len(labels) < 2:
        raise CarpmError(
            f"All the rows with a response have one {by}, so nothing would be left. Choose another column."
        )
    cells, units = np.unique(positions.astype("int64") * len(labels) + codes, return_inverse=True)
    areas, groups = np.divmod(cells, len(labels))
    if not is_constant_within(positions, codes):
        index = by_area_and(design.ids, labels, areas, groups)
    return Scheme(Folds(units, groups, indicators(codes, len(labels))), index, labels[groups])


def _scheme_of_panel(design: Design, by: Hashable, neighbors: bool | GraphLike) -> Scheme:
    """Each row is a unit, since an area's fixed effect needs its other periods. Its neighbours are in its period."""
    panel, rows = design.layout, np.arange(len(design.rows))
    index = by_area_and(design.ids, panel.periods, *np.divmod(rows, len(panel.periods)))
    if by is None:
        links = sp.eye_array(panel.n) + (0 if neighbors is False else _links(design.ids, design.graph, neighbors))
        members = sp.csr_array(sp.kron(links, sp.eye_array(len(panel.periods)), "csr")).sorted_indices()
        return Scheme(Folds(rows, rows, members), index, None)
    if neighbors is not False:
        raise CarpmError("Give by= or neighbors=, not both.")
    codes, labels = design.groups(by)
    of_effects = [design.positions] * panel.by_area + [rows % len(panel.periods)] * panel.by_period
    if any(is_constant_within(effect, codes) for effect in of_effects):
        raise CarpmError(f"Leaving out a whole {by} would leave nothing to tell its fixed effects. Use other groups.")
    return Scheme(Folds(rows, codes, indicators(codes, len(labels))), index, labels[codes])


def scheme_of_mixed(recipe: MixedRecipe, by: Hashable, neighbors: bool | GraphLike) -> Scheme:
    """It has the outcomes' rows end to end. Each outcome's are left out while the others' stay."""
    schemes = [scheme_of(own.design, own.used, by, neighbors) for own in recipe.outcomes.values()]
    if not isinstance(recipe, JointRecipe):
        return schemes[0]
    index = _joined({name: scheme.index for name, scheme in zip(recipe.models, schemes)})
    groups = None if by is None else pd.Index(np.concatenate([np.asarray(scheme.groups) for scheme in schemes]))
    return Scheme(Folds.joined([scheme.folds for scheme in schemes]), index, groups)


def scheme_of_own(model: pm.Model, by: Any, neighbors: bool | GraphLike) -> Scheme:
    """Each observed value is a unit. With several variables, the index begins with their names."""
    if not model.observed_RVs or any(v.name.endswith("y_censored") for v in model.potentials):
        raise CarpmError("carpm.loo needs observed variables, and cannot score the censored counts of a changed glmm.")
    outcomes = [responses_of(model, rv) for rv in model.observed_RVs]
    indexes = {name: index if is_observed.all() else index[is_observed] for name, index, is_observed in outcomes}
    index, units = _joined(indexes), np.arange(sum(map(len, indexes.values())))
    if by is not None and neighbors is not False:
        raise CarpmError("Give by= or neighbors=, not both.")
    if by is not None:
        is_for_all = not isinstance(by, str | pd.Series) and np.size(by) == len(units)
        groups = (
            [pd.Series(np.ravel(by))] if is_for_all else [_groups(model, own, by)[own.is_observed] for own in outcomes]
        )
        codes, labels = pd.concat(groups).factorize()
        if codes.min() < 0 or len(labels) < 2:
            raise CarpmError("by= must give every response a group, and there must be two or more.")
        return Scheme(Folds(units, codes, indicators(codes, len(labels))), index, labels[codes])
    if neighbors is False:
        return Scheme(Folds(units, units, indicators(units, len(units))), index, None)
    graph = graph_of(model) if neighbors is True else as_neighbors(neighbors)
    if graph is None:
        raise CarpmError("This model has no graph, or several. Pass one, as in neighbors=W.")
    areas, folds = np.unique(
        np.concatenate([areas_of(model, rv, graph) for rv in model.observed_RVs]), return_inverse=True
    )
    links = _links(graph.ids, graph, True)[areas][:, areas] + sp.eye_array(len(areas))
    return Scheme(
        Folds(units, folds, sp.csr_array(links @ indicators(folds, len(areas))).sorted_indices()), index, None
    )


def _joined(indexes: dict[str, pd.Index]) -> pd.Index:
    if len(indexes) == 1:
        return next(iter(indexes.values()))
    are_alike = len({index.nlevels for index in indexes.values()}) == 1
    parts = {name: pd.Series(0, index if are_alike else index.to_flat_index()) for name, index in indexes.items()}
    return pd.concat(parts, names=["outcome"]).index


def _groups(model: pm.Model, responses: Responses, by: Any) -> pd.Series:
    name, index, _ = responses
    if isinstance(by, str) and by in index.names:
        return pd.Series(index.get_level_values(by))
    if isinstance(by, str):
        if model.named_vars.get(by) not in model.data_vars:
            raise CarpmError(f"by={by!r} is neither a dimension of {name} nor a pm.Data. Pass the groups themselves.")
        by = model[by].get_value()
    if isinstance(by, pd.Series) and not isinstance(index, pd.RangeIndex):
        levels = [index, *map(index.get_level_values, range(index.nlevels))] if by.index.is_unique else []
        for places in (locate(as_index(level), as_index(by.index)) for level in levels):
            if (places >= 0).all():
                return by.iloc[places]
        raise CarpmError(f"The index of by= must hold each label of {name} once. Index it so, or pass an array.")
    if np.size(by) != len(index):
        raise CarpmError(f"by= has {np.size(by):,} values, and {name} has {len(index):,}. Give one for each.")
    return pd.Series(np.ravel(by))


def _links(ids: pd.Index, own: Neighbors | None, neighbors: bool | GraphLike) -> Sparse:
    """In either direction, and in the order of the model's areas."""
    if isinstance(neighbors, bool | np.bool_ | int | str):
        if neighbors is not True:
            raise CarpmError(f"neighbors must be True, False or a graph, such as W.higher_order(2), not {neighbors!r}.")
        if own is None:
            raise CarpmError("This model has no graph. Pass one, as in neighbors=W.")
        return sp.csr_array(own.sparse + own.sparse.T)
    graph = as_neighbors(neighbors)
    if not graph.has_ids and (own is None or graph.n != len(ids)):
        raise CarpmError("neighbors= has no ids to match with the model's areas. Give it them: Neighbors(W, ids=...).")
    places = locate(ids, graph.ids) if graph.has_ids else np.arange(graph.n)
    if (places < 0).any():
        raise CarpmError(f"The graph in neighbors= lacks the areas {listing(ids[places < 0])}. Add them.")
    return sp.csr_array(graph.sparse + graph.sparse.T)[places][:, places]
