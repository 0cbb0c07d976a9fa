import html
import re
import shlex
import subprocess
import sys
import threading
import zipfile

import arviz as az
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import small_map
from dense_terms import PANEL
from helpers import CRIME, REFERENCE, dataset

import carpm
from carpm.cli import commands, pictures, stages
from carpm.cli.main import main


def run(capsys, *arguments):
    status = main([str(argument) for argument in arguments])
    return status, *capsys.readouterr()


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "zip", "geojson", "parquet", "xlsx", "csv"])
def test_every_format_gives_the_same_fit(tmp_path, capsys, suffix):
    data, W = dataset("columbus")
    shapes, path, extra = data.set_crs(3857).reset_index(), tmp_path / f"map.{suffix}", []
    if suffix in ("xlsx", "csv"):
        table = pd.DataFrame(shapes.drop(columns="geometry"))[::-1]
        table.to_excel(path, index=False, startrow=2) if suffix == "xlsx" else table.to_csv(path)
        W.write(tmp_path / "graph.gal")
        extra = ["--neighbors", tmp_path / "graph.gal"]
    elif suffix == "zip":
        shapes.to_file(tmp_path / "inner.shp")
        with zipfile.ZipFile(path, "w") as archive:
            for part in tmp_path.glob("inner.*"):
                archive.write(part, f"folder/{part.name}")
    else:
        shapes.to_parquet(path) if suffix == "parquet" else shapes.to_file(path)
    common = [CRIME, "--seed", 1, "--draws", 100]
    assert (
        run(capsys, "fit", path, *common, "--area", "POLYID", *extra)[:2] == run(capsys, "fit", "columbus", *common)[:2]
    )
    path.write_bytes(path.read_bytes()[:60])
    status, out, err = run(capsys, "fit", path, *common, "--area", "POLYID", *extra)
    assert (status, out, err.count("\n")) == (1, "", 1)


@pytest.mark.slow
@pytest.mark.renders
def test_compare_prints_and_writes_everything(tmp_path, capsys):
    status, out, notes = run(capsys, "compare", "columbus", CRIME, "--seed", 1, "--out", tmp_path)
    assert status == 0 and "A dash is a mean" in out and "priors=" not in notes
    assert all(word in out for word in ("49 areas", "beta[INC]", "tau_c", "elpd_loo", "probability"))
    comparison = pd.read_csv(tmp_path / "comparison.csv", index_col="model")
    expected = REFERENCE["columbus"]["posterior"]["icar/reference"]["log_marginal_likelihood"]
    assert comparison.log_marginal_likelihood["icar"] == pytest.approx(expected, abs=2e-3)
    fit, areas = (
        az.from_netcdf(str(tmp_path / "posterior_icar.nc")),
        gpd.read_file(tmp_path / "areas.gpkg").set_index("POLYID"),
    )
    assert areas.icar_spatial_median.to_numpy() == pytest.approx(carpm.area_summary(fit)["median"].to_numpy())
    assert areas.geometry.area.to_numpy() == pytest.approx(dataset("columbus")[0].area.to_numpy())
    assert {"map_icar.png", "dependence_car.png", "moran_sar.png", "probabilities.png"} <= {
        p.name for p in tmp_path.iterdir()
    }
    best, second = comparison.index[:2]
    factor = np.exp(comparison.log_marginal_likelihood[best] - comparison.log_marginal_likelihood[second])
    assert best in (sentence := out.splitlines()[-1]) and f"{factor:.2g} times that of {second}" in sentence
    built = {name: getattr(carpm.models, name)(CRIME, *dataset("columbus")) for name in comparison.index}
    paired = carpm.compare({name: (model, carpm.sample(model, 2)) for name, model in built.items()})
    assert comparison.dse[paired.index].tolist() == pytest.approx(paired.dse.tolist())
    page = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    assert sentence in page and f"is called <em>{best}</em>" in page and f"'{CRIME}' --seed 1 --out" in page


