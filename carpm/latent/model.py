"""A latent Gaussian model as a function of its hyperparameters, which are the columns of u."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from carpm.base import Array, Workers
from carpm.latent.expectation_propagation import Problem, Start, approximate, site_evidence
from carpm.latent.gaussian import LatentSystem
from carpm.latent.observations import Observations
from carpm.latent.terms import Hyperparameter, NormalPrior, Term, Theta

SMALLEST_CAVITY_SHARE = 1e-9  # below this, rounding spoils a leave-one-out density
LOGIT_LIMIT, LOG_LIMIT = 25.0, 60.0  # how far u may go from zero, or from its guess


class Node(NamedTuple):
    """What is kept of expectation propagation at one θ."""

    u: Array
    log_likelihood: float  # log p(y | θ)
    start: Start  # for a θ nearby
    mean: Array  # of the sparse variables, and then of the coefficients
    leave_one_out: Array | None  # of counts, if each row is an area
    has_settled: bool


class LatentModel:
    def __init__(
        self,
        rows: Observations,
        X: Array,
        beta_prior: NormalPrior | None,
        terms: Sequence[Term],
        hyperparameters: Sequence[Hyperparameter],
        start: Start,
        offset: Array | float = 0.0,
        groupings: Sequence[Array] = (),
    ) -> None:
        """`groupings` label the rows that share effects, if there are several effects."""
        self.rows, self.terms, self.hyperparameters, self.start = rows, terms, hyperparameters, start
        self.system = LatentSystem(terms, X, beta_prior, offset, groupings if rows.family.counts else ())
        self._X, self._beta_prior, self.has_flat_prior = X, beta_prior, beta_prior is None
        self.held: Theta = {}
        self.guess = np.array([_first_u(parameter) for parameter in hyperparameters])
        is_log = np.array([parameter.prior.bounds.upper == np.inf for parameter in hyperparameters], dtype=bool)
        self.origin, self.limit = np.where(is_log, self.guess, 0), np.where(is_log, LOG_LIMIT, LOGIT_LIMIT)

    def system_with(self, i: Array, j: Array) -> LatentSystem:
        """The system, laid out so that it gives the covariances of these pairs of rows."""
        linked = sp.csr_array((np.ones(len(i)), (i, j)), (len(self._X), len(self._X)))
        return LatentSystem(self.terms, self._X, self._beta_prior, self.system.offset, (), linked)

    def theta(self, u: Array) -> Theta:
        held = {name: np.full(u.shape[:-1], value) for name, value in self.held.items()}
        return held | {h.name: h.prior.bounds.value(u[..., k]) for k, h in enumerate(self.hyperparameters)}

    def blocks(self) -> list[Array]:
        """The columns of u that belong to each effect."""
        names = np.array([h.block for h in self.hyperparameters])
        return [np.flatnonzero(names == name) for name in dict.fromkeys(names)]

    def sliced(self, block: Array, through: Node) -> "LatentModel":
        """As a function of one block, with the others held at a node's."""
        part = copy(self)
        part.hyperparameters, part.held = [self.hyperparameters[k] for k in block], self.theta(through.u)
        part.guess, part.origin, part.limit = through.u[block], self.origin[block], self.limit[block]
        part.start = through.start
        return part

    def is_within_limits(self, u: Array, margin: float = 0.0) -> Array:
        return (np.abs(u - self.origin) < self.limit - margin).all(axis=1)

    def log_prior(self, u: Array) -> Array:
        """At each row of u, up to a constant."""
        return self.log_priors(u).sum(axis=0)

    def log_priors(self, u: Array) -> Array:
        """The same for each hyperparameter, on a first axis."""
        inside, parts = self.is_within_limits(u), np.full(u.shape[::-1], -np.inf)
        for k, h in enumerate(self.hyperparameters) if inside.any() else ():
            parts[k, inside] = h.prior.log_density(u[inside, k])
        return parts

    def scales(self, u: Array) -> Array:
        """The terms' standard deviations, on a first axis."""
        theta = self.theta(u)
        return np.reshape([term.scale(theta) for term in self.terms], (len(self.terms), *u.shape[:-1]))

    def variance_components(self, u: Array) -> Array:
        """A column for each hyperparameter that `is_variance` or has a `gain`."""
        theta = self.theta(u)
        variances = [variance(theta) for _, variance in self._variances()]
        return np.reshape(variances, (len(variances), len(u))).T

    def variance_blocks(self) -> list[str]:
        """The block of each of those columns."""
        return [block for block, _ in self._variances()]

    def _variances(self) -> list[tuple[str, Callable[[Theta], Any]]]:
        family, blocks = self.rows.family, {h.name: h.block for h in self.hyperparameters}
        found: list[tuple[str, Callable[[Theta], Any]]]
        found = [(term.block, term.variance) for term in self.terms if term.block in blocks.values()]
        if (overdispersion := family.overdispersion) is not None and family.auxiliary in blocks:
            found.append((blocks[family.auxiliary], lambda theta: overdispersion(theta[str(family.auxiliary)])))
        for h in self.hyperparameters:
            if h.gain is not None:
                term = next(term for term in self.terms if term.block == h.block)
                found.append((h.block, partial(_gained, term, h.name, h.gain)))
        return found

    def coefficients(self, theta: Theta) -> Array:
        """Of the system's matrices."""
        weights = [c / term.scale(theta) ** 2 for term in self.terms for c in (*term.coefficients(theta), 1.0)]
        return np.array(weights, dtype=float)

    def problem(self, u: Array, start: Start) -> Problem:
        theta = self.theta(u)
        auxiliary = float(theta.get(self.rows.family.auxiliary or "", 1.0))
        return Problem(self.system, self.rows, self.coefficients(theta), auxiliary, start)

    def half_logdet(self, u: Array) -> float:
        """Of the terms' prior precision, in which a companion takes the place of each constraint."""
        theta = self.theta(u)
        return sum(term.logdet(theta) / 2 - term.design.shape[1] * np.log(term.scale(theta)) for term in self.terms)

    def nodes(self, points: Array, starts: Sequence[Start], workers: Workers) -> list[Node | None]:
        """Expectation propagation at each point; None where it found no valid posterior."""
        problems = [self.problem(u, start) for u, start in zip(points, starts)]
        return [
            node and node._replace(u=u, log_likelihood=node.log_likelihood + self.half_logdet(u))
            for node, u in zip(list(workers.map(_solve, problems, "Expectation propagation")), points)
        ]

    def with_fixed_sites(self, points: Array, start: Start, workers: Workers) -> Array:
        """log p(y | θ) at each point, up to a constant, if the start's sites were the likelihood."""
        found = workers.map(site_evidence, [self.problem(u, start) for u in points], "Expectation propagation")
        return np.array([value + self.half_logdet(u) for value, u in zip(list(found), points)])


def _gained(term: Term, name: str, gain: Callable[[Array], Array], theta: Theta) -> Array:
    return term.variance(theta) * gain(theta[name])


def _solve(problem: Problem) -> Node | None:
    found = approximate(problem)
    if found is None:
        return None
    start = Start(found.next_eta(), problem.auxiliary, found.next_sites)
    is_wanted = problem.rows.family.counts and (np.diff(problem.rows.areas) > 0).all()
    held_out = found.leave_one_out() if is_wanted and found.cavity_share().min() > SMALLEST_CAVITY_SHARE else None
    return Node(
        np.empty(0), found.log_likelihood(), start, np.concatenate(found.next_mean), held_out, found.has_settled
    )


def _first_u(parameter: Hyperparameter) -> float:
    """The guess, unless the prior all but rules it out."""
    prior, guess = parameter.prior, parameter.guess
    if guess is not None and prior.bounds.lower < guess < prior.bounds.upper:
        at_guess, at_mode = prior.log_density(np.array([prior.bounds.u(guess), prior.modes[0]]))
        if at_guess > at_mode - 30:
            return prior.bounds.u(guess)
    return float(prior.modes[0])
