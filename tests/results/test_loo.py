import arviz as az
import dense
import dense_terms
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from dense_terms import PANEL, SEEN, measured
from helpers import (
    CRIME,
    allowing,
    assert_near,
    dataset,
    delaunay,
    ep,
    exact,
    flat,
    frame,
    importance_error,
    one_in,
    pieces,
    pointwise_loo,
)
from scipy import stats
from scipy.special import logsumexp, softmax
from small_map import FAMILIES

import carpm
from carpm import CarpmError, CarpmWarning, Neighbors, compat, models
from carpm.inference import fits
from carpm.latent import cross_validation

COLUMNS = ["elpd", "mean", "sd", "pit"]
N = 24
MAPS = {"connected": delaunay(N).toarray(), "pieces": pieces(N - 3, weighted=True)}
DATA = frame(N).assign(state=np.arange(N) % 4)
DATA["y"] += np.linalg.solve(np.eye(N) - 0.7 * dense.lag(MAPS["connected"], "weighted"), np.cos(np.arange(N)))


def whitening(name, A, value, kind="weighted"):
    """L, with L'L the precision."""
    if name == "icar":
        values, vectors = np.linalg.eigh(dense.laplacian(A))
        return (vectors * np.sqrt(np.where(values > 1e-9, 1 - 1 / (1 + value * np.abs(values)), 1))).T
    if name == "car":
        return np.linalg.cholesky(dense.car(A, value, kind)).T
    return np.eye(len(A)) - (name != "independent") * value * dense.lag(A, kind)


def refitted(y, X, roots, prior_mass, kept, i, is_lag=False):
    """Area i given the kept ones. At each point of a grid, the others' responses are more flat coefficients."""
    parts, freedom = [], kept.sum() - X.shape[1]
    for L in roots:
        columns = [X if is_lag else L @ X, L[:, ~kept & (np.arange(len(y)) != i)], -L[:, i], L[:, kept] @ y[kept]]
        R = np.linalg.qr(np.column_stack(columns), mode="r")
        *_, precision, residual = np.abs(np.diag(R))
        evidence = np.linalg.slogdet(L)[1] - np.log(np.abs(np.diag(R)[:-1])).sum() - freedom * np.log(residual)
        parts.append((evidence, R[-2, -1] / R[-2, -2], residual / precision / np.sqrt(freedom)))
    evidence, centre, scale = np.transpose(parts)
    weights, t = softmax(evidence + np.log(prior_mass)), stats.t(freedom, centre, scale)
    mean = weights @ centre
    sd = np.sqrt(weights @ (t.var() + (centre - mean) ** 2))
    return np.log(weights @ t.pdf(y[i])), mean, sd, weights @ t.cdf(y[i])


def left_out(scheme, A, i):
    if scheme == "state":
        return (DATA.state == DATA.state[i]).to_numpy()
    return (np.arange(N) == i) | ((A[i] > 0) & (scheme == "neighbors"))


def held_out(model, fit, scheme):
    return carpm.loo(model, fit, **{"state": {"by": "state"}, "neighbors": {"neighbors": True}}.get(scheme, {}))


