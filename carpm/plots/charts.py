"""Charts of the dependence parameter, of model probabilities and of a mixed model's terms."""

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator, NullLocator
from pytensor.compile.mode import Mode

from carpm.base import Array, CarpmError, check_choice
from carpm.compat import Fit
from carpm.distributions.base import law_of
from carpm.formula.levels import level_texts
from carpm.inference.alignment import posterior_for
from carpm.inference.fits import flattened
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import recipe_as, recipe_of
from carpm.plots.scales import ratio_ticks, tick_labels
from carpm.plots.style import BLUE, GREY, ORANGE, axes_or_new, finish, literal
from carpm.results.term_summary import term_summary

MOST_NAMED_LEVELS = 40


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
        raise CarpmError("This model has no variable named rho or tau_c. For a joint one, see carpm.one_outcome.")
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
    title = "Noise over spatial variance (small is smooth)" if on_log else "Strength of spatial dependence"
    if recipe is not None and recipe.settings.field == "bym2":
        title = "Share of the area effects' variance that is spatial"
    return finish(ax, title, legend_columns=3)


def model_probabilities(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """A bar for each row of `carpm.model_probabilities`' table, best on top."""
    ax, probabilities = axes_or_new(ax, 1.2 + 0.4 * len(table)), table["probability"].sort_values()
    names = [literal(name) for name in probabilities.index]
    bars = ax.barh(range(len(names)), probabilities, color=BLUE, tick_label=names)
    ax.bar_label(
        bars, ["< 0.001" if p < 0.001 else "> 0.999" if p > 0.999 else f"{p:.3f}" for p in probabilities], padding=3
    )
    ax.set(xlabel="Posterior probability", xlim=(0, 1.15), xticks=np.linspace(0, 1, 6))
    return finish(ax, "Which model the data prefer")


def term_curve(model: pm.Model, fit: Fit, name: str, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """A term of a `glmm`, with its interval: a band for a smooth or a course in time, and a bar for each group.

    It draws `carpm.term_summary`. For counts that is shown as a rate ratio, or under the logit link an odds ratio,
    against the term's average.

    Parameters
    ----------
    model : pm.Model
    fit
    name : str
        Such as "s_income" or "rw_year".
    level : float
    ax : Axes, optional
    """
    recipe = recipe_as(model, GLMMRecipe, "carpm.models.glmm")
    effects = {effect.name: effect for effect in recipe.effects}
    check_choice("name", name, effects)
    effect, ratio = effects[name], recipe.rows.family.ratio
    if len(effect.axes) > 1 and effect.is_unordered:
        raise CarpmError(
            f"{effect.text} has a map or a set of groups for each level. Pass its term_summary to plots.period_maps."
        )
    table = term_summary(model, fit, name, level=level)[["median", "lower", "upper"]]
    table, neutral = (np.exp(table), 1) if ratio else (table, 0)
    label = (ratio or f"difference in {recipe.design.responses[0]}") + ("" if effect.by is None else ", per unit")
    if effect.is_unordered:
        ax = _intervals(table, level, ax)
        axis, reference, set_scale = ax.xaxis, ax.axvline, ax.set_xscale
    else:
        ax, periods = axes_or_new(ax), effect.factors[0][recipe.used] if effect.time else None
        if table.index.nlevels == 1:
            _band(table, f"{100 * level:g}% interval", ax, periods)
        for k, (group, own) in enumerate(table.groupby(level=1, sort=False) if table.index.nlevels > 1 else ()):
            _band(own.droplevel(1), "", ax, None if k else periods, f"C{k}", literal(group))
        axis, reference, set_scale = ax.yaxis, ax.axhline, ax.set_yscale
    reference(neutral, color=GREY, linewidth=0.6, zorder=0)
    axis.set_label_text(literal(label[0].upper() + label[1:]))
    if ratio:
        set_scale("log")
        _mark_ratios(axis)
    return finish(ax, f"The {effect.quantity}" + ("" if effect.by is None else f", by {effect.dims[0]}"), 3)


def _band(
    table: pd.DataFrame,
    interval: str,
    ax: Axes,
    observed_periods: Array | None,
    color: str = BLUE,
    line: str = "Posterior median",
) -> None:
    is_numeric = table.index.dtype.kind in "iuf"
    x = table.index.to_numpy(dtype=float) if is_numeric else np.arange(len(table))
    ax.plot(x, table["median"], color=color, marker="o" if len(x) <= 15 else "", markersize=4, label=line)
    ax.fill_between(x, table["lower"], table["upper"], color=color, alpha=0.2, lw=0, label=interval)
    if observed_periods is not None and observed_periods.max() < len(x) - 1:
        ax.axvline(x[observed_periods.max()], color=ORANGE, linestyle=":", label="End of the data")
    if not is_numeric or (observed_periods is not None and len(x) <= 8):
        step = -(-len(x) // 6) if not is_numeric else 1
        ax.set_xticks(x[::step], [literal(text) for text in level_texts(table.index)[::step]])
    elif observed_periods is not None:
        ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    ax.set_xlabel(literal(table.index.name))


def _intervals(table: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    is_named = len(table) <= MOST_NAMED_LEVELS
    table = table[::-1] if is_named else table.sort_values("median")
    ax, y = axes_or_new(ax, 1.6 + 0.2 * len(table) if is_named else 4.5), np.arange(len(table))
    ax.plot(table["median"], y, "o", color=BLUE, markersize=4 if is_named else 1, label="Posterior median")
    ax.hlines(y, table["lower"], table["upper"], color=BLUE, alpha=0.4, label=f"{100 * level:g}% interval")
    name = literal(table.index.name or "area")
    if is_named:
        ax.set_yticks(y, [literal(text[:40]) for text in level_texts(table.index)])
    else:
        ax.set_yticks([])
    ax.set(ylabel=name if is_named else f"The {len(table):,} levels of {name}, in order", ylim=(-0.6, len(y) - 0.4))
    return ax


def _mark_ratios(axis: Axis) -> None:
    ticks = ratio_ticks(*axis.get_view_interval())
    axis.set_ticks(ticks, tick_labels(ticks))
    axis.set_minor_locator(NullLocator())
