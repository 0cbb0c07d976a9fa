"""Models written by hand, fitted by expectation propagation."""

from functools import wraps

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import allowing, assert_near, ep, flat
from scipy import stats
from scipy.special import expit

import carpm
from carpm import CarpmError, CarpmWarning, Neighbors, compat

W = Neighbors(Neighbors.lattice(1, 4), list("abcd"))
SLACK = 0.05  # standard deviations, that the approximation may add to a mean


def assert_matches(fit, prior_draws, log_likelihood):
    """The reference is importance sampling from the prior."""
    weights = np.exp(log_likelihood - log_likelihood.max())
    weights /= weights.sum()
    error = np.sqrt(weights @ weights + 1 / len(flat(fit, next(iter(prior_draws)))))
    for name, draws in prior_draws.items():
        mean = weights @ draws
        sd = np.sqrt(weights @ (draws - mean) ** 2)
        gaps = np.abs([flat(fit, name).mean(axis=0) - mean, flat(fit, name).std(axis=0) - sd]) / sd
        assert_near(np.maximum(gaps - SLACK, 0), 0, error)


@pytest.mark.slow
def test_two_likelihoods_share_a_field_through_a_loading():
    counts, times = np.array([9, 4, np.nan, 12]), np.array([0.3, 2, 1.1, 2])
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        u = carpm.Leroux("u", W, 0.5, pm.LogNormal("sigma", -1, 0.3))
        risk = pm.Deterministic("risk", pt.exp(pm.Normal("a", 0, 0.5) + u))
        pm.Poisson("y", pm.Data("E", np.full(4, 8.0), dims="area") * risk, observed=counts, dims="area")
        lifetimes = pm.Weibull.dist(pm.LogNormal("shape", 0, 0.3), pt.exp(pm.Normal("loading", 1, 0.5) * u))
        pm.Censored("t", lifetimes, None, 2, observed=times)
    found, fit = carpm.explain(model), ep(model)
    assert (set(found.latent), set(found.hyperparameters)) == ({"a", "u"}, {"sigma", "shape", "loading"})
    rng, n, A = np.random.default_rng(0), 400_000, W.sparse.toarray()
    a, loading, log_sigma, log_shape = rng.normal([0, 1, -1, 0], [0.5, 0.5, 0.3, 0.3], (n, 4)).T[..., None]
    u = np.exp(log_sigma) * rng.multivariate_normal(np.zeros(4), np.linalg.inv((np.diag(A.sum(0) + 1) - A) / 2), n)
    weibull = stats.weibull_min(np.exp(log_shape), scale=np.exp(loading * u))
    of_times = np.where(times < 2, weibull.logpdf(times), weibull.logsf(times))
    total = of_times.sum(1) + np.nansum(stats.poisson.logpmf(counts, 8 * np.exp(a + u)), axis=1)
    draws = {"a": a, "loading": loading, "sigma": np.exp(log_sigma), "shape": np.exp(log_shape), "u": u}
    assert_matches(fit, draws | {"risk": np.exp(a + u), "y_unobserved": rng.poisson(8 * np.exp(a + u[:, 2:3]))}, total)
    first = stats.weibull_min(flat(fit, "shape")[0], scale=np.exp(flat(fit, "loading")[0] * flat(fit, "u")[0]))
    stored = flat(fit, "t_held_out" if "t_held_out" in fit.log_likelihood else "t", "log_likelihood")[0]
    assert stored == pytest.approx(np.where(times < 2, first.logpdf(times), first.logsf(times)))
    assert carpm.area_summary(fit, "risk").index.tolist() == list("abcd") and "E" in compat.group(fit, "constant_data")


