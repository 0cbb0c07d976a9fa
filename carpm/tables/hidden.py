"""Responses that an agency hid, which are not missing at random."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, listing, warn
from carpm.tables.markers import count_range

HIDDEN = " (hidden)"  # ends the name of the column that keeps another's markers
Ranges = tuple[Array, Array]


def hidden_name(column: Hashable) -> str:
    return f"{column}{HIDDEN}"


def censoring_ranges(
    data: pd.DataFrame, column: Hashable, labels: pd.Index, given: Ranges | None, sources: Iterable[Any]
) -> Ranges | None:
    """The range of each missing count: its marker's own, or else the one `given`, which came from the `sources`."""
    marks = _marks(data, column)
    is_marked, is_missing = marks.notna().to_numpy(), data[column].isna().to_numpy()
    if not is_marked.any():
        if given is None:
            _warn_of_lost_marks(data, column)
        return given
    own = {word: count_range(word) for word in marks[is_marked].unique()}
    for word, ends in own.items():
        if ends is not None and np.isnan(ends[0]):
            raise CarpmError(
                f"{_cell(marks, word, column, labels)}, which is not a closed range of whole numbers. Write it as "
                "one, such as 10-19."
            )
    has_range = marks.isin([word for word, ends in own.items() if ends]).to_numpy()
    is_bare = is_marked & ~has_range
    if given is None and is_bare.any():
        word = marks[is_bare].iloc[0]
        raise CarpmError(
            f"{_cell(marks, word, column, labels)}. Counts are hidden for being small, so leaving them out would make "
            f"the rates too high. Give the agency's range, as in censored=(1, 9). {_if_at_random(word)}"
        )
    low, high = np.full((2, len(data)), np.nan)
    if given is not None:
        # Beside a "Suppressed", an empty cell is not one of the hidden counts.
        is_by_row = any(isinstance(source, str) or np.ndim(source) for source in sources)
        takers = is_bare if is_bare.any() and not is_by_row else is_missing & ~has_range
        low[takers], high[takers] = given[0][takers], given[1][takers]
        if not takers.any():
            warn(f"censored= has no effect: every hidden count of {column} has a range of its own. Leave it out.")
        elif (plain := is_missing & ~takers & ~has_range).any():
            warn(
                f"censored= was applied to the marked counts. Those of the areas {listing(labels[plain])} are missing."
            )
    for word, ends in own.items():
        if ends is not None:
            rows = (marks == word).to_numpy(dtype=bool, na_value=False)
            low[rows], high[rows] = ends
            if ends[0] == 0 < ends[1] and (data[column] == 0).any():
                warn(
                    f"{word!r} in {column} was taken for 0 to {ends[1]:g}, but the column shows its zeros. If it means "
                    f"1 to {ends[1]:g}, use carpm.read_table(..., missing={word!r}) and censored=(1, {ends[1]:g})."
                )
    return low, high


def check_not_hidden(data: pd.DataFrame, column: Hashable, labels: pd.Index) -> None:
    """For a model that cannot censor: refuse hidden counts and ranges, and warn of other hidden values."""
    marks = _marks(data, column)
    words = list(marks.dropna().unique())
    if not words:
        return _warn_of_lost_marks(data, column)
    known = pd.to_numeric(data[column], errors="coerce").dropna()
    refused = words if ((known >= 0) & (known % 1 == 0)).all() else [word for word in words if count_range(word)]
    if refused:
        raise CarpmError(
            f"{_cell(marks, refused[0], column, labels)}. Such values are not missing at random, and this model would "
            "be biased without them. Only carpm.models.glmm censors them, where the response is a column of counts. "
            + _if_at_random(refused[0])
        )
    warn(
        f"{_cell(marks, words[0], column, labels)}, and is taken as missing at random there. If small values were "
        "hidden, the estimates are too high: model the counts with carpm.models.glmm and censored=."
    )


def _marks(data: pd.DataFrame, column: Hashable) -> pd.Series:
    """The markers of the cells that are still missing."""
    if hidden_name(column) not in data.columns:
        return pd.Series(None, data.index, dtype=object)
    marks = data[hidden_name(column)].astype(object)
    return marks.where(data[column].isna().to_numpy() & marks.map(lambda cell: isinstance(cell, str)).to_numpy(bool))


def _warn_of_lost_marks(data: pd.DataFrame, column: Hashable) -> None:
    """The column was renamed, copied or computed from one with hidden values, or parted from its markers."""
    is_missing = data[column].isna().to_numpy()
    if not is_missing.any() or hidden_name(column) in data.columns:
        return
    sources = [column] if column in data.attrs.get(HIDDEN, ()) else []
    for name in data.columns:
        if str(name).endswith(HIDDEN) and (marked := data[name].notna().to_numpy()).any() and is_missing[marked].all():
            sources.append(name.removesuffix(HIDDEN))
    if sources:
        warn(
            f"The response {column} is missing where the file hid the values of {sources[0]}, and is taken as missing "
            f"at random. If it is those counts, keep their markers in a column {hidden_name(column)!r}, or give "
            "censored=."
        )


def _cell(marks: pd.Series, word: str, column: Hashable, labels: pd.Index) -> str:
    return f"{column} is {word!r} for the areas {listing(labels[(marks == word).to_numpy(bool)].unique())}"


def _if_at_random(word: str) -> str:
    return f"If they are missing for another reason, say so with carpm.read_table(..., missing={word!r})."
