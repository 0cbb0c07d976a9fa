"""The search over θ: the modes that it finds, and how many nodes it takes."""

from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import allowing, assert_moments, assert_near, ep, flat, long, one_in
from scipy import stats
from scipy.special import logsumexp, softmax
from small_map import DATA

import carpm
from carpm.base import Workers
from carpm.graph.reader import read
from carpm.latent.approximation import approximate
from carpm.latent.draw_groups import grouped


def test_an_outlier_has_the_mode_that_holds_the_mass():
    """Either σ allows one count of 12 where 0.001 was expected, or the model ignores it. Each can be the better."""
    for usual, count, expected in ((50, 12, 0.001), (2000, 36, 2)):
        y, size = np.append(np.random.default_rng(1).poisson(usual, 39), count), np.append(np.full(39, usual), expected)
        sigma, z = np.geomspace(1e-4, 5, 300), np.linspace(-12, 12, 4801)
        rates = np.exp(sigma[:, None] * z)
        by_row = [logsumexp(stats.poisson.logpmf(k, e * rates) - z**2 / 2, axis=1) for k, e in zip(y, size)]
        masses = softmax(np.sum(by_row, axis=0) + np.log(0.01) * sigma + np.log(sigma))
        data, held = pd.DataFrame({"y": y, "g": range(40), "size": size}), {"beta": pm.Normal.dist(0, 1e-6)}
        draws = flat(ep(carpm.models.glmm("y ~ iid(g)", data, field=None, exposure="size", priors=held)), "iid_g_sigma")
        share = masses[sigma > 0.1].sum()
        assert_near((draws > 0.1).mean(), share, np.sqrt((share * (1 - share) + 1e-4) / 4000))


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (lambda: pm.HalfStudentT.dist(nu=8, sigma=6e-4), stats.t(8, scale=6e-4)),
        (lambda: pm.LogNormal.dist(np.log(0.001), 0.62), stats.lognorm(0.62, scale=0.001)),
        (lambda: pm.LogNormal.dist(np.log(0.003), 0.575), stats.lognorm(0.575, scale=0.003)),
    ],
    ids=["beyond the guess", "two modes", "the guess in the valley"],
)
def test_a_variance_that_the_prior_resists_is_found(prior, law):
    rng = np.random.default_rng(1)
    y = rng.poisson(5 * np.exp(0.8 * rng.normal(size=40)))
    sigma, z = np.geomspace(1e-6, 5, 400), np.linspace(-8, 8, 401)
    by_row = stats.poisson.logpmf(y[:, None, None], 5 * np.exp(sigma[:, None] * z)) - z**2 / 2
    masses = softmax(logsumexp(by_row, axis=2).sum(axis=0) + law.logpdf(sigma) + np.log(sigma))
    priors = {"iid_g_sigma": prior(), "beta": pm.Normal.dist(0, 1e-6)}
    data = pd.DataFrame({"y": y, "g": range(40), "size": 5})
    model = carpm.models.glmm("y ~ iid(g)", data, field=None, exposure="size", priors=priors)
    share, found = masses[sigma > 0.1].sum(), (flat(ep(model, 500), "iid_g_sigma") > 0.1).mean()
    assert share > 0.1
    assert_near(found, share, np.sqrt(share * (1 - share) / 2000))


