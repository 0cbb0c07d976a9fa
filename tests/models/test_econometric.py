"""Durbin terms, tests, tables, heavy tails and the probit."""

import arviz as az
import libpysal
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from dense_simultaneous import OTHER, Dense, N, W, standardised
from helpers import PYTHON, allowing, assert_near, dataset, exact, flat, nuts, z_limit
from scipy import integrate, stats
from scipy.special import logsumexp, ndtr

import carpm
from carpm import CarpmError, Neighbors, models
from carpm.cli.main import main

FORMULA = "CRIME ~ INC + HOVAL"
TABLE, PANEL = Dense("sac").table.drop(columns=["id", "t"]), Dense("lag_by_area").table
IN_TIME = {"area": "id", "time": "t"}


def for_spreg(graph):
    weights = libpysal.weights.WSP(graph.sparse).to_W(silence_warnings=True)
    weights.transform = "r"
    return weights


@pytest.mark.slow
@pytest.mark.one_version
@pytest.mark.filterwarnings("ignore")
def test_against_spreg():
    import spreg

    (data, graph), weights = dataset("columbus"), for_spreg(dataset("columbus")[1])
    y, X = data[["CRIME"]].to_numpy(), data[["INC", "HOVAL"]].to_numpy()
    theirs = spreg.OLS(y, X, weights, spat_diag=True)
    expected = [theirs.lm_error, theirs.lm_lag, theirs.rlm_error, theirs.rlm_lag, theirs.lm_sarma]
    found = carpm.lm_tests(models.independent(FORMULA, data, graph))
    assert found[["statistic", "pvalue"]].to_numpy() == pytest.approx(np.array(expected))
    ours, theirs = carpm.mle(models.sar(FORMULA, data, graph, durbin=True)), spreg.ML_Error(y, X, weights, slx_lags=1)
    assert [*ours.beta, ours.rho] == pytest.approx(theirs.betas.ravel(), rel=1e-4)
    stacked = PANEL.sort_values(["t", "id"])
    for template, peer in ((models.spatial_lag, spreg.Panel_FE_Lag), (models.sar, spreg.Panel_FE_Error)):
        ours = carpm.mle(template("y ~ x", PANEL, W, **IN_TIME)).summary().drop("sigma")
        theirs = peer(stacked[["y"]].to_numpy(), stacked[["x"]].to_numpy(), for_spreg(W))
        assert ours.estimate.to_numpy() == pytest.approx(theirs.betas.ravel(), rel=1e-4)
        assert ours.std_error.to_numpy() == pytest.approx(theirs.std_err * np.sqrt(3 / 2), rel=1e-3)  # Lee and Yu's σ²


@pytest.mark.parametrize("effects", ["area", "both"])
def test_a_panels_tests_are_scores_over_the_information(effects):
    dense = Dense("sac_both" if effects == "both" else "lag_by_area")
    F, x = dense.F, dense.table[["x"]].to_numpy()
    B, X, y = F @ dense.B @ F.T, F @ x, F @ dense.y
    fitted = X @ np.linalg.lstsq(X, y)[0]
    e, variance, trace = y - fitted, np.mean((y - fitted) ** 2), np.trace(B @ B + B.T @ B)
    information = np.zeros((4, 4))  # β, log σ, ρ, λ
    information[1:, 1:] = [[2 * len(y), *[2 * np.trace(B)] * 2], *[[2 * np.trace(B), trace, trace]] * 2]
    slopes = np.column_stack([X, B @ fitted])
    information[np.ix_([0, 2], [0, 2])] += slopes.T @ slopes / variance
    score = np.array([0, 0, e @ B @ y / variance - np.trace(B), e @ B @ e / variance - np.trace(B)])
    expected = [
        score[k] @ np.linalg.solve(information[np.ix_(k, k)], score[k]) for k in ([0, 1, 3], [0, 1, 2], [0, 1, 2, 3])
    ]
    found = carpm.lm_tests(models.independent("y ~ x", dense.table, W, effects=effects, **IN_TIME))
    assert found.statistic[["error", "lag", "sarma"]].to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize("template", [models.independent, models.sar])
