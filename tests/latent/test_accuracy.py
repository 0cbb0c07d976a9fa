"""Expectation propagation against dense algebra, brute force and long runs of NUTS."""

import pickle
from contextlib import nullcontext

import arviz as az
import brute_force
import dense
import numpy as np
import nuts_references
import pandas as pd
import pymc as pm
import pytest
import scipy.sparse as sp
from helpers import LEVELS, allowing, assert_moments, assert_near, ep, flat, long, one_in, z_limit
from scipy import stats
from scipy.linalg import null_space
from scipy.special import expit, gammaln, logsumexp, softmax
from small_map import DATA, FAMILIES, FIELDS, N, W, build, effect_covariance, own_parameter

import carpm
from carpm import CarpmWarning, IntrinsicStructure, compat, models
from carpm.base import Workers
from carpm.graph.reader import read
from carpm.inference import held_out
from carpm.latent import draw_groups
from carpm.latent.approximation import approximate
from carpm.latent.expectation_propagation import Problem, fixed_point
from carpm.latent.families import Gaussian
from carpm.latent.gaussian import LatentSystem
from carpm.latent.observations import Observations
from carpm.latent.predictor import Field, Predictor
from carpm.linalg import saddle_point
from carpm.models.recipe import recipe_of
from carpm.structures.intrinsic import constraints_of

PRIORS = {
    "sigma": (lambda: pm.HalfNormal.dist(1), stats.halfnorm()),
    "rho": (lambda: pm.Beta.dist(2, 3), stats.beta(2, 3)),
    "alpha": (lambda: pm.Gamma.dist(3, 0.5), stats.gamma(3, scale=2)),
    "psi": (lambda: pm.Beta.dist(4, 2), stats.beta(4, 2)),
    "noise": (lambda: pm.LogNormal.dist(0, 0.4), stats.lognorm(0.4)),
}
OWN = {"negative_binomial": ["alpha"], "zero_inflated_poisson": ["psi"], "gaussian": ["noise"]}
# Two areas have a second row, and one has none.
ROWS = pd.concat([DATA, DATA.iloc[[1, 2]].assign(x=[0.3, -1])]).drop(index=6)
X, Z = np.column_stack([np.ones(len(ROWS)), ROWS.x]), np.eye(N)[ROWS.index]


def priors_for(family, field, points):
    names = ([] if field is None else ["sigma"] if field == "icar" else ["sigma", "rho"]) + OWN.get(family, [])
    grid = brute_force.prior_grid({name: PRIORS[name][1] for name in names}, points)
    return {name: PRIORS[name][0]() for name in names}, *grid


@allowing("have no row with covariates")
@pytest.mark.parametrize(("field", "is_flat"), one_in(3, list(zip([*FIELDS, None], [True, False] * 3))))
def test_the_gaussian_family_is_the_dense_answer(field, is_flat):
    priors, grid, masses = priors_for("gaussian", field, 14)
    mean, covariance = np.array([0.5, 0]), np.array([[1, 0.3], [0.3, 0.5]])
    model = build(
        "gaussian", field, ROWS, priors=priors | ({} if is_flat else {"beta": pm.MvNormal.dist(mean, covariance)})
    )
    covariances, noises = [effect_covariance(field, theta) for theta in grid], [theta["noise"] for theta in grid]
    beta_prior = None if is_flat else (mean, np.linalg.inv(covariance))
    evidence, masses, means, spreads = brute_force.gaussian_posterior(
        ROWS.y.values, X, Z, covariances, noises, masses, beta_prior
    )
    assert carpm.log_marginal_likelihood(model) == pytest.approx(evidence, abs=0.01)
    fit = ep(model, 5000)
    for name in priors:
        assert_moments(flat(fit, name)[:, None], masses, np.array([[theta[name]] for theta in grid]), 0)
    draws = np.hstack([flat(fit, "beta"), flat(fit, "spatial") if field else np.zeros((20_000, N))])
    # Each value, each row's η, and some mixtures of them all: the draws are joint.
    combinations = np.vstack([np.eye(N + 2), np.hstack([X, Z]), np.random.default_rng(0).normal(size=(5, N + 2))])
    variances = np.einsum("ij,njk,ik->ni", combinations, spreads, combinations, optimize=True)
    assert_moments(draws @ combinations.T, masses, means @ combinations.T, np.abs(variances))


