"""Numbers as text, with either decimal mark and with separators of thousands."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from carpm.base import Array

_GROUPS = "[ '\u00a0\u202f\u2019]"
_WHOLE = {mark: rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:\{other}|{_GROUPS})\d{{3}})+)" for mark, other in (".,", ",.")}
_MONTH = r"(?:(?:0[1-9]|1[0-2])\.(?:19|20)\d\d|(?:19|20)\d\d\.(?:0[1-9]|1[0-2]))"
# A number, for each decimal mark.
_NUMBER = {
    mark: rf"(?:[-+]?(?:{whole}(?:\{mark}\d*)?|\{mark}\d+)(?:[eE][-+]?\d+)?|-?(?i:inf|infinity))"
    for mark, whole in _WHOLE.items()
}


class Numerals:
    """The distinct numbers of one column, as they were written."""

    def __init__(self, texts: Iterable[str]) -> None:
        self.texts = as_strings(texts).str.replace("−", "-")
        self.marks = "".join(mark for mark in ".," if self.texts.str.fullmatch(_NUMBER[mark]).all())
        # One that fits both marks, as 1.200 does.
        separated = self.texts[self.texts.str.contains("[.,]")] if len(self.marks) == 2 else []
        self.ambiguous: str | None = next(iter(separated), None)
        # Months such as 10.2020 are codes, and so are digits with a leading zero.
        are_months = len(self.texts) > 2 and self.texts.str.fullmatch(_MONTH).all()
        are_digits = len(self.marks) == 2 and not self.ambiguous
        self.are_codes = are_months or (are_digits and self.texts.str.fullmatch(r"0\d+").any())

    def choice(self, settled: set[str], usual: str | None) -> tuple[str | None, bool]:
        """The decimal mark, given the other columns' and the `usual` one in such files; and whether it is a guess."""
        if self.ambiguous is None:
            return self.marks[0], False
        separator, other = ".," if "." in self.ambiguous else ",."
        if settled == {other}:
            return other, False
        if separator == "," and usual == "." and "," not in settled:
            return ".", True
        # Of numbers with three decimals, hardly any are whole. Of grouped ones, all under a thousand are.
        if self.texts.str.fullmatch(r"[-+]?\d{3,8}").any():  # longer ones are the Census Bureau's markers
            return None, False
        if settled == {separator}:
            return separator, bool(self.texts.str.fullmatch(r"[-+]?[1-9]\d?").any())
        return usual if usual == separator else None, True

    def values(self, mark: str) -> Array:
        grouping = _GROUPS[:-1] + ".,".replace(mark, "") + "]"
        plain = self.texts.str.replace(grouping, "", regex=True).str.replace(",", ".")
        return np.array(plain.tolist(), dtype=float)


def as_strings(texts: Iterable[str]) -> pd.Series:
    """In Arrow's storage, whose patterns run many times faster than Python's."""
    return pd.Series(list(texts), dtype="string[pyarrow]")


def are_numbers(texts: pd.Series) -> Array:
    return texts.str.replace("−", "-").str.fullmatch(f"(?:{_NUMBER['.']}|{_NUMBER[',']})").to_numpy(dtype=bool)
