"""Markers, signs and separators among numbers."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import allowing, no_warning
from small_map import DATA, W

import carpm
from carpm import CarpmError, CarpmWarning, models
from carpm.models.recipe import recipe_of

pytestmark = allowing("were read as missing")

NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def table_of(cells, delimiter=",", beside=None, **options):
        table = pd.DataFrame({"i": range(len(cells)), "k": cells} | ({"other": beside} if beside else {}))
        table.to_csv(tmp_path / "t.csv", sep=delimiter, index=False)
        return carpm.read_table(tmp_path / "t.csv", **options)

    return table_of


MARKERS = ["Suppressed", "Unreliable", "*", ":", ": c", "[c]", "(X)", "(D)", "N", "**", "-666666666", "-999999999.0"]
MARKERS += ["np", ": @C", "[P1 note]", ".a", "N/A - secret"]


@pytest.mark.parametrize("marker", [*MARKERS, "<5", "3 or fewer", "1-4", "250,000+"])
@pytest.mark.parametrize("count", [1, 30])
def test_markers_are_missing_whatever_their_share(read, marker, count):
    with pytest.warns(CarpmWarning, match=f"read as missing.* {count} × '.+' in k"):
        np.testing.assert_array_equal(read([marker] * count + ["12", "7.5"]).k, [NAN] * count + [12, 7.5])


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["12.3 p", "4 be", "5*", "6.5 (Unreliable)", "7"], [12.3, 4, 5, 6.5, 7]),
        (["12.3E", "450.2 #"], [12.3, 450.2]),
        (["12.5%", "-3 %", "0"], [12.5, -3, 0]),
        (["$1,200.50", "-$3", "4"], [1200.5, -3, 4]),
        (["1.200,5 €", "3,25 €"], [1200.5, 3.25]),
    ],
)
def test_signs_and_flags_are_dropped(read, cells, numbers):
    with pytest.warns(CarpmWarning, match="Signs and flags"):
        assert read(cells).k.tolist() == numbers


@pytest.mark.parametrize(
    "cells",
    [
        ["12.5%", "0.13"],
        ["$5", "€6"],
        ["1.2 bn", "900"],
        ["1.2 m", "9 k"],
        ["1", "1-4", "5-14", "85+"],
        ["F", "N"],
        ["09.2020", "10.2020", "11.2020"],
    ],
)
def test_mixed_units_and_levels_stay_text(read, cells):
    with no_warning():
        assert read(cells).k.tolist() == cells


def test_further_markers_in_text_and_in_typed_files(read, tmp_path):
    np.testing.assert_array_equal(read(["-99.0", "Gone", "3"], missing=[-99, "gone"]).k, [NAN, NAN, 3])
    pd.DataFrame({"k": [-99, -666666666, 3]}).to_parquet(tmp_path / "t.parquet")
    with pytest.warns(CarpmWarning, match="1 × '-666666666' in k, 1 × '-99' in k"):
        np.testing.assert_array_equal(carpm.read_table(tmp_path / "t.parquet", missing="-99").k, [NAN, NAN, 3])


@pytest.mark.parametrize("delimiter", ",;\t| ")
@pytest.mark.parametrize("beside", [None, "0.5"])
def test_a_point_beside_whole_hundreds_is_not_guessed(read, delimiter, beside):
    cells = ["1.200", "980", "12.350"]
    assert read(cells, delimiter, beside).k.tolist() == cells
    assert read(cells, delimiter, beside, decimal=",").k.tolist() == [1200, 980, 12350]
    assert read(cells, delimiter, beside, decimal=".").k.tolist() == [1.2, 980, 12.35]
    assert read(cells, delimiter, "0,5").k.tolist() == [1200, 980, 12350]


def test_a_guess_at_a_separator_is_said(read):
    with pytest.warns(CarpmWarning, match=r"1\.200 in k as 1\.2\."):
        assert read(["1.200", "2.500"], "\t").k.tolist() == [1.2, 2.5]
    with pytest.warns(CarpmWarning, match="20,000 in k as 20000"):
        assert read(["20,000", "980"]).k.tolist() == [20000, 980]
    with no_warning():
        assert read(["1.200", "2.500"], beside="0.5").k.tolist() == [1.2, 2.5]


@pytest.mark.parametrize(
    ("column", "formula", "message"),
    [
        (["Gone"] * 9 + ["1.5", "2", "3"], "y ~ z", r"area 0 has 'Gone'.*missing='Gone'.*C\(z\)"),
        (["Unreliable"] * 11 + ["1.5"], "y ~ z", "area 0 has 'Unreliable'. carpm.read_table"),
        (["Gone"] * 9 + ["1.5", "2", "3"], "z ~ x", r"missing='Gone'\)\.$"),
        (["980", "1.200"] * 6, "z ~ x", r"area 1 has '1.200'.*decimal=\)\.$"),
    ],
)
def test_a_stray_cell_is_named(column, formula, message):
    with pytest.raises(CarpmError, match=message):
        models.car(formula, DATA.assign(z=column), W)


def test_a_factor_may_have_some_numbers_for_levels():
    assert (
        "dose[T.placebo]"
        in models.car("y ~ dose", DATA.assign(dose=["placebo", "5", "placebo", "10"] * 3), W).coords["coef"]
    )


@pytest.mark.parametrize("cell", ["many", "1.200", "20,000"])
def test_a_bad_cell_in_the_exposure_is_named(cell):
    with pytest.raises(CarpmError, match=f"people, given as exposure.*area 3 has '{cell}'"):
        models.glmm("k ~ 1", DATA.assign(people=["980"] * 3 + [cell] + ["900"] * 8), W, exposure="people")


def ranges(table, **options):
    rows = recipe_of(models.glmm("k ~ 1", table, area="i", field=None, **options)).rows
    return sorted(zip(rows.low[rows.is_censored], rows.high[rows.is_censored]))


COUNTS = ["12", "30", "25", "14"]


def test_hidden_counts_carry_their_ranges_through_pandas(read):
    table = read([*COUNTS, "<5", "3 or fewer", "1-4", "<=10", "5 to 9", "Missing"])
    reworked = table[::-1].merge(pd.DataFrame({"i": range(20), "x": 1})).reset_index(drop=True)
    assert ranges(table) == ranges(reworked) == [(0, 3), (0, 4), (0, 10), (1, 4), (5, 9)]
    assert ranges(table.assign(k=table.k.fillna(2)), censored=False) == []
    assert list(models.glmm("k ~ .", table, field=None).coords["coef"]) == ["Intercept", "i"]


def test_a_hidden_count_gives_the_posterior_of_its_range(read):
    table = read([*COUNTS, "<5"])
    stated = table[["i", "k"]].assign(k=[12, 30, 25, 14, NAN])
    evidence = [
        carpm.log_marginal_likelihood(models.glmm("k ~ 1", data, field=None, **options))
        for data, options in ((table, {}), (stated, {"censored": (0, 4)}))
    ]
    assert evidence[0] == evidence[1]
    assert carpm.expected_counts(table, "k", 1).equals(carpm.expected_counts(stated, "k", 1, censored=(0, 4)))


def test_suppressed_needs_a_range_and_gives_it_to_no_other_cell(read):
    table = read([*COUNTS, "Suppressed", "<3", ""])
    for call in (lambda: ranges(table), lambda: carpm.expected_counts(table, "k", 1)):
        with pytest.raises(CarpmError, match=r"'Suppressed' for the areas 4.*too high.*censored="):
            call()
    with pytest.warns(CarpmWarning, match="areas 6, are taken as missing"):
        assert ranges(table, censored=(1, 9)) == [(0, 2), (1, 9)]
    assert ranges(read([*COUNTS, "Suppressed"], missing="Suppressed")) == []
    with pytest.raises(CarpmError, match="not a closed range"):
        ranges(read([*COUNTS, "100+"]), censored=(1, 9))
    assert ranges(read([*COUNTS, "0", "<5", "0-4"])) == [(0, 4), (1, 4)]


@allowing("have no response")
def test_models_that_cannot_censor_say_so(read):
    for formula in ("k ~ 1", "log(k) ~ 1"):
        with pytest.raises(CarpmError, match="not missing at random"):
            models.independent(formula, read([*COUNTS, "Suppressed"]))
    rates = [*COUNTS, "2.5", "Suppressed"]
    with pytest.raises(CarpmError, match="missing='Suppressed'"):
        models.independent("k ~ 1", read(rates))
    assert models.independent("k ~ 1", read(rates, missing="Suppressed")).recipe.used.sum() == 5


@pytest.mark.parametrize(
    ("rework", "response"),
    [
        (lambda t: t[["i", "k"]], "k"),
        (lambda t: t.rename(columns={"k": "deaths"}), "deaths"),
        (lambda t: t[["i", "k"]].rename(columns={"k": "deaths"}), "deaths"),
        (lambda t: t.merge(t.assign(), on="i"), "k_x"),
        (lambda t: pd.DataFrame(t.to_dict()).rename(columns=str.upper), "K"),
        (lambda t: t.groupby("i")[["k"]].sum(), "k"),
        (lambda t: t.groupby("i").sum(), "k"),
    ],
)
@allowing("have no response")
def test_counts_parted_from_their_markers_are_refused(read, rework, response):
    data = rework(read([*COUNTS, "<5"]))
    with pytest.raises(CarpmError, match=r"(?i)file hid (some values of k|them)"):
        models.glmm(f"{response} ~ 1", data, field=None)
    assert models.glmm(f"{response} ~ 1", data, field=None, censored=False).observed_RVs
    with pytest.raises(CarpmError, match="say so with an empty column"):
        models.independent(f"{response} ~ 1", data)
    assert models.independent(f"{response} ~ 1", data.assign(**{f"{response} (hidden)": ""})).observed_RVs


def test_markers_survive_saving_and_dropna(read, tmp_path):
    table = read([*COUNTS, "Suppressed"])
    assert len(table.dropna()) == 4
    table.to_csv(tmp_path / "saved.csv", index=False)
    pd.testing.assert_frame_equal(carpm.read_table(tmp_path / "saved.csv"), table)


def test_counts_cut_off_at_a_threshold_are_noticed_without_markers():
    people = np.geomspace(100, 10_000, 40)
    table = pd.DataFrame({"people": people, "k": np.round(people / 100)})
    cut = table.assign(k=table.k.where(table.k >= 5))
    for call in (
        partial(models.glmm, "k ~ 1", cut, exposure="people", field=None),
        partial(carpm.expected_counts, cut, "k", "people"),
    ):
        with pytest.raises(CarpmError, match=r"censored=\(0, 4\)"):
            call()
        call(censored=False)
    forecasts = pd.concat([table[15:], table[15:].assign(k=NAN)], ignore_index=True)
    with no_warning():
        models.glmm("k ~ 1", forecasts, exposure="people", field=None)


def test_counts_that_are_missing_at_random_are_not_refused():
    rng = np.random.default_rng(0)
    for mean in (1, 4, 10, 30):
        people = rng.lognormal(0, 0.5, 100)
        table = pd.DataFrame({"people": people, "k": np.where(rng.random(100) < 0.3, NAN, rng.poisson(mean * people))})
        assert models.glmm("k ~ 1", table, exposure="people", field=None).recipe.used.sum() == table.k.count()


def test_a_dash_among_counts_with_no_zero_must_be_explained(read):
    with pytest.raises(CarpmError, match=r"zero='-'.*missing='-'"):
        ranges(read([*COUNTS, "-"]))
    assert read([*COUNTS, "-"], zero="-").k.iloc[-1] == 0
    assert ranges(read([*COUNTS, "-"], missing="-")) == ranges(read([*COUNTS, "0", "-"])) == []


def test_a_range_with_nothing_to_apply_to():
    table = pd.DataFrame({"k": [3, 5, 0, 8, NAN], "people": [9, 9, 9, 9, 0]})
    with pytest.warns(CarpmWarning, match="censored= has no effect"):
        model = models.glmm("k ~ 1", table, exposure="people", field=None, censored=(1, 9))
    assert model.recipe.used.tolist() == [True] * 4 + [False]


def test_na_among_initials_is_a_code(read):
    codes = ["NA", *(letter + "O" for letter in "BCFGKLMNPT")]
    assert read(codes).k.tolist() == codes and read([*codes, "TO"]).k.isna().sum() == 1


@allowing("have no count")
@pytest.mark.parametrize("right", ["1", "age", "rw(band)"])
def test_a_cut_off_is_judged_within_strata(right):
    rng, (area, band) = np.random.default_rng(0), np.divmod(np.arange(240), 4)
    table = pd.DataFrame({"id": area, "band": band, "age": np.array(list("abcd"))[band], "people": 30_000})
    table["k"] = rng.poisson(table.people * np.array([5e-4, 5e-3, 0.025, 0.13])[band] * rng.lognormal(0, 0.1, 60)[area])
    options = {"area": "id", "exposure": "people", "field": None}
    for is_blank in (area < 3, rng.random(240) < 0.1):
        gaps = table.assign(k=table.k.mask(is_blank))
        assert models.glmm(f"k ~ {right}", gaps, **options).recipe.used.sum() == (~is_blank).sum()
        assert carpm.expected_counts(gaps, "k", "people", "age").notna().all()
    with pytest.raises(CarpmError, match="look cut off"):
        models.glmm(f"k ~ {right}", table.assign(k=table.k.where(table.k >= 15)), **options)
    years = pd.concat([table.assign(year=year, k=table.k.where((table.k >= 15) & (year < 2))) for year in range(3)])
    with pytest.raises(CarpmError, match="look cut off"):
        carpm.expected_counts(years.reset_index(drop=True), "k", "people", "age")


@pytest.mark.parametrize("spelling", ["{}.", "{},", "{}.%", "{}.e3"])
def test_numbers_with_a_bare_decimal_mark_do_not_become_a_factor(spelling):
    with pytest.raises(CarpmError, match="holds numbers as text"):
        models.independent("y ~ x", pd.DataFrame({"y": np.arange(12.0), "x": [*map(spelling.format, [1, 2, 3] * 4)]}))
