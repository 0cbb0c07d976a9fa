"""Write a run's results."""

import io
import os
import shlex
from argparse import Namespace
from collections.abc import Hashable
from pathlib import Path

import pandas as pd
import pymc as pm
from geopandas import GeoDataFrame

from carpm import compat, datasets
from carpm.base import as_text
from carpm.cli import pictures
from carpm.cli.inputs import is_bundled
from carpm.cli.messages import in_flags
from carpm.cli.result import Result, parts_of, period_columns
from carpm.cli.study import Study
from carpm.models.glmm_recipe import GLMMRecipe, MixedRecipe
from carpm.models.recipe import Recipe, unchanged_recipe
from carpm.neighbors import locate
from carpm.plots.style import for_files
from carpm.reporting.area_values import Wanted
from carpm.reporting.findings import Findings
from carpm.reporting.preference import preferred
from carpm.reporting.report import Options, Run, write_report


def possible_files(models: dict[str, pm.Model], study: Study, by: Hashable) -> set[str]:
    """The names that the results may have, as far as that can be told before the fit."""
    has_map, has_rivals = study.shapes is not None, sum(model.recipe.has_impacts for model in models.values()) > 1
    shared = {
        "areas.gpkg": has_map,
        "unmatched.csv": len(study.unmatched) > 0,
        "probabilities.png": len(models) > 1,
    }
    names = {"report.html", "summary.csv", "comparison.csv", "areas.csv", *filter(shared.get, shared)}
    for name, model in models.items():
        recipe, suffix = unchanged_recipe(model, "The command line"), f"_{name}" if len(models) > 1 else ""
        names.add(f"posterior{suffix}.nc")
        for prefix, own in (recipe.outcomes if isinstance(recipe, MixedRecipe) else {"": recipe}).items():
            names |= {pattern.format(suffix + f"_{prefix}"[:-1]) for pattern in _files_of(own, has_map, has_rivals, by)}
    return names


def _files_of(recipe: Recipe, has_map: bool, has_rivals: bool, by: Hashable) -> list[str]:
    own = {"impacts{}.csv" if has_rivals else "impacts.csv": recipe.has_impacts, "map{}.png": has_map}
    own |= {"residuals{}.csv": recipe.design.panel is not None}
    own |= {"dependence{}.png": bool(recipe.dependence), "moran{}.png": recipe.design.graph is not None}
    if isinstance(recipe, GLMMRecipe):
        own["variance_shares{}.csv"] = bool(terms := recipe.terms)
        own |= {f"term_{term.name}{{}}.{kind}": True for term in terms for kind in ("csv", "png")}
        for word in period_columns(recipe, by):
            own |= {f"areas_by_{word}{{}}.csv": True, f"map_by_{word}{{}}.png": has_map}
    return [*filter(own.get, own)]


def write_results(
    folder: Path,
    options: Namespace,
    results: dict[str, Result],
    comparison: pd.DataFrame,
    study: Study,
    notes: list[str],
    findings: Findings,
) -> None:
    _write(folder, results, comparison, study)
    with for_files():
        pictures.draw(folder, results, comparison, study.shapes)
    _report(folder / "report.html", options, results, comparison, study, notes, findings)


