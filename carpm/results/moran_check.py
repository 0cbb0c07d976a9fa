"""Whether a fit leaves spatial structure in its residuals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse as sp

from carpm.base import Array, CarpmError, Seed, Sparse, check_count, listing, orthonormal
from carpm.compat import Fit
from carpm.formula.design import Design
from carpm.graph.evaluation import Simulator
from carpm.inference.alignment import check_responses, samples_for
from carpm.inference.fits import observed_values, thinned
from carpm.inference.mle import MaximumLikelihood, coefficient_places
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.joint_recipe import JointRecipe
from carpm.models.recipe import Samples, recipe_of
from carpm.models.rows import Rows
from carpm.neighbors import (
    GraphLike,
    Neighbors,
    as_neighbors,
    as_table_index,
    indicators,
    locate,
    provenance_of,
    row_standardized,
)
from carpm.results.observed_rows import areas_of, graph_of
from carpm.tables.by_area import by_area_and
from carpm.tables.matching import positions_of

REPLICATES = 16  # for each draw of a model of the user's own


@dataclass(frozen=True)
class MoranCheck:
    """What `moran_check` returns.

    Attributes
    ----------
    observed, replicated : array
        Moran's I of the data's residuals and of a replicate's, for each posterior draw.
    p_value : float
        How often the replicate's is the larger. Near 0, the model misses spatial structure.
    residuals : Series
        The mean residual, by area; in a panel, by area and period.
    """

    observed: Array
    replicated: Array
    p_value: float
    residuals: pd.Series

    def __repr__(self) -> str:
        lower, upper = np.quantile(self.replicated, [0.025, 0.975])
        return (
            f"Moran's I of the residuals is {self.observed.mean():.3f}; replicates give {lower:.3f} to {upper:.3f} "
            f"(95%), p = {self.p_value:.3f}"
        )


def moran_check(
    model: pm.Model,
    fit: Fit | MaximumLikelihood,
    W: GraphLike | None = None,
    draws: int = 500,
    random_seed: Seed = None,
) -> MoranCheck:
    """Moran's I of the residuals, against its posterior predictive distribution.

    For a Gaussian template the residuals are y less its mean, so a spatial model should reproduce
    their autocorrelation. For `glmm`, and for a model of your own with one observed variable, they are Pearson
    residuals given the field, so none should be left.

    Parameters
    ----------
    model : pm.Model
    fit
        Or the result of `mle`. The replicates then come from the estimate, and each map is regressed on the
        covariates again, as the data were.
    W : Neighbors, optional
        By default the model's own graph. Its weights are row-standardised.
    draws : int
        How many of the fit's draws to use.
    random_seed : int or Generator, optional
    """
    check_count("draws", draws)
    recipe, own, rng = recipe_of(model), graph_of(model), np.random.default_rng(random_seed)
    if isinstance(recipe, JointRecipe):
        raise CarpmError("Check one outcome at a time: carpm.moran_check(*carpm.one_outcome(model, fit, name)).")
    if W is None and own is None:
        raise CarpmError("This model has no graph, or several. Pass W.")
    graph, is_estimate = as_neighbors(own if W is None else W), isinstance(fit, MaximumLikelihood)
    samples = _repeated(model, fit, draws) if is_estimate else thinned(samples_for(model, fit), draws)
    if recipe is None:
        check_responses(model, fit)
        ids, (actual, replicate, areas) = graph.ids, _simulated_residuals(model, graph, samples, rng)
    else:
        ids, graph = recipe.design.ids, graph if graph is own else _over_areas(graph, recipe.design)
        is_mixed = isinstance(recipe, GLMMRecipe)
        actual, replicate, areas = (
            _pearson(model.recipe.rows, samples, rng) if is_mixed else recipe.residuals(samples, rng)
        )
    weights, index, mean = graph.sparse, as_table_index(ids[areas]), actual.mean(axis=0)
    if recipe is not None and (panel := recipe.design.panel) is not None:
        weights = sp.csr_array(sp.kron(weights, sp.eye_array(len(panel.periods))))
        areas = np.arange(len(areas))
        index = by_area_and(ids, panel.periods, *np.divmod(areas, len(panel.periods)))
    if recipe is not None and is_estimate:
        basis = orthonormal(recipe.design.layout.within(recipe.design.X) if panel else recipe.design.X[recipe.used])[0]
        actual, replicate = (values - values @ basis @ basis.T for values in (actual, replicate))
    observed, replicated = (morans_i(values, weights[areas][:, areas]) for values in (actual, replicate))
    residuals = pd.Series(mean, index, name="residual")
    return MoranCheck(observed, replicated, float(np.mean(replicated >= observed)), residuals)


def _repeated(model: pm.Model, estimate: MaximumLikelihood, count: int) -> Samples:
    beta = estimate.beta.to_numpy()[coefficient_places(model, estimate)]
    if estimate.on_bound:
        raise CarpmError("The estimate is on a bound, where the model cannot be simulated. Use the posterior.")
    values = {"beta": beta} | {name: getattr(estimate, name) for name in ("sigma", "rho", "rho_error", "tau_c")}
    return {name: np.repeat(np.asarray(v)[None], count, axis=0) for name, v in values.items() if v is not None}


def _pearson(rows: Rows, samples: Samples, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Return the residuals of each area's total, given the field. Censored rows are left out."""
    rows = rows.subset(~rows.is_censored)
    (areas, places), (mean, variance) = np.unique(rows.areas, return_inverse=True), rows.moments(samples)
    summing = indicators(places, len(areas)).T
    sd = np.sqrt(variance @ summing + 1e-300)
    return (rows.low - mean) @ summing / sd, (rows.draw(samples, rng) - mean) @ summing / sd, areas


