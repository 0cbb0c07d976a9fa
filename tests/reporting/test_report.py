import re
from dataclasses import replace

import arviz as az
import geopandas as gpd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
import xarray as xr
from helpers import CRIME, allowing, dataset, ep, exact, flat
from pages import IDS, NAMES, SHAPES, Page, boxes, panel

import carpm
from carpm import CarpmError, CarpmWarning, Neighbors, compat, models
from carpm.ops.interpreter import evaluate
from carpm.reporting import estimates, explorer, mixed_results
from carpm.reporting.area_results import area_results
from carpm.reporting.area_values import Wanted
from carpm.reporting.findings import Findings
from carpm.reporting.geography import geography_of
from carpm.reporting.joint_results import side_by_side
from carpm.reporting.outlines import outlines_of
from carpm.reporting.preference import preference, preferred, standing
from carpm.reporting.priors import ARGUMENTS, code_of

pytestmark = allowing("joined to the map's")


def test_risks_and_raw_rates_by_period(written):
    data, model, fit = panel()
    page = written(model, fit, SHAPES[::-1], threshold=1.2, baseline=0.001, mask_below=0)
    assert page.data["steps"] == ["All together", "2020", "2021", "2022", "2023 (no data)"]
    assert page.data["names"] == NAMES and "above 1.2 in" in page.text("areas")
    by_year = carpm.relative_risk(model, fit, 1.2, baseline=0.001, by="year")
    for step, year in enumerate(range(2020, 2024), 1):
        rows = data[data.year == year].set_index("fips").reindex(IDS)
        assert page.values("raw", step).tolist() == pytest.approx(
            1000 * rows.deaths / rows.people, abs=6e-3, nan_ok=True
        )
        for key in ("median", "lower", "upper", "exceedance"):
            expected = by_year[key].xs(year, level="year").reindex(IDS)
            assert page.values(key, step).tolist() == pytest.approx(expected.tolist(), abs=6e-3, nan_ok=True)
    known = data.dropna(subset="deaths").groupby("fips")[["deaths", "people"]].sum()
    known.loc[IDS[5]] = np.nan
    assert page.values("raw").tolist() == pytest.approx(1000 * known.deaths / known.people, abs=6e-3, nan_ok=True)
    assert page.values("hidden", 1).to_numpy().nonzero()[0].tolist() == [5]


def test_the_text_has_the_ratios_the_data_and_the_way_to_repeat_it(written):
    data, model, fit = panel()
    page, ratio = written(model, fit), np.exp(np.quantile(flat(fit, "beta")[:, 1], [0.5, 0.025, 0.975]))
    assert "x {:.2f} {:.2f} to {:.2f}".format(*ratio) in page.text("estimates")
    assert "71 rows of data from 24 areas. The count is suppressed in 1 row" in page.text("model")
    assert f"add up to {data.deaths.sum():,.0f}" in page.text("model")
    assert "censored=('low', 'high')" in page.text("reproduce") and f"pymc {pm.__version__}" in page.text("reproduce")
    rates = 1e5 * carpm.relative_risk(model, fit, baseline=1).loc[IDS]
    in_2022 = 1e5 * carpm.relative_risk(model, fit, baseline=1, by="year").xs(2022, level="year").loc[IDS]
    for key, column in {"rate": "median", "rate_lower": "lower", "rate_upper": "upper"}.items():
        assert page.values(key).tolist() == pytest.approx(rates[column].tolist(), abs=0.06)
        assert page.values(key, 3).tolist() == pytest.approx(in_2022[column].tolist(), abs=0.06)


@allowing("has no effect", "have no response")
def test_a_stored_fit_keeps_its_seed_and_its_warnings(written, columbus, tmp_path):
    data, W = columbus
    model = models.car(CRIME, data.assign(CRIME=data.CRIME.where(data.index > 1)), W)
    carpm.sample(model, 100, executor=object()).to_netcdf(str(tmp_path / "fit.nc"))
    fit = az.from_netcdf(str(tmp_path / "fit.nc"))
    page = written(model, fit)
    assert "have no response" in page.text("warnings") and "executor= has no effect" in page.text("warnings")
    seed = int(re.search(r"The random seed was (\d+)", page.text("reproduce"))[1])
    assert np.array_equal(flat(carpm.sample(model, 100, random_seed=seed), "beta"), flat(fit, "beta"))


