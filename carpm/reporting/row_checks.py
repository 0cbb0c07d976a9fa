"""Whether a mixed model's estimates agree with the rows: posterior predictive checks that keep the fitted effects.

An area's own effect takes up any misfit of its total, so leaving out areas says little of what goes on within them.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse as sp

from carpm.base import Array
from carpm.compat import Fit
from carpm.inference.alignment import samples_for
from carpm.inference.fits import holds_free_variables, thinned
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import Samples
from carpm.neighbors import indicators
from carpm.reporting.geography import Geography
from carpm.reporting.verdict import NO_DRAWS, Check, Status
from carpm.reporting.wording import counted, joined, significant
from carpm.results.moran_check import morans_i

TAIL, MOST_DRAWS, MOST_VALUES = 0.01, 500, 10**7
NOTABLE_VARIATION, RUINOUS_VARIATION, NOTABLE_MORAN = 1.2, 2.0, 0.05
COUNT_FLOOR = 0.5  # added to a variance, so that one case where hardly any is expected does not swamp the rest


class Residuals(NamedTuple):
    """Standardised, by draw and cell. A cell is a set of one area's rows."""

    observed: Array
    replicated: Array
    rows: Array  # one of each cell's


def thinned_samples(model: pm.Model, fit: Fit, recipe: GLMMRecipe) -> Samples | None:
    """As many draws as the checks can afford; None if the fit has not kept the effects."""
    if not holds_free_variables(fit.posterior, model):
        return None
    values_in_a_draw = recipe.rows.evaluations
    return thinned(samples_for(model, fit), int(np.clip(MOST_VALUES // values_in_a_draw, 40, MOST_DRAWS)))


def row_checks(
    recipe: GLMMRecipe, strata: dict[Hashable, Array], samples: Samples | None, geography: Geography
) -> list[Check]:
    can_change = bool(strata) and recipe.design.graph is not None and recipe.design.graph.sparse.nnz > 0
    if samples is None:
        names = ["Variation", "Outliers", "Changing pattern"] if can_change else ["Variation", "Outliers"]
        return [Check(name, Status.NOT_RUN, NO_DRAWS) for name in names]
    deviations, areas = _deviations(recipe, samples), recipe.rows.areas
    floor = COUNT_FLOOR if recipe.has_risks else 1e-300
    by_area = _residuals(deviations, areas, floor)
    by_stratum = {
        name: _residuals(deviations, codes[recipe.used] * len(recipe.design.ids) + areas, floor)
        for name, codes in strata.items()
    }
    groupings = {"areas' totals": by_area} | {f"totals by area and {name}": r for name, r in by_stratum.items()}
    if len(by_area.rows) < len(areas):
        groupings = {"rows": _residuals(deviations, np.arange(len(areas)), floor)} | groupings
    found = [_variation(recipe, strata, groupings), _outliers(recipe, {None: by_area} | by_stratum, geography)]
    if can_change:
        found.append(_changing_pattern(recipe, strata, by_stratum))
    return found


def _deviations(recipe: GLMMRecipe, samples: Samples) -> list[tuple[Array, Array]]:
    """Return each row's deviation from its mean, and its variance, for the data and for a replicate.

    Suppressed counts are drawn within their ranges: the known ones alone would be too large for the model.
    """
    rows, rng = recipe.rows, np.random.default_rng(0)
    mean, variance = rows.moments(samples)
    return [(y - mean, variance) for y in (rows.completed(samples, rng), rows.draw(samples, rng))]


def _residuals(deviations: list[tuple[Array, Array]], cells: Array, floor: float) -> Residuals:
    _, first, codes = np.unique(cells, return_index=True, return_inverse=True)
    sums = indicators(codes, len(first)).T
    observed, replicated = (deviation @ sums / np.sqrt(variance @ sums + floor) for deviation, variance in deviations)
    return Residuals(observed, replicated, first)


def _variation(recipe: GLMMRecipe, strata: dict[Hashable, Array], groupings: dict[str, Residuals]) -> Check:
    name, excess = "Variation", {}
    for grouping, residuals in groupings.items():
        observed, replicated = (np.square(z).sum(axis=1) for z in (residuals.observed, residuals.replicated))
        if np.mean(replicated >= observed) < TAIL:
            excess[grouping] = np.median(observed) / np.median(replicated)
    if max(excess.values(), default=0) < NOTABLE_VARIATION:
        return Check(name, Status.PASSED, "The data scatter round the estimates no more than the model expects.")
    worst = max(excess, key=excess.__getitem__)
    mends = [f"{column} in the formula" for column in strata if column not in recipe.design.covariate_columns]
    mends += ["a spatial field"] if recipe.effect is None else []
    mends += [] if recipe.design.labels.is_unique else ["a spacetime() or iid() term"]
    mends += ["the negative binomial family"] if recipe.settings.family == "poisson" else []
    details = f"The {worst} have {significant(excess[worst], 2)} times the variance that the model expects."
    advice = f"Try {' or '.join(mends) or 'more covariates, or another family'}."
    status = Status.FAILED if excess[worst] > RUINOUS_VARIATION else Status.CAUTION
    gist = "The data vary more than the model allows, so its intervals are too narrow."
    return Check(name, status, gist, details, advice=advice)


def _outliers(recipe: GLMMRecipe, by_column: dict[Hashable, Residuals], geography: Geography) -> Check:
    name, sizes, areas = "Outliers", {}, set()
    labels, table = recipe.design.labels[recipe.used], recipe.design.table[recipe.used]
    for column, residuals in by_column.items():
        limit = np.quantile(np.abs(residuals.replicated).max(axis=1), 1 - TAIL)
        typical = np.median(residuals.observed, axis=0)
        cells = np.flatnonzero(np.abs(typical) > limit)
        for cell, area in zip(cells, geography.called(labels[residuals.rows[cells]])):
            row = residuals.rows[cell]
            level = "" if column is None else f" at {column} {str(table[column].iloc[row]).removesuffix(' 00:00:00')}"
            side = "higher" if typical[cell] > 0 else "lower"
            sizes[f"{area}{level}: {side}"] = abs(typical[cell])
            areas.add(recipe.rows.areas[row])
    if not sizes:
        return Check(name, Status.PASSED, "No area's data are further from its estimate than chance would put them.")
    gist = f"In {counted(len(areas), 'area')} the data are far from the estimate, which may hide a real difference."
    worst = sorted(sizes, key=sizes.__getitem__, reverse=True)
    details = "They are listed from the furthest, with whether the data are higher or lower."
    return Check(name, Status.CAUTION, gist, details, advice="Look at the raw values there.", places=tuple(worst))


def _changing_pattern(recipe: GLMMRecipe, strata: dict[Hashable, Array], by_column: dict[Hashable, Residuals]) -> Check:
    """Moran's I, with links only between the cells of one level, and without each level's own mean."""
    name, links, missed = "Changing pattern", recipe.design.require_graph().sparse, []
    for column, residuals in by_column.items():
        levels, areas = strata[column][recipe.used][residuals.rows], recipe.rows.areas[residuals.rows]
        blocks = np.split(areas, np.flatnonzero(np.diff(levels)) + 1)
        within = sp.csr_array(sp.block_diag([links[block][:, block] for block in blocks]))
        if within.nnz:
            observed, replicated = (
                morans_i(z - pd.DataFrame(z.T).groupby(levels).transform("mean").to_numpy().T, within)
                for z in (residuals.observed, residuals.replicated)
            )
            gaps = observed - replicated
            missed += [column] if np.mean(gaps <= 0) < TAIL and gaps.mean() > NOTABLE_MORAN else []
    if not missed:
        return Check(name, Status.PASSED, f"No spatial pattern is left at each value of {joined(list(strata))}.")
    gist = f"The map changes with {joined(missed)} in a way that the model misses."
    details = "At one value of it, neighbours' residuals are too alike."
    return Check(name, Status.CAUTION, gist, details, advice="Try a spacetime() or spatial(by=) term.")
