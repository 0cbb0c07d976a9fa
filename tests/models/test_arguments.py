"""No argument, and no part of the data, is dropped."""

import pickle

import dense
import numpy as np
import pymc as pm
import pytensor
import pytest
from helpers import CRIME, PYTHON, allowing, delaunay, ep, exact, flat, frame, made_up_fit, nuts
from scipy import stats
from scipy.special import expit

import carpm
from carpm import CarpmError, CarpmWarning, IntrinsicStructure, Neighbors, compat, models
from carpm.models.recipe import recipe_of

W = Neighbors(delaunay(12), range(12))
TWO = [W, W.higher_order(2, exact=True)]
DATA = frame(12).assign(k=[0, 3, 1, 2, 9, 4, 2, 7, 0, 5, 1, 6], people=np.arange(9.0, 21), g=list("abc") * 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: carpm.ICAR("u", W, tau=100), r"ICAR takes no tau=.*sigma=tau\*\*-0.5"),
        (lambda: carpm.CAR.dist(W, 0.5, sd=2), "Write sigma="),
        (lambda: carpm.ICAR("u", W, mu=1), "Add the mean"),
        (lambda: carpm.BYM2("u", W, 0.5, sigam=1), "Did you mean 'sigma'"),
        (lambda: carpm.TorusCAR("u", 3, 3, 0.1, 0.1, observe=np.ones(9)), "Did you mean 'observed'"),
        (lambda: carpm.priors.PCSigma("s", u=2), "PCSigma takes no u="),
        (lambda: carpm.priors.ModifiedJeffreys("r", W, powr=0.2), "Did you mean 'power'"),
        (lambda: carpm.CAR.dist(TWO, [0.1, 0.1], logdet="eigenvalues"), "list of graphs"),
        (lambda: models.car("y ~ x", DATA, TWO, logdet="nonsense"), "not one of"),
        (lambda: models.car("y ~ x", DATA, TWO, power=0.2), "no power="),
        (lambda: models.glmm("k ~ x", DATA, W, kind="nonsense"), "not one of"),
        (lambda: carpm.calibrate(W, "icar", tau_c=1, kind="nonsense"), "not one of"),
        (lambda: carpm.mle(models.car("y ~ x", DATA, W)).summary(95), "between 0 and 1"),
        (lambda: carpm.impacts(m := models.spatial_lag("y ~ x", DATA, W), carpm.mle(m), 95), "between 0 and 1"),
        (lambda: carpm.neighbor_correlation(m := models.car("y ~ x", DATA, W), exact(m, 5), 0), "between 0 and 1"),
        (lambda: models.autologistic("k ~ x", DATA, W, trials=None), "above the trials"),
    ],
)
def test_an_argument_that_cannot_be_honoured_is_refused(call, message):
    with pm.Model(), pytest.raises(CarpmError, match=message):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: models.glmm("k ~ x", DATA, W, kind="homogeneous"),
        lambda: models.glmm("k ~ x", DATA, W, scale=False),
        lambda: models.car("y ~ x", DATA, W, prior="uniform", power=0.2),
        lambda: models.sar("y ~ x", DATA, W, prior="uniform", priors={"rho": pm.Uniform.dist()}),
        lambda: models.icar("y ~ x", DATA, W, prior="gamma_best", priors={"tau_c": pm.Exponential.dist(1)}),
        lambda: exact(models.car("y ~ x", DATA, W), 5, callback=print),
    ],
)
def test_an_argument_that_changes_nothing_is_pointed_out(call):
    with pytest.warns(CarpmWarning, match="Leave (it|that) out"):
        call()


def test_a_misspelt_option_of_nuts_is_refused():
    model = models.car("y ~ x", DATA, W)
    with pytest.raises(TypeError, match="Did you mean 'target_accept'"):
        nuts(model, target_acept=0.99)
    if compat.PYMC_5:
        assert "nuts_sampler" not in compat.nuts_options(pm.sample, model, {"step_scale": 0.1}, [])
        with pytest.raises(CarpmError, match="max_treedepth"):
            nuts(model, nuts_sampler="nutpie", max_treedepth=3)


def test_a_field_of_the_rates_kind_takes_the_exposure():
    model = models.glmm("k ~ x", DATA, W, field="car", kind="rates", exposure="people")
    field = recipe_of(model).effect.field
    Q = sum(c * term for c, term in zip(field.coefficients(0.1), field.terms))
    assert Q.toarray() == pytest.approx(dense.car(W.sparse.toarray(), 0.1, "rates", DATA.people.to_numpy()))
    tail = 1 - np.exp(pm.logcdf(model["sigma"], stats.gmean(DATA.people) ** 0.5).eval(mode=PYTHON))
    assert tail == pytest.approx(0.01)