def test_any_number_of_terms_with_constraints_are_the_dense_answer():
    """A field, a second-order walk in time, and an effect for each group, some with no rows."""
    rng, count = np.random.default_rng(0), 40
    structures = [IntrinsicStructure.from_graph(W), IntrinsicStructure.random_walk(7, 2)]
    matrices = [*(structure.matrix for structure in structures), sp.eye_array(5).tocsr()]
    constraints = [*map(constraints_of, structures), (sp.csr_array((0, 5)), np.empty(0, int))]
    fields, designs, K, scales, half_logdet = [], [], 0, [0.7, 0.2, 1.3], 0
    for M, pair, scale in zip(matrices, constraints, scales):
        size = M.shape[0]
        design = sp.diags_array(rng.normal(size=count)) @ sp.eye_array(size).tocsr()[rng.integers(1, size, count)]
        free = null_space(pair[0].toarray()) if len(pair[1]) else np.eye(5)
        half_logdet += np.linalg.slogdet(free.T @ M @ free)[1] / 2 - size * np.log(scale)
        fields.append(Field([M], *pair))
        designs.append(Predictor(design, np.arange(size), np.zeros(size, dtype=int)))
        K = K + scale**2 * design @ dense.pinv(M.toarray()) @ design.T
    y, X, zeros = rng.normal(size=count), rng.normal(size=(count, 2)), np.zeros(count)
    system, rows = LatentSystem(fields, designs, X, np.ones(2, dtype=bool)), Observations(Gaussian(), y, y, zeros + 1)
    found = fixed_point(Problem(system, rows, np.repeat(scales, 2) ** -2.0, np.ones(1), zeros, 1.0, zeros), None)
    evidence, _, (mean,), (spread,) = brute_force.gaussian_posterior(y, X, np.eye(count), [K], [1], [1])
    to_eta = np.hstack([X, np.eye(count)])
    assert found.log_likelihood() + half_logdet == pytest.approx(evidence, abs=1e-9)
    assert found.gaussian.eta == pytest.approx(to_eta @ mean, abs=1e-9)
    assert found.gaussian.variance == pytest.approx(np.diag(to_eta @ spread @ to_eta.T), abs=1e-9)


