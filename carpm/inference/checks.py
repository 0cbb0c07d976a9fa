"""Checks of a fit, and what its dependence parameter means."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse as sp

from carpm.base.errors import CarpmError, check_count, check_level, listing
from carpm.base.types import Array, Fit, Seed, Sparse
from carpm.inference.alignment import samples_for
from carpm.models.linear import Linear, parameters_of
from carpm.models.recipe import Recipe, recipe_as
from carpm.neighbors import Neighbors
from carpm.neighbors.graph import as_neighbors
from carpm.neighbors.ids import as_table_index, locate
from carpm.neighbors.spectrum import degrees
from carpm.structures.convolution import convolution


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
        The mean residual, by area.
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


def moran_check(model: pm.Model, fit: Fit, W: Any = None, draws: int = 500, random_seed: Seed = None) -> MoranCheck:
    """Moran's I of the residuals, against its posterior predictive distribution.

    For a Gaussian template the residuals are y less its mean, so a spatial model should reproduce
    their autocorrelation. For `glmm` they are Pearson residuals given the field, so none should be left.

    Parameters
    ----------
    model : pm.Model
    fit
    W : Neighbors, optional
        By default the model's own graph. Its weights are row-standardised.
    draws : int
        How many of the fit's draws to use.
    random_seed : int or Generator, optional
    """
    check_count("draws", draws)
    recipe = recipe_as(model, Recipe, "carpm.models")
    if W is None and recipe.graph is None:
        raise CarpmError("This model has no graph. Pass W.")
    graph = as_neighbors(recipe.graph if W is None else W)
    ids = recipe.design.ids
    if graph is not recipe.graph:
        graph = Neighbors(graph, ids) if not graph.has_ids or graph.n <= len(ids) else _within(graph, ids)
    samples = samples_for(model, fit)
    chosen = np.unique(np.linspace(0, len(samples["beta"]) - 1, draws).astype(int))
    thinned = {name: values[chosen] for name, values in samples.items()}
    actual, replicate, areas = recipe.residuals(thinned, np.random.default_rng(random_seed))
    observed, replicated = (morans_i(values, graph.sparse[areas][:, areas]) for values in (actual, replicate))
    residuals = pd.Series(actual.mean(axis=0), as_table_index(ids[areas]), name="residual")
    return MoranCheck(observed, replicated, float(np.mean(replicated >= observed)), residuals)


def neighbor_correlation(model: pm.Model, fit: Fit, level: float = 0.95) -> pd.DataFrame:
    """The correlation between neighbours' responses that a Gaussian template's fit implies.

    It is usually far below ρ: a weighted CAR needs ρ near 1 for a correlation of ½.

    Returns
    -------
    DataFrame
        For each link, the correlation at the `median` of ρ or τ_c, and the `lower` and `upper` of those at
        the ends of its interval.
    """
    check_level(level)
    recipe = recipe_as(model, Linear, "carpm.models.car, sar, spatial_lag or icar, with one graph")
    if recipe.graph is None:
        raise CarpmError("This model has no graph, and its responses are uncorrelated.")
    links, ids = (
        (sp.triu(recipe.graph.sparse) if recipe.graph.is_symmetric else recipe.graph.sparse).tocoo(),
        recipe.design.ids,
    )
    u = parameters_of(recipe.regression, samples_for(model, fit)).u
    i, j = np.hstack([[links.row, links.col], [links.row] * 2, [links.col] * 2])
    columns = []
    for point in np.quantile(u, [0.5, 0.5 - level / 2, 0.5 + level / 2]):
        between, first, second = np.split(recipe.regression.structure.covariances(point, i, j), 3)
        columns.append(between / np.sqrt(first * second))
    index = pd.MultiIndex.from_arrays([ids[links.row], ids[links.col]], names=["focal", "neighbor"])
    return pd.DataFrame(
        {"median": columns[0], "lower": np.min(columns, axis=0), "upper": np.max(columns, axis=0)}, index
    )


def kl_from_independence(W: Any, tau_c: Any) -> Array:
    """The Kullback-Leibler divergence from independent data to Keefe's model with the same σ.

    Parameters
    ----------
    W : Neighbors, or anything that it takes
    tau_c : float or array
        Such as a fit's draws.

    Returns
    -------
    array
        For the whole map, in the shape of `tau_c`. Divide by the number of areas to compare maps.

    References
    ----------
    Keefe, Ferreira and Franck (2019), equation 26.
    """
    graph, tau_c = as_neighbors(W), np.asarray(tau_c, dtype=float)
    if not (np.isfinite(tau_c) & (tau_c > 0)).all():
        raise CarpmError("tau_c must be positive and finite.")
    model = convolution(graph, np.ones(graph.n, dtype=bool))
    return model.divergence(model.link.position(tau_c))


def row_standardized(weights: Sparse) -> Sparse:
    return sp.diags_array(1 / degrees(weights)) @ weights


def morans_i(rows: Array, weights: Sparse) -> Array:
    """For each row at once, where esda would take them one by one."""
    z, lag = rows - rows.mean(axis=-1, keepdims=True), row_standardized(weights)
    return z.shape[-1] / lag.sum() * (z * (lag @ z.T).T).sum(axis=-1) / (z**2).sum(axis=-1)


def _within(graph: Neighbors, ids: pd.Index) -> Neighbors:
    positions = locate(ids, graph.ids)
    if (positions < 0).any():
        raise CarpmError(f"The areas {listing(ids[positions < 0])} are not in W.")
    return Neighbors(graph.sparse[positions][:, positions], ids)
