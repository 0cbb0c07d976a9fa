"""Write a run's results, all at once or not at all."""

import json
import os
import signal
import tempfile
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from carpm import plots
from carpm.base import CarpmError, as_text
from carpm.cli.result import Result
from carpm.cli.study import Study
from carpm.inference.moran_check import moran_check
from carpm.neighbors import Neighbors, locate

MANIFEST = ".carpm-files"  # what the last run wrote, so that the next leaves none of it stale


def check_folder(folder: Path, sources: list[Path], has_terms: bool) -> None:
    """Refuse before the work what would fail, or do harm, after it."""
    nearest = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise CarpmError(f"--out {folder} is not a folder that can be written. Choose another.")
    reserved = {"summary", "comparison", "areas", "impacts", "unmatched"}
    for source in sources:
        stem = source.stem.lower()
        is_result = stem in reserved or (has_terms and stem.startswith(("term_", "areas_by_", "variance_shares")))
        if source.is_file() and source.resolve().parent == folder.resolve() and is_result:
            raise CarpmError(f"The results in {folder} would replace {source.name}. Choose another --out.")


def write_results(folder: Path, results: dict[str, Result], comparison: pd.DataFrame, study: Study) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".carpm-", dir=folder) as scratch:
        _write(Path(scratch), results, comparison, study)
        written = sorted(path.name for path in Path(scratch).iterdir())
        for name in written:
            if (folder / name).is_dir():
                raise CarpmError(f"{folder / name} is a folder, where a result should go. Choose another --out.")
        earlier = []
        with suppress(OSError, ValueError):
            earlier = json.loads((folder / MANIFEST).read_text())
        (Path(scratch) / MANIFEST).write_text(json.dumps(written))
        with _uninterrupted():
            for name in [*written, MANIFEST]:
                os.replace(Path(scratch) / name, folder / name)
            for path in folder.iterdir():
                if path.name in earlier and path.name not in written and path.is_file():
                    path.unlink()


def _write(folder: Path, results: dict[str, Result], comparison: pd.DataFrame, study: Study) -> None:
    shapes, area = study.shapes, study.area
    if len(study.unmatched):
        _csv(study.unmatched, folder / "unmatched.csv")
    estimates = pd.concat({name: result.estimates for name, result in results.items()}, names=["model", "parameter"])
    _csv(estimates, folder / "summary.csv")
    _csv(comparison.rename_axis("model"), folder / "comparison.csv")
    if "probability" in comparison:
        known = comparison.dropna(subset="probability")
        _save(plots.model_probabilities(known, ax=_axes()), folder / "probabilities.png")
    tables = []
    for name, result in results.items():
        suffix, prefix = (f"_{name}", f"{name}_") if len(results) > 1 else ("", "")
        result.fit.to_netcdf(str(folder / f"posterior{suffix}.nc"))
        if result.impacts is not None:
            _csv(result.impacts, folder / "impacts.csv")
        for stem, table in result.of_terms.items():
            levels = [_id_name(area, table) if level == "area" else level for level in table.index.names]
            _csv(table.rename_axis(levels), folder / f"{stem}{suffix}.csv")
        if result.shares is not None:
            _csv(result.shares.rename_axis("part"), folder / f"variance_shares{suffix}.csv")
        tables.append(_per_area(result, shapes, folder, suffix).add_prefix(prefix))
    areas = pd.concat(tables, axis=1)
    areas = areas.rename_axis(_id_name(area or tables[0].index.name, areas))
    _csv(areas, folder / "areas.csv")
    if shapes is not None:
        from geopandas import GeoDataFrame

        geometry = shapes.array.take(locate(areas.index, shapes.index), allow_fill=True)
        # GeoPackage keeps these names for itself.
        named = areas.rename_axis("area") if str(areas.index.name).lower() in ("fid", "geom", "geometry") else areas
        GeoDataFrame(named.reset_index(), geometry=geometry).to_file(folder / "areas.gpkg", layer="areas")


def _id_name(area: Hashable, table: pd.DataFrame) -> Hashable:
    """The name of the user's column of ids, unless a result has it."""
    return "area" if not area or str(area).lower() in map(str.lower, table.columns) else area


def _per_area(result: Result, shapes: pd.Series | None, folder: Path, suffix: str) -> pd.DataFrame:
    """The model's columns by area. Its plots are drawn on the way."""
    model, fit, recipe = result.model, result.fit, result.recipe
    graph = recipe.design.graph
    table = pd.DataFrame(index=recipe.design.ids)
    for name, part in result.by_area.items():
        table = table.join(part.add_prefix(f"{name}_").rename_axis(table.index.name))
    if recipe.dependence:
        _save(plots.dependence(model, fit, ax=_axes()), folder / f"dependence{suffix}.png")
    if graph is not None and graph.sparse.nnz and all(rv.name in fit.posterior for rv in model.free_RVs):
        residuals = moran_check(model, fit, draws=int(np.clip(10**6 // len(table), 1, 200)), random_seed=0).residuals
        table["residual"] = residuals
        scatter = plots.moran_scatter(residuals, Neighbors(graph, table.index), ax=_axes())
        _save(scatter, folder / f"moran{suffix}.png")
    shown = next((name for name in ("risk", "spatial") if name in result.by_area), None)
    if shapes is not None and shown:
        axes = Figure((11, 4), layout="constrained").subplots(1, 2)
        ax, _ = plots.estimate_map(result.by_area[shown], shapes, center=1 if shown == "risk" else 0, axes=axes)
        _save(ax, folder / f"map{suffix}.png")
    elif shapes is not None and "residual" in table:
        _save(plots.choropleth(table["residual"], shapes, center=0, ax=_axes()), folder / f"map{suffix}.png")
    return table


def _axes() -> Axes:
    return Figure((6.4, 4), layout="constrained").subplots()


def _save(ax: Any, path: Path) -> None:
    ax.figure.savefig(path, dpi=130)


def _csv(table: pd.DataFrame, path: Path) -> None:
    plain = table.reset_index(allow_duplicates=True).rename(columns=lambda name: as_text(str(name)))
    for k, dtype in enumerate(plain.dtypes):
        if dtype.kind not in "iufM":
            plain.isetitem(k, [as_text(str(cell)) for cell in plain.iloc[:, k]])
    plain.to_csv(path, index=False, encoding="utf-8")


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """The few renames that finish a run are not stopped half way."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.signal(number, signal.SIG_IGN) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
