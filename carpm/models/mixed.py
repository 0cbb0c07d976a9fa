"""The generalised linear mixed model: any family, with any field."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp

from carpm.base.bases import orthonormal
from carpm.base.errors import CarpmError, check_choice, listing
from carpm.base.types import Array, Tensor
from carpm.distributions.base import Block
from carpm.distributions.flat import Affine, Flat, Steered
from carpm.models.effects import Effect, effect_of
from carpm.models.mixed_results import PREDICTED_FIELD, Mixed
from carpm.models.overrides import Overrides, Priors
from carpm.models.recipe import new_model
from carpm.neighbors import Neighbors
from carpm.neighbors.components import warn_of_components
from carpm.ops.sparse import matvec
from carpm.posterior.families import FAMILIES, Binomial, Family
from carpm.posterior.observations import Observations, Rough, rough_fit
from carpm.priors import PCSigma
from carpm.structures.intrinsic import IntrinsicStructure
from carpm.tables.checks import involved, separating_direction
from carpm.tables.counts import censoring_ends, check_counts, count_ranges
from carpm.tables.design import Design, build

_RESPONSES: dict[str, Callable[[Tensor, Array, Tensor], Tensor]] = {
    "poisson": lambda eta, size, _: pm.Poisson.dist(size * pt.exp(eta)),
    "negative_binomial": lambda eta, size, alpha: pm.NegativeBinomial.dist(mu=size * pt.exp(eta), alpha=alpha),
    "zero_inflated_poisson": lambda eta, size, psi: pm.ZeroInflatedPoisson.dist(psi, size * pt.exp(eta)),
    "binomial": lambda eta, size, _: pm.Binomial.dist(size.astype("int64"), logit_p=eta),
    "bernoulli": lambda eta, size, _: pm.Bernoulli.dist(logit_p=eta),
    "gaussian": lambda eta, size, noise: pm.Normal.dist(eta, noise),
}
# For each family's own parameter: its default prior, given the largest plausible standard deviation; its bounds.
_EXTRAS: dict[str, tuple[Callable[[float], Tensor], tuple[float, float]]] = {
    "alpha": (lambda upper: pm.InverseGamma.dist(1, 1), (0, np.inf)),
    "psi": (lambda upper: pm.Beta.dist(1, 1), (0, 1)),
    "noise": (PCSigma.dist, (0, np.inf)),
}


def glmm(
    formula: str,
    data: pd.DataFrame,
    W: Any = None,
    *,
    area: Any = None,
    priors: Priors = None,
    family: str = "poisson",
    field: str | IntrinsicStructure | None = "bym2",
    exposure: Any = None,
    trials: Any = None,
    censored: tuple[Any, Any] | None = None,
    kind: str = "weighted",
    scale: bool = True,
) -> pm.Model:
    """A regression for counts, proportions or measurements, with an effect for each area. Fitted by NUTS.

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
    response = FAMILIES[family]
    if W is None and isinstance(field, IntrinsicStructure):
        W = Neighbors(sp.csr_array((field.n, field.n)))
    sizes = {"exposure": exposure, "trials": trials}
    _check_arguments(family, sizes, censored)
    design, graph = build(formula, data, W, area, sizes | censoring_ends(censored))
    size = design.columns.get(response.size or "", np.ones(len(design.rows)))
    totals = None if exposure is None else np.bincount(design.positions, np.nan_to_num(size), len(design.ids))
    effect = effect_of(field, graph, kind, scale, totals)
    low, high = _limits(design, response, size)
    size = np.nan_to_num(size)
    trend = field._trend if isinstance(field, IntrinsicStructure) else np.empty((len(design.ids), 0))
    design = _with_trend(design, trend)
    used = ~np.isnan(low) & (size > 0)
    design.check_estimable(used, spare=1) if response.counts else design.check_gaussian()
    rows = Observations(response, low[used], high[used], size[used], design.positions[used], len(design.ids))
    names = ["beta", *(["sigma"] if effect else []), *(["rho"] if effect and effect.rho_prior else [])]
    overrides = Overrides(priors, [*names, *filter(None, [response.extra])])
    if response.counts and overrides.beta_is_flat:
        _refuse_separation(design, used, rows)
    model = _assemble(family, design, used, rows, effect, overrides)
    if graph is not None and effect is not None and effect.pieces:
        warn_of_components(graph, effect.pieces)
    attrs = {"family": family, "field": effect.field.name.lower() if effect else "none"}
    if isinstance(field, str):
        attrs["field"] = field
    return Mixed("glmm", design, graph, attrs, rows, used, size, effect, trend, overrides).attach(model)


