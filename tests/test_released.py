"""What a release promised: its signatures still work, and its stored files still give their results."""

import inspect
import json
from functools import reduce
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from helpers import CRIME, assert_near, dataset, exact, flat

import carpm
from carpm import CarpmWarning, Neighbors, models

RELEASED = Path(__file__).parent / "released"
RELEASES = sorted(RELEASED.iterdir())
# A table of risks is checked with the fit that it came from.
STORED = [p for p in sorted(RELEASED.glob("*/*")) if not p.name.endswith(("interface.json", "_relative_risk.csv"))]
NEW_DEFAULTS = {"adjusted"}  # with their upgrade steps in the changelog


def broken_calls(recorded, thing):
    """How a call that suited the recorded parameters could now fail, or mean something else."""
    now = inspect.signature(thing).parameters
    faults = []
    for position, (name, kind, default) in enumerate(recorded):
        if name not in now or now[name].kind.name != kind:
            faults.append(f"{name} is no longer {kind}")
        elif kind.startswith("POSITIONAL") and list(now).index(name) != position:
            faults.append(f"{name} has moved")
        elif default is not None and name not in NEW_DEFAULTS and repr(now[name].default) != default:
            faults.append(f"{name} has another default")
    added = [p for name, p in now.items() if name not in {entry[0] for entry in recorded}]
    return faults + [f"{p.name} is required" for p in added if p.default is p.empty and "VAR" not in p.kind.name]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_recorded_signature_holds(release):
    faults = {}
    for path, recorded in json.loads((release / "interface.json").read_text()).items():
        *owners, name = path.split(".")[1:]
        owner = reduce(getattr, owners, carpm)
        thing = getattr(owner, name)
        assert name in getattr(owner, "__all__", [name]), path
        if recorded is not None:
            faults[path] = broken_calls(recorded, getattr(thing, "dist", thing))
    assert {path: found for path, found in faults.items() if found} == {}


@pytest.mark.parametrize(
    "changed", [lambda b, a=1: 0, lambda a, c=0, b=1: 0, lambda a, b=2: 0, lambda a, *, b=1: 0, lambda a, b=1, *, c: 0]
)
def test_a_broken_signature_is_noticed(changed):
    recorded = [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]]
    assert broken_calls(recorded, changed)
    assert not broken_calls(recorded, lambda a, b=1, *, c=0: 0)


def check_graph(path):
    data, W = dataset("columbus")
    assert (Neighbors.read(path, ids=data.index).sparse != W.sparse).nnz == 0
    evidence = [carpm.log_marginal_likelihood(models.car(CRIME, data, graph)) for graph in (Neighbors.read(path), W)]
    assert evidence[0] == pytest.approx(evidence[1])


def check_gaussian_fit(path):
    data, W = dataset("columbus")
    fit, model = az.from_netcdf(str(path)), getattr(models, path.stem)(CRIME, data, W)
    slopes, stored = flat(fit, "beta")[:, 1], flat(fit, "y", "log_likelihood").copy()
    table = carpm.summary(fit)
    assert table.loc["beta[INC]", ["median", "sd"]].tolist() == pytest.approx([np.median(slopes), slopes.std()])
    assert 0 < carpm.moran_check(model, fit, random_seed=1).p_value < 1
    assert len(carpm.neighbor_correlation(model, fit)) == W.sparse.nnz / 2
    if path.stem == "icar":
        assert data.join(carpm.area_summary(fit))["mean"].tolist() == pytest.approx(flat(fit, "spatial").mean(axis=0))
    else:
        total = np.median(slopes / (1 - flat(fit, "rho")))
        assert carpm.impacts(model, fit).estimate["total", "INC"] == pytest.approx(total)
    assert flat(carpm.add_per_area(model, fit), "y_held_out", "log_likelihood") == pytest.approx(stored)


def sids_model():
    return models.glmm("SID74 ~ 1", *dataset("nc_sids"), exposure="BIR74")


