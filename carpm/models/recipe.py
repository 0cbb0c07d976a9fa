"""What a template remembers about the model that it built."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from numpy.random import Generator

from carpm import compat
from carpm.base import Array, CarpmError, Sparse, listing
from carpm.compat import Tensor
from carpm.formula.checksums import Checksums, checksums
from carpm.formula.design import Design
from carpm.formula.new_rows import NewRows
from carpm.likelihood.profile import Estimate, maximize
from carpm.linalg.marginals import Marginal
from carpm.models.user_priors import UserPriors
from carpm.neighbors import as_coordinate
from carpm.regression.reduced import ReducedRegression
from carpm.structures.autoregression import SARStructure
from carpm.structures.base import IndependentStructure
from carpm.validation.folds import Folds
from carpm.validation.mixture import HeldOut

R = TypeVar("R", bound="Recipe")
# Draws by variable, with the chains end to end; and results with the name and labels of their last axis.
Samples = Mapping[str, Array]
LabelledDraws = tuple[Array, str, pd.Index]
NO_PREDICTIONS = (
    "predict takes a model from independent, car, sar, spatial_lag, icar or glmm. For any other, use "
    "pm.sample_posterior_predictive."
)


class Settings(NamedTuple):
    """What a template was asked for. A fit's attrs record those that apply."""

    template: str
    kind: str | None = None
    prior: str | None = None
    rho_bounds: list[float] | None = None
    durbin: int | None = None  # netCDF has no booleans
    shared_rho: int | None = None
    family: str | None = None
    field: str | None = None
    note: str | None = None
    terms: str | None = None  # their names, in order of the alphabet
    parts: str | None = None  # if the map has several
    future: str | None = None  # if the table has rows for it
    link: str | None = None  # if it is not the family's usual one
    between: str | None = None
    joined: str | None = None  # the effects' names
    time: str | None = None  # a panel's column
    effects: str | None = None
    has_error: int | None = None  # beside a lag

    def as_attrs(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}


class HasEvidence(Protocol):
    def log_evidence(self) -> float: ...


class Call(NamedTuple):
    """The call that built a model, for its report."""

    formula: str
    text: str
    warnings: list[str]


@dataclass(eq=False)
class Recipe:
    """A template overrides what it can offer, so that the inference calls need no branch for it."""

    settings: Settings
    design: Design
    user_priors: UserPriors

    call = Call("", "", [])
    has_risks = False
    has_field = False  # a fit has effects by area
    why_not_exact = "A {} model has no closed-form posterior or evidence; it is fitted by NUTS."
    null_is_on_bound = False  # no dependence is a bound of the parameter's range

    @property
    def dependence(self) -> str | None:
        """The name of the parameter of spatial dependence."""
        return "rho"

    @property
    def lag_structure(self) -> SARStructure | None:
        """That of the response's own spatial lag."""
        return None

    @property
    def dependences(self) -> list[str]:
        return [self.dependence] if self.dependence else []

    @property
    def has_impacts(self) -> bool:
        """Whether β is not the whole effect of a covariate."""
        return self.lag_structure is not None or bool(self.design.lagged)

    @property
    def used(self) -> Array:
        """Which of the design's rows are in the likelihood."""
        return self.design.has_response

    @property
    def ranges(self) -> tuple[Array, Array]:
        """The least and the most that each of those rows' responses can be."""
        return self.design.y[self.used], self.design.y[self.used]

    @property
    def per_area_variables(self) -> list[str]:
        """Those that are left out of a fit that would be too large."""
        return []

    @property
    def fields(self) -> list[str]:
        """Those of them whose marginals it keeps."""
        return []

    @property
    def added_variables(self) -> list[str]:
        """Those that a fit has and the model does not."""
        return [*(["spatial"] if self.has_field else []), *(["y_missing"] if self.design.predictable.any() else [])]

    @property
    def scratch_variables(self) -> list[str]:
        """Those that are sampled only for the sake of predictions."""
        return []

    def values_per_draw(self, per_area: bool) -> int:
        """Of the large variables in a fit."""
        return 2 * len(self.design.ids) if per_area else 0

    def exact(self) -> object:
        """The closed-form posterior, or an error that says why there is none."""
        raise CarpmError(self.why_not_exact.format(self.settings.template))

    def exact_draws(self, count: int, rng: Generator) -> dict[str, Array]:
        raise CarpmError(self.why_not_exact.format(self.settings.template))

    def for_evidence(self) -> HasEvidence:
        raise CarpmError(self.why_not_exact.format(self.settings.template))

    def require_default_priors(self) -> None:
        if self.user_priors.given:
            raise CarpmError(
                f"With your own priors on {listing(self.user_priors.given)} there is no closed-form posterior or "
                "evidence. Fit the model by NUTS, and compare it by leave-one-out."
            )

    def cross_validate(self, folds: Folds) -> HeldOut | None:
        """Predictions of held-out rows that need no draws, where there are any."""
        return None

    def maximize(self, reml: bool) -> Estimate:
        raise CarpmError("mle takes the independent, car, sar, spatial_lag and icar templates.")

    def dependence_estimate(self, estimate: Estimate) -> float | pd.Series:
        return float(estimate.dependence[0])

    def null_precisions(self) -> Array | float:
        """The diagonal of Q where there is no dependence."""
        return 1.0

    def null_likelihood(self, reml: bool) -> float:
        """The maximised log likelihood at ρ = 0, where a CAR model keeps its unequal variances."""
        design, rows = self.design, self.design.has_response
        root = np.sqrt(np.broadcast_to(self.null_precisions(), len(design.ids))[design.positions[rows]])
        X, y = design.X[rows] * root[:, None], design.y[rows] * root
        weighted = ReducedRegression(IndependentStructure(np.ones(len(y), dtype=bool)), X, y)
        return maximize(weighted, reml).log_likelihood + float(np.log(root).sum())

    def predictions(self, samples: Samples, rng: Generator, per_area: bool) -> dict[str, LabelledDraws]:
        """Draws of what the model integrates out."""
        return {}

    def predict(self, rows: NewRows, samples: Samples, rng: Generator, is_mean: bool) -> Array:
        """By draw and row."""
        raise CarpmError(NO_PREDICTIONS)

    def log_likelihood(self, samples: Samples) -> LabelledDraws | None:
        """Leave-one-out densities, where the template has better ones than its distributions give."""
        return None

    def held_out_replicates(self, samples: Samples, rng: Generator) -> Array | None:
        """Draws that go with those densities, where the distributions would not give them."""
        return None

    def marginals(self, samples: Samples) -> dict[str, Marginal]:
        """What stands in for the draws by area, in a fit that does not keep them."""
        return {}

    def residuals(self, samples: Samples, rng: Generator) -> tuple[Array, Array, Array]:
        """Residuals of the data and of replicates, by draw and area, and the positions of those areas."""
        raise CarpmError("This check takes the Gaussian templates with one graph, and glmm.")

    def moment_orders(self) -> dict[str, float | pd.Series]:
        """For variables with heavy tails, the order from which their moments are infinite; by label if it varies."""
        return {}

    def adds_per_area(self) -> bool:
        """Whether a fit would lose results if its model lost this recipe."""
        return False

    def matrices(self) -> list[Sparse]:
        """All that the model reads of its graph."""
        return [self.design.require_graph().sparse]

    def marks(self) -> dict[str, Array]:
        """For each row, numbers that change with anything else that the model reads."""
        return {}

    @cached_property
    def checksums(self) -> Checksums:
        return checksums(self.design, self.matrices(), self.marks())

    def attach(self, model: "TemplateModel") -> pm.Model:
        model.recipe, model.as_built, self.own_variables = self, _nodes(model), set(model.named_vars)
        compat.protect_observed(model)
        for rv in model.basic_RVs if self.adds_per_area() else ():
            rv.tag.carpm_template = self.settings.template  # a tag outlives pm.do and pm.observe
        return model


