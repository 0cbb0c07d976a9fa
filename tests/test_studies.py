"""Selection and calibration, serially and on executors."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack

import dense
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import CRIME, assert_near, frame, pieces
from scipy.special import gammaln

import carpm
from carpm import CarpmError, Neighbors, models

FULL = "CRIME ~ HOVAL + INC + OPEN + PLUMB + DISCBD"
GRID = Neighbors.lattice(10, 10)


def test_selection_matches_ref_icar(columbus):
    found = carpm.select_covariates(FULL, *columbus)
    chosen = found.models[found.models.terms == ("HOVAL", "INC", "DISCBD")].set_index("spatial").probability
    assert found.fraction == 7 / 49
    assert [chosen[False], chosen[True], found.spatial_probability] == pytest.approx([0.1194, 0.1011, 0.4314], abs=1e-3)
    assert found.inclusion["OPEN"] == pytest.approx(
        found.models.probability[["OPEN" in t for t in found.models.terms]].sum()
    )
    assert len(found.models) == 64


@pytest.mark.parametrize("logdet", ["eigenvalues", "sparse"])
def test_selection_with_factors_gaps_and_components(logdet):
    A, data = pieces(27), frame(30).assign(group=list("abc") * 10)
    data.loc[4, "y"] = np.nan
    table = carpm.select_covariates("y ~ x + group", data, A, 0.3, logdet=logdet).models
    seen, X = data.y.notna().to_numpy(), np.column_stack([np.ones(30), data.group == "b", data.group == "c"])
    tau, lengths = dense.grid(None, 20)
    prior, totals = lengths * [dense.keefe(dense.xi(A, X, seen), t) for t in tau], []
    for b in (1, 0.3):
        logs, half = [], (29 * b - 3) / 2
        for t in tau:
            cov = dense.covariance("icar", A, t)[seen][:, seen]
            rss, gram = (
                dense.log_likelihood(data.y[seen], X[seen], cov)[2],
                X[seen].T @ np.linalg.solve(cov, X[seen]),
            )
            logs.append(
                gammaln(half)
                - half * np.log(np.pi * b * rss)
                - (b * np.linalg.slogdet(cov)[1] + np.linalg.slogdet(b * gram)[1]) / 2
            )
        totals.append(dense.integrate(logs, prior)[0])
    row = table[(table.terms == ("group",)) & table.spatial]
    assert row.log_marginal_likelihood.item() == pytest.approx(totals[0] - totals[1], abs=2e-3)
    assert len(table) == 8


def test_selection_refusals(columbus):
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 31))).add_prefix("x")
    with pytest.raises(CarpmError, match="2,147,483,648 models"):
        carpm.select_covariates("x0 ~ .", wide, GRID)
    with pytest.raises(CarpmError, match="above p/n"):
        carpm.select_covariates(FULL, *columbus, fraction=0.1)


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


def three_jobs(columbus, executor):
    data, W = columbus[0], Neighbors(columbus[1])
    built = {name: getattr(models, name)(CRIME, data, W, logdet="sparse") for name in ("car", "sar", "icar")}
    return [
        carpm.model_probabilities(built, executor=executor),
        carpm.select_covariates("CRIME ~ INC + HOVAL + OPEN + PLUMB", data, W, executor=executor).models,
        carpm.calibrate(W, "icar", tau_c=0.5, replicates=110, draws=100, random_seed=1, executor=executor),
    ]


def cluster():
    return LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50)


@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
def test_executors_change_nothing(columbus, kind):
    with ExitStack() as stack:
        if kind == "dask":
            executor = Client(stack.enter_context(cluster()))
        else:
            executor = (
                ThreadPoolExecutor(3)
                if kind == "threads"
                else ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
            )
        found = three_jobs(columbus, stack.enter_context(executor))
    for parallel, serial in zip(found, three_jobs(columbus, None)):
        pd.testing.assert_frame_equal(parallel, serial, check_exact=True)


def test_a_killed_worker_changes_nothing():
    options = {"rho": 0.5, "methods": ["uniform"], "replicates": 1000, "draws": 100, "random_seed": 1}
    with cluster() as workers, Client(workers) as client:
        pids, unfinished = client.run(os.getpid), []

        def kill_a_busy_worker():
            for _ in range(1200):
                busy = [address for address, tasks in client.processing().items() if tasks]
                if busy and any(client.has_what().values()):
                    os.kill(pids[busy[0]], signal.SIGKILL)
                    unfinished.append(busy[0])
                    return
                time.sleep(0.05)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        found = carpm.calibrate(GRID, executor=client, **options)
        killer.join()
    assert unfinished
    pd.testing.assert_frame_equal(found, carpm.calibrate(GRID, **options), check_exact=True)
