"""SAC models and panels against dense algebra."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from dense_simultaneous import CASES, Dense, N, standardised
from helpers import PYTHON, allowing, assert_moments, assert_near, exact, flat, long, nuts, one_in
from scipy import stats
from scipy.optimize import approx_fprime, minimize
from scipy.special import logsumexp, softmax

import carpm
from carpm import Neighbors, models

each_case = pytest.mark.parametrize("case", one_in(2, CASES))


def dependences(dense, values):
    return [values[name] if name else 0.0 for name in dense.names]


@each_case
def test_the_posterior_and_the_evidence_are_those_of_quadrature(case):
    dense = Dense(case)
    *grid, weights = dense.grid()
    logs, means, variances, squares = map(np.array, zip(*map(dense.integrated, *grid)))
    fit, masses = exact(dense.model, 5000), softmax(logs + np.log(weights))
    for name, values in zip(dense.names, grid):
        if name:
            assert_moments(flat(fit, name)[:, None], masses, values[:, None], 0)
    slopes = slice(dense.X.shape[1] - 1 - dense.durbin, None)  # an intercept may have no moments
    assert_moments(flat(fit, "beta")[:, slopes], masses, means[:, slopes], variances[:, slopes])
    assert_near(np.mean(flat(fit, "sigma") ** 2), masses @ squares, np.std(flat(fit, "sigma") ** 2) / 20_000**0.5)
    logs = [dense.integrated(*point, zellner=dense.durbin)[0] for point in zip(*grid)]
    assert carpm.log_marginal_likelihood(dense.model) == pytest.approx(logsumexp(logs, b=weights), abs=1e-4)


@each_case
def test_leave_one_out_is_a_ratio_of_evidences(case):
    dense = Dense(case)
    *grid, weights = dense.grid(20)

    def evidence(left_out):
        return logsumexp([dense.integrated(*point, left_out)[0] for point in zip(*grid)], b=weights)

    row, graph = 5 * dense.T, dense.model.recipe.design.graph.sparse
    others = (graph + graph.T)[[5]].indices * dense.T
    fit = exact(dense.model, 2)
    assert carpm.loo(dense.model, fit).elpd.iloc[row] == pytest.approx(evidence([]) - evidence([row]), abs=2e-3)
    found = carpm.loo(dense.model, fit, neighbors=True).elpd.iloc[row]
    assert found == pytest.approx(evidence(others) - evidence([row, *others]), abs=5e-3)


@each_case
def test_maximum_likelihood_and_its_expected_information(case):
    dense = Dense(case)
    estimate, p, y = carpm.mle(dense.model), dense.X.shape[1], dense.F @ dense.y
    point = estimate.summary().estimate.to_numpy()

    def moments(theta):
        return dense.moments(theta[:p], theta[p], *dependences(dense, dict(zip(["rho", "rho_error"], theta[p + 1 :]))))

    def loss(theta):
        return -stats.multivariate_normal.logpdf(y, *moments(theta))

    assert estimate.log_likelihood == pytest.approx(-loss(point), abs=1e-8)
    assert minimize(loss, point + 0.01).x == pytest.approx(point, abs=2e-4)
    precision = np.linalg.inv(moments(point)[1])
    slopes = approx_fprime(point, lambda theta: moments(theta)[0], 1e-7)
    changes = precision @ approx_fprime(point, lambda theta: moments(theta)[1].ravel(), 1e-7).T.reshape(
        -1, len(y), len(y)
    )
    information = slopes.T @ precision @ slopes + np.einsum("aij,bji->ab", changes, changes) / 2
    assert estimate.cov.to_numpy() == pytest.approx(np.linalg.inv(information), rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("case", one_in(3, CASES, touch_pymc=True))
def test_the_models_density_and_each_rows_given_the_others(case):
    dense = Dense(case)
    fit = exact(dense.model, 1)
    values = {name: flat(fit, name)[0] for name in fit.posterior.data_vars}
    mean, covariance = dense.moments(values["beta"], values["sigma"], *dependences(dense, values))
    expected = stats.multivariate_normal.logpdf(dense.F @ dense.y, mean, covariance)
    assert pm.do(dense.model, values).datalogp.eval(mode=PYTHON) == pytest.approx(expected)
    precision = dense.F.T @ np.linalg.inv(covariance) @ dense.F
    shifts = precision @ (dense.y - dense.F.T @ mean) / np.diag(precision)
    densities = stats.norm.logpdf(shifts, 0, np.diag(precision) ** -0.5)
    assert np.sort(flat(fit, "y_held_out", "log_likelihood")[0]) == pytest.approx(np.sort(densities))
    change = np.eye(len(dense.y))[4] * 2
    moved = np.column_stack([change, dense.D @ change])[:, : 1 + dense.durbin] @ values["beta"][-1 - dense.durbin :]
    spillovers = np.linalg.solve(np.eye(len(moved)) - dependences(dense, values)[0] * dense.B, moved)
    scenario = dense.table.assign(x=dense.table.x + change)[::-1]
    found = carpm.predict(dense.model, fit, scenario, mean=True)[0, 0].to_numpy()[::-1]
    assert found == pytest.approx(dense.y - shifts + spillovers)


def test_a_forecast_takes_the_areas_effects_with_their_errors():
    dense = Dense("lag_by_area")
    fit, new = exact(dense.model, 2500), pd.DataFrame({"id": range(N), "x": np.linspace(-1, 1, N)})
    draws = carpm.predict(dense.model, fit, pd.concat([new.assign(t=3), new.assign(t=4)]), random_seed=0)
    B, (beta, sigma, rho) = dense.B[::3, ::3], (flat(fit, name) for name in ("beta", "sigma", "rho"))
    filtered = dense.y - rho[:, None] * (dense.B @ dense.y) - beta @ dense.X.T
    trend = filtered.reshape(-1, N, 3).mean(axis=2) + beta @ [new.x, B @ new.x]
    first, second = (
        (y - rho[:, None] * y @ B.T - trend) / sigma[:, None] for y in np.hsplit(draws.values.reshape(-1, 2 * N), 2)
    )
    for values, expected in ((first, 0), (first**2, 4 / 3), (first * second, 1 / 3)):
        assert_near(values.mean(), expected, values.std() / values.size**0.5)


def test_both_modes_of_a_large_map_get_their_share():
    """With a useless covariate, ρ and λ can all but trade places."""
    rng, W = np.random.default_rng(0), Neighbors.lattice(30, 30)
    B, x = standardised(W), rng.normal(size=900)
    y = np.linalg.solve((np.eye(900) - 0.8 * B) @ (np.eye(900) + 0.6 * B), rng.normal(size=900))
    model = models.spatial_lag("y ~ 0 + x", pd.DataFrame({"x": x, "y": y}), W, error_W=W, prior="uniform")
    grid, eigenvalues = np.linspace(-0.995, 0.995, 200), np.linalg.eigvals(B).real
    logdets, logs = np.log1p(-np.outer(grid, eigenvalues)).sum(axis=1), []
    for lam in grid:
        z, responses = x - lam * B @ x, y - lam * B @ y - np.outer(grid, B @ y - lam * B @ (B @ y))
        logs.append(-np.log(z @ z) / 2 - 899 / 2 * np.log((responses**2).sum(axis=1) - (responses @ z) ** 2 / (z @ z)))
    share = softmax(logs + logdets + logdets[:, None])[:, grid > 0].sum()
    assert 0.1 < share < 0.9
    assert_near((flat(exact(model, 2500), "rho") > 0).mean(), share, np.sqrt(share * (1 - share) / 10_000))


@long
@pytest.mark.parametrize(("periods", "effects"), [(2, "area"), (3, "both"), (10, "area")])
def test_a_panels_intervals_cover(periods, effects):
    rng, W, count = np.random.default_rng(periods), Neighbors.lattice(7, 7), 150
    inverse, covered = np.linalg.inv(np.eye(49) - 0.6 * standardised(W)), []
    cells = {"id": np.repeat(range(49), periods), "t": np.tile(range(periods), 49)}
    for _ in range(count):
        levels = rng.normal(0, 2, (49, 1)) + (effects == "both") * rng.normal(size=periods)
        x = levels / 2 + rng.normal(size=(49, periods))
        data = pd.DataFrame(cells | {"x": x.ravel(), "y": (inverse @ (levels + x + rng.normal(size=x.shape))).ravel()})
        model = models.spatial_lag("y ~ x", data, W, area="id", time="t", effects=effects)
        beta, sigma, rho, _ = model.recipe.exact().draw(1000, rng)
        lower, upper = np.quantile([beta[:, 0], sigma, rho], [0.025, 0.975], axis=1)
        covered.append((lower < [1, 1, 0.6]) & (upper > [1, 1, 0.6]))
    print("coverage of beta, sigma and rho:", np.mean(covered, axis=0))
    assert_near(np.mean(covered, axis=0), 0.95, np.sqrt(0.95 * 0.05 / count))


@allowing("may not have converged")
@pytest.mark.slow
def test_nuts_agrees_with_the_exact_draws():
    model = Dense("sac_both").model
    chains, draws = nuts(model, draws=1000, chains=2), exact(model, 5000)
    for name in ("beta", "sigma", "rho", "rho_error"):
        ours, size = flat(draws, name), az.ess(chains, var_names=[name])[name].to_numpy()
        assert_near(
            flat(chains, name).mean(axis=0), ours.mean(axis=0), ours.std(axis=0) * np.sqrt(1 / size + 1 / 20_000)
        )
