"""A column as the levels of a group, or as places on an evenly spaced line of periods."""

from collections.abc import Hashable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, listing, warn
from carpm.formula.text_periods import not_a_time, read_periods
from carpm.neighbors import as_index, canonical_ranks, locate

MOST_PERIODS_PER_SEEN = 20  # past this, the times are not on a regular line
_CODED_DATE = r"(19|20)\d\d([1-4]|0[1-9]|[1-4]\d|5[0-3]|(0[1-9]|1[0-2])[0-3]\d)"  # a year, then a quarter, week or day
_EVEN_TIMES = "Give each period one number or date, as pd.Period does; for a curve over uneven times, use s()."


class Levels(NamedTuple):
    codes: Array  # each row's
    labels: pd.Index


def groups_of(column: pd.Series) -> Levels:
    """The levels that occur, in an order that does not depend on the rows'."""
    if column.dtype == "category":
        used = column.cat.remove_unused_categories()
        levels = Levels(used.cat.codes.to_numpy("int64"), used.cat.categories.rename(column.name))
        return levels if column.cat.ordered else _in_order_of_time(levels)
    codes, labels = _whole_if_possible(as_index(column)).factorize()
    kind = pd.api.types.infer_dtype(labels)
    are_digits = kind == "string" and labels.str.fullmatch(r"\d+").all()  # "9" comes before "10"
    order = np.argsort(canonical_ranks(labels)) if are_digits or kind.startswith("mixed") else labels.argsort()
    return _in_order_of_time(Levels(np.argsort(order)[codes], labels[order].rename(column.name)))


def _in_order_of_time(levels: Levels) -> Levels:
    """If they are periods or age groups, written as text."""
    with suppress(CarpmError):
        if len(levels.labels) and _is_written(levels.labels):
            order = read_periods(levels.labels).times.argsort(kind="stable")
            return Levels(np.where(levels.codes < 0, -1, np.argsort(order)[levels.codes]), levels.labels[order])
    return levels


def alphabetical_ranks(column: pd.Series, labels: pd.Index) -> Array:
    """Of its groups, without regard to time, or in the order of its categories. Stored checksums rest on these."""
    if column.dtype == "category":
        return np.argsort(column.cat.categories.get_indexer(labels).argsort())
    return np.argsort(labels.argsort()) if _is_written(labels) else np.arange(len(labels))


