"""Build the PyMC model of a Gaussian regression under any structure."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from carpm.base import Array, CarpmError, Sparse, orthonormal
from carpm.distributions.parameters import DependencePrior, FlatPrior, ResidualScalePrior, ScalePrior
from carpm.distributions.response import GaussianResponse
from carpm.distributions.transforms.affine import Affine
from carpm.distributions.transforms.whitening import WhiteningTransform
from carpm.exact.cross_validation import cross_validate
from carpm.exact.new_rows import conditional_of, drawn
from carpm.exact.per_area import conditional_draws, field_marginal, log_likelihood
from carpm.exact.posterior import ExactPosterior, ParameterDraws, WithShrunkLags
from carpm.exact.prediction import field_draws, given_other_areas
from carpm.formula.design import Design
from carpm.formula.durbin import are_lags
from carpm.formula.new_rows import NewRows
from carpm.likelihood.profile import Estimate, maximize, profile
from carpm.linalg.interpolant import LIMIT
from carpm.linalg.marginals import Marginal
from carpm.models.recipe import LabelledDraws, Recipe, Samples, Settings, new_model
from carpm.models.user_priors import Priors, UserPriors
from carpm.ops.sufficient import SufficientStatistics
from carpm.prior_densities.density import GammaPrecisions, PriorDensity
from carpm.regression.moments import moment_orders
from carpm.regression.reduced import ReducedRegression
from carpm.structures.autoregression import Autoregression, CARStructure, LagStructure, SARStructure
from carpm.validation.folds import Folds
from carpm.validation.mixture import HeldOut


@dataclass(eq=False)
class GaussianRecipe(Recipe):
    posterior: ExactPosterior

    def __post_init__(self) -> None:
        self.has_field = self.null_is_on_bound = self.regression.structure.has_field

    @property
    def dependence(self) -> str | None:
        return self.regression.structure.link.name

    @property
    def regression(self) -> ReducedRegression:
        return self.posterior.regression

    @property
    def lag_structure(self) -> SARStructure | None:
        return structure if isinstance(structure := self.regression.structure.complete, LagStructure) else None

    def exact(self) -> ExactPosterior:
        self.require_default_priors()
        return self.posterior

    def exact_draws(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        (u, sigma, beta), link = self.exact().draw(count, rng), self.regression.structure.link
        return {"beta": beta, "sigma": sigma} | ({link.name: link.backward(u)} if link.name else {})

    def for_evidence(self) -> ExactPosterior:
        posterior, is_lag = self.exact(), are_lags(self.design)
        if not posterior.prior.proper and self.has_field:
            raise CarpmError(
                "The reference prior on tau_c is improper here, so the evidence is undefined: the design does not "
                "span the level of each component. Add a term for each, as with data['part'] = W.components and "
                "C(part)."
            )
        if not posterior.prior.proper:
            raise CarpmError(
                f"prior={posterior.prior.name!r} is improper in rho, so the evidence is undefined. "
                "Use 'modified_jeffreys' or 'uniform'."
            )
        return WithShrunkLags(posterior, is_lag) if is_lag.any() else posterior

    def cross_validate(self, folds: Folds) -> HeldOut | None:
        return None if self.user_priors.given else cross_validate(self.posterior, folds)

    def null_likelihood(self, reml: bool) -> float:
        if self.settings.parts == "separate":  # the parts keep their levels
            return float(profile(self.regression, np.array([LIMIT - 1e-9]), reml)[0])
        return super().null_likelihood(reml)

    def maximize(self, reml: bool) -> Estimate:
        return maximize(self.regression, reml)

    def null_precisions(self) -> Array | float:
        structure = self.regression.structure.complete
        return structure.scale if isinstance(structure, CARStructure) else 1.0

    def adds_per_area(self) -> bool:
        return self.regression.structure.has_field or bool(self.design.predictable.any())

    def matrices(self) -> list[Sparse]:
        return super().matrices() if self.dependence else []

    def moment_orders(self) -> dict[str, float | pd.Series]:
        regression, prior, link = self.regression, self.posterior.prior, self.regression.structure.link
        is_default, is_flat = link.name not in self.user_priors, self.user_priors.beta_is_flat
        # Given the dependence, σ² is inverse gamma and the rest is Student's t.
        freedom = regression.n - (regression.p if is_flat else 0) + (2 * prior.shape if is_default else 0)
        freedom = np.inf if "sigma" in self.user_priors else freedom
        beta, areas = np.full(regression.p, freedom if is_flat else np.inf), np.full(len(self.design.ids), freedom)
        if isinstance(regression.structure.complete, Autoregression):
            near_bounds = moment_orders(regression, partial(self.user_priors.rho_decay, link, prior))
            beta = np.minimum(beta, near_bounds.beta) if is_flat else beta
            areas = np.minimum(areas, near_bounds.areas)
        orders = {"sigma": freedom, "beta": pd.Series(beta, self.design.coefficients)}
        orders["y_missing"] = pd.Series(areas, self.design.ids)[self.design.over_areas(self.design.predictable, False)]
        if regression.structure.has_field and is_default:
            # The likelihood is flat as τ → ∞, where the reference prior falls only as τ⁻².
            tau_c = self.posterior.degrees_of_freedom / 2 + prior.noise[0] if isinstance(prior, GammaPrecisions) else 1
            orders |= {"tau_c": tau_c, "spatial": freedom}
        return orders

    def predictions(self, samples: Samples, rng: np.random.Generator, per_area: bool) -> dict[str, LabelledDraws]:
        design, structure = self.design, self.regression.structure
        predicted = design.over_areas(design.predictable, False)
        if not predicted.any() and not (per_area and structure.has_field):
            return {}
        found = conditional_draws(self.regression, parameters_of(self.regression, samples), rng, per_area)
        results = {"spatial": (found["spatial"], "area", design.ids)} if "spatial" in found else {}
        if predicted.any():
            values = found["missing"][:, predicted[~structure.observed]]
            results["y_missing"] = values, "missing_area", design.ids[predicted]
        return results

    def predict(self, rows: NewRows, samples: Samples, rng: np.random.Generator, is_mean: bool) -> Array:
        parameters = parameters_of(self.regression, samples)
        return drawn(
            conditional_of(self.regression, parameters, samples.get("spatial"), rows, rng, is_mean), rng, is_mean
        )

    def expected_values(self, samples: Samples, rng: np.random.Generator) -> Array:
        """By draw and row: what `predict` gives as the mean of the model's own rows."""
        regression, areas = self.regression, self.design.positions
        parameters, trend = parameters_of(regression, samples), samples["beta"] @ self.design.X.T
        if self.has_field:
            if "spatial" in samples:
                return trend + samples["spatial"][:, areas]
            return trend + field_draws(regression, parameters, areas, rng)
        return given_other_areas(regression, parameters, areas, rng, True).centre if self.dependence else trend

    def log_likelihood(self, samples: Samples) -> LabelledDraws:
        observed = self.regression.structure.observed
        densities = log_likelihood(self.regression, parameters_of(self.regression, samples))
        return densities, "area" if observed.all() else "observed_area", self.design.ids[observed]

    def marginals(self, samples: Samples) -> dict[str, Marginal]:
        return {"spatial": field_marginal(self.regression, parameters_of(self.regression, samples))}

    def residuals(self, samples: Samples, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        regression, structure = self.regression, self.regression.structure
        # With σ = 0 a simulation is the mean, which in a lag model is not Xβ.
        pairs = [
            structure.simulate(u, np.tile(regression.X @ beta, (2, 1)), np.array([0, sigma]), rng)
            for u, sigma, beta in zip(*parameters_of(regression, samples))
        ]
        mean, replicate = np.stack(pairs, axis=1)[..., structure.observed]
        return regression.y[structure.observed] - mean, replicate - mean, np.flatnonzero(structure.observed)


def parameters_of(regression: ReducedRegression, samples: Samples) -> ParameterDraws:
    link, sigma = regression.structure.link, samples["sigma"]
    u = link.forward(samples[link.name]) if link.name else np.zeros(len(sigma))
    return ParameterDraws(u, sigma, samples["beta"])


def least_squares_rotation(X: Array, y: Array) -> Affine:
    """The least-squares fit and its spread, as the coordinates in which NUTS sees β."""
    basis, change, _ = orthonormal(X)
    fit = basis.T @ y
    return Affine(change @ fit, change * np.std(y - basis @ fit))


def gaussian_model(
    settings: Settings, design: Design, regression: ReducedRegression, prior: PriorDensity, priors: Priors
) -> pm.Model:
    posterior, link, observed = ExactPosterior(regression, prior), prior.link, regression.structure.observed
    user_priors = UserPriors(priors, ["beta", "sigma", link.name] if link.name else ["beta", "sigma"])
    is_default = link.name not in user_priors
    if user_priors.beta_is_flat and is_default:
        posterior.check_proper()
    statistics = SufficientStatistics(regression)
    dim = "area" if observed.all() else "observed_area"
    with new_model(**{"coef": design.coefficients, "area": design.ids, dim: design.ids[observed]}) as model:
        dependence = pt.constant(0.0, dtype="float64")
        if link.name:
            dependence = user_priors.add(link.name, DependencePrior(prior).dist, bounds=link.bounds)
            settings = settings._replace(prior=prior.name if is_default else "custom")
        # The prior on σ belongs with the one on the dependence, so it falls back to 1/σ when that is replaced.
        is_proper, X, y = is_default and prior.conjugate, regression.X[observed], regression.y[observed]
        given, rotation = (
            (prior.shape, prior.rate(dependence)) if is_default else (0.0, 0.0),
            least_squares_rotation(X, y),
        )
        scale = partial(ScalePrior(is_proper, np.std(y - X @ rotation.centre)).dist, *given)
        relative = partial(ResidualScalePrior(statistics, is_proper).dist, *given, dependence)
        sigma = user_priors.add("sigma", scale, bounds=(0, np.inf), for_nuts=relative)
        whitened = partial(FlatPrior((regression.p,), WhiteningTransform(statistics), (0, 0)).dist, sigma, dependence)
        beta = user_priors.add_beta(rotation, whitened)
        response = GaussianResponse(settings.template, statistics).dist(beta, sigma, dependence)
        model.register_rv(response, "y", observed=y, dims=(dim,))
    return GaussianRecipe(settings, design, user_priors, posterior).attach(model)