class TemplateModel(pm.Model):
    """A model that remembers its recipe, as do its copies."""

    recipe: Recipe | None = None
    as_built: Sequence[Tensor] = ()

    def is_unchanged(self) -> bool:
        now = _nodes(self)
        return len(now) == len(self.as_built) and all(a is b for a, b in zip(now, self.as_built))

    def copy(self) -> pm.Model:
        clone = TemplateModel(model=None)
        clone.__dict__.update(vars(super().copy()), str_repr=clone.str_repr, recipe=self.recipe)
        clone.as_built = _nodes(clone) if self.is_unchanged() else ()
        compat.protect_observed(clone)
        return clone

    def set_data(self, name: str, *args: Any, **kwargs: Any) -> None:
        if not any(variable.name == name for variable in self.data_vars):
            raise CarpmError(
                f"A template holds no pm.Data, so {name!r} cannot be set. For new rows use carpm.predict(model, fit, "
                "new_data); to fit other data, call the template again."
            )
        super().set_data(name, *args, **kwargs)


def recipe_of(model: pm.Model) -> Recipe | None:
    if not isinstance(model, pm.Model):
        raise CarpmError(f"Expected a pm.Model, such as carpm.models.car returns, not {type(model).__name__}.")
    return model.recipe if isinstance(model, TemplateModel) else None


def kept_variables(model: pm.Model) -> list[str]:
    """The names of the free variables that a whole fit has."""
    scratch = recipe.scratch_variables if (recipe := recipe_of(model)) else ()
    return [rv.name for rv in model.free_RVs if rv.name not in scratch]


def lost_template(model: pm.Model) -> str | None:
    """The template with results by area from which a model with no recipe was derived."""
    return next((rv.tag.carpm_template for rv in model.basic_RVs if hasattr(rv.tag, "carpm_template")), None)


def unchanged_recipe(model: pm.Model, purpose: str) -> Recipe:
    recipe = recipe_of(model)
    if recipe is None or not model.is_unchanged():
        state = "did not come straight from a template" if recipe is None else "was changed after it was built"
        raise CarpmError(f"{purpose} needs a model as carpm.models built it, and this one {state}. Fit it by NUTS.")
    return recipe


def recipe_as(model: pm.Model, kind: type[R], needed: str) -> R:
    recipe = recipe_of(model)
    if not isinstance(recipe, kind):
        mend = " For a joint one, take an outcome with carpm.one_outcome." if recipe and recipe.settings.between else ""
        raise CarpmError(f"This needs a model from {needed}.{mend}")
    return recipe


@contextmanager
def new_model(**coords: Any) -> Iterator[TemplateModel]:
    """A model of its own, even if the template is called inside another's context, and in double precision."""
    labels = {name: pd.Index(as_coordinate(labels)).tolist() for name, labels in coords.items()}
    with pytensor.config.change_flags(floatX="float64"), TemplateModel(coords=labels, model=None) as model:
        yield model


def _nodes(model: pm.Model) -> list[Tensor]:
    """All that the posterior depends on, which a deterministic variable does not."""
    variables = [*model.basic_RVs, *model.potentials]
    return [*variables, *(model.rvs_to_values[rv] for rv in model.observed_RVs)]
