"""The templates with conditional autoregressions, whose posteriors have a closed form."""

from collections.abc import Hashable

import numpy as np
import pymc as pm

from carpm.base import CarpmError, Column, warn_of_unused
from carpm.formula.building import build_design
from carpm.formula.design import Design
from carpm.models.calls import remembering_call
from carpm.models.gaussian_recipe import gaussian_model
from carpm.models.multi_graph_car import multi_graph_car
from carpm.models.recipe import Settings
from carpm.models.user_priors import Priors
from carpm.neighbors import GraphLike, Graphs, warn_of_components
from carpm.prior_densities.objective import rho_prior, tau_prior
from carpm.regression.reduced import ReducedRegression
from carpm.structures.autoregression import Autoregression, car_structure
from carpm.structures.base import Structure
from carpm.structures.missing import with_missing
from carpm.structures.multi_graph import align_graphs, check_method, is_graph_list
from carpm.structures.separate_parts import has_parts, icar_structure
from carpm.tables.frames import Table


@remembering_call
def car(
    formula: str,
    data: Table,
    W: Graphs,
    *,
    area: Hashable = None,
    priors: Priors = None,
    kind: str = "weighted",
    prior: str | None = None,
    power: float = 0.5,
    exposure: Column | None = None,
    logdet: str = "auto",
) -> pm.Model:
    """A regression with CAR errors: y ~ CAR(W, ρ, σ, Xβ), with a flat prior on β.

    Parameters
    ----------
    formula : str
        In formulaic's language. It is evaluated as Python code.
    data : DataFrame
        One row for an area. A missing response, or an area with no row, is integrated out.
    W : Neighbors, anything that it takes, or a list of those
        A list gives one ρ for each graph, with a uniform prior on all the valid values.
    area : str, optional
        The column of area ids; by default the index.
    priors : dict, optional
        Distributions for "beta", "sigma" or "rho" that replace the defaults. The model is then fitted
        by NUTS.
    kind : {"weighted", "homogeneous", "autocorrelation", "rates"}
        See `carpm.CAR`.
    prior : {"modified_jeffreys", "uniform", "independence_jeffreys", "jeffreys_rule", "reference"}
        On ρ and σ. The default is "modified_jeffreys", which is always proper.
    power : float
        Of the modified Jeffreys prior; below 1.
    exposure : str or array, optional
        For the rates kind: what each rate was divided by.
    logdet : {"auto", "eigenvalues", "sparse", "qdldl", "cholmod"}
        How log-determinants are found. It changes the cost, not the answer.

    Returns
    -------
    pm.Model
        With the variables `beta`, `sigma`, `rho` and `y`.
    """
    if is_graph_list(W):
        check_method(logdet)
        if power != 0.5:
            raise CarpmError("With a list of graphs the prior is uniform, and has no power=. Leave it out.")
        if prior not in (None, "uniform"):
            raise CarpmError(f"With a list of graphs the prior is 'uniform', not {prior!r}. Or give one in priors=.")
        graphs, union = align_graphs(W)
        return multi_graph_car(build_design(formula, data, union, area, {"exposure": exposure}), graphs, priors, kind)
    design = build_design(formula, data, W, area, {"exposure": exposure})
    structure = car_structure(design.require_graph(), kind, design.exposure_over_areas(), logdet)
    return autoregression(Settings("car", kind, prior), design, structure, power, priors)


@remembering_call
def icar(
    formula: str,
    data: Table,
    W: GraphLike,
    *,
    area: Hashable = None,
    priors: Priors = None,
    prior: str = "reference",
    logdet: str = "auto",
    parts: str = "separate",
) -> pm.Model:
    """Keefe's model: y = Xβ + spatial + noise, with noise N(0, σ²I) and a sum-zero field N(0, σ²H⁺/τ_c).

    The field is integrated out of the model, and `carpm.sample` draws it afterwards as `spatial`.
    Under the reference prior τ_c has no posterior mean: report its median and highest-density interval, as
    `carpm.summary` does.

    Parameters
    ----------
    formula, data, W, area, logdet
        As in `car`.
    priors : dict, optional
        For "beta", "sigma" or "tau_c".
    prior : {"reference", "gamma_carbayes", "gamma_best"}
        The last two are the gamma priors on the two precisions that Keefe et al. compare. They assume
        the data's scale.
    parts : {"separate", "pooled"}
        On a map with islands or several connected parts, `spatial` gives each a level of its own. With "pooled" it
        sums to zero in each.

    References
    ----------
    Keefe, Ferreira and Franck (2019).
    """
    design = build_design(formula, data, W, area)
    graph = design.require_graph()
    regression = regression_of(design, icar_structure(graph, design.observed_areas(), logdet, parts))
    settings = Settings("icar", parts=parts if has_parts(graph) else None)
    model = gaussian_model(settings, design, regression, tau_prior(prior, regression), priors)
    if priors and "tau_c" in priors:
        warn_of_unused("prior", prior, "reference", "priors= gives the prior on tau_c")
    warn_of_components(graph)
    return model


def regression_of(design: Design, structure: Structure) -> ReducedRegression:
    return ReducedRegression(structure, design.over_areas(design.X), design.over_areas(np.nan_to_num(design.y)))


def autoregression(
    settings: Settings, design: Design, structure: Autoregression, power: float, priors: Priors
) -> pm.Model:
    regression = regression_of(design, with_missing(structure, design.observed_areas()))
    prior = rho_prior(settings.prior, regression, power)
    model = gaussian_model(settings._replace(rho_bounds=list(structure.link.bounds)), design, regression, prior, priors)
    if priors and "rho" in priors:
        warn_of_unused("prior", settings.prior, None, "priors= gives the prior on rho")
    if prior.name != "modified_jeffreys" or (priors and "rho" in priors):
        warn_of_unused("power", power, 0.5, "only the modified Jeffreys prior has one")
    warn_of_components(design.require_graph())
    return model
