"""The folds that a user asks for, on a model's rows."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from carpm.base import Array, CarpmError, Sparse, listing
from carpm.formula.design import Design, is_constant_within
from carpm.neighbors import GraphLike, as_neighbors, as_table_index, indicators, locate
from carpm.tables.by_area import by_area_and
from carpm.validation.folds import Folds


class Scheme(NamedTuple):
    folds: Folds
    index: pd.Index  # of the units
    groups: pd.Index | None  # each unit's


def scheme_of(design: Design, used: Array, by: Hashable, neighbors: bool | GraphLike) -> Scheme:
    """For the design's rows that are `used` in the likelihood."""
    positions = design.positions[used]
    areas, units = np.unique(positions, return_inverse=True)
    index = as_table_index(design.ids)[areas]
    if by is None:
        members = indicators(units, len(areas))
        if neighbors is not False:
            members = sp.csr_array((_links(design, neighbors)[areas][:, areas] + sp.eye_array(len(areas))) @ members)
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


def _links(design: Design, neighbors: bool | GraphLike) -> Sparse:
    """In either direction, and in the order of the model's areas."""
    if isinstance(neighbors, bool | np.bool_ | int | str):
        if neighbors is not True:
            raise CarpmError(f"neighbors must be True, False or a graph, such as W.higher_order(2), not {neighbors!r}.")
        if design.graph is None:
            raise CarpmError("This model has no graph. Pass one, as in neighbors=W.")
        return sp.csr_array(design.graph.sparse + design.graph.sparse.T)
    graph = as_neighbors(neighbors)
    if not graph.has_ids and (design.graph is None or graph.n != len(design.ids)):
        raise CarpmError("neighbors= has no ids to match with the model's areas. Give it them: Neighbors(W, ids=...).")
    places = locate(design.ids, graph.ids) if graph.has_ids else np.arange(graph.n)
    if (places < 0).any():
        raise CarpmError(f"The graph in neighbors= lacks the areas {listing(design.ids[places < 0])}. Add them.")
    return sp.csr_array(graph.sparse + graph.sparse.T)[places][:, places]
