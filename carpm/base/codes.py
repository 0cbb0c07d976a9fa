"""Number the combinations of several columns' values."""

import numpy as np

from carpm.base.types import Array


def joint_codes(*columns: Array) -> Array:
    """From zero, in the order of the first column and then of the next. np.unique by rows is far slower."""
    codes = np.zeros(len(columns[0]), dtype="int64")
    for column in columns:
        values, own = np.unique(column, return_inverse=True)
        codes = np.unique(codes * len(values) + own, return_inverse=True)[1]
    return codes
