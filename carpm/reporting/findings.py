"""The costly results that the report shares with the command line's other files."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from carpm.compat import Fit
from carpm.models.recipe import recipe_of
from carpm.rates.area_rates import Adjusted
from carpm.reporting.area_values import usual_value
from carpm.reporting.strata import is_compared_within
from carpm.results.area_means import area_means
from carpm.results.loo import loo
from carpm.results.moran_check import MoranCheck, moran_check
from carpm.results.relative_risk import relative_risk

MORAN_DRAWS = 500


class Findings:
    """Each is worked out once. It is for one run, in which a model has one fit."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Any] = {}

    def _once(self, key: Hashable, work: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = work()
        return self._known[key]

    def rates(
        self,
        model: pm.Model,
        fit: Fit,
        threshold: float | None,
        adjusted: Adjusted,
        baseline: float | None = None,
        by: Hashable = None,
    ) -> pd.DataFrame:
        """Return a mixed model's relative risks, or its means."""
        if model.recipe.has_risks:
            is_within = baseline is None and is_compared_within(model.recipe, by)
            call = partial(relative_risk, baseline="within" if is_within else baseline, adjusted=adjusted)
            threshold = 1.0 if threshold is None else threshold
        else:
            call, threshold = (
                partial(area_means),
                usual_value(model.recipe.rows.low) if threshold is None else threshold,
            )
        key = "rates", model, threshold, repr(adjusted), baseline, by
        return self._once(key, lambda: call(model, fit, threshold, by=by))

    def moran(self, model: pm.Model, fit: Fit, area_count: int) -> MoranCheck:
        recipe = recipe_of(model)
        draws = int(np.clip(2 * 10**7 // max(area_count, len(recipe.used) if recipe else 0), 40, MORAN_DRAWS))
        with np.errstate(all="ignore"):
            return self._once(("moran", model), lambda: moran_check(model, fit, draws=draws, random_seed=0))

    def loo(self, model: pm.Model, fit: Fit, progressbar: bool = False) -> pd.DataFrame:
        return self._once(("loo", model), lambda: loo(model, fit, progressbar=progressbar))