@allowing("have no row with covariates", "skewness")
@pytest.mark.parametrize(
    ("family", "field", "is_censored"),
    one_in(
        2,
        [
            ("poisson", "bym2", False),
            ("poisson", "car", True),
            ("poisson", None, False),
            ("negative_binomial", "icar", True),
            ("zero_inflated_poisson", "icar", False),
            ("binomial", "leroux", False),
            ("bernoulli", "sar", False),
        ],
    ),
)
def test_the_evidence_is_that_of_brute_force(family, field, is_censored):
    (response, _, density), (priors, grid, masses) = FAMILIES[family], priors_for(family, field, 10)
    y, size, hidden = ROWS[response].to_numpy(), ROWS["size"].to_numpy(), is_censored & (ROWS.k < 2).to_numpy()
    options = {"priors": priors | {"beta": pm.Normal.dist(-1, 2)}, "censored": (0, 1) if is_censored else None}
    model, rng, logs = build(family, field, ROWS.assign(k=ROWS.k.mask(hidden)), **options), np.random.default_rng(0), []
    for theta in grid:

        def log_likelihood(eta, own=own_parameter(theta)):  # noqa: B008
            each = density(np.array([y * ~hidden, y * ~hidden + 1])[:, None], eta, size, own)
            return np.where(hidden, np.logaddexp(*each), each[0])

        covariance = 4 * X @ X.T + Z @ effect_covariance(field, theta) @ Z.T
        logs.append(brute_force.log_integral(log_likelihood, -X.sum(axis=1), covariance, rng, 50_000 // len(grid)))
    assert carpm.log_marginal_likelihood(model) == pytest.approx(logsumexp(logs, b=masses), abs=0.05)


def test_splitting_counts_into_strata_changes_the_evidence_only_by_a_constant():
    rng, grid = np.random.default_rng(0), carpm.Neighbors.lattice(15, 15)
    rates = np.repeat(0.5 * np.exp(0.5 * rng.normal(size=225)), 6)
    strata = pd.DataFrame({"y": rng.poisson(rates), "area": np.repeat(np.arange(225), 6)})
    totals = strata.groupby("area").sum()
    split = carpm.log_marginal_likelihood(models.glmm("y ~ 1", strata, grid, area="area"))
    summed = carpm.log_marginal_likelihood(models.glmm("y ~ 1", totals, grid))
    sharing = gammaln(totals.y + 1).sum() - gammaln(strata.y + 1).sum() - totals.y.sum() * np.log(6)
    assert split == pytest.approx(summed + sharing, abs=0.05)


def integrated_over_beta_and_sigma(fit, name, log_likelihood):
    """The log evidence and σ's mean, by quadrature. The function takes β, and a grid of effects with their weights."""
    steps, x = np.linspace(-7, 7, 29), np.linspace(-12, 12, 601)
    betas, sigmas = (flat(fit, v).mean() + flat(fit, v).std() * steps for v in ("beta", name))
    weights = stats.norm.pdf(x[:, None], 0, sigmas) * (x[1] - x[0])
    grid = [log_likelihood(beta, x, weights) + stats.expon.logpdf(sigmas, scale=-1 / np.log(0.01)) for beta in betas]
    return logsumexp(grid) + np.log(np.diff(betas)[0] * np.diff(sigmas)[0]), softmax(grid).sum(axis=0) @ sigmas


@long
def test_rows_that_share_a_predictor_have_the_evidence_of_quadrature():
    rng = np.random.default_rng(0)
    y = rng.binomial(1, expit(-3 + rng.normal(0, 2, (1000, 1)) + np.zeros(8)))
    sums, times = np.unique(y.sum(axis=1), return_counts=True)

    def log_likelihood(beta, x, weights):
        return times @ np.log(np.exp(sums[:, None] * (beta + x) - 8 * np.logaddexp(0, beta + x)) @ weights)

    data = pd.DataFrame({"y": y.ravel(), "g": np.repeat(range(1000), 8)})
    model = models.glmm("y ~ iid(g)", data, field=None, family="bernoulli")
    fit = ep(model, 500, per_area=False)
    evidence, sigma = integrated_over_beta_and_sigma(fit, "iid_g_sigma", log_likelihood)
    assert carpm.log_marginal_likelihood(model) == pytest.approx(evidence, abs=0.05)
    assert_near(flat(fit, "iid_g_sigma").mean(), sigma, flat(fit, "iid_g_sigma").std() / 2000**0.5)


@long
@pytest.mark.parametrize("count", [300, 3200])
def test_sparse_pairs_have_the_evidence_of_quadrature_or_a_doubt(count):
    rng = np.random.default_rng(0)
    y = rng.poisson(0.3 * np.exp(rng.normal(0, 1, (count, 1)) * [1, -1]))
    pairs, times = np.unique(y, axis=0, return_counts=True)

    def log_likelihood(beta, x, weights):
        first, second = (stats.poisson.pmf(pairs[:, [k]], np.exp(beta + sign * x)) for k, sign in enumerate([1, -1]))
        return times @ np.log((first * second) @ weights)

    graph = carpm.Neighbors(sp.kron(sp.eye_array(count), [[0, 1.0], [1, 0]]).tocsr())
    model = models.glmm("y ~ 1", pd.DataFrame({"y": y.ravel()}), graph, field="icar", parts="pooled")
    if count > 1000:
        with pytest.warns(CarpmWarning, match="sparse rows"):
            carpm.log_marginal_likelihood(model)
        return
    evidence, _ = integrated_over_beta_and_sigma(ep(model, 250), "sigma", log_likelihood)
    assert carpm.log_marginal_likelihood(model) == pytest.approx(evidence, abs=0.5)


def test_draws_with_a_small_noise_stay_that_close_to_the_data():
    """Under BYM2 the data cannot tell the noise from the unstructured effect, so it ranges down to zero."""
    fit = ep(build("gaussian", "bym2"), 2500)
    noise, fitted = flat(fit, "noise"), flat(fit, "beta") @ [np.ones(N), DATA.x] + flat(fit, "spatial")
    errors = ((DATA.y.to_numpy() - fitted) / noise[:, None])[noise < 0.05 * flat(fit, "sigma")]
    assert errors.size > 500
    assert_near(errors.std(), 1, (2 * errors.size) ** -0.5)


def test_narrow_and_heavy_tailed_priors_have_an_evidence():
    poisson = carpm.log_marginal_likelihood(build("poisson", None))
    for prior in (pm.LogNormal.dist(30, 0.001), pm.Normal.dist(1e6, 10), pm.Pareto.dist(0.5, 1e6)):
        model = build("negative_binomial", None, priors={"alpha": prior})
        assert carpm.log_marginal_likelihood(model) == pytest.approx(poisson, abs=0.01)


@pytest.mark.one_version
@pytest.mark.slow
def test_a_shelf_toward_no_field_is_found():
    """The share of draws on it follows from the evidence under the prior cut there."""
    data, graph = nuts_references.simulated()
    whole, cut = (
        models.glmm("flag ~ x", data, graph, family="bernoulli", priors={"sigma": prior})
        for prior in (pm.Exponential.dist(4), pm.Truncated.dist(pm.Exponential.dist(4), upper=0.1))
    )
    share = np.exp(carpm.log_marginal_likelihood(cut) - carpm.log_marginal_likelihood(whole)) * -np.expm1(-0.4)
    assert_near((flat(ep(whole, 2500), "sigma") < 0.1).mean(), share, np.sqrt(share / 10_000))


def test_a_flat_prior_is_the_limit_of_a_wide_one_and_probabilities_follow_the_evidence():
    built = {
        (family, field): build(family, field) for family in ("poisson", "negative_binomial") for field in ("icar", None)
    }
    table, wide = carpm.model_probabilities({" ".join(map(str, key)): m for key, m in built.items()}), 300
    for key in built:
        proper = carpm.log_marginal_likelihood(build(*key, priors={"beta": pm.Normal.dist(0, wide)}))
        found = table.log_marginal_likelihood[" ".join(map(str, key))]
        assert found == pytest.approx(proper + np.log(2 * np.pi * wide**2), abs=0.01)
    assert table.probability.to_numpy() == pytest.approx(softmax(table.log_marginal_likelihood))


def test_a_second_order_structure_leaves_its_slopes_to_beta():
    structure, (priors, grid, masses) = IntrinsicStructure.thin_plate(3, 4), priors_for("gaussian", "icar", 20)
    model = models.glmm("y ~ x", DATA, family="gaussian", field=structure, priors=priors)
    unit, noises = dense.pinv(structure.scaled().matrix.toarray()), [theta["noise"] for theta in grid]
    evidence, masses, means, spreads = brute_force.gaussian_posterior(
        DATA.y.values,
        recipe_of(model).design.X,
        np.eye(N),
        [theta["sigma"] ** 2 * unit for theta in grid],
        noises,
        masses,
    )
    assert carpm.log_marginal_likelihood(model) == pytest.approx(evidence, abs=0.01)
    fit = ep(model, 5000)
    assert_moments(np.hstack([flat(fit, "beta"), flat(fit, "spatial")]), masses, means, spreads.diagonal(0, 1, 2))


@allowing("have no row with covariates", "each area's straight trend")
@pytest.mark.slow
@pytest.mark.one_version
@pytest.mark.parametrize("case", nuts_references.CASES + nuts_references.LIMITS)
def test_against_long_runs_of_nuts(case):
    """Beside both sides' Monte Carlo error, the approximation has an allowance in posterior standard deviations."""
    model, reference = nuts_references.build(case), np.load(nuts_references.FOLDER / f"{case}.npz")
    is_skewed = case in nuts_references.SKEWED
    in_centre, at_ends, in_score = (0.05, 0.2, 1.5) if is_skewed else (0.01, 0.05, 0.3)
    in_score = 1.0 if case == "panel-zero_inflated" else in_score  # a cavity misses the skew that extra zeros give
    with pytest.warns(CarpmWarning, match="skewness") if is_skewed else nullcontext():
        fit = ep(model, 2500)
    draws, error = nuts_references.compared_draws(model, fit), np.sqrt(1 / 10_000 + 1 / reference["ess"])
    limit = error * z_limit(4 * sum(x.shape[1] for x in draws.values()))
    for name, x in draws.items():
        is_heavy = nuts_references.has_heavy_tails(model, name)
        stored, sd = reference[name], nuts_references.spread(reference[name], is_heavy)
        assert is_heavy or (np.abs(x.mean(axis=0) - stored[0]) < (in_centre + limit) * sd).all(), name
        for level, point, allowed in zip(LEVELS, stored[2:], (at_ends, in_centre, at_ends)):
            # The arcsine of the root of a share of n draws has the standard error 1/(2√n).
            least, most = (np.arcsin((x < point + shift * sd).mean(axis=0) ** 0.5) for shift in (-allowed, allowed))
            gaps = np.maximum(least - np.arcsin(level**0.5), np.arcsin(level**0.5) - most)
            assert gaps.max() < limit / 2, (name, level)
    densities = flat(fit, "y_held_out", "log_likelihood")
    log_weights = compat.smoothed_log_weights(densities)[0]
    score, by_draw = logsumexp(log_weights + densities, axis=0).sum(), 10_000 * np.exp(log_weights).sum(axis=1)
    assert_near(
        max(abs(score - reference["loo"]) - in_score, 0),
        0,
        np.hypot(error * by_draw.std(), reference.get("loo_error", 0)),
    )


def test_the_log_likelihood_waits_until_it_is_read(monkeypatch, tmp_path):
    calls, original = [], held_out.log_densities
    monkeypatch.setattr(held_out, "log_densities", lambda *given: calls.append(original(*given)) or calls[-1])
    fit = ep(build("poisson", "icar", pd.concat([DATA, DATA.assign(x=-DATA.x)])), 10)
    copy = fit.copy()
    assert not calls
    assert np.array_equal(flat(copy, "y_held_out", "log_likelihood"), calls[0])
    fit.to_netcdf(tmp_path / "fit.nc")
    for restored in (pickle.loads(pickle.dumps(fit)), az.from_netcdf(tmp_path / "fit.nc")):
        assert np.array_equal(flat(restored, "y_held_out", "log_likelihood"), calls[0])
    assert len(calls) == 1


def test_nested_dissection_gives_the_same_posterior(monkeypatch):
    model = pm.do(build("gaussian", "bym2"), {"sigma": 0.7, "rho": 0.6, "noise": 0.4})
    expected = carpm.log_marginal_likelihood(model)
    monkeypatch.setattr(saddle_point, "DISSECTED_FROM", 0)
    assert carpm.log_marginal_likelihood(model) == pytest.approx(expected, abs=1e-9)


@allowing("have no row with covariates", "each area's straight trend")
@pytest.mark.slow
@pytest.mark.one_version
def test_a_curve_that_only_many_rows_can_see_is_drawn_near_its_own_scale():
    """Past `LARGEST_RATIO` a draw is scaled as if there were no data, which would make this curve 5% too wide."""
    model, rng = read(nuts_references.build("panel-type_iv")).description, np.random.default_rng(0)
    with Workers(1) as workers:
        approximation = approximate(model, workers)
    curve = [len(block.columns) for block in model.blocks].index(20)
    groups = draw_groups.grouped(approximation, approximation.draw(2000, rng), rng)
    ratios = np.concatenate([group.scales[curve] / group.scales[curve, group.centre] for group in groups])
    assert np.mean(ratios > 1.2 * draw_groups.LARGEST_RATIO) < 0.005
