import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache
from unittest.mock import Mock

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import CRIME, dataset, ep

import carpm
from carpm import Neighbors, models
from carpm.base import Workers

GRID = Neighbors.lattice(10, 10)


@cache
def serial():
    return jobs(None)


def jobs(executor):
    data, W = dataset("columbus")[0], Neighbors(dataset("columbus")[1])
    built = {name: getattr(models, name)(CRIME, data, W, logdet="sparse") for name in ("car", "sar", "icar")}
    return [
        carpm.model_probabilities(built, executor=executor),
        carpm.area_summary(ep(models.glmm("CRIME.round() ~ INC", data, W), 100, executor=executor)),
        carpm.select_covariates("CRIME ~ INC + HOVAL + OPEN + PLUMB", data, W, executor=executor).models,
        carpm.calibrate(W, "icar", tau_c=0.5, replicates=110, draws=100, random_seed=1, executor=executor),
    ]


def cluster():
    return LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
def test_executors_change_nothing(kind):
    with ExitStack() as stack:
        if kind == "dask":
            executor = Client(stack.enter_context(cluster()))
        else:
            executor = (
                ThreadPoolExecutor(3)
                if kind == "threads"
                else ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
            )
        found = jobs(stack.enter_context(executor))
    for parallel, expected in zip(found, serial()):
        pd.testing.assert_frame_equal(parallel, expected, check_exact=True)


@pytest.mark.slow
def test_a_cluster_is_sent_the_sparse_system_once(monkeypatch):
    """On a national map it is most of a gigabyte, and there are hundreds of tasks."""
    with cluster() as workers, Client(workers) as client:
        monkeypatch.setattr(client, "submit", spy := Mock(wraps=client.submit))
        ep(models.glmm("CRIME.round() ~ INC", *dataset("columbus")), 25, executor=client)
        has_system = [b"LatentSystem" in cloudpickle.dumps(call.args) for call in spy.call_args_list]
    assert len(has_system) > 20 and sum(has_system) == 1


@pytest.mark.slow
@pytest.mark.one_version
def test_a_killed_worker_changes_nothing():
    options = {"rho": 0.5, "methods": ["uniform"], "replicates": 400, "draws": 100, "random_seed": 1}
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


def test_pages_are_touched_only_within_the_block():
    has_begun, writes = threading.Event(), []

    class Slow(np.ndarray):
        def fill(self, value):
            has_begun.set()
            time.sleep(0.1)
            writes.append(len(self))

    with Workers(2) as workers:
        with workers.touching([np.empty((4, 0)), np.empty(2**25).view(Slow)]):
            assert has_begun.wait(60) and list(workers.map_here(abs, [-1, -2], "Waiting")) == [1, 2]
        count = len(writes)
        time.sleep(0.3)
    assert 0 < count == len(writes)


def test_too_many_draws_are_refused_before_the_search(monkeypatch):
    monkeypatch.setattr("carpm.inference.approximate.approximate", Mock(side_effect=AssertionError))
    with pytest.raises(carpm.CarpmError, match="Ask for fewer"):
        ep(models.glmm("CRIME.round() ~ INC", *dataset("columbus")), 10**11, per_area=False)
