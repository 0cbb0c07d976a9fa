"""The fields that a mixed model's effects can have, which expectation propagation needs in numbers too."""

from abc import abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from carpm.base import Array, Sparse
from carpm.distributions.gmrf import GMRF
from carpm.linalg.factor import Pencil


class LatentField(GMRF):
    @abstractmethod
    def logdet_at(self, *theta: float) -> float:
        """log|Q| for numbers, without its zero eigenvalues."""

    def constraints(self) -> tuple[Sparse, Array]:
        """Independent rows that span Q's null space, and as many pins: values that, held at zero, leave it none."""
        return sp.csr_array((0, *self.shape)), np.empty(0, dtype=int)

    def spread(self, *theta: Any) -> Any:
        """Roughly how θ multiplies its variance, where that is so fast that σ must fall to match."""
        return 1.0

    def precision(self, *theta: float) -> Sparse:
        return sum(c * term for c, term in zip(self.coefficients(*theta), self.terms))

    def covariance_times(self, columns: Array, *theta: float) -> Array:
        """Q⁺ times a matrix."""
        Q, pinned = self.precision(*theta), np.bincount(self.constraints()[1], minlength=self.shape[0])
        factor = Pencil([Q + sp.diags_array(pinned * (Q.diagonal().mean() or 1.0))], "qdldl").factor([1.0])
        if self.null is None:
            return factor.solve(columns)
        return self.null.project(factor.solve(self.null.project(columns)))
