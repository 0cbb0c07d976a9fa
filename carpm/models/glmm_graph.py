"""Write a mixed model as a PyMC model."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp

from carpm.base import Array, orthonormal
from carpm.compat import Tensor
from carpm.distributions.censored import CensoredCounts
from carpm.distributions.transforms.affine import Affine
from carpm.formula.design import Design
from carpm.formula.levels import storable
from carpm.latent.observations import Observations
from carpm.models.effect import Effect
from carpm.models.glmm_parts import GLMMParts
from carpm.models.recipe import TemplateModel, new_model
from carpm.models.user_priors import UserPriors
from carpm.ops.sparse import matvec
from carpm.priors import PCSigma

_RESPONSES: dict[str, Callable[[Tensor, Array, Tensor], Tensor]] = {
    "poisson": lambda eta, size, _: pm.Poisson.dist(size * pt.exp(eta)),
    "negative_binomial": lambda eta, size, alpha: pm.NegativeBinomial.dist(mu=size * pt.exp(eta), alpha=alpha),
    "zero_inflated_poisson": lambda eta, size, psi: pm.ZeroInflatedPoisson.dist(psi, size * pt.exp(eta)),
    "binomial": lambda eta, size, _: pm.Binomial.dist(size.astype("int64"), logit_p=eta),
    "bernoulli": lambda eta, size, _: pm.Bernoulli.dist(logit_p=eta),
    "gaussian": lambda eta, size, noise: pm.Normal.dist(eta, size if noise is None else noise),
}
# For each family's own parameter: its default prior, given the largest plausible standard deviation; its bounds.
_AUXILIARY_PRIORS: dict[str, tuple[Callable[[float], Tensor], tuple[float, float]]] = {
    "alpha": (lambda upper: pm.InverseGamma.dist(1, 1), (0, np.inf)),
    "psi": (lambda upper: pm.Beta.dist(1, 1), (0, 1)),
    "noise": (PCSigma.dist, (0, np.inf)),
}


def predicted_places(effect: Effect, design: Design) -> Array:
    """The values of an effect by area that predictions need, which a fit keeps even if it leaves out the rest."""
    return np.unique(effect.places[design.predictable]) if effect.is_by_area else np.empty(0, dtype=int)


def at_predicted(effect: Effect) -> str:
    return f"{effect.name}_at_predicted"


def assemble(family: str, design: Design, description: GLMMParts, user_priors: UserPriors) -> TemplateModel:
    rows = description.rows
    labels = design.labels[description.used][~rows.is_censored]
    dim = "area" if labels.equals(design.ids) else "observed_area" if labels.is_unique else "row"
    coords = {"coef": design.coefficients, "area": design.ids}
    coords[dim] = design.rows[description.used][~rows.is_censored] if dim == "row" else labels
    for effect in description.sampled:
        coords |= {name: storable(axis) for name, axis in zip(effect.dims, effect.axes) if name != "area"}
    predicted = {e: places for e in description.effects if len(places := predicted_places(e, design))}
    predicted_dims = {e: "predicted_area" if e is description.main else e.named("predicted") for e in predicted}
    coords |= {predicted_dims[e]: design.ids[at] if e is description.main else at for e, at in predicted.items()}
    rotation, largest_sigma = _rough_fit(description)
    with new_model(**coords) as model:
        theta = _add_parameters(description, user_priors, largest_sigma)
        eta = matvec(sp.csr_array(description.X), user_priors.add_beta(rotation))
        if description.offset.any():
            eta += description.offset
        for effect in description.effects:
            if effect.levels is not None:
                effect.levels.add(theta)
            values = effect.add(theta)
            eta += matvec(effect.design[description.used], values)
            if effect in predicted:
                pm.Deterministic(at_predicted(effect), values[predicted[effect]], dims=predicted_dims[effect])
        _add_response(_RESPONSES[family], rows, eta, theta.get(rows.family.auxiliary or ""), dim)
    return model


def _rough_fit(description: GLMMParts) -> tuple[Affine, float]:
    """Return β's rough posterior, by weighted least squares on the link's scale; and the largest plausible σ."""
    rows, (basis, change, _) = description.rows, orthonormal(description.X)
    eta = rows.family.initial_eta((rows.low + rows.high) / 2, rows.size)
    gamma = basis.T @ (eta - description.offset)
    spread = float(np.std(eta - description.offset - basis @ gamma))
    variances = spread**2 + (1 / (rows.first_sites(eta, 0.5).precision + 1e-3) if rows.family.counts else 0 * eta)
    root = change @ np.linalg.inv(np.linalg.cholesky((basis.T / variances) @ basis).T)
    return Affine(change @ gamma, root), 1.0 if rows.family.counts else 3 * spread


def _add_parameters(description: GLMMParts, user_priors: UserPriors, largest_sigma: float) -> dict[str, Tensor]:
    priors: dict[str, tuple[Callable[[], Tensor], tuple[float, float]]] = {}
    if name := description.rows.family.auxiliary:
        priors[name] = partial(_AUXILIARY_PRIORS[name][0], largest_sigma), _AUXILIARY_PRIORS[name][1]
    for effect in description.sampled:
        priors[effect.named("sigma")] = partial(PCSigma.dist, largest_sigma * effect.sigma_unit), (0, np.inf)
        priors |= {effect.named(part): dependence for part, dependence in effect.prior.dependence.items()}
    return {name: user_priors.add(name, default, bounds=bounds) for name, (default, bounds) in priors.items()}


def _add_response(
    response: Callable[[Tensor, Array, Tensor], Tensor], rows: Observations, eta: Tensor, auxiliary: Tensor, dim: str
) -> None:
    known = ~rows.is_censored
    if known.any():
        y = response(eta if known.all() else eta[known.nonzero()], rows.size[known], auxiliary)
        pm.modelcontext(None).register_rv(y, "y", observed=rows.low[known], dims=(dim,))
    if rows.is_censored.any():
        hidden = rows.subset(rows.is_censored)
        inputs = [eta[rows.is_censored.nonzero()], *([] if auxiliary is None else [auxiliary])]
        pm.Potential("y_censored", CensoredCounts.of(response, hidden, inputs))
