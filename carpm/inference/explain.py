"""Say how a model would be fitted, and why."""

from typing import NamedTuple

import pymc as pm

from carpm.base import listing
from carpm.graph.evaluation import Declined
from carpm.graph.reader import read
from carpm.inference.sample import method_for, model_or_context
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import recipe_of


class Explanation(NamedTuple):
    method: str  # that `sample` takes by default
    latent: list[str]
    hyperparameters: list[str]
    reason: str

    def __str__(self) -> str:
        lines = {"method": self.method, "latent": listing(self.latent, 20)}
        lines |= {"hyperparameters": listing(self.hyperparameters, 20), "reason": self.reason}
        return "\n".join(f"{name}: {text}" for name, text in lines.items() if text)


def explain(model: pm.Model | None = None) -> Explanation:
    """Say how `sample` would fit a model, and whether ``method="ep"`` could.

    Parameters
    ----------
    model : pm.Model, optional
        By default, that of the enclosing ``with`` block.

    Returns
    -------
    Explanation
        It has the default `method` and the `reason` for it. For a latent Gaussian model, `latent` and
        `hyperparameters` list the names of its variables. Those that no data depend on are in neither list.
    """
    model = model_or_context(model)
    method, recipe = method_for(model, "auto"), recipe_of(model)
    offer = "It is a latent Gaussian model, so method='ep' can fit it too."
    if method == "exact":
        return Explanation(method, [], [], "Its posterior has a closed form.")
    if isinstance(recipe, GLMMRecipe) and model.is_unchanged():
        theta = list(recipe.description.parameters)
        return Explanation(method, [rv.name for rv in model.free_RVs if rv.name not in theta], theta, offer)
    if recipe is not None:
        return Explanation(method, [], [], "Among templates, expectation propagation fits only an unchanged glmm.")
    try:
        reading = read(model)
    except Declined as cause:
        return Explanation(method, [], [], f"Expectation propagation cannot fit it: {cause}.")
    return Explanation(method, [rv.name for rv in reading.latent], [rv.name for rv in reading.theta], offer)
