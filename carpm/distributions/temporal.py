"""Proper fields that need no graph: independent values, and autoregressions in time."""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp

from carpm.base import Array, CarpmError
from carpm.compat import Tensor
from carpm.distributions.gmrf import GMRF
from carpm.latent.predictor import Field
from carpm.linalg.factor import Pencil
from carpm.linalg.links import LogitLink
from carpm.ops.expressions import inside


class IndependentField(GMRF):
    name = "Normal"
    ndims_params = (1, 0)

    def __init__(self, n: int) -> None:
        self.shape, self.terms = (n,), [sp.eye_array(n, format="csr")]

    def coefficients(self) -> list[float]:  # type: ignore[override]
        return [1.0]

    def logdet(self) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        return pt.as_tensor(np.array(True)), pt.as_tensor(np.float64(0))

    def sparse_form(self) -> Field:
        return Field.diagonal(self.shape[0], "independent") if self.null is None else super().sparse_form()

    def standard_draw(self, rng: np.random.Generator) -> Array:  # type: ignore[override]
        return rng.standard_normal(self.shape)


class AR1Field(GMRF):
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

    def standard_draw(self, rng: np.random.Generator, phi: Array) -> Array:  # type: ignore[override]
        if not -1 < phi < 1:
            raise CarpmError(f"An autoregression needs its coefficient between -1 and 1, not {phi}.")
        x = rng.standard_normal(self.shape)
        x[0] /= np.sqrt(1 - self.stationary * phi**2)
        for t in range(1, len(x)):
            x[t] += phi * x[t - 1]
        return x


class LagField(GMRF):
    """x_t = Σ φ_k·x_(t−k) + N(0, 1), after `order` independent values. θ is their standard deviation, and the φ_k."""

    name = "AR"

    def __init__(self, n: int, order: int) -> None:
        self.shape, self.order, self.ndims_params = (n,), order, (1, 0, *[0] * (order + 1))
        lags = [sp.eye_array(n - order, n, k=order - k, format="csr") for k in range(order + 1)]
        products = (first.T @ second for first, second in combinations_with_replacement(lags, 2))
        self.terms = [sp.diags_array(1.0 * (np.arange(n) < order)).tocsr(), *(sp.csr_array(M + M.T) for M in products)]

    def coefficients(self, spread: Any, *phi: Any) -> list[Any]:  # type: ignore[override]
        pairs = combinations_with_replacement(enumerate([-1.0, *phi]), 2)
        return [spread**-2.0, *(a * b / (1 + (i == j)) for (i, a), (j, b) in pairs)]

    def logdet(self, spread: Tensor, *phi: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        return spread > 0, -2 * self.order * pt.log(spread)

    def standard_draw(self, rng: np.random.Generator, *theta: Array) -> Array:
        return Pencil(self.terms, "qdldl").factor(self.coefficients(*theta)).colour(rng.standard_normal(self.shape))