def test_lagged_covariates_have_impacts_and_spill_over(template):
    model, B = template("y ~ x + lag(x)", TABLE, OTHER), standardised(OTHER)
    estimate, fit = carpm.mle(model), exact(model, 2)
    by_hand = carpm.mle(template("y ~ x + z", TABLE.assign(z=OTHER.lag(TABLE.x[::-1])), OTHER))
    assert estimate.beta.to_numpy() == pytest.approx(by_hand.beta.to_numpy())
    assert carpm.mle(template("y ~ x", TABLE, OTHER, durbin=True)).beta.equals(estimate.beta)
    (_, own, lagged), table = estimate.beta, carpm.impacts(model, estimate)
    assert table.estimate.to_numpy() == pytest.approx([own, lagged, own + lagged])
    assert table.sd.iloc[2] ** 2 == pytest.approx(estimate.cov.to_numpy()[1:3, 1:3].sum())
    change = np.eye(N)[4]
    before, after = (carpm.predict(model, fit, TABLE.assign(x=TABLE.x + c), mean=True) for c in (0, change))
    assert (after - before).values.reshape(-1, N) == pytest.approx(flat(fit, "beta")[:, 1:] @ [change, B @ change])


def test_durbin_models_are_ranked_with_the_rest_under_zellners_prior():
    dense = Dense("nesting_on_two_graphs")
    family = {
        "gns": dense.model,
        "sdm": models.spatial_lag("y ~ x", dense.table, OTHER, area="id", durbin=True),
        "slx": models.independent("y ~ x", dense.table, OTHER, area="id", durbin=True),
        "on another graph": models.sar("y ~ x", dense.table, W, area="id", durbin=True),
        "plain": models.independent("y ~ x", dense.table, area="id"),
    }
    found, (rho, weights) = (
        carpm.model_probabilities(family).log_marginal_likelihood,
        np.polynomial.legendre.leggauss(40),
    )
    assert found["slx"] == pytest.approx(dense.integrated(0, 0, zellner=True)[0])
    logs = [dense.integrated(value, 0, zellner=True)[0] for value in rho]
    assert found["sdm"] == pytest.approx(logsumexp(logs, b=weights / 2), abs=1e-4)
    panels = {effects: models.sar("y ~ x", PANEL, W, effects=effects, **IN_TIME) for effects in ("area", "both")}
    with pytest.raises(CarpmError, match="different effects"):
        carpm.model_probabilities(panels)


def test_the_textbook_durbin_model_has_a_spread_for_each_impact():
    model = models.spatial_lag(FORMULA, *dataset("columbus"), durbin=True)
    table = carpm.impacts(model, exact(model), level=2 * ndtr(1) - 1)
    assert table.sd.to_numpy() == pytest.approx((table.upper - table.lower) / 2)


def test_the_result_of_mle_has_a_summary_a_moran_check_and_a_column():
    (data, graph), ols = dataset("columbus"), models.independent(FORMULA, *dataset("columbus"))
    estimate, X, B = carpm.mle(ols), ols.recipe.design.X, standardised(graph)
    assert carpm.summary(estimate, "beta").loc["beta[INC]"].equals(estimate.summary().loc["INC"])
    check, residual_maker = (
        carpm.moran_check(ols, estimate, draws=4000, random_seed=0),
        np.eye(49) - X @ np.linalg.pinv(X),
    )
    e = residual_maker @ data.CRIME.to_numpy()
    assert check.observed == pytest.approx(e @ B @ e / (e @ e))
    assert_near(check.replicated.mean(), np.trace(residual_maker @ B) / 46, check.replicated.std() / 4000**0.5)
    sac = models.spatial_lag(FORMULA, data, graph, error_W=graph)
    table = carpm.regression_table({"OLS": (ols, estimate), "S_AC": (sac, fit := exact(sac))}, impacts=True)
    place = table.index.tolist().index("INC")
    assert table.OLS.iloc[place : place + 2].tolist() == ["-1.597", "(0.324)"]
    assert table.loc["rho_error"].tolist() == ["", f"{np.median(flat(fit, 'rho_error')):.3f}"]
    assert all(text in table.to_latex(escape=True) for text in (r"S\_AC", r"rho\_error", "total: INC"))
    with pytest.raises(CarpmError, match="error_W"):
        carpm.impacts(models.spatial_lag(FORMULA, data, graph), fit)


