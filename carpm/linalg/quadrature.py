"""Integrate, and draw from, a density in u that may be sharply peaked and long-tailed at once."""

from collections.abc import Callable
from functools import partial

import numpy as np

from carpm.base import Array, CarpmError
from carpm.linalg.interpolant import INNER_EDGES, LIMIT, nodes

EXPONENTIAL_FROM = 60.0  # past this every density is exponential
NEGLIGIBLE = 25.0  # log density below the peak at which mass is nil
_INSET = 1e-9  # keeps a grid off the next panel


class TabulatedDensity:
    """A log density tabulated on a grid, log-linear between the points and beyond the ends."""

    def __init__(
        self, function: Callable[[Array], Array], start: float = -EXPONENTIAL_FROM, stop: float = EXPONENTIAL_FROM
    ) -> None:
        u = np.linspace(start + _INSET, stop - _INSET, 241)
        f = function(u)
        for _ in range(12):
            in_support = np.flatnonzero(f > f.max() - NEGLIGIBLE)
            first, last = max(in_support[0] - 1, 0), min(in_support[-1] + 1, len(u) - 1)
            if last - first > 120:
                u, f = u[first : last + 1], f[first : last + 1]
                break
            u = np.linspace(u[first], u[last], 241)
            f = function(u)
        coarse = u, f
        # Halve the step until the grid resolves the curvature wherever there is mass.
        while len(u) < 2**16 and (np.abs(np.diff(f, 2)) * np.exp(f[1:-1] - f.max())).max() > 4e-3:
            middles = (u[1:] + u[:-1]) / 2
            u, f = _interleave(u, middles), _interleave(f, function(middles))
        self.u, self.peak, self.step = u, f.max(), u[1] - u[0]
        self.f = f - self.peak
        density = np.exp(self.f)
        slopes = np.diff(coarse[1][[1, 0, -2, -1]])[::2] / (coarse[0][1] - coarse[0][0])
        open_ends = np.abs(u[[0, -1]]) > EXPONENTIAL_FROM - 1e-6
        if (open_ends & (slopes > -1e-5)).any():
            raise CarpmError(
                "The posterior does not fall off toward a bound of the dependence parameter: it is improper, or "
                "closer to the bound than floating point can follow. Add an intercept or a term for each "
                "component, or bring the weights to similar sizes."
            )
        self.rates = np.where(open_ends, -slopes, np.inf)
        tails = density[[0, -1]] / self.rates
        # The trapezoid rule with Euler and Maclaurin's correction, which is kept small where there is no mass.
        trapezoids = (density[1:] + density[:-1]) / 2
        correction = np.diff(density * np.gradient(self.f)) / 12
        cells = self.step * (trapezoids - np.clip(correction, -trapezoids / 2, trapezoids / 2))
        masses = np.concatenate([tails[:1], cells, tails[1:]])
        self.log_total = float(np.log(masses.sum()) + self.peak)
        self.masses = masses / masses.sum()
        self.cdf = np.cumsum(self.masses)

    def quantile(self, probability: Array) -> Array:
        """Inverts the CDF, which within a cell or a tail is that of an exponential density."""
        cell = np.minimum(np.searchsorted(self.cdf, probability), len(self.cdf) - 1)
        share = np.clip(1 - (self.cdf[cell] - probability) / np.maximum(self.masses[cell], 1e-300), 1e-16, 1 - 1e-16)
        left = np.clip(cell - 1, 0, len(self.u) - 2)
        rise = np.clip(self.f[left + 1] - self.f[left], -30, 30) + 1e-30
        inside = self.u[left] + self.step * np.log1p(share * np.expm1(rise)) / rise
        below, above = (self.u[0] + np.log(share) / self.rates[0], self.u[-1] - np.log1p(-share) / self.rates[1])
        return np.where(cell == 0, below, np.where(cell == len(self.u), above, inside))

    def mass_beyond(self, side: int) -> float:
        """The probability past side · LIMIT, where the interpolants are extrapolated."""
        below = float(np.interp(side * LIMIT, self.u, self.cdf[:-1]))
        return below if side < 0 else 1 - below


def likelihood_support(log_likelihood: Callable[..., Array], n: int) -> tuple[float, float]:
    """The range of panels outside which a log likelihood is negligible.

    An exact value may cost a factorisation, and an interpolated one builds the panels that it touches,
    so a large map is scanned coarsely and then climbed one panel at a time.
    """
    exact, interpolated = partial(log_likelihood, exact=True), log_likelihood
    margin = NEGLIGIBLE + 8  # room for the prior
    edge_values = np.full(len(INNER_EDGES), -np.inf)
    scanned = np.arange(len(edge_values)) if n < 5000 else np.flatnonzero(np.isin(np.abs(INNER_EDGES), [0, 6, 14]))
    edge_values[scanned] = exact(INNER_EDGES[scanned])
    if np.isnan(edge_values).any():
        interpolated(INNER_EDGES[np.isnan(edge_values)])  # explains the failure

    def value_at(edge: int) -> float:
        if not 0 <= edge < len(edge_values):
            return -np.inf
        if edge_values[edge] == -np.inf:
            edge_values[edge] = exact(INNER_EDGES[[edge]])[0]
        return edge_values[edge]

    best = int(edge_values.argmax())
    while max(value_at(best - 1), value_at(best + 1)) > edge_values[best]:
        best = int(edge_values.argmax())
    # The peak is in a panel next to the best edge. The first node to the right says which.
    is_last = best + 1 == len(edge_values)
    peak_is_right = not is_last and exact(nodes(*INNER_EDGES[best : best + 2])[1:2])[0] > edge_values[best]
    near = best if peak_is_right or best == 0 else best - 1
    top = max(edge_values[best], interpolated(np.linspace(INNER_EDGES[near], INNER_EDGES[near + 1] - _INSET, 64)).max())
    in_support = np.flatnonzero(edge_values > top - margin)
    first, last = min([near, *in_support - 1]), max([near + 1, *in_support + 1])
    while value_at(first) > top - margin:
        first -= 1
    while value_at(last) > top - margin:
        last += 1
    start = INNER_EDGES[first] if first >= 0 else -EXPONENTIAL_FROM
    return start, INNER_EDGES[last] if last < len(edge_values) else EXPONENTIAL_FROM


def _interleave(outer: Array, inner: Array) -> Array:
    both = np.empty(len(outer) + len(inner))
    both[::2], both[1::2] = outer, inner
    return both


def shortest_interval(draws: Array, level: float) -> Array:
    """The highest-density interval of a distribution with one mode."""
    ordered, span = np.sort(draws), min(int(level * len(draws)), len(draws) - 1)
    start = np.argmin(ordered[span:] - ordered[: len(draws) - span])
    return ordered[[start, start + span]]
