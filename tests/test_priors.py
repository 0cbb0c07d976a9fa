import dense
import numpy as np
import pymc as pm
import pytest
from helpers import FALSE_ALARM, delaunay, draw, evaluate, frame, logp, one_in, pieces
from scipy import stats
from scipy.special import gammaln

import carpm
from carpm import CarpmError, Neighbors, priors

MAPS = {"connected": delaunay(30).toarray(), "pieces": pieces(27, weighted=True)}
X = np.column_stack([np.ones(30), frame(30).x])
each_map = pytest.mark.parametrize("A", MAPS.values(), ids=MAPS)
each_method = pytest.mark.parametrize("logdet", ["eigenvalues", "sparse"])


def assert_proportional(dist, points, expected, tolerance):
    gap = logp(dist, points) - np.log(expected)
    assert np.abs(gap - np.median(gap)).max() < tolerance


@each_map
@each_method
@pytest.mark.parametrize("kind", one_in(2, ["weighted", "homogeneous", "autocorrelation", "rates"], touch_pymc=True))
def test_priors_on_rho_equal_their_dense_definitions(A, logdet, kind):
    rho, E = dense.grid(dense.bounds(A, kind), 6, 23)[0], np.linspace(1, 4, 30) if kind == "rates" else None
    base = np.array([dense.jeffreys(A, r, kind) for r in rho])
    assert_proportional(priors.IndependenceJeffreys.dist(A, kind, logdet=logdet), rho, base, 1e-6)
    assert_proportional(priors.ModifiedJeffreys.dist(A, kind, 0.8, logdet=logdet), rho, base**0.8, 1e-6)
    rule = base * [np.linalg.det(X.T @ dense.car(A, r, kind, E) @ X) ** 0.5 for r in rho]
    assert_proportional(priors.JeffreysRule.dist(A, X, kind, exposure=E, logdet=logdet), rho, rule, 1e-6)
    reference = [dense.car_reference(A, X, r, kind, exposure=E) for r in rho]
    assert_proportional(priors.CARReference.dist(A, X, kind, exposure=E, logdet=logdet), rho, reference, 1e-5)
    if kind in ("weighted", "homogeneous"):
        rule = base * [np.linalg.det(X.T @ dense.sar(A, r, kind) @ X) ** 0.5 for r in rho]
        assert_proportional(priors.JeffreysRule.dist(A, X, kind, model="sar", logdet=logdet), rho, rule, 1e-6)


@each_map
@each_method
@pytest.mark.parametrize(("reach", "tolerance"), [(4, 1e-5), (16, 2e-3)])
def test_keefes_priors_equal_their_dense_definitions(A, logdet, reach, tolerance):
    tau, xi, gamma = dense.grid(None, reach, 33)[0], dense.xi(A, X), dense.xi(A, X[:, :0])
    xi, gamma = (np.where(values > 1e-12, values, 0) for values in (xi, gamma))
    assert_proportional(
        priors.ICARReference.dist(A, X, logdet=logdet), tau, [dense.keefe(xi, t) for t in tau], tolerance
    )
    base = np.array([dense.keefe(gamma, t) for t in tau])
    assert_proportional(priors.ICARJeffreys.dist(A, X, logdet=logdet), tau, base, tolerance)
    rule = base * [np.exp((np.log1p(xi / t).sum() - np.log1p(gamma / t).sum()) / 2) for t in tau]
    assert_proportional(priors.ICARJeffreys.dist(A, X, rule=True, logdet=logdet), tau, rule, tolerance)


