"""Average held-out predictions over the parameters, one value of them at a time."""

from typing import NamedTuple

import numpy as np

from carpm.base import Array


class HeldOut(NamedTuple):
    """For each unit: the log density of its responses, and the predictive distribution of their total."""

    elpd: Array
    mean: Array
    variance: Array
    pit: Array  # the chance of a lower total, and half that of an equal one
    tie: Array  # the chance of an equal one

    @classmethod
    def unknown(cls, count: int) -> "HeldOut":
        return cls(*np.full((5, count), np.nan))

    def put(self, units: Array, values: "HeldOut") -> None:
        for column, part in zip(self, values):
            column[units] = part


class Mixture:
    def __init__(self, count: int) -> None:
        self.log_total, self.log_density = np.full((2, count), -np.inf)
        self.mean, self.variance, self.pit, self.tie = np.zeros((4, count))

    def add(self, log_weights: Array, given: HeldOut) -> None:
        """A NaN weight counts as zero."""
        units = np.flatnonzero(log_weights > -np.inf)
        log_weights, (elpd, mean, variance, pit, tie) = log_weights[units], (column[units] for column in given)
        total = np.logaddexp(self.log_total[units], log_weights)
        old, new, gap = np.exp(self.log_total[units] - total), np.exp(log_weights - total), mean - self.mean[units]
        self.log_total[units] = total
        self.log_density[units] = np.logaddexp(self.log_density[units], log_weights + elpd)
        self.variance[units] = old * self.variance[units] + new * (variance + old * gap**2)
        self.mean[units] = old * self.mean[units] + new * mean
        self.pit[units] = old * self.pit[units] + new * pit
        self.tie[units] = old * self.tie[units] + new * tie

    def result(self) -> HeldOut:
        found, units = HeldOut.unknown(len(self.mean)), np.flatnonzero(self.log_total > -np.inf)
        elpd = self.log_density[units] - self.log_total[units]
        pit, tie = np.clip([self.pit[units], self.tie[units]], 0, 1)
        found.put(units, HeldOut(elpd, self.mean[units], self.variance[units], pit, tie))
        return found
