"""The `marginals` group, which a fit has in place of draws by area."""

import pymc as pm
import xarray as xr
from scipy.special import ndtr

from carpm import compat
from carpm.compat import Fit
from carpm.linalg.marginals import SCORES, Marginal
from carpm.neighbors import as_coordinate


def store(fit: Fit, marginals: dict[str, Marginal], model: pm.Model) -> None:
    arrays: dict[str, tuple] = {}
    coords = {"quantile": ndtr(SCORES)}
    for name, marginal in marginals.items():
        dims = tuple(model.named_vars_to_dims.get(name, ("area",)))
        coords |= {dim: as_coordinate(model.coords[dim]) for dim in dims}
        shape, attrs = [len(coords[dim]) for dim in dims], {"is_positive": int(marginal.is_positive)}
        arrays[name] = (*dims, "quantile"), marginal.quantiles.reshape(*shape, -1), attrs
        arrays |= {
            f"{name}_mean": (dims, marginal.mean.reshape(shape)),
            f"{name}_sd": (dims, marginal.sd.reshape(shape)),
        }
    if arrays:
        compat.set_group(fit, "marginals", xr.Dataset(arrays, coords))


def holding(fit: Fit, name: str) -> xr.Dataset | None:
    """The group, if it has this quantity."""
    group = compat.group(fit, "marginals")
    return group if group is not None and name in group and f"{name}_mean" in group else None


def read(group: xr.Dataset, name: str) -> Marginal:
    """With the values in the order of the mean's dimensions."""
    dims = group[f"{name}_mean"].dims
    quantiles = group[name].transpose(*dims, "quantile").to_numpy().reshape(-1, group.sizes["quantile"])
    mean, sd = (group[f"{name}_{moment}"].transpose(*dims).to_numpy().ravel() for moment in ("mean", "sd"))
    return Marginal(quantiles, mean, sd, bool(group[name].attrs["is_positive"]))
