import gc
import logging
import os
import time
import warnings
from importlib import import_module
from importlib.metadata import version

os.environ.setdefault("MPLBACKEND", "Agg")
# With fast-math, rounding depends on what is in the compilation cache, and a seed no longer fixes NUTS's draws.
os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, [os.environ.get("PYTENSOR_FLAGS"), "numba__fastmath=False"]))

import pytest
from hypothesis import HealthCheck, settings

import carpm

OUT_OF_TIME = "past the deadline"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
logging.getLogger("pymc").setLevel(logging.ERROR)
gc.set_threshold(50_000)  # PyTensor's graphs make so many objects that collecting them often takes much of the time


def pytest_configure(config):
    # ArviZ 0 writes a stamp file at its first import of the day, and workers that do so together collide.
    if not hasattr(config, "workerinput") and version("arviz").startswith("0."):
        import_module("arviz")


def pytest_addoption(parser):
    parser.addoption("--deadline", type=float, help="start no slow test after this Unix time, and list those left")


def pytest_runtest_setup(item):
    deadline = item.config.getoption("deadline")
    if deadline and item.get_closest_marker("slow") and time.time() > deadline:
        pytest.skip(OUT_OF_TIME)


def pytest_terminal_summary(terminalreporter):
    left = [
        report.nodeid for report in terminalreporter.stats.get("skipped", []) if OUT_OF_TIME in str(report.longrepr)
    ]
    if left:
        terminalreporter.section(f"{len(left)} slow tests were NOT RUN before the deadline", red=True)
        terminalreporter.write_line("\n".join(left))


@pytest.fixture(autouse=True)
def _quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", carpm.CarpmWarning)
        warnings.filterwarnings("ignore", "Estimated shape parameter")
        warnings.filterwarnings("error", "Numba will use object mode")
        yield


@pytest.fixture
def columbus():
    from helpers import dataset

    return dataset("columbus")[0].copy(), dataset("columbus")[1]