def level_texts(labels: pd.Index) -> list[str]:
    """For a reader: dates at midnight lose their time, and the parts of a tuple are joined."""
    if isinstance(labels, pd.DatetimeIndex):
        return labels.astype(str).tolist()
    return [", ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in labels]


def period_texts(labels: pd.Index) -> list[str]:
    """As `level_texts`, and dates that all begin a year or a month are called by it."""
    if isinstance(labels, pd.DatetimeIndex) and labels.is_normalized and labels.is_month_start.all():
        return labels.strftime("%Y" if (labels.month == 1).all() else "%Y-%m").tolist()
    return level_texts(labels)


def periods_of(column: pd.Series, cyclic: bool = False) -> Levels:
    """Every period from the first to the last, with or without rows. The step is the longest that meets them all."""
    name = column.name
    if column.dtype == "category" and column.cat.ordered:
        codes, labels = column.cat.codes.to_numpy("int64"), column.cat.categories.rename(name)
        if labels.dtype.kind in "iuf" and not np.allclose(np.diff(labels, 2), 0):
            warn(
                f"The categories of {name} are unevenly spaced, and each is taken as one step. To keep the gaps, pass "
                "the numbers themselves; if steps are meant, name the categories with text."
            )
        return Levels(codes, labels) if cyclic else Levels(codes - codes.min(), labels[codes.min() : codes.max() + 1])
    times = _as_times(as_index(column))
    codes, step = _steps(times, name)
    seen, count = len(np.unique(codes)), int(codes.max()) + 1
    if count > MOST_PERIODS_PER_SEEN * seen:
        raise CarpmError(f"The {seen:,} values of {name} would make {count:,} evenly spaced periods. {_EVEN_TIMES}")
    if count > 2 * seen:
        warn(
            f"Only {seen:,} of the {count:,} evenly spaced periods of {name} have rows; the rest are gaps. "
            f"{_EVEN_TIMES}"
        )
    line = _line(times, _counts(times).min() + step * np.arange(count))
    if _is_written(as_index(column)):
        own, write = dict(zip(codes.tolist(), column)), read_periods(as_index(column)).write
        line = pd.Index([own.get(k) or write(time) for k, time in enumerate(line)], dtype=object)
    return Levels(codes, line.rename(name))


def numbers_of_periods(labels: pd.Index) -> Array:
    """The times themselves if they are whole numbers or seasons, and otherwise a count of the steps."""
    times = _as_times(labels)
    return times.to_numpy(dtype=float) if times.dtype.kind == "i" else np.arange(len(labels), dtype=float)


def places_of_levels(new: pd.Series, fitted: pd.Index) -> Array:
    """New levels are numbered on from the fitted ones."""
    places = locate(as_index(new), fitted)
    if (places < 0).any():
        codes, labels = groups_of(new[places < 0])
        places[places < 0] = len(fitted) + codes
        warn(f"The fit has no {new.name} {listing(labels)}. Each gets a fresh effect, as any new level would have.")
    return places


def places_of_periods(new: pd.Series, seen: pd.Series, cyclic: bool = False) -> Array:
    """On the line of periods that the `seen` values make, which goes on past the last."""
    if seen.dtype == "category" and seen.cat.ordered:
        places, count = _places_in_order(new, seen, cyclic)
    else:
        fitted, both = _steps(_as_times(as_index(seen)), new.name)[0], _steps(_together(seen, new), new.name)[0]
        both, count = both - both[: len(seen)].min(), fitted.max() + 1
        if not np.array_equal(both[: len(seen)], fitted):
            raise CarpmError(
                f"Some new values of {new.name} fall between the fitted periods, which are evenly spaced from "
                f"{seen.min()} to {seen.max()}. Give values that are whole steps from those."
            )
        places = both[len(seen) :]
    if cyclic and (is_off := (places < 0) | (places >= count)).any():
        raise CarpmError(f"{listing(new[is_off].unique())} are not on the fitted cycle. Give their places in it.")
    if (places < 0).any():
        raise CarpmError(
            f"{listing(new[places < 0].unique())} come before the first fitted period. To estimate them, give the "
            "model rows for them with no response."
        )
    if (is_far := places >= MOST_PERIODS_PER_SEEN * count).any():
        raise CarpmError(f"{listing(new[is_far].unique())} lie too far past the {count:,} fitted periods. Check them.")
    return places


def _places_in_order(new: pd.Series, seen: pd.Series, cyclic: bool) -> tuple[Array, int]:
    """The new column's own categories may go on from the fitted ones."""
    order = fitted = seen.cat.categories
    if new.dtype == "category" and new.cat.ordered and new.cat.categories[: len(fitted)].equals(fitted):
        order = new.cat.categories
    if ((places := locate(as_index(new), order)) < 0).any():
        raise CarpmError(
            f"{listing(new[places < 0].unique())} are not among the fitted categories of {new.name}. Make it an "
            "ordered pd.Categorical that has those, and then the later ones."
        )
    return places - (0 if cyclic else int(seen.cat.codes.min())), len(fitted)


def _together(seen: pd.Series, new: pd.Series) -> pd.Index:
    """Text is read as one column, since 2011-12 alone could be a month or a season."""
    parts = as_index(seen), as_index(new)
    try:
        if all(pd.api.types.infer_dtype(part) == "string" for part in parts):
            return _as_times(parts[0].append(parts[1]))
        both = _as_times(parts[0]).append(_as_times(parts[1]))
    except CarpmError:
        raise unlike(seen, new) from None
    if both.dtype == object:
        raise unlike(seen, new)
    return both


def unlike(fitted: pd.Series, new: pd.Series) -> CarpmError:
    ours, theirs = (listing([repr(value) for value in c.dropna().drop_duplicates().tolist()], 3) for c in (new, fitted))
    return CarpmError(f"In the new rows {new.name} holds {ours}, and it was fitted as {theirs}. Write it the same way.")


def _steps(times: pd.Index, name: Hashable) -> tuple[Array, int]:
    """Each time's steps from the first, and their length."""
    counts = _counts(times)
    step = max(int(np.gcd.reduce(counts - counts.min())), 1)
    codes = (counts - counts.min()) // step
    has_gaps = codes.max() + 1 > len(np.unique(codes))
    if has_gaps and times.dtype.kind == "i" and times.astype(str).str.fullmatch(_CODED_DATE).all():
        raise CarpmError(
            f"{name} holds codes such as {times[0]}, which jump at the end of a month or a year. {_EVEN_TIMES}"
        )
    return codes, step


def storable(labels: pd.Index) -> pd.Index:
    """Labels that the samplers and netCDF can hold: dates, periods, intervals and truth values become text."""
    is_plain = labels.dtype.kind in "iuf" or pd.api.types.infer_dtype(labels) in ("string", "mixed", "mixed-integer")
    return labels if is_plain else labels.astype(str)


def _whole_if_possible(values: pd.Index) -> pd.Index:
    values = pd.Index(values.to_numpy(dtype=object)).infer_objects() if values.dtype.kind in "iufO" else values
    is_whole = values.dtype.kind == "f" and (np.abs(values) < 2**53).all() and (values % 1 == 0).all()
    return values.astype("int64") if is_whole else values


def _is_written(values: pd.Index) -> bool:
    """As text, and not merely as digits."""
    return pd.api.types.infer_dtype(values) == "string" and not values.str.fullmatch(r"-?\d{1,9}(\.0*)?").all()


def _as_times(values: pd.Index) -> pd.Index:
    """Whole numbers, periods or dates."""
    name, values = values.name, _whole_if_possible(values)
    values = read_periods(values.rename(name)).times if _is_written(values) else values
    kind = pd.api.types.infer_dtype(values)
    if kind == "string":
        return values.astype(float).astype("int64")
    if kind in ("integer", "period"):
        return values
    if kind.startswith("date"):
        with suppress(ValueError):  # the message below says what is wanted
            return _on_one_clock(pd.DatetimeIndex(pd.to_datetime(values)))
    odd = [value for value in values.tolist() if not (isinstance(value, int | float) and value % 1 == 0)]
    raise not_a_time(name, odd[0] if odd else values[0])


def _on_one_clock(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The local one, unless the steps are even only in elapsed time, as hours are when the clocks change."""
    local = dates.tz_localize(None)
    local_step, true_step = (np.gcd.reduce(times.asi8 - times.asi8.min()) for times in (local, dates))
    is_hourly = (local - local.normalize()).nunique() > 1
    return dates if is_hourly and true_step >= local_step else local


def _is_monthly(dates: pd.DatetimeIndex) -> bool:
    """Months, quarters and years differ in their lengths, and are still one step each."""
    return (dates.day.nunique() == 1 or dates.is_month_end.all()) and (dates - dates.normalize()).nunique() == 1


def _counts(times: pd.Index) -> Array:
    if isinstance(times, pd.DatetimeIndex) and _is_monthly(times):
        return (12 * times.year + times.month).to_numpy("int64")
    return times.asi8 if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex) else times.to_numpy("int64")


def _line(times: pd.Index, counts: Array) -> pd.Index:
    """The inverse of `_counts`."""
    if isinstance(times, pd.PeriodIndex):
        return pd.PeriodIndex.from_ordinals(counts, freq=times.freq)
    if not isinstance(times, pd.DatetimeIndex):
        return pd.Index(counts)
    if not _is_monthly(times):
        line = pd.DatetimeIndex(counts.astype(f"datetime64[{times.unit}]"))
        return line if times.tz is None else line.tz_localize("UTC").tz_convert(times.tz)
    months = pd.offsets.MonthEnd if times.is_month_end.all() else lambda n: pd.DateOffset(months=n)
    return pd.DatetimeIndex([times.min() + months(int(n)) for n in counts - counts[0]])
