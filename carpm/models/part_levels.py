"""A level for each separate part of a map, where an intrinsic field sums to zero in each."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from carpm.base import Array
from carpm.distributions.kronecker import KroneckerField
from carpm.distributions.levels import LevelField
from carpm.models.effect import Effect, FieldPrior
from carpm.models.identifiability import spans
from carpm.models.terms.spacetime import Courses
from carpm.neighbors import Parts, as_coordinate, indicators, parts_of


class _OfParts(Effect):
    """It has the `host`'s rows, and a scale of its own."""

    def __init__(self, host: Effect, parts: Parts, prior: FieldPrior) -> None:
        self.of_area, self.prefix = parts.of_area, host.named("part")
        periods = int(np.prod(host.shape[1:]))
        self.to_host = sp.kron(indicators(parts.of_area, len(parts.sizes)).T, sp.eye_array(periods), format="csr")
        dim = "connected_part" if host.is_by_area else self.prefix
        places = parts.of_area[host.factors[0]] * periods + host.places % periods
        axes = [pd.Index(as_coordinate(parts.labels), name=dim), *host.axes[1:]]
        Effect.__init__(self, self.named("level"), prior, axes, places, host.by)
        self.dims, self.sigma_unit = (dim, *host.dims[1:]), host.sigma_unit

    def named(self, part: str) -> str:
        return f"{self.prefix}_{part}"


class _CoursesOfParts(_OfParts, Courses):
    """Of an interaction."""


def part_levels(host: Effect, X: Array) -> Effect | None:
    """None if the field leaves the parts' levels free, or the covariates do."""
    field, graph = host.field, host.prior.graph
    across = field.across if isinstance(field, KroneckerField) else field
    if graph is None or across.null is None or (parts := parts_of(graph)) is None:
        return None
    levels = LevelField(parts.sizes)
    found: Effect
    if isinstance(field, KroneckerField):
        courses = KroneckerField(levels.name, levels, field.along)
        found = _CoursesOfParts(host, parts, FieldPrior(courses, {} if host.prior.is_bym2 else host.prior.dependence))
    else:
        found = _OfParts(host, parts, FieldPrior(levels))
    has_rows = np.isin(np.arange(len(parts.sizes)), parts.of_area[host.factors[0]]).all()
    return None if has_rows and spans(X, found.design @ np.random.default_rng(0).random(found.field.shape)) else found
