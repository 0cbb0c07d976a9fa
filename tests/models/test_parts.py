"""A level for each separate part of a map, against dense algebra and against true risks."""

import warnings

import brute_force
import dense
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy.sparse as sp
from helpers import (
    allowing,
    assert_converged,
    assert_covariance,
    assert_moments,
    assert_near,
    assert_same_posterior,
    delaunay,
    ep,
    exact,
    flat,
    frame,
    logp,
    long,
    made_up_fit,
    nuts,
    one_in,
)
from scipy import stats

import carpm
from carpm import CarpmError, Neighbors, models
from carpm.graph.reader import read
from carpm.results.summary import parameter_names
from carpm.structures.base import AugmentedDesign, ScaledDraws
from carpm.structures.separate_parts import SeparateParts

A = sp.block_diag([delaunay(7), [[0, 1], [1, 0]], [[0]], delaunay(4, 1)]).toarray()
N, SIZES, T = len(A), np.array([7, 2, 1, 4]), 4
W, PART = Neighbors(A, ids=[f"a{i:02}" for i in range(N)]), np.repeat(range(4), SIZES)
MEMBERS, SCALED = np.eye(4)[PART], dense.scaled_covariance(A, PART)
# Of independent levels, given that they sum to zero over the areas.
LEVELS = MEMBERS @ (np.eye(4) - np.outer(SIZES, SIZES) / (SIZES @ SIZES)) @ MEMBERS.T
_steps = np.diff(np.eye(T), axis=0)
WALK = dense.pinv(_steps.T @ _steps) / np.exp(np.log(np.diag(dense.pinv(_steps.T @ _steps))).mean())
AREA, YEAR = np.divmod(np.arange(N * T), T)
PANEL = frame(N * T).assign(id=W.ids[AREA], year=YEAR, se=0.5, y=lambda d: d.y + (PART[AREA] == 3) * YEAR)
RISKS = np.array([1, 0.4, 0.5, 1.7])
THETA = {"sigma": 0.4, "rho": 0.7, "part_sigma": 0.9}
BY_AREA = np.eye(N)[AREA]
# The right of a formula and the main field; the effect's name, design and covariance; its parameters' prefix.
EFFECTS = [
    ("x", "bym2", "spatial", BY_AREA, 0.16 * (0.7 * SCALED + 0.3 * np.eye(N)) + 0.81 * LEVELS, ""),
    ("x", "icar", "spatial", BY_AREA, 0.16 * SCALED + 0.81 * LEVELS, ""),
    ("x + spacetime(year, name='f')", None, "f", np.eye(N * T), np.kron(0.16 * SCALED + 0.81 * LEVELS, WALK), "f_"),
    ("spatial(by=x, name='f')", None, "f", BY_AREA * PANEL[["x"]].to_numpy(), 0.16 * SCALED + 0.81 * LEVELS, "f_"),
]
pytestmark = allowing("constrained to leave out")


def held_model(right, field, prefix, data=PANEL, graph=W):
    names = [name for name in THETA if name != "rho" or field == "bym2"]
    priors = {prefix + name: pm.Uniform.dist(THETA[name] - 1e-5, THETA[name] + 1e-5) for name in names}
    return models.glmm(f"y ~ {right}", data, graph, area="id", family="gaussian", se="se", field=field, priors=priors)


@pytest.mark.parametrize(("right", "field", "name", "Z", "covariance", "prefix"), EFFECTS, ids=range(4))
def test_an_effect_with_its_levels_has_the_dense_posterior(right, field, name, Z, covariance, prefix):
    model, X = held_model(right, field, prefix), np.column_stack([np.ones(N * T), PANEL.x])
    evidence, masses, means, spreads = brute_force.gaussian_posterior(PANEL.y.values, X, Z, [covariance], [0.5], [1])
    assert carpm.log_marginal_likelihood(model) == pytest.approx(evidence, abs=0.01)
    fit = ep(model, 500)
    draws = np.hstack([flat(fit, "beta"), flat(fit, name).reshape(2000, -1)])
    assert_moments(draws, masses, means, np.abs(spreads.diagonal(axis1=1, axis2=2)))
    predicted = carpm.predict(model, fit, PANEL, mean=True).to_numpy().reshape(2000, -1)
    assert predicted == pytest.approx(draws @ np.hstack([X, Z]).T)


