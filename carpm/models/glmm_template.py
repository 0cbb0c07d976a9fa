"""The generalised linear mixed model: any family, with any field."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import scipy.sparse as sp

from carpm.base import Array, CarpmError, Column, check_choice, listing, warn
from carpm.formula.building import build_design
from carpm.formula.checks import check_response, involved, separating_direction
from carpm.formula.design import Design
from carpm.formula.periods import forecast_rows, future_rows, refuse_censored_forecasts, strata_in
from carpm.models.calls import remembering_call
from carpm.models.effect import Effect
from carpm.models.families import BINOMIAL, FAMILIES, FRACTIONAL_BINOMIAL, KNOWN_ERRORS, Family
from carpm.models.glmm_graph import assemble
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.identifiability import check_told_apart, check_trends, with_columns, with_lines
from carpm.models.linear_predictor import LinearPredictor
from carpm.models.part_levels import part_levels
from carpm.models.recipe import Settings
from carpm.models.rows import Rows
from carpm.models.spatial_effect import SpatialEffect, main_field
from carpm.models.terms import offset_of, terms_of
from carpm.models.user_priors import Priors, UserPriors
from carpm.neighbors import PARTS, GraphLike, Neighbors, warn_of_components
from carpm.structures.intrinsic import IntrinsicStructure, trend_of
from carpm.tables.counts import censoring_ends, check_blanks, check_counts, count_ranges
from carpm.tables.frames import Table, as_frame
from carpm.tables.hidden import Censored

LARGEST_OFFSET = 40  # under a log link, where it multiplies the exposure
LARGEST_MEAN_WEIGHT = 3.0


@remembering_call
def glmm(
    formula: str,
    data: Table,
    W: GraphLike | None = None,
    *,
    area: Hashable = None,
    priors: Priors = None,
    family: str = "poisson",
    field: str | IntrinsicStructure | None = "bym2",
    exposure: Column | None = None,
    trials: Column | None = None,
    censored: Censored = None,
    kind: str = "weighted",
    scale: bool = True,
    se: Column | None = None,
    se_transformed: bool = False,
    parts: str = "separate",
    future: str = "forecast",
    zeros: str | None = None,
    link: str | None = None,
    weights: Column | None = None,
) -> pm.Model:
    """A regression for counts, proportions or measurements, with an effect for each area and any further terms.

    β is flat. σ has the penalised-complexity prior with P(σ > 1) = 0.01 on the scale of the link; for the
    Gaussian family, with three residual standard deviations in place of 1. BYM2's ρ has
    `carpm.priors.PCMixing`, and the other fields' ρ is uniform.

    Parameters
    ----------
    formula : str
        As in `car`, with any number of ``iid(g)`` or ``(1 | g)``, ``rw(t)``, ``ar(t)``, ``s(x)``, ``spatial(by=x)``,
        ``spatial(region, W=graph)``, ``spacetime(t)``, ``me(x, se)`` and ``offset(...)``. Each term is a variable
        with a name such as `rw_year`, and has parameters such as `rw_year_sigma`. With ``by=`` a factor, a term has a
        copy for each level.
    W, area
        As in `car`.
    data : DataFrame
        An area may have several rows, or none. Rows with a missing response are predicted in `y_missing`,
        unless their exposure or trials are missing too.
    priors : dict, optional
        For "beta", "sigma", "rho", a term's parameters, or the family's own parameter.
    family : str
        For counts: "poisson", "negative_binomial", "zero_inflated_poisson", "zero_inflated_negative_binomial",
        "hurdle_poisson", "hurdle_negative_binomial", "binomial", "beta_binomial" or "bernoulli". For measurements:
        "gaussian", "student_t", "gamma" or "beta".
    field : {"bym2", "icar", "leroux", "car", "sar"}, IntrinsicStructure or None
        A structure's values are in the graph's order, or with no `W` in the table's. The slopes that a
        second-order structure leaves free join β as "trend[k]", unless the formula has them.
    exposure, trials : str or array, optional
        Expected counts or population at risk, for the Poisson-like families; trials, for the binomial.
        If the trials are not whole, as a survey's effective sample sizes are not, the counts need not be either.
    censored : (low, high) or False, optional
        Each a number, a column's name or an array. A missing response lies in this range, ends included,
        unless both are NaN: ``censored=(0, 9)`` reads "fewer than 10". In a table from `carpm.read_table`, a cell
        such as ``<5`` keeps its own range, and one such as ``Suppressed`` needs this. So do blanks where the other
        counts stop at a threshold. False says that the missing counts are missing whatever their size.
    kind : str
        Of a "car" or "sar" field. "rates" takes each area's total exposure, and scales σ's prior to match.
    scale : bool
        Scale an "icar" field or a structure, so that σ is its typical standard deviation.
    se : str or array, optional
        For the Gaussian family, each row's known standard error, in place of `noise`: Fay and Herriot's model.
    se_transformed : bool
        State that `se` is on the scale of a response that the formula transforms, as in ``log(y) ~ x``.
    parts : {"separate", "pooled"}
        On a map with several connected parts, an intrinsic field gives each a level of its own, `part_level`, with the
        scale `part_sigma`; and an interaction gives each a course in time. With "pooled" they sum to zero in each
        part, as in INLA and GeoBUGS.
    future : {"forecast", "fitted"}
        Rows for periods after the last with data change nothing else. With "fitted" they count towards a walk's scale
        and constraints, and the formula's transforms, as in INLA.
    zeros : str, optional
        Covariates such as ``"~ x"`` for the log odds of an extra zero, or under a hurdle of any zero. Their
        coefficients `zeros_beta` take the place of `psi`.
    link : {"log", "logit"}, optional
        With `se`, the scale on which the model is linear. The estimates, the errors and the results stay on the data's.
    weights : str or array, optional
        Each row's log likelihood is multiplied by its weight, so that a weight of 2 counts it twice.

    Returns
    -------
    pm.Model
        With `beta`, `sigma`, `rho`, `spatial`, the terms and `y`. `carpm.sample` gives `log_likelihood` by area.

    Notes
    -----
    Under ``kind="rates"`` an area with no exposure takes the geometric mean of the others', and σ's prior is scaled by
    the square root of that mean. An interaction structure's row and column effects are not added: put them in the
    formula.

    Each of `zeros_beta` has a normal prior with a standard deviation of 2.5, once the covariates are standardised and
    made orthogonal.

    Blanks are taken to be cut off by comparing negative binomial models whose rates follow the covariates and strata. A
    censored count's draws in `y_missing` stay within its range.

    A Series meets the table's column that has the name of its index, or else the table's index.
    """
    likelihood, data = _family(family, link, se is not None), as_frame(data)
    if W is None and isinstance(field, IntrinsicStructure):
        W = Neighbors(sp.csr_array((field.n, field.n)))
    sizes = {"exposure": exposure, "trials": trials, "se": se}
    _check_arguments(family, likelihood, sizes, censored)
    by_row = sizes | censoring_ends(censored) | {"weights": weights}
    check_choice("parts", parts, PARTS)
    check_choice("future", future, ("forecast", "fitted"))
    future_of = future_rows if future == "forecast" else None
    design = build_design(formula, data, W, area, by_row, False, True, likelihood.counts, censored, future_of)
    _check_scale_of_errors(design, se_transformed)
    design, offset = _with_offset(design, likelihood)
    if design.calls and len(design.rows) < len(data):
        warn(
            f"The rows {listing(data.index.delete(design.rows))} have no response and lack a covariate or an offset, "
            "so they are left out. To predict them, fill those in."
        )
    size = design.columns.get(likelihood.size or "", np.ones(len(design.rows)))
    past_size = np.nan_to_num(size) * ~design.is_future
    totals = np.bincount(design.positions, past_size, len(design.ids)) if "exposure" in design.columns else None
    prior, terms = main_field(field, design.graph, kind, scale, totals), terms_of(design)
    main = prior and SpatialEffect(prior, design.ids, design.positions)
    likelihood = FRACTIONAL_BINOMIAL if likelihood is BINOMIAL and np.nansum(size % 1) else likelihood
    (low, high), size, row_weights = _response_ranges(design, likelihood, size), np.nan_to_num(size), _weights(design)
    used, times = ~np.isnan(low) & (size > 0) & (row_weights > 0), {term.time for term in terms}
    if likelihood.counts:
        _check_missing_counts(design, low, size, censored, times)
    trend = trend_of(field) if isinstance(field, IntrinsicStructure) else np.empty((len(design.ids), 0))
    if design.coefficients and (terms or trend.size):
        design.check_estimable(used, spare=1)
    design = with_columns(design, {f"trend[{k}]": slope for k, slope in enumerate(trend[design.positions].T)})
    effects: list[Effect] = [main, *terms] if main else terms
    design = with_lines(design, effects)
    design.check_estimable(used, spare=1 if likelihood.counts else 2)
    if not likelihood.counts:
        check_response(design.X[used], likelihood.link.forward(low[used]) - offset[used], design.responses[0])
    if terms:
        check_told_apart(main, terms, design.X, used, likelihood)
        check_trends(terms, design, used)
    levels = {effect: found for effect in effects if (found := part_levels(effect, design.X))}
    for effect in effects if parts == "separate" else ():
        effect.levels = levels.get(effect)
    for effect in effects:
        if effect.prior.graph is not None:
            warn_of_components(effect.prior.graph)
    name = field if isinstance(field, str) else main.field.name.lower() if main else "none"
    settings = Settings("glmm", family=family, field=name, terms=" ".join(sorted(t.name for t in terms)) or None)
    has_future = (design.is_future if future == "forecast" else future_rows(design)).any()
    settings = settings._replace(parts=parts if levels else None, future=future if has_future else None)
    settings = settings._replace(link=None if link == FAMILIES[family].link.name else link)
    of_zeros = None if zeros is None else _design_of_zeros(zeros, design, likelihood, used)
    predictor = LinearPredictor(design.X, offset, {effect.name: effect.design for effect in effects})
    Z = design.X[:, :0] if of_zeros is None else of_zeros.X
    rows = Rows(likelihood, predictor, Z, low, high, size, row_weights, design.positions)
    recipe = GLMMRecipe(settings, design, UserPriors(None, ()), rows, main, terms, trend, of_zeros)
    recipe.user_priors = UserPriors(priors, ["beta", *recipe.parameters])
    if likelihood.counts and recipe.user_priors.beta_is_flat:
        _refuse_separation(design, used, recipe.rows)
    return assemble(recipe)


def _with_offset(design: Design, likelihood: Family) -> tuple[Design, Array]:
    """For counts under a log link, an offset is the log of an exposure, so that risks are relative to it."""
    offset = offset_of(design)
    if likelihood.size != "exposure" or not offset.any():
        return design, offset
    if np.abs(offset).max() > LARGEST_OFFSET:
        raise CarpmError(f"The offset reaches {offset[np.abs(offset).argmax()]:.4g}. Did you mean offset(log(...))?")
    exposure = design.columns.get("exposure", 1.0) * np.exp(offset)
    return replace(design, columns=design.columns | {"exposure": exposure}), np.zeros_like(offset)


def _family(name: str, link: str | None, has_errors: bool) -> Family:
    check_choice("family", name, FAMILIES)
    if name == "gaussian" and has_errors:
        check_choice("link", link or "identity", KNOWN_ERRORS)
        return KNOWN_ERRORS[link or "identity"]
    if link not in (None, own := FAMILIES[name].link.name):
        raise CarpmError(f"family={name!r} has the {own} link. Another link is for family='gaussian' with se=.")
    return FAMILIES[name]


def _weights(design: Design) -> Array:
    weights = design.columns.get("weights", np.ones(len(design.rows)))
    weights = np.where(np.isnan(weights) & ~design.has_data, 1.0, weights)
    if (is_bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        areas = listing(design.labels[is_bad].unique())
        raise CarpmError(f"weights is missing or negative for the areas {areas}. Give each row 0 or more.")
    if (mean := weights[design.has_data].mean()) > LARGEST_MEAN_WEIGHT:
        raise CarpmError(
            f"The weights would count each row as {mean:.3g} observations, which makes the intervals too narrow. "
            "Divide a survey's weights by their mean. For rows that repeat, sum the counts and their sizes instead."
        )
    return weights


def _design_of_zeros(zeros: str, design: Design, likelihood: Family, used: Array) -> Design:
    if likelihood.zeros is None:
        raise CarpmError("zeros= is for the zero-inflated and hurdle families. Choose one, or leave it out.")
    if not (isinstance(zeros, str) and zeros.lstrip().startswith("~")):
        raise CarpmError(f"zeros must be the right side of a formula, such as '~ x', and not {zeros!r}.")
    try:
        own = build_design(f"carpm_row {zeros}", design.table.assign(carpm_row=0.0), None, None)
        own.check_estimable(used, spare=1)
    except CarpmError as error:
        raise CarpmError(f"In zeros=: {error}") from None
    return own


def _check_arguments(family: str, likelihood: Family, sizes: dict[str, Column | None], censored: Censored) -> None:
    for name, source in sizes.items():
        if source is not None and name != likelihood.size:
            instead = f" It takes {likelihood.size}=." if likelihood.size else ""
            raise CarpmError(f"family={family!r} takes no {name}=.{instead}")
    if likelihood.size == "trials" and sizes["trials"] is None:
        raise CarpmError(f"family={family!r} needs trials=. For responses of 0 and 1 use family='bernoulli'.")
    if censored is not None and censored is not False and not likelihood.counts:
        raise CarpmError("censored= needs a family of counts. Leave it out.")


def _check_scale_of_errors(design: Design, se_transformed: bool) -> None:
    is_transformed = "se" in design.columns and not design.reading.response.side.plain_columns
    if is_transformed and not se_transformed:
        raise CarpmError(
            f"The formula transforms the response, so se= must hold the standard errors of {design.responses[0]}. "
            "Those of log(y) are about se/y, and those of a logit se/(y·(1 − y)). Once they are on that scale, pass "
            "se_transformed=True."
        )
    if se_transformed and not is_transformed:
        raise CarpmError("se_transformed=True is for se= beside a response that the formula transforms. Leave it out.")


def _check_missing_counts(design: Design, low: Array, size: Array, censored: Censored, times: set[Hashable]) -> None:
    used = ~np.isnan(low) & (size > 0)
    if censored and not any(isinstance(end, str) or np.ndim(end) for end in censored):
        refuse_censored_forecasts(design, used, times)
    if np.isnan(design.y).any() or censored:
        is_past = ~np.any([design.is_future, *forecast_rows(design, used, times).values()], axis=0)
        check_blanks(design.y, low, size * is_past, design.X, strata_in(design), censored, design.responses[0])


def _response_ranges(design: Design, likelihood: Family, size: Array) -> tuple[Array, Array]:
    """The least and the most that each response can be; NaN where nothing is known."""
    low = high = design.y
    capped = likelihood.link.name == "logit"
    if "censored[0]" in design.columns:
        low, high = (np.where(np.isnan(size), np.nan, design.columns[f"censored[{end}]"]) for end in (0, 1))
        if likelihood is FRACTIONAL_BINOMIAL:
            raise CarpmError("Effective counts cannot be censored. Leave out censored=, or round the trials.")
        low, high = count_ranges(design.y, low, np.minimum(high, size) if capped else high, size, design.labels)
    if (
        likelihood.size == "se"
        and (is_bad := ~(np.isfinite(size) & (size > 0)) & ~(np.isnan(size) & np.isnan(low))).any()
    ):
        raise CarpmError(
            f"se must be a positive number wherever there is an estimate, and is {size[is_bad][0]} for the areas "
            f"{listing(design.labels[is_bad].unique())}. Mend it, or make their response and their se missing."
        )
    if likelihood.counts:
        sizes: dict[str, Any] = {"trials" if capped else "exposure": size}
        check_counts(low, design.labels, are_whole=likelihood is not FRACTIONAL_BINOMIAL, **sizes)
    elif likelihood.link.name != "identity" and (is_outside := (low <= 0) | (capped & (low >= 1))).any():
        raise CarpmError(
            f"Under the {likelihood.link.name} link the response must be {'between 0 and 1' if capped else 'above 0'}, "
            f"and is {low[is_outside][0]:g} for the areas {listing(design.labels[is_outside].unique())}. Write a "
            "percentage as a proportion. If the ends do occur, model the counts, or make those responses missing."
        )
    return low, high


def _refuse_separation(design: Design, used: Array, rows: Rows) -> None:
    """Under a flat prior, a direction of β in which the likelihood does not vanish makes the posterior improper."""
    X = design.X[used]
    direction = separating_direction(X, *rows.family.unbounded(rows.low, rows.high, rows.size))
    if direction is not None:
        names, moved = involved(X, direction, design.coefficients) or ["the intercept"], np.abs(X @ direction)
        areas = design.labels[used][moved > 1e-6 * moved.max()].unique()
        raise CarpmError(
            f"There is no finite estimate of {listing(names)}: it sets apart rows with no cases, or with only "
            f"cases (areas {listing(areas)}). Merge those levels with others, drop the term, or give β "
            "a proper prior: priors={'beta': pm.Normal.dist(0, 5)}."
        )
