"""What a run has found for one model."""

from typing import NamedTuple

import pandas as pd
import pymc as pm

from carpm.compat import Fit
from carpm.models.recipe import Recipe

# Of the columns of areas.csv.
RISK_PREFIXES = {
    "relative risk": "risk",
    "adjusted relative risk": "adjusted_risk",
    "relative count": "relative_count",
    "adjusted relative count": "adjusted_relative_count",
}


class Result(NamedTuple):
    model: pm.Model
    recipe: Recipe
    fit: Fit
    estimates: pd.DataFrame
    by_area: dict[str, pd.DataFrame]
    impacts: pd.DataFrame | None
    of_terms: dict[str, pd.DataFrame]
    shares: pd.DataFrame | None  # of the variance
    residuals: pd.Series | None
