"""The CAR template with one dependence parameter for each of several graphs."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm

from carpm.base import Array, CarpmError, Sparse
from carpm.distributions.autoregressive import MultiGraphField
from carpm.distributions.parameters import FlatPrior, ScalePrior, UniformRegionPrior
from carpm.distributions.transforms.affine import InterceptScaledAffine
from carpm.exact.new_rows import drawn, with_new_covariates
from carpm.exact.prediction import Conditional
from carpm.formula.design import Design
from carpm.formula.new_rows import NewRows
from carpm.likelihood.multi_graph_profile import maximize_multi_graph
from carpm.likelihood.profile import Estimate
from carpm.models.gaussian_recipe import least_squares_rotation
from carpm.models.recipe import Recipe, Samples, Settings, new_model
from carpm.models.user_priors import Priors, UserPriors
from carpm.neighbors import Neighbors, warn_of_components
from carpm.ops.expressions import batched_matvec
from carpm.prior_densities.density import uniform
from carpm.prior_densities.objective import tail_decay
from carpm.regression.moments import moment_orders
from carpm.regression.reduced import ReducedRegression
from carpm.structures.autoregression import car_structure
from carpm.structures.multi_graph import MultiGraphCAR


@dataclass(eq=False)
class MultiGraphRecipe(Recipe):
    structure: MultiGraphCAR  # the design's graph is the sum of its graphs
    why_not_exact = "With several dependence parameters there is no closed-form posterior or evidence. Use NUTS."

    def maximize(self, reml: bool) -> Estimate:
        return maximize_multi_graph(self.structure, self.design.X, self.design.y, reml)

    def dependence_estimate(self, estimate: Estimate) -> pd.Series:
        return pd.Series(estimate.dependence, name="rho")

    def null_precisions(self) -> Array:
        return self.structure.scale

    def matrices(self) -> list[Sparse]:
        return self.structure.weight_matrices

    def predict(self, rows: NewRows, samples: Samples, rng: np.random.Generator, is_mean: bool) -> Array:
        X, areas, beta = rows.covariates(), rows.areas, samples["beta"]
        diagonal, error = self.structure.scale[areas], np.zeros((len(beta), len(areas)))
        for rho, term in zip(samples["rho"].T, self.structure.terms[1:]):
            error -= rho[:, None] * (term[areas] @ self.design.y - beta @ (term[areas] @ self.design.X).T) / diagonal
        given_others = Conditional(error, samples["sigma"][:, None] / np.sqrt(diagonal))
        return drawn(with_new_covariates(given_others, beta @ X.T, rows, areas), rng, is_mean)

    def moment_orders(self) -> dict[str, float | pd.Series]:
        """The level's variance is infinite on a whole face of the region only if each graph has it as eigenvector."""
        structure, design, kind = self.structure, self.design, str(self.settings.kind)
        level = np.sqrt(structure.scale) if kind == "weighted" else np.ones(structure.n)
        alike = structure.count == 1 or all(np.ptp(S @ level / level) < 1e-9 for S in structure.weight_matrices)
        if not (alike and self.user_priors.beta_is_flat) or "rho" in self.user_priors:
            return {}
        summed = car_structure(design.require_graph(), kind, design.exposure_over_areas())
        regression = ReducedRegression(summed, design.X, design.y)
        decay = partial(tail_decay, uniform(regression.structure.link))
        return {"beta": pd.Series(moment_orders(regression, decay).beta, design.coefficients)}


def multi_graph_car(design: Design, graphs: list[Neighbors], priors: Priors, kind: str) -> pm.Model:
    union = design.require_graph()
    design.require_complete("A CAR model with several graphs")
    design.observed_areas()
    graphs = [Neighbors(graph, union.ids) if graph.n < union.n else graph for graph in graphs]
    structure = MultiGraphCAR(graphs, kind, design.exposure_over_areas())
    user_priors = UserPriors(priors, ["beta", "sigma", "rho"])
    X, y, field = design.X, design.y, MultiGraphField(structure)
    rotation = least_squares_rotation(X, y)
    structure.posterior_directions = partial(_plausible, structure, X, y)
    with new_model(coef=design.coefficients, area=design.ids, graph=range(len(graphs))) as model:
        rho = user_priors.add("rho", UniformRegionPrior(structure).dist, ("graph",))
        start = np.std(y - X @ rotation.centre) * np.sqrt(structure.scale.mean())
        sigma = user_priors.add("sigma", lambda: ScalePrior(False, start).dist(0.0, 0.0), bounds=(0, np.inf))
        transform = InterceptScaledAffine(rotation, X)
        intercept_scale = (field.intercept_variance(rho) * structure.scale.sum()) ** 0.5
        flat = FlatPrior(rotation.centre.shape, transform, ndims_params=(0, 0))
        beta = user_priors.add_beta(rotation, partial(flat.dist, intercept_scale, 0.0))
        model.register_rv(field.dist(batched_matvec(X, beta), sigma, rho), "y", observed=y, dims=("area",))
    warn_of_components(union)
    settings = Settings("car", kind, "custom" if "rho" in user_priors else "uniform")
    return MultiGraphRecipe(settings, design, user_priors, structure).attach(model)


def _plausible(structure: MultiGraphCAR, X: Array, y: Array) -> Array:
    """Values of ρ that more than cover the posterior, where a loose facet would cause divergences."""
    try:
        fit = maximize_multi_graph(structure, X, y, reml=True)
    except CarpmError:
        return np.empty((0, structure.count))
    cov = fit.cov[-structure.count :, -structure.count :]
    return np.random.default_rng(0).multivariate_normal(fit.dependence, 4 * cov, 200)