def _write(folder: Path, results: dict[str, Result], comparison: pd.DataFrame, study: Study) -> None:
    shapes, area = study.shapes, study.area
    if len(study.unmatched):
        _csv(study.unmatched, folder / "unmatched.csv")
    estimates = pd.concat({name: result.estimates for name, result in results.items()}, names=["model", "parameter"])
    _csv(estimates, folder / "summary.csv")
    _csv(comparison.rename_axis("model"), folder / "comparison.csv")
    tables, has_rivals = [], sum(result.impacts is not None for result in results.values()) > 1
    for name, result in results.items():
        (folder / f"posterior{f'_{name}' * (len(results) > 1)}.nc").write_bytes(compat.as_netcdf(result.fit))
    for word, result in parts_of(results):
        suffix, prefix = (f"_{word}", f"{word}_") if word else ("", "")
        if result.impacts is not None:
            _csv(result.impacts, folder / f"impacts{suffix * has_rivals}.csv")
        for stem, table in result.of_terms.items():
            levels = [_id_name(area, table) if level == "area" else level for level in table.index.names]
            _csv(table.rename_axis(levels), folder / f"{stem}{suffix}.csv")
        if result.shares is not None:
            _csv(result.shares.rename_axis("part"), folder / f"variance_shares{suffix}.csv")
        tables.append(_per_area(result).add_prefix(prefix))
    areas = pd.concat(tables, axis=1)
    areas = areas.rename_axis(_id_name(area or tables[0].index.name, areas))
    _csv(areas, folder / "areas.csv")
    if shapes is not None:
        geometry = shapes.array.take(locate(areas.index, shapes.index), allow_fill=True)
        # GeoPackage keeps these names for itself.
        named = areas.rename_axis("area") if str(areas.index.name).lower() in ("fid", "geom", "geometry") else areas
        package = io.BytesIO()  # so that a full disk is Python's error, and not GDAL's
        GeoDataFrame(named.reset_index(), geometry=geometry).to_file(package, driver="GPKG", layer="areas")
        (folder / "areas.gpkg").write_bytes(package.getvalue())


def _id_name(area: Hashable, table: pd.DataFrame) -> Hashable:
    """The name of the user's column of ids, unless a result has it."""
    return "area" if not area or str(area).lower() in map(str.lower, table.columns) else area


def _per_area(result: Result) -> pd.DataFrame:
    table = pd.DataFrame(index=result.recipe.design.ids)
    for name, part in result.by_area.items():
        table = table.join(part.add_prefix(f"{name}_").rename_axis(table.index.name))
    return table if result.residuals is None else table.assign(residual=result.residuals)


def _report(
    path: Path,
    options: Namespace,
    results: dict[str, Result],
    comparison: pd.DataFrame,
    study: Study,
    notes: list[str],
    findings: Findings,
) -> None:
    """Of the model that the data prefer."""
    name = str(preferred(comparison))
    source = f"The data are from {Path(options.data).name}."
    if is_bundled(options):
        source = f"The data are carpm's example {options.data}. Their source: {datasets.credit(options.data)}"
    source += " " + study.matched.replace("\n", " ")
    calls, compared = [shlex.join(["carpm", *_without_folders(options)])], comparison if len(results) > 1 else None
    run = Run(source, calls, list(notes), compared, name, in_flags)
    limit = {} if options.mask_below is None else {"mask_below": options.mask_below}
    wanted = Wanted(options.threshold, by=options.by, adjusted=options.adjusted, **limit)
    shown = Options(title=options.title, names=study.names, wanted=wanted)
    if study.shapes is not None:
        layer = GeoDataFrame({"id": study.shapes.index}, geometry=study.shapes.array)
        shown = shown._replace(geometry=layer, map_area="id")
    if results[name].outcomes and not results[name].recipe.has_risks:
        first = next(iter(results[name].model.recipe.models))  # measurements have no scale in common
        shown = shown._replace(wanted=shown.wanted._replace(outcome=first))
    write_report(results[name].model, results[name].fit, path, shown, run, findings)


def _without_folders(options: Namespace) -> list[str]:
    """The command's words. A report is handed on, and an absolute path says who made it and where."""
    paths = [name for name in (options.data, options.map, options.neighbors, options.out) if name]
    words = list(options.words)
    for path in sorted(filter(os.path.isabs, paths), key=len, reverse=True):
        words = [word.replace(path, Path(path).name) for word in words]
    return words


def _csv(table: pd.DataFrame, path: Path) -> None:
    plain = table.reset_index(allow_duplicates=True).rename(columns=lambda name: as_text(str(name)))
    for k, dtype in enumerate(plain.dtypes):
        if dtype.kind not in "iufM":
            plain.isetitem(k, [as_text(str(cell)) for cell in plain.iloc[:, k]])
    plain.to_csv(path, index=False, encoding="utf-8")
