"""Join the mixed models of several outcomes on one map."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from carpm.base import CarpmError, check_choice, listing
from carpm.compat import Tensor
from carpm.graph.rewrite import Rewrite
from carpm.models.calls import call_text
from carpm.models.effect import Effect
from carpm.models.glmm_graph import rough_fit
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.joint_recipe import OUTCOME_DIMS, JointRecipe, joint_name
from carpm.models.recipe import Call, Settings, new_model, recipe_of
from carpm.models.user_priors import Priors, UserPriors

MOST_OUTCOMES = 5
LOG_LOADING_SD = 0.58  # which for two outcomes gives a log loading the variance 0.17 (Knorr-Held and Best 2001)


def joint(
    models: Mapping[str, pm.Model],
    between: str = "correlated",
    *,
    effects: str | Sequence[str] = "spatial",
    priors: Priors = None,
) -> pm.Model:
    """Fit several outcomes together, so that each borrows strength from the others' maps.

    Each outcome keeps its own table, formula, family and priors. Its variables get its name in front, as in
    `oral_beta` and `oral_spatial`. No result depends on the outcomes' order.

    Parameters
    ----------
    models : dict
        Two to five models from `glmm`, by the outcomes' names. They must have one graph.
    between : {"correlated", "shared", "independent"}
        With "correlated", the outcomes' fields have the matrix `correlation`, which has a uniform prior. With
        "shared", a further field `shared` enters each outcome times its `loading`, and the loadings multiply to 1.
        "independent" joins nothing, and is for comparison.
    effects : str or list of str
        The effects to join, such as ``["spatial", "spacetime_year"]``. Each outcome must have them alike. A term's
        joint variables have its name in front. Any dependence, other than BYM2's ρ, is common to the outcomes.
    priors : dict, optional
        For the parameters of a shared field, such as "shared_sigma".

    Returns
    -------
    pm.Model

    Notes
    -----
    The loadings' logarithms are normal, with the variance 0.17 for two outcomes. For measurements that prior is centred
    on the ratio of the outcomes' spreads.

    References
    ----------
    Gelfand and Vounatsou (2003); Knorr-Held and Best (2001).

    Examples
    --------
    >>> model = carpm.models.joint({"oral": oral, "lung": lung})
    >>> carpm.relative_risk(model, carpm.sample(model)).loc["oral"]
    """
    check_choice("between", between, ("correlated", "shared", "independent"))
    names, prefixes = [effects] if isinstance(effects, str) else list(dict.fromkeys(effects)), _prefixes(models)
    recipes = {prefix: models[outcome].recipe for outcome, prefix in prefixes.items()}
    in_order, first = sorted(recipes), next(iter(recipes.values()))  # the variables do not follow the user's order
    if (between == "independent" and names != ["spatial"]) or not names:
        raise CarpmError("effects= names what to join, and between='independent' joins nothing. Give one or the other.")
    joined = {name: _alike(recipes, name) for name in sorted(names) if between != "independent"}
    shared = {name: _shared_copy(own[in_order[0]]) for name, own in joined.items() if between == "shared"}
    parameters = [name for effect in shared.values() for name in _own_parameters(effect)]
    user_priors, labels = UserPriors(priors, parameters), list(prefixes)
    with new_model(outcome=labels, other_outcome=labels, area=first.design.ids) as model:
        common = {"area", *(dim for own in joined.values() for effect in own.values() for dim in effect.dims)}
        copies = {p: Rewrite(models[outcome], model, p, common) for outcome, p in prefixes.items()}
        copies, places = {prefix: copies[prefix] for prefix in in_order}, [*map(in_order.index, recipes)]
        for name, own in joined.items():
            _share_dependence(copies, recipes, own)
            if between == "correlated":
                _correlate(copies, own, places)
            else:
                _add_shared(copies, recipes, own, shared[name], user_priors, places)
        for rewrite in copies.values():
            rewrite.finished()
    terms = sorted(prefix + term.name for prefix, recipe in recipes.items() for term in recipe.terms)
    terms += [joint_name(name, part) for name in joined for part in ("shared", *(f"factor_{k}" for k in places))]
    settings = Settings("joint", terms=" ".join(sorted(terms)), between=between, joined=" ".join(joined) or None)
    recipe = JointRecipe(settings, first.design, user_priors, dict(models), prefixes, list(joined), [*shared.values()])
    options = {"between": between} | ({"effects": names} if names != ["spatial"] else {})
    recipe.call = _call(models, options | ({"priors": priors} if priors else {}))
    return recipe.attach(model)


def _prefixes(models: Mapping[str, pm.Model]) -> dict[str, str]:
    """Check the models, and return what stands before each one's variables."""
    if not isinstance(models, Mapping) or not 2 <= len(models) <= MOST_OUTCOMES:
        raise CarpmError(f"joint takes 2 to {MOST_OUTCOMES} models by name, as in {{'oral': oral, 'lung': lung}}.")
    for outcome, model in models.items():
        if not (isinstance(recipe_of(model), GLMMRecipe) and model.is_unchanged()):
            raise CarpmError(f"The model of {outcome!r} is not as carpm.models.glmm built it. Add to the joint one.")
    (first, ours), *others = ((outcome, model.recipe.design) for outcome, model in models.items())
    for outcome, theirs in others:
        links = [design.graph and design.graph.sparse for design in (ours, theirs)]
        is_same = links[0] is links[1] or (ours.graph and theirs.graph and links[0].shape == links[1].shape)
        if not (ours.ids.equals(theirs.ids) and is_same and (links[0] is None or not (links[0] != links[1]).nnz)):
            raise CarpmError(
                f"The outcomes {first!r} and {outcome!r} are on different graphs, or have the areas in another order. "
                "Build both with the same W. An outcome may lack rows for some of its areas."
            )
    prefixes = {outcome: re.sub(r"\W+", "_", str(outcome)).strip("_") + "_" for outcome in models}
    taken = [*prefixes.values(), "shared_", "factor_"]
    if unclear := [name for name, own in prefixes.items() if own == "_" or taken.count(own) > 1]:
        raise CarpmError(
            f"The outcomes {listing(unclear)} would give their variables no names of their own. Rename them."
        )
    return prefixes


