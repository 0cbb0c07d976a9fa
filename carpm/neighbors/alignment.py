"""Put a table's rows in a graph's order."""

from collections.abc import Hashable
from typing import TypeVar

import numpy as np
import pandas as pd

from carpm.base import CarpmError, listing, suggestion
from carpm.neighbors.ids import as_index, as_table_index, locate

Labelled = TypeVar("Labelled", pd.DataFrame, pd.Series)


def aligned(table: Labelled, area: Hashable, ids: pd.Index) -> Labelled:
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise CarpmError(f"align takes a pandas table or Series, not {type(table).__name__}. Convert it.")
    columns: list[Hashable] = list(getattr(table, "columns", []))
    if area is not None and area not in (*columns, *table.index.names):
        raise CarpmError(f"area={area!r} is not a column of the table.{suggestion(str(area), columns)}")
    labels = as_index(
        table.index if area is None else table[area] if area in columns else table.index.get_level_values(area)
    )
    places = locate(labels, ids)
    counts = np.bincount(places[places >= 0], minlength=len(ids))
    faults = {
        "are not in the graph": labels[places < 0].unique(),
        "have no row": ids[counts == 0],
        "have several rows": ids[counts > 1],
    }
    if any(len(odd) for odd in faults.values()):
        raise CarpmError(
            "".join(f"The ids {listing(odd)} {fault}. " for fault, odd in faults.items() if len(odd))
            + "Give each area one row, and name the column of ids with area=."
        )
    # An index that shared a column's name would make that name ambiguous to pandas.
    index = as_table_index(ids.rename(None) if ids.name in columns else ids)
    return table.iloc[np.argsort(places)].set_axis(index)