@pytest.mark.parametrize(("right", "field", "name", "Z", "_", "prefix"), one_in(2, EFFECTS, touch_pymc=True))
def test_the_graph_for_nuts_adds_the_levels_once(right, field, name, Z, _, prefix):
    model = held_model(right, field, prefix)
    fit = made_up_fit(model, 2)
    effect, levels = (flat(fit, key)[0] for key in (name, f"{prefix}part_level"))
    assert (f"{prefix}part_level" in parameter_names(fit.posterior)) == (not prefix)  # a term's can run to hundreds
    own = effect - THETA["sigma"] * 0.3**0.5 * flat(fit, "unstructured")[0] if field == "bym2" else effect
    assert (MEMBERS.T @ own)[SIZES > 1] == pytest.approx((SIZES * levels.T).T[SIZES > 1], abs=1e-3)
    assert SIZES @ levels == pytest.approx(0, abs=1e-9)
    eta = np.column_stack([np.ones(N * T), PANEL.x]) @ flat(fit, "beta")[0] + Z @ effect.ravel()
    given = pm.do(model, {rv.name: flat(fit, rv.name)[0] for rv in model.free_RVs})
    assert logp(given["y"], PANEL.y.to_numpy()) == pytest.approx(stats.norm.logpdf(PANEL.y, eta, 0.5))


def counts(risks, seed=0):
    return pd.DataFrame({"y": np.random.default_rng(seed).poisson(100 * np.array(risks)[PART]), "E": 100.0}, W.ids)


@pytest.mark.parametrize("field", ["bym2", "icar"])
def test_each_part_keeps_its_risk(field):
    data = counts(RISKS).assign(part=PART)
    model = models.glmm("y ~ 1", data, W, exposure="E", field=field)
    found = carpm.relative_risk(model, ep(model, 100), baseline=1, regions="part")
    assert_near(found["median"], RISKS, np.sqrt(RISKS / (100 * SIZES)))


@pytest.mark.one_version
@pytest.mark.slow
def test_nuts_agrees_with_expectation_propagation():
    model = models.glmm("y ~ 1", counts(RISKS), W, exposure="E")
    fit, truth = nuts(model, target_accept=0.97), ep(model, 10_000)
    assert_converged(fit)
    for name in ("beta", "part_sigma", "part_level", "spatial"):
        assert_same_posterior(fit, name, flat(truth, name))


def test_levels_are_added_only_where_they_are_lacking():
    data, first = counts([1, 1, 1, 1]).assign(part=PART), W.subset(W.ids[np.isin(PART, [0, 2])])
    assert "part_level" in models.glmm("y ~ 1", data, W).named_vars
    for model in (
        models.glmm("y ~ C(part)", data, W),
        models.glmm("y ~ 1", data, W, field="leroux"),
        models.glmm("y ~ 1", data, W, parts="pooled"),
        models.glmm("y ~ 1", data.loc[first.ids], first),
    ):
        assert "part_level" not in model.named_vars


@pytest.mark.parametrize(("template", "fitted"), [(models.glmm, ep), (models.icar, exact)])
def test_a_fit_from_before_the_levels_needs_the_pooled_model(template, fitted):
    data = counts(RISKS)
    pooled = template("y ~ 1", data, W, parts="pooled")
    fit = fitted(pooled, 5)
    del fit.posterior.attrs["parts"]
    assert carpm.predict(pooled, fit, data).shape[-1] == N
    with pytest.raises(CarpmError, match="parts='pooled'"):
        carpm.predict(template("y ~ 1", data, W), fit, data)


def test_the_levels_meet_a_fit_by_label():
    model, backwards = (held_model(*EFFECTS[2][:2], "f_", graph=Neighbors(W, ids)) for ids in (W.ids, W.ids[::-1]))
    fit, new = ep(model, 5), PANEL.query("year == 3")
    assert fit.posterior["connected_part"].values.tolist() == ["a00", "a07", "a09", "a10"]
    assert carpm.predict(backwards, fit, new, mean=True).values == pytest.approx(
        carpm.predict(model, fit, new, mean=True).values
    )


def field_covariance(tau):
    H = dense.pinv(dense.laplacian(A))
    return H / tau + 9 * (1 + np.exp(np.log(np.diag(H)[PART != 2]).mean()) / tau) * LEVELS


