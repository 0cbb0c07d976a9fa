"""Fit a mixed model by expectation propagation."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pymc as pm

from carpm.base import Array, CarpmError, Executor, Workers, usable_cores, warn
from carpm.latent.draw_groups import Group, grouped
from carpm.latent.draws import GroupSampler, largest_skewness, solved
from carpm.latent.hyperposterior import HyperPosterior
from carpm.latent.model import LatentModel
from carpm.latent.trust import doubts
from carpm.linalg.marginals import Bins, Histogram, Marginal
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import LabelledDraws, unchanged_recipe

THREADS_FROM = 2000  # rows and latent values; below this, threads only wait for Python's lock


class Approximated(NamedTuple):
    samples: dict[str, Array]
    log_likelihood: LabelledDraws | None  # where the cavities give it
    marginals: dict[str, Marginal]
    doubts: list[str]


class _Drawn(NamedTuple):
    histograms: dict[str, Histogram]
    skewness: float
    has_settled: bool


def mixed_recipe(model: pm.Model) -> GLMMRecipe:
    recipe = unchanged_recipe(model, "Expectation propagation")
    if not isinstance(recipe, GLMMRecipe):
        raise CarpmError(
            f"Expectation propagation fits carpm.models.glmm, not {recipe.settings.template}. Leave out method='ep', "
            "for exact draws or NUTS."
        )
    return recipe


def workers_for(model: LatentModel, cores: int | None, executor: Executor | None) -> Workers:
    is_small = model.system.size + len(model.rows.low) < THREADS_FROM
    return Workers(1 if is_small else cores or usable_cores(), executor)


def warn_of(found: Iterable[str]) -> None:
    if reasons := "; ".join(found):
        warn(f"Expectation propagation may be inaccurate here: {reasons}. Check it against NUTS, with method='nuts'.")


@contextmanager
def hyperposterior_of(recipe: GLMMRecipe) -> Iterator[HyperPosterior]:
    """It takes no random numbers, so it is the one behind any fit of the model."""
    model = recipe.description.model()
    with workers_for(model, None, None) as workers:
        yield HyperPosterior(model, workers)


def mixed_evidence(recipe: GLMMRecipe, executor: Executor | None) -> float:
    model = recipe.description.model()
    normalizer = sum(parameter.prior.log_normalizer() for parameter in model.hyperparameters)
    with workers_for(model, None, executor) as workers:
        posterior = HyperPosterior(model, workers)
        best = posterior.best()
        warn_of(doubts(posterior, largest_skewness(model, solved(model.problem(best.u, best.start)))))
        return posterior.log_integral() - normalizer


def approximated(
    recipe: GLMMRecipe,
    count: int,
    per_area: bool,
    rng: np.random.Generator,
    cores: int | None,
    executor: Executor | None,
) -> Approximated:
    model, variables_of = recipe.description.model(), recipe.description.variables_of
    with workers_for(model, cores, executor) as workers:
        posterior = HyperPosterior(model, workers)
        u = posterior.draw(count, rng)
        groups, node_means = grouped(posterior, u, rng), np.array([node.mean for node in posterior.nodes])
        pilot = variables_of(GroupSampler(model, groups[0], node_means).pilot())
        samples = {name: np.empty((count, *v.shape[1:])) for name, v in recipe.kept(pilot, per_area).items()}
        bins = {} if per_area or not recipe.has_field else recipe.bins_around(pilot)

        def draw(group: Group) -> _Drawn:
            sampler, histograms = GroupSampler(model, group, node_means), _histograms(bins, count)
            for members, latent in sampler.blocks():
                variables = variables_of(latent)
                for name, values in recipe.kept(variables, per_area).items():
                    samples[name][members] = values
                for name, values in recipe.by_area(variables).items() if histograms else ():
                    histograms[name].add(values)
            skewness = sampler.skewness * len(group.members) / count
            return _Drawn(histograms, skewness, sampler.approximation.has_settled)

        totals, skewness, have_settled = _histograms(bins, count), 0.0, True
        for drawn in workers.map_here(draw, groups, "Drawing"):
            skewness, have_settled = skewness + drawn.skewness, have_settled and drawn.has_settled
            for name, histogram in drawn.histograms.items():
                totals[name].merge(histogram)
        log_likelihood = _from_cavities(recipe, posterior, u) if per_area else None
    marginals = {name: histogram.marginal() for name, histogram in totals.items()}
    return Approximated(samples, log_likelihood, marginals, doubts(posterior, skewness, have_settled))


def _histograms(bins: dict[str, Bins], count: int) -> dict[str, Histogram]:
    return {name: Histogram(edges, count) for name, edges in bins.items()}


def _from_cavities(recipe: GLMMRecipe, posterior: HyperPosterior, u: Array) -> LabelledDraws | None:
    """log p(y_i | y_−i, θ) at each draw. It serves where each row is an area, and there is a θ for it to vary with.

    A Gaussian response's changes too fast with a small noise to be interpolated, and is cheap to find from the draws.
    """
    at_nodes = [node.leave_one_out for node in posterior.nodes]
    if not recipe.effects or any(values is None for values in at_nodes):
        return None
    surrogate = posterior.surrogate
    return recipe.labelled_by_area(surrogate.weights(surrogate.coordinates(u)) @ np.array(at_nodes))
