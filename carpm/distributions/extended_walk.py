"""A random walk that goes on past its data, with the same prior on their periods as if it stopped there."""

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp

from carpm.base import Array, Sparse
from carpm.compat import Tensor
from carpm.distributions.gmrf import GMRF
from carpm.distributions.intrinsic import IntrinsicField
from carpm.linalg.nullspace import NullSpace
from carpm.structures.intrinsic import IntrinsicStructure


class ExtendedWalk(GMRF):
    """It takes its scale and its constraints from the walk over the `past` alone."""

    ndims_params = (1, 0)

    def __init__(self, past: IntrinsicField, periods: int, order: int) -> None:
        self.name, self.shape, count = past.name, (periods,), past.shape[0]
        self._whole = IntrinsicField(past.name, IntrinsicStructure.random_walk(periods, order), False)
        self._precision = float(past.terms[0][0, 0] / self._whole.terms[0][0, 0])
        self.terms, self._pins = [self._precision * self._whole.terms[0]], past.constraints()[1]
        self._free = self._whole.constraints()[0].toarray().T  # the level, and any straight trend
        self._held = np.pad(past.constraints()[0].toarray(), [(0, 0), (0, periods - count)])
        self._removal = np.linalg.solve(self._held @ self._free, self._held)
        self.null = NullSpace.of_columns(self._held.T)

    def coefficients(self) -> list[float]:  # type: ignore[override]
        return [1.0]

    def logdet(self) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        """The constraints are oblique to the null space, which changes the volume."""
        overlap = np.linalg.slogdet(self._held @ self._free)[1]
        logdet = self._whole.structure.logdet + self.rank * np.log(self._precision) + 2 * overlap
        return pt.as_tensor(np.array(True)), pt.as_tensor(logdet)

    def constraints(self) -> tuple[Sparse, Array]:
        return sp.csr_array(self._held), self._pins

    def standard_draw(self, rng: np.random.Generator) -> Array:  # type: ignore[override]
        return self._constrained(self._whole.standard_draw(rng)) / np.sqrt(self._precision)

    def covariance_times(self, columns: Array) -> Array:  # type: ignore[override]
        transposed = columns - self._removal.T @ (self._free.T @ columns)
        return self._constrained(self._whole.covariance_times(transposed)) / self._precision

    def _constrained(self, x: Array) -> Array:
        return x - self._free @ (self._removal @ x)
