"""Expectation propagation as users meet it."""

import signal
import threading
import time
from concurrent.futures import CancelledError
from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.compile.mode
import pytest
from helpers import PYTHON, assert_near, dataset, ep, flat, made_up_fit, no_warning, one_in, pointwise_loo
from scipy import stats
from scipy.special import softmax
from small_map import DATA, FAMILIES, FIELDS, W, build

import carpm
from carpm import CarpmError, CarpmWarning, Neighbors, models
from carpm.base import checkpoint
from carpm.inference import approximate
from carpm.latent import nodes


def sids(**options):
    return models.glmm("SID74 ~ I(NWBIR74 / BIR74)", *dataset("nc_sids"), **{"exposure": "BIR74"} | options)


@pytest.mark.parametrize(("family", "field"), one_in(3, list(zip(FAMILIES, [*FIELDS, None])), touch_pymc=True))
def test_a_fit_has_the_variables_of_the_model_and_compiles_nothing(family, field, monkeypatch, tmp_path):
    response = FAMILIES[family][0]
    model = build(family, field, DATA.assign(**{response: DATA[response].mask(DATA.index == 4)}))
    expected = made_up_fit(model)
    monkeypatch.setattr(pytensor.compile.mode.Mode, "optimizer", property(lambda _: pytest.fail("It compiled.")))
    ep(model, 50).to_netcdf(str(tmp_path / "fit.nc"))
    fit = az.from_netcdf(str(tmp_path / "fit.nc"))
    for group in ("posterior", "log_likelihood", "observed_data"):
        ours, theirs = ({name: v.dims for name, v in f[group].data_vars.items()} for f in (fit, expected))
        assert ours == theirs
    assert (fit.posterior.attrs["method"], fit.posterior.attrs["approximation"]) == ("ep", "expectation propagation")
    assert np.isfinite(carpm.summary(fit)["median"]).all()


def test_draws_are_independent_and_keep_the_constraints():
    fit = ep(build("poisson", "bym2"))
    for values in (flat(fit, "sigma"), flat(fit, "beta")[:, 1], flat(fit, "spatial")[:, 0]):
        assert_near(stats.spearmanr(values[1:], values[:-1]).statistic, 0, len(values) ** -0.5)
    field = flat(fit, "structured")
    assert np.abs([field[:, :9].sum(axis=1), field[:, 9:11].sum(axis=1)]).max() < 1e-8


def test_skewness_is_that_of_the_exact_posterior():
    """With a flat intercept and no field, the rate is gamma. A normal would miss its ends by 0.2 sd."""
    data = pd.DataFrame({"y": [1, 0, 2, 0, 1, 0, 3, 1]})
    found = flat(ep(models.glmm("y ~ 1", data, field=None), 10_000), "beta")[:, 0]
    exact, levels = stats.loggamma(8, loc=-np.log(8)), [0.025, 0.5, 0.975]
    assert np.quantile(found, levels) == pytest.approx(exact.ppf(levels), abs=0.05 * exact.std())


def test_threads_change_nothing(monkeypatch):
    monkeypatch.setattr(approximate, "THREADS_FROM", 0)
    one, three = (ep(sids(), 200, cores=cores) for cores in (1, 3))
    for group in ("posterior", "log_likelihood"):
        assert all(values.equals(three[group][name]) for name, values in one[group].data_vars.items())
    assert not np.array_equal(flat(one, "beta"), flat(ep(sids(), 200, random_seed=2), "beta"))


def test_ctrl_c_stops_the_threads_and_leaves_the_model_whole(monkeypatch):
    model, solve, stopped, threads = sids(), nodes._solve, [], threading.active_count()
    once = threading.Lock()

    def interrupted(*arguments):
        if threading.current_thread() is threading.main_thread():
            return solve(*arguments)
        if once.acquire(blocking=False):
            time.sleep(0.5)  # until the pool has started its threads
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        try:
            for _ in range(3000):
                checkpoint()
                time.sleep(0.01)
        except CancelledError:
            stopped.append(True)
            raise

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(approximate, "THREADS_FROM", 0)
        patch.setattr(nodes, "_solve", interrupted)
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
        try:
            ep(model, cores=2)
        finally:
            signal.signal(signal.SIGINT, handler)
    assert stopped and threading.active_count() <= threads
    assert np.array_equal(flat(ep(model, 50), "beta"), flat(ep(sids(), 50), "beta"))


