"""Fit a latent Gaussian model by expectation propagation."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm

from carpm.base import Array, CarpmError, Executor, Workers, require_memory, usable_cores, warn
from carpm.graph.evaluation import Declined
from carpm.graph.reader import read
from carpm.graph.reading import Reading
from carpm.graph.variables import Variables
from carpm.inference.held_out import area_folds
from carpm.latent.approximation import Approximation, NoPosterior, approximate
from carpm.latent.draw_groups import Group, grouped
from carpm.latent.draws import GroupSampler
from carpm.linalg.marginals import Histogram, Marginal
from carpm.models.glmm_recipe import MixedRecipe
from carpm.models.recipe import recipe_of
from carpm.rates.map_rates import bins_around, summarised

THREADS_FROM = 2000  # rows and latent values; below this, threads only wait for Python's lock
NO_POSTERIOR = "it found no posterior, which may be improper, or the likelihood may not be defined for every predictor"


class Approximated(NamedTuple):
    samples: dict[str, Array]
    log_densities: Callable[[], Array] | None  # of a mixed model's areas, where the search has already found them
    marginals: dict[str, Marginal]
    doubts: list[str]


class _Drawn(NamedTuple):
    histograms: dict[str, Histogram]
    skewness: float
    has_settled: bool


def reading_for(model: pm.Model, purpose: str, mend: str) -> Reading:
    try:
        return read(model)
    except Declined as cause:
        raise CarpmError(f"{purpose} needs a latent Gaussian model, and this is not one: {cause}. {mend}") from None


def workers_for(reading: Reading, cores: int | None = None, executor: Executor | None = None) -> Workers:
    is_small = reading.walk.width + len(reading.anchors) < THREADS_FROM
    return Workers(1 if is_small else cores or usable_cores(), executor)


def warn_of(doubts: Iterable[str]) -> None:
    if reasons := "; ".join(doubts):
        warn(f"Expectation propagation may be inaccurate here: {reasons}. Check it against NUTS, with method='nuts'.")


@contextmanager
def refusing_failure() -> Iterator[None]:
    try:
        yield
    except (NoPosterior, Declined) as cause:
        raise CarpmError(
            f"Expectation propagation cannot fit this model: {str(cause) or NO_POSTERIOR}. Give each variable a proper "
            "prior, simplify the model, or draw from it with method='nuts'."
        ) from None


@contextmanager
def approximation_of(reading: Reading, executor: Executor | None = None) -> Iterator[tuple[Approximation, Workers]]:
    with refusing_failure(), workers_for(reading, None, executor) as workers:
        yield _checked(reading, workers), workers


def _checked(reading: Reading, workers: Workers, leaves_out: bool = False) -> Approximation:
    """The reading was checked near the priors' centres, and is checked again where the posterior is."""
    approximation = approximate(reading.description, workers, leaves_out)
    reading.check(approximation.best.u[None])
    return approximation


def approximated(
    reading: Reading, count: int, per_area: bool, rng: np.random.Generator, workers: Workers, gives_up: bool
) -> Approximated:
    """If it `gives_up`, it makes no draws once it has a doubt."""
    mixed = recipe if isinstance(recipe := recipe_of(reading.model), MixedRecipe) else None
    own_sites = _own_sites(reading, mixed) if mixed and per_area else None
    lean = None if per_area else mixed
    samples = _room_for(reading, count, lean)
    with workers.touching(samples.values()):
        approximation = _checked(reading, workers, own_sites is not None)
        if (doubts := approximation.doubts_of_parameters()) and gives_up:
            return Approximated({}, None, {}, doubts)
        u = approximation.draw(count, rng)
        groups = grouped(approximation, u, rng)
        draws = _Draws(reading, approximation, u, groups[0], samples, lean)
    totals, skewness, have_settled = draws.histograms(), 0.0, True
    for group, drawn in zip(groups, workers.map_here(draws.fill, groups, "Drawing")):
        skewness += drawn.skewness * len(group.members) / count
        have_settled &= drawn.has_settled
        for name, histogram in drawn.histograms.items():
            totals[name].merge(histogram)
    marginals = {name: total.marginal() for name, total in totals.items()}
    doubts += approximation.doubts_of_sites(skewness, have_settled)
    densities = _from_nodes(approximation, u, own_sites) if own_sites is not None and u.size else None
    return Approximated(samples, densities, marginals, doubts)


def _room_for(reading: Reading, count: int, lean: MixedRecipe | None) -> dict[str, Array]:
    """Return empty arrays for the draws, whose shapes are those at the priors' centres."""
    variables, x = Variables(reading, reading.theta.probes), np.zeros((reading.description.width, 1))
    example = variables(np.zeros(1, int), x, np.random.default_rng(0))
    kept = {name: values[0] for name, values in example.items() if not (lean and name in lean.per_area_variables)}
    require_memory(count * sum(v.nbytes for v in kept.values()), f"Keeping {count:,} draws", "Ask for fewer.")
    return {name: np.empty((count, *value.shape), value.dtype) for name, value in kept.items()}


class _Draws:
    """The groups fill in the `samples`. A `lean` recipe's variables by area go to histograms."""

    def __init__(
        self,
        reading: Reading,
        approximation: Approximation,
        u: Array,
        largest: Group,
        samples: dict[str, Array],
        lean: MixedRecipe | None,
    ) -> None:
        self.model, self.variables, self.samples, self.lean = reading.description, Variables(reading, u), samples, lean
        self.node_means, self.bins = np.array([node.mean for node in approximation.nodes]), {}
        if lean and lean.has_field:  # a few draws at one θ show the spread
            at_centre, rng = np.full(32, largest.centre), np.random.default_rng(0)
            x = GroupSampler(self.model, largest, self.node_means).draw(at_centre, rng)
            self.bins = bins_around(lean, self.variables(largest.members[at_centre], x, rng))

    def histograms(self) -> dict[str, Histogram]:
        return {name: Histogram(edges, len(self.variables.u)) for name, edges in self.bins.items()}

    def fill(self, group: Group) -> _Drawn:
        sampler, histograms = GroupSampler(self.model, group, self.node_means), self.histograms()
        rng = np.random.Generator(np.random.SFC64(group.seed))
        for members in sampler.batches():
            variables = self.variables(group.members[members], sampler.draw(members, rng), rng)
            for name, values in self.samples.items():
                values[group.members[members]] = variables[name]
            for name, values in summarised(self.lean, variables).items() if self.lean and histograms else ():
                histograms[name].add(values)
        return _Drawn(histograms, sampler.skewness, sampler.point.has_settled)


def _own_sites(reading: Reading, recipe: MixedRecipe) -> Array | None:
    """Each area's site, if it has one to itself. A Gaussian site's density changes too fast to be interpolated."""
    if not (recipe.has_risks and reading.model.is_unchanged()):
        return None
    members = area_folds(reading, recipe).unit_members
    return None if members.nnz > members.shape[0] or reading.description.shares_sites else members.indices


def _from_nodes(approximation: Approximation, u: Array, sites: Array) -> Callable[[], Array] | None:
    at_nodes = [node.leave_one_out for node in approximation.nodes]
    if any(values is None for values in at_nodes):
        return None
    return partial(np.matmul, approximation.interpolation(u)[1], np.array(at_nodes)[:, sites])
