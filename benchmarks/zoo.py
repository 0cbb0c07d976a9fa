"""Run the zoo's scripts as they are, and check every value of every variable. It takes about ten minutes.

python benchmarks/zoo.py [NAME ...]
"""

import contextlib
import io
import logging
import runpy
import sys
import time
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import xarray as xr

from carpm.inference.convergence import HIGHEST_R_HAT, LOWEST_ESS
from carpm.inference.fits import posterior_of


def diagnostics(posterior: xr.Dataset) -> tuple[float, float, str]:
    """The largest R-hat, the smallest bulk ESS, and the variable that has it. A constraint may fix some values."""
    r_hats, sizes = [], {}
    for name, values in posterior.data_vars.items():
        draws = values.transpose("chain", "draw", ...).to_numpy().reshape(*values.shape[:2], -1)
        moving = xr.Dataset({"x": (("chain", "draw", "value"), draws[..., np.ptp(draws, axis=(0, 1)) > 1e-12])})
        r_hats.append(az.rhat(moving)["x"].to_numpy().max())
        sizes[str(name)] = az.ess(moving)["x"].to_numpy().min()
    return float(np.max(r_hats)), float(np.min(list(sizes.values()))), min(sizes, key=sizes.get)


warnings.simplefilter("ignore")
logging.disable(logging.WARNING)
print("| script | divergences | largest R-hat | smallest ESS | in | seconds |\n" + "| --- " * 6 + "|")
failed = []
for script in sorted(Path(__file__).parent.parent.glob("models/*.py")):
    if sys.argv[1:] and script.stem not in sys.argv:
        continue
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        fit = runpy.run_path(str(script), run_name="__main__")["fit"]
    seconds, (r_hat, ess, worst) = time.perf_counter() - start, diagnostics(posterior_of(fit))
    divergences = int(fit.sample_stats["diverging"].sum()) if fit.posterior.attrs["method"] == "nuts" else 0
    print(f"| {script.name} | {divergences} | {r_hat:.4f} | {ess:.0f} | {worst} | {seconds:.0f} |", flush=True)
    if divergences or not (r_hat < HIGHEST_R_HAT and ess > LOWEST_ESS):
        failed.append(script.name)
sys.exit(f"Not converged: {', '.join(failed)}" if failed else 0)
