"""The templates with simultaneous autoregressions, and the regression that has none."""

from collections.abc import Hashable

import pymc as pm

from carpm.base import CarpmError, Sparse, check_choice, listing, warn_of_unused
from carpm.formula.building import build_design
from carpm.formula.design import Design
from carpm.formula.durbin import Durbin, with_lags, without_written_lags
from carpm.formula.panel_design import as_panel, check_within
from carpm.models.calls import remembering_call
from carpm.models.gaussian import autoregression, regression_of
from carpm.models.gaussian_recipe import gaussian_model
from carpm.models.lag_probit import probit_model
from carpm.models.recipe import Settings
from carpm.models.simultaneous import names_of, simultaneous_model
from carpm.models.user_priors import Priors
from carpm.neighbors import GraphLike, Neighbors, as_neighbors, locate, row_standardized, warn_of_components
from carpm.prior_densities.density import uniform
from carpm.prior_densities.objective import proper_rho_prior
from carpm.structures.autoregression import SARStructure, sar_structure
from carpm.structures.base import IndependentStructure
from carpm.structures.simultaneous import Simultaneous
from carpm.tables.frames import Table, as_frame


@remembering_call
def independent(
    formula: str,
    data: Table,
    W: GraphLike | None = None,
    *,
    area: Hashable = None,
    priors: Priors = None,
    durbin: Durbin = False,
    time: Hashable = None,
    effects: str | None = None,
) -> pm.Model:
    """The baseline with no spatial term: y ~ N(Xβ, σ²I), with π(β, σ) ∝ 1/σ. With `durbin` it is the SLX model.

    Parameters
    ----------
    formula, data, area, priors
        As in `car`.
    W : Neighbors, optional
        For `durbin`, `lm_tests` and `moran_check`. It puts the areas in the graph's order.
    durbin, time, effects
        As in `sar`.
    """
    design = _with_mean_lags(formula, data, W, area, durbin, time, effects)
    settings = _settings(Settings("independent"), design)
    if design.panel is not None:
        return _simultaneous(settings, design, None, None, 0.5, priors)
    regression = regression_of(design, IndependentStructure(design.observed_areas()))
    return gaussian_model(settings, design, regression, uniform(regression.structure.link), priors)


@remembering_call
def sar(
    formula: str,
    data: Table,
    W: GraphLike,
    *,
    area: Hashable = None,
    priors: Priors = None,
    kind: str = "weighted",
    prior: str | None = None,
    power: float = 0.5,
    logdet: str = "auto",
    durbin: Durbin = False,
    time: Hashable = None,
    effects: str | None = None,
    family: str = "gaussian",
) -> pm.Model:
    """A regression with SAR errors, the spatial error model: y ~ SAR(W, ρ, σ, Xβ).

    Parameters
    ----------
    formula, data, area, priors, power, logdet
        As in `car`.
    W : Neighbors, or anything that it takes
        It may be asymmetric, as k nearest neighbours are.
    kind : {"weighted", "homogeneous"}
    prior : {"modified_jeffreys", "uniform", "independence_jeffreys", "jeffreys_rule"}
        The default is "modified_jeffreys", or "uniform" on an asymmetric graph. The fit records it. A panel, and any
        family but the Gaussian, takes only those two.
    durbin : bool, or a list of the formula's terms
        Add the neighbours' mean of each covariate, or only of these terms, named "lag(x)". Writing ``lag(x)`` in the
        formula does the same.
    time : str, optional
        The column of periods, which makes the table a panel. It must have a response for each area in each period.
    effects : {"area", "time", "both", "none"}
        A panel's fixed effects; by default "area". They are taken out by Lee and Yu's (2010) transformation.
    family : {"gaussian", "student_t"}
        Of the innovations. Student's t has the degrees of freedom `nu`, and is fitted by NUTS.
    """
    check_choice("family", family, ("gaussian", "student_t"))
    design = _with_mean_lags(formula, data, W, area, durbin, time, effects)
    structure = sar_structure(design.require_graph(), kind, logdet)
    settings = _settings(Settings("sar", kind, prior), design, family)
    if design.panel is not None or settings.family:
        return _simultaneous(settings, design, None, structure, power, priors)
    return autoregression(settings, design, structure, power, priors)


