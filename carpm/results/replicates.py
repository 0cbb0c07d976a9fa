"""Simulate data sets and fit each under several priors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import SeedSequence
from scipy.special import ndtri

from carpm.base import Array
from carpm.exact.posterior import ExactPosterior
from carpm.likelihood.profile import maximize
from carpm.linalg.links import LogLink
from carpm.linalg.quadrature import shortest_interval
from carpm.prior_densities.density import PriorDensity
from carpm.regression.reduced import ReducedRegression
from carpm.structures.base import Structure

LIKELIHOOD_METHODS = ("ml", "reml")


class SimulationStudy(NamedTuple):
    structure: Structure
    X: Array
    beta: Array
    sigma: float
    u: float
    methods: Sequence[PriorDensity | str]
    level: float
    draws: int

    def simulate(self, rng: np.random.Generator) -> ReducedRegression:
        y = self.structure.simulate(self.u, (self.X @ self.beta)[None], np.array([self.sigma]), rng)[0]
        return ReducedRegression(self.structure, self.X, y)


def run(task: tuple[SimulationStudy, Sequence[SeedSequence]]) -> Array:
    """Lower limit, estimate and upper limit of β, σ² and ρ or τ: replicates × methods × 3 × parameters."""
    study, seeds = task
    results = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        regression = study.simulate(rng)
        state = rng.bit_generator.state
        row = []
        for method in study.methods:
            rng.bit_generator.state = state  # common random numbers, whichever priors are compared
            if isinstance(method, str):
                row.append(_wald(regression, method == "reml", study.level))
            else:
                row.append(_credible(ExactPosterior(regression, method), study, rng))
        results.append(row)
    return np.array(results)


def _credible(posterior: ExactPosterior, study: SimulationStudy, rng: np.random.Generator) -> Array:
    link, count = study.structure.link, study.draws
    _, sigma, beta = posterior.draw(count, rng)
    levels = 0.5 + np.array([-0.5, 0, 0.5]) * study.level
    summary = np.quantile(np.vstack([beta.T, sigma**2]), levels, axis=1)
    quantile: Callable[[Array], Array] = posterior.density.quantile
    dependence = link.backward(quantile(levels))
    if isinstance(link, LogLink):
        dependence[::2] = shortest_interval(link.backward(quantile((np.arange(count) + 0.5) / count)), study.level)
        # A density that is highest at zero puts the interval's end there.
        if dependence[0] <= link.backward(quantile(np.array([1 / count])))[0]:
            dependence[0] = 0
    return np.column_stack([summary, dependence])


def _wald(regression: ReducedRegression, reml: bool, level: float) -> Array:
    fit = maximize(regression, reml)
    centre = np.array([*fit.beta, fit.sigma**2, *fit.dependence])
    errors = np.sqrt(np.abs(np.diag(fit.cov))) * [*np.ones_like(fit.beta), 2 * fit.sigma, 1]
    return centre + np.outer([-1, 0, 1], ndtri(0.5 + level / 2) * np.nan_to_num(errors))
