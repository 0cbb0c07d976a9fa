"""Write a mixed model as a PyMC model."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from carpm.base import Array, orthonormal
from carpm.compat import Tensor
from carpm.distributions.censored import CensoredCounts
from carpm.distributions.responses import weighted
from carpm.distributions.transforms.affine import Affine
from carpm.formula.levels import storable
from carpm.models.families import Parameter
from carpm.models.glmm_recipe import PREDICTED_ETA, GLMMRecipe
from carpm.models.recipe import new_model
from carpm.models.rows import Rows

ZEROS_SD = 2.5  # of the log odds of a zero, and of what a standard deviation of a covariate adds to it


def assemble(recipe: GLMMRecipe) -> pm.Model:
    design, rows, user_priors = recipe.design, recipe.rows, recipe.user_priors
    labels = design.labels[recipe.used][~rows.is_censored]
    dim = "area" if labels.equals(design.ids) else "observed_area" if labels.is_unique else "row"
    coords = {"coef": design.coefficients, "area": design.ids}
    coords[dim] = design.rows[recipe.used][~rows.is_censored] if dim == "row" else labels
    coords |= {"zeros_coef": recipe.zeros.coefficients} if recipe.zeros else {}
    coords |= {"predicted_row": design.rows[design.predictable]} if recipe.scratch_variables else {}
    for effect in recipe.sampled:
        coords |= {name: storable(axis) for name, axis in zip(effect.dims, effect.axes) if name != "area"}
    rotation, largest_sigma = rough_fit(rows)
    priors = {name: prior(largest_sigma) for name, prior in rows.family.parameters.items()}
    priors |= {"zeros_beta": _zeros_prior(rows.zeros)} if recipe.zeros else {}
    priors |= {name: prior for effect in recipe.sampled for name, prior in effect.priors(largest_sigma).items()}
    with new_model(**coords) as model:
        for name in recipe.parameters:
            user_priors.add(name, priors[name].prior, ("zeros_coef",) * (name == "zeros_beta"), *priors[name][1:])
        user_priors.add_beta(rotation)
        for effect in recipe.effects:
            effect.add(model)
        if recipe.scratch_variables:
            eta = recipe.all_rows.predictor.of_rows(design.predictable).expression(model)
            pm.Deterministic(PREDICTED_ETA, eta, dims="predicted_row")
        _add_responses(model, rows, dim)
    return recipe.attach(model)


def rough_fit(rows: Rows) -> tuple[Affine, float]:
    """Return β's rough posterior, by weighted least squares on the link's scale; and the largest plausible σ."""
    link, (basis, change, _), y = rows.family.link, orthonormal(rows.predictor.X), (rows.low + rows.high) / 2
    variances = np.zeros(len(y))
    if rows.family.counts:  # each row is given one more case, at the overall rate
        y = (y + 1) / (rows.size + (rows.size.sum() + 1) / (y.sum() + 0.5))
        variances = 1 / (rows.size * link.slope(y) + 1e-3)
    eta = link.forward(y) - rows.predictor.offset
    spread = float(np.std(eta - basis @ (basis.T @ eta)))
    root = change @ np.linalg.inv(np.linalg.cholesky((basis.T / (spread**2 + variances)) @ basis).T)
    return Affine(change @ (basis.T @ eta), root), 3 * spread if link.name == "identity" else 1.0


def _zeros_prior(X: Array) -> Parameter:
    """It is the same however the covariates are shifted, scaled or coded."""
    root = orthonormal(X)[1] * np.sqrt(len(X))
    centre = np.zeros(len(root))
    return Parameter(partial(pm.MvNormal.dist, centre, ZEROS_SD**2 * root @ root.T), None, Affine(centre, root))


def _add_responses(model: pm.Model, rows: Rows, dim: str) -> None:
    is_weighted = (rows.weights != 1).any()
    if len((known := rows.subset(~rows.is_censored)).low):
        counts, inputs = partial(_distribution, known), _inputs(model, known)
        y = weighted(counts, known.weights, *inputs) if is_weighted else counts(*inputs)
        model.register_rv(y, "y", observed=known.low, dims=(dim,))
    if len((hidden := rows.censored).low):
        inputs, weights = _inputs(model, hidden), hidden.weights if is_weighted else None
        ranges = CensoredCounts(inputs, partial(_distribution, hidden), hidden.low, hidden.high, weights)
        pm.Potential("y_censored", ranges(*inputs))


def _inputs(model: pm.Model, rows: Rows) -> list[Tensor]:
    """Return η and the family's own parameters."""
    by_row = {"psi": pt.sigmoid(-(rows.zeros * model["zeros_beta"]).sum(axis=1))} if rows.zeros.shape[1] else {}
    own = [by_row[name] if name in by_row else model[name] for name in rows.family.parameters]
    return [rows.predictor.expression(model), *own]


def _distribution(rows: Rows, eta: Tensor, *own: Tensor) -> Tensor:
    return rows.family.distribution(eta, rows.sizes(), *own)
