"""The labels of any model's observed values, and the areas that they are of."""

import numpy as np
import pandas as pd
import pymc as pm

from carpm.base import Array, CarpmError
from carpm.compat import Tensor
from carpm.distributions.base import law_of
from carpm.distributions.labels import pass_on_labels
from carpm.inference.fits import observed_values
from carpm.models.recipe import recipe_of
from carpm.neighbors import Neighbors, as_index, as_table_index, locate


def observed_index(model: pm.Model, rv: Tensor) -> pd.Index:
    """Return a level for each of its dimensions. One that has no labels is numbered."""
    pass_on_labels(model)
    shape, dims = np.shape(observed_values(model, rv)) or (1,), model.named_vars_to_dims.get(rv.name)
    if (recipe := recipe_of(model)) is not None and rv.name == "y" and dims in (("area",), ("observed_area",)):
        return as_table_index(recipe.design.labels[recipe.used])
    levels = [
        pd.RangeIndex(size) if model.coords.get(dim) is None else as_index(model.coords[dim]).rename(dim)
        for size, dim in zip(shape, dims or [None] * len(shape))
    ]
    return pd.MultiIndex.from_product(levels) if levels[1:] else as_table_index(levels[0])


def graph_of(model: pm.Model) -> Neighbors | None:
    """Return the graph of its fields, if they have just one."""
    if (recipe := recipe_of(model)) is not None:
        return recipe.design.graph
    graphs = [graph for rv in model.basic_RVs if (graph := getattr(law_of(rv), "graph", None)) is not None]
    are_alike = all(g.ids.equals(graphs[0].ids) and not (g.sparse != graphs[0].sparse).nnz for g in graphs)
    return graphs[0] if graphs and are_alike else None


def areas_of(index: pd.Index, graph: Neighbors) -> Array:
    """Return each value's place in the graph: by its label, or by position if either side has none."""
    if len(index) == graph.n and (isinstance(index, pd.RangeIndex) or not graph.has_ids):
        return np.arange(graph.n)
    levels = [index, *map(index.get_level_values, range(index.nlevels))]
    for places in (locate(as_index(level), graph.ids) for level in levels if level.name or level.nlevels > 1):
        if (places >= 0).all():
            return places
    raise CarpmError("The responses are not labelled by the graph's areas. Give them dims= with the areas' ids.")
