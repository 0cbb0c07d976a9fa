"""An autoregression of which only some areas are observed: the Schur complement of the rest."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from carpm.base import Array, track
from carpm.linalg.factor import Factor, Pencil
from carpm.linalg.interpolant import Interpolant
from carpm.structures.autoregression import Autoregression
from carpm.structures.base import AugmentedDesign, ScaledDraws, Structure, entries_of

BLOCK = 2**21  # entries in a block of right-hand sides


class PartlyObserved(Structure):
    """Q_oo − Q_om Q_mm⁻¹ Q_mo."""

    def __init__(self, whole: Autoregression, observed: Array) -> None:
        self.whole, self.observed, self.determinant = whole, observed, whole.determinant
        self.n, self.link, self.linear_mean = whole.n, whole.link, whole.linear_mean
        labels = connected_components(whole.determinant.matrix, directed=False)[1]
        # A component with no response says nothing, and would make Q_mm singular at a bound.
        self.has_data = np.isin(labels, labels[observed])
        self.model = whole if self.has_data.all() else whole.part(self.has_data)
        self.dataless = None if self.has_data.all() else whole.part(~self.has_data)
        self.missing = np.flatnonzero(~observed[self.has_data])  # positions in `model`
        blocks = [term[self.missing][:, self.missing] for term in self.model.terms]
        self.pencil = Pencil(blocks, whole.determinant.method)
        self.logdet = Interpolant(self._logdet, whole.logdet.tolerance)

    @property
    def complete(self) -> Autoregression:
        return self.whole

    def columns(self, X: Array, y: Array) -> AugmentedDesign:
        return self.whole.columns(X, y)

    def gram_cholesky(self, columns: AugmentedDesign) -> Callable[[Array], Array]:
        return partial(self._gram_cholesky, columns[self.has_data])

    def full_conditionals(self, u: float, columns: AugmentedDesign) -> tuple[Array, Array]:
        """The Schur complement's diagonal is Q_ii − Q_im Q_mm⁻¹ Q_mi."""
        score, diagonal = self.model.full_conditionals(u, self.filled(u, columns[self.has_data]))
        diagonal = diagonal.copy()
        if len(self.missing):
            cross_precision = self._cross_precision(u)
            factor = self.factor(u)
            border = np.setdiff1d(np.flatnonzero(np.diff(cross_precision.indptr)), self.missing)
            for areas in self.blocks(border):
                block = cross_precision[:, areas].toarray()
                diagonal[areas] -= np.einsum("ij,ij->j", block, factor.solve(block))
        observed = self.observed[self.has_data]
        return score[observed], diagonal[observed]

    def precisions(self, u: float, i: Array, j: Array) -> Array:
        i, j = (np.cumsum(self.has_data)[areas] - 1 for areas in (i, j))
        found, cross = self.model.precisions(u, i, j), self._cross_precision(u)
        is_border = np.diff(cross.indptr) > 0
        if (here := is_border[i] & is_border[j]).any():
            factor = self.factor(u)
            found[here] -= entries_of(lambda Z: cross.T @ factor.solve(cross @ Z), self.model.n, i[here], j[here])
        return found

    def _cross_precision(self, u: float) -> sp.csc_array:
        """The missing areas' rows of Q."""
        return sp.csc_array(
            sum(c * term[self.missing] for c, term in zip(self.model.coefficients(u), self.model.terms))
        )

    def simulate(self, u: float, mean: Array, sigma: Array, rng: np.random.Generator) -> Array:
        return self.whole.simulate(u, mean, sigma, rng)

    def covariances(self, u: float, i: Array, j: Array) -> Array:
        return self.whole.covariances(u, i, j)

    def conditional_draws(
        self, draws: ScaledDraws, columns: AugmentedDesign, rng: np.random.Generator, field: bool
    ) -> dict[str, Array]:
        """The missing residuals are N(−Q_mm⁻¹ Q_mo r_o, σ²Q_mm⁻¹)."""
        missing = np.empty((len(draws.u), (~self.observed).sum()))
        has_data = self.has_data[~self.observed]
        known, dataless = columns[self.has_data], columns[~self.has_data]
        # QZ at the gaps is a polynomial in ρ, so its values at three points give it everywhere.
        knots = np.array([-1.0, 0.0, 1.0])
        scores = np.array([self.model.full_conditionals(knot, known)[0][self.missing] for knot in knots])
        at_draws, at_knots = (np.vander(self.link.backward(u), 3) for u in (draws.u, knots))
        lagrange_weights = at_draws @ np.linalg.inv(at_knots)
        for i, (u, sigma, w) in track(enumerate(zip(*draws)), "Predicting", len(draws.u)):
            if len(self.missing):
                factor = self.factor(u)
                noise = sigma * factor.colour(rng.standard_normal(len(self.missing)))
                missing[i, has_data] = noise - factor.solve(lagrange_weights[i] @ (scores @ w))
            if self.dataless is not None:
                driven = np.zeros(self.dataless.n) if dataless.shocks is None else -dataless.shocks @ w
                fresh = self.dataless.simulate(u, driven[None], np.array([sigma]), rng)[0]
                missing[i, ~has_data] = fresh - dataless.levels @ w
        return {"missing": missing}

    def factor(self, u: float) -> Factor:
        """Q_mm, factorised."""
        return self.pencil.factor(self.model.coefficients(u))

    def blocks(self, areas: Array) -> list[Array]:
        """The areas in groups small enough to solve for at once."""
        size = max(1, BLOCK // self.n)
        return [areas[start : start + size] for start in range(0, len(areas), size)]

    def filled(self, u: float, columns: AugmentedDesign) -> AugmentedDesign:
        """The columns with each gap at its conditional mean, where the whole map's form equals ours."""
        levels = columns.levels.copy()
        if len(self.missing):
            levels[self.missing] -= self.factor(u).solve(self.model.full_conditionals(u, columns)[0][self.missing])
        return AugmentedDesign(levels, columns.shocks)

    def _gram_cholesky(self, columns: AugmentedDesign, u: Array) -> Array:
        points = track(u, "Integrating out missing responses", len(u))
        return np.concatenate([self.model.gram_cholesky(self.filled(x, columns))(np.array([x])) for x in points])

    def _logdet(self, u: Array) -> Array:
        inner = [[self.factor(point).logdet() if len(self.missing) else 0.0] for point in u]
        return self.model.logdet.exact(u) - inner


def with_missing(whole: Autoregression, observed: Array) -> Structure:
    return whole if observed.all() else PartlyObserved(whole, observed)
