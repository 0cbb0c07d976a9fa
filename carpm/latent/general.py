"""Expectation propagation for any latent Gaussian model.

    x | θ ~ N(0, Q(θ)⁺),   Q = Σ c_k(θ) M_k in each field,   η = offset(θ) + A(θ) x,   p(y | x, θ) = Π f_i(η_i, θ).

The pattern of A is fixed, so one symbolic factorisation serves every θ.
"""

from collections.abc import Callable, Sequence
from copy import copy
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import softmax

from carpm.base import Array, Sparse, checkpoint
from carpm.latent.expectation_propagation import COLD_SWEEPS, WARM_SWEEPS, Approximation, Problem, Start, iterated
from carpm.latent.gaussian import SMALLEST_VARIANCE, LatentGaussian, LatentSystem, Sites
from carpm.latent.skewness import cornish_fisher, skewing_scores
from carpm.latent.tilted import tilted_moments
from carpm.latent.trust import MOST_SKEWNESS
from carpm.linalg.factor import NotPositiveDefinite

NEWTON_STEPS = 100
MOST_COEFFICIENTS = 50  # in a field whose values' own skewness is checked


class Field(NamedTuple):
    """The M_k of a block of x, with its constraints and pins as in `Term`."""

    matrices: Sequence[Sparse]
    constraints: Sparse
    pins: Array

    @property
    def size(self) -> int:
        return self.matrices[0].shape[0]


class Conditional(NamedTuple):
    """The model at one θ."""

    log_weight: float  # θ's log prior, half of log|Q|, and the log density of the rows that depend on no η
    coefficients: list[Array]  # the c_k of each field
    loadings: Array  # the entries of A
    offset: Array
    log_density: Callable[[Array], Array]  # log f_i, for rows of η


class LatentGaussianModel(NamedTuple):
    fields: list[Field]
    pattern: Sparse  # of A, with sorted indices
    start: Array  # an unconstrained θ
    is_signed: Array  # which of its values have no bounds, as loadings have none
    given: Callable[[Array], Conditional | None]  # None where θ has no prior density


class _Block(NamedTuple):
    design: Sparse
    matrices: Sequence[Sparse]
    constraints: Sparse
    pins: Array


class _Likelihood(NamedTuple):
    """Known only by its values, so the quadrature takes no liberties."""

    function: Callable[[Array], Array]
    evaluations: int
    fewest_nodes: int = 20
    is_gaussian: bool = False

    def log_density(self, eta: Array, auxiliary: Any) -> Array:
        return self.function(eta)

    def edges(self, mean: Array) -> Array:
        return mean

    def among(self, rows: Array, eta: Array) -> "_Likelihood":
        def of_rows(own: Array) -> Array:
            whole = np.tile(eta, (len(own), 1))
            whole[:, rows] = own
            return self.function(whole)[:, rows]

        return self._replace(function=of_rows)


class Solver:
    """It runs expectation propagation at any θ, from the sites of the nearest θ that it has seen."""

    def __init__(self, model: LatentGaussianModel) -> None:
        ends = np.cumsum([0, *(field.size for field in model.fields)])
        designs = [model.pattern[:, start:stop] for start, stop in pairwise(ends)]
        terms = [_Block(A, *field) for field, A in zip(model.fields, designs)]
        no_covariates = np.empty((model.pattern.shape[0], 0))
        self.model, self.system = model, LatentSystem(terms, no_covariates, None, 0.0, _groupings(designs))
        self.system.cells = np.arange(len(no_covariates))  # rows with one predictor are one site already
        self.system.Z.sort_indices()
        self.places = np.concatenate([np.arange(values.start, values.stop) for values in self.system.values])
        self.factors = self.system.factors_of_products()
        self.seen, self.sites = np.empty((0, len(model.start))), list[Sites]()

    def log_posterior(self, points: Array) -> Array:
        """At each row, up to a constant; NaN where the sites did not settle."""
        values = np.full(len(points), -np.inf)
        for k, u in enumerate(points):
            if (given := self.model.given(u)) is None:
                continue
            found = self.approximation(u, given)
            values[k] = np.nan
            if found is not None and found.has_settled:
                values[k] = given.log_weight + found.log_likelihood()
                self.seen = np.vstack([self.seen, u])
                self.sites.append(found.next_sites)
        return values

    def approximation(self, u: Array, given: Conditional) -> Approximation | None:
        system = copy(self.system)
        system.set_predictor(given.loadings, given.offset, self.factors)
        coefficients = np.concatenate([np.append(own, 1.0) for own in given.coefficients])
        rows: Any = _Likelihood(given.log_density, len(given.offset))
        problem, found = Problem(system, rows, coefficients, 1.0, Start(given.offset, 1.0)), None
        with np.errstate(all="ignore"):
            if self.sites:
                found = iterated(problem, self.sites[np.square(self.seen - u).sum(axis=1).argmin()], WARM_SWEEPS)
            if found is None or not found.has_settled:
                found = iterated(problem, _laplace_sites(problem, given.log_density), COLD_SWEEPS) or found
        return found

    def skewness(self, found: Approximation) -> float:
        """The largest, among the rows, the groups of rows that share an effect, and the coefficients."""
        gaussian, few = found.gaussian, [v for v in self.system.values if v.stop - v.start <= MOST_COEFFICIENTS]
        places = np.array([place for values in few for place in range(values.start, values.stop)], dtype=int)
        units = np.zeros((self.system.size, len(places)))
        units[places, np.arange(len(places))] = 1
        covariances = gaussian.factor.solve(units)
        sd = np.sqrt(np.maximum(covariances[places, np.arange(len(places))], 1e-300))
        of_coefficients = found.tilted.skewness / gaussian.variance**1.5 @ (gaussian.system.Z @ covariances / sd) ** 3
        parts = found.tilted.skewness, of_coefficients, np.sqrt(np.abs(found.shared_cumulants()[0]))
        return float(np.abs(np.concatenate(parts)).max())

    def doubts(self, found: Approximation, given: Conditional, skewness: float) -> list[str]:
        """Of the approximation at one θ."""
        rows: Any = _Likelihood(given.log_density, len(given.offset), fewest_nodes=61)
        with np.errstate(all="ignore"):
            finer, distant = tilted_moments(rows, 1.0, found.gaussian), _distant_mass(found.gaussian, given.log_density)
        quadrature_error = abs(sum(finer.log_total - found.tilted.log_total))
        checks = {
            "the likelihood is too rough for its quadrature": not quadrature_error < 0.1,
            "the likelihood is far from log-concave": finer.variance.max() > 1.5 or distant.max() > 0.005,
            "a predictor is in units too small for it": found.gaussian.variance.min() < 10 * SMALLEST_VARIANCE,
            f"the skewness of the posterior passes {MOST_SKEWNESS}": skewness > MOST_SKEWNESS,
        }
        return [doubt for doubt, has_failed in checks.items() if has_failed]

    def draws(self, found: Approximation, count: int, skewness: float, rng: np.random.Generator) -> Array:
        """Columns of x."""
        gaussian = found.gaussian
        z, gamma = gaussian.deviations(rng.standard_normal((self.system.size, count)))
        scores = skewing_scores(gaussian, cornish_fisher(found.tilted), gaussian.predictor(z, gamma), skewness)
        return (z + gaussian.response(scores)[0] + found.next_mean[0][:, None])[self.places]


