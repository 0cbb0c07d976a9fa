"""A mixed model's rates by area, and the overall rate of the map with which they are compared."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from carpm.base import Array, CarpmError, Workers, usable_cores
from carpm.linalg.marginals import Bins, Histogram, Marginal
from carpm.models.glmm_recipe import GLMMRecipe, MixedRecipe
from carpm.models.recipe import Samples
from carpm.models.rows import Rows
from carpm.rates.area_rates import Adjustment, AreaRates

SINGLE_FROM = 4_000_000  # draws × cells, past which seven digits of each rate will do for a table


def rates_of(recipe: GLMMRecipe) -> "MapRates":
    if MapRates not in recipe.derived:
        recipe.derived[MapRates] = MapRates(recipe)
    return recipe.derived[MapRates]


class MapRates:
    def __init__(self, recipe: GLMMRecipe) -> None:
        self.recipe, rows = recipe, recipe.all_rows
        # What each row counts for: its exposure or trials, or 1 for a measurement; times any weight.
        self.population = (rows.size if recipe.has_risks else 1.0) * rows.weights
        # The overall rate and the map's mix are of all the rows of each area that has data, but for forecasts.
        has_data = np.isin(rows.areas, recipe.rows.areas) | (not recipe.has_risks)
        self.is_reference = has_data & ~recipe.is_forecast
        # The areas' rates cover missing counts, and leave out a family's own noise. Such rows enter as fitted.
        is_counted = self.is_reference & (self.population > 0) & recipe.has_risks
        self._is_fitted = is_counted if recipe.family.parameters else is_counted & ~recipe.used
        self.overall_rate_varies = bool(rows.is_censored.any() or self._is_fitted.any())  # from draw to draw

    @cached_property
    def by_area(self) -> AreaRates:
        return self.by(None)

    def by(self, levels: Array | None, weights: Array | None = None) -> AreaRates:
        return AreaRates(self.recipe, self.population if weights is None else weights, self.is_reference, levels)

    def draws(self, samples: Samples, rates: AreaRates, columns: Adjustment, may_round: bool) -> Array:
        """Return each cell's rate, adjusted for these columns."""
        shape = len(samples["beta"]), len(rates.areas)
        is_single = may_round and self.recipe.has_risks and np.prod(shape) > SINGLE_FROM
        results = np.empty(shape, "float32" if is_single else float)

        def fill(draws: slice) -> None:
            results[draws] = rates.at({name: values[draws] for name, values in samples.items()}, columns)

        with Workers(usable_cores()) as workers:
            fill(slice(1))  # which sets up what the threads share
            list(workers.map_here(fill, self.recipe.all_rows.slices(len(results)), "Averaging rates"))
        return results

    def overall_rate(self, samples: Samples) -> Array | float:
        """Return Σ counts / Σ size over the reference rows. A censored or fitted count has its mean given the draw."""
        rows, size, known_size = self.recipe.rows, self.population[self._is_fitted], 0.0
        total: Array | float = 0.0
        if not rows.family.parameters:
            total, known_size = (rows.weights * rows.low)[~rows.is_censored].sum(), float(rows.weights @ rows.size)
            if rows.is_censored.any():
                total = total + rows.hidden_counts(samples) @ rows.censored.weights[:, None]
        if len(size):
            fitted = self._fitted_rows
            means = [
                rows.family.link.inverse(fitted.predictor(own)) @ size for own in fitted.blocks(samples, "Summing")
            ]
            total = total + np.concatenate(means)[:, None]
        return total / (known_size + size.sum())

    @cached_property
    def _fitted_rows(self) -> Rows:
        return self.recipe.all_rows.subset(self._is_fitted)

    @cached_property
    def kept(self) -> dict[Adjustment, str]:
        """The adjustments that cost about as much as none, with the prefixes of their marginals."""
        prefixes, family = {}, "poisson_" if self.recipe.family.zeros else ""
        most_passes = 1 + 2 * len(self.population) / len(self.recipe.design.ids)
        for adjusted, prefix in ((None, "standardised_"), (True, "adjusted_"), (False, "")):
            with suppress(CarpmError):
                columns = self.by_area.adjustment(adjusted)
                if not columns or self.by_area.passes(columns) <= most_passes:
                    prefixes[columns] = family + prefix
        return prefixes

    def summarised(self, samples: Samples) -> dict[str, Array]:
        rates = {prefix: self.by_area.at(samples, columns) for columns, prefix in self.kept.items()}
        quantities = {f"{kind}rate": values for kind, values in rates.items()}
        if self.overall_rate_varies:
            overall = self.overall_rate(samples)
            quantities |= {f"{kind}risk": values / overall for kind, values in rates.items()}
        return quantities


def summarised(recipe: MixedRecipe, samples: Samples) -> dict[str, Array]:
    """Return the quantities whose marginals stand in for the draws by area."""
    quantities = {name: samples[name].reshape(len(samples[name]), -1) for name in recipe.fields}
    for prefix, outcome in recipe.outcomes.items():
        rates = rates_of(outcome).summarised(recipe.of_outcome(prefix, samples))
        quantities |= {prefix + name: values for name, values in rates.items()}
    return quantities


def bins_around(recipe: MixedRecipe, pilot: Samples) -> dict[str, Bins]:
    has_risks = all(outcome.has_risks for outcome in recipe.outcomes.values())
    quantities = summarised(recipe, pilot).items()
    return {name: Bins.around(values, has_risks and name not in recipe.fields) for name, values in quantities}


def marginals(recipe: MixedRecipe, samples: Samples) -> dict[str, Marginal]:
    if not set(recipe.fields) <= set(samples):
        return {}
    count, rows = len(next(iter(samples.values()))), next(iter(recipe.outcomes.values())).all_rows
    pilot = {name: values[:: 1 + count // 64] for name, values in samples.items()}
    histograms = {name: Histogram(bins, count) for name, bins in bins_around(recipe, pilot).items()}
    for block in rows.blocks(samples, "Summarising"):
        for name, values in summarised(recipe, block).items():
            histograms[name].add(values)
    return {name: histogram.marginal() for name, histogram in histograms.items()}