def _simulated_residuals(
    model: pm.Model, graph: Neighbors, samples: Samples, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return those of the data and of a replicate, by draw and area. More replicates give the mean and variance."""
    if len(model.observed_RVs) != 1:
        raise CarpmError("moran_check needs a model with one observed variable. Check each outcome in its own model.")
    (rv,), given = model.observed_RVs, [samples[rv.name] for rv in model.free_RVs]
    areas, places = np.unique(areas_of(model, rv, graph), return_inverse=True)
    simulate, summing = Simulator(model.free_RVs, [rv.ravel()], model.free_RVs), indicators(places, len(areas)).T
    replicate, *others = (simulate(*given, rng)[0] @ summing for _ in range(1 + REPLICATES))
    mean, sd = np.mean(others, axis=0), np.sqrt(np.var(others, axis=0, ddof=1).mean(axis=0)) + 1e-300
    return (np.ravel(observed_values(model, rv)) @ summing - mean) / sd, (replicate - mean) / sd, areas


def morans_i(rows: Array, weights: Sparse) -> Array:
    """For each row at once, where esda would take them one by one."""
    z, lag = rows - rows.mean(axis=-1, keepdims=True), row_standardized(weights)
    return z.shape[-1] / lag.sum() * (z * (lag @ z.T).T).sum(axis=-1) / (z**2).sum(axis=-1)


def _over_areas(graph: Neighbors, design: Design) -> Neighbors:
    """The graph on the design's areas, in its order."""
    ids = design.ids
    if graph.has_ids and graph.n <= len(ids):
        return Neighbors(graph, ids)
    # A model's own graph fixes the order of its areas, and an unnumbered W shares it.
    is_numbered = design.has_area_column and (design.graph is None or provenance_of(graph).numbered_from is not None)
    positions = locate(ids, graph.ids) if graph.has_ids else positions_of(ids, graph, is_numbered)
    if (positions < 0).any():
        raise CarpmError(f"The areas {listing(ids[positions < 0])} are not in W.")
    return Neighbors(graph.sparse[positions][:, positions], ids)
