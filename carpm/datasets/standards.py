"""The standard populations to which agencies standardise rates."""

import re
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from carpm.base import CarpmError, check_choice, listing

# Each has its groups' first ages, their sizes, and its source.
_STANDARDS = {
    "us2000": (
        [0, 1, *range(5, 90, 5)],
        [
            13818, 55317, 72533, 73032, 72169, 66478, 64529, 71044, 80762, 81851, 72118, 62716, 48454, 38793, 34264,
            31773, 26999, 17842, 15508,
        ],
        "The 2000 US standard million. Day (1996), US Census Bureau P25-1130, as tabulated by the SEER Program.",
    ),
    "european2013": (
        [0, 1, *range(5, 100, 5)],
        [
            1000, 4000, 5500, 5500, 5500, 6000, 6000, 6500, 7000, 7000, 7000, 7000, 6500, 6000, 5500, 5000, 4000, 2500,
            1500, 800, 200,
        ],
        "The 2013 European Standard Population. Eurostat (2013), Revision of the European Standard Population.",
    ),
    "who": (
        [*range(0, 105, 5)],
        [
            8860, 8690, 8600, 8470, 8220, 7930, 7610, 7150, 6590, 6040, 5370, 4550, 3720, 2960, 2210, 1520, 910, 440,
            150, 40, 5,
        ],
        "The WHO World Standard for 2000 to 2025. Ahmad, Boschi-Pinto, Lopez, Murray, Lozano and Inoue (2001).",
    ),
}  # fmt: skip


def standard_population(name: str, ages: Iterable[Any] | None = None) -> pd.Series:
    """A standard population by age, for the argument `standard`. Its source is in ``attrs["credit"]``.

    Parameters
    ----------
    name : {"us2000", "european2013", "who"}
    ages : Series, optional
        Your table's column of age groups, such as "<1", "15-24" and "85+". The standard is then summed into those, and
        has their labels and the column's name. A plain number is the first age of a group that runs to the next.
    """
    check_choice("name", name, _STANDARDS)
    starts, sizes, credit = _STANDARDS[name]
    edges, totals = [*starts, np.inf], np.cumsum([0, *sizes])
    own = ["0" if end == 1 else f"{start}-{end - 1}" for start, end in pairwise(starts)] + [f"{starts[-1]}+"]
    labels = pd.Index(own if ages is None else pd.Series(ages).dropna().drop_duplicates().to_numpy())
    firsts, ends = np.transpose([_span(label) for label in labels])
    labels, firsts, ends = (values[np.argsort(firsts)] for values in (labels, firsts, ends))
    ends = np.where(np.isnan(ends), np.append(firsts[1:], np.inf), ends)
    is_odd = ~np.isin(firsts, edges) | ~np.isin(ends, edges) | (ends > np.append(firsts[1:], np.inf)) | (ends <= firsts)
    if is_odd.any():
        raise CarpmError(
            f"The age groups {listing(labels[is_odd])} overlap, or cut across those of {name}, which begin at "
            f"{listing(starts, 25)}. Merge your groups until they fit."
        )
    summed = totals[np.searchsorted(edges, ends)] - totals[np.searchsorted(edges, firsts)]
    standard = pd.Series(summed, labels.rename(getattr(ages, "name", None) or "age"), name=name)
    standard.attrs["credit"] = credit
    return standard


def _span(label: Any) -> tuple[float, float]:
    """Return a group's first age, and the first that is past it, or NaN if only the next group can tell."""
    text = re.sub(r"\.0\b", "", str(label).strip().lower())
    ages = [float(age) for age in re.findall(r"\d+", text)]
    if len(ages) == 2 and not text.startswith("("):
        return ages[0], ages[1] + (not text.endswith(")"))
    if len(ages) == 1 and re.match(r"<(?!=)|under|less|y_lt", text):
        return 0, ages[0]
    if len(ages) == 1 and re.search(r"\+|>=|≥|over|older|plus|more|y_ge|inf", text):
        return ages[0], np.inf
    if re.fullmatch(r"\d+( years?)?", text):
        return ages[0], np.nan
    raise CarpmError(f"Cannot read {label!r} as an age group. Write it like '<1', '15-24' or '85+'.")
