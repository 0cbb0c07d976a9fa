"""Periods and age groups as agencies write them. A column is read whole, since 2001-03 may be a month or a span."""

import math
import re
from collections.abc import Callable, Hashable
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from carpm.base import CarpmError, listing

_DATE_FORMATS = [
    *("%Y-%m", "%Y/%m", "%Y.%m", "%YM%m", "%Y-M%m", "%Y M%m", "%m/%Y", "%m.%Y", "%m-%Y"),
    *("%b %Y", "%B %Y", "%b-%Y", "%Y %b", "%Y/%b", "%b-%y"),
    *("%G-W%V", "%GW%V", "%G W%V"),
    *("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d %b %Y", "%d %B %Y", "%d-%b-%Y"),
    *("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"),
]
_QUARTER = re.compile(r"\d{4}[-/ ]?[Qq][1-4]|[Qq][1-4][-/ ]\d{4}")
_AGE, _UNIT = r"(?:y|age[sd]? )?", r"(?: ?(?:y|yrs?|years?)(?: old)?)?"
_SPANS: dict[str, Callable[..., tuple[float, float]]] = {  # each gives the first and the last year
    r"(\d{4}) ?[-–/] ?(\d\d)": lambda first, last: (first, first + (last - first) % 100),
    rf"{_AGE}(\d+) ?(?:[-–/]|to) ?(\d+){_UNIT}": lambda first, last: (first, last),
    rf"{_AGE}(?:<|under|less than|_lt) ?(\d+){_UNIT}": lambda above: (0, above - 1),
    rf"{_AGE}(?:>=|≥|_ge) ?(\d+){_UNIT}": lambda first: (first, math.inf),
    rf"{_AGE}(?:>|over) ?(\d+){_UNIT}": lambda below: (below + 1, math.inf),
    rf"{_AGE}(\d+){_UNIT} ?(?:\+|(?:and|or) (?:over|older|more)){_UNIT}": lambda first: (first, math.inf),
    rf"{_AGE}(\d+){_UNIT}": lambda year: (year, year),
}


class TextPeriods(NamedTuple):
    times: pd.Index  # whole numbers, quarters or dates
    write: Callable[[Any], str]  # the label of a time that no row has, in the column's own style


def read_periods(texts: pd.Index) -> TextPeriods:
    codes, distinct = texts.factorize()
    labels = [label.strip() for label in distinct]
    found = _quarters(labels) or _spans(labels) or _dates(labels, texts.name)
    if found is not None:
        return found._replace(times=found.times[codes])
    for label in labels:
        if not (_quarters([label]) or _span(label) or _readings([label])):
            raise not_a_time(texts.name, label)
    raise CarpmError(
        f"The values of {texts.name} ({listing(labels)}) make no one line of periods. Write them all one way. Spans "
        "must have one length, or each begin where the last ends. Or use an ordered pd.Categorical."
    )


def not_a_time(name: Hashable, value: Any) -> CarpmError:
    return CarpmError(
        f"{name} holds {value!r}. Time must be whole numbers, dates, periods such as 2020-01 or 2020Q1, spans such as "
        "15-24, or an ordered pd.Categorical. For a curve over a measurement, use s()."
    )


def _quarters(labels: list[str]) -> TextPeriods | None:
    if not all(map(_QUARTER.fullmatch, labels)):
        return None

    def write(quarter: pd.Period) -> str:
        return re.sub(r"\d+", lambda found: str(quarter.year if len(found[0]) == 4 else quarter.quarter), labels[0])

    parts = (sorted(re.findall(r"\d+", label), key=len) for label in labels)
    return TextPeriods(pd.PeriodIndex([f"{year}Q{quarter}" for quarter, year in parts], freq="Q"), write)


def _span(label: str) -> tuple[float, float] | None:
    for pattern, ends in _SPANS.items():
        if found := re.fullmatch(pattern, label.lower()):
            first, last = ends(*map(int, found.groups()))
            return (first, last) if first <= last and not first + 150 < last < math.inf else None
    return None


def _spans(labels: list[str]) -> TextPeriods | None:
    """Spans of one length lie at their first years. Those of several lengths must adjoin, and are one step each."""
    if _span(labels[0]) is None or None in (spans := [_span(label) for label in labels]):
        return None
    (first, last), (starts, ends) = np.array(spans).T, np.unique(np.array(spans), axis=0).T
    lengths = np.unique((last - first)[last < math.inf])
    if len(np.unique(starts)) < len(starts) or (not lengths.any() and re.match(r"\d{4}\D", labels[0])):
        return None  # 2001-01 and 2002-02 are months
    if len(lengths) != 1:
        adjoin = np.isin(starts[1:] - ends[:-1], [0, 1]).all()
        return TextPeriods(pd.Index(np.searchsorted(starts, first)), str) if adjoin else None
    # A season such as 2019-20 counts as its first year.
    origin, step = (0, 1) if lengths[0] <= 1 else (starts[0], max(np.gcd.reduce(np.diff(starts).astype(int)), 1))

    def write(time: int) -> str:
        start, example = int(origin + step * time), labels[(first + last).argmin()]
        years = iter([str(start), str(start + int(lengths[0]))])
        is_short = re.fullmatch(r"\d{4}\D+\d\d", example) is not None
        return re.sub(r"\d+", lambda found: next(years)[-len(found[0]) * is_short :].zfill(len(found[0])), example)

    return TextPeriods(pd.Index(((first - origin) // step).astype("int64")), write)


def _readings(labels: list[str]) -> list[TextPeriods]:
    """Under each format that fits all the labels."""
    found = []
    for pattern in _DATE_FORMATS:
        day, monday = ("%u", "1") if "%V" in pattern else ("", "")
        with suppress(ValueError):
            dates = pd.DatetimeIndex([datetime.strptime(f"{label} {monday}", f"{pattern} {day}") for label in labels])
            found.append(TextPeriods(dates, lambda date, pattern=pattern: date.strftime(pattern)))  # type: ignore[misc]
    if not found and all(re.match(r"\d{4}-\d\d(-\d\d|$)", label) for label in labels):
        with suppress(ValueError):
            found.append(TextPeriods(pd.DatetimeIndex(pd.to_datetime(labels, format="ISO8601")), str))
    return found


def _dates(labels: list[str], name: Hashable) -> TextPeriods | None:
    readings = _readings(labels)
    if any(not other.times.equals(readings[0].times) for other in readings):
        raise CarpmError(
            f"The dates in {name} ({listing(labels, 3)}) could have the day or the month first. Write them as "
            "2020-01-31, or convert them with pd.to_datetime."
        )
    return readings[0] if readings else None
