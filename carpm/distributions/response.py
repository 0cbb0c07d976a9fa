"""The likelihood of a Gaussian template, from its sufficient statistics."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from carpm.base import Array, CarpmError
from carpm.compat import Tensor
from carpm.distributions.base import Law
from carpm.distributions.gmrf import gaussian_logp, within
from carpm.ops.expressions import batched_matvec, inside
from carpm.ops.sufficient import SufficientStatistics
from carpm.regression.reduced import ReducedRegression


class GaussianResponse(Law):
    """The observed responses given β, σ and the dependence parameter, with all else integrated out."""

    ndims_params = (1, 0, 0)

    def __init__(self, name: str, statistics: SufficientStatistics) -> None:
        self.name, self.statistics, self.shape = name, statistics, (statistics.regression.n,)

    def given(self, value: Array) -> SufficientStatistics:
        """The statistics of these responses, which `pm.observe` may have changed."""
        own = self.statistics.regression
        observed = own.structure.observed
        if np.array_equal(value, own.y[observed]):
            return self.statistics
        y = np.zeros(len(observed))
        y[observed] = value
        return SufficientStatistics(ReducedRegression(own.structure, own.X, y))

    def logp(self, value: Tensor, beta: Tensor, sigma: Tensor, dependence: Tensor) -> Tensor:  # type: ignore[override]
        if not isinstance(value, Constant) or value.ndim != 1:
            raise CarpmError(
                "A template's response must be one fixed vector of data. For anything else, write the model "
                "with carpm.CAR, carpm.SAR or carpm.ICAR."
            )
        statistics = self.given(value.data)
        regression, at = statistics.regression, statistics.at(dependence)
        least_squares = regression.y_scale**2 * pt.exp(2 * at.log_s)
        squares = pt.square(statistics.whitened_error(beta, at)).sum(axis=-1) + least_squares
        logp = gaussian_logp(at.logdet, squares, sigma, regression.n)
        return within(logp, inside(regression.structure.link, dependence)[0] & (sigma > 0))

    def support_point(self, beta: Tensor, *rest: Tensor) -> Tensor:  # type: ignore[override]
        regression = self.statistics.regression
        return batched_matvec(regression.X[regression.structure.observed], beta)

    def draw(self, rng: np.random.Generator, beta: Array, sigma: Array, dependence: Array) -> Array:  # type: ignore[override]
        regression = self.statistics.regression
        structure, link = regression.structure, regression.structure.link
        if not link.bounds[0] < dependence < link.bounds[1]:
            raise CarpmError(f"{link.name}={dependence} is outside {link.bounds}. Keep its prior within them.")
        y = structure.simulate(link.forward(dependence), (regression.X @ beta)[None], np.reshape(sigma, 1), rng)
        return y[0, structure.observed]
