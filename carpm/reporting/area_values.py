"""What a report shows of each area, over all the data and in each period."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from carpm.base import Array
from carpm.rates.area_rates import Adjusted

ESTIMATES = ["median", "lower", "upper", "exceedance"]
RATES = {"rate": "median", "rate_lower": "lower", "rate_upper": "upper"}  # and the estimate that each comes from
MOST_CELLS = 100_000  # areas × periods, at about 50 bytes each


class Wanted(NamedTuple):
    threshold: float | None = None
    baseline: float | None = None
    by: Hashable = None
    var_name: str | None = None
    adjusted: Adjusted = None
    mask_below: int = 5
    outcome: Hashable = None


@dataclass
class AreaResults:
    ids: pd.Index
    values: dict[str, Array]  # by step and area: any of "raw", the ESTIMATES, "hidden", "masked" and the `details`
    quantity: str
    raw_name: str = ""
    threshold: float = 0.0
    is_ratio: bool = False
    explanation: str = ""
    has_own_effects: bool = True  # without which an area cannot be found high or low
    has_data: Array | bool = True  # by area, or by step and area
    steps: list[str] = field(default_factory=lambda: [""])
    step_name: str = ""
    courses: dict[str, range] = field(default_factory=dict)  # the runs of steps that one chart can show, by title
    dimension: str | None = None  # that the ids label, if they are not known to be areas
    details: dict[str, str] = field(default_factory=dict)  # the labels of further columns
    adjusted_for: list[Hashable] = field(default_factory=list)

    @property
    def noun(self) -> str:
        return "area" if self.dimension is None else "value"


def usual_value(y: Array) -> float:
    """The mean, rounded so that the text can give it exactly."""
    return float(np.round(y.mean(), 2 - int(np.floor(np.log10(y.std() or 1)))))
