"""Durbin terms: the spatial lags of a formula's own covariates, which follow them in the design."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from carpm.base import Array, CarpmError, Sparse, listing
from carpm.formula import formulas
from carpm.formula.design import Design
from carpm.formula.formulas import canonical_term
from carpm.formula.new_rows import NewRows
from carpm.tables.frames import Table, as_frame

Durbin = bool | str | Sequence[str]


def without_written_lags(formula: str, data: Table, is_required: bool) -> tuple[str, list[str]]:
    """Take the terms lag(x) out of a formula, and return each x. Any other use of lag() leaves the formula as it is.

    That is an error if impacts are `is_required`, since they would leave such a term out.
    """
    if "lag" not in str(formula) or "lag" in (side := formulas.parse(formula, as_frame(data))[1]).functions:
        return formula, []
    terms = [str(term) for term in side.terms]
    written = {term: term[4:-1] for term in terms if re.search(r"(?<![\w.])lag\(", term)}
    for term, inner in written.items():
        if not term.startswith("lag(") or canonical_term(inner) not in map(canonical_term, terms):
            if not is_required:
                return formula, []
            raise CarpmError(
                f"The impacts could not allow for {term}. In this model, lag() takes one of the formula's own terms, "
                "as in 'y ~ x + lag(x)'."
            )
    return " - ".join([formula, *written]), list(written.values())


def with_lags(design: Design, weights: Sparse, durbin: Durbin, written: Sequence[str]) -> Design:
    """Every area must have its rows."""
    lagged = sorted({*_lagged_columns(design, durbin), *_lagged_columns(design, written)})
    names = [*design.coefficients, *(f"lag({design.coefficients[j]})" for j in lagged)]
    X = np.hstack([design.X, design.layout.times(weights, design.X[:, lagged])]) if lagged else design.X
    return replace(design, X=X, coefficients=names, lagged=tuple(lagged), lag_weights=weights)


def _lagged_columns(design: Design, durbin: Durbin) -> list[int]:
    """A column that is level over the map, as the intercept is, would be its own lag."""
    by_area = design.X.reshape(-1, len(design.layout.periods), design.X.shape[1])
    varying = np.flatnonzero(np.ptp(by_area, axis=0).any(axis=0)).tolist()
    if not isinstance(durbin, Iterable):
        return varying if durbin else []
    terms = {term: columns for term, columns in design.terms.items() if set(columns) & set(varying)}
    by_spelling, chosen = {canonical_term(term): columns for term, columns in terms.items()}, set()
    for term in [durbin] if isinstance(durbin, str) else map(str, durbin):
        if canonical_term(term) not in by_spelling:
            raise CarpmError(
                f"durbin= or lag() names {term!r}, which is not a covariate of the formula that varies over the map. "
                f"Give a list from {listing([repr(name) for name in terms], 12)}."
            )
        chosen.update(by_spelling[canonical_term(term)])
    return [j for j in varying if j in chosen]


def are_lags(design: Design) -> Array:
    """Say which coefficients are of spatial lags. A design of nothing else has none."""
    is_lag = np.array([bool(re.fullmatch(r"lag\([^:]*\)", name)) for name in design.coefficients])
    is_lag &= "lag" not in design.reading.covariates.side.functions
    is_lag[len(is_lag) - len(design.lagged) :] = True
    return is_lag & ~is_lag.all()


def own_columns(rows: NewRows) -> Array:
    """Return the new rows' covariates that the design has, but for the lags."""
    design = rows.design
    names = design.reading.covariates.aliases.names
    return rows.covariates()[:, [name in design.coefficients for name in names]]


def changes(design: Design, X: Array, cells: Array) -> Array:
    """Return how the whole design moves, lags and all, when the rows X replace the fitted ones at these places."""
    if len(repeated := np.flatnonzero(np.bincount(cells) > 1)):
        raise CarpmError(
            f"In a model with lags the new rows are one scenario for the map, and {listing(design.labels[repeated])} "
            "have several rows in it. Predict each scenario on its own."
        )
    change = np.zeros((len(design.X), X.shape[1]))
    change[cells] = X - design.X[cells, : X.shape[1]]
    if not design.lagged:
        return change
    return np.hstack([change, design.layout.times(design.lag_weights, change[:, list(design.lagged)])])