def test_the_command_in_a_report_repeats_it(tmp_path, capsys, monkeypatch):
    out = tmp_path / "out"
    assert run(capsys, "fit", "wheat", "grain ~ 1", "--draws", 50, "--out", out)[0] == 0
    first, page = (out / "summary.csv").read_text(), (out / "report.html").read_text("utf-8")
    assert str(tmp_path) not in page
    (out / "summary.csv").unlink()
    monkeypatch.chdir(tmp_path)
    assert run(capsys, *shlex.split(html.unescape(re.search("<pre>(.*)</pre>", page)[1]))[1:])[0] == 0
    assert (out / "summary.csv").read_text() == first


def test_what_cannot_be_adjusted_is_refused_before_the_fit(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(commands, "sample", lambda *args, **kwargs: pytest.fail("It fitted."))
    PANEL.assign(era=PANEL.year // 2).to_csv(tmp_path / "panel.csv")
    words = ["fit", tmp_path / "panel.csv", "k ~ year + ar(era)", "--model", "glmm", "--field", "none", "--area", "id"]
    status, _, message = run(capsys, *words, "--out", tmp_path / "out")
    assert status == 1 and "its own values of year" in message and "--adjust-for, or pass --crude" in message


@pytest.mark.slow
def test_adjusted_risks(tmp_path, capsys):
    formula, options = "SID74 ~ I(NWBIR74 / BIR74)", {"exposure": "BIR74", "field": "icar"}
    words = ["fit", "nc_sids", formula, "--model", "glmm", "--exposure", "BIR74", "--field", "icar", "--adjusted"]
    assert "--adjusted is for" in run(capsys, *words)[2]
    assert run(capsys, *words, "--method", "ep", "--draws", 25, "--seed", 1, "--out", tmp_path)[0] == 0
    model = carpm.models.glmm(formula, carpm.datasets.load("nc_sids"), carpm.datasets.neighbors("nc_sids"), **options)
    risks = carpm.relative_risk(model, az.from_netcdf(tmp_path / "posterior.nc"), adjusted=True)["median"]
    assert pd.read_csv(tmp_path / "areas.csv")["adjusted_risk_median"].tolist() == pytest.approx(risks.tolist())
    assert "the adjusted relative risk is above 1" in (tmp_path / "report.html").read_text("utf-8")


def test_a_failed_run_leaves_earlier_results_whole(tmp_path, capsys, monkeypatch):
    def contents():
        return {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    common = ["fit", "columbus", CRIME, "--draws", 100, "--out", tmp_path]
    (tmp_path / "mine.txt").write_text("kept")
    run(capsys, *common, "--model", "spatial_lag")
    before = contents()

    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(pictures, "save", interrupt)
        assert run(capsys, *common) == (130, "", "carpm: interrupted.\n")
    assert contents() == before
    run(capsys, *common)
    assert set(before) - set(contents()) == {"impacts.csv"}


@pytest.mark.renders
def test_users_text_stays_text(tmp_path, capsys):
    names = ["=1+1", "[red]x[/red]", "\x1b[31m$a_$", *(f"area {i}" for i in range(13))]
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "id": names,
            "y": rng.normal(size=16),
            "kind": np.resize([*names[:3], "!"], 16),
            "@x": rng.normal(size=16),
        }
    )
    table.to_csv(tmp_path / "t.csv", index=False)
    carpm.Neighbors(carpm.Neighbors.lattice(4, 4), names).write(tmp_path / "g.csv")
    status, out, _ = run(
        capsys,
        "fit",
        tmp_path / "t.csv",
        "y ~ kind + `@x`",
        "--area",
        "id",
        "--neighbors",
        tmp_path / "g.csv",
        "--model",
        "icar",
        "--out",
        tmp_path / "out",
    )
    assert status == 0 and "[red]x[/red]" in out and "\x1b" not in out
    assert "'=1+1" in pd.read_csv(tmp_path / "out" / "areas.csv").id.tolist()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "sout", CRIME], "Did you mean 'south'"),
        (["fit", "columbus", "CRIME ~ INCC"], "Did you mean 'INC'"),
        (["fit", "columbus", "CRIME ~ (INC"], "Cannot read the formula"),
        (["fit", "columbus", CRIME, "--neighbors", "knn:4"], "--symmetrize"),
        (["fit", "columbus", CRIME, "--neighbors", "band:70mi"], "no coordinate system"),
        (["fit", "columbus", CRIME, "--neighbors", "bishop"], "not a file"),
        (["fit", "wheat", "grain ~ 1", "--neighbors", "rook"], "no geometry"),
        (["fit", "columbus", CRIME, "--family", "poisson"], "does not apply"),
        (["fit", "columbus", CRIME, "--prior", "independence_jeffreys"], "--prior modified_jeffreys"),
        (["fit", "columbus", CRIME, "--model", "glmm"], "not whole numbers"),
        (["fit", "columbus", CRIME, "--out", __file__], "not a folder"),
    ],
)
def test_bad_input_is_one_line(capsys, arguments, message):
    status, out, err = run(capsys, *arguments)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err


