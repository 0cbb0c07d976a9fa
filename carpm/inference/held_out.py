"""A mixed model's `log_likelihood`, which has a value for all of an area's rows together; and replicates to match.

The effects and β are integrated out by expectation propagation. Where that cannot be done, or there are no effects, an
area gets its plain density given the draw. Importance sampling is valid with either.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
import pymc as pm

from carpm.base import Array, Workers, usable_cores
from carpm.graph.evaluation import Declined
from carpm.graph.reader import read
from carpm.graph.reading import Reading
from carpm.latent.cavities import Cavities
from carpm.models.glmm_recipe import GLMMRecipe, MixedRecipe
from carpm.models.recipe import LabelledDraws, Samples
from carpm.models.rows import Rows
from carpm.neighbors import indicators
from carpm.validation.folds import Folds


def by_area(recipe: GLMMRecipe) -> Folds:
    areas, units = np.unique(recipe.rows.areas, return_inverse=True)
    return Folds(units, np.arange(len(areas)), indicators(units, len(areas)))


def on_rows_of(reading: Reading, recipe: MixedRecipe, folds: Folds) -> Folds:
    """Move folds of the outcomes' rows, end to end, to the rows that the reader found."""
    ends = np.cumsum([0, *reading.sizes.values()])
    starts, places = dict(zip((factor.name for factor in reading.sizes), ends)), []
    for prefix, outcome in recipe.outcomes.items():
        is_hidden = outcome.rows.is_censored
        known, hidden = (starts.get(prefix + name, 0) for name in ("y", "y_censored"))
        places.append(np.where(is_hidden, hidden + is_hidden.cumsum(), known + (~is_hidden).cumsum()) - 1)
    return folds.moved(np.concatenate(places), ends[-1])


def area_folds(reading: Reading, recipe: MixedRecipe) -> Folds:
    return on_rows_of(reading, recipe, Folds.joined([by_area(outcome) for outcome in recipe.outcomes.values()]))


def log_densities(model: pm.Model, samples: Samples, reading: Reading | None = None) -> Array:
    """Return them by draw, and by the areas with data of each outcome in turn."""
    with _cavities(model, samples, reading) as cavities:
        densities = cavities.log_densities() if cavities else None
    return _or_plain(densities, model.recipe, samples, Rows.log_density)


def replicated_totals(model: pm.Model, samples: Samples, rng: np.random.Generator) -> Array:
    """Return draws of the same areas' totals, each given what its density takes as given."""
    with _cavities(model, samples, None) as cavities:
        totals = (cavities.folds.unit_members @ cavities.replicates(rng).T).T if cavities else None
    return _or_plain(totals, model.recipe, samples, lambda rows, block: rows.draw(block, rng))


def count(recipe: MixedRecipe) -> int:
    return sum(len(np.unique(outcome.rows.areas)) for outcome in recipe.outcomes.values())


def labelled(recipe: MixedRecipe, values: Array) -> dict[str, LabelledDraws]:
    results = {}
    for prefix, outcome in recipe.outcomes.items():
        ids = outcome.design.ids[np.unique(outcome.rows.areas)]
        own, values = np.split(values, [len(ids)], axis=1)
        results[f"{prefix}y"] = own, "area" if len(ids) == len(outcome.design.ids) else f"{prefix}observed_area", ids
    return results


@contextmanager
def _cavities(model: pm.Model, samples: Samples, reading: Reading | None) -> Iterator[Cavities | None]:
    recipe, cavities = model.recipe, None
    with Workers(usable_cores() if len(recipe.used) > 2000 else 1) as workers:
        # The densities are put off, and by then the user may have added to the model.
        if (reading or model.is_unchanged()) and any(outcome.effects for outcome in recipe.outcomes.values()):
            with suppress(Declined):
                reading = reading or read(model)
                u = reading.theta.unconstrained(samples)
                cavities = Cavities(reading.description, area_folds(reading, recipe), u, workers)
        yield cavities


def _or_plain(
    values: Array | None, recipe: MixedRecipe, samples: Samples, plain: Callable[[Rows, Samples], Array]
) -> Array:
    if values is not None and not np.isnan(values).any():
        return values
    parts = []
    for prefix, outcome in recipe.outcomes.items():
        blocks, summing = outcome.rows.blocks(recipe.of_outcome(prefix, samples), "Leave-one-out"), by_area(outcome)
        parts.append(np.vstack([plain(outcome.rows, block) @ summing.members.T for block in blocks]))
    return np.hstack(parts) if values is None else np.where(np.isnan(values), np.hstack(parts), values)
