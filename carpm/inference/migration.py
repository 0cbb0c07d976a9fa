"""Bring a stored fit's posterior up to the current format."""

import json
import re
from collections.abc import Mapping
from typing import Any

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
