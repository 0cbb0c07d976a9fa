"""Signs that a model's responses depend on each other in a way that its distributions do not show."""

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from carpm.base import Array, CarpmError
from carpm.compat import Tensor
from carpm.inference.fits import observed_values
from carpm.models.recipe import lost_template, recipe_of


def doubt_of_independence(model: pm.Model) -> str:
    """A lag model puts the neighbours' responses in the mean, and their Jacobian in a potential on ρ."""
    if recipe_of(model) is not None or lost_template(model):
        return ""
    mend = "carpm cannot leave one of them out. For a lag model use carpm.models.spatial_lag."
    for rv in model.observed_RVs:
        y = observed_values(model, rv)
        inputs = rv.owner.op.dist_params(rv.owner) if hasattr(rv.owner.op, "dist_params") else rv.owner.inputs
        by_row = [given for given in inputs if not all(getattr(given.type, "broadcastable", [True]))]
        behind = set(ancestors(by_row, blockers=model.basic_RVs))
        if np.size(y) > 1 and np.ptp(y) and any(np.array_equal(_value(variable), y) for variable in behind):
            return f"The responses {rv.name} are among their own predictors, so {mend}"
        for potential in model.potentials:
            graph = set(ancestors([potential], blockers=model.basic_RVs))
            parents = graph.intersection(model.free_RVs)
            acts_on_field = any(parent.ndim and np.size(y) in parent.type.shape for parent in parents)
            if parents & behind and not acts_on_field and any(_spans_map(variable, np.size(y)) for variable in graph):
                return (
                    f"The potential {potential.name} looks like the Jacobian of responses that depend on each other, "
                    f"so {mend}"
                )
    return ""


def check_independence(model: pm.Model) -> None:
    if doubt := doubt_of_independence(model):
        raise CarpmError(doubt)


def _value(variable: Tensor) -> Array:
    """Empty unless it is data."""
    value = variable.data if isinstance(variable, Constant) else getattr(variable, "get_value", lambda: None)()
    return np.squeeze(value) if isinstance(value, np.ndarray) else np.empty(0)


def _spans_map(variable: Tensor, rows: int) -> bool:
    """It is carpm's log-determinant; or weights or their eigenvalues, for a map whose areas could have these rows."""
    if variable.owner is not None:
        return getattr(variable.owner.op, "name", None) == "log_determinant"
    value = _value(variable)
    return value.dtype.kind in "fc" and len(set(value.shape)) == 1 and len(value) > 4 and rows % len(value) == 0
