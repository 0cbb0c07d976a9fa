"""Piecewise Chebyshev interpolation in u, built only where it is used."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from carpm.base import Array, CarpmError

DEGREE = 12
# Past ±LIMIT rounding swamps a factorisation, and the asymptote is the better answer.
LIMIT = 20.0
INNER_EDGES = np.arange(-LIMIT, LIMIT + 1, 2)
# Fixed panels make a result independent of what was asked before. The outermost two are straight lines.
EDGES = np.concatenate([[-42, -40, -30, -26, -23], INNER_EDGES, [23, 26, 30, 40, 42]])
_FIRST, _LAST = 5, len(EDGES) - 7  # the outermost panels of real evaluations


@cache
def chebyshev_basis(interior: bool = False) -> tuple[Array, Array]:
    """Nodes on [−1, 1], with or without its ends, and the matrix from values to Chebyshev coefficients."""
    points = np.sin(np.pi * np.arange(-DEGREE, DEGREE + 1, 2) / (2 * (DEGREE + interior)))
    return points, np.linalg.inv(chebyshev.chebvander(points, DEGREE))


def nodes(start: float, stop: float, interior: bool = False) -> Array:
    return (start + stop) / 2 + (stop - start) / 2 * chebyshev_basis(interior)[0]


def panel_of(u: Array) -> Array:
    return np.clip(np.searchsorted(EDGES, u, side="right") - 1, 0, len(EDGES) - 2)


class ChebyshevPiece(NamedTuple):
    start: float
    stop: float
    coefficients: Array  # (DEGREE + 1, columns)
    error: float = 0.0


class ChebyshevTable(NamedTuple):
    """Pieces in order, as arrays."""

    spans: Array  # (pieces, 2)
    coefficients: Array  # (pieces, DEGREE + 1, columns)

    def derivative(self, order: int) -> "ChebyshevTable":
        if not order:
            return self
        chain_rule = (2 / np.diff(self.spans))[:, :, None] ** order
        lower = chebyshev.chebder(self.coefficients, order, axis=1) * chain_rule
        return ChebyshevTable(self.spans, np.pad(lower, [(0, 0), (0, order), (0, 0)]))

    def __call__(self, u: Array) -> Array:
        which = np.maximum(np.searchsorted(self.spans[:, 0], u, side="right") - 1, 0)
        start, stop = self.spans[which].T
        basis = chebyshev.chebvander((2 * u - start - stop) / (stop - start), self.coefficients.shape[1] - 1)
        if self.coefficients.shape[2] <= 2:
            return np.einsum("md,mdk->mk", basis, self.coefficients[which])
        values = np.empty((len(u), self.coefficients.shape[2]))
        for piece in np.unique(which):
            here = which == piece
            values[here] = basis[here] @ self.coefficients[piece]
        return values


class Memoized:
    """A function from an array of u to one row each, evaluated once at each point."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self.function = function
        self.known: dict[float, Array] = {}

    def __call__(self, u: Array) -> Array:
        points = u.tolist()
        new = sorted(set(points).difference(self.known))
        if new:
            self.known.update(zip(new, self.function(np.array(new))))
        return np.array([self.known[point] for point in points])