@pytest.mark.one_version
@pytest.mark.slow
def test_ordinal_rows_that_share_a_predictor():
    area, levels = np.repeat(range(4), 3), np.array([0, 0, 1, 1, 2, 0, 2, 2, 1, 2, 1, 2])
    with pm.Model() as model:
        cuts = pm.Normal("cuts", [-1, 1], transform=pm.distributions.transforms.ordered, initval=np.array([-1.0, 1]))
        pm.OrderedLogistic("y", pm.Normal("u", shape=4)[area], cuts, observed=levels, compute_p=False)
    draws = np.random.default_rng(0).normal([-1, 1, 0, 0, 0, 0], 1, (200_000, 6))
    cuts, u = np.hsplit(draws[draws[:, 0] < draws[:, 1]], [2])
    ends = np.pad(cuts, ((0, 0), (1, 1)), constant_values=((0, 0), (-np.inf, np.inf)))
    chances = expit(ends[:, levels + 1] - u[:, area]) - expit(ends[:, levels] - u[:, area])
    assert_matches(ep(model), {"cuts": cuts, "u": u}, np.log(chances).sum(axis=1))


def test_a_regression_in_large_units_with_no_hyperparameter():
    x, y = np.arange(2000.0, 2008), 1e5 * np.array([3, 1, 4, 1, 5, 9, 2, 6])
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("a") + pm.Flat("b") * x, 2e5, observed=y)
    slopes, sd = flat(ep(model, 100), "b"), 2e5 / np.sqrt(8 * x.var())
    assert_near(np.array([slopes.mean(), slopes.std()]), [np.polyfit(x, y, 1)[0], sd], sd / 20)


@pytest.mark.one_version
@pytest.mark.slow
@allowing("may be inaccurate")
def test_the_higher_of_two_modes_is_found():
    """One count is an outlier, which either σ must allow or the model must ignore."""
    counts, expected = np.append(np.random.default_rng(1).poisson(50, 24), 12), np.append(np.full(24, 50), 0.001)
    with pm.Model() as model:
        sigma = pm.Exponential("sigma", 4.6, initval=0.05)
        pm.Poisson("y", expected * pt.exp(pm.Normal("u", 0, sigma, shape=25)), observed=counts)
    sigmas, u = np.geomspace(0.01, 5, 400), np.linspace(-12, 12, 24_001)[:, None]
    rows = stats.norm.pdf(u.T, 0, sigmas[:, None]) @ stats.poisson.pmf(counts, expected * np.exp(u))
    assert_matches(ep(model), {"sigma": sigmas}, np.log(rows + 1e-300).sum(axis=1) - 4.6 * sigmas + np.log(sigmas))


def test_what_it_cannot_do_is_said():
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(pm.Normal("a", 0, 10)), observed=[0, 0, 0])
    with pytest.warns(CarpmWarning, match="skewness"):
        assert ep(model, 5).posterior.attrs["doubts"]
    with pm.Model() as model:
        pm.Poisson("y", pm.Normal("a", 1, 3), observed=[0, 1, 0])
    with pytest.raises(CarpmError, match="method='nuts'"):
        ep(model, 5)


@pytest.mark.parametrize("unit", [1, 1e10])
def test_censored_rows_count_where_the_prior_mean_makes_them_flat(unit):
    with pm.Model() as model:
        rows = pm.Normal.dist(pm.Flat("a"), unit)
        pm.Censored("y", rows, 50 * unit, None, observed=unit * np.array([50] * 8 + [50.5, 51]))
    a = np.linspace(44, 54, 20_001)
    total = 8 * stats.norm.logcdf(50 - a) + stats.norm.logpdf(50.5 - a) + stats.norm.logpdf(51 - a)
    assert_matches(ep(model, 100), {"a": unit * a}, total)


@pytest.mark.slow
def test_an_ordered_probit_of_an_uncentred_covariate():
    x, y = np.array([40.0, 45, 50, 55, 60, 65]), np.array([0, 1, 0, 2, 1, 2])
    with pm.Model() as model:
        pm.OrderedProbit("y", pm.Normal("a", -5) + pm.Normal("b", 0.1, 0.03) * x, np.array([-0.5, 0.5]), observed=y)
    a, b = np.random.default_rng(0).normal([-5, 0.1], [1, 0.03], (200_000, 2)).T[..., None]
    ends = np.array([-np.inf, -0.5, 0.5, np.inf])
    chances = stats.norm.cdf(ends[y + 1] - a - b * x) - stats.norm.cdf(ends[y] - a - b * x)
    assert_matches(ep(model), {"a": a, "b": b}, np.log(chances + 1e-300).sum(axis=1))


