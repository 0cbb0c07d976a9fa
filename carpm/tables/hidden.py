"""Responses that an agency hid, which are not missing at random."""

import re
from collections.abc import Hashable
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, Column, listing, warn
from carpm.tables.markers import DASHES, count_range

HIDDEN = " (hidden)"  # ends the name of the column that keeps another's markers
_RENAMED = re.compile(r"(.*?)[ _.]*(\(hi|hidden).*", re.I)  # by a merge, a tidying of names or a shapefile
Ranges = tuple[Array, Array]
Censored: TypeAlias = tuple[Column, Column] | Literal[False] | None


def hidden_name(column: Hashable) -> str:
    return f"{column}{HIDDEN}"


def censoring_ranges(
    data: pd.DataFrame,
    column: Hashable,
    labels: pd.Index,
    given: Ranges | None,
    censored: Censored,
    size: Array | float,
) -> Ranges | None:
    """The range of each missing count: its marker's own, or else the one `given`, which came from `censored`."""
    marks = _marks(data, column)
    is_marked, is_missing = marks.notna().to_numpy(), data[column].isna().to_numpy()
    if censored is None and (loss := _filled_cells(data, column, labels) or _lost_marks(data, column)):
        raise CarpmError(
            f"{loss} Or give their range as censored=. If no count was left out or replaced for being small, pass "
            "censored=False."
        )
    if not is_marked.any():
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
    is_dash = marks.isin(DASHES).to_numpy()
    if is_dash.any() and censored is not False and (given is None or (is_bare & ~is_dash).any()):
        raise _unexplained_dashes(marks, column, labels)
    if censored is None and is_bare.any():
        word = marks[is_bare].iloc[0]
        raise CarpmError(
            f"{_cell(marks, word, column, labels)}. Counts are hidden for being small, so leaving them out would make "
            f"the rates too high. Give the agency's range, as in censored=(1, 9). {_if_at_random(word)}"
        )
    low, high = np.full((2, len(data)), np.nan)
    if given is not None:
        # Beside a "Suppressed", an empty cell is not one of the hidden counts.
        is_by_row = any(isinstance(source, str) or np.ndim(source) for source in censored or ())
        takers = is_bare if is_bare.any() and not is_by_row else is_missing & ~has_range
        low[takers], high[takers] = given[0][takers], given[1][takers]
        if not takers.any():
            warn(f"censored= has no effect: every hidden count of {column} has a range of its own. Leave it out.")
        elif (plain := is_missing & ~takers & ~has_range).any():
            warn(
                "censored= was applied to the marked counts. The blank ones, in the areas "
                f"{listing(labels[plain].unique())}, are taken as missing."
            )
    shows_zeros = ((data[column] == 0).to_numpy(dtype=bool, na_value=False) & (np.asarray(size) > 0)).any()
    for word, ends in own.items():
        if ends is not None:
            rows = (marks == word).to_numpy(dtype=bool, na_value=False)
            low[rows], high[rows] = ends
            if shows_zeros and ends[0] == 0 < ends[1] and not word.lstrip("([ ").startswith("0"):
                low[rows] = 1
    return low, high


def check_not_hidden(data: pd.DataFrame, column: Hashable, labels: pd.Index) -> None:
    """For a model that cannot censor."""
    if loss := _filled_cells(data, column, labels) or _lost_marks(data, column):
        raise CarpmError(
            f"{loss} If no value was left out or replaced for being small, say so with an empty column: "
            f"data[{hidden_name(column)!r}] = ''."
        )
    marks = _marks(data, column)
    if marks.isin(DASHES).any():
        raise _unexplained_dashes(marks, column, labels)
    if words := list(marks.dropna().unique()):
        raise CarpmError(
            f"{_cell(marks, words[0], column, labels)}. Such values are not missing at random, and this model would "
            "be biased without them. Only carpm.models.glmm censors them, where the response is a column of counts. "
            + _if_at_random(words[0])
        )


def _marks(data: pd.DataFrame, column: Hashable) -> pd.Series:
    """The markers of the cells that are still missing."""
    if hidden_name(column) not in data.columns:
        return pd.Series(None, data.index, dtype=object)
    marks = data[hidden_name(column)]
    return marks.astype(object).where(data[column].isna().to_numpy() & _is_marked(marks))


def _is_marked(marks: pd.Series) -> Array:
    return np.array([isinstance(cell, str) and cell != "" for cell in marks.tolist()], dtype=bool)


def _filled_cells(data: pd.DataFrame, column: Hashable, labels: pd.Index) -> str:
    if hidden_name(column) not in data.columns:
        return ""
    marks = data[hidden_name(column)]
    if (is_filled := data[column].notna().to_numpy() & _is_marked(marks) & ~marks.isin(DASHES).to_numpy()).any():
        return (
            f"{column} has numbers where the file hid them (areas {listing(labels[is_filled].unique())}). A sum by "
            "group counts a hidden value as zero: fit the rows as they were."
        )
    return ""


def _lost_marks(data: pd.DataFrame, column: Hashable) -> str:
    """What to say if the column was renamed, copied or computed from one with hidden values, or lost its markers."""
    if hidden_name(column) in data.columns:
        return ""
    is_missing, recorded = data[column].isna().to_numpy(), data.attrs.get(HIDDEN, ())
    sources = [name for name in recorded if name == column or (name not in data.columns and is_missing.any())]
    for name in data.columns if is_missing.any() else ():
        found = _RENAMED.fullmatch(str(name))
        if found and (marked := _is_marked(data[name])).any() and is_missing[marked].all():
            sources.append(found[1])
    if not sources:
        return ""
    return (
        f"The file hid some values of {sources[0]}, and the response {column} has no markers. If it is those "
        f"counts, they were left out or summed as zeros, which biases the rates. Keep their markers in a column "
        f"{hidden_name(column)!r}."
    )


def _unexplained_dashes(marks: pd.Series, column: Hashable, labels: pd.Index) -> CarpmError:
    dash = marks[marks.isin(DASHES)].iloc[0]
    return CarpmError(
        f"{_cell(marks, dash, column, labels)}, and is never 0. Agencies write a dash for zero, or for no value. "
        f"Say which this is, with carpm.read_table(..., zero={dash!r}) or carpm.read_table(..., missing={dash!r})."
    )


def _cell(marks: pd.Series, word: str, column: Hashable, labels: pd.Index) -> str:
    return f"{column} is {word!r} for the areas {listing(labels[(marks == word).to_numpy(bool)].unique())}"


def _if_at_random(word: str) -> str:
    return f"If they are missing for another reason, say so with carpm.read_table(..., missing={word!r})."
