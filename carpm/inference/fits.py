"""Move draws between a fit and plain arrays."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from carpm import compat
from carpm.base import Array, CarpmError, listing
from carpm.compat import Fit, Tensor
from carpm.inference.migration import migrated
from carpm.models.recipe import kept_variables
from carpm.neighbors import as_coordinate
from carpm.ops.interpreter import evaluate

PER_AREA_UP_TO = 50_000_000  # draws × areas, which is 400 MB for each result

HELD_OUT = "_held_out"  # ends the name of a variable in log_likelihood, and of what goes with it


def observed_of(fit: Fit) -> xr.Dataset | None:
    """The responses under their names in the model, which `add_loo_predictive` changes."""
    if (observed := compat.group(fit, "observed_data")) is None:
        return None
    observed = observed.isel({compat.UNPAIRED: 0}, missing_dims="ignore")
    return observed.rename({name: name.removesuffix(HELD_OUT) for name in observed})


def posterior_of(fit: Fit) -> xr.Dataset:
    posterior = compat.group(fit, "posterior")
    if posterior is None:
        raise CarpmError(f"Expected a fit with a posterior, such as carpm.sample returns, not {type(fit).__name__}.")
    return migrated(posterior)


def require(posterior: xr.Dataset, needed: Iterable[str]) -> None:
    absent = [name for name in dict.fromkeys(needed) if name not in posterior]
    if absent:
        raise CarpmError(
            f"The fit has no {listing(absent)}; it holds {listing(list(posterior.data_vars))}. Check that it is this "
            "model's, that var_names did not leave it out, and sample with per_area=True for results by area."
        )


def holds_free_variables(posterior: xr.Dataset, model: pm.Model) -> bool:
    """A large fit, or one made with `var_names`, may lack the effects."""
    return all(name in posterior for name in kept_variables(model))


def flattened(posterior: xr.Dataset, needed: Iterable[str] = ()) -> dict[str, Array]:
    """Each variable's draws, with the chains end to end."""
    require(posterior, needed)
    arrays = {name: values.transpose("chain", "draw", ...).to_numpy() for name, values in posterior.data_vars.items()}
    return {name: values.reshape(-1, *values.shape[2:]) for name, values in arrays.items()}


def thinned(samples: Mapping[str, Array], count: int) -> dict[str, Array]:
    """At most `count` of the draws, evenly spaced."""
    total = len(next(iter(samples.values())))
    chosen = np.unique(np.linspace(0, total - 1, count).astype(int))
    return {name: values[chosen] for name, values in samples.items()}


def observed_values(model: pm.Model, rv: Tensor) -> Array:
    value = model.rvs_to_values[rv]
    return value.data if hasattr(value, "data") else evaluate(value)


def dataset(variables: Mapping[str, tuple[Array, tuple[str, ...]]], coords: Mapping[str, Any], like: Any) -> xr.Dataset:
    """Draws with the chains end to end, as a dataset with the chains and draws of `like`."""
    shape = len(like["chain"]), len(like["draw"])
    arrays = {
        name: (("chain", "draw", *dims), values.reshape(*shape, *values.shape[1:]))
        for name, (values, dims) in variables.items()
    }
    used = {dim for _, dims in variables.values() for dim in dims}
    labels = {dim: as_coordinate(coords[dim]) for dim in used if coords.get(dim) is not None}
    return xr.Dataset(arrays, {"chain": np.asarray(like["chain"]), "draw": np.asarray(like["draw"]), **labels})


def drop_variables(posterior: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    """The posterior without these variables, and without the dimensions that only they had."""
    dims = {dim for name in names if name in posterior for dim in posterior[name].dims}
    kept = posterior.drop_vars(names, errors="ignore")
    return kept.drop_vars(dims.difference(*(v.dims for v in kept.data_vars.values())), errors="ignore")
