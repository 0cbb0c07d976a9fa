"""What a run has found for one model."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import pandas as pd
import pymc as pm

from carpm.compat import Fit
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import Recipe
from carpm.models.terms.arguments import word_for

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
    outcomes: "dict[str, Result] | None" = None  # of a joint model, by the word in their variables' names


def parts_of(results: dict[str, Result]) -> Iterator[tuple[str, Result]]:
    """Yield each model's results by area, or each outcome's, with what tells their files and columns apart."""
    for name, result in results.items():
        for word, part in (result.outcomes or {"": result}).items():
            yield "_".join(filter(None, [name if len(results) > 1 else "", word])), part


def period_columns(recipe: GLMMRecipe, by: Hashable) -> dict[str, Hashable]:
    """Those by which a panel gets tables, under the word that their files have."""
    design = recipe.design
    times = [] if design.labels.is_unique else [term.time for term in recipe.terms]
    times += [] if by is None else [design.column("by", by).name]
    return {word_for(design.table[name]): name for name in times if name in design.table}