def test_bad_usage_is_one_line():
    done = subprocess.run([sys.executable, "-m", "carpm", "fit", "south"], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)


@pytest.mark.parametrize("rule", ["rook", "knn:5", "band:60km"])
def test_neighbor_rules(capsys, rule):
    status, out, _ = run(
        capsys, "fit", "nc_sids", "SIDR74 ~ NWR74", "--model", "sar", "--neighbors", rule, "--draws", 100
    )
    data = dataset("nc_sids")[0]
    graph = {"rook": carpm.Neighbors.contiguity(data, True), "knn:5": carpm.Neighbors.nearest(data, 5)}.get(
        rule
    ) or carpm.Neighbors.distance_band(data, 60, "km")
    assert status == 0 and f"{graph.sparse.nnz / 100:.1f} neighbours" in out


@pytest.mark.slow
def test_compare_takes_several_fields_and_families(tmp_path, capsys):
    lists = ["--family", "poisson", "negative_binomial", "--field", "icar", "none"]
    arguments = ["--exposure", "BIR74", "--method", "ep", "--draws", 100, "--out", tmp_path]
    assert run(capsys, "compare", "nc_sids", "SID74 ~ 1", *lists, *arguments)[0] == 0
    found = pd.read_csv(tmp_path / "comparison.csv", index_col="model").log_marginal_likelihood
    assert len(found) == 4
    scores = pd.read_csv(tmp_path / "comparison.csv", index_col="model").elpd_loo
    for name, evidence in found.items():
        family, field = name.rsplit("_", 1)
        model = carpm.models.glmm("SID74 ~ 1", *dataset("nc_sids"), family=family, field=field, exposure="BIR74")
        assert evidence == pytest.approx(carpm.log_marginal_likelihood(model), abs=1e-3)
        fit = az.from_netcdf(str(tmp_path / f"posterior_{name}.nc"))
        assert fit.posterior.attrs["method"] == "ep"
        assert scores[name] == pytest.approx(carpm.loo(model, fit)["elpd"].sum())


@pytest.mark.one_version
@pytest.mark.slow
def test_glmm(tmp_path, capsys):
    arguments = [
        "--model",
        "glmm",
        "--family",
        "negative_binomial",
        "--exposure",
        "BIR74",
        "--seed",
        1,
        "--out",
        tmp_path,
    ]
    status, out, err = run(capsys, "fit", "nc_sids", "SID74 ~ 1", *arguments)
    assert status == 0 and "alpha" in out and "Islands" in err
    risk = pd.read_csv(tmp_path / "areas.csv", dtype={"FIPS": str}).set_index("FIPS").risk_median
    data, W = dataset("nc_sids")
    model = carpm.models.glmm("SID74 ~ 1", data, W, family="negative_binomial", exposure="BIR74")
    expected = carpm.relative_risk(model, az.from_netcdf(str(tmp_path / "posterior.nc")))["median"]
    assert risk[expected.index].to_numpy() == pytest.approx(expected.to_numpy())


