"""What a fit's attrs record of its model, in forms that netCDF keeps."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from numbers import Integral
from platform import python_version
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from carpm import __version__
from carpm.base import Array
from carpm.models.calls import call_text
from carpm.models.recipe import Recipe, recipe_of
from carpm.neighbors import as_coordinate, as_index, as_table_index, needs_text

LIBRARIES = ("pymc", "pytensor", "nutpie", "arviz", "numpy", "scipy", "pandas", "numba", "formulaic")


def identity(recipe: Recipe) -> dict[str, Any]:
    """What tells this model's fits from others'."""
    return recipe.settings.as_attrs() | {"checksums": json.dumps(recipe.checksums)}


def attrs_of(model: pm.Model) -> dict[str, Any]:
    recipe = recipe_of(model)
    attrs = {} if recipe is None else identity(recipe) | {"moment_orders": _moment_orders(recipe)}
    if recipe is not None:
        attrs["column_moments"] = json.dumps(recipe.design.reading.moments())
    indexes = [recipe.design.ids] if recipe else [as_index(c) for c in model.coords.values() if c is not None]
    if odd := [ids for ids in indexes if needs_text(ids)]:
        originals = {str(i): i for ids in odd for i in ids if not isinstance(i, str)}
        record = {"ids": originals, "names": odd[0].name}
        attrs["ids"] = json.dumps(record, default=lambda i: i.item() if isinstance(i, np.generic) else str(i))
    return attrs


def run_record(arguments: dict[str, Any], messages: list[str]) -> dict[str, str]:
    """What it takes to repeat a call of `sample`, and what it warned of."""
    seed = arguments["random_seed"]
    return {
        "call": call_text("carpm.sample", ["model"], arguments),
        "random_seed": str(seed) if isinstance(seed, Integral) else "",
        "versions": json.dumps(versions()),
        "warnings": json.dumps(list(dict.fromkeys(messages))),
    }


@cache
def versions() -> dict[str, str]:
    """Of what the draws depend on."""
    return {"carpm": __version__, "python": python_version()} | {name: version(name) for name in LIBRARIES}


@contextmanager
def text_coordinates(model: pm.Model) -> Iterator[None]:
    """For a while, give the user's own model coordinates that the samplers can hold."""
    odd = {dim: labels for dim, labels in model.coords.items() if labels is not None and needs_text(as_index(labels))}
    try:
        model.coords.update({dim: tuple(as_coordinate(labels)) for dim, labels in odd.items()})
        yield
    finally:
        model.coords.update(odd)


def index_of(posterior: xr.Dataset, dim: str) -> pd.Index:
    """A dimension's labels, with the ids that had to be stored as text as they were."""
    labels = pd.Index(posterior[dim].values, name=dim)
    record = json.loads(posterior.attrs.get("ids", "null"))
    if record is None or not labels.isin(list(record["ids"])).any():
        return labels
    ids = [record["ids"].get(label, label) for label in labels]
    name = tuple(record["names"]) if isinstance(record["names"], list) else dim
    return as_table_index(as_index([tuple(i) if isinstance(i, list) else i for i in ids]).rename(name))


def moment_orders(posterior: xr.Dataset, name: str, values: xr.DataArray | None = None) -> Array:
    """For each value of a variable, the order from which its posterior moments are infinite.

    `values` gives its shape and labels, if the posterior does not hold it.
    """
    orders = json.loads(posterior.attrs.get("moment_orders", "{}"))
    order = orders.get(name, 1 if name == "tau_c" else np.inf)
    values = posterior[name].isel(chain=0, draw=0) if values is None else values
    if isinstance(order, dict):
        order = np.reshape([order.get(str(i), np.inf) for i in values[values.dims[0]].values], (len(values), -1))
        return np.broadcast_to(order, (len(values), values.size // len(values))).ravel()
    return np.full(values.size, order)


def _moment_orders(recipe: Recipe) -> str:
    """Only what bears on a mean or a variance is kept by label."""
    kept: dict[str, Any] = {}
    for name, order in recipe.moment_orders().items():
        if not isinstance(order, pd.Series) or order.nunique() == 1:
            kept[name] = min(float(np.min(order)), 3)
        else:
            kept[name] = {str(label): float(value) for label, value in order[order <= 2].items()}
    return json.dumps(kept)
