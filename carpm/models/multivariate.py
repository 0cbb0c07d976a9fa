"""Several responses with correlated CAR errors."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from carpm.base.bases import orthonormal
from carpm.base.errors import CarpmError
from carpm.distributions.autoregressive import AutoregressiveField
from carpm.distributions.base import Block
from carpm.distributions.flat import Affine, ByOutcome, Flat, Steered
from carpm.distributions.multivariate import Mixed
from carpm.distributions.scalar import Dependence
from carpm.models.overrides import Overrides, Priors
from carpm.models.recipe import Recipe, new_model
from carpm.neighbors.components import SEPARATE, warn_of_components
from carpm.posterior.moments import moment_orders
from carpm.posterior.objective import jeffreys
from carpm.posterior.regression import Regression
from carpm.structures.autoregression import Conditional, conditional
from carpm.tables.checks import check_rank
from carpm.tables.design import on_graph


@dataclass(eq=False)
class MultivariateRecipe(Recipe):
    structure: Conditional
    overrides: Overrides

    def moment_orders(self) -> dict[str, float | pd.Series]:
        if not self.overrides.beta_is_flat:
            return {}
        design, structure = self.design, self.structure
        decay = partial(self.overrides.rho_decay, structure.link, jeffreys(structure.core, 0.5))
        sharing = len(design.responses) if self.attrs["shared_rho"] else 1
        orders = moment_orders(Regression(structure, design.X, design.Y[:, 0]), decay, outcomes=sharing)
        return {"beta": pd.Series(orders.beta, design.coefficients)}


def multivariate_car(
    formula: str,
    data: pd.DataFrame,
    W: Any,
    *,
    area: Any = None,
    priors: Priors = None,
    kind: str = "weighted",
    shared_rho: bool = True,
    eta: float = 2.0,
    exposure: Any = None,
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
    design, graph = on_graph(formula, data, W, area, {"exposure": exposure}, multivariate=True)
    if len(design.responses) < 2:
        raise CarpmError("multivariate_car needs several responses, as in 'y1 + y2 ~ x'. For one, use car.")
    design.require_one_row_each()
    design.require_complete("multivariate_car")
    design.check_gaussian(spare=len(design.responses) + 1)
    X, Y, (p, k) = design.X, design.Y, (len(design.coefficients), len(design.responses))
    check_rank(np.hstack([X, Y]), [*design.coefficients, *design.responses])
    structure = conditional(graph, kind, design.exposure_over_areas(), logdet)
    overrides = Overrides(priors, ["beta", "sigma", "rho"])
    basis, change, _ = orthonormal(X)
    fitted, typical = change @ (basis.T @ Y), np.sqrt(structure.scale.mean())
    spread = np.std(Y - X @ fitted, axis=0) * typical
    frame = ByOutcome(fitted, Steered.along_level(Affine(np.zeros(p), change / typical), X))
    field = AutoregressiveField("MultivariateCAR", structure)
    each = () if shared_rho else ("outcome",)
    coords = {"outcome": design.responses, "other_outcome": design.responses}
    with new_model(coef=design.coefficients, area=design.ids, **coords) as model:
        law = Dependence(jeffreys(structure.core, 0.5))
        rho = overrides.add(
            "rho",
            lambda: Block.from_law(law, [0.0], size=None if shared_rho else k),
            each,
            structure.link.bounds,
        )
        sigma = overrides.add("sigma", lambda: pm.Exponential.dist(scale=3 * spread), ("outcome",), (0, np.inf))
        # The factor's own scales cancel, which leaves an LKJ correlation apart from σ.
        factor, correlation, scales = pm.LKJCholeskyCov(
            "factor", n=k, eta=eta, sd_dist=pm.LogNormal.dist(0, 0.1), store_in_trace=False
        )
        pm.Deterministic("correlation", correlation, dims=tuple(coords))
        chol = factor * (sigma / scales)[:, None]
        stretch = pt.sqrt(field.level_variance(rho) * structure.scale.sum()) * np.ones(k)
        flat = Flat((p, k), frame, ndims=(1, 2))
        beta = overrides.add("beta", lambda: Block.from_law(flat, [stretch, chol]), ("coef", "outcome"))
        y = Block.from_law(Mixed("MultivariateCAR", field, k), [pt.dot(X, beta), chol, pt.atleast_1d(rho)])
        model.register_rv(y, "y", observed=Y, dims=("area", "outcome"))
    warn_of_components(graph, SEPARATE)
    attrs = {"kind": kind, "shared_rho": int(shared_rho)}
    return MultivariateRecipe("multivariate_car", design, graph, attrs, structure, overrides).attach(model)
