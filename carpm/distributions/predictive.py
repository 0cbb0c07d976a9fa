"""Keep PyMC's predictive sampling from redrawing a template's variables unasked, or compiling what has no draws.

PyMC redraws from its prior any variable that the fit lacks, and PyMC 5 also any whose inputs were
changed. Some of our variables have inputs that only steer NUTS. PyMC has no hook for either case, so
its compiling function is wrapped. Graphs without such variables pass through untouched.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.sampling import forward
from pytensor.graph.traversal import ancestors

from carpm.base import CarpmError
from carpm.compat import PYMC_5, Tensor
from carpm.distributions.base import law_of, nothing_to_draw


def _guarded(compile_sampler: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(compile_sampler)
    def guarded(outputs: list[Tensor], vars_in_trace: list[Tensor], *args: Any, **kwargs: Any) -> Any:
        if vars_in_trace:
            asked = {*outputs, *(kwargs.get("volatile_vars") or ())}
            _refuse_fresh_effects(list(ancestors(outputs, kwargs.get("freeze_vars"))), vars_in_trace, asked)
        with without_sampler_inputs([rv for rv in ancestors(outputs) if PYMC_5 or rv not in vars_in_trace]):
            for rv in ancestors(outputs, vars_in_trace):
                if rv not in vars_in_trace and (law := law_of(rv)) and law.is_improper:
                    raise nothing_to_draw(rv.name or law.name)
            return compile_sampler(outputs, vars_in_trace, *args, **kwargs)

    return guarded


def _refuse_fresh_effects(needed: Sequence[Tensor], in_fit: Sequence[Tensor], asked: set[Tensor]) -> None:
    effects = [rv for rv in needed if rv.name and (law := law_of(rv)) and law.is_area_effect]
    absent = [rv.name for rv in effects if rv not in in_fit]
    if absent and not asked.intersection(effects):
        raise CarpmError(
            f"The fit has no draws of {' or '.join(absent)}, so predictive draws would take the areas' effects from "
            "their prior. Sample with per_area=True. If fresh effects are what you want, name them in var_names."
        )


@contextmanager
def without_sampler_inputs(variables: Sequence[Tensor]) -> Iterator[None]:
    """For a while, put constants in place of the inputs on which the variables' distributions do not depend."""
    places = [(rv.owner, 2 + i) for rv in variables if (law := law_of(rv)) for i in law.sampler_inputs]
    originals = [node.inputs[i] for node, i in places]
    try:
        for node, i in places:
            node.inputs[i] = pt.as_tensor(np.ones([length or 1 for length in node.inputs[i].type.shape]))
        yield
    finally:
        for (node, i), original in zip(places, originals):
            node.inputs[i] = original


forward.compile_forward_sampling_function = _guarded(forward.compile_forward_sampling_function)