@allowing("have no response")
@pytest.mark.parametrize("scheme", ["area", "state", "neighbors"])
@pytest.mark.parametrize(
    ("name", "map_name", "gaps", "options"),
    one_in(
        2,
        [
            ("independent", "connected", [3], {}),
            ("car", "connected", [], {}),
            ("car", "pieces", [3, 4, 21], {"kind": "homogeneous"}),
            ("sar", "connected", [3, 4], {"prior": "uniform"}),
            ("spatial_lag", "pieces", [], {}),
            ("spatial_lag", "connected", [5], {}),
            ("icar", "connected", [], {}),
            ("icar", "connected", [3, 4], {}),
        ],
    ),
)
def test_the_gaussian_templates_equal_dense_refits(name, map_name, gaps, options, scheme):
    A, kind, data = MAPS[map_name], options.get("kind", "weighted"), DATA.assign(y=DATA.y.mask(DATA.index.isin(gaps)))
    model = getattr(models, name)("y ~ x", data, Neighbors(A, range(N)), **options)
    table, seen, X = held_out(model, exact(model, 2), scheme), data.y.notna().to_numpy(), np.c_[np.ones(N), data.x]
    assert list(table.index) == list(data.index[seen]) and table.attrs["method"] == "exact"
    values, mass = dense.grid(None if name == "icar" else dense.bounds(A, kind), 22, 111)
    if name == "icar":
        mass = mass * [dense.keefe(dense.xi(A, X, seen), tau) for tau in values]
    elif "prior" not in options:
        mass = mass * np.sqrt([dense.jeffreys(A, rho, kind) for rho in values])
    roots = [whitening(name, A, value, kind) for value in values]
    for i in (0, 7, 17):
        expected = refitted(data.y.to_numpy(), X, roots, mass, seen & ~left_out(scheme, A, i), i, "lag" in name)
        assert table.loc[i, COLUMNS].to_numpy(float) == pytest.approx(expected, abs=2e-4)


def test_an_outlier_that_moves_the_posterior_far_is_followed():
    graph, rng = Neighbors.lattice(12, 12), np.random.default_rng(0)
    A, X = graph.sparse.toarray(), np.ones((144, 1))
    y = np.linalg.solve(np.eye(144) - 0.95 * dense.lag(A, "weighted"), rng.normal(size=144)) + 80 * np.eye(144)[50]
    model = models.sar("y ~ 1", pd.DataFrame({"y": y}), graph, prior="uniform")
    values, mass = dense.grid((-1, 1), 12, 161)
    expected = refitted(y, X, [whitening("sar", A, rho) for rho in values], mass, np.arange(144) != 50, 50)
    assert carpm.loo(model, exact(model, 2)).loc[50, COLUMNS].to_numpy() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("i", [0, N - 1])
@pytest.mark.parametrize("p", [1, 2])
def test_icar_with_an_island_takes_the_prior_of_a_refit(i, p):
    A, X, kept = np.pad(delaunay(N - 1).toarray(), (0, 1)), np.c_[np.ones(N), DATA.x][:, :p], np.arange(N) != i
    model = models.icar("y ~ x" if p == 2 else "y ~ 1", DATA, Neighbors(A, range(N)), parts="pooled")
    values, mass = dense.grid(None, 22, 111)
    mass = mass * [dense.keefe(dense.xi(A, X, kept), tau) for tau in values]
    expected = refitted(DATA.y.to_numpy(), X, [whitening("icar", A, tau) for tau in values], mass, kept, i)
    assert carpm.loo(model, exact(model, 2)).loc[i, COLUMNS].to_numpy() == pytest.approx(expected, abs=2e-4)


@allowing("have no response")
@pytest.mark.parametrize(("name", "prior"), [("car", "jeffreys_rule"), ("icar", "gamma_best")])
def test_other_priors_on_sigma_agree_with_carpms_own_refit(columbus, name, prior):
    data, graph = columbus
    options = {"prior": prior} | ({"kind": "homogeneous"} if name == "car" else {})
    model = getattr(models, name)(CRIME, data, graph, **options)
    row = carpm.loo(model, exact(model, 2)).iloc[20]
    without = getattr(models, name)(CRIME, data.assign(CRIME=data.CRIME.drop(row.name)), graph, **options)
    draws = flat(exact(without, per_area=False), "y_missing")[:, 0]
    estimates = np.array([draws, (draws - row["mean"]) ** 2, draws < row.observed])
    assert_near(estimates.mean(axis=1), [row["mean"], row.sd**2, row.pit], estimates.std(axis=1) / len(draws) ** 0.5)


