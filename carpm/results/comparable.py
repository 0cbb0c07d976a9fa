"""Which models have a Bayes factor."""

from typing import Any

import numpy as np

from carpm.base import Array, CarpmError, listing, warn
from carpm.formula.design import Design
from carpm.formula.durbin import are_lags
from carpm.formula.formulas import canonical_name
from carpm.graph.reading import Reading
from carpm.models.gaussian_recipe import GaussianRecipe
from carpm.models.glmm_recipe import GLMMRecipe, MixedRecipe
from carpm.models.recipe import Recipe, recipe_of
from carpm.neighbors import locate


def check_latent_models(readings: dict[Any, Reading], templates: list[Any]) -> None:
    if templates:
        raise CarpmError(
            f"{templates[0]!r} has a Gaussian template's improper prior on sigma, and {next(iter(readings))!r} does "
            "not, so their Bayes factor is arbitrary. Make them all with glmm, or use carpm.compare."
        )
    if all(isinstance(recipe_of(r.model), MixedRecipe) and r.model.is_unchanged() for r in readings.values()):
        outcomes = {name: reading.model.recipe.outcomes for name, reading in readings.items()}
        first, *others = outcomes
        if unlike := [name for name in others if set(outcomes[name]) != set(outcomes[first])]:
            raise _different_responses(first, unlike[0])
        for prefix in outcomes[first]:
            _check_mixed_models({name: own[prefix] for name, own in outcomes.items()})
        return
    (first, ours), *rest = ((name, _responses_and_flat_design(name, reading)) for name, reading in readings.items())
    for name, theirs in rest:
        if not _same_table(ours[:, :3], theirs[:, :3]):
            raise _different_responses(first, name)
        if not _same_table(ours, theirs):
            raise CarpmError(
                f"The models {first!r} and {name!r} have flat priors on different coefficients, which makes their "
                "Bayes factor arbitrary. Give those proper priors, or use carpm.compare."
            )


def _responses_and_flat_design(name: Any, reading: Reading) -> Array:
    """Return each row's range, whether it is a count, and its covariates whose coefficients are flat."""
    model, sizes, ranges = reading.description, reading.sizes, reading.description.likelihood.ranges()
    is_data, variables = ~np.isnan(ranges[0]), np.repeat(np.arange(len(sizes)), [*sizes.values()])
    scored = [variable for k, variable in enumerate(sizes) if is_data[variables == k].all()]
    is_known = set(reading.model.potentials + reading.model.observed_RVs) <= set(scored)
    if not is_known or any(block.field.kind == "flat" for block in model.blocks):
        raise CarpmError(
            f"Model {name!r} has a potential or a scaled flat variable, whose constant carpm does not know. Take each "
            "model's log_marginal_likelihood, if you know that they are comparable."
        )
    heavy = [reading.walk.own[rv].terms.columns for rv in reading.walk.heavy_tailed]
    X = _centred(model.covariates[is_data][:, model.is_flat & ~np.isin(model.border, np.concatenate([[], *heavy]))])
    are_counts = np.array([v in reading.model.potentials or v.dtype.startswith("int") for v in sizes])[variables]
    return np.column_stack([*ranges[:, is_data], are_counts[is_data], X[:, np.argsort((X * X + X).sum(axis=0))]])


def _same_table(first: Array, second: Array) -> bool:
    """Compare them in any order of the rows."""
    return first.shape == second.shape and _same(first[_row_order(first)], second[_row_order(second)])


def _check_mixed_models(recipes: dict[Any, GLMMRecipe]) -> None:
    (first, ours), *others = recipes.items()
    for name, theirs in others:
        pair, is_flat = f"The models {first!r} and {name!r}", ours.user_priors.beta_is_flat
        if ours.rows.family.counts != theirs.rows.family.counts:
            raise CarpmError(f"{pair} give a probability of counts and a density. Compare those of one kind.")
        if not _same_rows(ours, theirs, with_design=False):
            raise _different_responses(first, name)
        if is_flat != theirs.user_priors.beta_is_flat:
            raise CarpmError(f"{pair} have a flat prior on β and a proper one. Give both a proper one, or neither.")
        if is_flat and not _same_rows(ours, theirs, with_design=True):
            raise CarpmError(
                f"{pair} have different designs, and the flat prior on β makes their Bayes factor arbitrary. Centre "
                "the covariates and give both a proper one, as in priors={'beta': pm.Normal.dist(0, 5)}, or use "
                "carpm.compare."
            )
    if not ours.user_priors.beta_is_flat:
        _warn_of_uncentred(list(recipes.values()))
    unlike = [name for name, theirs in others if theirs.family.link.name != ours.family.link.name]
    if unlike and ours.user_priors.beta_is_flat:
        warn(
            f"The models {first!r} and {listing(list(map(repr, unlike)))} have different links, and are compared on "
            "the convention that β has the same flat prior under both. That is fair for rare events; otherwise give "
            "β a proper prior."
        )


