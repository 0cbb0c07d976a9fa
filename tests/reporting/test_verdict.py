"""Fits that are known to be wrong must not pass, and one that is right must."""

import ast
import inspect
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import allowing, ep, exact
from pages import IDS, SHAPES

import carpm
from carpm import models
from carpm.reporting import checks, row_checks, strata

W = carpm.Neighbors.contiguity(SHAPES.set_index("GEOID"))
AREA, YEAR = np.divmod(np.arange(24 * 5), 5)


def fitted(counts, formula="y ~ rw(year)", rows=slice(None), **options):
    data = pd.DataFrame({"fips": np.array(IDS)[AREA], "year": 2020 + YEAR, "people": 10_000, "y": counts})[rows]
    model = models.glmm(formula, data, W, area="fips", exposure="people", field="icar", **options)
    return model, ep(model, 100)


def poisson(ratios):
    return np.random.default_rng(0).poisson(100 * np.broadcast_to(ratios, YEAR.shape)).astype(float)


def test_a_sound_panel_passes_with_a_third_of_its_counts_suppressed(written):
    counts = poisson(0.1 * np.exp(0.1 * (AREA % 6 - 2.5)))
    page = written(*fitted(np.where(counts < 9, np.nan, counts), censored=(0, 8)))
    assert "variation, outliers and changing pattern. Not checked: predictions." in page.text("verdict")


@pytest.mark.parametrize(
    ("ratios", "words"),
    [
        (np.random.default_rng(1).gamma(2, 0.5, 120), "Variation Failed"),
        (np.exp(0.04 * (AREA % 6 - 2.5) * (YEAR - 2)), "The map changes with year"),
        (np.where((AREA == 7) & (YEAR == 3), 2.0, 1.0), "01015 at year 2023: higher"),
    ],
    ids=["overdispersion", "interaction", "outbreak"],
)
def test_a_misfit_within_the_areas(written, ratios, words):
    page = written(*fitted(poisson(ratios)))
    assert words in page.text("checks") and "Passed:" not in page.text("verdict") and "map-doubts" in page.source


@allowing("left out of the areas' averages")
@pytest.mark.parametrize("formula", ["y ~ rw(year, order=2)", "y ~ I(year - 2020)"])
def test_forecasts_do_not_raise_the_overall_risks(written, formula):
    model, fit = fitted(np.where(YEAR < 4, poisson(np.exp(0.4 * YEAR)), np.nan), formula)
    rates = carpm.predict(model, fit, model.recipe.design.table, mean=True)
    past = rates.to_numpy().reshape(-1, 24, 5)[..., :4].sum(axis=2)
    risks = np.median(past, axis=0) / (np.nansum(model.recipe.design.y) / 24)
    assert carpm.relative_risk(model, fit)["median"].tolist() == pytest.approx(risks)
    assert written(model, fit).values("median").tolist() == pytest.approx(risks, abs=6e-3)
    whole = carpm.relative_risk(model, fit, regions=pd.Series("all", IDS))
    assert whole["lower"].item() < 1 < whole["upper"].item()
    assert carpm.relative_risk(model, fit, adjusted=True)["median"].tolist() == pytest.approx(risks)


def test_areas_that_join_late_are_flagged_only_if_the_risks_are_crude(written):
    model, fit = fitted(poisson(np.exp(0.3 * YEAR)), rows=(AREA >= 6) | (YEAR >= 3))
    assert "The areas differ in their mix of year" in written(model, fit, adjusted=False).text("verdict")
    page, risks = written(model, fit), carpm.relative_risk(model, fit, adjusted=True)
    assert "mix of year" not in page.text("verdict") and "are adjusted for year" in page.text("areas")
    assert page.values("median").tolist() == pytest.approx(risks["median"].tolist(), abs=6e-3)


def by_age(gone):
    """The old have five times the rate, everywhere and in every year."""
    data = pd.DataFrame({"fips": np.array(IDS)[AREA], "year": 2020 + YEAR, "people": 10_000.0})
    data = pd.concat([data.assign(old=0), data.assign(old=1)], ignore_index=True)
    data["y"] = np.random.default_rng(0).poisson(50 + 200 * data.old)
    model = models.glmm("y ~ old + rw(year)", data.query(f"not ({gone})"), W, area="fips", exposure="people")
    return model, ep(model, 100)


def test_an_age_that_one_year_lacks_is_flagged(written):
    model, fit = by_age("old == 1 and year == 2024")
    assert "mix of old changes with year" in written(model, fit, adjusted=False).text("verdict")
    assert "mix of" not in written(model, fit).text("verdict")
    assert "Comparability Passed" in written(*by_age("year == 1999"), adjusted=False).text("checks")


def test_a_policy_that_works_is_not_taken_for_a_mix(written):
    policy = (AREA % 3 == 0) & (YEAR >= 2)
    data = pd.DataFrame({"fips": np.array(IDS)[AREA], "year": 2020 + YEAR, "policy": policy, "y": poisson(0.4**policy)})
    model = models.glmm("y ~ policy + rw(year)", data, W, area="fips", field="icar")
    assert "Comparability Passed" in written(model, ep(model, 100), adjusted=False).text("checks")


def test_missing_periods_count_as_absent_if_the_formula_lacks_time(written):
    counts = np.where((AREA >= 6) | (YEAR >= 3), poisson(np.exp(0.3 * YEAR)), np.nan)
    assert "differ in their mix of year" in written(*fitted(counts, "y ~ 1"), by="year").text("checks")


