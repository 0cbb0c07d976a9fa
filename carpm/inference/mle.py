"""Maximum likelihood for the Gaussian templates."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import scipy  # which loads its stats, a slow import, only when they are used

from carpm.base import Array, CarpmError, Seed, check_choice, check_level, showing, warn
from carpm.inference.alignment import check_data, check_settings, label_places
from carpm.inference.records import identity
from carpm.likelihood import monte_carlo
from carpm.likelihood.monte_carlo import BarryPace, ImportanceSampler, NormalizingConstant
from carpm.likelihood.profile import Estimate, maximize_with
from carpm.models.gaussian_recipe import GaussianRecipe
from carpm.models.recipe import Recipe, unchanged_recipe
from carpm.structures.autoregression import Autoregression


@dataclass(frozen=True)
class MaximumLikelihood:
    """What `mle` returns.

    Attributes
    ----------
    beta : Series
    sigma : float
    rho : float, Series or None
        A Series with a list of graphs; None for the independent and ICAR models.
    rho_error : float or None
        The errors' parameter, in a lag model with `error_W`.
    tau_c : float or None
    log_likelihood : float
        The restricted one under REML.
    cov : DataFrame
        Of β, σ and ρ or τ_c. On a bound, the dependence has none and the rest is taken given it.
    information : {"expected", "observed"}
        Which gave `cov`. It is the observed one for CAR, SAR and lag models with missing responses.
    aic, lr_statistic, lr_pvalue : float
        The test is of no dependence within the same model: ρ = 0, or τ_c = ∞. That is the `independent`
        template, except for a CAR model of the weighted, autocorrelation or rates kind, whose areas keep
        their unequal variances at ρ = 0. τ_c = ∞ is a bound, so its p-value is half the chi-squared one.
    on_bound : bool
    reml : bool
    normalizing_constant
        The Monte Carlo estimate at the optimum, with its errors; None if it was exact.
    attrs : dict
        What the estimate records of its model, as a fit's posterior does.
    """

    beta: pd.Series
    sigma: float
    rho: float | pd.Series | None
    tau_c: float | None
    log_likelihood: float
    cov: pd.DataFrame
    information: str
    aic: float
    lr_statistic: float
    lr_pvalue: float
    on_bound: bool
    reml: bool
    normalizing_constant: NormalizingConstant | None
    attrs: dict[str, Any] = field(default_factory=dict, repr=False)
    rho_error: float | None = None

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each `estimate`, `std_error` and Wald interval (`lower`, `upper`); on the log scale for σ and τ_c."""
        check_level(level)
        dependences = [value for value in (self.rho, self.rho_error, self.tau_c) if value is not None]
        estimate = np.hstack([self.beta, self.sigma, *dependences])
        error = np.sqrt(np.diag(self.cov))
        half_width = np.outer([-1, 1], scipy.stats.norm.ppf(0.5 + level / 2) * error)
        positive = np.arange(len(error)) == len(self.beta)  # σ
        positive[-1] |= self.tau_c is not None
        with np.errstate(all="ignore"):
            lower, upper = np.where(positive, estimate * np.exp(half_width / estimate), estimate + half_width)
        return pd.DataFrame({"estimate": estimate, "std_error": error, "lower": lower, "upper": upper}, self.cov.index)