def test_the_gamma_priors():
    tau, (a1, b1, a2, b2) = dense.grid(None, 25, 21)[0], (0.001, 0.001, 0.1, 0.1)
    constant = a1 * np.log(b1) + a2 * np.log(b2) + gammaln(a1 + a2) - gammaln(a1) - gammaln(a2)
    expected = constant - (a1 + a2) * np.log(b1 + b2 * tau) + (a2 - 1) * np.log(tau)
    assert logp(priors.ICARGamma.dist((a1, b1), (a2, b2)), tau) == pytest.approx(expected, abs=1e-7)
    assert logp(priors.GammaPrecision.dist(2, 3), 0.7) == pytest.approx(
        stats.invgamma(2, scale=3).logpdf(0.49) + np.log(1.4)
    )
    assert np.diff(logp(priors.ScaleInvariant.dist(3), np.array([1.0, 2]))) == pytest.approx(-3 * np.log(2))
    assert np.exp(evaluate(pm.logcdf(priors.PCSigma.dist(2, 0.05), 2.0))) == pytest.approx(0.95)


@pytest.mark.parametrize(
    ("make", "limits"),
    [
        (lambda A, **k: priors.ModifiedJeffreys.dist(A, **k), dense.bounds(MAPS["connected"], "weighted")),
        (
            lambda A, **k: priors.UniformRho.dist(A, "homogeneous", **k),
            dense.bounds(MAPS["connected"], "homogeneous"),
        ),
        (lambda A, **k: priors.ICARReference.dist(A, X, **k), None),
        (lambda A, **k: priors.PCMixing.dist(A, **k), (0, 1)),
    ],
)
def test_proper_priors_are_normalised_and_drawn_from(make, limits):
    points, lengths = dense.grid(limits, 26, 5001)
    mass = np.exp(logp(make(MAPS["connected"]), points)) * lengths
    assert mass.sum() == pytest.approx(1, abs=2e-5)
    draws = draw(make(MAPS["connected"], size=5000))
    assert stats.kstest(draws, lambda x: np.interp(x, points, np.cumsum(mass) - mass / 2)).pvalue > FALSE_ALARM


@pytest.mark.parametrize("A", [*MAPS.values(), delaunay(400).toarray()], ids=[*MAPS, "sparse"])
def test_the_mixing_prior_is_exponential_in_the_distance(A):
    gamma = np.linalg.eigvalsh(dense.scaled_covariance(A, Neighbors(A).components.to_numpy()))
    excess = gamma[gamma > 1e-9] - 1
    rho, lengths = dense.grid((0, 1), 12, 481)
    distance = np.sqrt((rho[:, None] * excess - np.log1p(rho[:, None] * excess)).sum(axis=1))
    slope = (rho[:, None] * excess**2 / (1 + rho[:, None] * excess)).sum(axis=1) / (2 * distance)
    found = logp(priors.PCMixing.dist(A, 0.5, 0.8), rho)
    in_distance = found - np.log(slope)
    assert np.abs(np.polyval(np.polyfit(distance, in_distance, 1), distance) - in_distance).max() < 2e-3
    assert np.trapezoid((np.exp(found) * lengths)[:241]) == pytest.approx(0.8, abs=2e-4)


def test_uniform_on_the_region_of_two_parameters():
    axes = Neighbors.lattice_axes(4, 6)
    reach = [0.5 / np.cos(np.pi / 7), 0.5 / np.cos(np.pi / 5)]  # the region is the diamond with these corners
    dist = priors.UniformRho.dist(axes, "homogeneous")
    inside, outside = logp(dist, np.array([[0.49, -0.5], [0.51, 0.5]]) * reach)
    assert inside == pytest.approx(-np.log(2 * reach[0] * reach[1]), abs=1e-6)
    assert outside == -np.inf
    gauge = (np.abs(draw(priors.UniformRho.dist(axes, "homogeneous", size=2000))) / reach).sum(axis=1)
    assert stats.kstest(gauge**2, "uniform").pvalue > FALSE_ALARM


def test_refusals():
    A = MAPS["connected"]
    with pm.Model():
        with pytest.raises(CarpmError, match="improper posterior"):
            priors.ICARJeffreys("tau_c", A)
        with pytest.warns(carpm.CarpmWarning, match="improper posterior"):
            priors.IndependenceJeffreys("rho", A)
    with pytest.raises(CarpmError, match="below 1"):
        priors.ModifiedJeffreys.dist(A, power=1)
    with pytest.raises(CarpmError, match="no draws"):
        draw(priors.CARReference.dist(A))