def _alike(recipes: dict[str, GLMMRecipe], name: str) -> dict[str, Effect]:
    """Return each outcome's effect of that name, once it is clear that they have one prior but for its parameters."""
    effects = {}
    for prefix, recipe in recipes.items():
        known = {effect.name: effect for effect in recipe.effects if not effect.measurements}
        if name not in known:
            held = listing(list(known)) or "none"
            raise CarpmError(f"The outcome {prefix[:-1]} has no effect {name!r} to join; it has {held}. Give it one.")
        effects[prefix] = known[name]
    first, *others = effects.values()
    for other in others:
        are_alike = first.dims == other.dims and all(map(lambda a, b: a.equals(b), first.axes, other.axes))
        are_alike &= first.parts == other.parts and len(first.field.terms) == len(other.field.terms)
        if not are_alike or any(abs(A - B).max() > 1e-9 for A, B in zip(first.field.terms, other.field.terms)):
            raise CarpmError(
                f"The outcomes differ in the kind of their {name}, or in its levels or periods. Give each the same "
                "field or term, with rows for the same periods; a response may be missing."
            )
    return effects


def _share_dependence(copies: dict[str, Rewrite], recipes: dict[str, GLMMRecipe], effects: dict[str, Effect]) -> None:
    """Fields with different dependences have no joint form that keeps their own priors and ignores their order."""
    effect = next(iter(effects.values()))
    for name in () if effect.prior.is_bym2 else map(effect.named, effect.prior.dependence):
        givers = {
            p: call_text("", [], {name: r.user_priors.given[name]}) for p, r in recipes.items() if name in r.user_priors
        }
        if len(set(givers.values())) > 1:
            raise CarpmError(f"The outcomes have one {name}, and give it different priors. Give it in one of them.")
        source = copies[min(givers or copies)]
        common = source.unprefixed(source.old[name])
        for rewrite in copies.values():
            rewrite.define(rewrite.old[name], common)


