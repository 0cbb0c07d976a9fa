"""Matplotlib's charts, as images inside the page."""

import base64
import io
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.axes import Axes

from carpm import plots
from carpm.base import CarpmError, warn
from carpm.compat import Fit
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.recipe import Recipe
from carpm.plots.surface import Map
from carpm.results.term_summary import term_summary

PIXELS_PER_INCH = 130


class Picture(NamedTuple):
    source: str  # a data URI
    title: str
    caption: str
    is_wide: bool


def picture(ax: Axes, caption: str = "") -> Picture:
    buffer = io.BytesIO()
    ax.figure.savefig(buffer, format="png", dpi=PIXELS_PER_INCH, bbox_inches="tight", metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    return Picture(source, " ".join(ax.get_title().split()), caption, ax.figure.get_figwidth() > 7)


def of_parameters(model: pm.Model, fit: Fit, recipe: Recipe | None, areas: Map | None) -> list[Picture]:
    """The terms' curves and maps, and the spatial dependence. `areas` are in the model's order."""
    found = []
    for term in recipe.terms if isinstance(recipe, GLMMRecipe) else ():
        if len(term.axes) > 1 and term.is_unordered:
            continue  # an interaction is in the map's periods
        try:
            if term.is_by_area and areas is not None:
                table = term_summary(model, fit, term.name)
                ax = plots.estimate_map(table.set_axis(pd.RangeIndex(len(table))), areas, center=0)[0]
                found.append(picture(ax, "These are on the scale of the coefficients."))
            else:
                caption = "Each is set against the term's average." if term.by is None else ""
                found.append(picture(plots.term_curve(model, fit, term.name), caption))
        except CarpmError as error:
            warn(f"The report has no chart of {term.text}. {error}")
    if recipe is not None and recipe.dependence in fit.posterior and np.ndim(fit.posterior[recipe.dependence]) <= 3:
        caption = "The prior is what was assumed before the data, and the posterior is what is known after them."
        found.append(picture(plots.dependence(model, fit), caption))
    return found