@pytest.mark.parametrize("template", ["independent", "car", "spatial_lag", "icar"])
def test_a_regressions_estimates_are_its_predictions(written, columbus, template):
    data, W = columbus
    model = getattr(models, template)(CRIME, data[::-1], W)
    fit = exact(model, 100)
    page, draws = written(model, fit, data, threshold=40), carpm.predict(model, fit, data, mean=True)
    ids = data.index.astype(str)
    assert page.values("median")[ids].tolist() == pytest.approx(draws.median(("chain", "draw")).values, abs=0.06)
    assert page.values("exceedance")[ids].tolist() == pytest.approx(
        (draws > 40).mean(("chain", "draw")).values, abs=6e-4
    )
    assert page.values("raw")[ids].tolist() == pytest.approx(data.CRIME.tolist(), abs=0.06)
    assert ("INC: indirect" in page.text("estimates")) == (template == "spatial_lag")


@pytest.mark.parametrize(
    "geometry",
    [
        SHAPES.sample(frac=1, random_state=1).reset_index(drop=True),
        SHAPES.set_index("GEOID").geometry[::-1],
        SHAPES.assign(GEOID=SHAPES.GEOID.astype(int))[::-1],
        pd.concat([SHAPES, SHAPES[::-1]]).rename(columns={"GEOID": "fips"}),
    ],
    ids=["a column", "the index", "zeros lost", "repeats"],
)
def test_shapes_meet_areas_by_id(written, geometry):
    row, col = np.divmod(np.arange(24), 6)
    assert 6 * written(*panel()[1:], geometry).corners() == pytest.approx(np.column_stack([col, row]), abs=1e-3)


def test_shapes_that_cannot_be_matched(written, columbus):
    data, W = columbus
    _, model, fit = panel()
    with pytest.warns(CarpmWarning, match="01001 have no shape"):
        assert written(model, fit, SHAPES[1:]).data["outlines"]["paths"][0] == ""
    with pytest.raises(CarpmError, match="map_area="):
        written(model, fit, SHAPES.geometry)
    numbered = models.car(CRIME, data, W)  # from 1, which row numbers from 0 nearly fit
    with pytest.raises(CarpmError, match="map_area="):
        written(numbered, exact(numbered, 10), data.geometry.reset_index(drop=True))


