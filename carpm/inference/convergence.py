"""Say when the chains of NUTS cannot be trusted."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from carpm import compat
from carpm.base import warn
from carpm.compat import Fit
from carpm.inference import fits

HIGHEST_R_HAT, LOWEST_ESS = 1.01, 400
WHOLE_UP_TO, SPOT_CHECKS = 100, 20  # values of one variable


class Diagnostics(NamedTuple):
    divergences: int
    r_hat: float  # the largest; NaN for one chain
    ess: float  # the smallest
    worst: str  # the variable that has it
    chains: int

    @property
    def has_converged(self) -> bool:
        return not self.divergences and self.ess >= LOWEST_ESS and (self.chains == 1 or self.r_hat <= HIGHEST_R_HAT)


def warn_unless_converged(model: pm.Model, fit: Fit) -> None:
    if not (found := diagnostics(model, fit)).has_converged:
        r_hat = f"R-hat up to {found.r_hat:.3f}, " if found.chains > 1 else ""
        warn(
            f"The chains may not have converged: {found.divergences} divergences, {r_hat}ESS "
            f"down to {found.ess:.0f} (in {found.worst}). Raise draws=, or simplify the model."
        )


def diagnostics(model: pm.Model, fit: Fit) -> Diagnostics:
    import arviz as az  # slow to import

    posterior, statistics = fits.posterior_of(fit), compat.group(fit, "sample_stats")
    divergences = int(statistics["diverging"].sum()) if statistics and "diverging" in statistics else 0
    checked = {}
    for name in [rv.name for rv in model.free_RVs if rv.name in posterior] or posterior.data_vars:
        values = posterior[name].transpose("chain", "draw", ...).to_numpy()
        values = values.reshape(*values.shape[:2], -1)
        if values.shape[2] > WHOLE_UP_TO:
            values = values[..., np.linspace(0, values.shape[2] - 1, SPOT_CHECKS).astype(int)]
        # A constraint may fix some values, such as an island's. If none moves, the sampler is stuck.
        moves = ~(np.ptp(values, axis=(0, 1)) <= 1e-12 * np.ptp(values))
        checked[name] = ("chain", "draw", f"{name}_value"), values[..., moves] if moves.any() else values * np.nan
    with np.errstate(all="ignore"):
        sizes = pd.Series({name: np.min(v.values) for name, v in az.ess(xr.Dataset(checked)).data_vars.items()})
        ess, worst = sizes.min(skipna=False), sizes.fillna(0).idxmin()
        several = posterior.sizes["chain"] > 1
        r_hat = np.concatenate(list(az.rhat(xr.Dataset(checked)).data_vars.values())).max() if several else np.nan
    return Diagnostics(divergences, r_hat, ess, worst, posterior.sizes["chain"])
