"""What a template remembers about the model that it built."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

import pandas as pd
import pymc as pm
from numpy.random import Generator

from carpm.base.errors import CarpmError
from carpm.base.types import Array
from carpm.neighbors import Neighbors
from carpm.posterior.exact import Posterior
from carpm.posterior.maximum import Estimate
from carpm.tables.design import Design

R = TypeVar("R", bound="Recipe")

# Draws by variable, with the chains end to end; and results with the name and labels of their last axis.
Samples = Mapping[str, Array]
Labelled = tuple[Array, str, pd.Index]


@dataclass(eq=False)
class Recipe:
    """A template overrides what it can offer, so that the inference calls need no branch for it."""

    template: str
    design: Design
    graph: Neighbors | None
    attrs: dict[str, Any]  # recorded in each fit
    fingerprint: list[Any] = field(init=False, default_factory=list)

    per_area_variables: ClassVar[tuple[str, ...]] = ()  # left out of a fit that would be too large

    def exact(self) -> Posterior:
        """The closed-form posterior, or an error that says why there is none."""
        raise CarpmError(f"A {self.template} model has no closed-form posterior or evidence; it is fitted by NUTS.")

    def maximize(self, reml: bool) -> Estimate:
        raise CarpmError("mle takes the independent, car, sar, spatial_lag and icar templates.")

    def null_precisions(self) -> Array | float:
        """The diagonal of Q where there is no dependence."""
        return 1.0

    def predictions(self, samples: Samples, rng: Generator, per_area: bool) -> dict[str, Labelled]:
        """Draws of what the model integrates out."""
        return {}

    def log_likelihood(self, samples: Samples) -> Labelled | None:
        """Leave-one-out densities, where the template has better ones than its distributions give."""
        return None

    def residuals(self, samples: Samples, rng: Generator) -> tuple[Array, Array, Array]:
        """Residuals of the data and of replicates, by draw and area, and the positions of those areas."""
        raise CarpmError("This check takes the Gaussian templates with one graph, and glmm.")

    def attach(self, model: pm.Model) -> pm.Model:
        self.fingerprint = _fingerprint(model)
        model._carpm_recipe = self
        return model

    def describes(self, model: pm.Model) -> bool:
        """Whether the model is still as it was built."""
        now = _fingerprint(model)
        return len(now) == len(self.fingerprint) and all(a is b for a, b in zip(now, self.fingerprint))


def recipe_of(model: pm.Model) -> Recipe | None:
    if not isinstance(model, pm.Model):
        raise CarpmError(f"Expected a pm.Model, such as carpm.models.car returns, not {type(model).__name__}.")
    return getattr(model, "_carpm_recipe", None)


def unchanged_recipe(model: pm.Model, purpose: str) -> Recipe:
    recipe = recipe_of(model)
    if recipe is None or not recipe.describes(model):
        state = "did not come straight from a template" if recipe is None else "was changed after it was built"
        raise CarpmError(f"{purpose} needs a model as carpm.models built it, and this one {state}. Fit it by NUTS.")
    return recipe


def recipe_as(model: pm.Model, kind: type[R], needed: str) -> R:
    recipe = recipe_of(model)
    if not isinstance(recipe, kind):
        raise CarpmError(f"This needs a model from {needed}.")
    return recipe


def new_model(**coords: Any) -> pm.Model:
    """A model of its own, even if the template is called inside another's context."""
    return pm.Model(
        coords={name: pd.Index(labels, tupleize_cols=False).tolist() for name, labels in coords.items()},
        model=None,
    )


def _fingerprint(model: pm.Model) -> list[Any]:
    variables = [*model.basic_RVs, *model.potentials, *model.named_vars.values()]
    return [*variables, *(model.rvs_to_values[rv] for rv in model.observed_RVs)]
