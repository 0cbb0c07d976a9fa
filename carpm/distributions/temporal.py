"""Proper fields that need no graph: independent values, and a first-order autoregression."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp

from carpm.base import Array, CarpmError
from carpm.compat import Tensor
from carpm.distributions.latent_field import LatentField
from carpm.linalg.links import LogitLink
from carpm.ops.expressions import inside


class IndependentField(LatentField):
    name = "Normal"
    ndims_params = (1, 0)

    def __init__(self, n: int) -> None:
        self.shape, self.terms = (n,), [sp.eye_array(n, format="csr")]

    def coefficients(self) -> list[float]:  # type: ignore[override]
        return [1.0]

    def logdet(self) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        return pt.as_tensor(np.array(True)), pt.as_tensor(np.float64(0))

    def logdet_at(self) -> float:  # type: ignore[override]
        return 0.0

    def standard_draw(self, rng: np.random.Generator) -> Array:  # type: ignore[override]
        return rng.standard_normal(self.shape)


class AR1Field(LatentField):
    """x_t = φ·x_(t−1) + N(0, 1). The first value has the `stationary` variance, or else 1."""

    name = "AR1"

    def __init__(self, n: int, stationary: bool) -> None:
        carried = np.ones(n)
        carried[[0, -1]] = not stationary, 0
        steps = -sp.eye_array(n, k=1) - sp.eye_array(n, k=-1)
        self.terms = [sp.csr_array(matrix) for matrix in (sp.eye_array(n), steps, sp.diags_array(carried))]
        self.shape, self.stationary = (n,), stationary

    def coefficients(self, phi: Any) -> list[Any]:  # type: ignore[override]
        return [1.0, phi, phi**2]

    def logdet(self, phi: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        valid, safe = inside(LogitLink(-1.0, 1.0), phi)
        return valid, float(self.stationary) * pt.log1p(-(safe**2))

    def logdet_at(self, phi: float) -> float:  # type: ignore[override]
        return self.stationary * np.log((1 - phi) * (1 + phi))

    def spread(self, phi: Any) -> Any:  # type: ignore[override]
        """That of values that alternate in sign. The mean's is the same function of −φ."""
        return 1 / (1 + phi + (1e-15 if self.stationary else 1 / self.shape[0]))

    def gain(self, phi: Array) -> Array:
        return self.spread(-phi) / self.spread(phi)

    def standard_draw(self, rng: np.random.Generator, phi: Array) -> Array:  # type: ignore[override]
        if not -1 < phi < 1:
            raise CarpmError(f"An autoregression needs its coefficient between -1 and 1, not {phi}.")
        x = rng.standard_normal(self.shape)
        x[0] /= np.sqrt(1 - self.stationary * phi**2)
        for t in range(1, len(x)):
            x[t] += phi * x[t - 1]
        return x