@pytest.mark.parametrize("censored", one_in(2, [None, [0, 2]]))
def test_marginals_stand_in_for_the_draws(censored, tmp_path):
    data, graph = dataset("nc_sids")
    data = data.assign(y=data.SID74.mask((data.SID74 < 3) & bool(censored)))
    model = models.glmm("y ~ I(NWBIR74 / BIR74)", data, graph, exposure="BIR74", censored=censored)
    whole = ep(model)
    ep(model, per_area=False).to_netcdf(str(tmp_path / "fit.nc"))
    small = az.from_netcdf(str(tmp_path / "fit.nc"))
    assert "spatial" not in small.posterior
    for table_of in (
        lambda fit: carpm.area_summary(fit, threshold=0.1, level=0.8),
        lambda fit: carpm.relative_risk(model, fit, 1.1),
        lambda fit: carpm.relative_risk(model, fit, 0.002, baseline=1, adjusted=True),
    ):
        ours, theirs = table_of(small), table_of(whole)
        assert ours.index.equals(theirs.index) and ours.columns.equals(theirs.columns)
        # The draws are the same ones, so only the bins part them.
        assert ours[["mean", "sd"]].to_numpy() == pytest.approx(theirs[["mean", "sd"]].to_numpy())
        assert ((ours - theirs)[["median", "lower", "upper"]].abs().max(axis=1) < 0.1 * theirs.sd).all()
        assert ours.exceedance.to_numpy() == pytest.approx(theirs.exceedance.to_numpy(), abs=0.01)


@pytest.mark.parametrize("field", ["bym2", "icar"])
def test_huge_counts_fix_their_rates_and_keep_their_leave_one_out(field):
    """Each rate is then gamma, and the cavities and the draws are two ways to one density."""
    down, across = np.divmod(np.arange(100), 10)
    rng = np.random.default_rng(0)
    y = rng.poisson(1e8 * np.exp(0.3 * np.sin(down / 2) * np.cos(across / 3) + 0.1 * rng.normal(size=100)))
    model = models.glmm("y ~ 1", pd.DataFrame({"y": y}), Neighbors.lattice(10, 10), field=field)
    fit = ep(model)
    errors = (flat(fit, "beta") + flat(fit, "spatial") - np.log(y)) * np.sqrt(y)
    assert_near(errors.mean(axis=0), 0, 4000**-0.5)
    assert_near(errors.std(axis=0), 1, 8000**-0.5)
    from_cavities = pointwise_loo(fit)[0]
    from_draws = pointwise_loo(carpm.add_per_area(model, fit))[0]
    assert not np.array_equal(from_cavities, from_draws)
    assert from_cavities.sum() == pytest.approx(from_draws.sum(), abs=1)


@pytest.mark.parametrize(
    "priors",
    [
        lambda: {"sigma": pm.Censored.dist(pm.HalfNormal.dist(1), None, 0.4)},
        lambda: {"sigma": pm.DiracDelta.dist(0.4)},
        lambda: {"beta": pm.Normal.dist(0, pm.HalfNormal.dist(1))},
        lambda: {"sigma": pm.HalfNormal.dist(pm.Exponential.dist(1))},
        lambda: {"beta": pm.Normal.dist(0, [5, -1])},
        lambda: {"beta": pm.MvNormal.dist([0, 0], [[1, 2], [2, 1]])},
    ],
)
def test_a_prior_with_no_density_is_refused(priors):
    with pytest.raises(CarpmError, match="method='nuts'"):
        ep(build("poisson", "icar", priors=priors()))


def test_an_effect_held_at_zero_never_exceeds_it():
    for per_area in (True, False):
        assert carpm.area_summary(ep(build("poisson", "icar", scale=False), per_area=per_area)).exceedance[11] == 0
        fit = carpm.sample(models.icar("y ~ x", DATA, W, parts="pooled"), per_area=per_area, random_seed=1)
        assert carpm.area_summary(fit).exceedance[11] == 0


def test_a_baseline_and_a_threshold_by_area_are_matched_by_id():
    model, by_area = build("poisson", "icar"), pd.Series(np.linspace(0.5, 1.5, 12))
    for per_area in (True, False):
        fit = ep(model, 200, per_area=per_area)
        found = carpm.relative_risk(model, fit, by_area[::-1], baseline=by_area[::-1] / 4)
        assert found.loc[3].to_numpy() == pytest.approx(
            carpm.relative_risk(model, fit, by_area[3], baseline=by_area[3] / 4).loc[3].to_numpy()
        )


def test_predictive_sampling_leaves_the_model_as_it_was():
    model = build("poisson", None)
    pm.sample_posterior_predictive(ep(model, 5), model, progressbar=False, compile_kwargs={"mode": PYTHON})
    assert len(model.observed_RVs) == 1 and model.is_unchanged()


def test_other_models_are_sent_to_nuts():
    with pm.Model() as own:
        pm.Normal("x")
    for model in (own, models.car("y ~ x", DATA, W)):
        with pytest.raises(CarpmError, match=r"(?i)nuts"):
            ep(model)


