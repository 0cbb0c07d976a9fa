"""A few numbers that tell a model's data from other data, whatever the order of its rows, areas and terms.

They are weighted means and not hashes, so that rounding does not count as a difference. Stored fits
hold them: the weights must never change.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from carpm.base import Array, Sparse
from carpm.formula.design import Design
from carpm.formula.formulas import canonical_name
from carpm.neighbors import canonical_ranks

Checksums = Mapping[str, Sequence[float]]  # each one's value and tolerance, by what it sums


def checksums(design: Design, matrices: Sequence[Sparse], by_row: Mapping[str, Array]) -> Checksums:
    """Of the response, each covariate, the exposure and the like, the `matrices` over the areas, and more `by_row`."""
    ranks = canonical_ranks(design.ids)
    weights = uneven_weights(np.unique(ranks[design.positions], return_inverse=True)[1])
    sums = {"missing responses": _checksum(design.has_response * 1.0, weights)}
    for k, y in enumerate(design.Y[design.has_response].T):
        sums[f"response {k + 1}" if k else "response"] = _checksum(y, weights[design.has_response])
    # Weights that follow the response tell the rows of one area apart.
    y = design.Y[:, 0]
    weights = weights * (2 + np.tanh(np.nan_to_num((y - np.nanmean(y)) / (np.nanstd(y) or 1))))
    for name, column in zip(design.coefficients, design.X.T):
        sums[f"values of {canonical_name(name)}"] = _checksum(column, weights)
    for name, column in design.columns.items():
        counted = ~design.has_response if name.startswith("censored") else True
        sums[name] = _checksum(np.nan_to_num(column * counted), weights)
    sums |= {name: _checksum(column, weights) for name, column in by_row.items()}
    for k, matrix in enumerate(matrices):
        sums[f"graph {k + 1}" if k else "graph"] = _checksum(
            matrix @ uneven_weights(ranks), uneven_weights(ranks**2 % 9973)
        )
    return sums


def first_difference(ours: Checksums, theirs: Checksums) -> str | None:
    """The name of the first checksum that one side lacks, or on which they differ."""
    for name in (*ours, *theirs):
        if name not in ours or name not in theirs or abs(ours[name][0] - theirs[name][0]) > ours[name][1]:
            return name
    return None


def uneven_weights(ranks: Array) -> Array:
    return 1.5 + np.sin(1 + 2.4 * ranks)


def _checksum(values: Array, weights: Array) -> tuple[float, float]:
    centred = values - values.mean()
    # Room for each value to be rounded to single precision.
    tolerance = 1e-7 * (np.abs(centred).mean() + 3 * np.abs(values).mean() / np.sqrt(len(values)))
    return float(np.mean(centred * weights) + values.mean()), float(tolerance)
