"""A reduced regression inside a PyTensor graph."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from carpm.base import Array
from carpm.compat import Tensor
from carpm.linalg.interpolant import Interpolant
from carpm.ops.chebyshev import LazyConstant, lookup
from carpm.ops.expressions import batched_matvec, inside
from carpm.regression.reduced import ReducedRegression


class StatisticsAt(NamedTuple):
    """The residual sum of squares is ‖C(lengths·γ) − target‖² + S², in the regression's coordinates."""

    logdet: Tensor
    log_s: Tensor
    log_volume: Tensor  # log|det C·diag(lengths)|
    lengths: Tensor
    target: Tensor
    C: Tensor
    C_inverse: Tensor


class SufficientStatistics:
    """A regression's statistics inside a graph, at a cost that does not grow with the map."""

    def __init__(self, regression: ReducedRegression) -> None:
        self.regression, self.p = regression, regression.p
        self.interpolant = Interpolant(self._row, 1e-10, derived=True)

    def at(self, dependence: Tensor) -> StatisticsAt:
        """Unpack the interpolated row that `_row` lays out."""
        p, link = self.p, self.regression.structure.link
        u = link.forward(inside(link, dependence)[1], pt)
        row = lookup(self.interpolant, u, 3 + 2 * p + 2 * p * p)
        matrices = row[..., 3 + 2 * p :].reshape((*u.shape, 2, p, p))
        target = row[..., 3 + p : 3 + 2 * p] * pt.exp(row[..., 2 + p, None])
        logdet = lookup(self.regression.structure.logdet, u)[..., 0]
        lengths = pt.exp(row[..., 2 : 2 + p])
        C, C_inverse = matrices[..., 0, :, :], matrices[..., 1, :, :]
        return StatisticsAt(logdet, row[..., 0], row[..., 1], lengths, target, C, C_inverse)

    def whitened_error(self, beta: Tensor, at: StatisticsAt) -> Tensor:
        """The p whitened distances of β from its best value, on the data's scale."""
        regression = self.regression
        gamma = batched_matvec(self._deferred("T_inverse"), beta - regression.offset)
        return batched_matvec(at.C, at.lengths * gamma) - regression.y_scale * at.target

    def beta(self, whitened_error: Tensor, at: StatisticsAt) -> Tensor:
        gamma = batched_matvec(at.C_inverse, whitened_error + self.regression.y_scale * at.target) / at.lengths
        return self.regression.offset + batched_matvec(self._deferred("T"), gamma)

    def _deferred(self, name: str) -> Tensor:
        return LazyConstant(partial(getattr, self.regression, name), (self.p, self.p))()

    def _row(self, u: Array) -> Array:
        """For R'R = Z'QZ: log S, log|R|, R's column lengths, and its unit columns with their inverse."""
        factors, p = self.regression.cholesky_factors(u), self.p
        lengths = np.linalg.norm(factors, axis=1)
        logs, unit = np.log(np.diagonal(factors, axis1=1, axis2=2)), factors / lengths[:, None]
        flat = [m.reshape(len(u), -1) for m in (unit[:, :p, :p], np.linalg.inv(unit[:, :p, :p]))]
        return np.column_stack([logs[:, p], logs[:, :p].sum(axis=1), np.log(lengths), unit[:, :p, p], *flat])
