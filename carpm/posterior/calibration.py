"""Simulate data sets and fit each under several priors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import SeedSequence
from scipy.special import ndtri

from carpm.base.types import Array
from carpm.posterior.exact import Posterior
from carpm.posterior.maximum import maximize
from carpm.posterior.priors import Prior
from carpm.posterior.regression import Regression
from carpm.structures.base import Structure

LIKELIHOOD_METHODS = ("ml", "reml")


class Experiment(NamedTuple):
    structure: Structure
    X: Array
    beta: Array
    sigma: float
    u: float
    methods: Sequence[Prior | str]
    level: float
    draws: int

    def simulate(self, rng: np.random.Generator) -> Regression:
        y = self.structure.simulate(self.u, (self.X @ self.beta)[None], np.array([self.sigma]), rng)[0]
        return Regression(self.structure, self.X, y)


def run(task: tuple[Experiment, Sequence[SeedSequence]]) -> Array:
    """Lower limit, estimate and upper limit of β, σ² and ρ or τ: replicates × methods × 3 × parameters."""
    experiment, seeds = task
    results = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        regression = experiment.simulate(rng)
        state = rng.bit_generator.state
        row = []
        for method in experiment.methods:
            rng.bit_generator.state = state  # common random numbers, whichever priors are compared
            if isinstance(method, str):
                row.append(_wald(regression, method == "reml", experiment.level))
            else:
                row.append(_credible(Posterior(regression, method), experiment, rng))
        results.append(row)
    return np.array(results)


def shortest_interval(draws: Array, level: float) -> Array:
    """The highest-density interval of a distribution with one mode."""
    ordered, span = np.sort(draws), min(int(level * len(draws)), len(draws) - 1)
    start = np.argmin(ordered[span:] - ordered[: len(draws) - span])
    return ordered[[start, start + span]]


def _credible(posterior: Posterior, experiment: Experiment, rng: np.random.Generator) -> Array:
    link, count = experiment.structure.link, experiment.draws
    _, sigma, beta = posterior.draw(count, rng)
    levels = 0.5 + np.array([-0.5, 0, 0.5]) * experiment.level
    summary = np.quantile(np.vstack([beta.T, sigma**2]), levels, axis=1)
    quantile: Callable[[Array], Array] = posterior.density.quantile
    dependence = link.value(quantile(levels))
    if link.name == "tau_c":
        dependence[::2] = shortest_interval(link.value(quantile((np.arange(count) + 0.5) / count)), experiment.level)
        # A density that is highest at zero puts the interval's end there.
        dependence[0] *= dependence[0] > link.value(quantile(np.array([1 / count])))[0]
    return np.column_stack([summary, dependence])


def _wald(regression: Regression, reml: bool, level: float) -> Array:
    fit = maximize(regression, reml)
    centre = np.array([*fit.beta, fit.sigma**2, *fit.dependence])
    errors = np.sqrt(np.abs(np.diag(fit.cov))) * [*np.ones_like(fit.beta), 2 * fit.sigma, 1]
    return centre + np.outer([-1, 0, 1], ndtri(0.5 + level / 2) * np.nan_to_num(errors))
