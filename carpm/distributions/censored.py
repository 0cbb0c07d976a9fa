"""The probability of counts that are known only to lie in ranges."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import disconnected_grad

from carpm.base import Array
from carpm.compat import Tensor
from carpm.distributions.responses import log_density
from carpm.latent.observations import counts_within


class CensoredCounts(OpFromGraph):
    """The log probability of each row's range, times any weight. The reader looks inside it."""

    def __init__(
        self, inputs: list[Tensor], counts: Callable[..., Tensor], low: Array, high: Array, weights: Array | None
    ) -> None:
        """`counts` gives the rows' distribution from the inputs."""
        self.counts, self.low, self.high, self.weights = counts, low, high, weights
        inner = [given.type() for given in inputs]
        super().__init__(inner, [self.log_probabilities(counts(*inner))], inline=True, name="censored")

    def log_probabilities(self, counts: Tensor) -> Any:
        values, log_weights = counts_within(self.low, self.high)
        logs = log_density(counts, values.astype("int64"), pt.zeros(len(self.low))) + np.maximum(log_weights, -1e30)
        top = disconnected_grad(logs.max(axis=0))
        totals = top + pt.log(pt.exp(logs - top).sum(axis=0))
        return totals if self.weights is None else self.weights * totals
