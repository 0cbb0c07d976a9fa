"""The `marginals` group, which a fit has in place of draws by area."""

import pandas as pd
import xarray as xr
from scipy.special import ndtr

from carpm import compat
from carpm.base import Array, check_level
from carpm.compat import Fit
from carpm.inference.summary import table_of
from carpm.linalg.marginals import SCORES, Marginal
from carpm.neighbors import as_coordinate


def store(fit: Fit, marginals: dict[str, Marginal], ids: pd.Index) -> None:
    arrays: dict[str, tuple] = {}
    for name, marginal in marginals.items():
        arrays[name] = ("area", "quantile"), marginal.quantiles, {"is_positive": int(marginal.is_positive)}
        arrays |= {f"{name}_mean": ("area", marginal.mean), f"{name}_sd": ("area", marginal.sd)}
    if arrays:
        compat.set_group(fit, "marginals", xr.Dataset(arrays, {"area": as_coordinate(ids), "quantile": ndtr(SCORES)}))


def holding(fit: Fit, name: str) -> xr.Dataset | None:
    """The group, if it has this quantity."""
    group = compat.group(fit, "marginals")
    return group if group is not None and name in group and f"{name}_mean" in group else None


def read(group: xr.Dataset, name: str) -> Marginal:
    quantiles, mean, sd = (group[key].transpose("area", ...).to_numpy() for key in (name, f"{name}_mean", f"{name}_sd"))
    return Marginal(quantiles, mean, sd, bool(group[name].attrs["is_positive"]))


def marginal_table(
    marginal: Marginal, index: pd.Index, level: float, threshold: float, orders: Array | float
) -> pd.DataFrame:
    check_level(level)
    quantiles = [marginal.quantile(probability) for probability in (0.5, 0.5 - level / 2, 0.5 + level / 2)]
    table = table_of(quantiles, marginal.mean, marginal.sd, index, orders)
    return table.assign(exceedance=marginal.exceedance(threshold))
