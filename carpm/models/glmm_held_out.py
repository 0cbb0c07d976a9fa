"""A mixed model's `log_likelihood`: that of all an area's rows, with the area's own effects integrated out."""

from collections.abc import Callable
from functools import partial

import numpy as np

from carpm.base import Array
from carpm.latent.held_out import HeldOutAreas, LocalTerm
from carpm.models.effect import Effect
from carpm.models.identifiability import spans
from carpm.models.latent_description import LatentDescription
from carpm.models.recipe import Samples
from carpm.neighbors import adjacency_of
from carpm.tables.design import Design

MOST_OWN_VALUES = 64  # of an area, that are integrated out; the work grows as their cube
# From a block of draws, their η and their family's parameter.
Estimator = Callable[[Samples, Array, Array | float], Array]


def estimator(
    description: LatentDescription, design: Design, beta_is_flat: bool, centre: Callable[[], Array]
) -> tuple[Estimator, int]:
    """The function, and the memory that it takes for each draw, in numbers. `centre` gives the posterior mean of η."""
    rows, main, own = description.rows, description.main, _own_effects(description, design)
    if not set(own) - {main}:
        has_free_level = beta_is_flat and spans(description.X, np.ones(len(rows.low)))
        return partial(_by_quadrature, description, has_free_level), 0
    components = np.zeros(rows.n, int) if design.graph is None else adjacency_of(design.graph).component_labels
    sizes, local = np.bincount(components)[components], []
    for effect, places in own.items():
        column = np.ones(len(rows.low)) if effect.by is None else effect.by[description.used]
        has_free_level = beta_is_flat and len(effect.shape) == 1 and spans(description.X, column)
        for term in effect.terms(description.used):
            is_constrained = abs(term.constraints).sum(axis=0)[places[:, 0]] > 0
            leverage = is_constrained / sizes
            level = leverage * (has_free_level & (2 * sizes > rows.n))
            local.append(LocalTerm(term, np.where(leverage[:, None] < 1, places, -1), leverage, level))
    held_out = HeldOutAreas(rows, local, components, centre())

    def estimate(block: Samples, eta: Array, auxiliary: Array | float) -> Array:
        values = {name: draws for effect in own for name, draws in effect.to_terms(block).items()}
        return held_out.log_densities(eta, auxiliary, block, values)

    return estimate, rows.n * held_out.width**2


def _own_effects(description: LatentDescription, design: Design) -> dict[Effect, Array]:
    found = {}
    for effect in description.effects:
        places = effect.places_by_area(design.positions, len(design.ids))
        # A user's structure has constraints of its own, and not one for each component.
        if places is not None and (effect.prior.graph is not None or effect is not description.main):
            found[effect] = places
    while sum(places.shape[1] for places in found.values()) > MOST_OWN_VALUES:
        del found[max(found, key=lambda effect: found[effect].shape[1])]
    return found


def _by_quadrature(
    description: LatentDescription, has_free_level: bool, block: Samples, eta: Array, auxiliary: Array | float
) -> Array:
    rows = description.rows
    if description.main is None:
        return rows.sum_by_area(rows.log_density(eta, auxiliary))
    prior = partial(description.main.leave_one_out_shift, block, has_free_level=has_free_level)
    return rows.integrated(eta, auxiliary, prior)
