"""New rows under a mixed model."""

import numpy as np
import scipy.sparse as sp

from carpm.base import Array, CarpmError, listing
from carpm.formula.new_rows import NewRows
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.linear_predictor import LinearPredictor
from carpm.models.recipe import Samples
from carpm.models.rows import Rows
from carpm.models.terms.arguments import numbers

LARGEST_COUNT = 1e17


def needed(recipe: GLMMRecipe) -> list[str]:
    """Return the variables of a fit that the predictions read."""
    effects = [effect.own_name if effect.time and effect.shape[1:] else effect.name for effect in recipe.sampled]
    return ["beta", *recipe.parameters, *effects]


def predicted(recipe: GLMMRecipe, new: NewRows, samples: Samples, rng: np.random.Generator, is_mean: bool) -> Array:
    """Return them by draw and row."""
    family, values, ones = recipe.family, dict(samples), np.ones(len(new))
    for effect in recipe.effects:
        try:
            values[effect.name] = effect.values_at(new, samples, rng) * effect.by_at(new)
        except CarpmError as error:
            raise CarpmError(f"For {effect.text}: {error}") from None
    offsets = [numbers(new.argument(call.args[0].name)) for call in new.design.calls if call.kind == "offset"]
    designs = {effect.name: sp.eye_array(len(new), format="csr") for effect in recipe.effects}
    predictor = LinearPredictor(_covariates(recipe, new), sum(offsets, 0 * ones), designs)
    zeros = NewRows(recipe.zeros, new.data, None, {}).covariates() if recipe.zeros else np.empty((len(new), 0))
    size = new.size(family.size) if family.size and (family.counts or not is_mean) else None
    rows = Rows(family, predictor, zeros, np.nan * ones, np.nan * ones, ones if size is None else size, ones, 0 * ones)
    with np.errstate(all="ignore"):
        mean = rows.moments(values)[0]
    if family.counts and (is_absurd := ~(mean < LARGEST_COUNT).all(axis=0)).any():
        raise CarpmError(
            f"Some draws of the new rows {listing(new.labels[is_absurd])} expect over {LARGEST_COUNT:g} cases. Check "
            "that their covariates are in the fit's units, and their periods not far past its last."
        )
    return mean if is_mean else rows.draw(values, rng)


def _covariates(recipe: GLMMRecipe, new: NewRows) -> Array:
    """Return the formula's, and then those that the effects leave to β."""
    X, joined = new.covariates(), {name: x for e in recipe.effects for name, x in e.left_to_beta(new).items()}
    if recipe.trend.size:
        joined |= {f"trend[{k}]": slope for k, slope in enumerate(recipe.trend[new.areas].T)}
    names = new.design.coefficients[X.shape[1] :]
    return np.column_stack([X, *(joined[name if name in joined else name.removesuffix("_line")] for name in names)])
