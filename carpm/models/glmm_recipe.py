"""What a mixed model's rows and variables stand for."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from carpm.base import Array, Sparse, orthonormal
from carpm.distributions.autoregressive import AutoregressiveField
from carpm.formula.checksums import uneven_weights
from carpm.formula.design import Design
from carpm.formula.periods import forecast_rows
from carpm.models.effect import Effect
from carpm.models.recipe import Recipe, Samples
from carpm.models.rows import Rows
from carpm.neighbors import indicators
from carpm.prior_densities.density import uniform
from carpm.regression.moments import moment_orders
from carpm.regression.reduced import ReducedRegression
from carpm.structures.missing import with_missing

PREDICTED_ETA = "predicted_eta"  # of the rows with no response, which a fit needs if it leaves out the effects


class MixedRecipe(Recipe):
    """That of a `glmm`, or of several that were joined."""

    why_not_exact = "A {} model has no closed-form posterior. Leave out method=."

    @property
    def outcomes(self) -> "dict[str, GLMMRecipe]":
        """By what stands before the names of their variables."""
        raise NotImplementedError

    def of_outcome(self, prefix: str, samples: Samples) -> Samples:
        """Return the draws as that outcome's own model would have them."""
        return samples


@dataclass(eq=False)
class GLMMRecipe(MixedRecipe):
    all_rows: Rows  # the design's
    effect: Effect | None  # the main field
    terms: list[Effect]  # of the formula
    trend: Array  # over the areas: the slopes that the main field leaves to β
    zeros: Design | None

    def __post_init__(self) -> None:
        self.family, self.rows = self.all_rows.family, self.all_rows.subset(self.used)
        self.effects = [self.effect, *self.terms] if self.effect else self.terms
        self.area_effects = [effect for effect in self.effects if effect.is_by_area]
        self.has_risks, self.has_field = self.family.counts, bool(self.area_effects)
        self.derived: dict[type, Any] = {}  # what the rooms above have worked out from it

    @property
    def outcomes(self) -> "dict[str, GLMMRecipe]":
        return {"": self}

    @property
    def dependence(self) -> str | None:
        return "rho" if self.effect and self.effect.prior.dependence else None

    @cached_property
    def used(self) -> Array:  # type: ignore[override]
        return ~np.isnan(self.all_rows.low) & (self.all_rows.size > 0) & (self.all_rows.weights > 0)

    @property
    def ranges(self) -> tuple[Array, Array]:
        return self.rows.low, self.rows.high

    @property
    def sampled(self) -> list[Effect]:
        """The effects, and apart from them their levels by part."""
        return [*self.effects, *(effect.levels for effect in self.effects if effect.levels)]

    @property
    def parameters(self) -> list[str]:
        """The names of the hyperparameters."""
        own = ["zeros_beta" if name == "psi" and self.zeros else name for name in self.family.parameters]
        return [*own, *(name for effect in self.sampled for name in effect.parameters)]

    @property
    def per_area_variables(self) -> list[str]:
        return [name for effect in self.area_effects for name in effect.variables]

    @property
    def fields(self) -> list[str]:
        return [effect.name for effect in self.area_effects]

    @property
    def scratch_variables(self) -> list[str]:
        return [PREDICTED_ETA] if self.has_field and self.design.predictable.any() else []

    def values_per_draw(self, per_area: bool) -> int:
        kept = [effect for effect in self.effects if per_area or not effect.is_by_area]
        return super().values_per_draw(per_area) + sum(len(e.variables) * e.field.shape[0] for e in kept)

    @cached_property
    def forecasts(self) -> dict[Hashable, Array]:
        return forecast_rows(self.design, self.used, {term.time for term in self.terms})

    @cached_property
    def is_forecast(self) -> Array:
        """Which of the design's rows lie in a period that has no data at all."""
        return np.any([self.design.is_future, *self.forecasts.values()], axis=0)

    @property
    def has_size(self) -> bool:
        """Whether its counts are out of something."""
        return self.family.link.name != "log" or "exposure" in self.design.columns

    def adds_per_area(self) -> bool:
        return bool(self.effects) or bool(self.design.predictable.any())

    def matrices(self) -> list[Sparse]:
        return [] if self.effect is None else self.effect.field.terms

    def marks(self) -> dict[str, Array]:
        marks = {"offset": offset} if (offset := self.all_rows.predictor.offset).any() else {}
        marks |= {"covariates of the zeros": np.square(self.zeros.X + 1).sum(axis=1)} if self.zeros else {}
        for term in self.terms:
            values = uneven_weights(term.ranks())
            smoothed = values + sum(M @ values / abs(M).max() for M in term.field.terms if M.nnz)
            marks |= {f"term {term.name}": term.design @ smoothed, **term.measurements}
        return marks

    def moment_orders(self) -> dict[str, float | pd.Series]:
        """The likelihood is flat as α or κ → ∞. Near ρ's bounds it acts as a Gaussian one on the observed areas."""
        unbounded = [name for name in ("alpha", "kappa") if name in self.family.parameters]
        orders: dict[str, float | pd.Series] = {name: 1 for name in unbounded if name not in self.user_priors}
        field, areas, n = self.effect and self.effect.field, self.rows.areas, len(self.design.ids)
        if not isinstance(field, AutoregressiveField):
            return orders
        # Where σ is near zero a SAR field at unit scale has its prior, which spreads without limit near ρ's bounds.
        has_own_prior = "rho" in self.user_priors or "sigma" in self.user_priors
        unit_order = 2 if field.name == "SAR" and not has_own_prior else np.inf
        # Only combinations of the covariates that are constant within each area can trade off with the field.
        (basis, change, _), counts = orthonormal(self.rows.predictor.X), np.bincount(areas, minlength=n)
        means = indicators(areas, n) @ basis / np.maximum(counts, 1)[:, None]
        within, directions = np.linalg.eigh((basis - means[areas]).T @ (basis - means[areas]))
        directions = directions[:, within < 1e-12]
        if not 0 < directions.shape[1] < (counts > 0).sum():
            return orders | {"structured": unit_order}
        stand_in = np.random.default_rng(0).standard_normal(n)
        regression = ReducedRegression(with_missing(field.model, counts > 0), means @ directions, stand_in)
        decay = partial(self.user_priors.rho_decay, field.model.link, uniform(field.model.link))
        beta, by_area = moment_orders(regression, decay, change @ directions)
        if self.user_priors.beta_is_flat:
            orders["beta"], by_area = pd.Series(beta, self.design.coefficients), np.minimum(by_area, beta.min())
        spatial = pd.Series(by_area, self.design.ids)
        return orders | {"spatial": spatial, "structured": spatial.clip(upper=unit_order)}
