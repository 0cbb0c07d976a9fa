"""Numbers with a stray entry among them, which would otherwise become a factor with a level for each."""

import pandas as pd

from carpm.tables import markers
from carpm.tables.numerals import Numerals, are_numbers, as_strings

MOST_LEVELS = 10  # that a factor is likely to name by numbers, if it names others by words


def holds_numbers(texts: pd.Series) -> bool:
    """Whether most cells are numbers, or the numbers vary as measurements do and levels do not."""
    counts = texts.value_counts()
    bare = counts.index.str.replace(r"[<>()]|[.,]([^0-9]|$)", r"\1", regex=True).str.strip()
    is_number = bare.map(markers.is_number).to_numpy(bool)
    numbers, words = counts[is_number], counts[~is_number]
    if numbers.sum() > words.sum():
        return True
    strays = sum(not (markers.is_suppressed(word) or markers.is_unavailable(word)) for word in words.index)
    return len(numbers) > strays and len(numbers) > min(MOST_LEVELS, numbers.sum() / 2)


def refusal(subject: str, texts: pd.Series, labels: pd.Index) -> str:
    """Name the cell that keeps a column from being numeric, and the mend."""
    words = as_strings(texts).str.strip()
    is_number = are_numbers(words)
    others, numerals = words[~is_number].unique().tolist(), Numerals(words[is_number].unique())
    if word := next((word for word in others if not markers.is_value(word)), None):
        mend = f"Mend it, or if it means a missing value use carpm.read_table(..., missing={word[:30]!r})."
    elif others:
        word = others[0]
        mend = "carpm.read_table reads markers and signs, if the column also has numbers and they are in one unit."
    elif not numerals.marks:
        word, mend = words[words.str.contains(",").argmax()], "Some have a decimal comma, some a point. Use one."
    elif word := numerals.ambiguous:
        mend = "That could be decimals or thousands. Give the decimal mark with carpm.read_table(..., decimal=)."
    else:
        word, mend = words[0], "Make the column numeric."
    return f"{subject} holds numbers as text: area {labels[(words == word).argmax()]} has {word[:30]!r}. {mend}"
