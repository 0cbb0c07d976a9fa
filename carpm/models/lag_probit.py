"""Build the PyMC model of the lag probit, and work out its probabilities."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pymc as pm
import scipy.sparse as sp
from scipy.special import ndtr

from carpm.base import Array, CarpmError, listing, orthonormal
from carpm.distributions.parameters import DependencePrior
from carpm.distributions.simultaneous import LaggedUtility
from carpm.distributions.transforms.affine import Affine
from carpm.formula import checks, durbin
from carpm.formula.design import Design
from carpm.formula.new_rows import NewRows
from carpm.latent.lag_probit import LagProbit
from carpm.likelihood.profile import Estimate
from carpm.linalg.factor import Pencil, selected_inverse
from carpm.linalg.interpolant import lagrange_groups
from carpm.models.recipe import LabelledDraws, Recipe, Samples, Settings, new_model
from carpm.models.user_priors import Priors, UserPriors
from carpm.prior_densities.density import PriorDensity
from carpm.structures.autoregression import SARStructure
from carpm.structures.simultaneous import Filter
from carpm.validation.folds import Folds
from carpm.validation.mixture import HeldOut


@dataclass(eq=False)
class ProbitRecipe(Recipe):
    approximation: LagProbit
    why_not_exact = "The lag probit has no closed-form posterior. Use method='ep' or 'nuts'."

    def __post_init__(self) -> None:
        self.lag = Filter(self.design.layout, self.lag_structure)

    @property
    def lag_structure(self) -> SARStructure:
        return self.approximation.structure

    @property
    def scratch_variables(self) -> list[str]:
        return ["utility"]

    def maximize(self, reml: bool) -> Estimate:
        raise CarpmError("The lag probit has no mle. Fit it with carpm.sample, which takes seconds.")

    def for_evidence(self) -> LagProbit:
        self.require_default_priors()
        return self.approximation

    def cross_validate(self, folds: Folds) -> HeldOut:
        if (folds.sizes > 1).any():
            raise CarpmError("The lag probit can leave out only one area at a time. Leave out by= and neighbors=.")
        return self._cavities().cross_validate()

    def _cavities(self) -> LagProbit:
        if self.user_priors.given:
            raise CarpmError("The lag probit has leave-one-out densities only under its default priors.")
        return self.approximation

    def log_likelihood(self, samples: Samples) -> LabelledDraws:
        return self._cavities().held_out(self.lag.place(samples["rho"])), "area", self.design.ids

    def held_out_replicates(self, samples: Samples, rng: np.random.Generator) -> Array:
        chances, y = np.exp(self.log_likelihood(samples)[0]), self.design.y
        return np.where(rng.random(chances.shape) < chances, y, 1 - y).astype("int64")

    def by_block(self, samples: Samples, X: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Yield some draws' numbers; their utilities' means over their standard deviations; and those deviations.

        Last come the diagonals and the row sums of S = (I − ρB)⁻¹ and of SB, on a first axis.
        """
        structure, beta, ones = self.approximation.structure, samples["beta"], np.ones(len(X))
        pencil, B = Pencil(structure.terms), structure.lag
        for members, points, weights in lagrange_groups(self.lag.place(samples["rho"])):
            by_point, spreads = [], []
            for u in points:
                covariance, A = (
                    selected_inverse(pencil.factor(structure.coefficients(u))),
                    sp.eye_array(len(X)) - self.lag.value(u) * B,
                )
                sums = structure.propagate(u, np.array([ones, B @ ones]))
                diagonals = [(covariance * A).sum(axis=1), (covariance * (B.T @ A)).sum(axis=1)]
                by_point.append([np.sqrt(covariance.diagonal()), *diagonals, *sums])
                spreads.append(structure.propagate(u, X.T))
            for some in np.array_split(np.arange(len(members)), min(len(members), 1 + len(members) * len(X) // 2**19)):
                sd, *others = np.einsum("dk,kmi->mdi", weights[some], by_point, optimize=True)
                products = (weights[some, :, None] * beta[members[some], None]).reshape(len(some), -1)
                yield members[some], products @ np.vstack(spreads) / sd, sd, np.array(others)

    def probabilities(self, samples: Samples, X: Array, areas: Array | slice = slice(None)) -> Array:
        results = np.empty((len(samples["rho"]), len(X[areas])))
        for draws, z, _, _ in self.by_block(samples, X):
            results[draws] = ndtr(z[:, areas])
        return results

    def expected_values(self, samples: Samples, rng: np.random.Generator) -> Array:
        return self.probabilities(samples, self.design.X)

    def multipliers(self, samples: Samples) -> tuple[Array, Array]:
        """Return those of β and of its lag's, in the mean direct and total effect on the probability."""
        results = np.empty((len(samples["rho"]), 4))
        for draws, z, sd, entries in self.by_block(samples, self.design.X):
            results[draws] = (np.exp(-(z**2) / 2) / (sd * np.sqrt(2 * np.pi)) * entries).mean(axis=2).T
        return results[:, :2], results[:, 2:]

    def _replicates(self, samples: Samples, X: Array, rng: np.random.Generator) -> Array:
        shocks = X @ samples["beta"].T + rng.standard_normal((len(X), len(samples["rho"])))
        return (self.lag.solve(samples["rho"], shocks).T > 0).astype("int64")

    def predict(self, rows: NewRows, samples: Samples, rng: np.random.Generator, is_mean: bool) -> Array:
        X = self.design.X + durbin.changes(self.design, durbin.own_columns(rows), rows.areas)
        return (
            self.probabilities(samples, X, rows.areas) if is_mean else self._replicates(samples, X, rng)[:, rows.areas]
        )

    def residuals(self, samples: Samples, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        mean = self.probabilities(samples, self.design.X)
        return self.design.y - mean, self._replicates(samples, self.design.X, rng) - mean, self.design.positions


def probit_model(
    settings: Settings, design: Design, structure: SARStructure, prior: PriorDensity, priors: Priors
) -> pm.Model:
    X, y, user_priors = design.X, design.y, UserPriors(priors, ["beta", "rho"])
    if (is_odd := (y != 0) & (y != 1)).any():
        raise CarpmError(
            f"A probit's response is 0 or 1, and {design.responses[0]} is {y[is_odd][0]:g} in "
            f"{listing(design.labels[is_odd])}. Recode it, as in 'I(y > 0) ~ x'."
        )
    design.check_estimable(design.has_response, 2)
    if user_priors.beta_is_flat and (direction := checks.separating_direction(X, y == 1, y == 0)) is not None:
        names = checks.involved(X, direction, design.coefficients) or ["the intercept"]
        raise CarpmError(
            f"{listing(names)} can predict {design.responses[0]} without error in some or all rows, so under a flat "
            "prior there is no posterior. Drop that term, or pass priors={'beta': pm.Normal.dist(0, 2.5)}."
        )
    with new_model(coef=design.coefficients, area=design.ids) as model:
        rho = user_priors.add("rho", DependencePrior(prior).dist, bounds=structure.link.bounds)
        beta = user_priors.add_beta(Affine(np.zeros(X.shape[1]), orthonormal(X)[1]))
        law = LaggedUtility(Filter(design.layout, structure), X, 2 * y - 1)
        utility = model.register_rv(law.dist(beta, rho), "utility", dims=("area",))
        pm.Bernoulli("y", (utility > 0).astype("float64"), observed=y.astype("int64"), dims="area")
    settings = settings._replace(prior="custom" if "rho" in user_priors else prior.name)
    return ProbitRecipe(settings, design, user_priors, LagProbit(structure, X, y, prior)).attach(model)
