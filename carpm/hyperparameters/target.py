"""The function of θ that is explored, and the record of where it was evaluated."""

from typing import Protocol

import numpy as np

from carpm.base import Array

STEP = 1e-4  # of a central difference in u
WIDE_SD = 5.0


class Target(Protocol):
    """A posterior on unconstrained values u. Its prior is cheap, and its likelihood is costly.

    Each method takes a row for each point.
    """

    @property
    def start(self) -> Array: ...

    @property
    def is_signed(self) -> Array:
        """Which coordinates are values with no bounds, as loadings are, and not logs or logits."""

    @property
    def is_plain(self) -> Array:
        """Which coordinates act on the likelihood other than through the `variances`."""

    def log_prior(self, u: Array) -> Array: ...

    def variances(self, u: Array) -> tuple[Array, Array]:
        """Return a column for each variance component; and those, if any, into which several outcomes mix them."""

    def log_likelihood(self, u: Array, log_priors: Array) -> tuple[Array, Array, Array]:
        """Return its values, their gradients, and a small correction to them that has no known gradient.

        A value is NaN where it could not be worked out. It may be rough where, with the `log_priors`, it is low.
        """


class Record:
    """The nodes at which the likelihood is known, in the order in which they were evaluated."""

    def __init__(self, target: Target) -> None:
        self.target, d = target, len(target.start)
        self.u, self.gradients, self.failures = np.empty((3, 0, d))
        self.values, self.corrections, self.log_priors = np.empty((3, 0))

    @property
    def heights(self) -> Array:
        """The log posterior at each node."""
        return self.values + self.corrections + self.log_priors

    def evaluate(self, u: Array, prior_power: Array | float = 1.0) -> tuple[Array, Array]:
        """Add nodes, and return the log posterior there and its gradient, without the correction.

        With a `prior_power` under one, the prior gives way to a wide normal.
        """
        around = self.target.log_prior(stencil(u)).reshape(len(u), -1)
        heights, slopes = np.full(len(u), -np.inf), np.zeros_like(u)
        if not len(allowed := np.flatnonzero(np.isfinite(around).all(axis=1))):
            return heights, slopes
        values, gradients, corrections = self.target.log_likelihood(u[allowed], around[allowed, 0])
        is_known = np.isfinite(values + corrections + gradients.sum(axis=1))
        known = allowed[is_known]
        self.failures = np.vstack([self.failures, u[allowed[~is_known]]])
        self.u, self.gradients = np.vstack([self.u, u[known]]), np.vstack([self.gradients, gradients[is_known]])
        self.values = np.append(self.values, values[is_known])
        self.corrections = np.append(self.corrections, corrections[is_known])
        self.log_priors = np.append(self.log_priors, around[known, 0])
        wide = -np.square((stencil(u) - self.target.start) / WIDE_SD).sum(axis=1).reshape(around.shape) / 2
        powers = np.broadcast_to(prior_power, (len(u), 1))[known]
        around[known] = powers * around[known] + (1 - powers) * wide[known]
        heights[known] = values[is_known] + around[known, 0]
        slopes[known] = gradients[is_known] + differences(around[known])
        return heights, slopes


def stencil(u: Array) -> Array:
    """Return, for each point in turn, the point itself, a step up each axis, and a step down each."""
    steps = STEP * np.eye(u.shape[1])
    return np.concatenate(u[:, None] + np.vstack([np.zeros(len(steps)), steps, -steps]))


def differences(values: Array) -> Array:
    """Return the gradients, from values whose last axis is a `stencil`."""
    up, down = np.split(values[..., 1:], 2, axis=-1)
    return (up - down) / (2 * STEP)