def test_a_mode_that_shows_along_no_one_axis_is_found():
    """With the walk held at zero the noise takes its place, so the walk's σ and the noise must move together."""
    rng, years, groups = np.random.default_rng(0), np.arange(6), np.arange(4)
    y = np.array([-0.5, -0.9, -0.2, 0.9, 1.0, 0.2])[:, None] + [0.5, -0.6, 0.3, -0.2] + rng.normal(0, 0.5, (20, 6, 4))
    steps = np.diff(np.eye(6), axis=0)
    covariance = np.linalg.pinv(steps.T @ steps)
    variances, contrasts = (part[..., 1:] for part in np.linalg.eigh(covariance / stats.gmean(np.diag(covariance))))
    by_year, by_group = 80 * (y.mean(axis=(0, 2)) @ contrasts) ** 2, y.size * y.mean(axis=(0, 1)).var()
    walk, iid, noise = np.ix_(np.geomspace(1e-6, 5, 150), np.geomspace(1e-4, 5, 100), np.geomspace(0.3, 3, 150))
    # The design is balanced, so the likelihood is that of independent sums of squares.
    sums = [(square, 1, noise**2 + 80 * walk**2 * variance) for square, variance in zip(by_year, variances)]
    sums += [(by_group, 3, noise**2 + 120 * iid**2), (y.size * y.var() - by_year.sum() - by_group, 471, noise**2)]
    log_prior = stats.norm.logpdf(np.log(walk), np.log(1e-4), 0.5) + 3 * np.log(iid) - 100 * iid + np.log(noise) - noise
    masses = softmax(log_prior - sum(df * np.log(variance) + square / variance for square, df, variance in sums) / 2)

    priors = {
        "rw_year_sigma": pm.LogNormal.dist(np.log(1e-4), 0.5),
        "iid_g_sigma": pm.Gamma.dist(3, 100),
        "noise": pm.Exponential.dist(1),
    }
    rows = pd.MultiIndex.from_product([range(20), years, groups], names=["repeat", "year", "g"])
    data = pd.DataFrame({"y": y.ravel()}, rows).reset_index()
    model = carpm.models.glmm("y ~ iid(g) + rw(year)", data, family="gaussian", field=None, priors=priors)
    fit = ep(model, 500)
    draws = np.column_stack([flat(fit, name) for name in priors])
    values = np.column_stack([part.ravel() for part in np.broadcast_arrays(walk, iid, noise)])
    assert_moments(draws, masses.ravel(), values, 0)


@allowing("do not cover")
@long
@pytest.mark.parametrize("seed", range(2))
def test_the_noise_has_its_lower_tail_where_an_interaction_can_stand_in_for_it(seed):
    W, y = carpm.Neighbors.lattice(4, 5), np.random.default_rng(seed).normal(size=(20, 6))
    A = W.sparse.toarray()
    in_space, by_area = np.linalg.eigh(np.diag(A.sum(axis=1)) - A)
    # Midpoints, closer together where ρ is near zero.
    cells = (np.arange(30) + 0.5) / 30
    root_rho, sigma, noise = np.ix_(cells, 1.5 * cells, 1.5 * cells)
    log_posterior = []
    for phi in 2 * cells - 1:
        in_time, by_year = np.linalg.eigh(ar1(phi, 6))
        total = np.log(root_rho) - sigma - noise
        for eigenvalue, rotated in zip(in_space, by_area.T @ y @ by_year):
            variances = (sigma**2 / (1 + root_rho**2 * (eigenvalue - 1)))[..., None] * in_time + noise[..., None] ** 2
            total = total - (np.log(variances) + rotated**2 / variances).sum(axis=-1) / 2
        log_posterior.append(total)
    share = softmax(log_posterior)[..., noise.ravel() < 0.6].sum()

    area, year = np.divmod(np.arange(120), 6)
    priors = {"beta": pm.Normal.dist(0, 1e-6), "st_sigma": pm.Exponential.dist(1), "noise": pm.Exponential.dist(1)}
    model = carpm.models.glmm(
        "y ~ spacetime(year, time='ar1', space='leroux', name='st')",
        pd.DataFrame({"y": y.ravel(), "area": area, "year": year}),
        W,
        area="area",
        field=None,
        family="gaussian",
        priors=priors,
    )
    found = (flat(ep(model, 2000), "noise") < 0.6).mean()
    assert_near(found, share, np.sqrt(share * (1 - share) / 8000))


def ar1(phi, periods):
    return phi ** np.abs(np.subtract.outer(range(periods), range(periods))) / (1 - phi**2)


