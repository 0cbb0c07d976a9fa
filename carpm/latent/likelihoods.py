"""Likelihoods whose rows each depend on one η.

Arrays of η have the rows on their last axis. A likelihood's `auxiliary` is whatever else it reads of θ.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from carpm.base import Array, Sparse
from carpm.latent.gaussian import Sites
from carpm.latent.predictor import as_slice
from carpm.neighbors import indicators


class Likelihood(Protocol):
    @property
    def is_gaussian(self) -> bool: ...

    @property
    def is_smooth(self) -> bool:
        """Whether it is one of the families, on which few nodes of quadrature are known to be enough."""

    @property
    def evaluations(self) -> int:
        """How many densities one value of η takes."""

    def log_density(self, eta: Array, auxiliary: Any) -> Array: ...

    def score_and_information(self, eta: Array, auxiliary: Any) -> tuple[Array, Array]: ...

    def first_sites(self, offset: Array, auxiliary: Any) -> Sites:
        """Return its expansion round a rough η."""

    def edges(self, mean: Array) -> Array:
        """Return where each row's likelihood changes fastest, or else the `mean` of its η."""

    def subset(self, rows: Array) -> "Likelihood":
        """Return some of its rows, which may repeat."""


def expansion(rows: Likelihood, eta: Array, auxiliary: Any) -> Sites:
    score, information = rows.score_and_information(eta, auxiliary)
    return Sites(information, score + information * eta)


@dataclass(frozen=True, eq=False)
class FunctionRows:
    """Rows that are known only as a function of θ and of the elements of some affine tensors.

    A row's η is one of the elements, its anchor. The others that it reads move in proportion to their sizes. The
    auxiliary is θ, the elements' offsets, and those sizes.
    """

    density: Callable[..., list[Array]]
    replicate: Callable[..., list[Array]] | None  # it takes generators after the elements
    low: Array  # the least that each response can be
    high: Array
    rows: Array  # among the function's
    anchors: Array
    groups: Array  # of the elements that move together
    is_tied: bool = False  # rows with one group are sure to move it alike

    is_gaussian = is_smooth = False

    @cached_property
    def layers(self) -> Array:
        """Rows that would move one group differently must be evaluated apart."""
        groups = pd.Series(self.groups[self.anchors])
        return groups.groupby(groups).cumcount().to_numpy() * (not self.is_tied)

    @property
    def evaluations(self) -> int:
        return len(self.groups) * (self.layers.max() + 1)

    def subset(self, rows: Array) -> "FunctionRows":
        return replace(self, low=self.low[rows], high=self.high[rows], rows=self.rows[rows], anchors=self.anchors[rows])

    def edges(self, mean: Array) -> Array:
        return mean

    def first_sites(self, offset: Array, auxiliary: Any) -> Sites:
        return expansion(self, offset, auxiliary)

    def log_density(self, eta: Array, auxiliary: Any) -> Array:
        (densities,) = self.density(*auxiliary[0], self._elements(eta, auxiliary))
        # One row's invalid parameter makes all of a variable's densities −∞, so they say nothing of the others.
        is_void = np.isneginf(densities).all(axis=1) & (densities.shape[1] > 1)
        return self._own(np.where(is_void[:, None], np.nan, densities), eta.shape)

    def draw(self, rng: np.random.Generator, eta: Array, auxiliary: Any) -> Array:
        assert self.replicate is not None
        elements = self._elements(eta, auxiliary)
        return self._own(self.replicate(*auxiliary[0], elements, rng)[0], eta.shape)

    def score_and_information(self, eta: Array, auxiliary: Any) -> tuple[Array, Array]:
        """η may be in any unit, so the differences grow until they rise above rounding."""
        step = 1e-3 * (1 + np.abs(eta))
        for _ in range(12):
            down, here, up = self.log_density(np.array([eta - step, eta, eta + step]), auxiliary)
            bend = np.abs(up + down - 2 * here)
            score, information = np.nan_to_num([(up - down) / (2 * step), bend / step**2], posinf=0, neginf=0)
            if not (is_lost := bend < 1e-11 * (1 + np.abs(here))).any():
                break
            step = np.where(is_lost, 30 * step, step)
        return score, information

    def _elements(self, eta: Array, auxiliary: Any) -> Array:
        _, offsets, sizes = auxiliary
        eta = np.atleast_2d(eta)
        shifts = np.zeros((len(eta), self.layers.max() + 1, self.groups.max() + 1))
        shifts[:, self.layers, self.groups[self.anchors]] = (eta - offsets[self.anchors]) / sizes[self.anchors]
        return (offsets + sizes * shifts[..., self.groups]).reshape(-1, len(self.groups))

    def _own(self, results: Array, shape: tuple[int, ...]) -> Array:
        by_layer = results.reshape(-1, self.layers.max() + 1, results.shape[1])
        return by_layer[:, self.layers, self.rows].reshape(shape)


