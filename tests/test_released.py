"""What a release promised: its signatures still work, and its stored files still give their results."""

import inspect
import json
from functools import reduce
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from helpers import CRIME, assert_near, dataset, flat

import carpm
from carpm import Neighbors, models
from carpm.models.recipe import recipe_of

RELEASES = sorted((Path(__file__).parent / "released").iterdir())
STORED = [path for release in RELEASES for path in sorted(release.iterdir()) if path.name != "interface.json"]


def broken_calls(recorded, thing):
    """How a call that suited the recorded parameters could now fail, or mean something else."""
    now = inspect.signature(thing).parameters
    faults = []
    for position, (name, kind, default) in enumerate(recorded):
        if name not in now or now[name].kind.name != kind:
            faults.append(f"{name} is no longer {kind}")
        elif kind.startswith("POSITIONAL") and list(now).index(name) != position:
            faults.append(f"{name} has moved")
        elif default is not None and repr(now[name].default) != default:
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
    assert flat(carpm.add_per_area(model, fit), "y", "log_likelihood") == pytest.approx(stored)


def check_glmm(path):
    fit = az.from_netcdf(str(path.with_name("glmm.nc")))
    model = models.glmm("SID74 ~ 1", *dataset("nc_sids"), exposure="BIR74")
    risks = pd.read_csv(path.with_name("glmm_relative_risk.csv"), dtype={"FIPS": str}).set_index("FIPS")
    pd.testing.assert_frame_equal(carpm.relative_risk(model, fit), risks, check_index_type=False, rtol=1e-9)
    assert list(carpm.summary(fit).index) == ["beta[Intercept]", "sigma", "rho"]
    stored, samples = (
        flat(fit, "y", "log_likelihood").copy(),
        {name: flat(fit, name) for name in fit.posterior.data_vars},
    )
    assert recipe_of(model).format_1_log_likelihood(samples)[0] == pytest.approx(stored)
    # The densities now move the intercept with the area, so they are other estimates of the same averages.
    weights, stored_weights = np.exp(-flat(carpm.add_per_area(model, fit), "y", "log_likelihood")), np.exp(-stored)
    gaps = ((weights - stored_weights) / stored_weights.mean(axis=0)).sum(axis=1)
    assert_near(gaps.mean(), 0, gaps.std() / len(gaps) ** 0.5)


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_every_stored_file_gives_its_results(path):
    checks = {"columbus": check_graph, "icar": check_gaussian_fit, "spatial": check_gaussian_fit, "glmm": check_glmm}
    checks[path.stem.split("_")[0]](path)