def _warn_of_uncentred(recipes: list[GLMMRecipe]) -> None:
    """A column far from zero, such as a year, can push the intercept deep into its prior's tail."""
    by_model = []
    for recipe in recipes:
        X = recipe.rows.predictor.X
        is_far = (np.ptp(X, axis=0) > 0) & (np.abs(X.mean(axis=0)) > 2 * X.std(axis=0)) & (X != 0).all(axis=0)
        by_model.append({canonical_name(name) for name, far in zip(recipe.design.coefficients, is_far) if far})
    if uneven := set.union(*by_model) - set.intersection(*by_model):
        warn(
            f"The values of {listing(sorted(uneven))} lie far from zero, and only some of the models have them so. The "
            "prior on the intercept may then decide the comparison. Subtract each such column's mean."
        )


def _same_rows(first: GLMMRecipe, second: GLMMRecipe, with_design: bool) -> bool:
    """In any order, and area by area where both models know the areas by the same ids."""
    labels = [recipe.design.labels[recipe.used] for recipe in (first, second)]
    areas = [locate(some, first.design.ids) for some in labels]
    by_area = first.design.graph is not None and second.design.graph is not None and (areas[1] >= 0).all()
    tables = []
    for recipe, places in zip((first, second), areas):
        order = np.argsort([canonical_name(name) for name in recipe.design.coefficients if with_design])
        X = _centred(recipe.rows.predictor.X[:, order])
        measured = sorted(
            (item for term in recipe.terms for item in term.measurements.items()), key=lambda pair: pair[0]
        )
        data = [*recipe.ranges, recipe.rows.weights, *(values[recipe.used] for _, values in measured)]
        tables.append(np.column_stack([places * by_area, *data, X]))
    return _same_table(*tables)


def _centred(X: Array) -> Array:
    """Beside an intercept, shifting a column leaves the flat prior as it is. A spline's line is shifted."""
    is_constant = np.ptp(X, axis=0) == 0
    return X - X.mean(axis=0) * ~is_constant if is_constant.any() else X


def _row_order(table: Array) -> Array:
    """One that rounding does not change."""
    return np.lexsort((table - table.min(axis=0)).astype("float32").T[::-1])


def _different_responses(first: Any, second: Any) -> CarpmError:
    return CarpmError(
        f"The models {first!r} and {second!r} have different responses, area by area, so they cannot be "
        "compared. Build them from one table, with the same area=, and the same weights or me() terms if any."
    )


def check_templates(recipes: dict[Any, Recipe]) -> None:
    (first, ours), *others = recipes.items()
    for name, theirs in others:
        pair, designs = f"{first!r} and {name!r}", (ours.design, theirs.design)
        if ours.settings.family != theirs.settings.family:
            raise CarpmError(f"The models {pair} give a probability and a density. Compare those of one kind.")
        if ours.design.layout.effects != theirs.design.layout.effects:
            raise CarpmError(
                f"The models {pair} have different effects, whose flat prior makes their Bayes factor arbitrary. Give "
                "them the same effects=, or use carpm.compare."
            )
        same_y = [(i, j) for i, j in _pairings(*designs) if _same(ours.design.y[i], theirs.design.y[j])]
        if not same_y:
            raise _different_responses(first, name)
        flat = [d.X if ours.settings.family else d.X[:, ~are_lags(d)] for d in designs]
        if not any(_same_columns(flat[0][i], flat[1][j]) for i, j in same_y):
            raise CarpmError(
                f"The models {pair} have different designs, and the flat prior on β makes their Bayes factor "
                "arbitrary. Use select_covariates or carpm.compare."
            )
        if len({isinstance(r, GaussianRecipe) and r.posterior.prior.conjugate for r in (ours, theirs)}) > 1:
            raise CarpmError(
                f"Of {pair}, one has a proper prior on sigma and one an improper, so their Bayes factor is arbitrary. "
                "Use prior='reference' for the ICAR model."
            )


def _pairings(first: Design, second: Design) -> list[tuple[Array, Array]]:
    """The designs' observed rows, paired by id; or by their place in the table, where the ids need not agree."""
    i, j = np.flatnonzero(first.has_response), np.flatnonzero(second.has_response)
    if len(i) != len(j):
        return []
    by_place = i[np.argsort(first.rows[i])], j[np.argsort(second.rows[j])]
    if first.panel or second.panel:
        areas, periods = locate(first.ids, second.ids), locate(first.layout.periods, second.layout.periods)
        is_alike = min(areas.min(), periods.min()) >= 0
        return [(i, (areas[:, None] * len(periods) + periods).ravel()) if is_alike else by_place]
    places = locate(first.labels[i], second.labels[j])
    if (places < 0).any():
        # A model with no graph does not care which area a row is.
        return [by_place] if first.graph and second.graph else [by_place, (_by_value(first), _by_value(second))]
    return [(i, j[places])] if first.graph and second.graph else [(i, j[places]), by_place]


def _by_value(design: Design) -> Array:
    """The observed rows, in an order that depends neither on their own nor on the terms'."""
    columns = np.argsort([canonical_name(name) for name in design.coefficients])
    table = np.column_stack([design.y, design.X[:, columns]])[design.has_response]
    return np.flatnonzero(design.has_response)[_row_order(table)]


def _same_columns(a: Array, b: Array) -> bool:
    """In any order. Both have full rank, so no column is there twice."""
    return a.shape == b.shape and all(any(_same(column, other) for other in b.T) for column in a.T)


def _same(a: Array, b: Array) -> bool:
    return bool((np.abs(a - b) <= 1e-9 * np.ptp(b, axis=0) + 1e-15 * np.abs(b)).all())
