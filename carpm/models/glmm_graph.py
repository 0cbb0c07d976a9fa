"""A mixed model's description as a PyMC model."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp

from carpm.base import Array
from carpm.compat import Tensor
from carpm.formula.design import Design
from carpm.formula.levels import storable
from carpm.latent.observations import Observations
from carpm.models.effect import Effect
from carpm.models.latent_description import LatentDescription
from carpm.models.preconditioner import Preconditioner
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


def assemble(family: str, design: Design, preconditioner: Preconditioner, user_priors: UserPriors) -> TemplateModel:
    description, rows = preconditioner.description, preconditioner.rows
    labels = design.labels[description.used][~rows.is_censored]
    dim = "area" if labels.equals(design.ids) else "observed_area" if labels.is_unique else "row"
    coords = {"coef": design.coefficients, "area": design.ids}
    coords[dim] = design.rows[description.used][~rows.is_censored] if dim == "row" else labels
    for effect in description.sampled:
        coords |= {name: storable(axis) for name, axis in zip(effect.dims, effect.axes) if name != "area"}
    predicted = {e: places for e in description.effects if len(places := predicted_places(e, design))}
    predicted_dims = {e: "predicted_area" if e is description.main else e.named("predicted") for e in predicted}
    coords |= {predicted_dims[e]: design.ids[at] if e is description.main else at for e, at in predicted.items()}
    with new_model(**coords) as model:
        theta = _add_parameters(description, user_priors)
        auxiliary = theta.get(rows.family.auxiliary or "")
        weight, information = preconditioner.sites(auxiliary)
        flat, rotation = preconditioner.for_beta(theta, weight)
        earlier = [user_priors.add("beta", flat, ("coef",), transform=rotation)]
        eta = matvec(sp.csr_array(description.X), earlier[0])
        if description.offset.any():
            eta += description.offset
        for effect in preconditioner.order:
            values = effect.add(theta, *preconditioner.site_of(effect, weight, information - weight * eta, earlier))
            earlier.append(values)
            eta += matvec(effect.design[description.used], values)
            if effect in predicted:
                at = model[effect.name].flatten()[predicted[effect]]
                pm.Deterministic(at_predicted(effect), at, dims=predicted_dims[effect])
        _add_response(_RESPONSES[family], rows, eta, auxiliary, dim)
    return model


def _add_parameters(description: LatentDescription, user_priors: UserPriors) -> dict[str, Tensor]:
    def add(name: str, default: Callable[[], Tensor], bounds: tuple[float, float]) -> None:
        description.parameters[name] = user_priors.add(name, default, bounds=bounds), bounds

    if name := description.rows.family.auxiliary:
        default, bounds = _AUXILIARY_PRIORS[name]
        add(name, partial(default, description.largest_sigma), bounds)
    for effect in description.sampled:
        add(effect.named("sigma"), partial(PCSigma.dist, description.largest_sigma * effect.sigma_unit), (0, np.inf))
        for part, dependence in effect.prior.dependence.items():
            add(effect.named(part), dependence.prior, dependence.bounds)
    return {name: rv for name, (rv, _) in description.parameters.items()}


def _add_response(
    response: Callable[[Tensor, Array, Tensor], Tensor], rows: Observations, eta: Tensor, auxiliary: Tensor, dim: str
) -> None:
    known = ~rows.is_censored
    if known.any():
        y = response(eta if known.all() else eta[known.nonzero()], rows.size[known], auxiliary)
        pm.modelcontext(None).register_rv(y, "y", observed=rows.low[known], dims=(dim,))
    if rows.is_censored.any():
        hidden = response(eta[rows.is_censored.nonzero()], rows.size[rows.is_censored], auxiliary)
        log_densities = pm.logp(hidden, rows.range_values.astype("int64"), warn_rvs=False)
        pm.Potential("y_censored", pt.logsumexp(log_densities + np.maximum(rows.log_mask, -1e30), axis=0).sum())
