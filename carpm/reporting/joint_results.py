"""The results by area of several outcomes, as one map that steps through them."""

from dataclasses import replace
from typing import Any

import numpy as np

from carpm.base import CarpmError
from carpm.reporting.area_values import RATES, AreaResults


def side_by_side(results: dict[Any, AreaResults]) -> AreaResults:
    """They share one colour scale, so they must all be risks, or all be measurements with one threshold."""
    first, *others = results.values()
    if any((own.is_ratio, own.threshold) != (first.is_ratio, first.threshold) for own in others):
        raise CarpmError(
            "The outcomes' results are on different scales, so one map cannot show them. Name the one to map with "
            "outcome=, or if they are all measurements give one threshold=."
        )
    shapes = [own.values["median"].shape for own in results.values()]
    keys = dict.fromkeys(key for own in results.values() for key in own.values)
    details = {k: label for k, label in first.details.items() if all(own.details.get(k) == label for own in others)}
    details = {"observed": "Observed"} | details if first.is_ratio else details
    values = {
        key: np.vstack([own.values.get(key, np.zeros(shape)) for own, shape in zip(results.values(), shapes)])
        for key in keys
        if key.replace("upper", "lower") in details or key not in ("expected", "raw_rate", *RATES)
    }
    courses: dict[str, range] = {}
    start = 0
    for name, own in results.items():
        courses |= {str(name): range(start + run.start, start + run.stop) for run in own.courses.values()}
        start += len(own.steps)
    is_alike = all(own.quantity == first.quantity for own in others)
    return replace(
        first,
        values=values,
        quantity=first.quantity if is_alike else "estimate",
        raw_name=first.raw_name if is_alike else "observed value",
        explanation=" ".join(f"{name}: {own.explanation}" for name, own in results.items()),
        has_data=np.vstack([np.broadcast_to(own.has_data, shape) for own, shape in zip(results.values(), shapes)]),
        steps=[f"{name}, {step}" if step else str(name) for name, own in results.items() for step in own.steps],
        step_name="Outcome",
        courses=courses,
        details=details,
    )
