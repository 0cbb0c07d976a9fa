from functools import partial

import dense
import dense_terms
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import small_map
from dense_terms import PANEL, YEARS, counted, measured
from helpers import (
    CRIME,
    allowing,
    assert_covariance,
    assert_near,
    dataset,
    ep,
    exact,
    flat,
    frame,
    made_up_fit,
    no_warning,
    one_in,
)
from scipy.interpolate import CubicSpline
from scipy.special import expit
from small_map import DATA, SCALED, A, N, W

import carpm
from carpm import CarpmError, CarpmWarning, IntrinsicStructure, Neighbors, models

pytestmark = allowing("constrained to leave out")

DISTRICTS = dense_terms.DISTRICTS
TEMPLATES = [models.independent, models.car, models.sar, models.spatial_lag, models.icar]


def predicted(model, fit, rows, **options):
    found = carpm.predict(model, fit, rows, **{"random_seed": 1} | options)
    assert found.dims == ("chain", "draw", "row")
    return found.to_numpy().reshape(-1, len(rows))


def means(model, fit, rows, **options):
    return predicted(model, fit, rows, mean=True, **options)


def given_the_rest(y, mean, cov, seen):
    """Each area's mean and variance, given the other seen ones."""
    moments = []
    for i in range(len(y)):
        rest = seen & (np.arange(len(y)) != i)
        gain = np.linalg.solve(cov[np.ix_(rest, rest)], cov[rest, i])
        moments.append((mean[i] + gain @ (y - mean)[rest], cov[i, i] - gain @ cov[rest, i]))
    return np.transpose(moments)


@allowing("have no response")
@pytest.mark.parametrize("gaps", [[], [2, 3, 11]])
@pytest.mark.parametrize("name", one_in(2, ["car", "rates", "sar", "lag", "durbin", "two graphs"]))
def test_an_autoregression_is_conditioned_on_the_other_areas(name, gaps):
    gaps = [] if name == "two graphs" else gaps
    data, B = DATA.assign(y=DATA.y.mask(DATA.index.isin(gaps)), z=np.cos(np.arange(N))), dense.lag(A, "weighted")
    second = W.higher_order(2, exact=True)
    model = {
        "car": lambda: models.car("y ~ x + z", data, W),
        "rates": lambda: models.car("y ~ x + z", data, W, kind="rates", exposure="size"),
        "sar": lambda: models.sar("y ~ x + z", data, W),
        "lag": lambda: models.spatial_lag("y ~ x + z", data, W),
        "durbin": lambda: models.spatial_lag("y ~ x + z", data, W, durbin=["z"]),
        "two graphs": lambda: models.car("y ~ x + z", data, [W, second], kind="homogeneous"),
    }[name]()
    fit = made_up_fit(model, 120, rho=[0.1, -0.05]) if name == "two graphs" else exact(model, 30)
    new = data.assign(z=data.z + np.arange(N) % 3, size=data["size"] * 4)
    expected = []
    for beta, sigma, rho in zip(*(flat(fit, v) for v in ("beta", "sigma", "rho"))):
        before, after = (np.column_stack([np.ones(N), d.x, d.z, B @ d.z])[:, : len(beta)] @ beta for d in (data, new))
        if name in ("lag", "durbin"):
            before, after = (np.linalg.solve(np.eye(N) - rho * B, trend) for trend in (before, after))
        if name == "two graphs":
            cov = np.linalg.inv(np.eye(N) - rho[0] * A - rho[1] * second.sparse.toarray())
        else:
            kind = "rates" if name == "rates" else "weighted"
            cov = dense.covariance("car" if name in ("car", "rates") else "sar", A, rho, kind, data["size"].to_numpy())
        mean, variance = given_the_rest(data.y.to_numpy(), before, sigma**2 * cov, data.y.notna().to_numpy())
        ratio = 0.5 if name == "rates" else 1
        expected.append([after + ratio * (mean - before), ratio * np.sqrt(variance)])
    centre, sd = np.transpose(expected, (1, 0, 2))[..., ::-1]
    assert means(model, fit, new[::-1]) == pytest.approx(centre, rel=1e-5, abs=1e-5)
    errors = (predicted(model, fit, new[::-1]) - centre) / sd
    assert_near(np.square(errors).mean(axis=0), 1, np.sqrt(2 / len(errors)))


