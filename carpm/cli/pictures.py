"""The plots under --out."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes

from carpm import plots
from carpm.cli.result import RISK_PREFIXES, Result, parts_of
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.neighbors import Neighbors
from carpm.plots.maps import MOST_PERIODS
from carpm.plots.surface import projected

DOTS_PER_INCH = 200
MOST_SHAPES = 200_000  # in all the maps of a grid


def draw(folder: Path, results: dict[str, Result], comparison: pd.DataFrame, shapes: pd.Series | None) -> None:
    shapes = None if shapes is None else projected(shapes)
    if "probability" in comparison:
        save(plots.model_probabilities(comparison.dropna(subset="probability")), folder / "probabilities.png")
    for word, result in parts_of(results):
        suffix = word and f"_{word}"
        for stem, ax in _charts(result):
            save(ax, folder / f"{stem}{suffix}.png")
        for stem, ax in () if shapes is None else _maps(result, shapes):
            save(ax, folder / f"{stem}{suffix}.png")


def save(ax: Axes, path: Path) -> None:
    ax.figure.savefig(path, dpi=DOTS_PER_INCH, bbox_inches="tight")


def _charts(result: Result) -> Iterator[tuple[str, Axes]]:
    model, fit, recipe = result.model, result.fit, result.recipe
    if recipe.dependence:
        yield "dependence", plots.dependence(model, fit)
    if result.residuals is not None:
        yield "moran", plots.moran_scatter(result.residuals, Neighbors(recipe.design.graph, recipe.design.ids))
    for term in recipe.terms if isinstance(recipe, GLMMRecipe) else ():
        if not term.is_by_area and (len(term.axes) == 1 or not term.is_unordered):
            yield f"term_{term.name}", plots.term_curve(model, fit, term.name)


def _maps(result: Result, shapes: pd.Series) -> Iterator[tuple[str, Axes]]:
    center = 1 if result.recipe.has_risks else None
    if risks := [result.by_area[prefix] for prefix in RISK_PREFIXES.values() if prefix in result.by_area]:
        yield "map", plots.estimate_map(risks[0], shapes, center=1)[0]
    elif (means := result.by_area.get("estimate")) is not None:
        yield "map", plots.estimate_map(means, shapes, beside="exceedance" if "exceedance" in means else "sd")[0]
    elif "spatial" in result.by_area:
        yield "map", plots.estimate_map(result.by_area["spatial"], shapes, center=0)[0]
    elif result.residuals is not None:
        title = f"Residual of {result.recipe.design.responses[0]}: posterior mean"
        yield "map", plots.choropleth(result.residuals, shapes, center=0, title=title)
    for stem, table in result.of_terms.items():
        if stem.startswith("areas_by_"):
            periods = table.index.get_level_values(-1).nunique()
            if periods <= MOST_PERIODS and periods * len(shapes) <= MOST_SHAPES:
                yield stem.replace("areas", "map", 1), plots.period_maps(table, shapes, center=center)[0]
    for term in result.recipe.terms if isinstance(result.recipe, GLMMRecipe) else ():
        if term.is_by_area and len(term.axes) == 1 and (stem := f"term_{term.name}") in result.of_terms:
            yield stem, plots.estimate_map(result.of_terms[stem], shapes, center=0)[0]
