"""Bring a stored fit's posterior up to the current format."""

import json
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

# Formats 1 and 2 do not record these settings, which had one value then.
EARLIER_SETTINGS = {"parts": "pooled", "future": "fitted"}


def recorded_settings(attrs: Mapping[str, Any]) -> Mapping[str, Any]:
    return {**EARLIER_SETTINGS, **attrs} if "template" in attrs else attrs


def migrated(posterior: xr.Dataset) -> xr.Dataset:
    """Format 1 does not record which moments are infinite. It gets those of a connected map."""
    attrs = posterior.attrs
    is_exact_error_model = attrs.get("template") in ("car", "sar") and attrs.get("method") == "exact"
    if "moment_orders" in attrs or not is_exact_error_model or attrs["kind"] != "weighted" or "coef" not in posterior:
        return posterior
    # With no intercept, the levels of the first factor share its part.
    names = [str(name) for name in posterior["coef"].values]
    levels = [name for name in names if re.fullmatch(r"[^:]*\[(?!T\.)[^:]*\]", name)]
    orders = {"beta": dict.fromkeys(["Intercept"] if "Intercept" in names else levels, 1)}
    return posterior.assign_attrs(moment_orders=json.dumps(orders))


def with_periods_as_written(posterior: xr.Dataset, periods: Mapping[str, pd.Index]) -> xr.Dataset:
    """Formats 1 and 2 label periods that came as text by their first day or year. The model has the text itself."""
    if not json.loads(posterior.attrs.get("versions", "{}")).get("carpm", "0.1").startswith("0.1"):
        return posterior

    def years(labels: pd.Index) -> list[str]:
        return [str(label)[:4] for label in labels]

    stored = {dim: labels for dim, labels in periods.items() if dim in posterior.indexes and labels.dtype == object}
    same = {dim: labels for dim, labels in stored.items() if years(labels) == years(posterior.indexes[dim])}
    return posterior.assign_coords({dim: labels.to_numpy() for dim, labels in same.items()})
