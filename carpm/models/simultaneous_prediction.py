"""New rows under a simultaneous model: scenarios for its fitted periods, and forecasts of others."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, listing
from carpm.formula import durbin
from carpm.formula.levels import groups_of, level_texts
from carpm.formula.new_rows import NewRows
from carpm.formula.panel import Panel
from carpm.neighbors import as_index, locate
from carpm.structures.simultaneous import Filter, Simultaneous


def predicted(
    rows: NewRows,
    structure: Simultaneous,
    parameters: Sequence[Array],
    rng: np.random.Generator | None,
    given_the_others: Callable[[Array], Array],
) -> Array:
    """Return draws by row, or with no generator their means. The function gives those of fitted rows."""
    design, (beta, _, rho, *_), panel = rows.design, parameters, structure.panel
    times = pd.Series(np.zeros(len(rows), dtype=int)) if design.panel is None else rows.column(panel.periods.name)
    periods, results = locate(as_index(times), panel.periods), np.empty((len(beta), len(rows)))
    if (is_fitted := periods >= 0).any():
        cells, own = (rows.areas * len(panel.periods) + periods)[is_fitted], durbin.own_columns(rows)[is_fitted]
        if structure.lag or design.lagged:
            moves = structure.lag.spread(rho, durbin.changes(design, own, cells), beta, cells)
        else:
            moves = beta @ (own - design.X[cells]).T
        results[:, is_fitted] = given_the_others(cells) + moves
    codes, labels = groups_of(times)
    for code in np.unique(codes[~is_fitted]):
        name = level_texts(labels)[code]
        results[:, codes == code] = _in_new_period(rows, codes == code, name, structure, parameters, rng)
    if rng and not is_fitted.all() and panel.by_area:
        results[:, ~is_fitted] += (
            _errors(structure, parameters, rng)[:, rows.areas[~is_fitted]] / len(panel.periods) ** 0.5
        )
    return results


def _in_new_period(
    rows: NewRows,
    is_own: Array,
    name: str,
    structure: Simultaneous,
    parameters: Sequence[Array],
    rng: np.random.Generator | None,
) -> Array:
    """An area's effect is taken at its mean given the parameters. Its error is common to all the new periods."""
    design, panel, areas, (beta, _, rho, *_) = rows.design, structure.panel, rows.areas[is_own], parameters
    if panel.by_period:
        raise CarpmError(
            f"The model has an effect for each {panel.periods.name}, and that of {name} is unknown. To forecast, fit "
            "a trend with effects='area'."
        )
    X, lag = durbin.own_columns(rows)[is_own], Filter(Panel(panel.n), structure.lag.structure)
    usual_X, usual_y = (
        panel.by_area * a.reshape(panel.n, len(panel.periods), -1).mean(axis=1) for a in (design.X, design.y)
    )
    if not (structure.lag or design.lagged):
        centre = beta @ (X - usual_X[areas]).T
    elif len(odd := design.ids[np.bincount(areas, minlength=panel.n) != 1]):
        raise CarpmError(
            f"With lags, a new period needs one row for each area. In {name}, {listing(odd)} do not have one."
        )
    else:
        X = X[np.argsort(areas)]
        X = np.hstack([X, design.lag_weights @ X[:, list(design.lagged)]]) if design.lagged else X
        centre = lag.spread(rho, X - usual_X, beta, areas)
    return usual_y[areas, 0] + centre + (_errors(structure, parameters, rng)[:, areas] if rng else 0)


def _errors(structure: Simultaneous, parameters: Sequence[Array], rng: np.random.Generator) -> Array:
    """Return those of one map, by draw and area."""
    panel, (_, sigma, rho, lam) = Panel(structure.panel.n), parameters
    innovations = sigma * rng.standard_normal((panel.n, len(sigma)))
    return Simultaneous(panel, structure.lag.structure, structure.error.structure).responses(rho, lam, 0, innovations).T
