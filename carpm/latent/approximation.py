"""A latent Gaussian model's posterior by expectation propagation, with the signs that it should not be trusted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from carpm.base import Array, Workers
from carpm.hyperparameters.modes import Mode, find_modes
from carpm.hyperparameters.posterior import Posterior, explore
from carpm.hyperparameters.target import Record
from carpm.latent.expectation_propagation import FixedPoint, Problem, Start, fixed_point
from carpm.latent.gaussian import SMALLEST_VARIANCE
from carpm.latent.model import LatentGaussianModel
from carpm.latent.nodes import Node, Nodes
from carpm.latent.tilted import tilted_moments
from carpm.linalg.factor import NotPositiveDefinite

MOST_SKEWNESS = 0.57  # the ends of intervals have missed by 0.1 standard deviations at 0.55, and by 0.2 at 0.6
USELESS_CHANGE = 0.2  # share of the posterior of θ that the last nodes moved
MOST_UNSETTLED = 0.01  # of the posterior of θ
# Of the correction for pairs of rows: its spread over the posterior, and its size. About a fifth of it may be error.
MOST_CORRECTION_SPREAD, MOST_CORRECTION = 0.5, 3.0


class NoPosterior(Exception):
    """Expectation propagation broke down, as it does if the posterior is improper."""


@dataclass(frozen=True, eq=False)
class Approximation:
    """It takes no random numbers, so it is the one behind any fit of its model."""

    model: LatentGaussianModel
    search: Nodes
    record: Record
    posterior: Posterior | None  # of θ, if there is any

    @property
    def best(self) -> Node:
        return self.search.nodes[self.record.heights.argmax()]

    def nearest(self, u: Array) -> Node:
        return self.search.nearest(u)

    @cached_property
    def nodes(self) -> list[Node]:
        """Those between which it interpolates."""
        return [self.search.nodes[k] for k in ([0] if self.posterior is None else self.posterior.surrogate.used)]

    def log_evidence(self) -> float:
        """Return it for the prior on θ as it is given, which may not be normalised."""
        return float(self.record.heights[0]) if self.posterior is None else self.posterior.log_integral()

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws of u."""
        return np.empty((count, 0)) if self.posterior is None else self.posterior.draw(count, rng)

    def interpolation(self, u: Array) -> tuple[Array, Array]:
        """Return the points in the surrogate's coordinates, and the matrix that carries values from the `nodes`."""
        if self.posterior is None:
            return u, np.ones((len(u), 1))
        places = self.posterior.surrogate.coordinates(u)
        return places, self.posterior.surrogate.weights(places)

    def doubts_of_parameters(self) -> list[str]:
        """Return the checks of θ's posterior that it fails."""
        if self.posterior is None:
            return []
        pool = self.posterior.pool
        weights = self.interpolation(np.random.default_rng(0).choice(pool.u, 128, p=pool.weights))[1]
        spread = np.std(weights @ self.record.corrections[self.posterior.surrogate.used])
        checks = {
            "its points do not cover the posterior of the parameters well": not self.posterior.is_covered(),
            "its sparse rows are too closely tied to each other": spread > MOST_CORRECTION_SPREAD,
        }
        return [doubt for doubt, has_failed in checks.items() if has_failed]

    def doubts_of_sites(self, skewness: float | None = None, has_settled: bool = True) -> list[str]:
        """Return the checks of x's posterior that it fails. The `skewness` is by default that at the best node."""
        (problem,) = self.model.problems(self.best.u[None])
        checks = {"its sites did not settle": not has_settled or self._unsettled_share() > MOST_UNSETTLED}
        if skewness is None or not problem.rows.is_smooth:
            point = solved(problem, self.best.start)
            skewness = point.largest_skewness() if skewness is None else skewness
            checks |= {} if problem.rows.is_smooth else _checks_of_quadrature(problem, point)
        message = f"the skewness of the posterior reaches {skewness:.3g}, and it is validated to {MOST_SKEWNESS}"
        return [doubt for doubt, has_failed in (checks | {message: skewness > MOST_SKEWNESS}).items() if has_failed]

    def _unsettled_share(self) -> float:
        """Return the share of θ's posterior that is nearest to a node whose sites did not settle."""
        is_unsettled = np.array([not node.has_settled for node in self.nodes])
        if self.posterior is None or not is_unsettled.any():
            return float(is_unsettled.any())
        pool, surrogate = self.posterior.pool, self.posterior.surrogate
        return pool.weights @ is_unsettled[cdist(surrogate.coordinates(pool.u), surrogate.places).argmin(axis=1)]

    def doubts_of_evidence(self) -> list[str]:
        correction = abs(self.record.corrections[self.record.heights.argmax()])
        own = [f"its sparse rows may leave an error of {correction / 5:.1f} in the log evidence"]
        return self.doubts_of_parameters() + self.doubts_of_sites() + (own if correction > MOST_CORRECTION else [])