@remembering_call
def spatial_lag(
    formula: str,
    data: Table,
    W: GraphLike,
    *,
    area: Hashable = None,
    priors: Priors = None,
    kind: str = "weighted",
    prior: str | None = None,
    power: float = 0.5,
    durbin: Durbin = False,
    logdet: str = "auto",
    error_W: GraphLike | None = None,
    time: Hashable = None,
    effects: str | None = None,
    family: str = "gaussian",
) -> pm.Model:
    """The spatial lag model, y = ρBy + Xβ + ε. Read its coefficients through `carpm.impacts`.

    Parameters
    ----------
    formula, data, W, area, priors, kind, prior, power, logdet, time, effects
        As in `sar`. Every area needs its covariates. Responses may be missing only in the plain Gaussian model.
    durbin : bool, or a list of the formula's terms
        Add B times each covariate, or only these terms, named "lag(x)". Writing ``lag(x)`` in the formula does the
        same.
    error_W : Neighbors, or anything that it takes, optional
        The graph of SAR errors, which may be `W`. That is the SAC model, or with `durbin` the general nesting model.
        The errors' parameter is `rho_error`; `kind` and `prior` apply to both.
    family : {"gaussian", "student_t", "probit"}
        For "probit" the response is 1 where the lag model's y is positive and otherwise 0, and σ is 1.
    """
    check_choice("family", family, ("gaussian", "student_t", "probit"))
    plain, written = without_written_lags(formula, data, is_required=True)
    design = _design(plain, data, W, area, time, effects)
    structure = sar_structure(design.require_graph(), kind, logdet, lag=True)
    design = _lagged(design, structure.lag, durbin, written)
    settings = _settings(Settings("spatial_lag", kind, prior, durbin=int(durbin is True)), design, family)
    if family == "probit":
        if error_W is not None or design.panel is not None:
            raise CarpmError("The lag probit takes neither error_W= nor time=. Leave that out.")
        design.require_complete("The lag probit")
        default = proper_rho_prior(prior, structure.determinant, power)
        _warn_of_unused(design, prior, power, [] if "rho" in (priors or {}) else [default.name])
        return probit_model(settings._replace(rho_bounds=[*structure.link.bounds]), design, structure, default, priors)
    if error_W is not None:
        error = sar_structure(_on_same_areas(error_W, W, design.require_graph()), kind, logdet)
        return _simultaneous(settings._replace(has_error=1), design, structure, error, power, priors)
    if design.panel is not None or settings.family:
        return _simultaneous(settings, design, structure, None, power, priors)
    return autoregression(settings, design, structure, power, priors)


def _design(
    formula: str, data: Table, W: GraphLike | None, area: Hashable, time: Hashable, effects: str | None
) -> Design:
    if time is None and effects is not None:
        raise CarpmError("effects= is for a panel. Name its column of periods with time=.")
    levels = list(as_frame(data).index.names)
    if area is None and time is not None and len(levels) == 2 and time in levels:
        area = levels[1 - levels.index(time)]
    design = build_design(formula, data, W, area, reserved=[] if time is None else [time])
    return design if time is None else as_panel(design, time, effects)


def _with_mean_lags(
    formula: str, data: Table, W: GraphLike | None, area: Hashable, durbin: Durbin, time: Hashable, effects: str | None
) -> Design:
    plain, written = without_written_lags(formula, data, is_required=durbin is not False or time is not None)
    design = _design(plain, data, W, area, time, effects)
    if durbin is False and not written:
        return design
    return _lagged(design, row_standardized(design.require_graph().sparse), durbin, written)


def _lagged(design: Design, weights: Sparse, durbin: Durbin, written: list[str]) -> Design:
    if design.panel is None:
        design.require_one_row_each()
    if len(design.rows) < len(design.ids):
        raise CarpmError(
            "In a model with lags each area's covariates move its neighbours' responses, and the areas "
            f"{listing(design.ids.delete(design.positions))} have none. Give them rows; the response may be NaN."
        )
    return with_lags(design, weights, durbin, written)


def _settings(settings: Settings, design: Design, family: str = "gaussian") -> Settings:
    settings = settings._replace(family=None if family == "gaussian" else family)
    settings = settings._replace(durbin=1) if design.lagged else settings
    if design.panel is None:
        return settings
    if family == "student_t":
        raise CarpmError("A panel's innovations are Gaussian. Leave out family= or time=.")
    return settings._replace(time=str(design.panel.periods.name), effects=design.panel.effects)


def _on_same_areas(error_W: GraphLike, W: GraphLike, graph: Neighbors) -> Neighbors:
    """Return the errors' graph in the order of the model's."""
    if error_W is W:
        return graph
    if isinstance(error_W, bool | str):
        raise CarpmError(f"error_W is a graph, such as W itself, and not {error_W!r}.")
    other = as_neighbors(error_W)
    if other.n != graph.n or other.has_ids != as_neighbors(W).has_ids:
        raise CarpmError("W and error_W must cover the same areas, and both have ids or both have none.")
    if other.has_ids and len(strays := other.ids[locate(other.ids, graph.ids) < 0]):
        raise CarpmError(f"error_W has the areas {listing(strays)}, which W does not. Build both from one map.")
    return Neighbors(other, graph.ids) if other.has_ids else other


def _simultaneous(
    settings: Settings,
    design: Design,
    lag: SARStructure | None,
    error: SARStructure | None,
    power: float,
    priors: Priors,
) -> pm.Model:
    if design.panel is None:
        design.require_one_row_each()
        design.require_complete("A model with error_W= or family=")
    check_within(design)
    structure = Simultaneous(design.layout, lag, error)
    defaults = tuple(proper_rho_prior(settings.prior, own.determinant, power) if own else None for own in (lag, error))
    if first := lag or error:
        used = [own.name for name, own in zip(names_of(structure), defaults) if own and name not in (priors or {})]
        _warn_of_unused(design, settings.prior, power, used)
        settings = settings._replace(rho_bounds=list(first.link.bounds))
    return simultaneous_model(settings, design, structure, defaults, priors)


def _warn_of_unused(design: Design, prior: str | None, power: float, used: list[str]) -> None:
    """`used` names the default priors that stay."""
    if not used:
        warn_of_unused("prior", prior, None, "priors= gives the prior on rho")
    if "modified_jeffreys" not in used:
        warn_of_unused("power", power, 0.5, "only the modified Jeffreys prior has one")
    warn_of_components(design.require_graph())
