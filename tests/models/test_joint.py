"""Several outcomes on one map."""

import brute_force
import dense
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import PYTHON, allowing, assert_near, delaunay, ep, flat, frame, importance_error
from scipy.linalg import block_diag

import carpm
from carpm import CarpmError, Neighbors, compat, models
from carpm.cli.main import main
from carpm.inference import fits
from carpm.inference.sample import dims_of

N = 20
A = delaunay(N)
W, SCALED = Neighbors(A, ids=range(N)), dense.scaled_covariance(A.toarray(), np.zeros(N, int))
TABLES = {name: frame(N, seed).assign(se=0.6) for seed, name in enumerate("abc")}
FIELD = np.random.default_rng(0).multivariate_normal(np.zeros(N), 0.2 * SCALED)
COUNTS = {
    name: pd.DataFrame({"k": np.random.default_rng(E).poisson(E * np.exp(FIELD)), "E": E})
    for name, E in (("rare", 6), ("common", 90))
}


def gaussian(name, field):
    return models.glmm("y ~ x", TABLES[name], W, family="gaussian", se="se", field=field)


def evidence(names, covariance):
    y, X = np.concatenate([TABLES[n].y for n in names]), block_diag(*(np.c_[np.ones(N), TABLES[n].x] for n in names))
    return brute_force.gaussian_posterior(y, X, np.eye(len(y)), [covariance], [0.6], np.ones(1))[0]


@allowing("derived from the joint")
@pytest.mark.parametrize("order", ["abc", "cab"])
def test_correlated_fields_have_the_dense_covariance(order):
    model, sigmas, shares = (
        models.joint({n: gaussian(n, "bym2") for n in order}),
        np.array([0.5, 1, 2]),
        np.array([0.2, 0.5, 0.9]),
    )
    values = {f"{n}_{key}": v for key, own in (("sigma", sigmas), ("rho", shares)) for n, v in zip("abc", own)}
    fixed = pm.do(model, values | {"partial": (np.array([0.6, -0.3, 0.5]) + 1) / 2})
    r = 0.5 * np.sqrt(0.64 * 0.91) - 0.18
    R = np.array([[1, 0.6, -0.3], [0.6, 1, r], [-0.3, r, 1]])
    smooth, rough = sigmas * np.sqrt(shares), sigmas * np.sqrt(1 - shares)
    covariance = np.kron(R * np.outer(smooth, smooth), SCALED) + np.kron(R * np.outer(rough, rough), np.eye(N))
    assert carpm.log_marginal_likelihood(fixed) == pytest.approx(evidence("abc", covariance), abs=1e-6)
    places = ["abc".index(name) for name in order]
    assert flat(ep(fixed, 2), "correlation")[0] == pytest.approx(R[places][:, places])


def prior_fit(model, count=3):
    """Any values will do for the coefficients, whose priors are flat."""
    betas = {rv.name: np.zeros(rv.type.shape) for rv in model.free_RVs if rv.name.endswith("beta")}
    fixed = pm.do(model, betas)
    names = [v.name for v in (*model.free_RVs, *model.deterministics) if v.name not in betas]
    draws = dict(zip(names, pm.draw([fixed[name] for name in names], count, random_seed=0, mode=PYTHON)))
    draws |= {name: np.tile(values, (count, 1)) for name, values in betas.items()}
    variables = {name: (values, dims_of(model, name, values.ndim - 1)) for name, values in draws.items()}
    return compat.new_fit({"posterior": fits.dataset(variables, model.coords, {"chain": [0], "draw": range(count)})})


@pytest.mark.parametrize("between", ["correlated", "shared"])
def test_a_fit_meets_its_outcomes_by_name(between):
    own = {name: gaussian(name, "bym2") for name in "abc"}
    model, other = (models.joint({name: own[name] for name in order}, between) for order in ("cab", "bca"))
    fit = prior_fit(model)
    for name in own:
        ours, theirs = (carpm.one_outcome(joined, fit, name)[1] for joined in (model, other))
        assert np.array_equal(flat(ours, "spatial"), flat(theirs, "spatial"))
        sigma, rho = (flat(theirs, key)[:, None] for key in ("sigma", "rho"))
        parts = np.sqrt(rho) * flat(theirs, "structured") + np.sqrt(1 - rho) * flat(theirs, "unstructured")
        assert sigma * parts == pytest.approx(flat(ours, "spatial"))


@pytest.mark.parametrize("field", ["bym2", "icar", "leroux"])
def test_an_outcome_has_the_parameters_of_its_sum_with_a_shared_field(field):
    model = models.joint({name: gaussian(name, field) for name in "ab"}, "shared")
    fit = prior_fit(model)
    own, loading = carpm.one_outcome(model, fit, "b")[1], flat(fit, "loading")[:, 1]
    variances = flat(fit, "b_sigma") ** 2, (loading * flat(fit, "shared_sigma")) ** 2
    assert flat(own, "sigma") ** 2 == pytest.approx(sum(variances))
    if field == "bym2":
        smooth = variances[0] * flat(fit, "b_rho") + variances[1] * flat(fit, "shared_rho")
        assert flat(own, "rho") == pytest.approx(smooth / sum(variances))
    else:
        assert flat(own, "sigma")[:, None] * flat(own, "structured") == pytest.approx(flat(own, "spatial"))
    with pytest.raises(CarpmError, match="The fit has no shared;"):
        carpm.one_outcome(model, compat.new_fit({"posterior": fits.posterior_of(fit).drop_vars("shared")}), "b")


