"""Signs that a model's responses depend on each other in a way that its distributions do not show."""

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from carpm.base import CarpmError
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
        if np.size(y) > 1 and np.ptp(y) and any(_holds(variable, y) for variable in behind):
            return f"The responses {rv.name} are among their own predictors, so {mend}"
        for potential in model.potentials:
            parents = set(ancestors([potential], blockers=model.basic_RVs)).intersection(model.free_RVs)
            if any(parent.ndim == 0 for parent in parents & behind) and all(parent.ndim == 0 for parent in parents):
                return (
                    f"The potential {potential.name} acts on a parameter of the mean of {rv.name}, as a lag model's "
                    f"Jacobian does. If the responses depend on each other, {mend} If the potential is a prior, "
                    "write it as that parameter's distribution."
                )
    return ""


def check_independence(model: pm.Model) -> None:
    if doubt := doubt_of_independence(model):
        raise CarpmError(doubt)


def _holds(variable: Tensor, y: np.ndarray) -> bool:
    value = variable.data if isinstance(variable, Constant) else getattr(variable, "get_value", lambda: None)()
    return isinstance(value, np.ndarray) and np.array_equal(np.squeeze(value), np.squeeze(y))
