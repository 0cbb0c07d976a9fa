"""What agencies write in place of a number, or beside one."""

import math
import re
from collections.abc import Callable

# Missing in any column. "none" and "nil" may be categories, so they are missing only among numbers.
ABSENT = {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "null", "missing", "(null)", "\\n"}
ABSENT |= {".", "..", "...", "-", "--", "–", "—", "?", "#div/0!", "#value!", "#null!", "#num!"}
DASHES = ["-", "--", "–", "—"]
CENSUS_CODES = [-111_111_111.0 * digit for digit in (2, 3, 6, 7, 8, 9)]
CONTROLLED = -555_555_555  # the Census Bureau's margin for an estimate with no sampling error; in its tables, *****

# The value is known and was held back, usually for being small.
_SUPPRESSED = re.compile(
    r"(data |value )?(sup+res+ed|supp\.?|withheld|confidential|masked|redacted|censored)( data| value)?"
    r"|\*|\^|[xcs]|\[(c|s|low)\]|\([cds]\)|: ?@?[a-z]?c[a-z]?|dsu|lne|n\.?p\.?"
)
_UNAVAILABLE = re.compile(
    r"(data )?(not (applicable|available|reported|calculated|shown)|unavailable|unreliable|unstable)|no data|none|nil"
    r"|insufficient data|n\.?[/ ]?[dr]\.?|[nfuz]|[(\[](n/?a|nm|[a-z])[)\]]|: ?@?[a-z]{0,3}|[-*†‡§¶#~!/…·._]+"
    r"|n/a - .+|\[p\d+ note\]|\.[a-z]|[$€£] ?-"
)
_N = r"(\d[\d,.]*)"
_RANGES: dict[str, Callable[..., tuple[float, float]]] = {  # each gives the least and the most that a count can be
    rf"(?:<|less than|fewer than|under|below) ?{_N}": lambda most: (0, most - 1),
    rf"(?:<=|=<|≤|up to) ?{_N}": lambda most: (0, most),
    rf"{_N}(?: or (?:fewer|less|under)|-)": lambda most: (0, most),
    rf"{_N} ?(?:-|–|to) ?{_N}": lambda least, most: (least, most),
    rf"(?:>=?|≥|more than|over) ?{_N}": lambda _: (math.nan, math.nan),
    rf"{_N}(?: ?\+| or more)": lambda _: (math.nan, math.nan),
}
_DECORATED = re.compile(
    r"(?P<sign>[-+]?) ?(?P<before>[$€£¥]?)\s?(?P<digits>[-+]?[\d.,]*\d(?:[\s'’]\d[\d.,]*)*)\s?(?P<after>[%$€£¥]?)"
    r"(?P<flag> (?!bn$)[bcdefinprsuz]{1,3}| ?[*†‡#]+|(?: |(?<=\.\d))E"
    r"| ?[(\[](?:[a-z]|(?i:unreliable|provisional))[)\]])?"
)


def is_suppressed(word: str) -> bool:
    return _SUPPRESSED.fullmatch(word.lower()) is not None


def is_unavailable(word: str) -> bool:
    return word.lower() in ABSENT or _UNAVAILABLE.fullmatch(word.lower()) is not None


def count_range(word: str) -> tuple[float, float] | None:
    """The counts that a cell such as <5 allows, ends included; NaN if the range is open, or not of whole numbers."""
    for pattern, ends in _RANGES.items():
        if found := re.fullmatch(pattern, " ".join(word.lower().strip("()[]").split())):
            is_whole = all(re.fullmatch(r"\d+|\d{1,3}(,\d{3})+", end) for end in found.groups())
            low, high = ends(*(float(end.replace(",", "")) for end in found.groups())) if is_whole else (math.nan,) * 2
            return None if low > high else (low, high)
    return None


def decorated(word: str) -> tuple[str, str, str] | None:
    """A number's digits, its percent or currency sign, and its flag, such as Eurostat's p for provisional."""
    found = _DECORATED.fullmatch(word.replace("−", "-"))
    return found and (found["sign"] + found["digits"], found["before"] + found["after"], (found["flag"] or "").strip())


def is_number(word: str) -> bool:
    return decorated(re.sub(r"(?<=\d)[eE][-+]?\d+$", "", word)) is not None


def is_value(word: str) -> bool:
    """Whether a cell could stand in a column of numbers."""
    return is_number(word) or is_suppressed(word) or is_unavailable(word) or count_range(word) is not None
