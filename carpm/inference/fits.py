"""Move draws between a fit and plain arrays."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from carpm import compat
from carpm.base.errors import CarpmError, listing
from carpm.base.types import Array, Fit
from carpm.models.recipe import Recipe


def posterior_of(fit: Fit) -> xr.Dataset:
    posterior = compat.group(fit, "posterior")
    if posterior is None:
        raise CarpmError(f"Expected a fit with a posterior, such as carpm.sample returns, not {type(fit).__name__}.")
    return posterior


def samples_of(fit: Fit, needed: Iterable[str] = ()) -> dict[str, Array]:
    """Each variable's draws, with the chains end to end."""
    posterior = posterior_of(fit)
    absent = [name for name in needed if name not in posterior]
    if absent:
        raise CarpmError(
            f"The fit has no {listing(absent)}; it holds {listing(list(posterior.data_vars))}. Check that it is this "
            "model's, and sample with per_area=True for results by area."
        )
    arrays = {name: values.transpose("chain", "draw", ...).to_numpy() for name, values in posterior.data_vars.items()}
    return {name: values.reshape(-1, *values.shape[2:]) for name, values in arrays.items()}


def samples_for(model: Any, recipe: Recipe, fit: Fit) -> dict[str, Array]:
    """The draws of a template's fit, once it is clear that the fit is of this model."""
    posterior = posterior_of(fit)
    for key, expected in {"template": recipe.template, **recipe.attrs}.items():
        if not np.array_equal(posterior.attrs.get(key, expected), expected):
            raise CarpmError(f"The fit has {key} {posterior.attrs[key]}, and the model {expected}. Pass its own fit.")
    return samples_of(fit, [rv.name for rv in model.free_RVs])


def dataset(variables: Mapping[str, tuple[Array, tuple[str, ...]]], coords: Mapping[str, Any], like: Any) -> xr.Dataset:
    """Draws with the chains end to end, as a dataset with the chains and draws of `like`."""
    shape = len(like["chain"]), len(like["draw"])
    arrays = {
        name: (("chain", "draw", *dims), values.reshape(*shape, *values.shape[1:]))
        for name, (values, dims) in variables.items()
    }
    used = {dim for _, dims in variables.values() for dim in dims}
    labels = {dim: _plain(coords[dim]) for dim in used if coords.get(dim) is not None}
    return xr.Dataset(arrays, {"chain": np.asarray(like["chain"]), "draw": np.asarray(like["draw"]), **labels})


def observed(values: Array, dim: str, labels: Any) -> xr.Dataset:
    return xr.Dataset({"y": (dim, values)}, {dim: _plain(labels)})


def _plain(labels: Any) -> Array:
    """Labels in a type that netCDF can store."""
    return pd.Index(labels, tupleize_cols=False).to_numpy()
