"""Checks on the arguments that several terms take."""

import re
from typing import Any

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError


def name_of(name: Any, kind: str, column: pd.Series) -> str:
    if name is None:
        return f"{kind}_{word_for(column)}"
    if not (isinstance(name, str) and name.isidentifier() and not name.endswith("__")):
        raise CarpmError(f"name must be a word of letters, digits and underscores, not {name!r}.")
    return name


def word_for(column: pd.Series) -> str:
    return re.sub(r"\W+", "_", str(column.name)).strip("_")


def column_of(value: Any) -> pd.Series:
    if not isinstance(value, pd.Series):
        raise CarpmError(f"A column is needed, not {value!r}.")
    return value


def numbers(column: pd.Series) -> Array:
    kind = pd.api.types.infer_dtype(column_of(column))
    if kind not in ("integer", "boolean", "floating", "mixed-integer-float", "decimal"):
        is_stray = pd.to_numeric(column.astype(str), errors="coerce").isna().to_numpy()
        raise CarpmError(f"{column.name} must hold numbers, and holds {column.iloc[is_stray.argmax()]!r}. Convert it.")
    values = column.to_numpy(dtype=float)
    if not np.isfinite(values).all():
        raise CarpmError(f"{column.name} is infinite in some rows. Mend those values.")
    return values


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise CarpmError(f"{name} must be True or False, not {value!r}.")