def test_ordinary_data_give_no_warning():
    model = sids()
    with no_warning():
        assert ep(model).posterior.attrs["doubts"] == ""


def test_a_negative_binomial_with_only_an_intercept_needs_no_fallback():
    y = np.random.default_rng(0).negative_binomial(3, 0.2, 400)
    fit = ep(models.glmm("y ~ 1", pd.DataFrame({"y": y}), None, family="negative_binomial", field="none"), 250)
    # Under a flat prior the intercept is near the log of the mean, to second order in its standard error.
    error = y.std() / y.mean() / 20
    assert abs(float(fit.posterior.beta.mean()) - np.log(y.mean())) < 4.5 * error / 1000**0.5 + error**2


def one_case():
    return models.glmm("y ~ 1", pd.DataFrame({"y": np.arange(36) == 7}).astype(int), Neighbors.lattice(6, 6))


def test_two_modes_have_the_weights_of_their_evidence():
    parts = [partial(pm.LogNormal.dist, np.log(centre), 0.1) for centre in (0.12, 0.4)]
    share = softmax([carpm.log_marginal_likelihood(sids(field="icar", priors={"sigma": part()})) for part in parts])[0]
    fit = ep(sids(field="icar", priors={"sigma": pm.Mixture.dist([0.5, 0.5], [part() for part in parts])}))
    assert 0.1 < share < 0.9
    assert_near((flat(fit, "sigma") < 0.22).mean(), share, np.sqrt(share * (1 - share) / 4000))


@pytest.mark.parametrize(
    ("make", "patch", "message"),
    [
        (one_case, None, "skewness"),
        (sids, ("carpm.latent.expectation_propagation.TOLERANCE", 0), "did not settle"),
        (sids, ("carpm.hyperparameters.posterior.MOST_CHANGE", 0), "do not cover"),
    ],
)
def test_it_checks_itself(make, patch, message, monkeypatch):
    if patch:
        monkeypatch.setattr(*patch)
        monkeypatch.setattr("carpm.latent.expectation_propagation.COLD_SWEEPS", 6)
    with pytest.warns(CarpmWarning, match=f"{message}.*NUTS"):
        assert message in ep(make(), 100).posterior.attrs["doubts"]


def test_points_that_miss_the_posterior_are_refused(monkeypatch):
    monkeypatch.setattr("carpm.hyperparameters.posterior.MOST_NODES_PER_DIMENSION", -1)
    with pytest.raises(CarpmError, match=r"do not cover.*nuts"):
        ep(sids(), 100)


def test_a_curve_is_compared_with_its_straight_line():
    def probabilities(*rights):
        built = {r: models.glmm(f"k ~ {r}", DATA.assign(x=DATA.x + 7), W, field=None, exposure="size") for r in rights}
        return carpm.model_probabilities(built)["probability"][list(rights)].tolist()

    assert probabilities("x", "s(x, k=4)") == pytest.approx(probabilities("x", "x + s(x, k=4)"), abs=1e-3)
    with pytest.raises(CarpmError, match="different designs"):
        probabilities("0 + x", "0 + I(x + 1)")


def test_a_proper_prior_beside_an_uncentred_column_is_pointed_out():
    def compare(shift, *rights):
        data, options = DATA.assign(x=DATA.x + shift), {"field": None, "priors": {"beta": pm.Normal.dist(0, 5)}}
        carpm.model_probabilities({r: models.glmm(f"k ~ {r}", data, W, exposure="size", **options) for r in rights})

    with pytest.warns(CarpmWarning, match="values of x lie far from zero"):
        compare(2000, "x", "s(x, k=4)")
    with no_warning():
        compare(0, "x", "s(x, k=4)")
        compare(20, "x", "x + center(size)")


def test_models_without_a_bayes_factor_are_refused():
    poisson, wide = build("poisson", None), {"beta": pm.Normal.dist(0, 5)}
    for other, message in [
        (build("poisson", None, DATA.assign(k=DATA.k + 1)), "different responses"),
        (models.glmm("k ~ 1", DATA, W, field=None, exposure="size"), "different designs"),
        (build("poisson", None, priors=wide), "flat prior on β and a proper one"),
        (models.glmm("k ~ x", DATA, W, family="gaussian"), "counts and a density"),
        (models.car("k ~ x", DATA, W), "Gaussian template"),
        (build("poisson", "icar", priors={"sigma": pm.HalfFlat.dist()}), "improper"),
    ]:
        with pytest.raises(CarpmError, match=message):
            carpm.model_probabilities({"a": poisson, "b": other})
