"""What the distributions that are built on another field share."""

import inspect
from typing import Any

import numpy as np

from carpm.base import CarpmError
from carpm.compat import Tensor
from carpm.distributions.base import CarpmDistribution, Law, law_of
from carpm.distributions.gmrf import GMRF
from carpm.distributions.on_graph import Mean, held_to_graph, mean_over
from carpm.neighbors import warn_of_components


class OfField(CarpmDistribution):
    """Its first argument is an unnamed field, and the others have a value for each area."""

    def __new__(cls, name: str, field: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        graph = getattr(law_of(field), "graph", None)
        if graph is None:
            return super().__new__(cls, name, field, *args, **kwargs)
        given = inspect.signature(cls.dist).bind_partial(field, *args, **kwargs).arguments
        by_area = {key: value for key, value in given.items() if key not in ("field", "kwargs")}
        variable = super().__new__(cls, name, field, *args, **held_to_graph(name, graph, by_area, kwargs))
        warn_of_components(graph)
        return variable


def unpacked(field: Tensor, taker: str, also: str = "") -> tuple[GMRF, list[Tensor]]:
    """Its law, and its μ, σ and θ."""
    law = law_of(field)
    if not isinstance(law, GMRF) or field.name is not None or field.ndim != 1:
        raise CarpmError(
            f"{taker} takes one unnamed field with one value for each area, such as carpm.ICAR.dist(W, sigma): {also}"
            "CAR, SAR, Leroux, ICAR, IntrinsicGMRF, AnisotropicICAR, CircularCAR or TorusCAR."
        )
    return law, list(field.owner.op.dist_params(field.owner))


def over_areas(values: Mean, law: Law, name: str) -> Tensor:
    found = mean_over(np.atleast_1d(values) if np.isscalar(values) else values, law.graph or law.shape[0], name=name)
    if found.ndim != 1:
        raise CarpmError(f"{name} must be one number, or a vector with one for each area. Flatten it.")
    if not np.isfinite(getattr(found, "data", 0)).all():
        raise CarpmError(f"{name} is NaN or infinite for some areas. Give each a finite value.")
    return found
