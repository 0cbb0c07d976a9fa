"""Lay a design out as a balanced panel, and check what its fixed effects leave."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from carpm.base import Array, CarpmError, check_choice, listing, suggestion
from carpm.formula import checks
from carpm.formula.design import Design
from carpm.formula.levels import level_texts
from carpm.formula.panel import EFFECTS, Panel


def as_panel(design: Design, time: Hashable, effects: str | None) -> Design:
    """Any effects take the place of the intercept."""
    effects = "area" if effects is None else effects
    check_choice("effects", effects, EFFECTS)
    if not isinstance(time, Hashable) or time not in design.table.columns:
        raise CarpmError(f"time={time!r} is not a column of the table.{suggestion(str(time), design.table.columns)}")
    codes, periods = design.groups(time)
    if len(periods) < 2:
        raise CarpmError(f"A panel needs two or more periods, and every row has one {time}. Leave out time=.")
    panel, cells = Panel(len(design.ids), periods, effects), design.positions * len(periods) + codes
    _check_balanced(design, panel, cells)
    order, columns = np.argsort(cells), np.arange(len(design.coefficients))
    if effects != "none":
        columns = np.delete(columns, design.terms.get("1", []))
    terms = {term: np.searchsorted(columns, own).tolist() for term, own in design.terms.items() if own[0] in columns}
    return replace(
        design,
        **{name: getattr(design, name)[order] for name in ("rows", "positions", "Y", "is_future")},
        X=design.X[order][:, columns],
        coefficients=[design.coefficients[j] for j in columns],
        terms=terms,
        table=design.table.iloc[order],
        panel=panel,
    )


def _check_balanced(design: Design, panel: Panel, cells: Array) -> None:
    time, texts, size = panel.periods.name, level_texts(panel.periods), panel.n * len(panel.periods)

    def named(is_odd: Array) -> str:
        areas, periods = np.divmod(np.flatnonzero(is_odd), len(texts))
        return listing([f"{area} in {texts[k]}" for area, k in zip(design.ids[areas], periods)])

    if (is_repeated := np.bincount(cells, minlength=size) > 1).any():
        raise CarpmError(f"A panel has one row for each area and {time}, and {named(is_repeated)} have several.")
    if (is_empty := np.bincount(cells[design.has_response], minlength=size) == 0).any():
        raise CarpmError(
            f"The panel is unbalanced: it has no response for {named(is_empty)}. Fill those in; or keep only the "
            "periods that are complete, or the areas, with W.subset; or use carpm.models.glmm(family='gaussian'). If "
            "the table's index is not the areas' ids, name their column with area=."
        )


def check_within(design: Design) -> None:
    """Refuse a design of which the effects leave too little."""
    panel, names = design.layout, design.coefficients
    if panel.effects == "none":
        design.check_gaussian()
        return
    if not names:
        raise CarpmError("The effects absorb the intercept, and the formula has no other term. Add a covariate.")
    X, y = panel.within(design.X), panel.within(design.y)
    is_absorbed = np.ptp(X, axis=0) <= 1e-10 * np.ptp(design.X, axis=0) + 1e-14 * np.abs(design.X).max(axis=0)
    if is_absorbed.any():
        how = {"area": "does not change over time", "time": "is the same in every area"}
        raise CarpmError(
            f"effects={panel.effects!r} absorbs {listing(np.array(names)[is_absorbed])}: a covariate that "
            f"{how.get(panel.effects, 'varies only by area or by period')} has no coefficient of its own. Drop it, or "
            "choose other effects."
        )
    checks.check_enough_rows(panel.contrasts, len(names), 2)
    if (direction := checks.null_direction(X)) is not None:
        raise CarpmError(
            f"Beside effects={panel.effects!r}, the columns {listing(checks.involved(X, direction, names))} are "
            "collinear. Drop one of them."
        )
    if np.ptp(y) <= 1e-10 * np.ptp(design.y):
        raise CarpmError(f"effects={panel.effects!r} absorbs the response {design.responses[0]}. Choose other effects.")
    checks.check_response(X, y, design.responses[0])
