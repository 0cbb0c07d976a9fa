"""A mixed model as both of its engines see it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from carpm.base import Array
from carpm.compat import Tensor
from carpm.formula.checks import null_direction, separating_direction
from carpm.latent.expectation_propagation import Start
from carpm.latent.initial_fit import InitialFit
from carpm.latent.model import LatentModel
from carpm.latent.observations import Observations
from carpm.latent.terms import Hyperparameter
from carpm.models.effect import Effect
from carpm.models.numeric_priors import hyper_prior, normal_prior
from carpm.models.spatial_effect import SpatialEffect

MOST_ROWS = 0.7


@dataclass(eq=False)
class LatentDescription:
    rows: Observations
    used: Array  # which of the design's rows those are
    X: Array  # of those rows
    offset: Array
    main: SpatialEffect | None
    terms: list[Effect]  # of the formula
    initial: InitialFit
    beta_prior: Tensor | None  # the user's
    # Each hyperparameter's variable in the PyMC model, and its valid range.
    parameters: dict[str, tuple[Tensor, tuple[float, float]]] = field(default_factory=dict)

    @property
    def effects(self) -> list[Effect]:
        return [self.main, *self.terms] if self.main else self.terms

    @property
    def sampled(self) -> list[Effect]:
        """The effects, and apart from them their levels by part."""
        return [*self.effects, *(effect.levels for effect in self.effects if effect.levels)]

    @property
    def has_only_main_field(self) -> bool:
        """If it has any effect."""
        return all(effect is self.main for effect in self.sampled)

    @property
    def largest_sigma(self) -> float:
        """That is plausible, on the scale of the link."""
        return 1.0 if self.rows.family.counts else 3 * self.initial.auxiliary

    def variables_of(self, latent: Mapping[str, Array]) -> dict[str, Array]:
        """All the model's variables, from draws of β, θ and the `model`'s terms."""
        return {**latent, **{name: v for effect in self.effects for name, v in effect.variables_of(latent).items()}}

    def without(self, left_out: Array) -> LatentModel | None:
        """The model less some of the likelihood's rows, under the same priors; None if it has no posterior."""
        kept, used = np.delete(np.arange(len(self.X)), left_out), self.used.copy()
        used[np.flatnonzero(used)[left_out]] = False
        rows, X = self.rows.subset(kept), self.X[kept]
        if null_direction(X) is not None:
            return None
        unbounded = rows.family.unbounded(rows.low, rows.high, rows.size)
        if self.beta_prior is None and separating_direction(X, *unbounded) is not None:
            return None
        initial = self.initial._replace(eta=self.initial.eta[kept])
        return replace(self, rows=rows, used=used, X=X, offset=self.offset[kept], initial=initial).model()

    def model(self) -> LatentModel:
        rows, family, effects = self.rows, self.rows.family, self.sampled
        # Only an effect that gives most rows a value of their own can trade off with the rows' own noise.
        rivals = [effect for effect in effects if len(np.unique(effect.places)) > MOST_ROWS * len(rows.low)]
        finest = max(rivals, key=lambda effect: effect.field.rank).name if rivals else ""
        roles: dict[Any, tuple] = {
            family.auxiliary: (self.initial.auxiliary, family.overdispersion is not None, finest)
        }
        for effect in effects:
            holds_map = effect is self.main if self.main else effect.is_by_area and effect.by is None
            guess = np.sqrt(self.initial.variance) if holds_map else 0.1 * self.largest_sigma
            roles[effect.named("sigma")] = effect.sigma_unit * guess, True, effect.name
            for part, dependence in effect.prior.dependence.items():
                gain = None if effect is self.main else dependence.gain
                roles[effect.named(part)] = None, effect.prior.is_bym2, effect.name, gain
        hyperparameters = [
            Hyperparameter(name, hyper_prior(name, prior, valid), *roles[name])
            for name, (prior, valid) in self.parameters.items()
        ]
        beta_prior = normal_prior(self.beta_prior, self.X.shape[1])
        terms = [term for effect in effects for term in effect.terms(self.used)]
        grouped = [] if self.has_only_main_field else effects
        groupings = [labels[self.used] for effect in grouped for labels in effect.groupings()]
        start = Start(self.initial.eta, self.initial.auxiliary)
        return LatentModel(rows, self.X, beta_prior, terms, hyperparameters, start, self.offset, groupings)
