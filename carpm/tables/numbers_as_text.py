"""Numbers with a stray entry among them, which would otherwise become a factor with a level for each."""

import numpy as np
import pandas as pd

from carpm.tables import markers
from carpm.tables.numerals import Numerals, are_numbers, as_strings

_NUMBER = r"\s*[-+−<>(]?\s*[$€£]?\s*[0-9][0-9.,' \u00a0]*(?:[eE][-+]?[0-9]+)?\s*[%)€]?\s*"
MOST_LEVELS = 10  # that a factor is likely to name by numbers, if it names others by words


def holds_numbers(texts: pd.Series) -> bool:
    """Whether most cells are numbers, or the numbers vary as measurements do and levels do not."""
    counts = texts.value_counts()
    flags = [number and number.flag for number in map(markers.decorated, counts.index)]
    is_number = counts.index.str.fullmatch(_NUMBER) | np.array(flags, bool)
    numbers, words = counts[is_number], counts[~is_number]
    if numbers.sum() > words.sum():
        return True
    strays = sum(not (markers.is_suppressed(word) or markers.is_unavailable(word)) for word in words.index)
    return len(numbers) > strays and len(numbers) > min(MOST_LEVELS, numbers.sum() / 2)


def refusal(subject: str, texts: pd.Series, labels: pd.Index) -> str:
    """Name the cell that keeps a column from being numeric, and the mend."""
    words = as_strings(texts).str.strip()
    is_number = are_numbers(words)

    def about(is_odd: np.ndarray, mend: str) -> str:
        i = is_odd.argmax()
        return f"{subject} holds numbers as text: area {labels[i]} has {words[i][:30]!r}. {mend}"

    if is_number.all():
        numerals = Numerals(words.unique())
        if not numerals.marks:
            return about(words.str.contains(",").to_numpy(bool), "Some have a decimal comma, some a point. Use one.")
        if numerals.ambiguous:
            mend = "That could be decimals or thousands. Give the decimal mark with carpm.read_table(..., decimal=)."
            return about((words == numerals.ambiguous).to_numpy(bool), mend)
        return f"{subject} holds numbers as text, such as {words[0][:30]!r}. Make it numeric."
    strays = [word for word in words[~is_number].unique() if not markers.is_value(word)]
    if strays:
        mend = f"Mend it, or if it means a missing value use carpm.read_table(..., missing={strays[0][:30]!r})."
        return about((words == strays[0]).to_numpy(bool), mend)
    mend = "carpm.read_table reads markers and signs, if the column also has numbers and they are in one unit."
    return about(~is_number, mend)