@pytest.mark.one_version
@pytest.mark.slow
def test_loadings_have_both_signs():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(30, 1)) * [1, -0.8] + 0.3 * rng.normal(size=(30, 2))
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("f", shape=(30, 1)) * pm.Normal("loading", shape=2), 0.3, observed=y)
    fit = ep(model)
    assert_near((flat(fit, "loading")[:, 0] > 0).mean(), 0.5, 0.5 / 4000**0.5)


def test_a_distant_second_mode_is_a_doubt():
    with pm.Model() as model:
        pm.StudentT("y", nu=3, mu=pm.Normal("a", 0, 20), sigma=1, observed=[0, 0.3, -0.2, 15, 15.2, 14.7])
    with pytest.warns(CarpmWarning, match="far from log-concave"):
        ep(model, 5)


def test_auto_hands_a_doubt_to_nuts_and_says_so(monkeypatch):
    class Ran(Exception):
        pass

    @wraps(pm.sample)
    def stop(**options):
        raise Ran

    monkeypatch.setattr(pm, "sample", stop)
    with pm.Model() as doubtful:
        pm.Poisson("y", pt.exp(pm.Normal("a", 0, 10)), observed=[0, 0, 0])
    with pytest.warns(CarpmWarning, match="NUTS was run.*skewness"), pytest.raises(Ran):
        carpm.sample(doubtful, 5, progressbar=False)
    with pm.Model():
        pm.Poisson("y", pt.exp(pm.Normal("a", 0, 10)), observed=[30, 20, 25])
        assert carpm.sample(draws=5, progressbar=False).posterior.attrs["method"] == "ep"
        with pytest.raises(Ran):
            carpm.sample(draws=5, tune=5)


FIRST, SECOND, COUNTY = np.array([0.4, -0.3, 1.2, 2.0]), np.array([0.1, 0.9, -0.2, 1.0, 1.7]), np.array([0, 1, 1, 2, 3])
SIGMAS = np.linspace(0.002, 6, 1500)


def two_outcomes(rho=0.8):
    with pm.Model(coords={"area": W.ids}) as model:
        u = carpm.Leroux("u", W, rho, pm.HalfNormal("sigma"))
        pm.Normal("first", pm.Normal("a") + u, 0.5, observed=FIRST, dims="area")
        pm.Normal("second", u[COUNTY], 0.7, observed=SECOND)
    return model


def dense_evidence(rows, rho=0.8):
    """Of some of the nine responses, by quadrature over σ."""
    A, areas = W.sparse.toarray(), np.append(np.arange(4), COUNTY)
    field = np.linalg.inv(rho * (np.diag(A.sum(0)) - A) + (1 - rho) * np.eye(4))[np.ix_(areas, areas)]
    is_first = np.arange(9) < 4
    rest = np.outer(is_first, is_first) + np.diag(np.where(is_first, 0.25, 0.49))
    covariances, y = (SIGMAS[:, None, None] ** 2 * field + rest)[:, rows][:, :, rows], np.append(FIRST, SECOND)[rows]
    logs = -(np.linalg.inv(covariances) @ y @ y + np.linalg.slogdet(2 * np.pi * covariances)[1]) / 2
    return np.log(np.exp(logs) @ stats.halfnorm.pdf(SIGMAS) * (SIGMAS[1] - SIGMAS[0]))


def test_the_evidence_of_two_outcomes():
    wanted = [dense_evidence(np.arange(9), rho) for rho in (0.8, 0.1)]
    assert carpm.log_marginal_likelihood(two_outcomes()) == pytest.approx(wanted[0], abs=0.01)
    found = carpm.model_probabilities({"smooth": two_outcomes(), "rough": two_outcomes(0.1)})
    assert found.loc["smooth", "probability"] == pytest.approx(expit(wanted[0] - wanted[1]), abs=0.005)


