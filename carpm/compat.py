"""Every difference between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1, and the types that come from them."""

import io
import warnings
from collections.abc import Callable, Collection
from importlib.metadata import version
from inspect import signature
from typing import TYPE_CHECKING, Any, TypeAlias

import xarray as xr
from pytensor.tensor import TensorVariable

from carpm.base import Array, CarpmError, listing

Tensor: TypeAlias = TensorVariable
PYMC_5 = int(version("pymc").split(".")[0]) < 6
ARVIZ_0 = int(version("arviz").split(".")[0]) < 1
UNPAIRED = "held_out"  # a last dimension of length one

if TYPE_CHECKING or not ARVIZ_0:
    from xarray import DataTree as Fit
else:
    from arviz import InferenceData as Fit


class Differentiable:
    """Gives an Op's `pullback` the name that PyTensor 2 looks for."""

    if PYMC_5:

        def L_op(self, inputs: Any, outputs: Any, gradients: Any) -> Any:
            return self.pullback(inputs, outputs, gradients)  # type: ignore[attr-defined]


def nuts_options(
    sample: Callable[..., Fit], model: Any, options: dict[str, Any], started: Collection[str]
) -> dict[str, Any]:
    """Arguments for PyMC's `sample` that make it use nutpie where it can, as PyMC 6 does unasked.

    The `started` variables begin at draws that are near the posterior's. PyMC 6 is told not to jitter them, which
    PyMC 5 cannot be. PyMC 5 then gets PyMC 6's 400 tuning draws too, and not 1,000.
    """
    needs_pymc = {"step", "initvals", "init", "trace", "callback", "idata_kwargs", "nuts", "compile_kwargs"}
    if not PYMC_5:
        if not started or {"nuts_sampler", "backend", "mode", *needs_pymc} & set(options) or model.discrete_value_vars:
            return options
        jittered = {rv for rv in model.free_RVs if rv.name not in started}
        return options | {"nuts_sampler": "nutpie", "compile_kwargs": {"jitter_rvs": jittered}}
    # PyMC 5 drops these in silence under any sampler but its own.
    dropped = set(options) - set(signature(sample).parameters) - {"target_accept", "nuts"}
    dropped |= set(options.get("nuts", ())) - {"target_accept"}
    if dropped and options.get("nuts_sampler", "pymc") != "pymc":
        raise CarpmError(
            f"Under PyMC 5, {options['nuts_sampler']} would not be given {listing(sorted(dropped))}. Pass its own "
            "options in nuts_sampler_kwargs."
        )
    if "nuts_sampler" in options or dropped or needs_pymc & set(options) or model.discrete_value_vars:
        return options
    sampler = dict(options.get("nuts_sampler_kwargs") or {})
    sampler.setdefault("save_warmup", not options.get("discard_tuned_samples", True))
    sampler.setdefault("cores", options.get("cores"))
    tuning = {"tune": 400} if started else {}
    return tuning | options | {"nuts_sampler": "nutpie", "nuts_sampler_kwargs": sampler}


class _NotExtended(list):
    def __iadd__(self, more: Any) -> Any:  # type: ignore[misc]
        return [*self, *(rv for rv in more if rv not in self)]


def protect_observed(model: Any) -> None:
    """PyMC 5.28's posterior predictive sampling adds to this list in place, so that the data would then count twice."""
    if PYMC_5:
        model.observed_RVs = _NotExtended(model.observed_RVs)


def new_fit(groups: dict[str, Any]) -> Fit:
    """A fit from a dataset for each group."""
    return Fit(**groups) if ARVIZ_0 else Fit.from_dict(groups)


def group(fit: Fit, name: str) -> xr.Dataset | None:
    """One group of a fit as a dataset, or None."""
    if hasattr(fit, "children"):
        return fit[name].to_dataset() if name in fit.children else None
    return getattr(fit, name, None)


def set_group(fit: Fit, name: str, dataset: xr.Dataset) -> None:
    if hasattr(fit, "children"):
        fit[name] = dataset
    elif name in fit.groups():
        setattr(fit, name, dataset)
    else:
        fit.add_groups({name: dataset})


def as_netcdf(fit: Fit) -> bytes:
    """The bytes of the file. HDF5 crashes the process if a write of its own fails."""
    import h5netcdf

    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:  # the oldest xarray's to_netcdf writes no groups to a buffer
        for node in (fit.to_datatree() if ARVIZ_0 else fit).subtree:
            node.to_dataset().dump_to_store(xr.backends.H5NetCDFStore(file, node.path, "a"))
    return content.getvalue()


def smoothed_log_weights(log_densities: Array) -> tuple[Array, Array]:
    """By draw and observation, normalised; and each observation's Pareto k."""
    import arviz

    if ARVIZ_0:
        log_weights, pareto_k = arviz.psislw(-log_densities.T)
        return log_weights.T, pareto_k
    densities = xr.Dataset({"y": (("chain", "draw", "unit"), log_densities[None])})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")  # the caller names the areas
        result = arviz.loo(new_fit({"log_likelihood": densities}), pointwise=True, reff=1.0)
    return result.log_weights.transpose("chain", "draw", "unit").to_numpy()[0], result.pareto_k.to_numpy()


def unpaired(densities: xr.DataArray) -> xr.DataArray:
    """ArviZ 0 pairs replicates with a fit's only densities whatever their name, unless their shapes differ."""
    return densities.expand_dims(UNPAIRED, axis=-1) if ARVIZ_0 else densities