def _correlate(copies: dict[str, Rewrite], effects: dict[str, Effect], places: list[int]) -> None:
    """Each outcome's field at unit scale becomes a row of the correlation's Cholesky factor times independent ones."""
    model, effect, count = pm.modelcontext(None), next(iter(effects.values())), len(copies)
    i, j = np.tril_indices(count, -1)
    # Independent partial correlations with these priors make the matrix uniform (Lewandowski, Kurowicka and Joe 2009).
    partial = 2 * pm.Beta(joint_name(effect.name, "partial"), (count - j) / 2, (count - j) / 2, shape=len(j)) - 1
    rows = [[pt.as_tensor(np.float64(1))]]
    for row in range(1, count):
        entries, left = list[Tensor](), pt.as_tensor(np.float64(1))
        for k in np.flatnonzero(i == row).tolist():
            entries, left = [*entries, partial[k] * left], left * pt.sqrt(1 - partial[k] ** 2)
        rows.append([*entries, left])
    root = pt.stack([pt.stack([*row, *np.zeros(count - len(row))]) for row in rows])[places]
    correlation = (root[:, None] * root).sum(axis=2)
    pm.Deterministic(joint_name(effect.name, "correlation"), correlation, dims=OUTCOME_DIMS)
    for name, field in zip(effect.term_names, effect.fields):
        suffix = "_" + name.rpartition("_")[2] if effect.prior.is_bym2 else ""
        factors = [
            effect.register(model, joint_name(effect.name, f"factor_{k}{suffix}"), field, 1.0) for k in range(count)
        ]
        for (prefix, rewrite), loadings in zip(copies.items(), rows):
            first, *others = (loading * factor for loading, factor in zip(loadings, factors))
            sigma = 1.0 if effect.parts else rewrite[rewrite.old[effect.named("sigma")]]
            own_name = name if effect.parts else effects[prefix].own_name
            if effect.name == "spatial" and effect.prior.is_bym2:  # their draws would take two fifths of a fit
                rewrite.new[rewrite.old[name]] = sum(others, first)
            else:
                rewrite.define(rewrite.old[own_name], sigma * sum(others, first))


def _shared_copy(effect: Effect) -> Effect:
    shared = Effect(joint_name(effect.name, "shared"), effect.prior, effect.axes, effect.places)
    shared.dims, shared.is_by_area, shared.sigma_unit = effect.dims, effect.is_by_area, effect.sigma_unit
    if not effect.prior.is_bym2:
        shared.field_theta = effect.field_theta  # type: ignore[method-assign]
    return shared


def _own_parameters(shared: Effect) -> list[str]:
    return shared.parameters if shared.prior.is_bym2 else [shared.named("sigma")]


def _add_shared(
    copies: dict[str, Rewrite],
    recipes: dict[str, GLMMRecipe],
    effects: dict[str, Effect],
    shared: Effect,
    user_priors: UserPriors,
    places: list[int],
) -> None:
    """The loadings' prior is centred on the outcomes' relative scales, so that their units do not matter."""
    model, name = pm.modelcontext(None), next(iter(effects.values())).name
    log_scales = np.log([rough_fit(recipes[prefix].rows)[1] for prefix in copies])
    defaults = shared.priors(float(np.exp(log_scales.mean())))
    for parameter in _own_parameters(shared):
        user_priors.add(parameter, defaults[parameter].prior, bounds=defaults[parameter].bounds)
    shared.add(model)
    logs = pm.ZeroSumNormal(joint_name(name, "log_loading"), LOG_LOADING_SD, shape=len(copies))
    loadings: Tensor = pt.exp(logs + log_scales - log_scales.mean())
    pm.Deterministic(joint_name(name, "loading"), loadings[places], dims="outcome")
    for k, rewrite in enumerate(copies.values()):
        rewrite.new[rewrite.old[name]] = rewrite[rewrite.old[name]] + loadings[k] * model[shared.name]


def _call(models: Mapping[str, pm.Model], options: dict[str, object]) -> Call:
    calls = {outcome: model.recipe.call for outcome, model in models.items()}
    given = "{" + ", ".join(f"{outcome!r}: {call.text}" for outcome, call in calls.items()) + "}"
    warnings = [f"{outcome}: {warning}" for outcome, call in calls.items() for warning in call.warnings]
    formulas = "; ".join(dict.fromkeys(call.formula for call in calls.values()))
    return Call(formulas, call_text("carpm.models.joint", [given], options), warnings)
