"""A field takes its graph's ids as the labels of its areas."""

from functools import cache

import pymc as pm
from pymc.distributions.distribution import PartialObservedRV
from pytensor.compile.ops import ViewOp
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from carpm.compat import Tensor
from carpm.neighbors import Neighbors, as_coordinate


def label_areas(variable: Tensor, graph: Neighbors | None, axis: int) -> None:
    """Wherever the model has no labels for that axis."""
    if graph is None or not graph.has_ids or variable.type.shape[axis] not in (None, graph.n):
        return
    model, ids = pm.modelcontext(None), tuple(as_coordinate(graph.ids).tolist())
    dims = list(model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim)
    if dims[axis] is None:
        is_free = model.coords.get("area", ids) == ids and "area" not in (*model.named_vars, *dims)
        dims[axis] = "area" if is_free else f"{variable.name}_area"
        model.add_coord(dims[axis], ids)
    elif model.coords[dims[axis]] is None:
        model.coords[dims[axis]] = ids
    for k in [k for k, dim in enumerate(dims) if dim is None]:
        dims[k] = f"{variable.name}_dim_{k}"
        model.add_coord(dims[k], range(variable.type.shape[k] or int(variable.shape[k].eval())))
    model.named_vars_to_dims[variable.name] = tuple(dims)


def pass_on_labels(model: pm.Model) -> None:
    """A vector with no dims that follows a labelled one, element by element, takes its dimension."""

    @cache
    def dims_behind(variable: Tensor) -> frozenset[str]:
        if variable.ndim != 1 or variable.type.shape == (1,):
            return frozenset()
        if variable.name in model.named_vars_to_dims and model.named_vars.get(variable.name) is variable:
            return frozenset(dim for dim in model.named_vars_to_dims[variable.name] if model.coords.get(dim))
        op = variable.owner and variable.owner.op
        if not (isinstance(op, Elemwise | ViewOp) or getattr(op, "ndim_supp", None) == 0):
            return frozenset()
        inputs = [given for given in variable.owner.inputs if isinstance(given, TensorVariable)]
        return frozenset().union(*map(dims_behind, inputs))

    whole = [rv for rv in model.observed_RVs if not isinstance(rv.owner.op, PartialObservedRV)]
    for variable in (*whole, *model.deterministics):
        if variable.name not in model.named_vars_to_dims and len(dims := dims_behind(variable)) == 1:
            model.named_vars_to_dims[variable.name] = tuple(dims)
