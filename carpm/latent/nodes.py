"""log p(y | θ) and its gradient, by expectation propagation at some values of θ.

The log likelihood is stationary in the sites. So its gradient is that of E[log p(x | θ) + Σ log f_i(η_i, θ)], with the
distribution of x held fixed, which needs only the selected inverse. The chain rule to u is by central differences.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy

from carpm.base import Array, Workers
from carpm.hyperparameters.target import differences, stencil
from carpm.latent.expectation_propagation import ROUGH_FROM, Problem, Start, fixed_point
from carpm.latent.gaussian import LatentGaussian, LatentSystem, Sites
from carpm.latent.likelihoods import Likelihood
from carpm.latent.model import LatentGaussianModel, are_equal
from carpm.latent.tilted import tilted_moments

NEIGHBOURS = 5  # nodes in each dimension, from which a start is interpolated
REACH = 2.0  # the distance in u at which the terms of the sites' Taylor series are of a size
SMALLEST_CAVITY_SHARE = 1e-9  # below this, rounding spoils a leave-one-out density


class Node(NamedTuple):
    """What is kept of expectation propagation at one θ."""

    u: Array
    start: Start  # for a θ nearby
    mean: Array  # of the sparse variables, and then of the coefficients
    leave_one_out: Array | None  # of each site
    has_settled: bool


class _Task(NamedTuple):
    u: Array
    problems: list[tuple[Any, ...]]  # on a stencil, each without the system and the rows that they all share
    start: Start | None
    summit: float


class Nodes:
    """The model as the search over θ sees it. Each new node starts from the sites of the old ones near it."""

    def __init__(self, model: LatentGaussianModel, workers: Workers, leaves_out: bool = False) -> None:
        """If it `leaves_out`, each node keeps its sites' leave-one-out densities."""
        self.model, self.workers, self.nodes = model, workers, list[Node]()
        prior, self.is_plain, self.top = model.functions.theta, np.any(model.axes, axis=0), -np.inf
        self.start, self.is_signed, self.log_prior = prior.start, prior.is_signed, prior.log_prior
        self._solve = partial(_solve, model.system, model.site_likelihood, leaves_out)

    def variances(self, u: Array) -> tuple[Array, Array]:
        weights = self.model.functions.weights(u)
        return self.model.variances_at(weights), self.model.outcome_variances(weights)

    def nearest(self, u: Array) -> Node:
        return self.nodes[np.square([node.u - u for node in self.nodes]).sum(axis=1).argmin()]

    def start_at(self, u: Array) -> Start:
        """Interpolate the sites, with the weights that make the error of a Taylor series about u least."""
        gaps = np.array([node.u - u for node in self.nodes])
        near = np.argsort(np.square(gaps).sum(axis=1))[: 1 + NEIGHBOURS * len(u)]
        starts, products = [self.nodes[k].start for k in near], gaps[near] @ gaps[near].T / REACH**2
        covariance = products + products**2 / 2 + products**3 / 6 + np.diag(products.diagonal() ** 4 / 24 + 1e-6)
        weights = np.linalg.solve(covariance, np.ones(len(near)))
        weights /= weights.sum()
        parts = zip(*((*start.sites, start.noises) for start in starts))
        precision, information, noises = (_weighted_sum(weights, part) for part in parts)
        is_valid = (precision > starts[0].sites.precision / 4) & (noises >= 0)
        sites = (np.where(is_valid, *pair) for pair in zip((precision, information), starts[0].sites))
        return Start(Sites(*sites), np.where(is_valid, noises, starts[0].noises))

    def log_likelihood(self, u: Array, log_priors: Array) -> tuple[Array, Array, Array]:
        with np.errstate(all="ignore"):
            values, corrections = self.model.log_weights(stencil(u)).reshape(len(u), -1), np.zeros(len(u))
            values[~np.isfinite(values).all(axis=1)] = np.nan
            valid, size = np.flatnonzero(np.isfinite(values[:, 0])), values.shape[1]
            problems = [problem[2:] for problem in self.model.problems(stencil(u[valid]))] if len(valid) else []
            known = values[valid, 0] + log_priors[valid]
        starts = [self.start_at(point) if self.nodes else None for point in u[valid]]
        tasks = [
            _Task(point, problems[k * size :][:size], start, self.top - known[k])
            for k, (point, start) in enumerate(zip(u[valid], starts))
        ]
        changes = np.zeros_like(values)
        for k, rest, result in zip(valid, known, list(self.workers.map(self._solve, tasks, "Expectation propagation"))):
            if result is None:
                values[k] = np.nan
                continue
            node, value, changes[k], corrections[k] = result
            changes[k] += values[k]
            values[k, 0] += value
            self.nodes.append(node)
            self.top = max(self.top, rest + value) if node.has_settled else self.top
        return values[:, 0], differences(changes), corrections