@allowing("are NaN")
def test_what_cannot_be_predicted_is_nan():
    data, graph = DATA.assign(alone=DATA.index == 5), Neighbors(MAPS["connected"], range(N))
    model = models.car("y ~ x + alone", data, graph)
    with pytest.warns(CarpmWarning, match="results for 5 are NaN"):
        assert carpm.loo(model, exact(model, 2)).elpd.isna().tolist() == data.alone.tolist()
    model = models.car("y ~ C(state)", data, graph)
    with pytest.raises(CarpmError, match="Nothing can be predicted"):
        carpm.loo(model, exact(model, 2), by="state")
    # Only the island pins the intercept as ρ nears 1.
    model = models.sar("y ~ x", data, Neighbors(np.pad(delaunay(N - 1).toarray(), (0, 1)), range(N)))
    table = carpm.loo(model, exact(model, 2))
    assert table.sd.isna().tolist() == [False] * (N - 1) + [True] and table.elpd.notna().all()
    counts = models.glmm("k ~ alone", data.assign(alone=data.index < 3, k=[0, 0, 4] + [2] * (N - 3)), field=None)
    assert carpm.loo(counts, ep(counts, 2)).elpd.isna().tolist() == (data.index == 2).tolist()


@pytest.fixture
def refits(monkeypatch):
    """The folds that were refitted."""
    found, of = [], cross_validation._Refits.of
    monkeypatch.setattr(cross_validation._Refits, "of", lambda self, k, *at: found.append(k) or of(self, k, *at))
    return found


@allowing("constrained to leave out")
@pytest.mark.parametrize("scheme", one_in(2, [{}, {"by": "year"}, {"by": "district"}, {"neighbors": True}]), ids=str)
@pytest.mark.parametrize("most_cavity_rows", one_in(2, [400, 0]))
def test_a_gaussian_panel_equals_dense_refits(scheme, most_cavity_rows, monkeypatch):
    """64 points stand for σ, which is allowed a fiftieth of a standard deviation, or of a unit of log density."""
    monkeypatch.setattr(cross_validation, "MOST_CAVITY_ROWS", most_cavity_rows)
    term = "spacetime(year, time='rw1', space='icar')"
    model = measured(f"x + {term}", priors={"spacetime_year_sigma": pm.LogNormal.dist(-0.7, 0.1)})
    table, rows = carpm.loo(model, ep(model, 2), **scheme), PANEL[SEEN]
    design, covariance, _ = dense_terms.TERMS[term]
    shared, X, y = design[SEEN] @ covariance({}) @ design[SEEN].T, np.c_[np.ones(len(rows)), rows.x], rows.y.to_numpy()
    logs, A = np.linspace(-1.4, 0.2, 33), pieces()
    for label in table.index[::4]:
        area = label[0] if scheme.get("by") == "year" else label
        unit = ((rows.id == area) & (rows.year == label[1] if scheme.get("by") == "year" else True)).to_numpy()
        fold = rows.id.isin([area, *np.flatnonzero(A[area] * scheme.get("neighbors", 0))]).to_numpy()
        kept = rows[scheme["by"]].to_numpy() != rows[scheme["by"]][unit].iloc[0] if "by" in scheme else ~fold
        parts = []
        for log_sigma in logs:
            cov = np.exp(2 * log_sigma) * shared + np.diag(rows.se**2) + 1e6 * X @ X.T
            gain = np.linalg.solve(cov[np.ix_(kept, kept)], cov[np.ix_(kept, unit)]).T
            mean, spread = gain @ y[kept], cov[np.ix_(unit, unit)] - gain @ cov[np.ix_(kept, unit)]
            squares = y[kept] @ np.linalg.solve(cov[np.ix_(kept, kept)], y[kept])
            evidence = -(np.linalg.slogdet(cov[np.ix_(kept, kept)])[1] + squares) / 2
            parts.append((evidence, stats.multivariate_normal.logpdf(y[unit], mean, spread), mean.sum(), spread.sum()))
        evidence, elpd, mean, variance = np.transpose(parts)
        weights = softmax(evidence + stats.norm.logpdf(logs, -0.7, 0.1))
        sd, row = np.sqrt(weights @ (variance + mean**2) - (weights @ mean) ** 2), table.loc[label]
        pit = weights @ stats.norm.cdf(y[unit].sum(), mean, np.sqrt(variance))
        found = [row.elpd, row["mean"] / sd, row.sd / sd, row.pit]
        assert found == pytest.approx([logsumexp(elpd, b=weights), weights @ mean / sd, 1, pit], abs=0.02)


