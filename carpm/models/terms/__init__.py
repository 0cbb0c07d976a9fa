"""The terms of a mixed model's formula. Each is a class, whose arguments after the design are the term's own."""

import inspect
from collections.abc import Hashable, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, suggestion
from carpm.formula.design import Design
from carpm.formula.term_calls import TermCall
from carpm.models.effect import Effect
from carpm.models.terms.arguments import column_of, numbers, word_for
from carpm.models.terms.groups import Independent, Spatial
from carpm.models.terms.measured import Measured
from carpm.models.terms.smooth import Smooth
from carpm.models.terms.spacetime import SpaceTime
from carpm.models.terms.time import Autoregressive, RandomWalk
from carpm.models.terms.varying import ByLevel, Sloped
from carpm.tables.numbers_as_text import holds_numbers

TERMS: dict[str, type[Effect]] = {
    "iid": Independent,
    "rw": RandomWalk,
    "ar": Autoregressive,
    "s": Smooth,
    "spatial": Spatial,
    "spacetime": SpaceTime,
    "me": Measured,
}
# The other variables and dimensions that a fit can have.
RESERVED = {
    "beta", "sigma", "rho", "alpha", "psi", "noise", "spatial", "structured", "unstructured", "y", "y_missing",
    "y_censored", "chain", "draw", "sample", "coef", "area", "row", "observed_area", "missing_area", "missing_row",
    "predicted_area", "quantile", "part_level", "part_sigma", "connected_part", "y_held_out", "predicted_row",
    "predicted_eta", "kappa", "nu", "zeros_beta", "zeros_coef", "outcome", "other_outcome",
    *map("".join, product(["", "poisson_"], ["", "adjusted_", "standardised_"], ["rate", "risk"])),
}  # fmt: skip


def terms_of(design: Design) -> list[Effect]:
    """In the formula's order, with names and dimensions that do not clash."""
    calls = [call for call in design.calls if call.kind != "offset"]
    terms = [_built(call, design) for call in calls]
    default_names, taken = [term.name for term in terms], set(RESERVED)
    for call, term in zip(calls, terms):
        if default_names.count(term.name) > 1 and "name" not in call.kwargs and call.kwargs.get("by") is not None:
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
    kind, signature = TERMS[call.kind], inspect.signature(TERMS[call.kind])
    own = [name for name in list(signature.parameters)[1:] if name != "others"]
    by: Any = call.kwargs.get("by")
    is_wrapped = call.kind in ("rw", "ar", "s")
    options = {key: value for key, value in call.kwargs.items() if key != "by" or not is_wrapped}
    try:
        signature.bind(design, *call.args, **options)
    except TypeError as error:
        hint = "".join(suggestion(name, own) for name in options if name not in own)
        raise CarpmError(
            f"Cannot read {call.text}: {error}.{hint} It takes {', '.join(own + ['by'] * is_wrapped)}."
        ) from None
    try:
        is_by_level = by is not None and _is_factor(column_of(by))
        if is_by_level and not is_wrapped:  # each level's copy is the plain term
            options["by"] = pd.Series(1.0, by.index, name=by.name)
        term = kind(design, *call.args, **options)  # type: ignore[arg-type]
        if is_by_level and not is_wrapped:
            term.by = term.line = None
        term = ByLevel(term, by) if is_by_level else Sloped(term, by) if is_wrapped and by is not None else term
    except CarpmError as error:
        raise CarpmError(f"In {call.text}: {error}") from None
    term.text, term.reads = call.text, _reads(call, term, design)
    if term.by is not None:
        term.sigma_unit /= float(np.sqrt(np.mean(term.by[~design.is_future] ** 2))) or 1.0
    return term


def _is_factor(column: pd.Series) -> bool:
    """Text is one, unless it is numbers with a stray word among them."""
    return column.dtype == "category" or (pd.api.types.infer_dtype(column) == "string" and not holds_numbers(column))


def _reads(call: TermCall, term: Effect, design: Design) -> list[set[Hashable]]:
    """The area is read by position, and not from a column."""
    arguments = [*call.args, *(value for key, value in call.kwargs.items() if key != "by")]
    columns = [design.columns_of(value.name) for value in arguments if isinstance(value, pd.Series)]
    own, by = columns[0] if term.measurements else set().union(*columns), call.kwargs.get("by")
    axes = [set(), own][: len(term.factors) - (by is not None)] if term.is_by_area and not term.measurements else [own]
    return axes + ([] if by is None else [design.columns_of(by.name)])


def _name_dimensions(terms: Sequence[Effect], taken: set[str]) -> None:
    """Each is named after its column, unless that name stands for something else. The longest has first choice."""
    labels: dict[str, list[object]] = {}
    for term in sorted(terms, key=lambda term: (-term.shape[-1], term.name)):
        dims = ["area"] if term.is_by_area else []
        for axis in term.axes[len(dims) :]:
            dim = str(axis.name)
            if (
                dim in (*taken, *dims)
                or "/" in dim
                or not dim[:1].isalpha()
                or labels.get(dim, list(axis)) != list(axis)
            ):
                dim = next(name for name in (f"{term.name}_level", f"{term.name}_group") if name not in dims)
            labels[dim] = list(axis)
            dims.append(dim)
        term.dims = tuple(dims)
