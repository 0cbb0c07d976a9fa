"""Rows to be predicted, read as the fitted table was."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, Column, listing, suggestion
from carpm.neighbors import locate
from carpm.tables.columns import numeric_column
from carpm.tables.design import Design, check_table, with_index_as_columns
from carpm.tables.matching import row_labels


class NewRows:
    """What a model does not ask for is not read, so a model with no effects by area needs no ids."""

    def __init__(self, design: Design, data: pd.DataFrame, area: Hashable, sizes: Mapping[str, Column | None]) -> None:
        check_table(data)
        self.design, self.data, self.sizes, self.labels = design, data, sizes, data.index
        self.area = design.reading.area if area is None else area
        fitted_index = design.reading.labels.name
        if self.area is None and fitted_index is not None and fitted_index not in data.index.names:
            if fitted_index in data.columns:
                self.area = fitted_index
            elif isinstance(fitted_index, tuple) and set(fitted_index) <= set(data.columns):
                self.data = data.set_index(list(fitted_index), drop=False)
        if area is not None:
            row_labels(data, area)

    def __len__(self) -> int:
        return len(self.data)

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
        return places

    def covariates(self) -> Array:
        """The columns that the formula gives."""
        return self.design.reading.covariates.on_new_rows(self._having(self.design.reading.covariates.side.variables))

    def argument(self, name: Hashable) -> pd.Series:
        """A column of a term, or an expression that stands in for one."""
        fitted = self.design.reading.arguments[name]
        if fitted is None:
            return self._having([name])[name]
        return pd.Series(fitted.on_new_rows(self._having(fitted.side.variables))[:, 0], name=name)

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
        is_valid &= (np.nan_to_num(values) % 1 == 0) | (name != "trials")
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
