"""Numbers and lists, as a report writes them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

NOTHING = "–"


class TextTable(NamedTuple):
    caption: str
    header: list[str]
    rows: list[list[str]]
    number_columns: int  # they follow the first


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def joined(parts: Sequence[object]) -> str:
    texts = [str(part) for part in parts]
    return " and ".join(texts) if len(texts) < 3 else f"{', '.join(texts[:-1])} and {texts[-1]}"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def decimals_for(spread: float, digits: int = 2) -> int:
    """Enough to show a spread to so many digits."""
    if not 0 < spread < np.inf:
        return 2
    return int(np.clip(digits - 1 - np.floor(np.log10(spread)), 0, 20))


def fixed(value: float, decimals: int) -> str:
    if not np.isfinite(value):
        return NOTHING if np.isnan(value) else "∞" if value > 0 else "−∞"
    is_extreme = abs(value) >= 1e10 or (decimals > 8 and abs(value) < 1e-5)
    return (f"{value:.2e}" if is_extreme else f"{value:z,.{decimals}f}").replace("-", "−")


def significant(value: float, digits: int = 3) -> str:
    return fixed(value, decimals_for(abs(value), digits))


def estimate_and_interval(median: float, lower: float, upper: float, spread: float | None = None) -> list[str]:
    """With as many decimals as the interval bears out, or a smaller `spread`."""
    spread = spread or upper - lower
    decimals = decimals_for(spread if spread > 1e-12 * abs(median) else abs(median), 2)  # a constant has no interval
    return [fixed(median, decimals), f"{fixed(lower, decimals)} to {fixed(upper, decimals)}"]


def ratio_and_interval(median: float, lower: float, upper: float) -> list[str]:
    if not upper < 100 * lower:
        return [significant(median, 2), f"{significant(lower, 2)} to {significant(upper, 2)}"]
    return estimate_and_interval(median, lower, upper, min(upper - lower, lower / 3))


def probability(value: float) -> str:
    if np.isnan(value):
        return NOTHING
    return "over 0.99" if value > 0.99 else "under 0.01" if value < 0.01 else f"{value:.2f}"
