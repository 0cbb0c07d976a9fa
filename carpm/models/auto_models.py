"""Autologistic and auto-Poisson regressions, by an adjusted pseudo-likelihood."""

from collections.abc import Hashable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from carpm.base import Column
from carpm.compat import Tensor
from carpm.distributions.discrete import AutoLaw, refuse_positive_rho
from carpm.distributions.parameters import FlatPrior
from carpm.distributions.transforms.affine import Affine, InterceptScaledAffine, NegativeSoftplus
from carpm.formula.building import build_design
from carpm.formula.checks import check_rank
from carpm.formula.design import Design
from carpm.likelihood.pseudo_likelihood import curvature_adjustment
from carpm.models.calls import remembering_call
from carpm.models.recipe import Recipe, Settings, new_model
from carpm.models.user_priors import Priors, UserPriors
from carpm.neighbors import GraphLike, canonical_ranks, warn_of_components
from carpm.ops.expressions import batched_matvec
from carpm.structures.gibbs import AutoModel
from carpm.tables.counts import check_counts
from carpm.tables.frames import Table

NOTE = "pseudo-posterior: a pseudo-likelihood, with its curvature adjusted so that intervals cover"


class AutoModelRecipe(Recipe):
    why_not_exact = (
        "An {} model has only a pseudo-likelihood, so it has no evidence and no exact draws. "
        "Fit its pseudo-posterior by NUTS."
    )


class _AdjustedAutoLaw(AutoLaw):
    """Draws use μ and ρ; the pseudo-likelihood uses their adjusted forms, which follow them."""

    ndims_params = (1, 0, 1, 0)

    def shown(self, parameters: Sequence[Tensor]) -> list[Tensor]:
        return list(parameters[:2])

    def logp(self, value: Tensor, mu: Tensor, rho: Tensor, adjusted_mu: Tensor, adjusted_rho: Tensor) -> Tensor:  # type: ignore[override]
        return self.pseudo_likelihood(value, adjusted_mu, adjusted_rho)


@remembering_call
def autologistic(
    formula: str, data: Table, W: GraphLike, *, area: Hashable = None, priors: Priors = None, trials: Column = 1
) -> pm.Model:
    """A `carpm.AutoLogistic` regression, with flat priors. Its fit is a **pseudo-posterior**.

    The pseudo-likelihood counts each edge twice, so its curvature is adjusted to the estimate's sampling
    variance, which is simulated when the model is built. There is no evidence. Every area needs a response.

    Parameters
    ----------
    formula, data, W, area
        As in `car`.
    priors : dict, optional
        For "beta" or "rho".
    trials : int, str or array

    References
    ----------
    Besag (1975); Ribatet, Cooley and Davison (2012).
    """
    design = build_design(formula, data, W, area, {"trials": 1 if trials is None else trials})
    return _auto_model("autologistic", design, priors)


@remembering_call
def auto_poisson(formula: str, data: Table, W: GraphLike, *, area: Hashable = None, priors: Priors = None) -> pm.Model:
    """A `carpm.AutoPoisson` regression, with flat priors and ρ ≤ 0. Its fit is a **pseudo-posterior**.

    See `autologistic`. Data that show a positive interaction are refused, since no such model exists.
    """
    return _auto_model("auto_poisson", build_design(formula, data, W, area), priors)


def _auto_model(template: str, design: Design, priors: Priors) -> pm.Model:
    graph = design.require_graph()
    design.require_one_row_each()
    design.require_complete(template)
    X, y = design.X, design.y
    trials = design.columns.get("trials")
    check_counts(y, design.labels, trials=trials)
    design.check_estimable(design.has_response, spare=2)
    law = _AdjustedAutoLaw(graph, trials)
    check_rank(np.column_stack([X, graph.sparse @ y]), [*design.coefficients, "(the sum of the neighbours)"])
    user_priors = UserPriors(priors, ["beta", "rho"])
    # The simulation visits the areas in an order that does not depend on the graph's.
    order = np.argsort(canonical_ranks(design.ids))
    ordered = AutoModel(graph.sparse[order][:, order], None if trials is None else trials[order])
    estimate, root, adjustment = curvature_adjustment(ordered, X[order], y[order])
    rho_hat, rho_se = estimate[-1], abs(root[-1, -1])
    if trials is None:
        refuse_positive_rho(rho_hat - 3 * rho_se)
    with new_model(coef=design.coefficients, area=design.ids) as model:
        rho_transform = NegativeSoftplus(rho_hat, rho_se) if trials is None else Affine(rho_hat, np.array([[rho_se]]))
        bounds = (-np.inf, 0.0) if trials is None else None
        rho = user_priors.add("rho", FlatPrior((), rho_transform).dist, bounds=bounds)
        rotation = Affine(estimate[:-1], root[:-1, :-1])
        flat = FlatPrior((X.shape[1],), InterceptScaledAffine(rotation, X), ndims_params=(0, 1))
        shift = rotation.inverse @ root[:-1, -1] / root[-1, -1] * (rho - rho_hat)
        beta = user_priors.add_beta(rotation, lambda: flat.dist(1.0, shift))
        adjusted = estimate + batched_matvec(adjustment, pt.concatenate([beta, rho[None]]) - estimate)
        response = law.dist(batched_matvec(X, beta), rho, batched_matvec(X, adjusted[:-1]), adjusted[-1])
        model.register_rv(response, "y", observed=y, dims=("area",))
    warn_of_components(graph)
    return AutoModelRecipe(Settings(template, note=NOTE), design, user_priors).attach(model)