def test_the_correlations_are_uniform():
    """Each entry of a uniform 4 × 4 correlation matrix has the variance 1/5."""
    model = models.joint({name: gaussian("a", "icar") for name in "wxyz"})
    squares = pm.draw(model["correlation"], 3000, random_seed=0, mode=PYTHON)[:, *np.tril_indices(4, -1)] ** 2
    assert_near(squares.mean(axis=0), 0.2, squares.std(axis=0) / np.sqrt(3000))


@allowing("derived from the joint")
def test_a_shared_field_has_the_dense_covariance():
    model = models.joint({name: gaussian(name, "leroux") for name in "ba"}, "shared")
    values = {"a_sigma": 0.5, "b_sigma": 0.8, "shared_sigma": 1.2, "rho": 0.7, "log_loading": np.array([0.3, -0.3])}
    fixed = pm.do(model, values)
    loadings = flat(ep(fixed, 2), "loading")[0][::-1]
    between = np.diag([0.25, 0.64]) + 1.44 * np.outer(loadings, loadings)
    covariance = np.kron(between, np.linalg.inv(0.7 * dense.laplacian(A.toarray()) + 0.3 * np.eye(N)))
    assert loadings.prod() == pytest.approx(1)
    assert carpm.log_marginal_likelihood(fixed) == pytest.approx(evidence("ab", covariance), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("between", ["correlated", "shared"])
def test_results_by_outcome(between, tmp_path):
    tables = COUNTS | {"rare": COUNTS["rare"].assign(k=COUNTS["rare"].k.mask(np.arange(N) == 3))}
    alone = {name: models.glmm("k ~ 1", table, W, exposure="E", field="icar") for name, table in tables.items()}
    model = models.joint(alone, between)
    fit = ep(model)
    rates = carpm.area_means(model, fit)
    eta = flat(fit, "rare_beta") + flat(fit, "rare_spatial")
    eta += flat(fit, "loading")[:, :1] * flat(fit, "shared") if between == "shared" else 0
    assert rates.loc["rare", "mean"].to_numpy() == pytest.approx(np.exp(eta).mean(axis=0))
    assert_near(
        flat(fit, "rare_y_missing").mean(), 6 * np.exp(eta[:, 3]).mean(), flat(fit, "rare_y_missing").std() / 4000**0.5
    )
    predicted = carpm.predict(model, fit, tables["rare"].assign(E=1), mean=True).mean(("chain", "draw"))
    assert predicted.values.ravel() == pytest.approx(rates["mean"].to_numpy())
    lean = carpm.area_means(model, ep(model, per_area=False))
    assert_near(lean["mean"], rates["mean"], rates.sd * np.sqrt(2 / 4000))
    apart = models.joint(alone, "independent")
    ranking = carpm.model_probabilities({"joined": model, "apart": apart}).log_marginal_likelihood
    assert ranking["apart"] == pytest.approx(sum(map(carpm.log_marginal_likelihood, alone.values())), abs=0.05)
    assert ranking["joined"] > ranking["apart"]
    scores, densities = carpm.loo(model, fit).elpd, flat(fit, "common_y_held_out", "log_likelihood")
    errors = importance_error(densities) * np.sqrt(1 + 4000 / 64)  # carpm.loo averages over 64 values of θ
    assert_near(-np.log(np.exp(-densities).mean(axis=0)), scores["common"].to_numpy(), errors + 0.01)
    assert "common" in carpm.report(model, fit, tmp_path / "report.html", cross_validate=False).read_text()


@pytest.mark.slow
@pytest.mark.renders
@pytest.mark.one_version
def test_the_command_line_splits_a_long_table(tmp_path):
    pd.concat(COUNTS, names=["cause", "id"]).to_csv(tmp_path / "long.csv")
    W.write(tmp_path / "map.gal")
    options = [
        "--model",
        "glmm",
        "--field",
        "icar",
        "--exposure",
        "E",
        "--area",
        "id",
        "--outcome",
        "cause",
        "--method",
        "ep",
    ]
    files = [tmp_path / "long.csv", "k ~ 1", "--neighbors", tmp_path / "map.gal", "--out", tmp_path / "out"]
    assert main(["fit", *map(str, files), *options, "--draws", "200", "--seed", "1"]) == 0
    areas = pd.read_csv(tmp_path / "out" / "areas.csv")
    assert np.corrcoef([areas.rare_risk_median, areas.common_risk_median, np.exp(FIELD)]).min() > 0.8


@pytest.mark.slow
@pytest.mark.one_version
def test_a_count_beside_a_measurement_whose_noise_may_vanish():
    """The ratio of the evidences is that of the correlation's prior and posterior densities at zero."""
    data = carpm.datasets.load("south").query("STATE_NAME == 'Alabama'")
    graph = Neighbors.contiguity(data)
    alone = {
        "deaths": models.glmm("HOM90 ~ RD90", data, graph, exposure="PO90", field="icar"),
        "jobless": models.glmm("UE90 ~ 1", data, graph, family="gaussian", field="icar"),
    }
    model = models.joint(alone)
    gain = carpm.log_marginal_likelihood(model) - sum(map(carpm.log_marginal_likelihood, alone.values()))
    share = (np.abs(flat(ep(model, 2000), "correlation")[:, 0, 1]) < 0.1).mean()
    assert_near(share, 0.1 * np.exp(-gain), np.sqrt(share / 8000))


def test_bad_input():
    own = gaussian("a", "icar")
    elsewhere = models.glmm("y ~ x", TABLES["b"], Neighbors(delaunay(N, 1), ids=range(N)), family="gaussian")
    for others, message in (
        ({}, "2 to 5"),
        ({"b": elsewhere}, "different graphs"),
        ({"b": gaussian("b", "bym2")}, "differ in the kind"),
        ({"b": gaussian("b", None)}, "no effect 'spatial'"),
    ):
        with pytest.raises(CarpmError, match=message):
            models.joint({"a": own} | others)
