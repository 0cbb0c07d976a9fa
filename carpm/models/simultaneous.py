"""Build the PyMC model of a panel, of a map with both a lag and spatial errors, or of Student's t innovations."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from carpm.base import Array, CarpmError, Sparse, track
from carpm.distributions.parameters import DependencePrior, FlatPrior, ScalePrior
from carpm.distributions.simultaneous import SimultaneousResponse, StudentResponse
from carpm.distributions.transforms.affine import InterceptScaledAffine
from carpm.exact.simultaneous import SimultaneousPosterior
from carpm.formula.design import Design
from carpm.formula.new_rows import NewRows
from carpm.likelihood import simultaneous as likelihood
from carpm.likelihood.profile import Estimate
from carpm.models.families import FAMILIES
from carpm.models.gaussian_recipe import least_squares_rotation
from carpm.models.recipe import LabelledDraws, Recipe, Samples, Settings, new_model
from carpm.models.simultaneous_prediction import predicted
from carpm.models.user_priors import Priors, UserPriors
from carpm.prior_densities.density import PriorDensity
from carpm.regression.simultaneous import SimultaneousRegression
from carpm.structures.autoregression import SARStructure
from carpm.structures.base import conditional_log_density
from carpm.structures.simultaneous import Simultaneous
from carpm.validation.folds import Folds
from carpm.validation.mixture import HeldOut


def names_of(structure: Simultaneous) -> tuple[str | None, str | None]:
    """Return those of ρ and λ. A model with only one calls it rho."""
    return "rho" if structure.lag else None, ("rho_error" if structure.lag else "rho") if structure.error else None


@dataclass(eq=False)
class SimultaneousRecipe(Recipe):
    posterior: SimultaneousPosterior
    response: SimultaneousResponse

    def __post_init__(self) -> None:
        self.regression, self.structure = self.posterior.regression, self.response.structure

    @property
    def lag_structure(self) -> SARStructure | None:
        return self.structure.lag.structure

    @property
    def dependences(self) -> list[str]:
        return [name for name in names_of(self.structure) if name]

    @property
    def dependence(self) -> str | None:
        return next(iter(self.dependences), None)

    @property
    def is_student(self) -> bool:
        return isinstance(self.response, StudentResponse)

    def exact(self) -> SimultaneousPosterior:
        if self.is_student:
            raise CarpmError(
                "With family='student_t' there is no closed-form posterior or evidence. Fit the model by NUTS, and "
                "compare it by leave-one-out."
            )
        self.require_default_priors()
        return self.posterior

    def exact_draws(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        draws = zip(("beta", "sigma", *names_of(self.structure)), self.exact().draw(count, rng))
        return {name: values for name, values in draws if name}

    def for_evidence(self) -> SimultaneousPosterior:
        lags = len(self.design.lagged)
        return SimultaneousPosterior(self.regression, self.exact().priors, lags) if lags else self.exact()

    def cross_validate(self, folds: Folds) -> HeldOut | None:
        return None if self.is_student or self.user_priors.given else self.posterior.cross_validate(folds)

    def maximize(self, reml: bool) -> Estimate:
        if self.is_student:
            raise CarpmError("mle takes Gaussian innovations. Fit family='student_t' with carpm.sample.")
        return likelihood.maximize(self.regression, reml)

    def null_likelihood(self, reml: bool) -> float:
        plain = SimultaneousRegression(Simultaneous(self.structure.panel, None, None), self.design.X, self.design.y)
        return likelihood.maximize(plain, reml).log_likelihood

    def values_per_draw(self, per_area: bool) -> int:
        return len(self.design.rows) * per_area

    def matrices(self) -> list[Sparse]:
        return [own.matrix for own in (self.structure.lag, self.structure.error) if own]

    def marks(self) -> dict[str, Array]:
        return (
            {}
            if self.design.panel is None
            else {"periods": np.arange(len(self.design.y)) % len(self.design.panel.periods)}
        )

    def moment_orders(self) -> dict[str, float | pd.Series]:
        orders: dict[str, float | pd.Series] = {}
        if self.user_priors.beta_is_flat:
            orders["beta"] = pd.Series(self.posterior.moment_orders(), self.design.coefficients)
        return orders if "sigma" in self.user_priors else orders | {"sigma": self.posterior.degrees_of_freedom}

    def parameters(self, samples: Samples) -> list[Array]:
        """Return the response's."""
        dependences = (samples[name] if name else 0 * samples["sigma"] for name in names_of(self.structure))
        return [samples["beta"], samples["sigma"], *dependences, *([samples["nu"]] if self.is_student else [])]

    def given_the_others(self, samples: Samples, rng: np.random.Generator | None, rows: Array) -> Array:
        """Return these rows' means given all the other responses; or with a generator, draws."""
        y, law = self.design.y, self.response
        if isinstance(law, StudentResponse):
            by_draw = track(zip(*self.parameters(samples)), "Predicting", len(samples["sigma"]))
            results = (law.conditionals(y, rng.random(len(y)) if rng else 0 * y + 0.5, *own) for own in by_draw)
            return y[rows] + np.array([(own.draw if rng else own.mean)[rows] for own in results])
        parts = [np.array([score[:, rows], diagonal[:, rows]]) for score, diagonal in self._conditionals(samples)]
        score, precision = np.concatenate(parts, axis=1)
        centre = y[rows] - score / precision
        return rng.normal(centre, precision**-0.5) if rng else centre

    def _conditionals(self, samples: Samples) -> Iterator[tuple[Array, Array]]:
        beta, sigma, rho, lam = self.parameters(samples)
        for some in np.array_split(np.arange(len(rho)), min(len(rho), 1 + len(rho) * len(self.design.y) // 2**18)):
            score, diagonal = self.regression.full_conditionals(beta[some], rho[some], lam[some])
            yield score / sigma[some, None] ** 2, diagonal / sigma[some, None] ** 2

    def log_likelihood(self, samples: Samples) -> LabelledDraws:
        design = self.design
        if self.is_student:
            by_draw = track(zip(*self.parameters(samples)), "Leave-one-out", len(samples["sigma"]))
            densities = np.array([self.response.conditional_logp(design.y, *own) for own in by_draw])
        else:
            densities = np.vstack([conditional_log_density(*own) for own in self._conditionals(samples)])
        return (densities, "area", design.ids) if design.panel is None else (densities, "row", pd.Index(design.rows))

    def expected_values(self, samples: Samples, rng: np.random.Generator) -> Array:
        return self.given_the_others(samples, None, np.arange(len(self.design.y)))

    def held_out_replicates(self, samples: Samples, rng: np.random.Generator) -> Array:
        return self.given_the_others(samples, rng, np.arange(len(self.design.y)))

    def predict(self, rows: NewRows, samples: Samples, rng: np.random.Generator, is_mean: bool) -> Array:
        noise = None if is_mean else rng
        return predicted(
            rows, self.structure, self.parameters(samples), noise, partial(self.given_the_others, samples, noise)
        )

    def residuals(self, samples: Samples, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        parameters, panel = self.parameters(samples), self.structure.panel
        mean = panel.within(self.structure.lag.spread(parameters[2], self.design.X, parameters[0]).T).T
        replicates = self.response.replicates(rng, *parameters)
        return panel.within(self.design.y) - mean, replicates - mean, self.design.positions


def simultaneous_model(
    settings: Settings,
    design: Design,
    structure: Simultaneous,
    defaults: tuple[PriorDensity | None, ...],
    priors: Priors,
) -> pm.Model:
    """`defaults` are the priors on ρ and λ."""
    regression, is_student = SimultaneousRegression(structure, design.X, design.y), settings.family == "student_t"
    response = (StudentResponse if is_student else SimultaneousResponse)(settings.template, regression)
    names = names_of(structure)
    user_priors = UserPriors(priors, ["beta", "sigma", *filter(None, names), *["nu"] * is_student])
    has_one_graph = structure.lag and not (structure.lag.matrix != structure.error.matrix).nnz
    if has_one_graph and not np.ptp(design.X, axis=0).any():
        raise CarpmError(
            "With one graph and no covariate, the data cannot tell rho from rho_error. Add a covariate, or leave out "
            "error_W=."
        )
    X, (lagged, y) = structure.panel.within(design.X), regression.columns[:, regression.p : regression.p + 2].T
    rotation, rows = least_squares_rotation(X, y), {} if design.panel is None else {"row": design.rows}
    with new_model(coef=design.coefficients, area=design.ids, **rows) as model:
        rho, lam = (
            user_priors.add(name, DependencePrior(prior).dist, bounds=prior.link.bounds)
            if name and prior
            else pt.constant(0.0, dtype="float64")
            for name, prior in zip(names, defaults)
        )
        scale = partial(ScalePrior(False, np.std(y - X @ rotation.centre)).dist, 0.0, 0.0)
        sigma = user_priors.add("sigma", scale, bounds=(0, np.inf))
        # For NUTS, β follows ρ, and the intercept widens with λ.
        shift = (
            -rho * (rotation.inverse @ least_squares_rotation(X, lagged).centre)
            if structure.lag
            else 0 * y[: X.shape[1]]
        )
        flat = FlatPrior((regression.p,), InterceptScaledAffine(rotation, X), (0, 1))
        beta = user_priors.add_beta(
            rotation, partial(flat.dist, 1 / (1 - lam / (structure.error.bounds[1] or 1)), shift)
        )
        nu = FAMILIES["student_t"].parameters["nu"](1.0)
        own = [user_priors.add("nu", nu.prior, bounds=nu.bounds)] if is_student else []
        model.register_rv(
            response.dist(beta, sigma, rho, lam, *own), "y", observed=design.y, dims=(*rows,) or ("area",)
        )
    used = {"custom" if name in user_priors else prior.name for name, prior in zip(names, defaults) if prior}
    settings = settings._replace(prior=" and ".join(sorted(used)) or None)
    posterior = SimultaneousPosterior(regression, defaults)
    return SimultaneousRecipe(settings, design, user_priors, posterior, response).attach(model)
