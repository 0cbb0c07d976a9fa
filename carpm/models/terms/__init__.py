"""The terms of a mixed model's formula. Each is a class, whose arguments after the design are the term's own."""

import inspect
from collections.abc import Hashable, Sequence
from itertools import product

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, suggestion
from carpm.formula.design import Design
from carpm.formula.term_calls import TermCall, factor_in_by
from carpm.models.effect import Effect
from carpm.models.terms.arguments import numbers, word_for
from carpm.models.terms.groups import Independent, Spatial
from carpm.models.terms.smooth import Smooth
from carpm.models.terms.spacetime import SpaceTime
from carpm.models.terms.time import Autoregressive, RandomWalk

TERMS: dict[str, type[Effect]] = {
    "iid": Independent,
    "rw": RandomWalk,
    "ar": Autoregressive,
    "s": Smooth,
    "spatial": Spatial,
    "spacetime": SpaceTime,
}
# The other variables and dimensions that a fit can have.
RESERVED = {
    "beta", "sigma", "rho", "alpha", "psi", "noise", "spatial", "structured", "unstructured", "y", "y_missing",
    "y_censored", "chain", "draw", "sample", "coef", "area", "row", "observed_area", "missing_area", "missing_row",
    "predicted_area", "quantile", "part_level", "part_sigma", "connected_part", "y_held_out",
    *map("".join, product(["", "poisson_"], ["", "adjusted_", "standardised_"], ["rate", "risk"])),
}  # fmt: skip


def terms_of(design: Design) -> list[Effect]:
    """In the formula's order, with names and dimensions that do not clash."""
    calls = [call for call in design.calls if call.kind != "offset"]
    terms = [_built(call, design) for call in calls]
    default_names, taken = [term.name for term in terms], set(RESERVED)
    for call, term in zip(calls, terms):
        if default_names.count(term.name) > 1 and "name" not in call.kwargs and term.by is not None:
            term.name += f"_{word_for(call.kwargs['by'])}"
    for term in terms:
        names = {term.name, *term.parameters, *term.parts}
        if names & taken:
            raise CarpmError(
                f"{term.text} would be called {min(names & taken)!r}, which is taken. Drop it if it repeats another "
                "term, or give it its own name='...'."
            )
        taken |= names
    _name_dimensions(terms, taken)
    return terms


def offset_of(design: Design) -> Array:
    """The sum of the formula's offsets, for each row."""
    total = np.zeros(len(design.rows))
    for call in design.calls:
        if call.kind == "offset" and (len(call.args) != 1 or call.kwargs):
            raise CarpmError(f"Cannot read {call.text}. An offset has one argument, as in offset(log(expected)).")
        total += numbers(call.args[0]) if call.kind == "offset" else 0
    return total


def _built(call: TermCall, design: Design) -> Effect:
    signature = inspect.signature(TERMS[call.kind])
    own = list(signature.parameters)[1:]
    try:
        signature.bind(design, *call.args, **call.kwargs)
    except TypeError as error:
        hint = "".join(suggestion(name, own) for name in call.kwargs if name not in own)
        raise CarpmError(f"Cannot read {call.text}: {error}.{hint} It takes {', '.join(own)}.") from None
    if getattr(call.kwargs.get("by"), "dtype", None) == "category":
        raise factor_in_by(call.text)
    try:
        term = TERMS[call.kind](design, *call.args, **call.kwargs)  # type: ignore[arg-type]
    except CarpmError as error:
        raise CarpmError(f"In {call.text}: {error}") from None
    term.text, term.reads = call.text, _reads(call, term, design)
    if term.by is not None:
        term.sigma_unit /= float(np.sqrt(np.mean(term.by[~design.is_future] ** 2))) or 1.0
    return term


def _reads(call: TermCall, term: Effect, design: Design) -> list[set[Hashable]]:
    """The area is read by position, and not from a column."""
    arguments = [*call.args, *(value for key, value in call.kwargs.items() if key != "by")]
    last_axis = [design.columns_of(value.name) for value in arguments if isinstance(value, pd.Series)]
    axes = [set(), *last_axis][: len(term.shape)] if term.is_by_area else last_axis
    return axes + ([] if term.by is None else [design.columns_of(call.kwargs["by"].name)])


def _name_dimensions(terms: Sequence[Effect], taken: set[str]) -> None:
    """Each is named after its column, unless that name stands for something else. The longest has first choice."""
    labels: dict[str, list[object]] = {}
    for term in sorted(terms, key=lambda term: (-term.shape[-1], term.name)):
        dims = ["area"] if term.is_by_area else []
        for axis in term.axes[len(dims) :]:
            dim = str(axis.name)
            if dim in taken or "/" in dim or not dim[:1].isalpha() or labels.get(dim, list(axis)) != list(axis):
                dim = f"{term.name}_level"
            labels[dim] = list(axis)
            dims.append(dim)
        term.dims = tuple(dims)
