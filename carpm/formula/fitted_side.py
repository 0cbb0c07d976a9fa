"""One side of a formula as it was fitted, so that new rows get the same levels and transforms."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, listing
from carpm.formula.aliases import aliases_of
from carpm.formula.levels import unlike
from carpm.formula.model_matrix import Encoding, FormulaSide, ModelMatrix

_NUMBERS = {"integer", "boolean", "floating", "mixed-integer-float", "decimal"}


class FittedSide:
    def __init__(self, side: FormulaSide, matrix: ModelMatrix, data: pd.DataFrame) -> None:
        self.side, self.matrix, self.aliases = side, matrix, aliases_of(matrix)
        self.table = pd.DataFrame({name: data[name].array.copy() for name in side.variables}, range(len(data)))

    def moments(self) -> dict[str, list[float]]:
        """The mean and spread of each numeric column that a function reads. `scale(x)` alone would hide a shift."""
        plain = set(self.side.plain_columns)
        columns = {
            name: column for name, column in self.table.items() if column.dtype.kind in "iuf" and name not in plain
        }
        numbers = {name: column.to_numpy(float, na_value=np.nan)[self.matrix.rows] for name, column in columns.items()}
        return {name: [float(x.mean()), float(x.std())] for name, x in numbers.items() if np.isfinite(x).all()}

    def on_new_rows(self, new: pd.DataFrame) -> Array:
        """The matrix for rows that have no gaps in the side's columns.

        Formulaic remembers its own transforms, but not the mean in `x - x.mean()`. So the new rows are evaluated
        after the old ones and before them, and a term that then changes is refused.
        """
        old, fitted = len(self.table), self.matrix
        both = pd.DataFrame({name: _stacked(self.table[name], new[name]) for name in self.table}, range(old + len(new)))
        labels, added = pd.Index([*[None] * old, *new.index], tupleize_cols=False), old + np.arange(len(new))
        wanted = np.bincount([*fitted.rows, *added], minlength=len(both)) > 0

        def evaluated(encoding: Encoding, visible: Array) -> ModelMatrix:
            return self.side.matrix(both, labels, visible, wanted, encoding.spec)

        after, before = np.empty((2, wanted.sum(), len(fitted.names)))
        levelless: dict[str, Array] = {}
        for encoding in fitted.encodings:
            matrix = evaluated(encoding, np.append(encoding.visible, added))
            after[:, encoding.columns] = matrix.values[:, encoding.columns]
            levelless |= {
                name: rows[-len(new) :] | levelless.get(name, False) for name, rows in matrix.levelless.items()
            }
            matrix = evaluated(encoding, np.append(added, encoding.visible))
            before[:, encoding.columns] = np.roll(matrix.values, -len(new), axis=0)[:, encoding.columns]
        values = after[-len(new) :]
        self._check_unchanged(after, before)
        _check_defined(values, fitted.names, levelless, new.index)
        return self.aliases.without(values, new.index)

    def _check_unchanged(self, after: Array, before: Array) -> None:
        fitted = self.matrix
        expected = np.vstack([fitted.values, after[len(fitted.values) :]])
        rounding = 1e-9 * np.abs(fitted.values).max(axis=0)
        is_same = np.isclose([after, before], expected, rtol=1e-9, atol=rounding, equal_nan=True).all(axis=(0, 1))
        if changed := [term for term, columns in fitted.terms.items() if not is_same[columns].all()]:
            raise CarpmError(
                f"{changed[0]} depends on the table's other rows, so on new rows it would not mean what it did in the "
                "fit. Use center() or scale(), which keep their fitted values, or make it a column of both tables."
            )


class Evaluated(NamedTuple):
    rows: Array  # their places in the table
    values: Array
    side: FittedSide


def evaluated(
    side: FormulaSide, data: pd.DataFrame, labels: pd.Index, wanted: Array, required: Array, is_future: Array
) -> Evaluated:
    """As `FormulaSide.evaluate`, but the future's rows are new ones, which levels and transforms are not fitted to."""
    past, added = np.flatnonzero(~is_future), np.flatnonzero(is_future & wanted)
    table = data.iloc[past] if is_future.any() else data
    fitted = FittedSide(side, side.evaluate(table, labels[past], wanted[past], required[past]), table)
    rows, values = past[fitted.matrix.rows], fitted.matrix.values[:, fitted.aliases.kept]
    if not len(added):
        return Evaluated(rows, values, fitted)
    try:
        rows, values = np.append(rows, added), np.vstack([values, fitted.on_new_rows(data.iloc[added])])
    except CarpmError as error:
        raise CarpmError(
            "The formula is fitted to the periods with data, and cannot be carried on to the future's rows. Use terms "
            f"that can, such as s(), ns(), rw() and center(), or drop those rows. {error}"
        ) from None
    return Evaluated(np.sort(rows), values[np.argsort(rows)], fitted)


def _stacked(old: pd.Series, new: pd.Series) -> pd.Series:
    """In the old column's type, where that decides whether it is a factor."""
    if old.dtype == "category":
        levels = old.cat.categories.append(pd.Index(new.astype(object).unique()).difference(old.cat.categories, False))
        values = np.append(old.to_numpy(dtype=object), new.to_numpy(dtype=object))
        return pd.Series(pd.Categorical(values, levels, old.cat.ordered))
    new = new.astype(new.cat.categories.dtype) if new.dtype == "category" else new
    kinds = {pd.api.types.infer_dtype(column) for column in (old, new)}
    if len(kinds) > 1 and kinds <= _NUMBERS:
        return pd.Series(np.concatenate([column.to_numpy(float, na_value=np.nan) for column in (old, new)]))
    if len(kinds) > 1 and (pd.api.types.infer_dtype(old), *kinds - {"string"}) != ("string", "integer"):
        raise unlike(old, new)
    return pd.concat([old, new], ignore_index=True)


def _check_defined(values: Array, names: list[str], levelless: dict[str, Array], rows: pd.Index) -> None:
    for name, lacking in levelless.items():
        if lacking.any():
            raise CarpmError(
                f"In the new rows {listing(rows[lacking])}, {name} is undefined or has a level that the fit did not. "
                "Give them a fitted level; or, to predict new levels of a group, fit it as iid(g) in glmm."
            )
    for name, column in zip(names, values.T):
        if not np.isfinite(column).all():
            raise CarpmError(
                f"{name} is undefined or infinite in the new rows {listing(rows[~np.isfinite(column)])}. Mend those "
                "values."
            )
