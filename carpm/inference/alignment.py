"""A fit meets its own model: by label where only the order differs, and otherwise not at all."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from carpm import compat
from carpm.base import Array, CarpmError, listing
from carpm.compat import Fit
from carpm.formula.checksums import first_difference
from carpm.formula.formulas import canonical_name
from carpm.inference import fits
from carpm.inference.migration import EARLIER_SETTINGS, recorded_settings, with_periods_as_written
from carpm.models.glmm_recipe import GLMMRecipe
from carpm.models.joint_recipe import OUTCOME_DIMS, JointRecipe
from carpm.models.recipe import Recipe, kept_variables, recipe_of
from carpm.neighbors import as_coordinate, locate


def samples_for(model: pm.Model, fit: Fit) -> dict[str, Array]:
    """The draws of all the model's variables, in the model's order of areas and terms."""
    return fits.flattened(posterior_for(model, fit), kept_variables(model))


def posterior_for(model: pm.Model, fit: Fit) -> xr.Dataset:
    """The fit's posterior in the order of the model's coordinates, once it is clear that it is this model's."""
    posterior, recipe = fits.posterior_of(fit), recipe_of(model)
    if recipe is not None:
        check_settings(recipe, posterior.attrs)
    if isinstance(recipe, GLMMRecipe):
        lines = {
            effect.dims[-1]: effect.axes[-1] for effect in recipe.effects if getattr(effect, "seen", None) is not None
        }
        posterior = with_periods_as_written(posterior, lines)
    dims = [dim for rv in model.free_RVs for dim in model.named_vars_to_dims.get(rv.name, ())]
    for dim in dict.fromkeys([*dims, *(OUTCOME_DIMS if isinstance(recipe, JointRecipe) else ())]):
        if model.coords.get(dim) is not None and dim in posterior.indexes:
            places = label_places(model.coords[dim], posterior.indexes[dim], dim)
            if (places != np.arange(len(places))).any():
                posterior = posterior.isel({dim: places})
    if recipe is not None:
        _check_observed(model, fits.observed_of(fit))
        check_data(recipe, posterior.attrs)
    return posterior


def check_settings(recipe: Recipe, attrs: Mapping[str, Any]) -> None:
    """A fit from plain ``pm.sample`` records none of these, and passes."""
    settings, recorded = recipe.settings.as_attrs(), recorded_settings(attrs)
    stated = [key for key in EARLIER_SETTINGS if key in settings and key in recorded]
    if unlike := [key for key in stated if recorded[key] != settings[key]]:
        arguments = ", ".join(f"{key}={recorded[key]!r}" for key in unlike)
        raise CarpmError(f"This fit is of the model with {arguments}. Build the model with that, or fit again.")
    if "template" in recorded and (
        extra := [k for k in ("has_error", "effects") if (k in recorded) != (k in settings)]
    ):
        raise _foreign(f"only one of them has {'error_W=' if 'has_error' in extra else 'time='}")
    if recorded.get("template") in ("sar", "spatial_lag") and recorded.get("family") != settings.get("family"):
        raise _foreign("they differ in the family")
    for key, ours in settings.items():
        theirs = recorded.get(key, ours)
        if not (ours == theirs if isinstance(ours, str) else np.allclose(ours, theirs, rtol=1e-7, atol=0)):
            shown = f"it has {key} {theirs}, and the model {ours}"
            raise _foreign("they differ in the graph" if key == "rho_bounds" else shown)


def check_data(recipe: Recipe, attrs: Mapping[str, Any]) -> None:
    if "checksums" in attrs and (name := first_difference(recipe.checksums, json.loads(attrs["checksums"]))):
        raise _foreign(f"they differ in the {name}")


def check_columns(recipe: Recipe, attrs: Mapping[str, Any]) -> None:
    """A model that is built again on shifted data may have the same covariates, but not the same transforms."""
    theirs = json.loads(attrs.get("column_moments", "{}"))
    for name, (mean, sd) in recipe.design.reading.moments().items():
        if not np.allclose([mean, sd], theirs.get(name, [mean, sd]), rtol=0, atol=1e-6 * (abs(mean) + sd)):
            raise _foreign(f"they differ in the values of {name}")


def check_responses(model: pm.Model, fit: Fit) -> None:
    """For any model, in any order."""
    check_constants(model, fit)
    stored = fits.observed_of(fit)
    for rv in model.observed_RVs:
        if stored is not None and rv.name in stored:
            ours, theirs = (np.sort(np.ravel(y)) * 1.0 for y in (fits.observed_values(model, rv), stored[rv.name]))
            if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=2e-7, atol=1e-9 * np.ptp(ours)):
                raise _foreign(f"they differ in the values of {rv.name}")


def check_whole(posterior: xr.Dataset) -> None:
    """Leave-one-out needs every outcome's data."""
    if "outcome" in posterior.attrs:
        raise CarpmError("This fit is one outcome of a joint model. Pass the joint model and its whole fit.")


def check_constants(model: pm.Model, fit: Fit) -> None:
    """The data behind the responses, which ``pm.set_data`` may have changed."""
    stored = compat.group(fit, "constant_data")
    if stored is None:
        return
    for variable in set(ancestors(model.observed_RVs)).intersection(model.data_vars):
        if variable.name not in stored:
            continue
        ours, theirs = variable.get_value(), stored[variable.name]
        if ours.size == theirs.size:
            dims = [dim for dim in theirs.indexes if model.coords.get(dim) is not None]
            theirs = theirs.isel({dim: label_places(model.coords[dim], theirs.indexes[dim], dim) for dim in dims})
        if ours.size != theirs.size or not np.allclose(ours.ravel(), theirs.values.ravel(), 2e-7, 0, equal_nan=True):
            raise CarpmError(
                f"The model's {variable.name} is not what it was in the fit. Put it back with pm.set_data, or refit."
            )


def label_places(ours: Any, theirs: pd.Index, dim: str) -> Array:
    """Where each of the model's labels is among the fit's."""
    ours, theirs = pd.Index(as_coordinate(ours)), pd.Index(as_coordinate(theirs))
    if ours.equals(theirs):
        return np.arange(len(ours))
    if dim == "coef":
        ours, theirs = (labels.map(str).map(canonical_name) for labels in (ours, theirs))
    places = locate(ours, theirs) if theirs.is_unique else np.full(len(ours), -1)
    if not np.array_equal(np.sort(places), np.arange(len(theirs))):
        unshared = [*ours[places < 0], *theirs.delete(places[places >= 0])]
        raise _foreign(f"only one of them has {listing(unshared)} in its dimension {dim!r}")
    return places


def _check_observed(model: pm.Model, observed_data: xr.Dataset | None) -> None:
    if observed_data is None or "y" not in observed_data:
        return
    stored, dims = observed_data["y"], model.named_vars_to_dims.get("y")
    if stored.dims != dims:
        raise _foreign("they have responses for different areas")
    ours, theirs = fits.observed_values(model, model["y"]), stored.to_numpy()
    if dims[0] == "row":  # its labels are only places in a table
        ours, theirs = np.sort(ours), np.sort(theirs)
    else:
        theirs = theirs[label_places(model.coords[dims[0]], stored.get_index(dims[0]), dims[0])]
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=2e-7, atol=1e-9 * np.ptp(ours)):
        raise _foreign("they differ in the response")


def _foreign(difference: str) -> CarpmError:
    return CarpmError(
        f"This fit is not of this model: {difference}. Pass its own fit, or build the model again as it was fitted."
    )
