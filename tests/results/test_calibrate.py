import numpy as np
import pytest
from helpers import assert_near, frame

import carpm
from carpm import CarpmError, Neighbors

GRID = Neighbors.lattice(10, 10)


@pytest.mark.slow
@pytest.mark.one_version
def test_a_slice_of_de_oliveiras_tables():
    methods = ["independence_jeffreys", "jeffreys_rule", "uniform", "ml"]
    table = carpm.calibrate(
        GRID,
        rho=0.25,
        sigma=2**0.5,
        beta=10,
        kind="homogeneous",
        methods=methods,
        replicates=400,
        draws=500,
        random_seed=1,
    )
    printed = {
        ("sigma2", "coverage"): [0.948, 0.950, 0.944, 0.943],
        ("rho", "coverage"): [0.974, 0.962, 0.893, 0.920],
        ("sigma2", "mean_absolute_error"): [0.23282, 0.23310, 0.24953, 0.23234],
        ("rho", "mean_absolute_error"): [0.01375, 0.01760, 0.02415, 0.02110],
    }
    for (parameter, score), values in printed.items():
        rows, values = table.xs(parameter, level="parameter"), np.array(values)
        error = np.sqrt(values * (1 - values) / 400) if score == "coverage" else rows[f"{score}_se"]
        assert_near(rows[score], values, error * np.sqrt(1 + 400 / 1500))  # the paper has its own error


@pytest.mark.slow
@pytest.mark.one_version
@pytest.mark.parametrize(
    ("model", "truth"), [("icar", {"tau_c": 0.3}), ("sar", {"rho": 0.5}), ("spatial_lag", {"rho": 0.5})]
)
def test_other_models_cover_their_slopes(model, truth):
    X = frame(100).assign(one=1)[["one", "x"]]
    table = carpm.calibrate(GRID, model, X=X, beta=[1, 2], replicates=200, draws=500, random_seed=1, **truth)
    assert_near(table.xs("beta[x]", level="parameter").coverage, 0.95, np.sqrt(0.95 * 0.05 / 200))


def test_calibration_refusals():
    with pytest.raises(CarpmError, match="improper posterior"):
        carpm.calibrate(GRID, rho=0.5, methods=["independence_jeffreys"])
    with pytest.raises(CarpmError, match="needs tau_c= alone"):
        carpm.calibrate(GRID, "icar", rho=0.5)