def _assemble(
    family: str, design: Design, used: Array, rows: Observations, effect: Effect | None, overrides: Overrides
) -> pm.Model:
    X, known, own = design.X[used], ~rows.ranged, rows.family.extra
    rough = rough_fit(rows, X, effect is not None, flat=overrides.beta_is_flat)
    upper = 1.0 if rows.family.counts else 3 * rough.extra
    labels = design.labels[used][known]
    dim = "area" if labels.equals(design.ids) else "observed_area" if labels.is_unique else "row"
    coords = {
        "coef": design.coefficients,
        "area": design.ids,
        dim: design.rows[used][known] if dim == "row" else labels,
    }
    predicted = np.unique(design.positions[design.predictable])
    if effect is not None and len(predicted):
        coords["predicted_area"] = design.ids[predicted]
    with new_model(**coords) as model:
        extra = overrides.add(own, lambda: _EXTRAS[own][0](upper), bounds=_EXTRAS[own][1]) if own else None
        score, weight = _expansion(rows, rough, extra)
        frame, stretch = Affine(rough.beta, rough.root), pt.as_tensor(1.0)
        if effect is not None:
            sigma = overrides.add("sigma", lambda: PCSigma.dist(upper * effect.sigma_unit), bounds=(0, np.inf))
            rho = overrides.add("rho", effect.rho_prior, bounds=effect.bounds) if effect.rho_prior else None
            usual = 1 / rows.working(rough.eta, rough.extra)[1].sum() + rough.variance / rows.n
            stretch = pt.sqrt((1 / weight.sum() + effect.level_variance(sigma, rho)) / usual)
        flat = Flat(rough.beta.shape, Steered.along_level(frame, X), ndims=(0, 0))
        beta = overrides.add("beta", lambda: Block.from_law(flat, [stretch, 0.0]), ("coef",), transform=frame)
        eta = matvec(sp.csr_array(X), beta)
        if effect is not None:
            pull = matvec(rows.by_area, score + weight * (rough.eta - eta))
            eta += matvec(rows.by_area.T, effect.add(sigma, rho, matvec(rows.by_area, weight), pull))
            if len(predicted):  # lets a fit predict without keeping the whole field
                pm.Deterministic(PREDICTED_FIELD, model["spatial"][predicted], dims="predicted_area")
        if known.any():
            y = _RESPONSES[family](eta if known.all() else eta[known.nonzero()], rows.size[known], extra)
            model.register_rv(y, "y", observed=rows.low[known], dims=(dim,))
        if rows.ranged.any():
            hidden = _RESPONSES[family](eta[rows.ranged.nonzero()], rows.size[rows.ranged], extra)
            each = pm.logp(hidden, rows.values.astype("int64"), warn_rvs=False) + np.maximum(rows.padding, -1e30)
            pm.Potential("y_censored", pt.logsumexp(each, axis=0).sum())
    return model


def _expansion(rows: Observations, rough: Rough, extra: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's score and information at the rough fit. They follow the family's own parameter."""
    fixed = rows.working(rough.eta, rough.extra)
    if extra is None:
        return pt.as_tensor(fixed[0]), pt.as_tensor(fixed[1])
    moving = rows.family.working(rows.low, rough.eta, rows.size, extra)
    return pt.where(rows.ranged, fixed[0], moving[0]), pt.where(rows.ranged, fixed[1], moving[1])


def _check_arguments(family: str, sizes: dict[str, Any], censored: Any) -> None:
    response = FAMILIES[family]
    for name, source in sizes.items():
        if source is not None and name != response.size:
            instead = f" It takes {response.size}=." if response.size else ""
            raise CarpmError(f"family={family!r} takes no {name}=.{instead}")
    if response.size == "trials" and sizes["trials"] is None:
        raise CarpmError("family='binomial' needs trials=. For responses of 0 and 1 use family='bernoulli'.")
    if censored is not None and not response.counts:
        raise CarpmError("censored= needs a family of counts. Leave it out.")


def _limits(design: Design, response: Family, size: Array) -> tuple[Array, Array]:
    """The least and the most that each response can be; NaN where nothing is known."""
    low = high = design.y
    capped = isinstance(response, Binomial)
    if "censored[0]" in design.columns:
        low, high = (np.where(np.isnan(size), np.nan, design.columns[f"censored[{end}]"]) for end in (0, 1))
        low, high = count_ranges(design.y, low, np.minimum(high, size) if capped else high, design.labels)
    if response.counts:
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