def test_a_model_that_misses_the_map_and_the_spread_is_not_passed(written):
    rng, W = np.random.default_rng(0), carpm.Neighbors.lattice(10, 10)
    data = pd.DataFrame({"y": rng.poisson(20 * np.exp(np.arange(100) // 10 / 5))})
    model = models.glmm("y ~ 1", data, W, field=None)
    page = written(model, ep(model, 100), cross_validate=True)
    assert "Do not rely on these results. The model is overconfident" in page.text("verdict")
    assert "cannot show that any is unusual" in page.text("areas")
    assert "misses a spatial pattern" in page.text("checks") and "overconfident" in page.text("checks")
    assert len(page.data["outlines"]["paths"]) == 100
    raw = page.data["layers"][0]
    assert raw["key"] == "raw" and page.values("raw").between(raw["low"], raw["high"]).mean() > 0.95
    assert "The fit has too few draws" in written(model, ep(model, 5)).text("verdict")


def test_a_model_of_ones_own_with_chains_that_disagree(written):
    with pm.Model(coords={"county": IDS}) as model:
        pm.Normal("z", pm.Normal("u", pm.Normal("a"), dims="county"), observed=np.zeros(24), dims="county")
    draws, dims = np.random.default_rng(0).normal(size=(4, 400, 25)), ("chain", "draw", "county")
    sound = xr.Dataset(
        {"a": (dims[:2], draws[..., 0]), "u": (dims, draws[..., 1:])}, {"county": IDS, "chain": range(4)}
    )
    fit = compat.new_fit({"posterior": sound})
    page = written(model, fit, SHAPES, var_name="u", map_area="GEOID")
    assert "Only some checks could be run" in page.text("verdict") and "no record of a seed" in page.text("reproduce")
    assert page.values("median").tolist() == pytest.approx(np.median(flat(fit, "u"), axis=0), abs=0.06)
    apart = compat.new_fit({"posterior": sound.assign(a=sound.a + sound.chain)})
    assert "Do not rely on these results" in written(model, apart).text("verdict")
    positive = compat.new_fit({"posterior": sound.assign(u=sound.u + 20)})
    assert re.search(r"u is above (19\.9|20)", written(model, positive, var_name="u").text("areas"))
    people = written(model, fit, var_name="u")
    assert "<h1>u by county</h1>" in people.source and "of the 24 values" in people.text("finding")
    assert "<h1>u by area</h1>" in page.source and "of the 24 areas" in page.text("finding")
    assert "<h1>A model of z</h1>" in written(model, fit).source
    with pytest.raises(CarpmError, match="var_name="):
        written(model, fit, SHAPES)


def test_several_responses_are_the_steps_of_the_map(columbus):
    data, W = columbus
    model = models.multivariate_car("CRIME + INC ~ 1", data, W)
    results = area_results(model, None, model.recipe, Wanted(), None, Findings())
    assert (results.steps, results.step_name) == (["CRIME", "INC"], "Response")
    assert results.values["raw"].tolist() == data.loc[W.ids, ["CRIME", "INC"]].T.to_numpy().tolist()


def test_each_response_has_its_own_coefficients(columbus):
    model = models.multivariate_car("CRIME + INC ~ HOVAL", *columbus)
    beta = np.broadcast_to([[11.0, 22.0], [33.0, 44.0]], (1, 50, 2, 2)) + np.linspace(-1, 1, 50)[:, None, None]
    coords = {"coef": ["Intercept", "HOVAL"], "outcome": ["CRIME", "INC"]}
    posterior = xr.Dataset({"beta": (("chain", "draw", *coords), beta)}, coords | {"chain": [0], "draw": range(50)})
    crime, income = estimates.tables(model, compat.new_fit({"posterior": posterior}), model.recipe)
    assert "difference in CRIME" in crime.caption and "difference in INC" in income.caption
    assert [float(row[1]) for table in (crime, income) for row in table.rows] == [11, 33, 22, 44]


def test_a_lattice_in_another_order_is_refused():
    ids = pd.Index(list("abcdef"))
    assert geography_of(ids, None, Neighbors(Neighbors.lattice(2, 3), ids), None, None).areas == (2, 3)
    with pytest.raises(CarpmError, match="model's order"):
        geography_of(ids, None, Neighbors(Neighbors.lattice(2, 3), ids[::-1]), None, None)


def test_a_comparison(written, columbus):
    built = {name: getattr(models, name)(CRIME, *columbus) for name in ("independent", "car")}
    pairs = {name: (model, exact(model, 10)) for name, model in built.items()}
    text, chances = written(*pairs["independent"], compare=pairs).text("comparison"), carpm.model_probabilities(built)
    assert f"car {chances.probability['car']:.2f}" in text and "is called independent" in text


@pytest.mark.parametrize(
    ("columns", "best", "words"),
    [
        ({"log_marginal_likelihood": [0, 0.5], "probability": [0.38, 0.62]}, "b", "hardly tell b from a.*1.6 times"),
        ({"log_marginal_likelihood": [2, 0], "probability": [0.88, 0.12]}, "a", "The data prefer a.*0.88.*7.4 times"),
        (
            {"elpd_diff": [12, 0], "dse": [3, 0]},
            "b",
            r"The data prefer b.*ahead of a by 12.0 \(standard error 3.0\)\.$",
        ),
        ({"elpd_diff": [12, 0], "dse": [7, 0]}, "b", "No model is clearly preferred"),
        ({"elpd_diff": [12, 0], "dse": [1, 0], "max_pareto_k": [0.9, 0]}, "b", "unreliable"),
        (
            {"log_marginal_likelihood": [900, 0], "probability": [1, 0], "elpd_diff": [9, 0], "dse": [2, 0]},
            "a",
            "strongly prefer a.*over a million times.*but leave-one-out puts b ahead of a by 9.0",
        ),
        ({"log_marginal_likelihood": [np.nan, 0], "elpd_diff": [0, 9], "dse": [0, 2]}, "a", "The data prefer a: leave"),
        ({"elpd_loo": [np.nan, np.nan]}, "a", "cannot be ranked"),
    ],
)
def test_the_sentence_on_which_model_is_preferred(columns, best, words):
    table = pd.DataFrame(columns, ["a", "b"])
    assert preferred(table) == best and re.search(words, preference(table))
    is_doubtful = bool(re.search("hardly|No model is clearly|unreliable", words))
    assert (f"{best} comes first" in standing(table, "a")) == ("ranked" not in words)
    assert ("not clearly" in standing(table, "a")) == is_doubtful


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"path": "r.pdf"}, "end in .html"),
        ({"path": "absent/r.html"}, "folder does not exist"),
        ({"geometry": "map.shp"}, "must be a GeoDataFrame"),
        ({"geometry": (5, 5)}, "does not fit 24 areas"),
        ({"by": "yaer"}, "Did you mean 'year'"),
        ({"threshold": [1, 2]}, "one number"),
        ({"names": "label"}, "names must be"),
        ({"compare": {"a": 1}}, "each model with its fit"),
    ],
)
def test_bad_arguments_leave_an_earlier_report_whole(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "r.html").write_text("earlier")
    with pytest.raises(CarpmError, match=message):
        carpm.report(*panel()[1:], **{"path": "r.html"} | options)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_another_models_fit_is_refused(written):
    with pytest.raises(CarpmError, match="not of this model"):
        written(models.car(CRIME, *dataset("columbus")), panel()[2])