@pytest.mark.parametrize("error_W", [None, OTHER])
def test_students_innovations_and_an_area_given_the_others(error_W):
    data = TABLE.assign(y=TABLE.y + 15 * (TABLE.index == 3))
    model = models.spatial_lag("y ~ x", data, W, error_W=error_W, family="student_t")
    values = {"beta": np.array([1, 1.5]), "sigma": 0.8, "rho": 0.6, "nu": 2.5} | ({"rho_error": 0.3} if error_W else {})
    E, A = np.eye(N) - values.get("rho_error", 0) * standardised(OTHER), np.eye(N) - 0.6 * standardised(W)

    def log_density(y):
        return (
            np.linalg.slogdet(E @ A)[1] + stats.t.logpdf(E @ (A @ y - 1 - 1.5 * data.x.to_numpy()), 2.5, 0, 0.8).sum()
        )

    y, samples = data.y.to_numpy(), {name: np.array([value] * 2000) for name, value in values.items()}
    assert pm.do(model, values).datalogp.eval(mode=PYTHON) == pytest.approx(log_density(y))
    densities = model.recipe.log_likelihood(samples)[0][0]
    draws = model.recipe.held_out_replicates(samples, np.random.default_rng(0))
    for i in (3, W.sparse[[3]].indices[0]):

        def mass(*limits, i=i):
            return integrate.quad(lambda d: np.exp(log_density(y + d * np.eye(N)[i]) - log_density(y)), *limits)[0]

        total = mass(-np.inf, -20) + mass(-20, 0) + mass(0, np.inf)
        assert densities[i] == pytest.approx(-np.log(total), abs=1e-3)
        assert_near(mass(np.median(draws[:, i]) - y[i], np.inf) / total, 0.5, 0.5 / 2000**0.5)


@allowing("may not have converged", "Importance sampling is unreliable")
@pytest.mark.slow
def test_students_model_resists_an_outlier(tmp_path):
    data, graph = dataset("columbus")
    clean = flat(exact(models.spatial_lag(FORMULA, data, graph)), "rho")
    model = models.spatial_lag(
        FORMULA, data.assign(CRIME=data.CRIME + 150 * (data.index == 20)), graph, family="student_t"
    )
    fit = carpm.sample(model, 300, 2, random_seed=1, progressbar=False)
    assert np.median(flat(fit, "nu")) < 5 and abs(flat(fit, "rho").mean() - clean.mean()) < 2 * clean.std()
    assert carpm.loo(model, fit).elpd.idxmin() == 20 and np.isfinite(carpm.impacts(model, fit)).all(axis=None)


def probit(n=10, **options):
    rng, graph = np.random.default_rng(1), Neighbors.lattice(n, n)
    x = rng.normal(size=n * n)
    z = np.linalg.solve(np.eye(n * n) - 0.5 * standardised(graph), 0.2 + x + rng.normal(size=n * n))
    data = pd.DataFrame({"x": x, "y": 1 * (z > 0)})
    return models.spatial_lag("y ~ x", data, graph, family="probit", **options), data, standardised(graph)


def test_the_probits_impacts_are_slopes_of_its_probabilities():
    model, data, B = probit(durbin=True)
    fit = carpm.sample(model, 1, 1, random_seed=1)
    beta, inverse = flat(fit, "beta")[0], np.linalg.inv(np.eye(100) - flat(fit, "rho")[0] * B)

    def chances(x):
        return ndtr(inverse @ (beta[0] + beta[1] * x + beta[2] * B @ x) / np.linalg.norm(inverse, axis=1))

    x = data.x.to_numpy()
    slopes = np.array([chances(x + step) - chances(x - step) for step in 1e-5 * np.eye(100)]) / 2e-5
    direct, total = np.trace(slopes) / 100, slopes.sum() / 100
    assert carpm.impacts(model, fit).estimate.to_numpy() == pytest.approx([direct, total - direct, total])
    assert carpm.predict(model, fit, data.assign(x=x + 1), mean=True).values.ravel() == pytest.approx(chances(x + 1))


def test_the_probits_likelihood_with_no_dependence_is_that_of_quadrature():
    model, data, _ = probit()
    node, (a, b) = model.recipe.approximation.nodes[0.0], np.meshgrid(*[np.linspace(-1.5, 3, 181)] * 2)
    logs = stats.norm.logcdf((2 * data.y.to_numpy() - 1) * (a[..., None] + b[..., None] * data.x.to_numpy()))
    total = logsumexp(logs.sum(axis=2))
    assert node.log_likelihood == pytest.approx(total + 2 * np.log(0.025), abs=0.01)
    chances = np.exp(total - logsumexp(logs.sum(axis=2, keepdims=True) - logs, (0, 1)))
    assert np.exp(node.held_out) == pytest.approx(chances, abs=0.005)