def test_a_change_in_one_area_reaches_the_others_only_in_a_lag_model(columbus):
    data, graph = columbus
    changed = data.assign(INC=data.INC + 10 * (data.index == data.index[4]))
    for template, reached in ((models.sar, 1), (models.spatial_lag, len(data))):
        model = template(CRIME, data, graph)
        fit = exact(model, 20)
        effect = means(model, fit, changed) - means(model, fit, data)
        assert (effect != 0).any(axis=0).sum() == reached
    assert means(model, fit, changed.iloc[[4]]) == pytest.approx(means(model, fit, changed)[:, [4]])
    total = (means(model, fit, data.assign(INC=data.INC + 1)) - means(model, fit, data)).mean(axis=1)
    assert np.median(total) == pytest.approx(carpm.impacts(model, fit).estimate["total", "INC"])
    with pytest.raises(CarpmError, match="one scenario"):
        carpm.predict(model, fit, pd.concat([data, changed]))


def test_icar_keeps_its_field_under_any_order_and_draws_one_if_the_fit_has_none(columbus):
    data, graph = columbus
    model = models.icar(CRIME, data, graph)
    fit = exact(model)
    trend = flat(fit, "beta") @ np.column_stack([np.ones(49), data.INC, data.HOVAL]).T
    rebuilt = models.icar("CRIME ~ HOVAL + INC", data[::-1], Neighbors(graph, graph.ids[::-1]))
    assert means(rebuilt, fit, data) == pytest.approx(trend + flat(fit, "spatial"))
    noise = (predicted(model, fit, data[:3]) - means(model, fit, data[:3])) / flat(fit, "sigma")[:, None]
    assert_covariance(noise, np.zeros(3), np.eye(3))
    gap = means(model, exact(model, per_area=False), data) - means(model, fit, data)
    assert_near(gap.mean(axis=0), 0, gap.std(axis=0) / np.sqrt(len(gap)))


@pytest.mark.parametrize("template", TEMPLATES)
def test_a_scaled_covariate_keeps_its_fitted_scale(columbus, template):
    data, graph = columbus
    model, shifted = template("CRIME ~ scale(INC)", data, graph), data.assign(INC=data.INC + 10)
    fit = exact(model, 10)
    multiplier = 1 / (1 - flat(fit, "rho")) if template is models.spatial_lag else 1
    effect = 10 / data.INC.std() * flat(fit, "beta")[:, 1] * multiplier
    assert means(model, fit, shifted) - means(model, fit, data) == pytest.approx(np.outer(effect, np.ones(49)))
    with pytest.raises(CarpmError, match="differ in the values of INC"):
        carpm.predict(template("CRIME ~ scale(INC)", shifted, graph), fit, shifted)


@pytest.mark.parametrize(
    "right",
    ["center(x):C(flag)", "poly(x, 2) + g", "bs(x, df=4)", "ns(x, 3) + cat", "0 + factor(k > 2) + I(x^2)", "C(half)"],
)
@pytest.mark.parametrize("has_gap", [False, True])
def test_one_fitted_row_alone_gets_its_fitted_covariates(right, has_gap):
    data = DATA.assign(g=list("abc") * 4, cat=pd.Categorical([3, 1] * 6, [3, 2, 1]), half=[0.5, 1.5, 1.5] * 4)
    if has_gap:
        data.loc[0, ["x", "y", "half", "k"]] = np.nan
    model = models.independent(f"y ~ {right}", data)
    fit, X = exact(model, 3), model.recipe.design.X
    for row in (5, 10):
        alone = data.loc[[row]].astype({"cat": int, "flag": float})
        assert means(model, fit, alone)[:, 0] == pytest.approx(flat(fit, "beta") @ X[row - has_gap])


@pytest.mark.parametrize("term", ["I(x - x.mean())", "{x.rank()}", "np.cumsum(x)", "I(x > x.median())"])
def test_a_term_that_reads_other_rows_is_refused(term):
    model = models.independent(f"y ~ {term}", DATA)
    with pytest.raises(CarpmError, match="depends on the table's other rows"):
        carpm.predict(model, exact(model, 3), DATA.assign(x=DATA.x + 1))


