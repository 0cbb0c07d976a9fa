import gc
import logging
import os
from contextlib import nullcontext
from importlib import import_module
from importlib.metadata import version

os.environ.setdefault("MPLBACKEND", "Agg")
# Each worker has a core, and BLAS threads that wait for the other one slow both.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
# With fast-math, rounding depends on what is in the compilation cache, and a seed no longer fixes NUTS's draws.
os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, [os.environ.get("PYTENSOR_FLAGS"), "numba__fastmath=False"]))

import pytest
from hypothesis import HealthCheck, settings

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
    # In pyproject.toml this would import NumPy before the settings above.
    config.addinivalue_line("filterwarnings", "error::carpm.CarpmWarning")
    # It comes once for each graph, and so in whichever test first uses a shared one.
    config.addinivalue_line("filterwarnings", r"ignore:.*The map has [\d,]+ connected component")
    # ArviZ 0 writes a stamp file at its first import of the day, and workers that do so together collide.
    if not hasattr(config, "workerinput") and version("arviz").startswith("0."):
        import_module("arviz")


@pytest.fixture(autouse=True)
def _compile_only_in_slow_tests(request):
    import pytensor
    from helpers import PYTHON

    with (
        nullcontext() if request.node.get_closest_marker("slow") else pytensor.config.change_flags(mode=PYTHON, cxx="")
    ):
        yield


@pytest.fixture
def columbus():
    from helpers import dataset

    return dataset("columbus")[0].copy(), dataset("columbus")[1]
