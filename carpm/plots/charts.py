"""Charts of the dependence parameter, of model probabilities and of autocorrelation."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.compile.mode import Mode

from carpm.base.errors import CarpmError
from carpm.base.types import Fit
from carpm.distributions.base import law_of
from carpm.inference.alignment import posterior_for
from carpm.inference.checks import morans_i, row_standardized
from carpm.inference.fits import flattened
from carpm.neighbors.graph import as_neighbors
from carpm.neighbors.ids import as_index, locate
from carpm.plots.style import BLUE, GREY, ORANGE, axes_or_new, literal


def dependence(model: pm.Model, fit: Fit, *, ax: Any = None) -> Any:
    """The prior and the posterior of ρ, or of log₁₀ τ_c. An improper prior is scaled to fit.

    Parameters
    ----------
    model : pm.Model
    fit
    ax : Axes, optional
    """
    name = next((name for name in ("rho", "tau_c") if name in model.named_vars), None)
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
        density = np.exp(logp + on_log * (x * np.log(10) + np.log(np.log(10))))
        proper = prior is None or prior.proper
        scaled = density if proper else density / np.quantile(density, 0.9) * top / 4
        ax.plot(x[density > 0], scaled[density > 0], color=ORANGE, label="Prior" if proper else "Prior (improper)")
    ax.set(xlabel=r"$\log_{10}\tau_c$" if on_log else "ρ", ylabel="Density", ylim=(0, top))
    ax.legend(frameon=False, loc="upper left")
    return ax


def model_probabilities(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """A bar for each row of `carpm.model_probabilities`' table, best on top."""
    ax, chances = axes_or_new(ax), table["probability"].sort_values()
    bars = ax.barh(range(len(chances)), chances, color=BLUE, tick_label=[literal(name) for name in chances.index])
    ax.bar_label(bars, [f"{chance:.3g}" for chance in chances], padding=3)
    ax.set(xlabel="Posterior probability", xlim=(0, 1.12), xticks=np.linspace(0, 1, 6))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def moran_scatter(values: Any, W: Any, *, ax: Any = None) -> Any:
    """Each area's standardised value against the mean of its neighbours'. The line's slope is Moran's I.

    Parameters
    ----------
    values : Series or array
        Such as ``carpm.moran_check(model, fit).residuals``. Areas with no value are left out.
    W : Neighbors, or anything that it takes
    ax : Axes, optional
    """
    graph, ax = as_neighbors(W), axes_or_new(ax)
    by_id = isinstance(values, pd.Series) and (graph.has_ids or len(values) < graph.n)
    areas = locate(as_index(values.index), graph.ids) if by_id else np.arange(len(values))
    if (areas < 0).any() or (not by_id and len(areas) != graph.n):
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