def simulated_counts(family, periods):
    n, rng = 60, np.random.default_rng(2)
    A = delaunay(n).toarray()
    field = 0.35 * np.linalg.solve(np.eye(n) - 0.8 * dense.lag(A, "weighted"), rng.normal(size=n))
    data = pd.DataFrame({"id": np.tile(np.arange(n), periods), "year": np.repeat(np.arange(periods), n)})
    data = data.assign(x=rng.normal(size=len(data)), size=rng.integers(10, 40, len(data)), state=data.id // 5)
    k = rng.poisson(data["size"] * np.exp(-1.5 + 0.3 * data.x + field[data.id]))
    k = k * (rng.random(len(k)) < 0.85) if family == "zero_inflated_poisson" else np.minimum(k, data["size"])
    return data.assign(k=k * 1.0), Neighbors(A, range(n))


def by_refit(build, data, family, fold, unit):
    """Estimates from the draws of a fit without the fold, and their standard errors."""
    model = build(data.assign(k=data.k.mask(fold)))
    fit, rows = ep(model, 4000, idata_kwargs={"log_likelihood": False}), data[unit]
    size, y = rows["size"].to_numpy(), rows.k.to_numpy()
    own = next((flat(fit, name)[:, None] for name in ("alpha", "psi") if name in fit.posterior), None)
    rate = carpm.predict(model, fit, rows, mean=True).to_numpy().reshape(-1, len(rows)) / size
    eta = np.log(rate / (1 - rate if family == "binomial" else own if family == "zero_inflated_poisson" else 1))
    density = np.exp(FAMILIES[family][2](y, eta, size, own).sum(axis=1))
    totals = carpm.predict(model, fit, rows, random_seed=1).sum("row").to_numpy().ravel()
    is_tied = totals == y.sum()
    values = np.array([density, totals, (totals - totals.mean()) ** 2, (totals < y.sum()) + is_tied / 2, is_tied])
    mean, error = values.mean(axis=1), values.std(axis=1) / np.sqrt(len(totals))
    sd = np.sqrt(mean[2])
    return np.array([np.log(mean[0]), mean[1], sd, *mean[3:]]), error / [mean[0], 1, 2 * sd, 1, 1]


@pytest.mark.one_version
@pytest.mark.parametrize(
    ("family", "periods", "scheme"),
    [
        ("poisson", 1, {}),
        pytest.param("binomial", 1, {"neighbors": True}, marks=pytest.mark.slow),
        pytest.param("negative_binomial", 1, {}, marks=pytest.mark.slow),
        pytest.param("zero_inflated_poisson", 1, {}, marks=pytest.mark.slow),
        ("poisson", 3, {}),
        pytest.param("poisson", 3, {"by": "state"}, marks=pytest.mark.slow),
        pytest.param("binomial", 3, {"by": "year"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_counts_agree_with_real_refits(family, periods, scheme, refits):
    """Beside Monte Carlo error, it is allowed 0.05 in the log density, and as much of a standard deviation."""
    data, graph = simulated_counts(family, periods)

    def build(table):
        return models.glmm("k ~ x", table, graph, area="id", family=family, field="icar", **FAMILIES[family][1])

    model = build(data)
    table = carpm.loo(model, ep(model, 2), **scheme)
    assert table.attrs["method"] == "ep" and (len(refits) < 6 or scheme)
    for label in (table.index[3], table.index[40], table.elpd.idxmin()):
        area, by = label[0] if isinstance(label, tuple) else label, scheme.get("by")
        unit = (data.id == area) & (data.year == label[1] if by == "year" else True)
        fold = data.id.isin([area, *graph.sparse[[area]].indices]) if "neighbors" in scheme else unit
        fold = data[by] == data[by][unit].iloc[0] if by else fold
        expected, error = by_refit(build, data, family, fold, unit)
        allowed = 0.05 * np.array([1, expected[2], expected[2], 0.4, 0.4])
        gap = np.abs(table.loc[label, [*COLUMNS, "tie"]].to_numpy(float) - expected)
        assert_near(np.maximum(gap - allowed, 0), 0, error)


def test_a_censored_count_scores_its_range():
    data = pd.DataFrame({"k": [np.nan, 12, 9, 14, 7, 11, 10, 13]})
    model = models.glmm("k ~ 1", data, field=None, censored=(0, 5))
    row = carpm.loo(model, ep(model, 2)).iloc[0]
    predictive = stats.nbinom(data.k.sum(), 7 / 8)
    expected = [predictive.logcdf(5), predictive.mean(), predictive.std(), predictive.cdf(5) / 2]
    assert row[COLUMNS].to_numpy() == pytest.approx(expected, rel=0.02) and np.isnan(row.observed)


def as_if_by_nuts(fit):
    """Independent draws stand in for a sampler's."""
    return compat.new_fit({"posterior": fits.posterior_of(fit).drop_attrs()})


def errors_of(log_likelihood):
    """Of an importance-sampling estimate: of the elpd, and of a mean in standard deviations."""
    return importance_error(log_likelihood), np.sqrt(np.square(softmax(-log_likelihood, axis=0)).sum(axis=0))


def assert_like(sampled, reference, log_likelihood, allowed=0.0):
    """Only light weights have a standard error. A variance's is up to twice a mean's."""
    light, (of_elpd, of_mean) = (sampled.pareto_k < 0.4).to_numpy(), errors_of(log_likelihood)
    gaps = (sampled[COLUMNS] - reference[COLUMNS]).abs()
    gaps[["mean", "sd"]] = gaps[["mean", "sd"]].div(reference.sd, axis=0)
    assert light.mean() > 0.5
    errors = np.column_stack([of_elpd, of_mean, 2 * of_mean, of_mean / 2])
    assert_near(np.maximum(gaps.to_numpy() - allowed, 0)[light], 0, errors[light])


@allowing("Pareto k")
def test_importance_sampling_of_ones_own_model_agrees_with_the_exact_answer(columbus):
    data, graph = columbus
    template = models.sar(CRIME, data, graph)
    fit, X = exact(template), np.c_[np.ones(49), data.INC, data.HOVAL]
    with pm.Model(coords={"area": graph.ids}) as own:
        mu = X @ pm.Flat("beta", shape=3)
        carpm.SAR("crime", graph, pm.Uniform("rho", -1, 1), pm.HalfFlat("sigma"), mu, observed=data.CRIME, dims="area")
    sampled = carpm.loo(own, as_if_by_nuts(fit))
    assert sampled.attrs["method"] == "importance sampling"
    exactly = carpm.loo(template, fit)
    assert_like(sampled, exactly, flat(fit, "y_held_out", "log_likelihood"))
    with template:
        pm.Potential("nothing", 0 * template["rho"])
    assert_like(carpm.loo(template, fit), exactly, flat(fit, "y_held_out", "log_likelihood"))
    with pytest.raises(CarpmError, match="cannot leave out whole groups"):
        carpm.loo(template, fit, neighbors=True)


@allowing("constrained to leave out")
@pytest.mark.parametrize(("right", "periods"), [("x", 1), ("x + spacetime(year)", 3)])
def test_importance_sampling_of_a_glmm_agrees_with_the_cavities(right, periods):
    data, graph = simulated_counts("poisson", periods)
    model = models.glmm(f"k ~ {right}", data, graph, area="id", exposure="size", field="icar")
    fit = ep(model)
    plain = carpm.add_per_area(model, as_if_by_nuts(fit))
    assert_like(
        carpm.loo(model, plain), carpm.loo(model, fit), flat(plain, "y_held_out", "log_likelihood"), allowed=0.05
    )


def weighted_by_arviz(fit):
    weights = np.exp(compat.smoothed_log_weights(flat(fit, "y_held_out", "log_likelihood"))[0])
    return (weights * flat(fit, "y_held_out", "posterior_predictive")).sum(axis=0)


@pytest.mark.parametrize("template", one_in(2, [models.sar, models.icar]))
def test_arviz_is_right_with_the_matching_replicates(template):
    graph, rng = Neighbors.lattice(15, 15), np.random.default_rng(0)
    y = np.linalg.solve(np.eye(225) - 0.9 * dense.lag(graph.sparse.toarray(), "weighted"), rng.normal(size=225))
    y += rng.normal(0, 2, 225) * (template is models.icar)  # with no noise its weights are too heavy
    model = template("y ~ 1", pd.DataFrame({"y": y}), graph)
    fit = carpm.add_loo_predictive(model, exact(model), random_seed=1)
    table, (of_elpd, error) = carpm.loo(model, fit), errors_of(flat(fit, "y_held_out", "log_likelihood"))
    elpd, pareto_k = pointwise_loo(fit)
    assert_near(elpd[pareto_k < 0.4], table.elpd[pareto_k < 0.4], of_elpd[pareto_k < 0.4])
    assert_near(weighted_by_arviz(fit), table["mean"], error * table.sd)
    pit = az.loo_pit(fit, y="y_held_out") if compat.ARVIZ_0 else az.loo_pit(fit)["y_held_out"]
    assert_near(np.ravel(pit), table.pit, error / 2)
    if not compat.ARVIZ_0:
        rmse = np.sqrt(np.mean((table["mean"] - y) ** 2))
        assert_near(float(az.loo_metrics(fit, kind="rmse", round_to=6).mean), rmse, error.max() * rmse / 15)


def test_replicates_of_an_ep_fit_match_its_log_likelihood():
    data, graph = simulated_counts("poisson", 1)
    model = models.glmm("k ~ x", data, graph, area="id", exposure="size")
    fit = carpm.add_loo_predictive(model, ep(model), random_seed=1)
    table = carpm.loo(model, fit)
    assert_near(
        weighted_by_arviz(fit), table["mean"], errors_of(flat(fit, "y_held_out", "log_likelihood"))[1] * table.sd
    )
    panel = measured("x")
    with pytest.raises(CarpmError, match=r"Use carpm\.loo"):
        carpm.add_loo_predictive(panel, ep(panel, 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "STATE"}, "Did you mean 'state'"),
        ({"by": "state", "neighbors": True}, "not both"),
        ({"by": "one"}, "nothing would be left"),
        ({"by": "holed"}, "holed is missing for the areas 0"),
        ({"neighbors": 2}, "higher_order"),
        ({"neighbors": True}, "has no graph"),
        ({"neighbors": Neighbors(pieces(), range(12))}, "lacks the areas 12"),
    ],
)
def test_refusals(options, message):
    model = models.independent("y ~ x", DATA.assign(one=1, holed=DATA.state[1:]))
    with pytest.raises(CarpmError, match=message):
        carpm.loo(model, exact(model, 2), **options)


def fitted(formula, data=None, graph=None, template=models.car, **options):
    model = template(
        formula, dataset("columbus")[0] if data is None else data, graph or dataset("columbus")[1], **options
    )
    return model, (ep if template is models.glmm else exact)(model, 2)


@allowing("groups, se and dse")
@pytest.mark.parametrize("scheme", [{}, {"neighbors": True}, {"by": "part"}], ids=str)
def test_compare_pairs_areas_by_id(columbus, scheme):
    data, graph = columbus[0].assign(part=np.arange(49) // 10), columbus[1]
    backward = Neighbors(graph, graph.ids[::-1].astype(str))
    pairs = {"car": fitted(CRIME, data), "again": fitted(CRIME, data, backward), "sar": fitted("CRIME ~ 1", data)}
    table = carpm.compare(pairs, **scheme)
    assert table.index[-1] == "sar" and table.loc[["car", "again"], ["elpd_diff", "dse"]].abs().max().max() < 1e-5
    gaps = carpm.loo(*pairs["car"], **scheme).elpd - carpm.loo(*pairs["sar"], **scheme).elpd
    clusters = (data.part if "by" in scheme else data.index.to_series())[gaps.index].to_numpy()
    residuals, count = (gaps - gaps.mean()).to_numpy(), len(set(clusters))
    sandwich = residuals @ (clusters[:, None] == clusters) @ residuals * count / (count - 1)
    expected = [gaps.sum(), np.sqrt(sandwich)]
    assert table.loc["sar", ["elpd_diff", "dse"]].tolist() == pytest.approx(expected, abs=1e-5)


def test_compare_warns_of_errors_from_few_groups(columbus):
    pairs = {"full": fitted(CRIME, columbus[0]), "empty": fitted("CRIME ~ 1", columbus[0])}
    with pytest.warns(CarpmWarning, match="only 2 groups"):
        carpm.compare(pairs, by="CP")


def test_compare_puts_a_transformed_response_on_the_first_ones_scale():
    crime = dataset("columbus")[0].CRIME
    pairs = {left: fitted(f"{left} ~ INC") for left in ("CRIME", "log(CRIME + 1)", "I(-CRIME / 100)", "sqrt(CRIME)")}
    table, own = carpm.compare(pairs).elpd, {name: carpm.loo(*pair).elpd.sum() for name, pair in pairs.items()}
    assert table["I(-CRIME / 100)"] == pytest.approx(own["CRIME"])
    assert table["log(CRIME + 1)"] == pytest.approx(own["log(CRIME + 1)"] - np.log1p(crime).sum())
    assert table["sqrt(CRIME)"] == pytest.approx(own["sqrt(CRIME)"] - np.log(2 * np.sqrt(crime)).sum())


@allowing("have no row with covariates")
def test_compare_refuses_other_responses(columbus):
    data, first = columbus[0], fitted(CRIME)
    for other, message in (
        (fitted("HOVAL ~ INC"), "different responses"),
        (fitted(CRIME, data.assign(CRIME=np.log(data.CRIME))), "write it in the formula"),
        (fitted("I((CRIME - 30)**2) ~ INC"), "no Jacobian"),
        (fitted("np.round(CRIME) ~ INC"), "no Jacobian"),
        (fitted(CRIME, data[1:]), "only one has"),
        (fitted("CP ~ INC", template=models.glmm, field=None), "one kind"),
        (first[1], "each model with its fit"),
    ):
        with pytest.raises(CarpmError, match=message):
            carpm.compare({"first": first, "other": other})


def test_compare_refuses_another_outcome_over_the_same_denominator_and_a_panels_totals():
    rate = fitted("CRIME / HOVAL ~ 1")
    for other in ("INC / HOVAL ~ 1", "HOVAL ~ 1"):
        with pytest.raises(CarpmError, match="different responses"):
            carpm.compare({"rate": rate, "other": fitted(other)})
    panel = PANEL[SEEN]
    totals = panel.groupby("id", as_index=False)[["k", "size"]].sum()
    built = {name: dense_terms.counted("1", table, field=None) for name, table in (("rows", panel), ("sums", totals))}
    with pytest.raises(CarpmError, match="different responses"):
        carpm.compare({name: (model, ep(model, 2)) for name, model in built.items()})


def test_ones_own_model_must_have_the_fits_responses():
    fit = exact(models.independent("y ~ 1", DATA), 2)
    with pm.Model() as other:
        pm.Normal("y", pm.Flat("beta", shape=1), pm.HalfFlat("sigma"), observed=DATA.x)
    for call in (carpm.loo, carpm.add_loo_predictive):
        with pytest.raises(CarpmError, match="differ in the values of y"):
            call(other, fit)
