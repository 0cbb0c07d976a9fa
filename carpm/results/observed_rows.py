"""The labels of any model's observed values, and the areas that they are of."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from pymc.distributions.distribution import PartialObservedRV

from carpm.base import Array, CarpmError
from carpm.compat import Tensor
from carpm.distributions.base import law_of
from carpm.distributions.labels import pass_on_labels
from carpm.graph.dependence import site_ranges
from carpm.graph.evaluation import Point, distribution_of, initial_point
from carpm.inference.fits import observed_values
from carpm.models.recipe import recipe_of
from carpm.neighbors import Neighbors, as_index, as_table_index, locate


class Responses(NamedTuple):
    name: str
    index: pd.Index  # with a level for each dimension; one that has no labels is numbered
    is_observed: Array  # among all that the user gave, some of which may be missing


def whole_of(model: pm.Model, rv: Tensor) -> Tensor:
    """Return the variable as the user wrote it. PyMC splits one that has missing values."""
    name = rv.name.removesuffix("_observed")
    return model[name] if f"{name}_unobserved" in model.named_vars and name in model.named_vars else rv


def responses_of(model: pm.Model, rv: Tensor) -> Responses:
    pass_on_labels(model)
    whole, shape = whole_of(model, rv), np.shape(observed_values(model, rv)) or (1,)
    dims, is_observed = model.named_vars_to_dims.get(whole.name), np.ones(shape, dtype=bool).ravel()
    if whole is not rv:
        point = initial_point(model, model.free_RVs)
        shape, is_observed = point[whole].shape, site_ranges([whole], rv, np.zeros(shape, int), point)[1] == 0
    elif (recipe := recipe_of(model)) is not None and rv.name == "y" and dims in (("area",), ("observed_area",)):
        return Responses("y", as_table_index(recipe.design.labels[recipe.used]), is_observed)
    levels = [
        pd.RangeIndex(size) if model.coords.get(dim) is None else as_index(model.coords[dim]).rename(dim)
        for size, dim in zip(shape, dims or [None] * len(shape))
    ]
    index = pd.MultiIndex.from_product(levels) if levels[1:] else as_table_index(levels[0])
    return Responses(whole.name, index, is_observed)


def graph_of(model: pm.Model) -> Neighbors | None:
    """Return the graph of its fields, if they have just one."""
    if (recipe := recipe_of(model)) is not None:
        return recipe.design.graph
    graphs = [graph for rv in model.basic_RVs if (graph := getattr(law_of(rv), "graph", None)) is not None]
    are_alike = all(g.ids.equals(graphs[0].ids) and not (g.sparse != graphs[0].sparse).nnz for g in graphs)
    return graphs[0] if graphs and are_alike else None


def areas_of(model: pm.Model, rv: Tensor, graph: Neighbors) -> Array:
    """Return each observed value's place in the graph: that of the field's value that it reads, or else of its label.

    Only a graph with no ids is matched by position.
    """
    if (places := _areas_in_fields(model, rv, graph)) is not None:
        return places
    name, index, is_observed = responses_of(model, rv)
    if len(index) == graph.n and not graph.has_ids:
        return np.flatnonzero(is_observed)
    levels = [index, *map(index.get_level_values, range(index.nlevels))]
    for places in (locate(as_index(level), graph.ids) for level in levels if level.name or level.nlevels > 1):
        if (places >= 0).all():
            return places[is_observed]
    raise CarpmError(f"Nothing says which area each value of {name} is of. Give it dims= with the areas' ids.")


def _areas_in_fields(model: pm.Model, rv: Tensor, graph: Neighbors) -> Array | None:
    laws = {field: law for field in model.free_RVs if (law := law_of(field)) and law.shape and law.graph is not None}
    if not laws or isinstance(rv.owner.op, PartialObservedRV):
        return None
    start, standing_in = initial_point(model, model.free_RVs), {v: v.type() for v in model.basic_RVs}
    point = Point({new: start[old] for old, new in standing_in.items()})
    densities = pm.logp(distribution_of(rv, standing_in), standing_in[rv])
    for field, law in laws.items():
        own = law.graph
        if own is None or own.n != law.shape[0] or not (own.n == graph.n or (own.has_ids and graph.has_ids)):
            continue
        places = locate(own.ids, graph.ids) if own.has_ids and graph.has_ids else np.arange(graph.n)
        by_value = np.broadcast_to(places.reshape(-1, *[1] * len(law.shape[1:])), start[field].shape)
        least, greatest = site_ranges([densities], standing_in[field], by_value, point)
        if len(least) == start[rv].size and least.min() >= 0 and np.array_equal(least, greatest):
            return least
    return None
