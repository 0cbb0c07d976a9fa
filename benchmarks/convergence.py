"""Diagnostics of the Poisson mixed model with default settings, for every field on three maps.

It fails on a divergence, an R-hat over 1.01 or an effective sample size under 400.

python benchmarks/convergence.py [MAP ...] [FIELD ...]
"""

import logging
import sys
import time
import warnings

import carpm
from carpm.inference.convergence import HIGHEST_R_HAT, LOWEST_ESS

FIELDS = ("bym2", "icar", "leroux", "car", "sar")
MAPS = {
    "nc_sids": ("SID74 ~ I(NWBIR74 / BIR74)", lambda data: carpm.expected_counts(data, "SID74", "BIR74")),
    "tokyo": ("db2564 ~ OCC_TEC + OWNH + POP65 + UNEMP", lambda data: data["eb2564"]),
    "south": ("HOM80 ~ RD80 + PS80 + MA80 + DV80 + UE80", lambda data: 3 * data["PO80"]),
}

warnings.simplefilter("ignore", carpm.CarpmWarning)
logging.disable(logging.INFO)
print("| map | field | divergences | largest R-hat | smallest ESS | seconds |\n" + "| --- " * 6 + "|")
failed = []
for name in [name for name in MAPS if name in sys.argv] or MAPS:
    (formula, exposure), data, W = MAPS[name], carpm.datasets.load(name), carpm.datasets.neighbors(name)
    for field in [field for field in FIELDS if field in sys.argv] or FIELDS:
        start = time.perf_counter()
        model = carpm.models.glmm(formula, data, W, field=field, exposure=exposure(data))
        fit = carpm.sample(model, method="nuts", per_area=False, random_seed=1, progressbar=False)
        table, divergences = carpm.summary(fit), int(fit.sample_stats["diverging"].sum())
        scores = f"{divergences} | {table.r_hat.max():.3f} | {table.ess_bulk.min():.0f}"
        print(f"| {name} | {field} | {scores} | {time.perf_counter() - start:.0f} |", flush=True)
        if divergences or not ((table.r_hat < HIGHEST_R_HAT).all() and (table.ess_bulk > LOWEST_ESS).all()):
            failed.append(f"{field} on {name}")
sys.exit(f"Not converged: {', '.join(failed)}" if failed else 0)