@allowing("ten groups", "unreliable")
def test_leaving_out_rows_and_groups_of_two_outcomes():
    model, rows, areas = two_outcomes(), np.arange(9), np.append(np.arange(4), COUNTY)
    fit, total = ep(model, 50), dense_evidence(rows)
    table = carpm.loo(model, fit, progressbar=False)
    assert table["elpd"].to_numpy() == pytest.approx([total - dense_evidence(rows != k) for k in rows], abs=0.02)
    rests = [areas != area for area in areas]
    wanted = [dense_evidence(rest | (rows == k)) - dense_evidence(rest) for k, rest in enumerate(rests)]
    assert carpm.loo(model, fit, by=areas, progressbar=False)["elpd"].to_numpy() == pytest.approx(wanted, abs=0.02)
    rough = two_outcomes(0.1)
    scores = carpm.compare({"smooth": (model, fit), "rough": (rough, ep(rough, 50))}, progressbar=False)
    assert scores.loc["smooth", "elpd"] == pytest.approx(table["elpd"].sum())


@pytest.mark.slow
@pytest.mark.one_version
def test_moran_check_sees_the_pattern_that_a_field_removes():
    grid, trend = Neighbors.lattice(7, 7), np.repeat(np.linspace(-1, 1, 7), 7)
    counts, found = np.random.default_rng(0).poisson(30 * np.exp(trend)), {}
    for has_field in (False, True):
        with pm.Model() as model:
            u = carpm.ICAR("u", grid, pm.HalfNormal("sigma")) if has_field else np.zeros(49)
            pm.Poisson("y", 30 * pt.exp(pm.Normal("a") + u), observed=counts)
        found[has_field] = carpm.moran_check(model, ep(model, 100), grid, random_seed=1)
    assert found[False].p_value < 0.01 < found[True].p_value


@pytest.mark.slow
@pytest.mark.one_version
def test_nuts_mixes_on_centred_varying_slopes():
    graph = carpm.datasets.neighbors("nc_sids")
    data = graph.align(carpm.datasets.load("nc_sids"))
    x, expected = stats.zscore(data.NWBIR74 / data.BIR74), carpm.expected_counts(data, "SID74", "BIR74").to_numpy()
    with pm.Model() as model:
        field = carpm.ICAR("field", graph, sigma=pm.HalfNormal("sigma", 0.5, shape=2), scale=True)
        beta = pm.Normal("mean", shape=(2, 1)) + field
        pm.Poisson("y", expected * pt.exp(beta[0] + beta[1] * np.asarray(x)), observed=data.SID74.to_numpy())
    by_nuts = carpm.sample(model, method="nuts", random_seed=1, progressbar=False)
    ours, theirs = (carpm.summary(fit, ["sigma", "mean"]) for fit in (by_nuts, ep(model)))
    assert ours["ess_bulk"].min() > 400
    gaps = np.abs(ours["mean"] - theirs["mean"]) / ours["sd"]
    assert_near(np.maximum(gaps - SLACK, 0).to_numpy(), 0, np.sqrt(1 / ours["ess_bulk"].to_numpy() + 1 / 4000))


def test_a_response_is_of_the_area_that_it_reads_or_names():
    def scores(order, y, **dims):
        with pm.Model(coords={"row": W.ids[order]}) as model:
            pm.Normal("y", carpm.Leroux("u", W, 0.9)[order], 0.5, observed=y[order], **dims)
        return carpm.loo(model, ep(model, 5), neighbors=True, progressbar=False)["elpd"]

    A, order = W.sparse.toarray(), np.array([2, 0, 3, 1])
    covariance = np.linalg.inv(0.9 * (np.diag(A.sum(0)) - A) + 0.1 * np.eye(4)) + 0.25 * np.eye(4)

    def density(rows):
        return stats.multivariate_normal.logpdf(FIRST[rows], cov=covariance[np.ix_(rows, rows)])

    wanted = np.array([density([k, *far]) - density(far) for k, far in enumerate([[2, 3], [3], [0], [0, 1]])])
    assert scores(order, FIRST).to_numpy() == pytest.approx(wanted[order], abs=1e-6)
    with pytest.warns(pm.exceptions.ImputationWarning):
        found = scores(order, np.where(np.arange(4) == 1, np.nan, FIRST), dims="row")
    assert found.index.tolist() == list("cad") and found["a"] == pytest.approx(wanted[0], abs=1e-6)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a"), observed=FIRST[order])
    with pytest.raises(CarpmError, match="which area each value of y"):
        carpm.moran_check(model, ep(model, 5), W)