class Stacked:
    """Several outcomes' rows. Its auxiliary is a list of theirs."""

    def __init__(self, parts: Sequence[Any], part_of_row: Array) -> None:
        self.parts, self.part_of_row = parts, part_of_row
        self.places = {k: np.flatnonzero(part_of_row == k) for k in np.unique(part_of_row).tolist()}
        self._at = {k: as_slice(places) for k, places in self.places.items()}
        self.is_gaussian = all(parts[k].is_gaussian for k in self.places)
        self.is_smooth = all(parts[k].is_smooth for k in self.places)
        self.evaluations = sum(parts[k].evaluations for k in self.places)

    def subset(self, rows: Array) -> "Stacked":
        within, part_of_row = np.empty(len(self.part_of_row), dtype=int), self.part_of_row[rows]
        for places in self.places.values():
            within[places] = np.arange(len(places))
        own = [within[rows][part_of_row == k] for k in range(len(self.parts))]
        return Stacked([part.subset(some) if len(some) else None for part, some in zip(self.parts, own)], part_of_row)

    def log_density(self, eta: Array, auxiliary: Any) -> Array:
        return self.by_part(lambda k, _: self.parts[k].log_density(eta[..., self._at[k]], auxiliary[k]))

    def score_and_information(self, eta: Array, auxiliary: Any) -> tuple[Array, Array]:
        score, information = self.by_part(lambda k, at: self.parts[k].score_and_information(eta[at], auxiliary[k]))
        return score, information

    def first_sites(self, offset: Array, auxiliary: Any) -> Sites:
        return Sites(*self.by_part(lambda k, places: self.parts[k].first_sites(offset[places], auxiliary[k])))

    def edges(self, mean: Array) -> Array:
        return self.by_part(lambda k, places: self.parts[k].edges(mean[places]))

    def draw(self, rng: np.random.Generator, eta: Array, auxiliary: Any) -> Array:
        return self.by_part(lambda k, places: self.parts[k].draw(rng, eta[..., places], auxiliary[k]))

    def ranges(self) -> Array:
        """Return the least and the most that each response can be, or NaN for a row that is no observation."""
        return self.by_part(lambda k, _: (self.parts[k].low, self.parts[k].high))

    def by_part(self, function: Callable[[int, Array], Any]) -> Array:
        """Join the results for each part's number and its rows."""
        results = {k: np.asarray(function(k, places)) for k, places in self.places.items()}
        if len(results) == 1:
            return results.popitem()[1]
        joined = np.empty((*next(iter(results.values())).shape[:-1], len(self.part_of_row)))
        for k, result in results.items():
            joined[..., self._at[k]] = result
        return joined


@dataclass(frozen=True, eq=False)
class SharedSites:
    """Rows whose predictors differ only by a factor and a shift, as one row for each such site.

    Its auxiliary is the rows' own, and then the shifts and the factors of all the rows that it was made from.
    """

    inner: Likelihood
    sites: Array  # each row's
    rows: Array  # their places among the shifts

    is_gaussian = False

    @property
    def is_smooth(self) -> bool:
        return self.inner.is_smooth

    @property
    def evaluations(self) -> int:
        return self.inner.evaluations

    @cached_property
    def _summing(self) -> Sparse:
        return indicators(self.sites, self.sites.max() + 1)

    def subset(self, rows: Array) -> "SharedSites":
        members = self._summing[rows].tocoo()
        return SharedSites(self.inner.subset(members.col), members.row, self.rows[members.col])

    def edges(self, mean: Array) -> Array:
        return mean

    def log_density(self, eta: Array, auxiliary: Any) -> Array:
        own, shifts, factors = self._parts(auxiliary)
        return (self._summing @ self.inner.log_density(shifts + factors * eta[..., self.sites], own).T).T

    def score_and_information(self, eta: Array, auxiliary: Any) -> tuple[Array, Array]:
        own, shifts, factors = self._parts(auxiliary)
        score, information = self.inner.score_and_information(shifts + factors * eta[self.sites], own)
        return self._summing @ (factors * score), self._summing @ (factors**2 * information)

    def first_sites(self, offset: Array, auxiliary: Any) -> Sites:
        own, shifts, factors = self._parts(auxiliary)
        by_row = self.inner.first_sites(shifts + factors * offset[self.sites], own)
        return Sites(self._summing @ (factors**2 * by_row.precision), self._summing @ (factors * by_row.score(shifts)))

    def _parts(self, auxiliary: Any) -> tuple[Any, Array, Array]:
        own, shifts, factors = auxiliary
        return own, shifts[self.rows], factors[self.rows]