def _weighted_sum(weights: Array, arrays: Iterable[Array]) -> Array:
    """In place, since stacking long arrays would cost more than summing them."""
    (weight, first), *others = zip(weights, arrays)
    total = weight * first
    for weight, array in others:
        total = daxpy(array, total, a=weight)
    return total


def _solve(
    system: LatentSystem, rows: Likelihood, leaves_out: bool, task: _Task
) -> tuple[Node, float, Array, float] | None:
    """Return the node, its log likelihood, the changes in that over the stencil, and the correction to it."""
    problems = [Problem(system, rows, *rest) for rest in task.problems]
    problem = problems[0]
    if (point := fixed_point(problem, task.start, task.summit)) is None:
        return None
    with np.errstate(all="ignore"):
        forms = point.gaussian.expected_forms(point.next_mean[0])
        of_prior = [(problem.coefficients - other.coefficients) @ forms / 2 for other in problems]
        slopes = point.gaussian.loading_slopes(point.next_mean[0], point.next_sites.score(point.next_eta()))
        of_loadings = [other.loadings - problem.loadings for other in problems] @ slopes
        changes, d = of_prior + of_loadings, len(task.u)
        changes[1 : d + 1] += [_change_in_rows(point.gaussian, *problems[k::d][:2]) for k in range(1, d + 1)]
        correction = 0.0 if point.fall() > 2 * ROUGH_FROM else point.correction()
        has_cavities = leaves_out and point.cavity_share().min() > SMALLEST_CAVITY_SHARE
        held_out = point.leave_one_out() if has_cavities else None
    # Beside rows of another family, those with a noise this small are lost to rounding in the quadrature.
    # A site with no random effect says nothing of that: under flat priors it may have no cavity at any θ.
    shares = point.cavity_share()[(problem.noises > 0) & (np.diff(point.gaussian.system.Z.indptr) > 0)]
    is_lost = not problem.rows.is_gaussian and len(shares) and np.median(shares) < SMALLEST_CAVITY_SHARE
    if is_lost or not np.isfinite(changes.sum() + correction):
        return None
    start = Start(point.next_sites, problem.noises)
    node = Node(task.u, start, np.concatenate(point.next_mean), held_out, point.has_settled)
    return node, point.log_likelihood(), changes, correction


def _change_in_rows(gaussian: LatentGaussian, up: Problem, down: Problem) -> float:
    """Return what the offsets and the rows' own parameters add to their expected log likelihood, across a stencil."""
    rows, total = up.rows, gaussian.sites.score(gaussian.eta) @ (up.offset - down.offset)
    if not are_equal(up.auxiliary, down.auxiliary):
        total += (_expected_logs(gaussian, rows, up.auxiliary) - _expected_logs(gaussian, rows, down.auxiliary)).sum()
    return total


def _expected_logs(gaussian: LatentGaussian, rows: Likelihood, auxiliary: Any) -> Array:
    if not rows.is_gaussian:
        return tilted_moments(rows, auxiliary, gaussian).log_total
    precision = rows.score_and_information(gaussian.eta, auxiliary)[1]
    return rows.log_density(gaussian.eta, auxiliary) - precision * gaussian.variance / 2