@pytest.mark.slow
def test_the_probit_against_nuts():
    model = probit()[0]
    draws, chains = carpm.sample(model, 5000, random_seed=1), nuts(model, draws=3000, chains=2)
    assert draws.posterior.attrs["method"] == "ep" and "utility" not in chains.posterior
    for name in ("beta", "rho"):
        ours, theirs, size = flat(draws, name), flat(chains, name), az.ess(chains, var_names=[name])[name].min().item()
        limit = z_limit(9) * np.sqrt(1 / size + 1 / 20_000)
        assert (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < (0.05 + limit) * ours.std(axis=0)).all()
        assert (np.abs(np.log(ours.std(axis=0) / theirs.std(axis=0))) < 0.05 + limit).all()


@allowing("may not have converged")
@pytest.mark.slow
def test_a_proper_prior_fits_a_probit_that_separates():
    model = models.spatial_lag("I(x > 0) ~ x", TABLE, W, family="probit", priors={"beta": pm.Normal.dist(0, 2.5)})
    with pytest.warns(carpm.CarpmWarning, match="no log_likelihood"):
        fit = carpm.sample(model, 100, 2, tune=200, random_seed=1, progressbar=False)
    assert (carpm.impacts(model, fit).lower["direct"] > 0).all()


def test_a_panel_may_be_indexed_by_area_and_period():
    indexed, plain = (
        models.sar("y ~ x", PANEL.set_index(["t", "id"]), W, time="t"),
        models.sar("y ~ x", PANEL, W, **IN_TIME),
    )
    assert carpm.mle(indexed).rho == carpm.mle(plain).rho


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("y ~ x", PANEL.drop(index=[4, 8]), IN_TIME, "unbalanced.*1 in 1.*2 in 2"),
        ("y ~ x", PANEL.assign(y=PANEL.y.mask(PANEL.index == 4)), IN_TIME, "no response for 1 in 1"),
        ("y ~ x", pd.concat([PANEL, PANEL[:1]]), IN_TIME, "0 in 0 have several"),
        ("y ~ x + np.sin(id)", PANEL, IN_TIME, r"absorbs np.sin\(id\)"),
        ("y ~ x + t", PANEL, IN_TIME | {"effects": "both"}, "absorbs t"),
        ("y ~ x + I(x + id)", PANEL, IN_TIME, "collinear"),
        ("y ~ x", PANEL, IN_TIME | {"effects": "time", "kind": "homogeneous"}, r"C\(t\)"),
        ("y ~ x", PANEL, {"area": "id"}, "time="),
        ("y ~ x", TABLE, {"effects": "area"}, "time="),
        ("y ~ 1", TABLE, {"error_W": W}, "cannot tell rho"),
        ("y ~ x", TABLE, {"error_W": Neighbors.lattice(2, 2)}, "same areas"),
        ("y ~ x", TABLE, {"family": "probit"}, "0 or 1"),
        ("I(x > 0) ~ x", TABLE, {"family": "probit"}, "without error"),
    ],
)
def test_bad_input(formula, data, options, message):
    with pytest.raises(CarpmError, match=message):
        models.spatial_lag(formula, data, W, **options)


@pytest.mark.slow
@pytest.mark.renders
@pytest.mark.one_version
def test_the_command_line_compares_the_family_on_a_panel(tmp_path):
    PANEL.to_csv(tmp_path / "panel.csv", index=False)
    W.write(tmp_path / "map.gal")
    files = [tmp_path / "panel.csv", "y ~ x", "--neighbors", tmp_path / "map.gal", "--out", tmp_path / "out"]
    options = ["--area", "id", "--time", "t", "--models", "independent", "sdem", "sac", "--draws", "200"]
    assert main(["compare", *map(str, files), *options]) == 0
    table = pd.read_csv(tmp_path / "out" / "comparison.csv", index_col="model")
    expected = carpm.log_marginal_likelihood(models.sar("y ~ x", PANEL, W, durbin=True, **IN_TIME))
    assert table.log_marginal_likelihood["sdem"] == pytest.approx(expected) and table.elpd_loo.notna().all()
    assert len(pd.read_csv(tmp_path / "out" / "impacts_sdem.csv")) == len(
        pd.read_csv(tmp_path / "out" / "impacts_sac.csv")
    )
    assert pd.read_csv(tmp_path / "out" / "residuals_sac.csv").shape == (42, 3)
    assert "fixed effects" in (tmp_path / "out" / "report.html").read_text()