def modes_of(
    model: LatentGaussianModel, workers: Workers, leaves_out: bool = False
) -> tuple[Nodes, Record, list[Mode]]:
    """Return the nodes and the record of the search for θ's modes, and those. With no θ, the only one is empty."""
    try:
        record = Record(search := Nodes(model, workers, leaves_out))
    except NotPositiveDefinite:
        raise NoPosterior from None
    start = search.start
    if len(start):
        modes = find_modes(record)
    else:
        modes = [Mode(start, value, np.eye(0)) for value in record.evaluate(start[None])[0] if np.isfinite(value)]
    if not modes:
        raise NoPosterior
    return search, record, modes


def approximate(model: LatentGaussianModel, workers: Workers, leaves_out: bool = False) -> Approximation:
    search, record, modes = modes_of(model, workers, leaves_out)
    try:
        posterior = explore(record, modes, workers) if len(modes[0].u) else None
    except (np.linalg.LinAlgError, ValueError) as error:  # too few of its points have any density
        raise NoPosterior from error
    if posterior is not None and posterior.change > USELESS_CHANGE:
        raise NoPosterior("its points do not cover the posterior of the parameters")
    return Approximation(model, search, record, posterior)


def solved(problem: Problem, start: Start) -> FixedPoint:
    if (point := fixed_point(problem, start)) is None:
        raise NoPosterior
    return point


def _checks_of_quadrature(problem: Problem, point: FixedPoint) -> dict[str, bool]:
    """Check a likelihood that is none of the families, with a finer rule and a wider one."""
    gaussian, t = point.gaussian, np.linspace(-6, 6, 121)[:, None]
    z, sd, sites = np.sinh(t), np.sqrt(gaussian.variance), gaussian.sites
    with np.errstate(all="ignore"):
        finer = tilted_moments(problem.rows, problem.auxiliary, gaussian, fewest_nodes=61)
        of_cavity = -z * sites.score(gaussian.eta) * sd - z**2 * np.maximum(point.cavity_share(), 0) / 2
        densities = np.vstack([problem.rows.log_density(gaussian.eta + step * sd, problem.auxiliary) for step in z])
        masses = softmax(np.fmax(densities + of_cavity, -np.inf) + np.log(np.cosh(t)), axis=0)
    distant = masses[np.abs(z[:, 0]) > 6].sum(axis=0)  # beyond the quadrature's reach, as a second mode may be
    is_used = (np.diff(gaussian.system.Z.indptr) > 0) | gaussian.system.basis.any(axis=1)
    is_lost = is_used & (gaussian.variance < 10 * SMALLEST_VARIANCE) & (sites.precision > 1e6)
    return {
        "the likelihood is too rough for its quadrature": not abs(sum(finer.log_total - point.tilted.log_total)) < 0.1,
        "the likelihood is far from log-concave": finer.variance.max() > 1.5 or distant.max() > 0.005,
        "a predictor is in units too small for it": is_lost.any(),
    }