def assert_stored_table(table, path):
    stored = pd.read_csv(path, dtype={"FIPS": str}).set_index(table.index.names)
    pd.testing.assert_frame_equal(table, stored, check_index_type=False, rtol=1e-9)


def check_glmm(path):
    fit, model = az.from_netcdf(str(path)), sids_model()
    assert_stored_table(carpm.relative_risk(model, fit), path.with_name(f"{path.stem}_relative_risk.csv"))
    assert list(carpm.summary(fit).index) == ["beta[Intercept]", "sigma", "rho"]
    spatial = (
        fit.posterior["spatial"].mean(["chain", "draw"]) if "spatial" in fit.posterior else fit.marginals.spatial_mean
    )
    assert carpm.area_summary(fit)["mean"].to_numpy() == pytest.approx(spatial.to_numpy())
    if path.stem == "glmm":
        # Format 1's densities hold the intercept still, so they are other estimates of the same averages.
        stored = np.exp(-fit.log_likelihood["y"].sortby("area").values.reshape(-1, 100))
        gaps = (
            (np.exp(-flat(carpm.add_per_area(model, fit), "y_held_out", "log_likelihood")) - stored) / stored.mean(0)
        ).sum(1)
        assert_near(gaps.mean(), 0, gaps.std() / len(gaps) ** 0.5)


def check_panel(path):
    counties = dataset("south")[0].query("STATE_NAME in ['Delaware', 'Maryland']")
    panel = pd.wide_to_long(counties.reset_index(), ["HOM", "PO", "RD"], "FIPS", "year").reset_index()
    formula, W = "HOM ~ s(RD, k=5) + rw(year) + spacetime(year)", Neighbors.contiguity(counties)
    fit, model = az.from_netcdf(str(path)), models.glmm(formula, panel, W, area="FIPS", exposure="PO")
    assert_stored_table(carpm.relative_risk(model, fit, by="year"), path.with_name("panel_relative_risk.csv"))
    assert carpm.term_summary(model, fit, "rw_year")["mean"].tolist() == pytest.approx(
        flat(fit, "rw_year").mean(axis=0)
    )


def check_results_folder(path):
    fit = az.from_netcdf(str(path / "posterior.nc"))
    risks = carpm.relative_risk(sids_model(), fit).add_prefix("risk_")
    for name in ("areas.csv", "areas.gpkg"):
        stored = carpm.read_table(path / name, as_text="FIPS")
        assert stored.set_index("FIPS").loc[risks.index, risks.columns].to_numpy() == pytest.approx(risks.to_numpy())
    summary = pd.read_csv(path / "summary.csv", index_col="parameter").drop(columns="model")
    assert carpm.summary(fit).loc[summary.index, summary.columns].to_numpy() == pytest.approx(summary.to_numpy())


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_every_stored_file_gives_its_results(path):
    checks = {"columbus": check_graph, "icar": check_gaussian_fit, "spatial": check_gaussian_fit, "glmm": check_glmm}
    (checks | {"panel": check_panel, "out": check_results_folder})[path.stem.split("_")[0]](path)


@pytest.mark.parametrize(
    ("right", "heavy"), [("INC", ["Intercept"]), ("0 + C(CP) + INC", ["C(CP)[0.0]", "C(CP)[1.0]"])]
)
def test_a_fit_of_format_1_learns_which_moments_are_infinite(right, heavy, tmp_path):
    fit = exact(models.sar(f"CRIME ~ {right}", *dataset("columbus")), 5)
    format_1 = az.from_netcdf(str(RELEASED / "5343809" / "spatial_lag.nc")).posterior.attrs
    for key in set(fit.posterior.attrs) - set(format_1):
        del fit.posterior.attrs[key]
    fit.to_netcdf(str(tmp_path / "fit.nc"))
    with pytest.warns(CarpmWarning, match="tails too heavy"):
        means = carpm.summary(az.from_netcdf(str(tmp_path / "fit.nc")))["mean"]
    assert list(means.index[means.isna()]) == [f"beta[{name}]" for name in heavy]
