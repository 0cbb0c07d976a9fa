"""The table of a run's leave-one-out scores and model probabilities."""

import numpy as np
import pandas as pd

from carpm import compat
from carpm.base import CarpmError, warn, warnings_about
from carpm.cli.result import Result
from carpm.cli.stages import shows_bars
from carpm.models.glmm_recipe import MixedRecipe
from carpm.neighbors import as_coordinate
from carpm.reporting.findings import Findings
from carpm.results.compare import ranked
from carpm.results.log_marginal_likelihood import log_marginal_likelihood
from carpm.results.model_probabilities import model_probabilities

MOST_SCORED_AREAS = 200_000
FEWEST_DRAWS = 7  # in a chain, for ArviZ to fit the tail of the importance weights
Score = tuple[dict[str, float], pd.Series]  # the totals, and each area's part


def comparison_of(results: dict[str, Result], findings: Findings) -> pd.DataFrame:
    scores = {name: score for name, result in results.items() if (score := _score(name, result, findings))}
    totals = {name: total for name, (total, _) in scores.items()}
    table = pd.DataFrame.from_dict(totals, orient="index").reindex(list(results))
    if len(results) > 1:
        table = _with_probabilities(table, results)
    if len(by_area := {name: parts for name, (_, parts) in scores.items() if parts.notna().all()}) > 1:
        table = table.join(ranked(pd.DataFrame(by_area), None)[["elpd_diff", "dse"]])
    return table


def _score(name: str, result: Result, findings: Findings) -> Score | None:
    """Only importance sampling has a Pareto k."""
    has_draws = result.fit.posterior.sizes["draw"] >= FEWEST_DRAWS and compat.group(result.fit, "log_likelihood")
    if isinstance(result.recipe, MixedRecipe) and not has_draws:
        return None
    with warnings_about(f"Model {name!r}"):
        try:
            if len(result.recipe.design.ids) > MOST_SCORED_AREAS:
                raise CarpmError("On so large a map it takes longer than the fit. For it, call carpm.loo.")
            table = findings.loo(result.model, result.fit, progressbar=shows_bars())
        except CarpmError as error:
            warn(f"There is no leave-one-out score. {error}")
            table = pd.DataFrame({"elpd": [np.nan]})
    elpd, pareto_k = table["elpd"].to_numpy(), np.max(table.get("pareto_k", np.nan))
    total = {"elpd_loo": elpd.sum(), "elpd_se": elpd.std() * len(elpd) ** 0.5, "max_pareto_k": pareto_k}
    return total, table["elpd"].set_axis(as_coordinate(table.index))


def _with_probabilities(table: pd.DataFrame, results: dict[str, Result]) -> pd.DataFrame:
    comparable = {}
    for name, result in results.items():
        try:
            if not isinstance(result.recipe, MixedRecipe):  # whose default priors always give it one
                with warnings_about(f"Model {name!r}"):
                    log_marginal_likelihood(result.model)
            comparable[name] = result.model
        except CarpmError as error:
            warn(f"{name} has no model probability. {error}")
    if not comparable:
        return table
    try:
        return table.join(model_probabilities(comparable)).sort_values("log_marginal_likelihood", ascending=False)
    except CarpmError as error:
        warn(f"There are no model probabilities. {error}")
        return table
