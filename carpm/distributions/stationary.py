"""Stationary autoregressions on a circle and on a torus."""

from itertools import product
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.tensor import TensorLike

from carpm.base import Array, check_count
from carpm.compat import Tensor
from carpm.distributions.base import CarpmDistribution
from carpm.distributions.gmrf import GMRF
from carpm.distributions.on_graph import Mean, mean_over
from carpm.linalg import circulant
from carpm.neighbors import Lattice


class CirculantField(GMRF):
    """Q = I − Σ c_k A_k, where A_k joins the neighbours along axis k and wraps round."""

    def __init__(self, name: str, grid: tuple[int, ...]) -> None:
        for length in grid:
            check_count("The length of a side", length, 3)
        self.name, self.grid, self.shape = name, grid, (int(np.prod(grid)),)
        self.ndims_params = (1, 0, *(0 for _ in grid))
        rows, cols = (1, *grid)[-2:]
        axes = Lattice(rows, cols, False, True).axes()[: len(grid)]
        self.terms = [sp.eye_array(self.shape[0], format="csr"), *(-axis for axis in axes[::-1])]

    def coefficients(self, *theta: Any) -> list[Any]:
        return [1.0, *theta]

    def logdet(self, *theta: Tensor) -> tuple[Tensor, Tensor]:
        frequency_responses, valid = circulant.frequency_responses(self.grid), pt.as_tensor(np.array(True))
        for corner in product(*((wave.min(), wave.max()) for wave in frequency_responses)):
            valid &= sum(c * extreme for c, extreme in zip(theta, corner)) < 1
        axes = tuple(range(-len(frequency_responses), 0))
        neighbour_sum = sum(
            pt.expand_dims(pt.switch(valid, c, 0), axes) * f for c, f in zip(theta, frequency_responses)
        )
        return valid, pt.log1p(-neighbour_sum).sum(axis=axes)

    def standard_draw(self, rng: np.random.Generator, *theta: Array) -> Array:
        return circulant.draw(self.grid, theta, rng)


class CircularCAR(CarpmDistribution):
    """A stationary first-order autoregression on a circle.

    Given the rest, a value has mean ρ times the mean of its two neighbours, and variance σ².

    Parameters
    ----------
    n : int
    rho : tensor_like
        Between −1 and 1.
    sigma, mu : tensor_like

    References
    ----------
    Held and Rue (2010), section 13.2.1.
    """

    @classmethod
    def dist(cls, n: int, rho: TensorLike, sigma: TensorLike = 1, mu: Mean = 0, **kwargs: Any) -> Tensor:
        law = CirculantField("CircularCAR", (n,))
        coefficient = pt.as_tensor(rho).astype("float64") / 2
        return cls.from_law(law, [mean_over(mu, n), sigma, coefficient], **kwargs)

    @staticmethod
    def autocovariance(n: int, rho: float, sigma: float = 1) -> Array:
        """The covariance at lags 0 to n − 1."""
        return sigma**2 * circulant.autocovariance((n,), [rho / 2])


class TorusCAR(CarpmDistribution):
    """A stationary first-order autoregression on a grid whose opposite sides are joined.

    Given the rest, a cell has mean `rho_row` times the sum of its two neighbours in the row plus
    `rho_col` times the sum of those in the column, and variance σ². Values run row by row.

    Parameters
    ----------
    rows, cols : int
    rho_row, rho_col : tensor_like
        Valid wherever abs(rho_row) + abs(rho_col) < ½.
    sigma, mu : tensor_like

    References
    ----------
    Held and Rue (2010), section 13.2.2.
    """

    @classmethod
    def dist(
        cls,
        rows: int,
        cols: int,
        rho_row: TensorLike,
        rho_col: TensorLike,
        sigma: TensorLike = 1,
        mu: Mean = 0,
        **kwargs: Any,
    ) -> Tensor:
        law = CirculantField("TorusCAR", (rows, cols))
        return cls.from_law(law, [mean_over(mu, law.shape[0]), sigma, rho_col, rho_row], **kwargs)

    @staticmethod
    def autocovariance(rows: int, cols: int, rho_row: float, rho_col: float, sigma: float = 1) -> Array:
        """The covariance at each lag down and across, with shape (rows, cols)."""
        return sigma**2 * circulant.autocovariance((rows, cols), [rho_col, rho_row])