@pytest.mark.parametrize("family", small_map.FAMILIES)
def test_each_family_has_its_mean_and_its_noise(family):
    model = small_map.build(family, "bym2")
    fit, new = made_up_fit(model, 1), DATA.assign(x=-DATA.x, size=30).iloc[[7, 2]]
    eta = flat(fit, "beta")[0] @ [np.ones(2), new.x] + flat(fit, "spatial")[0, [7, 2]]
    own = small_map.own_parameter({name: flat(fit, name)[0] for name in fit.posterior.data_vars})
    support = {"gaussian": np.linspace(-60, 60, 12001), "bernoulli": np.arange(2)}.get(family, np.arange(3000))[:, None]
    with np.errstate(divide="ignore"):
        masses = np.exp(small_map.FAMILIES[family][2](support, eta, 30, own)) * np.diff(support[:2, 0])
    mean = (masses * support).sum(axis=0)
    assert means(model, fit, new)[0] == pytest.approx(mean)
    draws = predicted(model, fit, pd.concat([new] * 4000)).reshape(-1, 2)
    squares = (draws - mean) ** 2
    assert_near(squares.mean(axis=0), (masses * (support - mean) ** 2).sum(axis=0), squares.std(axis=0) / 4000**0.5)


@pytest.mark.parametrize(
    "term", one_in(2, [t for t in dense_terms.TERMS if "space='car'" not in t and "'sar'" not in t])
)
def test_each_term_gives_the_fitted_rows_their_own_values(term):
    model = measured(dense_terms.named(term) + " + offset(z / 3)")
    fit, (design, _, joined) = made_up_fit(model, 3), dense_terms.TERMS[term]
    eta = flat(fit, "beta") @ dense_terms.columns(joined).T + flat(fit, "f").reshape(3, -1) @ design.T
    assert means(model, fit, PANEL.drop(columns=["y", "se"])) == pytest.approx(eta + PANEL.z.to_numpy() / 3)


def _future(time, theta, steps):
    """The map from the fitted periods to later ones' means, and their covariance, from the model's definition."""
    T = len(YEARS)
    lags = {"rw1": [1], "rw2": [2, -1], "ar1": [theta.get("ar")]}[time]
    rows = list(np.eye(T + steps)[:T])
    for t in range(T, T + steps):
        rows.append(sum(a * rows[-1 - k] for k, a in enumerate(lags)) + np.eye(T + steps)[t])
    carry, shocks = np.array(rows)[T:, :T], np.array(rows)[T:, T:]
    step = np.append(np.negative(lags[::-1]), 1)
    return carry, shocks @ shocks.T * (step @ dense_terms.in_time(time, theta)[-len(step) :, -len(step) :] @ step)


def _repeated(fit, count):
    return fit.isel(draw=np.zeros(count, dtype=int))


@pytest.mark.parametrize(
    ("term", "time", "space"),
    [
        ("rw(year)", "rw1", None),
        ("rw(year, order=2)", "rw2", None),
        ("ar(year)", "ar1", None),
        ("spacetime(year)", "rw1", "icar"),
        ("spacetime(year, 'rw2', 'iid')", "rw2", "iid"),
        ("spacetime(year, 'ar1', 'leroux')", "ar1", "leroux"),
    ],
)
def test_later_periods_are_forecast_together(term, time, space):
    model = measured(dense_terms.named(term))
    fit = made_up_fit(model, 1)
    theta = {part: flat(fit, f"f_{part}")[0] for part in dense_terms.parameters_of(term)}
    areas, beta = [0, 1, 11], flat(fit, "beta")[0]
    new = pd.DataFrame([(area, year) for area in areas for year in (2008, 2010)], columns=["id", "year"])
    carry, in_time = _future(time, theta, 3)
    courses = flat(fit, "f")[0][areas] if space else np.tile(flat(fit, "f")[0], (3, 1))
    mean = beta[0] + (courses @ carry[::2].T).ravel() + beta[1:].sum() * (new.year.to_numpy() - YEARS.mean())
    across = dense_terms.in_space(space, theta)[np.ix_(areas, areas)] if space else np.ones((3, 3))
    cov = theta["sigma"] ** 2 * np.kron(across, in_time[::2, ::2])
    assert_covariance(means(model, _repeated(fit, 3000), new), mean, cov)


@pytest.mark.parametrize(
    "spell",
    [
        lambda k: k * 5,
        str,
        lambda k: pd.Timestamp(2020, 1, 31) + pd.offsets.MonthEnd(k - 2001),
        lambda k: pd.Period("2020Q1") + (k - 2001),
        lambda k: f"{k}-{(k + 1) % 100:02}",
    ],
)
def test_periods_in_any_spelling_give_one_forecast(spell):
    def forecast(spell):
        model = measured("rw(year, name='f')", PANEL.assign(year=[spell(int(k)) for k in PANEL.year]))
        return means(model, made_up_fit(model, 3), pd.DataFrame({"year": [spell(k) for k in (2011, 2004, 2008)]}))

    assert forecast(spell) == pytest.approx(forecast(int))