@allowing("To keep its size down")
def test_too_many_periods_or_areas_are_cut_and_the_page_says_so(written, monkeypatch):
    monkeypatch.setattr(mixed_results, "MOST_CELLS", 72)
    whole, page = written(*panel()[1:], by="x", baseline=1), written(*panel()[1:], baseline=1e-3)
    assert page.data["steps"] == ["All together", "2022", "2023 (no data)"] and len(whole.data["steps"]) == 3
    assert "only the last 2 values of year" in page.text("warnings")
    assert page.values("observed")[IDS[0]] == panel()[0].query("fips == '01001'").deaths.sum()
    monkeypatch.setattr(explorer, "MOST_SHAPES", 10)
    data = written(*panel()[1:], SHAPES).data
    assert "outlines" not in data and len(set(data["images"].values())) == 4


def test_outlines_keep_holes_specks_and_points():
    ring = shapely.box(0, 0, 10, 10).difference(shapely.box(4, 4, 6, 6))
    found = outlines_of(gpd.GeoSeries([ring, shapely.box(5, 5, 5 + 1e-7, 5 + 1e-7), shapely.Point(3, 12), None]))
    assert [path.count("M") for path in found.paths] == [2, 1, 1, 0]


@pytest.mark.slow
@pytest.mark.one_version
def test_three_thousand_detailed_counties_in_thirty_years_stay_under_ten_megabytes(tmp_path):
    rng, (area, year) = np.random.default_rng(0), np.divmod(np.arange(90_000), 30)
    wiggly = shapely.transform(shapely.segmentize(boxes(50, 60), 0.005), lambda p: p + 0.05 * np.sin(40 * p[:, ::-1]))
    people = rng.lognormal(10, 1.3, 3000)[area]
    data = pd.DataFrame({"id": area + 10_000, "year": year, "people": people, "y": rng.poisson(people * 5e-4)})
    shapes = gpd.GeoDataFrame(
        {"id": data.id.unique(), "name": [f"County number {k}" for k in range(3000)]}, geometry=wiggly
    )
    model = models.glmm("y ~ year", data, area="id", exposure="people", field=None)
    path = carpm.report(model, ep(model, 25), tmp_path / "r.html", shapes, by="year")
    assert len(Page(path).data["steps"]) == 31 and all(Page(path).data["outlines"]["paths"])
    assert path.stat().st_size < 10**7