@pytest.mark.parametrize("gaps", [[], [1, 9, 12], [7, 8]])
@pytest.mark.parametrize("u", [-9, 0.5, 22])
def test_the_icar_template_has_the_dense_precision_and_field(gaps, u):
    seen, rng = ~np.isin(np.arange(N), gaps), np.random.default_rng(0)
    structure, K, Z = SeparateParts(W, seen, "auto"), field_covariance(np.exp(u)), rng.normal(size=(N, 2))
    Q, columns = np.linalg.inv((np.eye(N) + K)[seen][:, seen]), AugmentedDesign(Z)
    score, diagonal = structure.full_conditionals(u, columns)
    assert score == pytest.approx(Q @ Z[seen], abs=1e-5) and diagonal == pytest.approx(np.diag(Q), abs=1e-5)
    assert structure.logdet(np.array([u]))[0, 0] == pytest.approx(np.linalg.slogdet(Q)[1], abs=1e-5)
    i, j = np.nonzero(A + np.eye(N))
    assert structure.covariances(u, i, j) == pytest.approx((np.eye(N) + K)[i, j])
    gain = K[:, seen] @ Q
    draws = ScaledDraws(np.full(400, u), np.full(400, 2.0), np.tile([1.0, 0], (400, 1)))
    field = structure.conditional_draws(draws, columns, rng, True)["spatial"]
    assert_covariance(field, gain @ Z[seen, 0], 4 * (K - gain @ K[seen]))
    assert_covariance(structure.simulate(u, np.zeros((4000, N)), np.ones(4000), rng), 0, np.eye(N) + K)


def test_the_icar_template_keeps_the_parts_apart():
    graph = Neighbors(sp.block_diag([Neighbors.lattice(5, 5).sparse] * 2))
    data = pd.DataFrame({"y": np.repeat([10, 15], 25) + np.random.default_rng(0).normal(0, 0.5, 50)})
    model = models.icar("y ~ 1", data, graph)
    means = carpm.predict(model, exact(model, 100), data, mean=True).mean(["chain", "draw"]).to_numpy()
    assert_near(means.reshape(2, 25).mean(axis=1), np.array([10, 15]), 0.1)
    assert set(
        carpm.model_probabilities({"icar": model, "none": models.independent("y ~ 1", data, graph)}).index[:1]
    ) == {"icar"}


@long
@allowing("have no response")
def test_the_icar_templates_posterior_and_leave_one_out_are_the_dense_ones():
    data = frame(N).set_index(W.ids).assign(y=lambda d: (d.y + 3 * (PART == 3)).mask(d.index == "a03"))
    seen, X = data.y.notna().to_numpy(), np.column_stack([np.ones(N), data.x])
    taus, widths = dense.grid(None, 20, 801)
    contrasts = dense.null_space(X[seen].T)
    covariances = [(np.eye(N) + field_covariance(tau))[seen][:, seen] for tau in taus]
    slope = contrasts.T @ (field_covariance(0.5) - field_covariance(1))[seen][:, seen] @ contrasts
    eigenvalues = [np.linalg.eigvals(np.linalg.solve(contrasts.T @ c @ contrasts, slope)).real for c in covariances]
    prior = np.array([dense.dispersion(values) for values in eigenvalues]) / taus**2 * widths
    y = data.y.to_numpy()[seen]
    _, masses = dense.integrate([dense.log_likelihood(y, X[seen], c)[0] for c in covariances], prior)
    model = models.icar("y ~ x", data, W)
    fit = exact(model, 1000, per_area=False)
    assert_moments(np.log(flat(fit, "tau_c"))[:, None], masses, np.log(taus)[:, None], 0)
    whole = dense.integrate([dense.log_likelihood(y, X[seen], c)[0] for c in covariances], prior)[0]
    for area in (0, 6, 11):
        kept = np.arange(len(y)) != area
        rest = [dense.log_likelihood(y[kept], X[seen][kept], c[kept][:, kept])[0] for c in covariances]
        assert carpm.loo(model, fit)["elpd"].iloc[area] == pytest.approx(
            whole - dense.integrate(rest, prior)[0], abs=1e-3
        )


def test_the_icar_template_does_not_hold_an_island_to_the_mainland():
    graph = Neighbors(sp.block_diag([Neighbors.lattice(6, 7).sparse, np.zeros((2, 2))]))
    mainland = 10 + np.repeat(range(6), 7) / 2 + np.random.default_rng(0).normal(0, 0.2, 42)
    data = pd.DataFrame({"y": [*mainland, 20, 2]})
    model = models.icar("y ~ 1", data, graph)
    means = carpm.predict(model, exact(model, 100), data, mean=True).mean(["chain", "draw"]).to_numpy()
    assert_near(means, data.y.to_numpy(), 0.2)


def test_many_parts_keep_the_factor_sparse():
    def entries(pairs):
        graph = carpm.Neighbors(sp.kron(sp.eye_array(pairs), [[0, 1.0], [1, 0]]).tocsr(), ids=range(2 * pairs))
        with warnings.catch_warnings(action="ignore"):
            model = models.glmm("k ~ 1", pd.DataFrame({"k": np.arange(2 * pairs) % 5}), graph, field="icar")
        return read(model).description.system.pattern.size

    assert entries(200) < 2.1 * entries(100)
