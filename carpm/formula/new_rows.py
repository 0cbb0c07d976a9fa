"""Rows to be predicted, read as the fitted table was."""

from collections.abc import Hashable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, Column, listing, suggestion
from carpm.formula.building import check_table, with_index_as_columns
from carpm.formula.design import Design
from carpm.neighbors import locate
from carpm.tables.columns import numeric_column
from carpm.tables.matching import row_labels


class NewRows:
    """What a model does not ask for is not read, so a model with no effects by area needs no ids."""

    def __init__(self, design: Design, data: pd.DataFrame, area: Hashable, sizes: Mapping[str, Column | None]) -> None:
        check_table(data)
        self.design, self.data, self.sizes, self.labels = design, data, sizes, data.index
        self.area = design.reading.area if area is None else area
        fitted = design.reading.labels.name
        if self.area is None and isinstance(fitted, tuple) and None not in fitted:
            table = with_index_as_columns(data)
            self.data = table.set_index(list(fitted), drop=False) if set(fitted) <= set(table.columns) else data
        elif self.area is None and fitted is not None and fitted in (*data.columns, *data.index.names):
            self.area = None if fitted == data.index.name else fitted
        if area is not None:
            row_labels(data, area)

    def __len__(self) -> int:
        return len(self.data)

    @cached_property
    def areas(self) -> Array:
        """Each row's place on the model's map."""
        design, labels = self.design, row_labels(self.data, self.area)
        if not np.array_equal(locate(design.reading.labels[design.rows], design.ids), design.positions):
            raise CarpmError(
                "The model's rows met its areas by position, and their labels do not tell the areas apart. Fit it to "
                "a table with one id for each area."
            )
        places = locate(labels, design.ids)
        if (places < 0).any():
            source = "The index of new_data" if self.area is None else f"The column {self.area!r}"
            raise CarpmError(
                f"{source} has ids that are not on the model's map: {listing(labels[places < 0].unique())}. Name the "
                "column of ids with area=. To predict a new area, add it to the graph and fit the model again."
            )
        if self.area is None:
            self._check_index(labels, places)
        return places

    def _check_index(self, labels: pd.Index, places: Array) -> None:
        """Whole numbers in an index may be anything, such as the row numbers that a reset leaves."""
        fitted, table = self.design.reading.labels, self.design.table
        if labels.dtype.kind not in "iuf":
            return
        if labels.name != fitted.name:
            theirs, ours = ("no name" if name is None else f"the name {name!r}" for name in (fitted.name, labels.name))
            raise CarpmError(
                f"The model's ids were in an index with {theirs}, and the index of new_data has {ours}. Name the "
                f"column of ids with area=; or if the index does hold them, use new_data.rename_axis({fitted.name!r})."
            )
        was_reset = len(labels) != len(fitted) or ("index" in self.data and "index" not in table)
        if labels.name is not None or not (labels.equals(pd.RangeIndex(len(labels))) and was_reset):
            return
        rows = np.minimum(np.searchsorted(self.design.positions, places), len(table) - 1)
        keys = (name for name in self.data.columns if name in table and table[name].is_unique)
        if not any(np.array_equal(table[name].to_numpy()[rows], self.data[name].to_numpy()) for name in keys):
            raise CarpmError(
                f"The rows of new_data are numbered from 0, as after a reset, and may not be the areas "
                f"{listing(labels)}. Put their ids in a column, and name it with area=."
            )

    def covariates(self) -> Array:
        """The columns that the formula gives."""
        return self.design.reading.covariates.on_new_rows(self._having(self.design.reading.covariates.side.variables))

    def argument(self, name: Hashable) -> pd.Series:
        """A column of a term, or an expression that stands in for one."""
        fitted = self.design.reading.arguments[name]
        if fitted is None:
            return self.column(name)
        return pd.Series(fitted.on_new_rows(self._having(fitted.side.variables))[:, 0], name=name)

    def column(self, name: Hashable) -> pd.Series:
        return self._having([name])[name]

    def size(self, name: str) -> Array | None:
        """The exposure, trials or standard errors, or None if the model has none."""
        fitted, source = self.design.reading.sizes, self.sizes.get(name)
        if name not in fitted and source is None:
            return None
        source = fitted[name] if source is None else source
        if source is None or (isinstance(source, str) and source not in self.data.columns):
            column = "" if source is None else f"Give new_data the column {source!r}, or pass"
            raise CarpmError(f"The new rows need their {name}. {column or 'Pass'} {name}=.")
        values = numeric_column(self.data, source, name, self.area)
        is_valid = np.isfinite(values) & (values > 0 if name == "se" else values >= 0)
        is_valid &= (
            (np.nan_to_num(values) % 1 == 0)
            | (name != "trials")
            | bool(np.nansum(self.design.columns.get(name, 0) % 1))
        )
        if not is_valid.all():
            raise CarpmError(
                f"{name} is {values[~is_valid][0]} in the new rows {listing(self.data.index[~is_valid])}. Mend it, or "
                "drop those rows."
            )
        return values

    def _having(self, names: list[str] | list[Hashable]) -> pd.DataFrame:
        table = with_index_as_columns(self.data).set_axis(self.data.index)
        for name in names:
            if name not in table.columns:
                hint = suggestion(str(name), table.columns)
                raise CarpmError(f"The formula names {name!r}, which is not a column of new_data.{hint}")
            if (gaps := table[name].isna()).any():
                raise CarpmError(
                    f"{name} is missing in the new rows {listing(table.index[gaps])}. Fill it in, or drop those rows."
                )
        return table[names]
