"""The moments of each row's tilted distribution: its marginal, with its site replaced by its likelihood.

The quadrature is on the marginal, since under a flat prior the cavity may have no variance.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from carpm.base import Array
from carpm.latent.gaussian import Sites
from carpm.latent.likelihoods import Likelihood

WIDE_FROM = 1.2  # standard deviation of η, past which Gauss-Hermite nodes step over the likelihood's edge
WIDE_NODES, WIDE_RANGE = 64, 9.0


class Marginals(Protocol):
    """Of the rows' η, under some sites."""

    @property
    def eta(self) -> Array: ...

    @property
    def variance(self) -> Array: ...

    @property
    def sites(self) -> Sites: ...


class Tilted(NamedTuple):
    """In the marginal's own standard units."""

    log_total: Array  # of the likelihood over site(η)/site(the marginal's mean)
    mean: Array
    variance: Array
    skewness: Array
    excess_kurtosis: Array


def tilted_moments(rows: Likelihood, auxiliary: Any, gaussian: Marginals, fewest_nodes: int = 10) -> Tilted:
    sd, sites, mean = np.sqrt(gaussian.variance), gaussian.sites, gaussian.eta
    # The log of 1/site is linear · z + square · z².
    linear, square = -sites.score(mean) * sd, sites.precision * gaussian.variance / 2
    widest = sd[sd < WIDE_FROM].max(initial=0)
    z, log_weights = _gauss_hermite(
        max(fewest_nodes, 20 if widest >= 0.8 or not rows.is_smooth else 14 if widest >= 0.4 else 0)
    )
    logs = _log_densities(rows, auxiliary, lambda part: mean + z[part, None] * sd, len(z))
    logs += np.column_stack([log_weights, z, z**2]) @ np.array([np.ones_like(sd), linear, square])
    moments = _moments(logs, lambda weights: np.vander(z, 5, increasing=True).T @ weights)
    if len(wide := np.flatnonzero(sd >= WIDE_FROM)):
        moments[:, wide] = _of_wide_rows(rows.subset(wide), auxiliary, *(a[wide] for a in (mean, sd, linear, square)))
    return Tilted(*moments)


def _of_wide_rows(rows: Likelihood, auxiliary: Any, mean: Array, sd: Array, linear: Array, square: Array) -> Array:
    """The trapezoid rule, on nodes that are close where the likelihood falls away and that spread out like sinh."""
    edge, scale = np.clip((rows.edges(mean) - mean) / sd, -4, 4), np.maximum(1.5 / sd, 0.01)
    t = np.linspace(np.arcsinh((-WIDE_RANGE - edge) / scale), np.arcsinh((WIDE_RANGE - edge) / scale), WIDE_NODES)
    z = edge + scale * np.sinh(t)
    logs = _log_densities(rows, auxiliary, lambda part: mean + z[part] * sd, len(z))
    logs += np.log((t[1] - t[0]) * scale * np.cosh(t) / np.sqrt(2 * np.pi)) + z * (linear + (square - 0.5) * z)
    return _moments(logs, lambda weights: np.cumprod([weights, z, z, z, z], axis=0).sum(axis=1))


def _log_densities(rows: Likelihood, auxiliary: Any, eta_at: Callable[[Array], Array], count: int) -> Array:
    """At a few nodes at a time, so that memory stays small."""
    parts = np.array_split(np.arange(count), min(count, 1 + count * rows.evaluations // 2**21))
    logs = [rows.log_density(eta_at(part), auxiliary) for part in parts]
    return np.vstack(logs) if logs[1:] else np.ascontiguousarray(logs[0])


def _moments(logs: Array, power_sums: Callable[[Array], Array]) -> Array:
    top = logs.max(axis=0)
    logs -= top
    sums = power_sums(np.exp(logs, out=logs))
    mean, second, third, fourth = sums[1:] / sums[0]
    variance = second - mean**2
    skewness = (third - mean * (3 * second - 2 * mean**2)) / (variance * np.sqrt(variance))
    kurtosis = (fourth - 4 * mean * third + mean**2 * (6 * second - 3 * mean**2)) / variance**2
    return np.array([top + np.log(sums[0]), mean, variance, skewness, kurtosis - 3])


@cache
def _gauss_hermite(count: int) -> tuple[Array, Array]:
    nodes, weights = hermegauss(count)
    return nodes, np.log(weights / weights.sum())
