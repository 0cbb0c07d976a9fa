"""Several responses with correlated CAR errors."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from carpm.base import CarpmError, Column, orthonormal
from carpm.distributions.autoregressive import AutoregressiveField
from carpm.distributions.multivariate import MultivariateField
from carpm.distributions.parameters import DependencePrior, FlatPrior
from carpm.distributions.transforms.affine import Affine, Held, InterceptScaledAffine, OutcomeAffine
from carpm.formula.building import build_design
from carpm.formula.checks import check_rank
from carpm.models.calls import remembering_call
from carpm.models.recipe import Recipe, Settings, new_model
from carpm.models.user_priors import Priors, UserPriors
from carpm.neighbors import GraphLike, warn_of_components
from carpm.prior_densities.objective import jeffreys
from carpm.regression.moments import moment_orders
from carpm.regression.reduced import ReducedRegression
from carpm.structures.autoregression import CARStructure, car_structure
from carpm.tables.frames import Table


@dataclass(eq=False)
class MultivariateRecipe(Recipe):
    structure: CARStructure

    def moment_orders(self) -> dict[str, float | pd.Series]:
        if not self.user_priors.beta_is_flat:
            return {}
        design, structure = self.design, self.structure
        decay = partial(self.user_priors.rho_decay, structure.link, jeffreys(structure.determinant, 0.5))
        sharing = len(design.responses) if self.settings.shared_rho else 1
        orders = moment_orders(ReducedRegression(structure, design.X, design.Y[:, 0]), decay, outcomes=sharing)
        return {"beta": pd.Series(orders.beta, design.coefficients)}


@remembering_call
def multivariate_car(
    formula: str,
    data: Table,
    W: GraphLike,
    *,
    area: Hashable = None,
    priors: Priors = None,
    kind: str = "weighted",
    shared_rho: bool = True,
    eta: float = 2.0,
    exposure: Column | None = None,
    logdet: str = "auto",
) -> pm.Model:
    """Several responses, "y1 + y2 ~ x", with `carpm.MultivariateCAR` errors. It is fitted by NUTS.

    β is flat and ρ has the modified Jeffreys prior. Each σ is exponential, with a mean of three times
    that response's residual spread. Every area needs all the responses. Each may be an expression,
    as in "log(a) - log(b) + I(c + d) ~ x", which has two.

    Parameters
    ----------
    formula, data, W, area, kind, exposure, logdet
        As in `car`.
    priors : dict, optional
        For "beta", "sigma" or "rho".
    shared_rho : bool
        One ρ for all the responses, or one for each.
    eta : float
        Of the LKJ prior on their correlations.

    Returns
    -------
    pm.Model
        With `beta` (coef, outcome), `sigma` (outcome), `correlation`, `rho` and `y`.
    """
    design = build_design(formula, data, W, area, {"exposure": exposure}, multivariate=True)
    graph = design.require_graph()
    if len(design.responses) < 2:
        raise CarpmError("multivariate_car needs several responses, as in 'y1 + y2 ~ x'. For one, use car.")
    design.require_one_row_each()
    design.require_complete("multivariate_car")
    design.check_gaussian(spare=len(design.responses) + 1)
    X, Y, (p, k) = design.X, design.Y, (len(design.coefficients), len(design.responses))
    check_rank(np.hstack([X, Y]), [*design.coefficients, *design.responses])
    structure = car_structure(graph, kind, design.exposure_over_areas(), logdet)
    user_priors = UserPriors(priors, ["beta", "sigma", "rho"])
    basis, change, _ = orthonormal(X)
    fitted, typical = change @ (basis.T @ Y), np.sqrt(structure.scale.mean())
    residual_sd = np.std(Y - X @ fitted, axis=0) * typical
    transform = OutcomeAffine(fitted, InterceptScaledAffine(Affine(np.zeros(p), change / typical), X))
    field = AutoregressiveField("MultivariateCAR", structure)
    rho_dims = () if shared_rho else ("outcome",)
    coords = {"outcome": design.responses, "other_outcome": design.responses}
    with new_model(coef=design.coefficients, area=design.ids, **coords) as model:
        law = DependencePrior(jeffreys(structure.determinant, 0.5))
        default = partial(law.dist, size=None if shared_rho else k)
        rho = user_priors.add("rho", default, rho_dims, structure.link.bounds)
        sigma = user_priors.add("sigma", lambda: pm.Exponential.dist(scale=3 * residual_sd), ("outcome",), (0, np.inf))
        # The factor's own scales cancel, which leaves an LKJ correlation apart from σ.
        sd = pm.LogNormal.dist(0, 0.1)
        factor, correlation, scales = pm.LKJCholeskyCov("factor", n=k, eta=eta, sd_dist=sd, store_in_trace=False)
        pm.Deterministic("correlation", correlation, dims=tuple(coords))
        chol = factor * (sigma / scales)[:, None]
        intercept_scale = pt.sqrt(field.intercept_variance(rho) * structure.scale.sum()) * np.ones(k)
        whitened = partial(FlatPrior((p, k), transform, ndims_params=(1, 2)).dist, intercept_scale, chol)
        flat = FlatPrior((p, k), Held(transform, np.ones(k), np.diag(residual_sd)))
        beta = user_priors.add("beta", flat.dist, ("coef", "outcome"), for_nuts=whitened)
        y = MultivariateField("MultivariateCAR", field, k).dist(pt.dot(X, beta), chol, pt.atleast_1d(rho))
        model.register_rv(y, "y", observed=Y, dims=("area", "outcome"))
    warn_of_components(graph)
    settings = Settings("multivariate_car", kind, shared_rho=int(shared_rho))
    return MultivariateRecipe(settings, design, user_priors, structure).attach(model)