@allowing("have no row with covariates")
def test_areas_with_no_row_are_not_found_high_or_low(written):
    page = written(*fitted(poisson(np.exp(0.3 * (AREA % 6))), "y ~ year", AREA >= 4), adjusted=False)
    assert "of the 20 areas with data" in page.text("finding")
    assert "no row in the table (4)" in page.text("areas")


@allowing("are averaged with those that do", "left out of the areas' averages")
def test_forecasts_that_the_formula_cannot_see_are_flagged_in_crude_risks(written):
    counts = np.where(YEAR.max() > YEAR, poisson(np.ones(len(YEAR))), np.nan)
    data = pd.DataFrame({"fips": np.array(IDS)[AREA], "year": YEAR, "x": np.sin(AREA + 24 * YEAR), "y": counts})
    model = models.glmm("y ~ x", data, W, area="fips", field=None)
    fit = ep(model, 100)
    assert "may include forecasts" in written(model, fit, adjusted=False).text("verdict")
    assert "may include forecasts" not in written(model, fit).text("verdict")


@allowing("are not adjusted")
def test_a_column_outside_the_formula_is_not_adjusted_for(written):
    page = written(*fitted(poisson(np.exp(0.3 * YEAR)), "y ~ 1", (AREA >= 6) | (YEAR >= 3)), by="year", adjusted=True)
    assert "add year to the formula" in page.text("checks") and "Try year in the formula" in page.text("checks")
    assert "not adjusted, since" in page.text("warnings") and "adjusted relative" not in page.text("areas")


def test_small_suppressed_strata_do_not_pass_for_a_difference_in_mix(written):
    people = np.where(YEAR == 0, 100, 10_000 * (1 + 3 * (AREA % 2)))
    counts = np.random.default_rng(0).poisson(0.001 * people)
    data = pd.DataFrame({"fips": np.array(IDS)[AREA], "old": YEAR == 0, "people": people})
    data = data.assign(y=np.where(counts > 9, counts, np.nan))[(AREA > 0) | (YEAR == 0)]
    options = {"area": "fips", "exposure": "people", "field": "icar", "censored": (0, 9)}
    model = models.glmm("y ~ 1", data, W, **options)
    assert "Comparability Passed" in written(model, ep(model, 100), by="old").text("checks")


def test_a_better_rival_and_a_scrambled_map_reach_the_verdict(written, columbus):
    data, graph = columbus
    built = {name: getattr(models, name)("CRIME ~ 1", data, graph) for name in ("independent", "car")}
    pairs = {name: (model, exact(model, 100)) for name, model in built.items()}
    assert "Another model, car, is clearly better" in written(*pairs["independent"], compare=pairs).text("verdict")
    assert "Report car instead." in written(*pairs["independent"], compare=pairs).text("verdict")
    verdict = written(*pairs["car"], compare=pairs).text("verdict")
    assert "Another model" not in verdict and "car comes first by its probability. This report is of car." in verdict
    shuffled = data.geometry.sample(frac=1, random_state=0).set_axis(data.index)
    assert "drawn on the wrong shapes" in written(*pairs["car"], shuffled).text("verdict")


def test_every_report_of_a_map_has_the_note_on_its_islands(written):
    data, graph = carpm.datasets.load("nc_sids"), carpm.Neighbors(carpm.datasets.neighbors("nc_sids").sparse)
    second = [models.car("SID74 ~ 1", data.reset_index(), graph) for _ in range(2)][1]
    assert "Islands" in written(second, exact(second, 10)).text("warnings")


def test_coefficients_that_cannot_be_read_alone_say_so(written, columbus):
    model = models.independent("CRIME ~ INC + I(INC**2) + HOVAL + C(CP, Sum) + OPEN:X", *columbus)
    text = written(model, exact(model, 10)).text("estimates")
    assert text.count("Not the whole effect of INC") == 2 and "effect of HOVAL" not in text
    assert "own coding" in text and "An interaction" in text


def test_every_outlier_is_listed_by_name_and_the_verdict_says_what_to_do(written):
    is_odd = (AREA >= 10) & (AREA < 20) & (YEAR == AREA % 5)
    page = written(*fitted(poisson(np.where(is_odd, 2.2, 1.0))), SHAPES, map_area="GEOID")
    for area in range(10, 20):
        assert f"County {area} ({IDS[area]}) at year {2020 + area % 5}: higher" in page.text("checks")
    assert "Try a spacetime() or iid() term" in page.text("verdict")


def test_every_caution_and_failure_comes_with_advice():
    calls = [
        node
        for module in (checks, row_checks, strata)
        for node in ast.walk(ast.parse(inspect.getsource(module)))
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Check"
    ]
    doubts = [
        ast.unparse(call) for call in calls if ast.unparse(call.args[1]) not in ("Status.PASSED", "Status.NOT_RUN")
    ]
    assert len(doubts) > 15 and [call for call in doubts if "advice" not in call] == []


def test_a_check_that_was_not_run_shows_no_results():
    table = pd.DataFrame({"pit": np.linspace(0.001, 0.999, 600), "tie": 0.0, "pareto_k": 0.9})
    found = checks.predictions(None, None, None, True, SimpleNamespace(loo=lambda *_: table))
    assert (found.status.label, found.details, found.picture) == ("Not run", "", None)
    assert "600 of the observations" in found.gist