def test_ordered_categories_go_on_only_if_the_new_column_says_how():
    def seasons(years, last):
        return pd.Categorical([f"s{year}" for year in years], [f"s{year}" for year in range(1999, last)], ordered=True)

    model, plain = measured("rw(year)", PANEL.assign(year=seasons(PANEL.year, 2009))), measured("rw(year)")
    fit, new = made_up_fit(model, 3), pd.DataFrame({"year": [2010, 2002]})
    expected = means(plain, made_up_fit(plain, 3), new)
    assert means(model, fit, new.assign(year=seasons(new.year, 2012))) == pytest.approx(expected)
    with pytest.raises(CarpmError, match="s2010 are not among the fitted categories"):
        carpm.predict(model, fit, new.assign(year=["s2010", "s2002"]))


@allowing("a fresh effect")
def test_a_new_level_is_drawn_once_for_all_its_rows():
    model = measured("iid(g) + spacetime(year, time='iid')")
    fit = made_up_fit(model, 1)
    new = pd.DataFrame({"g": ["new", "new", "other", "q"], "id": [0, 1, 0, 0], "year": [2001, 2001, 2030, 2030]})
    with pytest.warns(CarpmWarning, match="no g new, other"):
        draws = means(model, _repeated(fit, 3000), new)
    first_year = flat(fit, "spacetime_year")[0, :2, 0]
    mean = flat(fit, "beta")[0, 0] + np.array([*first_year, 0, flat(fit, "iid_g")[0, 1]])
    of_levels = np.array([[1, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 0]]) * flat(fit, "iid_g_sigma") ** 2
    of_year = np.kron(np.diag([0, 1]), np.ones((2, 2))) * SCALED[0, 0] * flat(fit, "spacetime_year_sigma") ** 2
    assert_covariance(draws, mean, of_levels + of_year)


def test_a_smooth_goes_on_as_a_straight_line():
    model, x = measured("s(x, k=6)"), np.array([-6.0, 0.123, 5.0])
    fit, knots = made_up_fit(model, 1), np.quantile(PANEL.x, np.linspace(0, 1, 6))
    curve, inside = CubicSpline(knots, flat(fit, "s_x")[0], bc_type="natural"), np.clip(x, knots[0], knots[-1])
    expected = flat(fit, "beta")[0] @ [np.ones(3), x - PANEL.x.mean()] + curve(inside) + curve(inside, 1) * (x - inside)
    with pytest.warns(CarpmWarning, match="new rows 0, 2, which lie outside"):
        assert means(model, fit, pd.DataFrame({"x": x}))[0] == pytest.approx(expected)


def test_a_structures_free_slopes_are_kept():
    model = models.glmm("flag ~ 1", DATA, family="bernoulli", field=IntrinsicStructure.random_walk(N, 2))
    fit = made_up_fit(model, 3)
    assert means(model, fit, DATA) == pytest.approx(
        expit(flat(fit, "beta") @ model.recipe.design.X.T + flat(fit, "spatial"))
    )


def test_rows_with_no_response_get_what_the_fit_gave_them():
    model = counted("x + rw(year) + spacetime(year)", field="icar")
    fit, rows = ep(model, 1000), PANEL[PANEL.k.isna()]
    own = fit.posterior["y_missing"].sel(missing_row=np.flatnonzero(PANEL.k.isna())).to_numpy().reshape(-1, len(rows))
    gap = predicted(model, fit, rows) - own
    assert_near(gap.mean(axis=0), 0, gap.std(axis=0) / np.sqrt(len(gap)))


def test_the_exposure_comes_from_its_column_its_offset_or_the_call():
    build = partial(counted, field=None)
    by_name, new = build("x"), PANEL[:3].assign(size=[1.0, 20, 0])
    fit = made_up_fit(by_name, 2)
    expected = np.exp(flat(fit, "beta") @ [np.ones(3), new.x]) * new["size"].to_numpy()
    assert means(by_name, fit, new) == pytest.approx(expected)
    assert means(by_name, fit, new.drop(columns="size"), exposure=new["size"][::-1]) == pytest.approx(expected)
    assert means(build("x", exposure=PANEL["size"]), fit, new) == pytest.approx(expected)
    assert means(build("x + offset(log(size))", exposure=None), fit, new[:2]) == pytest.approx(expected[:, :2])
    with pytest.raises(CarpmError, match="Pass exposure="):
        carpm.predict(build("x", exposure=PANEL["size"].to_numpy()), fit, new)