def _groupings(designs: list[Sparse]) -> list[Array]:
    """For each field of which a row has at most one value, and some rows share one: which it is."""
    found = []
    for A in map(sp.csr_array, designs):
        counts, labels = np.diff(A.indptr), A.shape[1] + np.arange(A.shape[0])
        if counts.max() == 1 and 2 < len(np.unique(A.indices)) < A.nnz:
            labels[counts == 1] = A.indices
            found.append(np.unique(labels, return_inverse=True)[1])
    return found


def _laplace_sites(problem: Problem, log_density: Callable[[Array], Array]) -> Sites:
    """The likelihood's expansion at the posterior's mode, found by Newton's method on finite differences."""
    system, x = problem.system, np.zeros(problem.system.size)
    precision = system.prior_precision(problem.coefficients)

    def log_posterior(x: Array) -> float:
        return log_density((system.Z @ x + system.offset)[None]).sum() - x @ (precision @ x) / 2

    for _ in range(NEWTON_STEPS):
        checkpoint()
        eta = system.Z @ x + system.offset
        score, weight = _derivatives(log_density, eta)
        sites = Sites(weight, score + weight * eta)
        try:
            step = LatentGaussian(system, problem.coefficients, sites).mean[0] - x
        except NotPositiveDefinite:
            break
        height = log_posterior(x)
        size = next((size for size in 0.5 ** np.arange(40) if log_posterior(x + size * step) > height), 0)
        x = x + size * step
        if not log_posterior(x) > height + 1e-2:
            break
    return sites


def _derivatives(log_density: Callable[[Array], Array], eta: Array) -> tuple[Array, Array]:
    """The slope, and the size of the curvature. η may be in any unit, so steps grow until they rise above rounding."""
    h = 1e-3 * (1 + np.abs(eta))
    for _ in range(12):
        down, here, up = log_density(np.array([eta - h, eta, eta + h]))
        bend = np.abs(up + down - 2 * here)
        derivatives = np.nan_to_num([(up - down) / (2 * h), bend / h**2], posinf=0, neginf=0)
        if not (is_lost := bend < 1e-11 * (1 + np.abs(here))).any():
            break
        h = np.where(is_lost, 30 * h, h)
    return derivatives[0], derivatives[1]


def _distant_mass(gaussian: LatentGaussian, log_density: Callable[[Array], Array]) -> Array:
    """About how much of each row's tilted distribution lies beyond the quadrature's reach, as a second mode may."""
    t = np.linspace(-6, 6, 121)[:, None]
    z, sd, sites = np.sinh(t), np.sqrt(gaussian.variance), gaussian.sites
    of_cavity = -z * sites.score(gaussian.eta) * sd - z**2 * np.maximum(1 - sites.precision * sd**2, 0) / 2
    logs = np.fmax(np.vstack([log_density(gaussian.eta + row[None] * sd) for row in z]) + of_cavity, -np.inf)
    return softmax(logs + np.log(np.cosh(t)), axis=0)[np.abs(z[:, 0]) > 6].sum(axis=0)
