"""Each area's marginal distribution as a few quantiles, for maps too large to keep draws of."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from carpm.base import Array
from carpm.base.compiling import compiled

SCORES = np.linspace(-3.5, 3.5, 29)  # the normal scores of the quantiles that are kept
BINS = 128


class Marginal(NamedTuple):
    """A row for each area. Between the quantiles, a value or its log is linear in the normal score."""

    quantiles: Array
    mean: Array
    sd: Array
    is_positive: bool

    def quantile(self, probability: float) -> Array:
        position = np.interp(ndtri(probability), SCORES, np.arange(len(SCORES)))
        left = min(int(position), len(SCORES) - 2)
        value = self._line(self.quantiles[:, left : left + 2]) @ [left + 1 - position, position - left]
        return np.exp(value) if self.is_positive else value

    def exceedance(self, threshold: Array | float) -> Array:
        line, level = self._line(self.quantiles), self._line(np.array(threshold))
        count = (level >= line.T).sum(axis=0)
        right, areas = np.clip(count, 1, len(SCORES) - 1), np.arange(len(line))
        share = (level - line[areas, right - 1]) / np.maximum(line[areas, right] - line[areas, right - 1], 1e-300)
        inside = ndtr(-SCORES[right - 1] - np.clip(share, 0, 1) * (SCORES[1] - SCORES[0]))
        return np.where(count == 0, 1.0, np.where(count == len(SCORES), 0.0, inside))

    def divided(self, by: Array | float) -> "Marginal":
        return Marginal((self.quantiles.T / by).T, self.mean / by, self.sd / by, self.is_positive)

    def _line(self, values: Array) -> Array:
        return np.log(np.maximum(values, 1e-300)) if self.is_positive else values


class Bins(NamedTuple):
    """For each area, bins that are narrow near a centre and that cover the whole line: even steps in z/(2 + |z|)."""

    centre: Array
    scale: Array
    is_positive: bool = False  # the line is that of the logarithm

    @classmethod
    def around(cls, pilot: Array, is_positive: bool) -> Self:
        """From a few draws, one to a row."""
        line = np.log(np.maximum(pilot, 1e-300)) if is_positive else pilot
        centre = np.median(line, axis=0)
        return cls(centre, 1.25 * np.abs(line - centre).mean(axis=0) + 1e-12 * np.abs(centre) + 1e-300, is_positive)

    def edges(self) -> Array:
        """The inner ones."""
        return self._values(np.arange(1.0, BINS))

    def quantiles(self, masses: Array) -> Array:
        """On the line, from the mass in each bin."""
        return self._values(_positions(masses, ndtr(SCORES)))

    def _values(self, positions: Array) -> Array:
        squashed = 2 * positions / BINS - 1
        return self.centre[:, None] + self.scale[:, None] * (2 * squashed / (1 + 1e-12 - np.abs(squashed)))


class Histogram:
    """What is needed of draws that come a block at a time, up to `most` in all."""

    def __init__(self, bins: Bins, most: int) -> None:
        n = len(bins.centre)
        self.bins, self.counts, self.count = bins, np.zeros((n, BINS), "uint16" if most < 2**16 else "uint32"), 0
        self.origin = np.exp(bins.centre) if bins.is_positive else bins.centre
        self.sums, self.ends = np.zeros((2, n)), np.array([np.full(n, np.inf), np.full(n, -np.inf)])

    def add(self, draws: Array) -> None:
        values = np.ascontiguousarray(draws.T)
        line = np.log(np.maximum(values, 1e-300)) if self.bins.is_positive else values
        _tally(values, line, self.origin, self.bins.centre, self.bins.scale, self.counts, self.sums, self.ends)
        self.count += len(draws)

    def merge(self, other: "Histogram") -> None:
        self.counts += other.counts
        self.count, self.sums = self.count + other.count, self.sums + other.sums
        self.ends = np.array([np.minimum(self.ends[0], other.ends[0]), np.maximum(self.ends[1], other.ends[1])])

    def marginal(self) -> Marginal:
        line, (shift, square) = np.clip(self.bins.quantiles(self.counts).T, *self.ends).T, self.sums / self.count
        quantiles, sd = np.exp(line) if self.bins.is_positive else line, np.sqrt(np.maximum(square - shift**2, 0))
        return Marginal(quantiles, self.origin + shift, sd, self.bins.is_positive)


def student_mixture(shares: Array, centres: Array, scales: Array, freedoms: Array) -> Array:
    """The quantiles of each area's mixture of t distributions. The components are on the first axis."""
    if len(shares) == 1:
        return centres.T + scales.T * stdtrit(freedoms[0], ndtr(SCORES))
    grid, parts = np.sinh(np.linspace(-5, 5, 1001)), []
    tables = [stdtr(freedom, grid) for freedom in freedoms]
    for areas in np.array_split(np.arange(centres.shape[1]), 1 + centres.shape[1] // 2000):
        centre, scale = centres[:, areas], scales[:, areas] + 1e-150
        bins = Bins(shares @ centre, shares @ (scale + np.abs(centre - shares @ centre) / 2))
        edges, cdf = bins.edges(), np.zeros((len(areas), BINS - 1))
        for k, table in enumerate(tables):
            cdf += shares[k] * np.interp((edges - centre[k, :, None]) / scale[k, :, None], grid, table)
        parts.append(bins.quantiles(np.diff(cdf, prepend=0, append=1)))
    return np.vstack(parts)


@compiled()
def _tally(
    values: Array, line: Array, origin: Array, centre: Array, scale: Array, counts: Array, sums: Array, ends: Array
) -> None:
    for i in range(len(values)):
        total, squares, lowest, highest, width = 0.0, 0.0, ends[0, i], ends[1, i], 2 * scale[i]
        for k in range(values.shape[1]):
            offset, deviation = line[i, k] - centre[i], values[i, k] - origin[i]
            counts[i, min(max(int(BINS / 2 * (1 + offset / (width + abs(offset)))), 0), BINS - 1)] += 1
            total, squares = total + deviation, squares + deviation**2
            lowest, highest = min(lowest, line[i, k]), max(highest, line[i, k])
        sums[0, i], sums[1, i], ends[0, i], ends[1, i] = sums[0, i] + total, sums[1, i] + squares, lowest, highest


@compiled()
def _positions(masses: Array, probabilities: Array) -> Array:
    """How many bins along each row the rising probabilities are reached."""
    found = np.empty((len(masses), len(probabilities)))
    for i in range(len(masses)):
        total, below, k = 0.0, 0.0, 0
        for j in range(BINS):
            total += masses[i, j]
        for j in range(len(probabilities)):
            while k < BINS - 1 and below + masses[i, k] < probabilities[j] * total:
                below, k = below + masses[i, k], k + 1
            found[i, j] = k + (probabilities[j] * total - below) / masses[i, k]
    return found
