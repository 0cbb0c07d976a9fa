"""Make PyMC's text and diagrams show the statistical model, without the inputs that only steer NUTS.

PyMC has no hook for this, so a few of its functions are wrapped. Other distributions pass through untouched.
"""

from collections.abc import Callable
from functools import wraps
from types import SimpleNamespace
from typing import Any

import pymc.model_graph as model_graph  # a from-import would make PyMC 6 load ArviZ
import pymc.printing as printing
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from carpm.compat import Tensor
from carpm.distributions.base import law_of
from carpm.distributions.predictive import without_sampler_inputs


def _with_shown_parameters(str_for_dist: Callable[..., str]) -> Callable[..., str]:
    @wraps(str_for_dist)
    def shown(dist: Tensor, *args: Any, **kwargs: Any) -> str:
        if (law := law_of(dist)) is not None:
            parameters = law.shown(dist.owner.op.dist_params(dist.owner))
            op = SimpleNamespace(_print_name=law.print_name, dist_params=lambda _: parameters)
            dist = SimpleNamespace(name=dist.name, owner=SimpleNamespace(op=op))
        return str_for_dist(dist, *args, **kwargs)

    return shown


def _without_drawing(fast_eval: Callable[[Tensor], Any]) -> Callable[[Tensor], Any]:
    """PyMC finds a variable's shape by drawing it, and an improper prior has no draws."""

    @wraps(fast_eval)
    def inferred(shape: Tensor) -> Any:
        return fast_eval(_inferred(shape) if any(map(law_of, ancestors([shape]))) else shape)

    return inferred


def _inferred(shape: Tensor) -> Tensor:
    return rewrite_graph(shape, include=("ShapeOpt", "canonicalize"), clone=True)


def _with_inferred_shape(dims_expression: Callable[[Any, Tensor], str]) -> Callable[[Any, Tensor], str]:
    @wraps(dims_expression)
    def described(model: Any, variable: Tensor) -> str:
        if any(map(law_of, ancestors([variable]))):
            variable = SimpleNamespace(name=variable.name, type=variable.type, shape=_inferred(variable.shape))
        return dims_expression(model, variable)

    return described


def _on_statistical_graph(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def walked(graph: Any, *args: Any, **kwargs: Any) -> Any:
        with without_sampler_inputs(graph.model.basic_RVs):
            return method(graph, *args, **kwargs)

    return walked


printing.str_for_dist = _with_shown_parameters(printing.str_for_dist)
if hasattr(printing, "_dims_expression"):  # for PyMC 6's table
    printing._dims_expression = _with_inferred_shape(printing._dims_expression)  # noqa: SLF001
model_graph.fast_eval = _without_drawing(model_graph.fast_eval)
model_graph.ModelGraph.vars_to_plot = _on_statistical_graph(model_graph.ModelGraph.vars_to_plot)
model_graph.ModelGraph.make_compute_graph = _on_statistical_graph(model_graph.ModelGraph.make_compute_graph)
