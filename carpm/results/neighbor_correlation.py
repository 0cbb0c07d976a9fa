"""What a fit's dependence parameter means for neighbours."""

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse as sp

from carpm.base import CarpmError, check_level
from carpm.compat import Fit
from carpm.inference.alignment import samples_for
from carpm.models.gaussian_recipe import GaussianRecipe, parameters_of
from carpm.models.recipe import recipe_as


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
    recipe = recipe_as(
        model,
        GaussianRecipe,
        "carpm.models.car, sar, spatial_lag or icar, with one graph, and no time=, error_W= or family=",
    )
    if recipe.design.graph is None:
        raise CarpmError("This model has no graph, and its responses are uncorrelated.")
    graph, ids = recipe.design.graph, recipe.design.ids
    links = (sp.triu(graph.sparse) if graph.is_symmetric else graph.sparse).tocoo()
    u = parameters_of(recipe.regression, samples_for(model, fit)).u
    i, j = np.hstack([[links.row, links.col], [links.row] * 2, [links.col] * 2])
    columns = []
    for point in np.quantile(u, [0.5, 0.5 - level / 2, 0.5 + level / 2]):
        between, first, second = np.split(recipe.regression.structure.covariances(point, i, j), 3)
        columns.append(between / np.sqrt(first * second))
    index = pd.MultiIndex.from_arrays([ids[links.row], ids[links.col]], names=["focal", "neighbor"])
    lower, upper = np.min(columns, axis=0), np.max(columns, axis=0)
    return pd.DataFrame({"median": columns[0], "lower": lower, "upper": upper}, index)
