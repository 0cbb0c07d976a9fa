import gc
import logging
import os
import warnings

os.environ.setdefault("MPLBACKEND", "Agg")
# With fast-math, rounding depends on what is in the compilation cache, and a seed no longer fixes NUTS's draws.
os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, [os.environ.get("PYTENSOR_FLAGS"), "numba__fastmath=False"]))

import pytest
from hypothesis import HealthCheck, settings

import carpm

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