class Interpolant:
    """A smooth function from u to a row of numbers, with its derivatives.

    A panel is halved until its error estimate meets the tolerance or is down to rounding noise.
    Beyond ±LIMIT each column is taken as a + k|u| + b·exp(−|u|) with 2k whole, which is how the
    logarithm of a determinant behaves. A `derived` interpolant is made from others' derivatives: it
    allows for their noise, and keeps off the panels' edges so as not to build their neighbours.
    """

    def __init__(self, function: Callable[[Array], Array], tolerance: float = 1e-10, derived: bool = False) -> None:
        self.exact = Memoized(function)
        self.tolerance, self.derived = tolerance, derived
        self._panels: dict[int, list[ChebyshevPiece]] = {}
        self._tables: dict[tuple[frozenset[int], int], ChebyshevTable] = {}

    def __call__(self, u: Array | float, order: int = 0) -> Array:
        """The values or their derivatives, with the columns on a last axis."""
        u = np.asarray(u, dtype=float)
        flat = u.ravel()
        return self._table(np.unique(panel_of(flat)).tolist(), order)(flat).reshape(*u.shape, -1)

    def table(self) -> ChebyshevTable:
        """The whole interpolant."""
        return self._table(list(range(len(EDGES) - 1)), 0)

    @property
    def error(self) -> float:
        """The largest error estimate among the panels built so far."""
        return max((piece.error for pieces in list(self._panels.values()) for piece in pieces), default=0.0)

    def is_settled(self, side: int) -> bool:
        """Whether it has reached its asymptote at side · LIMIT."""
        slope = self(side * (LIMIT - 1e-9), 1)
        return bool((np.abs(slope - np.round(2 * slope) / 2) < 0.05).all())

    def _table(self, panels: list[int], order: int) -> ChebyshevTable:
        key = frozenset(panels), order
        table = self._tables.get(key)
        if table is None:
            self._build(panels)
            pieces = [piece for panel in panels for piece in self._panels[panel]]
            table = ChebyshevTable(np.array([p[:2] for p in pieces]), np.array([p.coefficients for p in pieces]))
            table = table.derivative(order)
            self._tables = dict(list(self._tables.items())[-8:]) | {key: table}
        return table

    def _build(self, panels: Iterable[int]) -> None:
        """Interpolate at Chebyshev nodes, and halve each piece that misses the tolerance."""
        new = [panel for panel in panels if panel not in self._panels]
        inner = {min(max(panel, _FIRST), _LAST) for panel in new}.difference(self._panels)
        pending = [(panel, EDGES[panel], EDGES[panel + 1]) for panel in sorted(inner)]
        built: dict[int, list[ChebyshevPiece]] = {panel: [] for panel in inner}
        while pending:
            values = self.exact(np.concatenate([nodes(start, stop, self.derived) for _, start, stop in pending]))
            if not np.isfinite(values).all() or len(pending) > 200 or pending[0][2] - pending[0][1] < 1e-9:
                raise CarpmError(
                    "The likelihood is too ill-conditioned to interpolate. Check for nearly collinear "
                    "covariates, an almost perfect fit, or weights of very different sizes."
                )
            values = values.reshape(len(pending), DEGREE + 1, -1)
            # Taking out the level first keeps its rounding error out of the derivatives.
            level = values[:, DEGREE // 2]
            series = chebyshev_basis(self.derived)[1] @ (values - level[:, None])
            series[:, 0] += level
            errors, accepted = self._error_estimates(series, np.abs([span[1:] for span in pending]).max(axis=1))
            halves = []
            for (panel, start, stop), coefficients, error, good in zip(pending, series, errors, accepted):
                if good:
                    built[panel].append(ChebyshevPiece(start, stop, coefficients, error))
                else:
                    halves += [(panel, start, (start + stop) / 2), (panel, (start + stop) / 2, stop)]
            pending = halves
        self._panels.update({panel: sorted(pieces, key=lambda p: p.start) for panel, pieces in built.items()})
        self._panels.update({panel: [self._tail(panel)] for panel in new if not _FIRST <= panel <= _LAST})

    def _error_estimates(self, series: Array, distance: Array) -> tuple[Array, Array]:
        """Each piece's error estimate, and whether it will do."""
        size = np.abs(series)
        earlier, last = size[:, -6:-3].max(axis=1), size[:, -3:].max(axis=1)
        decay = np.minimum(last / (earlier + 1e-300), 1)
        error = 2 * last * decay
        # Next to a bound a matrix's condition number is about exp(|u|).
        rounding = np.exp(distance)[:, None] * (1 + size[:, 1])
        is_noise = (decay > 0.05) & (last < (1e-2 if self.derived else 1e-6) + 1e-12 * rounding)
        return error.max(axis=1), ((error <= self.tolerance + 1e-16 * rounding) | is_noise).all(axis=1)

    def _tail(self, panel: int) -> ChebyshevPiece:
        """a + k|u| + b·exp(−|u|), matched to the value and slope at ±LIMIT."""
        side = 1 if panel > _LAST else -1
        edge = self._panels[_LAST][-1] if side > 0 else self._panels[_FIRST][0]
        value = chebyshev.chebval(side, edge.coefficients)
        slope = side * chebyshev.chebval(side, chebyshev.chebder(edge.coefficients)) * 2 / (edge.stop - edge.start)
        limit = np.round(2 * slope) / 2
        beyond = side * nodes(EDGES[panel], EDGES[panel + 1])[:, None] - LIMIT
        series = chebyshev_basis()[1] @ (value + limit * beyond - (slope - limit) * np.expm1(-beyond))
        if panel in (0, len(EDGES) - 2):
            series[1], series[2:] = side * limit, 0
        return ChebyshevPiece(EDGES[panel], EDGES[panel + 1], series)


def lagrange_groups(u: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Group many values of u, for a function too large to keep as an interpolant.

    Each group gives its positions in `u`, the few points at which to evaluate the function, and
    the matrix that carries those values to the group's own.
    """
    panels = np.floor(u / 2)
    for panel in np.unique(panels):
        members = np.flatnonzero(panels == panel)
        points, which = np.unique(u[members], return_inverse=True)
        if len(points) <= DEGREE + 1:
            yield members, points, np.eye(len(points))[which]
        else:
            position = (2 * u[members] - points[0] - points[-1]) / (points[-1] - points[0])
            yield members, nodes(points[0], points[-1]), chebyshev.chebvander(position, DEGREE) @ chebyshev_basis()[1]
