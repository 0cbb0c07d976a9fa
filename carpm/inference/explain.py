"""Choose how to fit a model, and say why."""

from typing import NamedTuple

import pymc as pm

from carpm.base import CarpmError, listing, warn
from carpm.graph.evaluation import Declined
from carpm.graph.reader import read
from carpm.graph.reading import Reading
from carpm.models.lag_probit import ProbitRecipe
from carpm.models.recipe import recipe_of, unchanged_recipe


class Choice(NamedTuple):
    method: str
    reason: str
    reading: Reading | None = None
    may_fall_back: bool = False  # to NUTS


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
    """Say how `sample` would fit a model by default, and why.

    Parameters
    ----------
    model : pm.Model, optional
        By default, that of the enclosing ``with`` block.

    Returns
    -------
    Explanation
        It has the `method` and the `reason` for it. For a latent Gaussian model, `latent` and
        `hyperparameters` list the names of its variables. Those that no data depend on are in neither list.
    """
    method, reason, reading, _ = choose(model_or_context(model), "auto", [])
    latent, theta = (reading.latent, reading.theta.rvs) if reading else ((), ())
    return Explanation(method, [rv.name for rv in latent], [rv.name for rv in theta], reason)


def model_or_context(model: pm.Model | None) -> pm.Model:
    if isinstance(model, int):
        raise CarpmError(f"The first argument is the model. Write carpm.sample(draws={model}).")
    if model is None and (model := pm.Model.get_context(error_if_none=False)) is None:
        raise CarpmError("There is no model. Pass one, or call carpm.sample inside 'with model:'.")
    return model


def choose(model: pm.Model, method: str, for_nuts: list[str]) -> Choice:
    """`for_nuts` names the arguments that were given, and that only NUTS takes."""
    if for_nuts and method in ("exact", "ep"):
        warn(f"method={method!r} takes no {listing(for_nuts)}. Leave that out, or pass method='nuts'.")
    method = "nuts" if for_nuts and method == "auto" else method
    if method in ("auto", "exact"):
        try:
            unchanged_recipe(model, "Exact sampling").exact()
        except CarpmError:
            if method == "exact":
                raise
        else:
            return Choice("exact", "Its posterior has a closed form.")
    reason = "It is a latent Gaussian model. If expectation propagation fails its own checks, NUTS takes over."
    if isinstance(recipe := recipe_of(model), ProbitRecipe) and model.is_unchanged() and not recipe.user_priors.given:
        return Choice("nuts" if method == "nuts" else "ep", reason, None, method == "auto")
    try:
        reading = read(model)
    except Declined as cause:
        if method == "ep":
            raise CarpmError(f"Expectation propagation cannot fit this model: {cause}. Use method='nuts'.") from None
        return Choice("nuts", f"Expectation propagation cannot fit it: {cause}.")
    return Choice("nuts" if method == "nuts" else "ep", reason, reading, method == "auto")
