"""A field takes its graph's ids as the labels of its areas."""

import pymc as pm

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