def assert_panel_posterior(y, space, priors, log_posterior, values, **options):
    """An AR(1) interaction on 30 areas, against quadrature. The values are in the order of the priors, φ first."""
    area, year = np.divmod(np.arange(y.size), y.shape[1])
    model = carpm.models.glmm(
        f"y ~ spacetime(year, time='ar1', space='{space}', name='st')",
        pd.DataFrame({"y": y.ravel(), "area": area, "year": year, "se": 0.01}),
        carpm.Neighbors.lattice(5, 6),
        area="area",
        field=None,
        family="gaussian",
        priors={"beta": pm.Normal.dist(0, 1e-6), **priors},
        **options,
    )
    fit = ep(model)
    draws = np.column_stack([flat(fit, name) for name in priors])
    values = np.column_stack([part.ravel() for part in values])
    # Near one end of its range, φ's own variance would rest on a mass at the other end that no draw meets.
    draws[:, 0], values[:, 0] = np.arctanh(draws[:, 0]), np.arctanh(values[:, 0])
    assert_moments(draws, softmax(log_posterior).ravel(), values, 0)


def ar1_grid(y):
    """The log likelihood of independent AR(1) series with noise, times the size of each cell, and the cells."""
    scales = np.geomspace(1e-6, 6, 200)
    phi, sigma, noise = np.meshgrid(np.tanh(np.arange(-9, 9, 0.1)), scales, scales[50:], indexing="ij")
    log_masses = np.log((1 - phi**2) * sigma * noise)
    for i, value in enumerate(phi[:, 0, 0]):
        in_time, by_year = np.linalg.eigh(ar1(value, y.shape[1]))
        variances = sigma[i, ..., None] ** 2 * in_time + noise[i, ..., None] ** 2
        log_masses[i] -= (len(y) * np.log(variances) + np.square(y @ by_year).sum(axis=0) / variances).sum(axis=-1) / 2
    return log_masses, (phi, sigma, noise)


@pytest.mark.one_version
@pytest.mark.slow
@pytest.mark.parametrize(("seed", "sd"), one_in(4, product(range(2), [0.14, 0.15])))
def test_persistence_is_found_against_a_prior_of_the_wrong_sign(seed, sd):
    """Held at a negative φ the effect is of no use, so the noise takes its place, and that is a mode too."""
    y = np.random.default_rng(seed).multivariate_normal(
        np.zeros(4), ar1(0.9, 4) + 0.1 * np.eye(4), 30, method="cholesky"
    )
    log_masses, (phi, sigma, noise) = ar1_grid(y)
    priors = {
        "st_ar": pm.TruncatedNormal.dist(-0.8, sd, lower=-1, upper=1),
        "st_sigma": pm.Exponential.dist(1),
        "noise": pm.Exponential.dist(1),
    }
    log_prior = stats.norm.logpdf(phi, -0.8, sd) - sigma - noise
    assert_panel_posterior(y, "iid", priors, log_masses + log_prior, (phi, sigma, noise))


@pytest.mark.filterwarnings("ignore:.*do not cover")
@pytest.mark.parametrize("seed", one_in(6, range(6)))
def test_an_effect_whose_scale_is_held_small_is_found_at_the_end_of_its_dependence(seed):
    y = np.random.default_rng(seed).multivariate_normal(np.zeros(4), ar1(-0.7, 4), 30, method="cholesky")
    log_masses, (phi, sigma, noise) = ar1_grid(y)
    priors = {"st_ar": pm.Uniform.dist(-1, 1), "st_sigma": pm.Exponential.dist(250), "noise": pm.Exponential.dist(1)}
    assert_panel_posterior(y, "iid", priors, log_masses - 250 * sigma - noise, (phi, sigma, noise))


