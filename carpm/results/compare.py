"""Rank models by cross-validation, area by area."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from carpm.base import Array, CarpmError, Sparse, listing, warn, warnings_about
from carpm.compat import Fit
from carpm.models.glmm_recipe import MixedRecipe
from carpm.models.recipe import Recipe, recipe_of
from carpm.neighbors import GraphLike, as_index, locate
from carpm.results.held_out_rows import scheme_of, scheme_of_mixed
from carpm.results.loo import loo
from carpm.results.observed_rows import graph_of

STEP = 1e-5  # of a central difference, relative to the value

FEWEST_GROUPS = 10  # for a clustered standard error


def compare(
    fits: Mapping[Any, tuple[pm.Model, Fit]],
    *,
    by: Any = None,
    neighbors: bool | GraphLike = False,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Compare the scores of `loo`. Unlike ``az.compare``, it pairs the areas by id and checks the responses.

    Where one formula's response is a transform of another's, as ``log(y)`` is of ``y``, the Jacobian puts every
    score on the scale of the first model's. Both must begin with the same column. Responses that differ in any
    other way are refused.

    Parameters
    ----------
    fits : dict
        Each name's model and fit, as a pair.
    by, neighbors, progressbar
        As in `loo`. With ``neighbors=True``, every model takes its neighbours from the first that has a graph.

    Returns
    -------
    DataFrame
        The best model first: `elpd` and its standard error `se`; `elpd_diff`, its shortfall from the best, and that
        difference's standard error `dse`; and the `method`. With `by`, the errors are clustered by group.

    Examples
    --------
    >>> carpm.compare({"raw": (model, fit), "logged": (log_model, log_fit)}, by="state")
    """
    pairs = list(fits.values()) if isinstance(fits, Mapping) else []
    if not pairs or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise CarpmError("compare takes each model with its fit, as in {'car': (model, fit), 'sar': (other, its_fit)}.")
    recipes, tables = {name: recipe_of(model) for name, (model, _) in fits.items()}, {}
    if len({_are_counts(model) for model, _ in pairs}) > 1:
        raise CarpmError("Some of these give a probability of counts, and some a density. Compare those of one kind.")
    if neighbors is True:
        graphs = (graph for model, _ in pairs if (graph := graph_of(model)) is not None)
        neighbors = next(graphs, True)
    for name, (model, fit) in fits.items():
        with warnings_about(f"Model {name!r}"):
            tables[name] = loo(model, fit, by=by, neighbors=neighbors, progressbar=progressbar)
    first, scores = next(iter(fits)), {}
    for name, table in tables.items():
        pair = f"The models {first!r} and {name!r}"
        places = _places(tables[first], table, pair)
        scores[name] = table["elpd"].to_numpy()[places]
        if not _same(_marks(fits[first][0], tables[first], by), _marks(fits[name][0], table, by)[places]):
            if _are_counts(fits[name][0]):
                raise _different_responses(pair)
            scores[name] = scores[name] + _log_jacobian(recipes[first], recipes[name], by, places, pair)
    methods = {name: table.attrs["method"] for name, table in tables.items()}
    return ranked(pd.DataFrame(scores, tables[first].index), tables[first].get("group")).assign(method=methods)


def _are_counts(model: pm.Model) -> bool:
    if isinstance(recipe := recipe_of(model), MixedRecipe):
        return recipe.has_risks
    return "y_censored" in model.named_vars or any(rv.dtype.startswith("int") for rv in model.observed_RVs)


def _places(ours: pd.DataFrame, theirs: pd.DataFrame, pair: str) -> Array:
    """Of our units among theirs."""
    indexes = ours.index, theirs.index
    if ours.index.nlevels == theirs.index.nlevels > 1:  # each level may be spelt in its own way
        codes = [locate(ours.index.get_level_values(k), level) for k, level in enumerate(theirs.index.levels)]
        places = pd.MultiIndex.from_arrays(theirs.index.codes).get_indexer(pd.MultiIndex.from_arrays(codes))
    else:
        places = locate(*map(as_index, indexes))
    if len(unshared := [*ours.index[places < 0], *theirs.index.delete(places[places >= 0])]):
        raise CarpmError(
            f"{pair} have responses for different areas: only one has {listing(unshared)}. Build them from one table, "
            "with the same area=. In a model of your own, give the responses dims= with the areas' ids."
        )
    if "group" in ours and not np.array_equal(
        ours["group"].factorize()[0], theirs["group"].iloc[places].factorize()[0]
    ):
        raise CarpmError(f"{pair} put the areas in different groups. Give their tables the same column.")
    return places


