"""Write a run's results, all at once or not at all."""

import json
import os
import shlex
import signal
import tempfile
import threading
from argparse import Namespace
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd
from geopandas import GeoDataFrame

from carpm import datasets
from carpm.base import CarpmError, as_text
from carpm.cli import pictures
from carpm.cli.inputs import is_bundled
from carpm.cli.messages import in_flags
from carpm.cli.result import Result
from carpm.cli.study import Study
from carpm.neighbors import locate
from carpm.plots.style import for_files
from carpm.reporting.area_values import Wanted
from carpm.reporting.preference import preferred
from carpm.reporting.report import Options, Run, write_report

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


def write_results(
    options: Namespace, results: dict[str, Result], comparison: pd.DataFrame, study: Study, notes: list[str]
) -> None:
    folder = Path(options.out)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".carpm-", dir=folder) as scratch:
        _write(Path(scratch), results, comparison, study)
        with for_files():
            pictures.draw(Path(scratch), results, comparison, study.shapes)
        _report(Path(scratch) / "report.html", options, results, comparison, study, notes)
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
        tables.append(_per_area(result).add_prefix(prefix))
    areas = pd.concat(tables, axis=1)
    areas = areas.rename_axis(_id_name(area or tables[0].index.name, areas))
    _csv(areas, folder / "areas.csv")
    if shapes is not None:
        geometry = shapes.array.take(locate(areas.index, shapes.index), allow_fill=True)
        # GeoPackage keeps these names for itself.
        named = areas.rename_axis("area") if str(areas.index.name).lower() in ("fid", "geom", "geometry") else areas
        GeoDataFrame(named.reset_index(), geometry=geometry).to_file(folder / "areas.gpkg", layer="areas")


def _id_name(area: Hashable, table: pd.DataFrame) -> Hashable:
    """The name of the user's column of ids, unless a result has it."""
    return "area" if not area or str(area).lower() in map(str.lower, table.columns) else area


def _per_area(result: Result) -> pd.DataFrame:
    table = pd.DataFrame(index=result.recipe.design.ids)
    for name, part in result.by_area.items():
        table = table.join(part.add_prefix(f"{name}_").rename_axis(table.index.name))
    return table if result.residuals is None else table.assign(residual=result.residuals)


def _report(
    path: Path, options: Namespace, results: dict[str, Result], comparison: pd.DataFrame, study: Study, notes: list[str]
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
    shown = Options(wanted=Wanted(adjusted=options.adjusted, **limit))
    if study.shapes is not None:
        layer = GeoDataFrame({"id": study.shapes.index, "name": study.names}, geometry=study.shapes.array)
        shown = shown._replace(geometry=layer, map_area="id")
    write_report(results[name].model, results[name].fit, path, shown, run)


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
