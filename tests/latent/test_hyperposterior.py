"""The search over θ: its rough first stage, the modes that it finds, and how many nodes it takes."""

import brute_force
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import assert_near, ep, flat
from scipy import stats
from scipy.special import logsumexp, softmax
from small_map import DATA, N, build, effect_covariance

import carpm
from carpm.base import Workers
from carpm.latent.draw_groups import grouped
from carpm.latent.expectation_propagation import Start
from carpm.latent.gaussian import Sites
from carpm.latent.hyperposterior import TOLERANCE, Explorer, HyperPosterior
from carpm.models.recipe import recipe_of


@pytest.mark.parametrize("field", ["bym2", "leroux"])
def test_fixed_sites_give_the_evidence_of_gaussian_data(field):
    model, rng = recipe_of(build("poisson", field)).description.model(), np.random.default_rng(0)
    y, points, X = rng.normal(size=N), rng.normal(size=(4, 2)), np.column_stack([np.ones(N), DATA.x])
    with Workers(1) as workers:
        found = model.with_fixed_sites(points, Start(rng.normal(size=N), 1.0, Sites(np.full(N, 4.0), 4 * y)), workers)
    covariances = [effect_covariance(field, model.theta(u)) for u in points]
    dense = np.array([brute_force.gaussian_posterior(y, X, np.eye(N), [K], [0.5], [1])[0] for K in covariances])
    assert found - found[0] == pytest.approx(dense - dense[0], abs=1e-7)


@pytest.mark.filterwarnings("ignore:.*second mode")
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
    return recipe_of(carpm.models.glmm(formula, data, W, area="area", field=None)).description.model()


@pytest.mark.parametrize("seed", range(3))
def test_a_well_determined_panel_takes_few_nodes_and_groups(seed):
    """Wrong coordinates or a slow climb leave the answer right, so only a count shows them."""
    model, rng = persistent_panel(seed), np.random.default_rng(0)
    with Workers(1) as workers:
        explorer = Explorer(model, workers)
        explorer.first_mode()
        posterior = HyperPosterior(model, workers)
    assert len(explorer.nodes) < 25
    assert posterior.error < TOLERANCE and len(posterior.nodes) < 100
    assert len(grouped(posterior, posterior.draw(4000, rng), rng)) < 50


@pytest.mark.parametrize("weight", [1e-3, 1, 1e3])
def test_draws_that_share_a_factor_have_nearly_its_prior_variances(weight):
    """Nothing corrects for ρ within a group. With weak links, ρ scales the rough parts as much as the smooth."""
    A, rng = weight * carpm.Neighbors.lattice(3, 4).sparse.toarray(), np.random.default_rng(0)
    built = carpm.models.glmm("y ~ x + spatial(by=x, field='leroux')", DATA, A, family="gaussian", field=None)
    model, eigenvalues = recipe_of(built).description.model(), np.linalg.eigvalsh(np.diag(A.sum(axis=1)) - A)
    with Workers(1) as workers:
        posterior = HyperPosterior(model, workers)
    for group in grouped(posterior, posterior.draw(4000, rng), rng):
        rho = model.theta(np.vstack([group.centre, group.u]))["spatial_x_rho"][:, None]
        precisions = 1 - rho + rho * eigenvalues
        assert np.abs(np.log(precisions / precisions[0])).max() < np.log(3)
