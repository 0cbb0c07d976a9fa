"""Give a joint model's results one outcome at a time."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from carpm import compat
from carpm.base import CarpmError, check_choice, warnings_about
from carpm.compat import Fit
from carpm.inference import fits
from carpm.inference.alignment import posterior_for
from carpm.inference.deferred import deferred
from carpm.inference.records import attrs_of
from carpm.models.joint_recipe import BYM2_PARTS, JointRecipe
from carpm.models.recipe import recipe_of

P = ParamSpec("P")
T = TypeVar("T")


def one_outcome(model: pm.Model, fit: Fit, name: Any) -> tuple[pm.Model, Fit]:
    """Return one outcome of a joint model, and its part of the fit, under the names that it had by itself.

    Any call that takes a `glmm` and its fit takes the pair, and gives what the joint model says of that outcome. The
    exception is leave-one-out, which needs the joint model. A joined effect includes its part of any shared field,
    and its `sigma`, `rho` and parts are those of the sum.

    Parameters
    ----------
    model : pm.Model
        From `carpm.models.joint`.
    fit
    name : str

    Examples
    --------
    >>> carpm.plots.term_curve(*carpm.one_outcome(model, fit, "lung"), "rw_year")
    """
    recipe = recipe_of(model)
    if not isinstance(recipe, JointRecipe):
        raise CarpmError("This needs a model from carpm.models.joint. Any other has one outcome already.")
    check_choice("The outcome", name, recipe.models)
    own, prefix, posterior = recipe.models[name], recipe.prefixes[name], posterior_for(model, fit)
    whole = fits.flattened(posterior, recipe.needed_by(prefix, set(posterior)))
    samples = {**recipe.of_outcome(prefix, whole), **recipe.of_sums(prefix, whole)}
    dims = {key: posterior[prefix + key].transpose("chain", "draw", ...).dims[2:] for key in samples}
    labels = {dim: posterior.indexes.get(dim) for names in dims.values() for dim in names}
    results = fits.dataset({key: (values, dims[key]) for key, values in samples.items()}, labels, posterior)
    if {"partial", *(f"factor_{k}_{part}" for k in range(len(recipe.models)) for part in BYM2_PARTS)} <= set(whole):
        columns = np.arange(2 * posterior.sizes["area"]).reshape(2, 1, 1, -1)
        layout = xr.Dataset({part: (("chain", "draw", "area"), own) for part, own in zip(BYM2_PARTS, columns)})
        results = results.assign(deferred(layout, partial(recipe.parts_of, prefix, whole), posterior).data_vars)
    attrs = {key: value for key, value in posterior.attrs.items() if key not in recipe.settings.as_attrs()}
    groups = {"posterior": _unprefixed(results, prefix).assign_attrs(attrs | attrs_of(own) | {"outcome": str(name)})}
    if (marginals := compat.group(fit, "marginals")) is not None:
        longer = tuple(other for other in recipe.outcomes if other != prefix and other.startswith(prefix))
        kept = [key for key in map(str, marginals) if key.startswith(prefix) and not key.startswith(longer)]
        lacking = [prefix + name + end for name, _ in zip(recipe.joined, recipe.shared) for end in ("", "_mean", "_sd")]
        kept = [key for key in kept if key not in lacking]  # they lack the shared field
        groups["marginals"] = _unprefixed(marginals[kept].rename({key: key[len(prefix) :] for key in kept}), prefix)
    if (stats := compat.group(fit, "sample_stats")) is not None:
        groups["sample_stats"] = stats
    return own, compat.new_fit(groups)


def _unprefixed(group: xr.Dataset, prefix: str) -> xr.Dataset:
    return group.rename({dim: dim[len(prefix) :] for dim in map(str, group.dims) if dim.startswith(prefix)})


def for_each_outcome(model: pm.Model, fit: Fit, call: Callable[[pm.Model, Fit], T]) -> dict[Any, T]:
    results = {}
    for name in model.recipe.models:
        own = one_outcome(model, fit, name)
        try:
            with warnings_about(f"Outcome {name!r}"):
                results[name] = call(*own)
        except CarpmError as error:
            raise CarpmError(f"Outcome {name!r}: {error} For one outcome alone, see carpm.one_outcome.") from None
    return results


def by_outcome(call: Callable[Concatenate[pm.Model, Fit, P], T]) -> Callable[Concatenate[pm.Model, Fit, P], T]:
    """For a joint model, a table gets a first level `outcome`, and an array such a dimension."""

    @wraps(call)
    def joined(model: pm.Model, fit: Fit, *args: P.args, **kwargs: P.kwargs) -> Any:
        if not isinstance(recipe_of(model), JointRecipe):
            return call(model, fit, *args, **kwargs)
        results: dict[Any, Any] = for_each_outcome(model, fit, lambda own, its: call(own, its, *args, **kwargs))
        first, *others = results.values()
        if isinstance(first, xr.DataArray):
            outcomes = xr.DataArray(list(results), dims="outcome")
            array = xr.concat([first, *others], outcomes, join="outer", combine_attrs="drop_conflicts")
            return array.transpose("chain", "draw", ...).rename(first.name if others[0].name == first.name else None)
        table = pd.concat(results, names=["outcome"])
        table.attrs = {key: value for key, value in first.attrs.items() if all(o.attrs[key] == value for o in others)}
        return table

    return joined  # type: ignore[return-value]
