"""What a mixed model is written from."""

from typing import NamedTuple

from carpm.base import Array
from carpm.latent.observations import Observations
from carpm.models.effect import Effect
from carpm.models.spatial_effect import SpatialEffect


class GLMMParts(NamedTuple):
    rows: Observations
    used: Array  # which of the design's rows those are
    X: Array  # of those rows
    offset: Array
    main: SpatialEffect | None
    terms: list[Effect]  # of the formula

    @property
    def effects(self) -> list[Effect]:
        return [self.main, *self.terms] if self.main else self.terms

    @property
    def sampled(self) -> list[Effect]:
        """The effects, and apart from them their levels by part."""
        return [*self.effects, *(effect.levels for effect in self.effects if effect.levels)]

    @property
    def parameters(self) -> list[str]:
        """The names of the hyperparameters."""
        names = [self.rows.family.auxiliary, *(name for effect in self.sampled for name in effect.parameters)]
        return [name for name in names if name]
