"""Each area's rate over a baseline."""

import numpy as np
import pandas as pd
import pymc as pm

from carpm.base import CarpmError
from carpm.compat import Fit
from carpm.inference import fits, stored_marginals
from carpm.inference.alignment import label_places, posterior_for
from carpm.inference.fits import PER_AREA_UP_TO
from carpm.inference.summary import posterior_table
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import recipe_as
from carpm.neighbors import as_table_index
from carpm.tables.by_area import in_graph_order


def relative_risk(
    model: pm.Model,
    fit: Fit,
    threshold: float = 1.0,
    level: float = 0.95,
    baseline: float | None = None,
    *,
    adjusted: bool = False,
) -> pd.DataFrame:
    """Each area's rate over a baseline rate, from a `glmm` of counts; indexed by id.

    Parameters
    ----------
    model : pm.Model
    fit
    threshold : float
    level : float
    baseline : float, optional
        By default the map's overall rate, Σ counts / Σ exposure, which is 1 for expected counts from
        `expected_counts`. A censored count enters at its posterior mean, draw by draw. Pass 1 for expected
        counts from an outside standard, or for the rates themselves.
    adjusted : bool
        Give every area the whole map's mix of covariates, as direct standardisation does for age. Risks
        then differ only by the areas' own effects.

    Returns
    -------
    DataFrame
        As from `area_summary`, and `rows`: how many the area has in the likelihood. An area with several
        rows averages their rates by exposure. One with no row averages over the whole map's rows.
    """
    recipe = recipe_as(model, GLMMRecipe, "carpm.models.glmm")
    rows = recipe.rows
    if not recipe.has_risks:
        raise CarpmError("A Gaussian response has no relative risk. Use carpm.area_summary.")
    if baseline is None and not rows.high.any():
        raise CarpmError("Every count is zero, so the map has no rate to compare with. Pass one as baseline=.")
    if graph := recipe.design.graph:
        baseline, threshold = in_graph_order(baseline, graph, "baseline"), in_graph_order(threshold, graph, "threshold")
    if baseline is not None and not np.all((np.asarray(baseline) > 0) & np.isfinite(baseline)):
        raise CarpmError(f"baseline must be a positive rate, not {baseline!r}.")
    posterior, index = posterior_for(model, fit), as_table_index(recipe.design.ids)
    row_counts, free = np.bincount(rows.areas, minlength=rows.n), [rv.name for rv in model.free_RVs]
    by_draw = baseline is None and rows.is_censored.any()
    name = ("adjusted_" if adjusted else "") + ("risk" if by_draw else "rate")
    if not set(free) <= set(posterior) and (group := stored_marginals.holding(fit, name)):
        places = label_places(recipe.design.ids, group.get_index("area"), "area")
        marginal = stored_marginals.read(group.isel(area=places), name)
    elif recipe.effect is None and posterior.sizes["chain"] * posterior.sizes["draw"] * rows.n > PER_AREA_UP_TO:
        marginal = recipe.marginals(fits.flattened(posterior, free))[name]
    else:
        samples = fits.flattened(posterior, free)
        risk = recipe.area_rates(samples, adjusted)
        risk /= recipe.overall_rate(samples) if baseline is None else baseline
        return posterior_table(risk, index, level).assign(exceedance=(risk > threshold).mean(axis=0), rows=row_counts)
    if not by_draw:
        marginal = marginal.divided(recipe.overall_rate({}) if baseline is None else baseline)
    return stored_marginals.marginal_table(marginal, index, level, threshold, np.inf).assign(rows=row_counts)
