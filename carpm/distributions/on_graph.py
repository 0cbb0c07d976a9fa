"""Hold a distribution's labelled inputs to its graph's order."""

import inspect
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.model import Model
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike

from carpm.base import CarpmError
from carpm.compat import Tensor
from carpm.distributions.base import CarpmDistribution
from carpm.neighbors import Graphs, Neighbors, as_neighbors, locate, warn_of_components
from carpm.structures.multi_graph import align_graphs, is_graph_list
from carpm.tables.by_area import in_graph_order, refuse_mixed_orders

Mean: TypeAlias = TensorLike | pd.Series | pd.DataFrame  # labelled ones meet the areas by id


def mean_over(mu: Mean, graph: Neighbors | int, outcomes: bool = False, name: str = "mu") -> Tensor:
    """The mean as a tensor whose last axis (or last but one) runs over the areas."""
    n = graph if isinstance(graph, int) else graph.n
    mu = pt.as_tensor(mu if isinstance(graph, int) else in_graph_order(mu, graph, name))
    mu = pt.atleast_2d(mu) if outcomes else pt.atleast_1d(mu)
    length = mu.type.shape[-2 if outcomes else -1]
    if length not in (None, 1, n):
        raise CarpmError(f"{name} has {length} values for {n:,} areas. Give one, or one each.")
    return mu


class GraphDistribution(CarpmDistribution):
    """A distribution whose first argument is a graph. It holds labelled data to the graph's order."""

    area_axis = -1

    def __new__(cls, name: str, W: Graphs, *args: Any, **kwargs: Any) -> Tensor:
        W, graph = align_graphs(W) if is_graph_list(W) else (as_neighbors(W),) * 2
        given = inspect.signature(cls.dist).bind_partial(W, *args, **kwargs).arguments
        by_area = {key: given.get(key) for key in ("mu", "exposure", "trials")}
        _check_outcomes(kwargs.get("observed"), given)
        variable = super().__new__(cls, name, W, *args, **held_to_graph(name, graph, by_area, kwargs, cls.area_axis))
        warn_of_components(graph)
        return variable


def held_to_graph(
    name: str, graph: Neighbors, inputs: dict[str, Any], kwargs: dict[str, Any], mean_axis: int = -1
) -> dict[str, Any]:
    """A variable's keywords, with its observed values in the graph's order. The `inputs` may vary from area to area."""
    if graph.has_ids and isinstance(kwargs.get("observed"), SharedVariable):
        raise CarpmError(
            f"pm.Data drops a Series' ids, so the observed values of {name} cannot be matched to the graph's areas. "
            "Pass the Series itself, or an array in the graph's order, as W.align gives."
        )
    varying = {}
    for key, values in inputs.items():
        shape, axis = (
            values.type.shape if isinstance(values, Variable) else np.shape(values),
            mean_axis if key == "mu" else -1,
        )
        if len(shape) >= -axis and shape[axis] != 1:
            varying[key] = values
    refuse_mixed_orders(graph, observed=kwargs.get("observed"), **varying)
    observed = in_graph_order(kwargs.get("observed"), graph, "observed")
    if isinstance(observed, np.ndarray) and np.isnan(np.ma.filled(observed * 1.0, np.nan)).any():
        raise CarpmError(
            f"{name} has missing values, which PyMC cannot split from a field. Use a template in "
            "carpm.models, which integrates them out."
        )
    _check_coordinates(name, kwargs.get("dims"), graph)
    return kwargs | {"observed": observed}


def _check_outcomes(observed: Any, given: Mapping[str, Any]) -> None:
    outcomes = list(observed.columns) if isinstance(observed, pd.DataFrame) else []
    for name, values in given.items():
        labels = list(values.columns) if isinstance(values, pd.DataFrame) else []
        if labels != outcomes and set(labels) == set(outcomes):
            raise CarpmError(f"The columns of {name} are those of observed in another order. Put them in one order.")


def _check_coordinates(name: str, dims: Any, graph: Neighbors) -> None:
    model = Model.get_context(error_if_none=False)
    for dim in [dims] if isinstance(dims, str) else dims or []:
        labels = model.coords.get(dim) if model is not None else None
        if graph.has_ids and labels is not None and len(labels) == graph.n:
            positions = locate(pd.Index(labels, tupleize_cols=False), graph.ids)
            if (positions >= 0).all() and (positions != np.arange(graph.n)).any():
                raise CarpmError(
                    f"The coordinate {dim!r} of {name} has the graph's ids in another order. Use W.ids for it, or "
                    "reorder the graph with Neighbors(W, ids=...)."
                )
