"""An autoregression of which only some areas are observed: the Schur complement of the rest."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.sparse.csgraph import connected_components

from carpm.base.progress import track
from carpm.base.types import Array
from carpm.linalg.curve import Curve
from carpm.linalg.factor import Factor, Pencil
from carpm.structures.autoregression import Autoregression
from carpm.structures.base import Columns, Draws, Structure

BLOCK = 2**21  # entries in a block of right-hand sides


class PartlyObserved(Structure):
    """Q_oo − Q_om Q_mm⁻¹ Q_mo."""

    def __init__(self, whole: Autoregression, observed: Array) -> None:
        self.whole, self.observed, self.core = whole, observed, whole.core
        self.n, self.link, self.linear_mean = whole.n, whole.link, whole.linear_mean
        labels = connected_components(whole.core.matrix, directed=False)[1]
        # A component with no response says nothing, and would make Q_mm singular at a bound.
        self.informed = np.isin(labels, labels[observed])
        self.model = whole if self.informed.all() else whole.part(self.informed)
        self.unseen = None if self.informed.all() else whole.part(~self.informed)
        self.gaps = np.flatnonzero(~observed[self.informed])  # positions in `model`
        self.pencil = Pencil([term[self.gaps][:, self.gaps] for term in self.model.terms], whole.core.method)
        self.logdet = Curve(self._logdet, whole.logdet.tolerance)

    def columns(self, X: Array, y: Array) -> Columns:
        return self.whole.columns(X, y)

    def root(self, columns: Columns) -> Callable[[Array], Array]:
        return partial(self._root, columns[self.informed])

    def conditionals(self, u: float, columns: Columns) -> tuple[Array, Array]:
        score, diagonal = self.model.conditionals(u, self.filled(u, columns[self.informed]))
        diagonal = diagonal.copy()
        if len(self.gaps):
            coupling = sum(c * term[self.gaps] for c, term in zip(self.model.coefficients(u), self.model.terms))
            coupling, factor = coupling.tocsc(), self.factor(u)  # type: ignore[union-attr]
            border = np.setdiff1d(np.flatnonzero(np.diff(coupling.indptr)), self.gaps)
            for areas in self.blocks(border):
                block = coupling[:, areas].toarray()
                diagonal[areas] -= np.einsum("ij,ij->j", block, factor.solve(block))
        seen = self.observed[self.informed]
        return score[seen], diagonal[seen]

    def simulate(self, u: float, mean: Array, sigma: Array, rng: Generator) -> Array:
        return self.whole.simulate(u, mean, sigma, rng)

    def covariances(self, u: float, i: Array, j: Array) -> Array:
        return self.whole.covariances(u, i, j)

    def latent(self, draws: Draws, columns: Columns, rng: Generator, field: bool) -> dict[str, Array]:
        missing = np.empty((len(draws.u), (~self.observed).sum()))
        informed = self.informed[~self.observed]
        known, unseen = columns[self.informed], columns[~self.informed]
        # QZ at the gaps is a polynomial in ρ, so its values at three points give it everywhere.
        knots = np.array([-1.0, 0.0, 1.0])
        scores = np.array([self.model.conditionals(knot, known)[0][self.gaps] for knot in knots])
        blends = np.vander(self.link.value(draws.u), 3) @ np.linalg.inv(np.vander(self.link.value(knots), 3))
        for i, (u, sigma, w) in track(enumerate(zip(*draws)), "Predicting", len(draws.u)):
            if len(self.gaps):
                factor = self.factor(u)
                noise = sigma * factor.colour(rng.standard_normal(len(self.gaps)))
                missing[i, informed] = noise - factor.solve(blends[i] @ (scores @ w))
            if self.unseen is not None:
                driven = np.zeros(self.unseen.n) if unseen.shocks is None else -unseen.shocks @ w
                fresh = self.unseen.simulate(u, driven[None], np.array([sigma]), rng)[0]
                missing[i, ~informed] = fresh - unseen.levels @ w
        return {"missing": missing}

    def factor(self, u: float) -> Factor:
        """Q_mm, factorised."""
        return self.pencil.factor(self.model.coefficients(u))

    def blocks(self, areas: Array) -> list[Array]:
        """The areas in groups small enough to solve for at once."""
        size = max(1, BLOCK // self.n)
        return [areas[start : start + size] for start in range(0, len(areas), size)]

    def filled(self, u: float, columns: Columns) -> Columns:
        """The columns with each gap at its conditional mean, where the whole map's form equals ours."""
        levels = columns.levels.copy()
        if len(self.gaps):
            levels[self.gaps] -= self.factor(u).solve(self.model.conditionals(u, columns)[0][self.gaps])
        return Columns(levels, columns.shocks)

    def _root(self, columns: Columns, u: Array) -> Array:
        points = track(u, "Integrating out missing responses", len(u))
        return np.concatenate([self.model.root(self.filled(x, columns))(np.array([x])) for x in points])

    def _logdet(self, u: Array) -> Array:
        inner = [[self.factor(point).logdet() if len(self.gaps) else 0.0] for point in u]
        return self.model.logdet.exact(u) - inner


def observing(whole: Autoregression, observed: Array) -> Structure:
    return whole if observed.all() else PartlyObserved(whole, observed)