def test_ids_are_found_in_a_column_of_the_indexs_name_and_rows_keep_their_labels():
    data, graph = dataset("columbus")
    model = models.car(CRIME, data, graph)
    fit, name = exact(model, 5), data.index.name
    table = pd.DataFrame(data.drop(columns="geometry"))[::-1]
    found = carpm.predict(model, fit, table, mean=True)
    assert (found.name, list(found.row)) == ("CRIME", list(table.index))
    plain = table.reset_index()
    with no_warning():
        for rows, area in ((plain, None), (pl.from_pandas(plain), None), (plain.rename(columns={name: "key"}), "key")):
            assert np.array_equal(carpm.predict(model, fit, rows, area=area, mean=True), found)


@pytest.fixture(scope="module")
def fitted_panel():
    model = counted("x + g + rw(year) + spatial(district, W=DISTRICTS)", field="icar")
    return model, made_up_fit(model, 2, beta=1.0)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"id": 77}, {}, "not on the model's map: 77"),
        ({"x": np.nan}, {}, "x is missing in the new rows"),
        ({"x": "1,200"}, {}, "x holds '1,200'"),
        ({"x": 1e4}, {}, "fit's units"),
        ({"g": "new"}, {}, "a level that the fit did not"),
        ({"year": 1990}, {}, "before the first fitted period"),
        ({"year": 2008.5}, {}, "holds 2008.5, and it was fitted as 200"),
        ({"year": 20080}, {}, "too far past"),
        ({"year": pd.Timestamp("2008-01-01")}, {}, "Write it the same way"),
        ({"district": "z"}, {}, "z are not on its map"),
        ({"size": -1}, {}, "exposure is -1"),
        ({}, {"trials": 5}, "built with no trials="),
        ({}, {"area": "ID"}, "Did you mean 'id'"),
    ],
)
def test_refusals(fitted_panel, change, options, message):
    with pytest.raises(CarpmError, match=message):
        carpm.predict(*fitted_panel, PANEL[:2].assign(**change), **options)


def test_row_numbers_are_not_taken_for_ids():
    data, graph = dataset("columbus")
    model = models.icar(CRIME, data, graph)
    fit = exact(model, 2)
    for rows in (data.reset_index(drop=True)[1:4], data.reset_index(drop=True).set_index("NEIG")):
        with pytest.raises(CarpmError, match="index with the name 'POLYID'"):
            carpm.predict(model, fit, rows)
    model = models.icar("y ~ x", DATA, Neighbors(A))
    fit = exact(model, 2)
    for rows in (pl.from_pandas(DATA[5:8]), DATA[::-1].reset_index()):
        with pytest.raises(CarpmError, match="as after a reset"):
            carpm.predict(model, fit, rows)
    with no_warning():
        carpm.predict(model, fit, DATA[:3].assign(x=0))


def test_the_levels_of_an_index_are_matched_by_name():
    cells = pd.MultiIndex.from_product([range(4), range(4)], names=["r", "c"])
    data = frame(16).set_axis(cells)
    model = models.icar("y ~ x", data, Neighbors(Neighbors.lattice(4, 4).sparse, cells))
    fit = exact(model, 2)
    for rows in (data.swaplevel(), data.reset_index()):
        assert np.array_equal(means(model, fit, rows), means(model, fit, data))


def test_a_fit_outlives_a_change_in_the_order_of_terms_with_different_periods():
    terms = ["rw(year)", "spacetime(year, time='iid')"]
    model, other = measured(" + ".join(terms)), measured(" + ".join(terms[::-1]))
    fit = made_up_fit(model, 2)
    assert means(other, fit, PANEL) == pytest.approx(means(model, fit, PANEL))


def test_periods_between_the_fitted_ones_or_off_the_cycle_are_refused():
    for term, year, message in (("rw(year)", 10012, "fall between"), ("rw(year, cyclic=True)", 10040, "fitted cycle")):
        model = measured(term, PANEL.assign(year=PANEL.year * 5))
        with pytest.raises(CarpmError, match=message):
            carpm.predict(model, made_up_fit(model, 2), PANEL[:1].assign(year=year))


def test_other_models_and_set_data_are_pointed_the_right_way():
    model = models.autologistic("CP ~ INC", *dataset("columbus"))
    with pytest.raises(CarpmError, match="sample_posterior_predictive"):
        carpm.predict(model, made_up_fit(model, 2), dataset("columbus")[0])
    with models.car("y ~ x", DATA, W), pytest.raises(CarpmError, match=r"carpm\.predict"):
        pm.set_data({"x": DATA.x})