@pytest.mark.filterwarnings("ignore:.*do not cover")
@pytest.mark.parametrize(
    "seed", one_in(3, [27, 32, 49])
)  # of 84 data sets, those in which the spline alone is furthest off
def test_a_tail_is_followed_where_the_prior_and_the_data_cancel(seed):
    A, rng = carpm.Neighbors.lattice(5, 6).sparse.toarray(), np.random.default_rng(seed)
    in_space, by_area = np.linalg.eigh(np.diag(A.sum(axis=1)) - A)
    root = np.linalg.cholesky(0.6 * (np.diag(A.sum(axis=1)) - A) + 0.4 * np.eye(30))
    y = 0.6 * np.linalg.solve(root.T, rng.multivariate_normal(np.zeros(3), ar1(0.95, 3), 30, method="cholesky"))
    cells = (np.arange(100) + 0.5) / 100
    phi, rho, sigma = np.meshgrid(2 * cells - 1, cells[2::5], 5 * cells, indexing="ij")
    log_posterior = stats.norm.logpdf(phi, -0.6, 0.12) - sigma
    for i, value in enumerate(phi[:, 0, 0]):
        in_time, by_year = np.linalg.eigh(ar1(value, 3))
        by_space = sigma[i, ..., None] ** 2 / (1 + rho[i, ..., None] * (in_space - 1))
        variances = by_space[..., None] * in_time + 0.01**2
        log_posterior[i] -= (np.log(variances) + (by_area.T @ y @ by_year) ** 2 / variances).sum(axis=(2, 3)) / 2
    priors = {"st_ar": pm.TruncatedNormal.dist(-0.6, 0.12, lower=-1, upper=1), "st_sigma": pm.Exponential.dist(1)}
    assert_panel_posterior(y, "leroux", priors, log_posterior, (phi, sigma), se="se")


def persistent_panel(seed):
    """An AR(1) × Leroux model of counts near 50, with ρ = 0.5 and φ = 0.95."""
    W, rng = carpm.Neighbors.lattice(10, 10), np.random.default_rng(seed)
    A = W.sparse.toarray()
    root = np.linalg.cholesky((np.diag(A.sum(axis=1)) - A + np.eye(100)) / 2)
    effect = 0.25 * np.linalg.solve(root.T, rng.normal(size=(100, 5)))
    for year in range(1, 5):
        effect[:, year] += 0.95 * effect[:, year - 1]
    area, year = np.divmod(np.arange(500), 5)
    data = pd.DataFrame({"y": rng.poisson(50 * np.exp(effect.ravel())), "area": area, "year": year})
    formula = "y ~ spacetime(year, time='ar1', space='leroux', stationary=False)"
    return read(carpm.models.glmm(formula, data, W, area="area", field=None)).description


@pytest.mark.parametrize("seed", range(3))
def test_a_well_determined_panel_takes_few_nodes_and_groups(seed):
    """Wrong coordinates or a slow climb leave the answer right, so only a count shows them."""
    model, rng = persistent_panel(seed), np.random.default_rng(0)
    with Workers(1) as workers:
        approximation = approximate(model, workers)
    assert approximation.posterior.is_covered() and len(approximation.record.u) < 150
    assert len(grouped(approximation, approximation.draw(4000, rng), rng)) < 50


@pytest.mark.parametrize("weight", one_in(3, [1e-3, 1, 1e3]))
def test_draws_that_share_a_factor_have_nearly_its_prior_variances(weight):
    """Within a group, only ρ's effect on the mean precision is corrected for."""
    A, rng = weight * carpm.Neighbors.lattice(3, 4).sparse.toarray(), np.random.default_rng(0)
    built = carpm.models.glmm("y ~ x + spatial(by=x, field='leroux')", DATA, A, family="gaussian", field=None)
    reading, eigenvalues = read(built), np.linalg.eigvalsh(np.diag(A.sum(axis=1)) - A)
    with Workers(1) as workers:
        approximation = approximate(reading.description, workers)
    for group in grouped(approximation, approximation.draw(4000, rng), rng):
        rho = reading.function([built["spatial_x_rho"]])(group.u)[0][:, None]
        precisions = (1 - rho + rho * eigenvalues) / (1 - rho + rho * eigenvalues.mean())
        assert np.abs(np.log(precisions / precisions[group.centre])).max() < np.log(3)