def _marks(model: pm.Model, table: pd.DataFrame, by: Hashable) -> Array:
    """For each unit, the number of its responses and sums that change with any of them."""
    recipe = recipe_of(model)
    if not (isinstance(recipe, MixedRecipe) and model.is_unchanged()):
        return _powers(*[table["observed"].to_numpy()] * 2)
    weights = np.concatenate([outcome.rows.weights for outcome in recipe.outcomes.values()])
    return scheme_of_mixed(recipe, by, False).folds.unit_members @ (weights[:, None] * _powers(*recipe.ranges))


def _powers(low: Array, high: Array) -> Array:
    return np.column_stack([np.ones(len(low)), low, high, np.square(low)])


def _to_units(recipe: Recipe, by: Hashable) -> Sparse:
    return scheme_of(recipe.design, recipe.used, by, False).folds.unit_members


def _same(ours: Array, theirs: Array) -> bool:
    return bool(np.isclose(ours, theirs, rtol=4e-7, atol=1e-9 * np.ptp(ours, axis=0)).all())


def _log_jacobian(ours: Recipe | None, theirs: Recipe | None, by: Hashable, places: Array, pair: str) -> Array:
    """log |d their response / d ours|, summed over each of our units."""
    if (
        ours is None
        or theirs is None
        or ours.settings.between
        or (name := _outcome(ours)) is None
        or name != _outcome(theirs)
    ):
        raise _different_responses(pair)
    our_sums, their_sums = _to_units(ours, by), _to_units(theirs, by)
    if not our_sums.shape[0] == their_sums.shape[0] == len(places):
        raise _different_responses(pair)
    our_powers, their_powers = (_powers(*[r.design.table[name].to_numpy(float)[r.used]] * 2) for r in (ours, theirs))
    if not _same(our_sums @ our_powers, their_sums[places] @ their_powers):
        raise _different_responses(pair)
    return their_sums[places] @ _log_slopes(theirs, name, pair) - our_sums @ _log_slopes(ours, name, pair)


def _outcome(recipe: Recipe) -> str | None:
    """The first column on the left of the formula. Any others, such as a population, are taken as given."""
    text, columns = recipe.design.responses[0], recipe.design.reading.response.side.variables
    starts = {name: found.start() for name in columns if (found := re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text))}
    return min(starts, key=lambda name: (starts[name], -len(name)), default=None)


def _log_slopes(recipe: Recipe, name: str, pair: str) -> Array:
    """Of the response in one of its columns."""
    response, table = recipe.design.reading.response, recipe.design.table[recipe.used]
    x = table[name].to_numpy(dtype=float)
    step = STEP * np.where(x == 0, 1e-2 * np.abs(x[x != 0]).min(initial=1), np.abs(x))
    try:
        down, here, up = (response.on_new_rows(table.assign(**{name: x + k * step}))[:, 0] for k in (-1, 0, 1))
    except CarpmError:
        down = here = up = np.zeros_like(x)
    slopes = (up - down) / (2 * step)
    is_smooth = np.abs(up + down - 2 * here) < 0.05 * np.abs(up - down)
    if not (is_smooth.all() and abs(np.sign(slopes).sum()) == len(x)):
        raise CarpmError(
            f"{pair} have different responses, and {recipe.design.responses[0]} does not rise or fall smoothly with "
            f"{name} in every row, so it has no Jacobian. Give both the same response."
        )
    return np.log(np.abs(slopes))


def _different_responses(pair: str) -> CarpmError:
    return CarpmError(
        f"{pair} have different responses, area by area. Build them from one table, with the same area=. If one is a "
        "transform of the other, write it in the formula, as in 'log(y) ~ x'."
    )


def ranked(scores: pd.DataFrame, groups: pd.Series | None) -> pd.DataFrame:
    is_known = scores.notna().all(axis=1).to_numpy()
    if not is_known.all():
        warn(f"Some model cannot predict {listing(scores.index[~is_known])}, so every score leaves those out.")
    scores = scores[is_known]
    if groups is not None and (count := groups[is_known].nunique()) < FEWEST_GROUPS:
        warn(f"With only {count} groups, se and dse are rough, and may be far too small. Use {FEWEST_GROUPS} or more.")
    behind = scores.rsub(scores[scores.sum().idxmax()], axis=0)

    def standard_errors(values: pd.DataFrame) -> pd.Series:
        # Centred first, or the groups' unequal sizes would pass for noise.
        parts = values - values.mean()
        parts = parts if groups is None else parts.groupby(groups.to_numpy()[is_known], sort=False).sum()
        return np.sqrt(len(parts)) * parts.std()

    columns = {"elpd": scores.sum(), "se": standard_errors(scores), "elpd_diff": behind.sum()}
    table = pd.DataFrame(columns | {"dse": standard_errors(behind)})
    return table.sort_values("elpd", ascending=False, kind="stable")
