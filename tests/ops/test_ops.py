import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import dense
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from helpers import PYTHON, delaunay, frame
from pytensor.compile.mode import Mode

import carpm
from carpm import ops
from carpm.ops.sparse import matvec

A = delaunay(25).toarray()
X = np.column_stack([np.ones(25), frame(25).x])
# Each Op, and its dense form up to a constant.
CASES = {
    "eigenvalues": (
        lambda: ops.log_determinant(A),
        lambda r: np.linalg.slogdet(dense.car(A, r, "weighted"))[1],
    ),
    "sparse": (
        lambda: ops.log_determinant(A, logdet="sparse"),
        lambda r: np.linalg.slogdet(dense.car(A, r, "weighted"))[1],
    ),
    "jeffreys": (lambda: ops.jeffreys(A), lambda r: np.log(dense.jeffreys(A, r, "weighted"))),
    "rule": (
        lambda: ops.jeffreys_rule(A, X),
        lambda r: (
            np.log(dense.jeffreys(A, r, "weighted")) + np.linalg.slogdet(X.T @ dense.car(A, r, "weighted") @ X)[1] / 2
        ),
    ),
    "car reference": (
        lambda: ops.car_reference(A, X),
        lambda r: np.log(dense.car_reference(A, X, r, "weighted")),
    ),
    "icar reference": (lambda: ops.icar_reference(A, X), lambda t: np.log(dense.keefe(dense.xi(A, X), t))),
}
POINTS = np.array([0.1, 0.5, 0.95])


@pytest.mark.slow
@pytest.mark.parametrize("mode", [Mode("c", "fast_run"), "NUMBA", "JAX"], ids=["C", "NUMBA", "JAX"])
def test_values_and_gradients_on_each_back_end(mode):
    x = pt.dscalar()
    values = [make()(x) for make, _ in CASES.values()]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*object mode")
        function = pytensor.function([x], values + [pt.grad(value, x) for value in values], mode=mode)
    found = np.array([function(point) for point in POINTS]).T
    for (_, formula), value, slope in zip(CASES.values(), found, found[len(CASES) :]):
        assert np.diff(value) == pytest.approx(np.diff([formula(point) for point in POINTS]), abs=1e-7)
        assert slope == pytest.approx([(formula(p + 1e-6) - formula(p - 1e-6)) / 2e-6 for p in POINTS], rel=1e-5)
    assert np.all(np.array(function(-7.0)[: len(CASES)]) == -np.inf)


def test_batches_and_second_derivatives():
    x, many = pt.dscalar(), pt.dmatrix()
    op = ops.log_determinant(A, logdet="sparse")
    values = np.linalg.eigvals(dense.lag(A, "weighted")).real
    batch = pt.vectorize(op, "()->()")(many).eval({many: POINTS[None]}, mode=PYTHON)
    assert batch == pytest.approx(np.log1p(-POINTS[:, None] * values).sum(axis=1)[None], abs=1e-8)
    bend = pt.grad(pt.grad(op(x), x), x).eval({x: 0.5}, mode=PYTHON)
    assert bend == pytest.approx(-np.sum((values / (1 - 0.5 * values)) ** 2), rel=1e-7)


def at_half(pickled):
    warnings.filterwarnings("error", ".*object mode")
    unpickled, function = pickle.loads(pickled)
    return [*(float(op(pt.constant(0.5, dtype="float64")).eval(mode=PYTHON)) for op in unpickled), float(function(0.5))]


@pytest.mark.slow
def test_ops_survive_spawn_and_stay_compiled():
    x = pt.dscalar()
    both = CASES["sparse"][0]()(x) + matvec(sp.csr_array(A), x * X[:, 1]).sum()
    pickled = pickle.dumps(([make() for make, _ in CASES.values()], pytensor.function([x], both, mode="NUMBA")))
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        assert pool.submit(at_half, pickled).result() == pytest.approx(at_half(pickled), rel=1e-12)


@pytest.mark.slow
def test_whole_models_agree_across_back_ends():
    """JAX's samplers differentiate for themselves, so its own gradient is checked too."""
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    data = frame(25).assign(count=np.arange(25) % 7)
    with pm.Model() as own:
        carpm.CAR("y", A, carpm.priors.ModifiedJeffreys("rho", A), mu=carpm.ICAR("u", A), observed=data.y)
    for model in (own, carpm.models.icar("y ~ x", data, A), carpm.models.glmm("count ~ x", data, A)):
        rng = np.random.default_rng(0)
        start = model.initial_point()
        point = {v.name: rng.normal(0, 0.5, start[v.name].shape) for v in model.value_vars}
        value, slope = model.compile_fn([model.logp(), model.dlogp()], mode=PYTHON)(point)
        found, slopes = jax.value_and_grad(get_jaxified_logp(model))(list(point.values()))
        assert float(found) == pytest.approx(value, rel=1e-10)
        assert np.concatenate([np.ravel(part) for part in slopes]) == pytest.approx(slope, rel=1e-6, abs=1e-7)
