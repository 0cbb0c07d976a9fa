import numpy as np
import pytest
from helpers import assert_near, delaunay, draw, frame

import carpm
from carpm import CarpmError, CarpmWarning, Neighbors, models


def true_log_k(W, rho):
    return -np.linalg.slogdet(np.eye(W.n) - rho * W.sparse.toarray())[1] / 2


def test_monte_carlo_constants_and_their_errors():
    W = Neighbors.lattice(10, 10)
    for estimator, options in (
        (carpm.simulated_constant, {"draws": 2000}),
        (carpm.simulated_constant, {"draws": 300, "steps": 4}),
        (carpm.barry_pace_constant, {"draws": 50}),
    ):
        runs = [estimator(W, 0.06, "homogeneous", random_seed=seed, **options) for seed in range(60)]
        z = np.array([(run.log_k - true_log_k(W, 0.06)) / run.standard_error for run in runs])
        assert_near(np.array([z.mean(), np.log(z.std())]), 0, np.sqrt([1 / 60, 1 / 120]))
        near = [estimator(W, rho, "homogeneous", random_seed=1, **options).log_k for rho in (0.06, 0.0601, 0.0602)]
        assert abs(np.diff(near, 2)[0]) < 1e-4  # smooth, where fresh noise would give 1e-2


def test_collapse_and_truncation_are_reported():
    W = Neighbors.lattice(40, 40)
    with pytest.warns(CarpmWarning, match="collapsed"):
        assert carpm.simulated_constant(W, 0.2, "homogeneous", draws=2000, random_seed=1).log_k > 100
    path = carpm.simulated_constant(W, 0.2, "homogeneous", draws=400, steps=20, random_seed=1)
    assert_near(path.log_k, true_log_k(W, 0.2), path.standard_error)
    short = carpm.barry_pace_constant(W, 0.24, "homogeneous", terms=6, draws=200, random_seed=1)
    assert 5 * short.standard_error < true_log_k(W, 0.24) - short.log_k < short.truncation_bound
    with pytest.raises(CarpmError, match="series converges"):
        carpm.barry_pace_constant(Neighbors.lattice(9, 9, queen=True), -0.2, "homogeneous")


@pytest.mark.slow
@pytest.mark.one_version
def test_the_ways_to_the_constant_agree_at_the_papers_size():
    W = Neighbors(delaunay(268))
    data = frame(268).assign(e=np.linspace(1, 9, 268))
    data["y"] = draw(carpm.CAR.dist(W, 0.08, mu=2 * data.x, kind="rates", exposure=data.e))
    model = models.car("y ~ x", data, W, kind="rates", exposure="e")
    table = carpm.mle(model).summary()
    for logdet in ("simulation", "path", "barry_pace"):
        fit = carpm.mle(model, logdet, random_seed=1)
        assert ((fit.summary().estimate - table.estimate).abs() < table.std_error).all()
        assert fit.normalizing_constant.standard_error > 0