def test_small_counts_are_not_in_the_file_and_cannot_be_worked_out(written):
    counts = np.full((24, 2), 20)
    counts[3], counts[4], counts[5] = (2, 30), (0, 5), (4, 9)
    data = pd.DataFrame({"fips": np.repeat(IDS, 2), "year": [1, 2] * 24, "k": counts.ravel(), "people": 10_000})
    model = models.glmm("k ~ rw(year)", data, area="fips", exposure="people", field=None)
    fit = ep(model, 10)
    for limit, masked in ((5, [[3, 5], [3, 5], []]), (3, [[3, 5], [3, 5], []]), (0, [[], [], []])):
        page = written(model, fit, cross_validate=False, **({} if limit == 5 else {"mask_below": limit}))
        for key in ("observed", "raw", "raw_rate"):
            assert [np.flatnonzero(page.values(key, step).isna()).tolist() for step in range(3)] == masked


def test_time_as_a_factor_is_stepped_through_and_age_is_not(written):
    data = panel()[0].dropna(subset="deaths").assign(age=lambda rows: rows.year - 2000)
    for column, steps in (("year", ["All together", "2020", "2021", "2022"]), ("age", [""])):
        model = models.glmm(f"deaths ~ C({column})", data, area="fips", exposure="people", field=None)
        assert written(model, ep(model, 10)).data["steps"] == steps


def test_each_outcome_has_its_own_course_and_rates(written):
    data = panel()[0].dropna(subset="deaths")
    model = models.glmm("deaths ~ C(year)", data, area="fips", exposure="people", field=None)
    own = area_results(model, ep(model, 10), model.recipe, Wanted(), None, Findings())
    both = side_by_side({"a": own, "b": own})
    assert [both.steps[step] for step in both.courses["b"]] == ["b, 2020", "b, 2021", "b, 2022"]
    assert {"rate", "rate_lower", "rate_upper"} <= set(both.values)
    other = replace(own, details={key: f"{label}0" for key, label in own.details.items()})
    assert not {"rate", "rate_lower", "rate_upper"} & set(side_by_side({"a": own, "b": other}).values)


def test_zeros_have_a_shade_of_their_own_and_masked_counts_do_not_set_the_scale(written):
    data = pd.DataFrame({"fips": IDS, "k": [0, 1, 3, *range(20, 41)], "people": 10_000})
    model = models.glmm("k ~ 1", data, area="fips", exposure="people", field=None)
    raw = written(model, ep(model, 10)).data["layers"][0]
    assert raw["zeroShade"] and not raw["isClipped"] and raw["low"] > 0.5


PRIORS = {
    "Normal": {"mu": [0.5, 1.234567], "sigma": 10},
    "HalfNormal": {"tau": 4},
    "LogNormal": {"mu": -1, "sigma": 2},
    "TruncatedNormal": {"mu": 1, "sigma": 2, "lower": 0.1},
    "StudentT": {"nu": 3, "mu": 1, "sigma": 2},
    "HalfStudentT": {"nu": 3, "sigma": 2},
    "Cauchy": {"alpha": 1, "beta": 2},
    "HalfCauchy": {"beta": 2},
    "Laplace": {"mu": 1, "b": 2},
    "Exponential": {"lam": 4},
    "Gamma": {"alpha": 2, "beta": 5},
    "InverseGamma": {"alpha": 2, "beta": 5},
    "Beta": {"alpha": 2, "beta": 5},
    "Uniform": {"lower": 0.1, "upper": 3},
    "Flat": {},
    "HalfFlat": {},
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_a_priors_code_gives_the_same_prior(name):
    prior = getattr(pm, name).dist(**PRIORS[name])
    assert evaluate(pm.logp(eval(code_of(prior)), 0.3)) == pytest.approx(evaluate(pm.logp(prior, 0.3)), rel=1e-6)


def test_the_call_has_the_priors_as_code(written):
    priors = {"beta": pm.Normal.dist(0, 10), "alpha": pm.Exponential.dist(0.25)}
    options = {"area": "fips", "exposure": "people", "field": None, "family": "negative_binomial"}
    model = models.glmm("deaths ~ 1", panel()[0].dropna(subset="deaths"), priors=priors, **options)
    text = written(model, ep(model, 10)).text("reproduce")
    assert "{'beta': pm.Normal.dist(mu=0, sigma=10), 'alpha': pm.Exponential.dist(lam=0.25)}" in text
    assert "Angle brackets" not in text and code_of(pm.Weibull.dist(1, 2)) is None
    assert code_of(pm.Normal.dist(0, 2 * pm.HalfNormal.dist())) is None