def mle(
    model: pm.Model, logdet: str = "exact", random_seed: Seed = None, *, reml: bool = False, progressbar: bool = True
) -> MaximumLikelihood:
    """Fit a Gaussian template by profile likelihood. Its priors play no part.

    Parameters
    ----------
    model : pm.Model
        From `independent`, `car`, `sar`, `spatial_lag` or `icar`.
    logdet : {"exact", "simulation", "path", "barry_pace"}
        The last three estimate the normalising constant: see `simulated_constant` and `barry_pace_constant`.
    random_seed : int or Generator, optional
    reml : bool
    progressbar : bool

    Notes
    -----
    With an intercept, the ICAR model's likelihood grows without limit as τ_c → 0. Its estimate is
    the highest finite maximum, if there is one. REML does not have this fault.

    Standard errors come from the expected information, or from the observed information if a CAR, SAR or lag model has
    missing responses. A maximum on a parameter's bound sets `on_bound`, with a warning. The estimated constants are for
    study: the exact one is faster.

    References
    ----------
    Cressie, Perrin and Thomas-Agnan (2005), equations 12, 25 and 26.
    """
    check_choice("logdet", logdet, ("exact", "simulation", "path", "barry_pace"))
    recipe, constant = unchanged_recipe(model, "mle"), None
    with showing(progressbar):
        if logdet == "exact":
            fit = recipe.maximize(reml)
        else:
            fit, constant = _by_monte_carlo(recipe, logdet, reml, random_seed)
    design, name, count = recipe.design, recipe.dependence, len(fit.dependence)
    if fit.on_bound:
        advice = " The likelihood has no finite maximum: use reml=True." if fit.log_likelihood == np.inf else ""
        warn(f"The optimum is on a bound of {' or '.join(recipe.dependences)}, so it has no standard error.{advice}")
    dependence, labels, statistic = {}, [*design.coefficients, "sigma"], np.nan
    if name:
        dependence[name] = value = recipe.dependence_estimate(fit)
        labels += [f"{name}[{k}]" for k in value.index] if isinstance(value, pd.Series) else [name]
        statistic = max(0.0, 2 * (fit.log_likelihood - recipe.null_likelihood(reml)))
    if "rho_error" in recipe.dependences:
        dependence["rho_error"], labels = float(fit.dependence[1]), [*labels, "rho_error"]
    is_half_chi2 = recipe.null_is_on_bound and statistic > 1e-4
    return MaximumLikelihood(
        beta=pd.Series(fit.beta, design.coefficients, name="beta"),
        sigma=float(fit.sigma),
        rho=dependence.get("rho"),
        tau_c=dependence.get("tau_c"),
        log_likelihood=fit.log_likelihood,
        cov=pd.DataFrame(fit.cov, labels, labels),
        information=fit.information,
        aic=2 * ((0 if reml else len(fit.beta)) + 1 + count - fit.log_likelihood),
        lr_statistic=statistic,
        lr_pvalue=float(scipy.stats.chi2.sf(statistic, count) / (2 if is_half_chi2 else 1)),
        on_bound=fit.on_bound,
        reml=reml,
        normalizing_constant=constant,
        attrs={key: value for key, value in identity(recipe).items() if key != "prior"},
        rho_error=dependence.get("rho_error"),
    )


def coefficient_places(model: pm.Model, estimate: MaximumLikelihood) -> Array:
    """Return where the model's coefficients are among the estimate's, once it is clear that it is this model's."""
    recipe = unchanged_recipe(model, "The result of mle")
    check_settings(recipe, estimate.attrs)
    places = label_places(recipe.design.coefficients, estimate.beta.index, "coef")
    check_data(recipe, estimate.attrs)
    return places


def _by_monte_carlo(recipe: Recipe, method: str, reml: bool, seed: Seed) -> tuple[Estimate, NormalizingConstant]:
    if not isinstance(recipe, GaussianRecipe) or not isinstance(
        structure := recipe.regression.structure, Autoregression
    ):
        raise CarpmError(
            f"logdet={method!r} needs a car, sar or spatial_lag model with one parameter, one period and no missing "
            "response. Use logdet='exact'."
        )
    estimator: BarryPace | ImportanceSampler
    if method == "barry_pace":
        draws = monte_carlo.SERIES_DRAWS
        estimator = BarryPace(structure.determinant, draws, monte_carlo.SERIES_TERMS, seed)
    else:
        draws = monte_carlo.PATH_DRAWS if method == "path" else monte_carlo.SIMULATION_DRAWS
        steps = max(monte_carlo.PATH_STEPS, int(np.sqrt(structure.n) / 2)) if method == "path" else 1
        estimator = ImportanceSampler(structure.determinant, draws, steps, seed)

    def logdet(rho: float) -> float:
        return structure.offset - 2 * structure.power * estimator(rho).log_k

    fit = maximize_with(recipe.regression, logdet, estimator.limits, reml)
    constant = estimator(fit.dependence[0])
    monte_carlo.warn_if_unreliable(constant, draws)
    if constant.truncation_bound > 1:
        warn(
            f"The series may be short by up to {constant.truncation_bound:.3g} at this rho, which biases the "
            "estimate upward. Check it with logdet='exact'."
        )
    return fit, constant
