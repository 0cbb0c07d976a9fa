"""The generalised linear mixed model: any family, with any field."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp

from carpm.base import Array, CarpmError, Column, check_choice, listing, orthonormal
from carpm.compat import Tensor
from carpm.distributions.parameters import FlatPrior
from carpm.distributions.transforms.affine import Affine, InterceptScaledAffine
from carpm.latent.families import FAMILIES, Binomial, Family
from carpm.latent.initial_fit import initial_fit
from carpm.latent.observations import Observations
from carpm.models.glmm_recipe import PREDICTED_FIELD, GLMMRecipe
from carpm.models.latent_description import LatentDescription
from carpm.models.recipe import Settings, new_model
from carpm.models.spatial_effect import effect_of
from carpm.models.user_priors import Priors, UserPriors
from carpm.neighbors import GraphLike, Neighbors, warn_of_components
from carpm.ops.sparse import matvec
from carpm.priors import PCSigma
from carpm.structures.intrinsic import IntrinsicStructure, trend_of
from carpm.tables.checks import involved, separating_direction
from carpm.tables.counts import censoring_ends, check_counts, count_ranges
from carpm.tables.design import Design, build_design

_RESPONSES: dict[str, Callable[[Tensor, Array, Tensor], Tensor]] = {
    "poisson": lambda eta, size, _: pm.Poisson.dist(size * pt.exp(eta)),
    "negative_binomial": lambda eta, size, alpha: pm.NegativeBinomial.dist(mu=size * pt.exp(eta), alpha=alpha),
    "zero_inflated_poisson": lambda eta, size, psi: pm.ZeroInflatedPoisson.dist(psi, size * pt.exp(eta)),
    "binomial": lambda eta, size, _: pm.Binomial.dist(size.astype("int64"), logit_p=eta),
    "bernoulli": lambda eta, size, _: pm.Bernoulli.dist(logit_p=eta),
    "gaussian": lambda eta, size, noise: pm.Normal.dist(eta, noise),
}
# For each family's own parameter: its default prior, given the largest plausible standard deviation; its bounds.
_AUXILIARY_PRIORS: dict[str, tuple[Callable[[float], Tensor], tuple[float, float]]] = {
    "alpha": (lambda upper: pm.InverseGamma.dist(1, 1), (0, np.inf)),
    "psi": (lambda upper: pm.Beta.dist(1, 1), (0, 1)),
    "noise": (PCSigma.dist, (0, np.inf)),
}


def glmm(
    formula: str,
    data: pd.DataFrame,
    W: GraphLike | None = None,
    *,
    area: Hashable = None,
    priors: Priors = None,
    family: str = "poisson",
    field: str | IntrinsicStructure | None = "bym2",
    exposure: Column | None = None,
    trials: Column | None = None,
    censored: tuple[Column, Column] | None = None,
    kind: str = "weighted",
    scale: bool = True,
) -> pm.Model:
    """A regression for counts, proportions or measurements, with an effect for each area.

    Fit it by NUTS, or in seconds by ``carpm.sample(model, method="ep")``.

    β is flat. σ has the penalised-complexity prior with P(σ > 1) = 0.01 on the scale of the link; for the
    Gaussian family, with three residual standard deviations in place of 1. BYM2's ρ has
    `carpm.priors.PCMixing`, and the other fields' ρ is uniform.

    Parameters
    ----------
    formula, W, area
        As in `car`.
    data : DataFrame
        An area may have several rows, or none. Rows with a missing response are predicted in `y_missing`,
        unless their exposure or trials are missing too.
    priors : dict, optional
        For "beta", "sigma", "rho", or the family's own parameter.
    family : str
        "poisson", "negative_binomial" (with `alpha`), "zero_inflated_poisson" (with `psi`, the share of
        the Poisson part), "binomial", "bernoulli" or "gaussian" (with `noise`).
    field : {"bym2", "icar", "leroux", "car", "sar"}, IntrinsicStructure or None
        A structure's values are in the graph's order, or with no `W` in the table's. The slopes that a
        second-order structure leaves free join β as "trend[k]", unless the formula has them.
    exposure, trials : str or array, optional
        Expected counts or population at risk, for the Poisson-like families; trials, for the binomial.
    censored : (low, high), optional
        Each a number, a column's name or an array. A missing response lies in this range, ends included,
        unless both are NaN: ``censored=(0, 9)`` reads "fewer than 10".
    kind : str
        Of a "car" or "sar" field. "rates" takes each area's total exposure, and scales σ's prior to match.
    scale : bool
        Scale an "icar" field or a structure, so that σ is its typical standard deviation.

    Returns
    -------
    pm.Model
        With `beta`, `sigma`, `rho`, `spatial` and `y`. `carpm.sample` gives `log_likelihood` by area.
    """
    check_choice("family", family, FAMILIES)
    likelihood = FAMILIES[family]
    if W is None and isinstance(field, IntrinsicStructure):
        W = Neighbors(sp.csr_array((field.n, field.n)))
    sizes = {"exposure": exposure, "trials": trials}
    _check_arguments(family, sizes, censored)
    design = build_design(formula, data, W, area, sizes | censoring_ends(censored))
    graph = design.graph
    size = design.columns.get(likelihood.size or "", np.ones(len(design.rows)))
    totals = None if exposure is None else np.bincount(design.positions, np.nan_to_num(size), len(design.ids))
    effect = effect_of(field, graph, kind, scale, totals)
    low, high = _response_ranges(design, likelihood, size)
    size = np.nan_to_num(size)
    trend = trend_of(field) if isinstance(field, IntrinsicStructure) else np.empty((len(design.ids), 0))
    design = _with_trend(design, trend)
    used = ~np.isnan(low) & (size > 0)
    if likelihood.counts:
        design.check_estimable(used, spare=1)
    else:
        design.check_gaussian()
    rows = Observations(likelihood, low[used], high[used], size[used], design.positions[used], len(design.ids))
    names = ["beta", *(effect.parameters if effect else ())]
    user_priors = UserPriors(priors, [*names, likelihood.auxiliary] if likelihood.auxiliary else names)
    if likelihood.counts and user_priors.beta_is_flat:
        _refuse_separation(design, used, rows)
    initial = initial_fit(rows, design.X[used], effect is not None, flat=user_priors.beta_is_flat)
    description = LatentDescription(rows, design.X[used], effect, initial, user_priors.given.get("beta"))
    model = _assemble(family, design, used, description, user_priors)
    if graph is not None and effect is not None and effect.components_note:
        warn_of_components(graph, effect.components_note)
    name = field if isinstance(field, str) else effect.field.name.lower() if effect else "none"
    settings = Settings("glmm", family=family, field=name)
    return GLMMRecipe(settings, design, user_priors, rows, used, size, effect, trend, description).attach(model)


def _assemble(
    family: str, design: Design, used: Array, description: LatentDescription, user_priors: UserPriors
) -> pm.Model:
    rows, X, effect, initial = description.rows, description.X, description.effect, description.initial
    known, auxiliary_name = ~rows.is_censored, rows.family.auxiliary

    def add_parameter(name: str, default: Callable[[], Tensor], bounds: tuple[float, float]) -> Tensor:
        description.parameters[name] = user_priors.add(name, default, bounds=bounds), bounds
        return description.parameters[name][0]

    upper = 1.0 if rows.family.counts else 3 * initial.auxiliary
    labels = design.labels[used][known]
    dim = "area" if labels.equals(design.ids) else "observed_area" if labels.is_unique else "row"
    coords = {"coef": design.coefficients, "area": design.ids}
    coords[dim] = design.rows[used][known] if dim == "row" else labels
    predicted = np.unique(design.positions[design.predictable])
    if effect is not None and len(predicted):
        coords["predicted_area"] = design.ids[predicted]
    with new_model(**coords) as model:
        auxiliary = None
        if auxiliary_name:
            default, bounds = _AUXILIARY_PRIORS[auxiliary_name]
            auxiliary = add_parameter(auxiliary_name, partial(default, upper), bounds)
        rotation, intercept_scale = Affine(initial.beta, initial.beta_root), pt.as_tensor(1.0)
        if effect is not None:
            weight, information = description.sites(auxiliary)
            sigma = add_parameter("sigma", lambda: PCSigma.dist(upper * effect.sigma_unit), (0, np.inf))
            rho = add_parameter("rho", effect.rho_prior, effect.bounds) if effect.rho_prior else None
            _, initial_weight = rows.score_and_information(initial.eta, initial.auxiliary)
            initial_variance = 1 / initial_weight.sum() + initial.variance / rows.n
            intercept_scale = pt.sqrt((1 / weight.sum() + effect.intercept_variance(sigma, rho)) / initial_variance)
        flat = FlatPrior(initial.beta.shape, InterceptScaledAffine(rotation, X), ndims_params=(0, 0))
        beta = user_priors.add("beta", lambda: flat.dist(intercept_scale, 0.0), ("coef",), transform=rotation)
        eta = matvec(sp.csr_array(X), beta)
        if effect is not None:
            information_vector = matvec(rows.by_area, information - weight * eta)
            eta += matvec(rows.by_area.T, effect.add(sigma, rho, matvec(rows.by_area, weight), information_vector))
            if len(predicted):  # lets a fit predict without keeping the whole field
                pm.Deterministic(PREDICTED_FIELD, model["spatial"][predicted], dims="predicted_area")
        if known.any():
            y = _RESPONSES[family](eta if known.all() else eta[known.nonzero()], rows.size[known], auxiliary)
            model.register_rv(y, "y", observed=rows.low[known], dims=(dim,))
        if rows.is_censored.any():
            hidden = _RESPONSES[family](eta[rows.is_censored.nonzero()], rows.size[rows.is_censored], auxiliary)
            log_densities = pm.logp(hidden, rows.range_values.astype("int64"), warn_rvs=False)
            pm.Potential("y_censored", pt.logsumexp(log_densities + np.maximum(rows.log_mask, -1e30), axis=0).sum())
    return model


def _check_arguments(family: str, sizes: dict[str, Column | None], censored: tuple[Column, Column] | None) -> None:
    likelihood = FAMILIES[family]
    for name, source in sizes.items():
        if source is not None and name != likelihood.size:
            instead = f" It takes {likelihood.size}=." if likelihood.size else ""
            raise CarpmError(f"family={family!r} takes no {name}=.{instead}")
    if likelihood.size == "trials" and sizes["trials"] is None:
        raise CarpmError("family='binomial' needs trials=. For responses of 0 and 1 use family='bernoulli'.")
    if censored is not None and not likelihood.counts:
        raise CarpmError("censored= needs a family of counts. Leave it out.")


def _response_ranges(design: Design, likelihood: Family, size: Array) -> tuple[Array, Array]:
    """The least and the most that each response can be; NaN where nothing is known."""
    low = high = design.y
    capped = isinstance(likelihood, Binomial)
    if "censored[0]" in design.columns:
        low, high = (np.where(np.isnan(size), np.nan, design.columns[f"censored[{end}]"]) for end in (0, 1))
        low, high = count_ranges(design.y, low, np.minimum(high, size) if capped else high, design.labels)
    if likelihood.counts:
        check_counts(low, design.labels, **{"trials" if capped else "exposure": size})
    return low, high


def _refuse_separation(design: Design, used: Array, rows: Observations) -> None:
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


def _with_trend(design: Design, trend: Array) -> Design:
    for k, slope in enumerate(trend[design.positions].T):
        basis = orthonormal(design.X)[0] if design.coefficients else design.X
        if np.linalg.norm(slope - basis @ (basis.T @ slope)) > 1e-6 * np.linalg.norm(slope):
            names = [*design.coefficients, f"trend[{k}]"]
            design = replace(design, X=np.column_stack([design.X, slope]), coefficients=names)
    return design
