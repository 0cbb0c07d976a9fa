"""Several models' estimates side by side, as a paper prints them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from carpm.base import CarpmError, check_count
from carpm.compat import Fit
from carpm.inference import fits
from carpm.inference.alignment import posterior_for
from carpm.inference.mle import MaximumLikelihood, coefficient_places
from carpm.models.recipe import Recipe, recipe_as
from carpm.results.impacts import impacts as impacts_of
from carpm.results.summary import parameter_names, spread

Estimates = dict[str, tuple[float, float]]  # each with its error
METHODS = {"exact": "Exact posterior", "ep": "Posterior (EP)"}


def regression_table(
    fits: Mapping[Any, tuple[pm.Model, Fit | MaximumLikelihood]], *, digits: int = 3, impacts: bool = False
) -> pd.DataFrame:
    """A column of text for each model, with each estimate above its error in brackets.

    For the result of `mle` those are the estimate and its standard error. For a fit they are the posterior median and
    half the width of the central 68% interval, which exists even where a standard deviation does not.

    Parameters
    ----------
    fits : dict
        Each name's template and its fit, or its result of `mle`, as a pair.
    digits : int
        How many decimals to give. A row gets more if its errors need them for two significant digits.
    impacts : bool
        Add the direct, indirect and total effects of the models that have them.

    Examples
    --------
    >>> table = carpm.regression_table({"OLS": (ols, carpm.mle(ols)), "Lag": (lag, carpm.sample(lag))})
    >>> table.to_latex(escape=True)
    """
    pairs = list(fits.values()) if isinstance(fits, Mapping) else []
    if not pairs or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise CarpmError("regression_table takes each model with its fit, as in {'lag': (model, fit)}.")
    check_count("digits", digits, 0)
    columns = [_sections(model, fit, impacts) for model, fit in pairs]
    rows: list[list[str]] = []
    for section in zip(*columns):
        for name in dict.fromkeys(name for own in section for name in own):
            errors = [own[name][1] for own in section if name in own and own[name][1] > 0]
            decimals = max(digits, 1 - int(np.floor(np.log10(min(errors, default=10)))))
            rows.append([name, *(f"{own[name][0]:.{decimals}f}" if name in own else "" for own in section)])
            rows.append(["", *(_bracketed(own.get(name, (0, np.nan))[1], decimals) for own in section)])
    facts = [_facts(model, fit) for model, fit in pairs]
    rows += [[name, *(own[name] for own in facts)] for name in facts[0] if any(own[name] for own in facts)]
    return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], list(fits))


def _bracketed(error: float, decimals: int) -> str:
    return "" if np.isnan(error) else f"({error:.{decimals}f})"


def _sections(model: pm.Model, fit: Fit | MaximumLikelihood, has_impacts: bool) -> list[Estimates]:
    """Return the coefficients, the dependence, the other parameters and the impacts."""
    recipe = recipe_as(model, Recipe, "carpm.models")
    if recipe.settings.template in ("joint", "multivariate_car"):
        raise CarpmError("regression_table takes models of one response. Use carpm.summary, or carpm.one_outcome.")
    count = len(recipe.design.coefficients)
    if isinstance(fit, MaximumLikelihood):
        table = fit.summary()
        order = [*coefficient_places(model, fit), *range(count, len(table))]
        names, values = list(table.index[count:]), table[["estimate", "std_error"]].to_numpy()[order]
    else:
        posterior = posterior_for(model, fit)
        samples = fits.flattened(posterior[parameter_names(posterior)], ["beta"])
        beta, others = samples.pop("beta"), dict[str, Any]()
        for name, draws in samples.items():
            labels = posterior[posterior[name].dims[-1]].values
            others |= {name: draws} if draws.ndim == 1 else dict(zip((f"{name}[{k}]" for k in labels), draws.T))
        draws = np.column_stack([beta, *others.values()])
        names, values = list(others), np.column_stack([np.median(draws, axis=0), spread(draws)])
    parameters, effects = dict(zip(names, values[count:])), {}
    if recipe.settings.template == "sar":  # so that a row holds one kind of parameter
        parameters = {"rho_error" if name == "rho" else name: own for name, own in parameters.items()}
    if has_impacts and recipe.has_impacts:
        table = impacts_of(model, fit)
        effects = {
            f"{effect}: {coef}": own for (effect, coef), own in zip(table.index, table[["estimate", "sd"]].values)
        }
    rho, rho_error = ({name: parameters.pop(name)} if name in parameters else {} for name in ("rho", "rho_error"))
    return [dict(zip(recipe.design.coefficients, values)), rho, rho_error, parameters, effects]


def _facts(model: pm.Model, fit: Fit | MaximumLikelihood) -> dict[str, str]:
    recipe, estimate = model.recipe, fit if isinstance(fit, MaximumLikelihood) else None
    method = "" if estimate else METHODS.get(fits.posterior_of(fit).attrs.get("method"), "Posterior (MCMC)")
    return {
        "Response": recipe.design.responses[0],
        "Fixed effects": recipe.settings.effects or "",
        "Observations": str(int(recipe.used.sum())),
        "Log likelihood": f"{estimate.log_likelihood:.2f}" if estimate else "",
        "AIC": f"{estimate.aic:.2f}" if estimate else "",
        "Method": ("REML" if estimate.reml else "ML") if estimate else method,
    }