@pytest.mark.parametrize("floatX", ["float64", "float32"])
@pytest.mark.parametrize("large", [70_000, 5_000_000_001])
def test_large_counts_are_kept(floatX, large):
    data = DATA.assign(k=DATA.k + large, people=2 * large)
    with pytensor.config.change_flags(floatX=floatX):
        built = [
            models.glmm("k ~ 1", data, W, exposure="people"),
            models.glmm("k ~ 1", data, W, family="binomial", trials="people"),
            models.car("k ~ 1", data, W),
            pm.Model(),
            pm.Model(),
        ]
        with built[-2]:
            carpm.AutoPoisson("y", W, -1e-12, np.log(large), observed=data.k)
        with built[-1]:
            carpm.CircularCAR("y", 12, 0.5, observed=data.k.to_numpy())
    for model in built:
        assert model.rvs_to_values[model["y"]].data.tolist() == data.k.tolist()
    for model, rate in zip(built, (np.exp, expit)):
        fit = ep(model, 2)
        assert rate(flat(fit, "beta") + flat(fit, "spatial")) == pytest.approx(0.5, rel=0.02)


def test_what_is_cached_on_a_graph_cannot_be_edited():
    structure = IntrinsicStructure.from_graph(W)
    for matrix in (structure.matrix, structure.scaled().matrix, W.sparse, pickle.loads(pickle.dumps(W)).sparse):
        with pytest.raises(ValueError, match="read-only"):
            matrix.data *= 2
    with pytest.raises(AttributeError):
        structure.matrix = 2 * structure.matrix
    structure.matrix.data = 2 * structure.matrix.data
    assert IntrinsicStructure.from_graph(W).matrix.toarray() == pytest.approx(dense.laplacian(W.sparse.toarray()))


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "zero_inflated_poisson", "binomial"])
@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_with_no_cases_is_named(family, level):
    options = {"family": family, "trials" if family == "binomial" else "exposure": "people"}
    areas = ", ".join(map(str, DATA.index[DATA.g == level]))
    for seed in range(5):
        counts = np.random.default_rng(seed).poisson(10.0 ** (2 * seed), 12) + 1
        data = DATA.assign(k=counts * (DATA.g != level), people=3 * counts)
        with pytest.raises(CarpmError, match=rf"no finite estimate of .*g\[T.c\].*no cases.*\(areas {areas}\)"):
            models.glmm("k ~ x + g", data, W, **options)
    assert "beta" in models.glmm("k ~ x + g", data, W, priors={"beta": pm.Normal.dist(0, 5)}, **options).named_vars


@pytest.mark.parametrize("template", [models.car, models.glmm])
@pytest.mark.parametrize("level", ["A", "z"])
def test_a_level_seen_only_in_a_row_to_predict_is_named(template, level):
    data = DATA.assign(k=DATA.k.mask(DATA.index == 4), g=DATA.g.mask(DATA.index == 4, level))
    with pytest.raises(CarpmError, match=r"only in rows with no response.*\(areas 4\)"):
        template("k ~ g", data, W)


@allowing("have no count", "have no row with covariates")
@pytest.mark.parametrize(
    "options",
    [
        {"exposure": "people"},
        {"exposure": "people", "censored": (1, 2)},
        {"family": "binomial", "trials": "people"},
        {"exposure": "people", "field": "car", "kind": "rates"},
    ],
)
def test_a_row_from_a_left_join_is_an_unobserved_area(options):
    joined = DATA[["x"]].join(DATA[["k", "people"]].drop(index=4))
    joined.loc[7, "k"] = np.nan
    fit = made_up_fit(models.glmm("k ~ 1", joined, W, **options))
    expected = made_up_fit(models.glmm("k ~ 1", joined.drop(index=4), W, **options))
    for group in ("posterior", "log_likelihood"):
        assert compat.group(fit, group).equals(compat.group(expected, group))
    assert (
        carpm.expected_counts(joined.join(DATA.g.drop(index=4)), "k", "people", "g").isna().tolist()
        == (DATA.index == 4).tolist()
    )


@allowing("have no response", "have no row with covariates")
def test_a_rate_from_a_left_join_is_an_unobserved_area(columbus):
    data, graph = columbus
    tables = data.drop(index=4), data.assign(CRIME=data.CRIME.drop(index=4), AREA=data.AREA.drop(index=4))
    built = [models.car(CRIME, table, graph, kind="rates", exposure="AREA") for table in tables]
    assert carpm.model_probabilities(dict(enumerate(built))).probability.tolist() == pytest.approx([0.5, 0.5])
    assert "y_missing" not in exact(built[1], 5).posterior


@pytest.mark.one_version
@allowing("may not have converged")
@pytest.mark.slow
def test_a_missing_count_is_predicted_without_keeping_the_field():
    model = models.glmm("k ~ x", DATA.assign(k=DATA.k.mask(DATA.index == 4)), W, field="icar")
    lean, whole = (nuts(model, draws=50, tune=50, per_area=kept) for kept in (False, True))
    assert set(lean.posterior.data_vars) == {"beta", "sigma", "y_missing"}
    assert set(whole.posterior.data_vars) == {"beta", "sigma", "y_missing", "spatial", "structured"}
    assert np.array_equal(flat(lean, "y_missing"), flat(whole, "y_missing"))
