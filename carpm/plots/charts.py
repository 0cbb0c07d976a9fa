"""Charts of the dependence parameter, of model probabilities and of autocorrelation."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.axes import Axes
from pytensor.compile.mode import Mode

from carpm.base import Array, CarpmError
from carpm.compat import Fit
from carpm.distributions.base import law_of
from carpm.inference.alignment import posterior_for
from carpm.inference.fits import flattened
from carpm.inference.moran_check import morans_i, row_standardized
from carpm.models.recipe import recipe_of
from carpm.neighbors import GraphLike, as_index, as_neighbors, locate, provenance_of
from carpm.plots.style import BLUE, GREY, ORANGE, axes_or_new, literal
from carpm.tables.by_area import as_pandas
from carpm.tables.matching import positions_of


def dependence(model: pm.Model, fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The prior and the posterior of ρ, or of log₁₀ τ_c. An improper prior is scaled to fit.

    Parameters
    ----------
    model : pm.Model
    fit
    ax : Axes, optional
    """
    names = ("rho", "tau_c") if (recipe := recipe_of(model)) is None else (recipe.dependence or "rho",)
    name = next((name for name in names if name in model.named_vars), None)
    if name is None:
        raise CarpmError("This model has no variable named rho or tau_c.")
    draws, ax, on_log = flattened(posterior_for(model, fit), [name])[name], axes_or_new(ax), name == "tau_c"
    shown = np.log10(draws) if on_log else draws
    for k, column in enumerate(shown.reshape(len(shown), -1).T):
        label = "Posterior" if draws.ndim == 1 else f"Posterior of ρ[{k}]"
        ax.hist(column, 50, density=True, color=[BLUE, ORANGE, GREY][k % 3], alpha=0.7, label=label)
    top, prior = 1.1 * ax.get_ylim()[1], getattr(law_of(model[name]), "prior", None)
    if draws.ndim == 1:
        lower, upper = shown.min() - np.ptp(shown) / 2, shown.max() + np.ptp(shown) / 2
        if prior is not None and not on_log:
            lower, upper = prior.link.bounds
        x = np.linspace(lower, upper, 802)[1:-1]
        logp = pm.logp(model[name], 10**x if on_log else x, warn_rvs=False).eval(mode=Mode("py", "fast_compile"))
        density = np.exp(logp + (x * np.log(10) + np.log(np.log(10)) if on_log else 0))
        proper = prior is None or prior.proper
        scaled = density if proper else density / np.quantile(density, 0.9) * top / 4
        ax.plot(x[density > 0], scaled[density > 0], color=ORANGE, label="Prior" if proper else "Prior (improper)")
    ax.set(xlabel=r"$\log_{10}\tau_c$" if on_log else "ρ", ylabel="Density", ylim=(0, top))
    ax.legend(frameon=False, loc="upper left")
    return ax


def model_probabilities(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """A bar for each row of `carpm.model_probabilities`' table, best on top."""
    ax, probabilities = axes_or_new(ax), table["probability"].sort_values()
    names = [literal(name) for name in probabilities.index]
    bars = ax.barh(range(len(names)), probabilities, color=BLUE, tick_label=names)
    ax.bar_label(bars, [f"{probability:.3g}" for probability in probabilities], padding=3)
    ax.set(xlabel="Posterior probability", xlim=(0, 1.12), xticks=np.linspace(0, 1, 6))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def moran_scatter(values: pd.Series | Array | Sequence[float], W: GraphLike, *, ax: Axes | None = None) -> Axes:
    """Each area's standardised value against the mean of its neighbours'. The line's slope is Moran's I.

    Parameters
    ----------
    values : Series or array
        Such as ``carpm.moran_check(model, fit).residuals``. Areas with no value are left out.
    W : Neighbors, or anything that it takes
    ax : Axes, optional
    """
    graph, ax = as_neighbors(W), axes_or_new(ax)
    values, areas = as_pandas(values, graph), np.arange(len(values))
    if isinstance(values, pd.Series):
        ids, is_numbered = as_index(values.index), provenance_of(graph).numbered_from is not None
        # A plain row index is no list of the areas' numbers.
        are_areas = len(ids) < graph.n or (is_numbered and ids.name is not None)
        areas = locate(ids, graph.ids) if graph.has_ids else positions_of(ids, graph, are_areas)
    if (areas < 0).any() or (not isinstance(values, pd.Series) and len(areas) != graph.n):
        raise CarpmError("The values must be a Series by the graph's ids, or one for each of its areas.")
    z = np.asarray(values, dtype=float)
    areas, z = areas[np.isfinite(z)], z[np.isfinite(z)]
    z, weights = (z - z.mean()) / z.std(), graph.sparse[areas][:, areas]
    lagged, slope = row_standardized(weights) @ z, float(morans_i(z, weights))
    for line in (ax.axhline, ax.axvline):
        line(0, color=GREY, linewidth=0.6)
    ax.scatter(z, lagged, s=np.clip(2000 / len(z), 5, 24), color=BLUE, alpha=0.6, linewidths=0)
    ax.axline((0, lagged.mean()), slope=slope, color=ORANGE, label=f"Moran's I = {slope:.3f}")
    ax.set(xlabel="Standardised value", ylabel="Mean of the neighbours")
    ax.legend(frameon=False)
    return ax
