"""The levels of a map's separate parts."""

import numpy as np
import scipy.sparse as sp

from carpm.base import Array, Sparse
from carpm.distributions.temporal import IndependentField
from carpm.linalg.nullspace import NullSpace


class LevelField(IndependentField):
    """Independent N(0, 1) values, given that they add up to zero over the areas of parts of these sizes."""

    name = "PartLevels"
    null: NullSpace

    def __init__(self, sizes: Array) -> None:
        super().__init__(len(sizes))
        self.direction = sizes / np.linalg.norm(sizes)
        self.null = NullSpace.of_columns(self.direction[:, None])

    def constraints(self) -> tuple[Sparse, Array]:
        return sp.csr_array(self.direction[None]), np.array([self.direction.argmax()])

    def standard_draw(self, rng: np.random.Generator) -> Array:  # type: ignore[override]
        return self.null.project(super().standard_draw(rng))

    def covariance_times(self, columns: Array) -> Array:  # type: ignore[override]
        return self.null.project(columns)
