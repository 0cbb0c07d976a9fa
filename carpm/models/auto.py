"""Autologistic and auto-Poisson regressions, by an adjusted pseudo-likelihood."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from carpm.base.errors import CarpmError
from carpm.base.types import Tensor
from carpm.distributions.auto import AutoLaw, refuse_attraction
from carpm.distributions.base import Block
from carpm.distributions.flat import Affine, Flat, Negative, Steered, times
from carpm.models.overrides import Overrides, Priors
from carpm.models.recipe import Recipe, new_model
from carpm.neighbors.components import SEPARATE, warn_of_components
from carpm.neighbors.ids import canonical_ranks
from carpm.posterior.pseudo import adjusted
from carpm.structures.auto import AutoModel
from carpm.tables.checks import check_rank
from carpm.tables.counts import check_counts
from carpm.tables.design import on_graph

NOTE = "pseudo-posterior: a pseudo-likelihood, with its curvature adjusted so that intervals cover"


@dataclass(eq=False)
class Auto(Recipe):
    def exact(self) -> Any:
        raise CarpmError(
            f"An {self.template} model has only a pseudo-likelihood, so it has no evidence and no exact draws. "
            "Fit its pseudo-posterior by NUTS."
        )


class _Adjusted(AutoLaw):
    """Draws use μ and ρ; the pseudo-likelihood uses their adjusted forms, which follow them."""

    ndims = (1, 0, 1, 0)

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:  # type: ignore[override]
        return self.pseudo_likelihood(value, *parameters[2:])


def autologistic(
    formula: str, data: pd.DataFrame, W: Any, *, area: Any = None, priors: Priors = None, trials: Any = 1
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
    return _auto("autologistic", formula, data, W, area, priors, 1 if trials is None else trials)


def auto_poisson(formula: str, data: pd.DataFrame, W: Any, *, area: Any = None, priors: Priors = None) -> pm.Model:
    """A `carpm.AutoPoisson` regression, with flat priors and ρ ≤ 0. Its fit is a **pseudo-posterior**.

    See `autologistic`. Data that show a positive interaction are refused, since no such model exists.
    """
    return _auto("auto_poisson", formula, data, W, area, priors, None)


def _auto(template: str, formula: str, data: pd.DataFrame, W: Any, area: Any, priors: Priors, trials: Any) -> pm.Model:
    design, graph = on_graph(formula, data, W, area, {"trials": trials})
    design.require_one_row_each()
    design.require_complete(template)
    X, y = design.X, design.y
    trials = design.columns.get("trials")
    check_counts(y, design.labels, trials=trials)
    design.check_estimable(design.seen, spare=2)
    law = _Adjusted(graph, trials)
    check_rank(np.column_stack([X, graph.sparse @ y]), [*design.coefficients, "(the sum of the neighbours)"])
    overrides = Overrides(priors, ["beta", "rho"])
    # The simulation visits the areas in an order that does not depend on the graph's.
    order = np.argsort(canonical_ranks(design.ids))
    ordered = AutoModel(graph.sparse[order][:, order], None if trials is None else trials[order])
    estimate, root, magnifier = adjusted(ordered, X[order], y[order])
    best, error = estimate[-1], abs(root[-1, -1])
    if trials is None:
        refuse_attraction(best - 3 * error)
    with new_model(coef=design.coefficients, area=design.ids) as model:
        frame = Negative(best, error) if trials is None else Affine(best, np.array([[error]]))
        bounds = (-np.inf, 0.0) if trials is None else None
        rho = overrides.add("rho", lambda: Block.from_law(Flat((), frame), [0.0]), bounds=bounds)
        rotated = Affine(estimate[:-1], root[:-1, :-1])
        steered = Flat((X.shape[1],), Steered(rotated.centre, rotated.matrix, np.zeros(X.shape[1])), ndims=(0, 1))
        shift = rotated.inverse @ root[:-1, -1] / root[-1, -1] * (rho - best)
        beta = overrides.add("beta", lambda: Block.from_law(steered, [1.0, shift]), ("coef",), transform=rotated)
        moved = estimate + times(magnifier, pt.concatenate([beta, rho[None]]) - estimate)
        response = Block.from_law(law, [times(X, beta), rho, times(X, moved[:-1]), moved[-1]])
        model.register_rv(response, "y", observed=y, dims=("area",))
    warn_of_components(graph, SEPARATE)
    return Auto(template, design, graph, {"note": NOTE}).attach(model)