@pytest.mark.renders
def test_terms_give_tables_by_term_and_by_period(tmp_path, capsys):
    panel = PANEL.assign(year=PANEL.year.astype(str) + "-07-01").sort_values("id")
    panel.to_csv(tmp_path / "panel.csv", index=False)
    small_map.W.write(tmp_path / "map.gal")
    options = ["--model", "glmm", "--family", "gaussian", "--se", "se", "--field", "none", "--method", "ep"]
    options += ["--area", "id", "--neighbors", tmp_path / "map.gal", "--draws", 50, "--out", tmp_path / "out"]
    status, out, _ = run(capsys, "fit", tmp_path / "panel.csv", "y ~ (1 | g) + spacetime(year, 'ar1')", *options)
    assert status == 0
    assert "Shares of the variance" in out
    assert pd.read_csv(tmp_path / "out" / "term_iid_g.csv")["g"].tolist() == list("pqrst")
    assert len(pd.read_csv(tmp_path / "out" / "term_spacetime_year.csv")) == 12 * 7
    by_year = pd.read_csv(tmp_path / "out" / "areas_by_year.csv")
    assert set(zip(by_year.id, by_year.year.str[:4].astype(int))) == set(zip(PANEL.id, PANEL.year))
    assert "estimate_median" in pd.read_csv(tmp_path / "out" / "areas.csv") and "exceedance" not in by_year


def test_a_long_run_says_what_it_is_doing_on_a_piped_stderr(capsys, monkeypatch):
    """The fit waits until it has been announced."""
    said, sample = threading.Event(), commands.sample
    monkeypatch.setattr(stages, "LONG_RUN", 0)
    monkeypatch.setattr(stages, "LONG_STAGE", 0)
    monkeypatch.setattr(stages, "print", lambda text, **k: (print(text, **k), "fitting" in text and said.set()), False)
    monkeypatch.setattr(commands, "sample", lambda *a, **k: said.wait(60) and sample(*a, **k))
    status, out, err = run(capsys, "fit", "columbus", CRIME, "--model", "sar")
    assert status == 0 and "carpm: fitting sar, at " in err and "fitting" not in out
    model = carpm.models.sar(CRIME, *dataset("columbus"))
    assert f"{carpm.loo(model, sample(model, 2)).elpd.sum():.4g}" in out.splitlines()[-1]


def test_a_table_by_age_with_dashes_and_small_counts(tmp_path, capsys):
    table = pd.DataFrame({"id": np.repeat(range(12), 2), "age": ["old", "young"] * 12, "people": [300, 100] * 12})
    table.assign(k=[*"-2-3", *range(5, 25)]).to_csv(tmp_path / "t.csv", index=False)
    words = ["fit", tmp_path / "t.csv", "k ~ age", "--model", "glmm", "--field", "none", "--area", "id"]
    words += ["--method", "ep", "--draws", 25, "--out", tmp_path / "out"]
    assert "--zero='-' or --missing='-'" in run(capsys, *words)[2]
    status, _, notes = run(capsys, *words, "--zero=-", "--exposure", "people")
    assert status == 0 and "The results by area are adjusted for age." in notes
    assert "Counts from 1 to 4 are masked" in (tmp_path / "out" / "report.html").read_text("utf-8")
    status, _, notes = run(capsys, *words, "--zero=-", "--crude", "--mask-below", 0)
    assert status == 0 and "adjusted" not in notes and "With no --exposure" in notes
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "are masked" not in page and "says nothing of risk" in page
    assert "relative_count_median" in pd.read_csv(tmp_path / "out" / "areas.csv")


def test_an_agencys_table_meets_a_map_in_its_encoding(tmp_path, capsys):
    names = ["Łódź", "Płock", "Toruń", "Kraków", "Gdańsk", "Poznań"]
    shapes = {"code": range(1100, 1106), "name": names}
    shapes = gpd.GeoDataFrame(shapes, geometry=dataset("columbus")[0].geometry.array[:6], crs=3857)
    shapes.to_file(tmp_path / "m.shp", encoding="cp1250")
    (tmp_path / "m.cpg").unlink()
    for label in ("{name}", "{code} {name}"):
        rows = [f"{label.format(code=1100 + k, name=name)};{k * k % 7}" for k, name in enumerate(names)]
        (tmp_path / "t.csv").write_text("\n".join(["Title", "sex;all", "place;y", *rows, "Sums;9"]), "cp1250")
        words = ["fit", tmp_path / "t.csv", "y ~ 1", "--model", "independent", "--map", tmp_path / "m.shp"]
        words += ["--encoding", "cp1250", "--draws", 10]
        assert "as in --header 2" in run(capsys, *words)[2]
        assert "6 of 6 rows and 6 of 6 areas matched" in run(capsys, *words, "--header", 3, "--skip-footer", 1)[1]
