"""What follows from a mixed model's draws: predictions, leave-one-out densities and risks."""

from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pymc as pm

from carpm.base import Array, CarpmError, Sparse, Workers, orthonormal, track, usable_cores
from carpm.distributions.autoregressive import AutoregressiveField
from carpm.formula.checksums import uneven_weights
from carpm.formula.new_rows import NewRows
from carpm.linalg.marginals import Bins, Histogram, Marginal
from carpm.models.area_rates import Adjustment, AreaRates
from carpm.models.glmm_graph import at_predicted, predicted_places
from carpm.models.glmm_held_out import OneOwnEffect, SeveralOwnEffects, own_effects
from carpm.models.glmm_parts import GLMMParts
from carpm.models.glmm_prediction import linear_predictor, responses
from carpm.models.linear_predictor import LinearPredictor
from carpm.models.periods import doubt_of_forecasts, forecast_rows
from carpm.models.recipe import LabelledDraws, Recipe, Samples
from carpm.prior_densities.density import uniform
from carpm.regression.moments import moment_orders
from carpm.regression.reduced import ReducedRegression
from carpm.structures.missing import with_missing
from carpm.validation.folds import Folds


@dataclass(eq=False)
class GLMMRecipe(Recipe):
    description: GLMMParts
    size: Array  # for all the design's rows
    offset: Array
    trend: Array  # over the areas: the slopes that the main field leaves to β

    why_not_exact = "A {} model has no closed-form posterior. Leave out method=."

    def __post_init__(self) -> None:
        description = self.description
        self.rows = description.rows
        self.effect, self.effects = description.main, description.effects
        self.area_effects = [effect for effect in self.effects if effect.is_by_area]
        self.has_risks, self.has_field = self.rows.family.counts, bool(self.area_effects)
        self.predictor = LinearPredictor(self.design.X, self.offset, {e.name: e.design for e in self.effects})
        self.of_used = self.predictor.of_rows(self.used)
        self._predicted = {e: at for e in self.effects if len(at := predicted_places(e, self.design))}

    @property
    def dependence(self) -> str | None:
        return "rho" if self.effect and self.effect.prior.dependence else None

    @property
    def used(self) -> Array:
        return self.description.used

    @property
    def graph_order(self) -> Array:
        """The likelihood's rows as the PyMC model has them, with the censored ones last."""
        return np.argsort(self.rows.is_censored, kind="stable")

    def totals(self, folds: Folds) -> tuple[Array, Array]:
        return folds.unit_members @ self.rows.low, folds.unit_members @ self.rows.high

    @property
    def per_area_variables(self) -> list[str]:
        return [name for effect in self.area_effects for name in effect.variables]

    @property
    def fields(self) -> list[str]:
        return [effect.name for effect in self.area_effects]

    @property
    def scratch_variables(self) -> list[str]:
        return [at_predicted(effect) for effect in self._predicted]

    def values_per_draw(self, per_area: bool) -> int:
        kept = [effect for effect in self.effects if per_area or not effect.is_by_area]
        return super().values_per_draw(per_area) + sum(len(e.variables) * e.field.shape[0] for e in kept)

    @cached_property
    def is_forecast(self) -> Array:
        """Which of the design's rows lie in a period that has no data at all."""
        return np.any([self.design.is_future, *self.forecasts.values()], axis=0)

    @cached_property
    def forecasts(self) -> dict[Hashable, Array]:
        return forecast_rows(self.design, self.used, {term.time for term in self.description.terms})

    @cached_property
    def is_reference(self) -> Array:
        """The rows behind the overall rate and the map's mix: all of each area that has data, but for forecasts."""
        has_data = np.isin(self.design.positions, self.rows.areas) | (not self.has_risks)
        return has_data & ~self.is_forecast

    @cached_property
    def _is_fitted(self) -> Array:
        """The rows that enter the overall rate at their fitted rates.

        They are the missing counts that the areas' rates cover. Under a family with noise of its own, which those
        rates leave out, they are all the counts.
        """
        is_counted = self.is_reference & (self.size > 0) & self.has_risks
        return is_counted if self.rows.family.auxiliary else is_counted & ~self.used

    @property
    def overall_rate_varies(self) -> bool:
        """From draw to draw."""
        return bool(self.rows.is_censored.any() or self._is_fitted.any())

    @property
    def has_size(self) -> bool:
        """Whether its counts are out of something."""
        return self.rows.family.link != "log" or "exposure" in self.design.columns

    @cached_property
    def rates(self) -> AreaRates:
        return self.rates_by(None)

    def rates_by(self, levels: Array | None, weights: Array | None = None) -> AreaRates:
        size, family = self.size if self.has_risks else np.ones_like(self.size), self.rows.family
        parts = self.design, self.predictor, self.effects, family
        return AreaRates(*parts, size, self.is_forecast, self.is_reference, self.trend, levels, weights)

    def doubt_of_forecasts(self, rates: AreaRates) -> str:
        is_averaged = np.isin(rates.cells, rates.cells[self.used]) & (rates.size > 0)
        return doubt_of_forecasts(self.design, self.used, is_averaged)

    def auxiliary(self, samples: Samples) -> Array | float:
        name = self.rows.family.auxiliary
        return 1.0 if name is None else samples[name][:, None]

    def predictions(self, samples: Samples, rng: np.random.Generator, per_area: bool) -> dict[str, LabelledDraws]:
        wanted = self.design.predictable
        has_effects = all(e.name in samples or at_predicted(e) in samples for e in self.effects)
        if not (wanted.any() and has_effects and all(n in samples for n in ("beta", self.rows.family.auxiliary) if n)):
            return {}
        censored = self.rows.subset(self.rows.is_censored) if self.rows.is_censored.any() else None
        predictor, parts = self.predictor.of_rows(wanted), []
        for effect, places in self._predicted.items():
            if effect.name not in samples:
                predictor.designs[at_predicted(effect)] = predictor.designs.pop(effect.name)[:, places]
        for block in self._blocks(samples, "Predicting"):
            eta, auxiliary = predictor(block), self.auxiliary(block)
            y = self.rows.family.draw(rng, eta, self.size[wanted], auxiliary)
            y[:, self.used[wanted]] = self.rows.low[wanted[self.used]]
            if censored is not None:
                y[:, self._is_censored[wanted]] = censored.draw_within(
                    rng, eta[:, self._is_censored[wanted]], auxiliary
                )
            parts.append(y)
        labels = self.design.labels[wanted]
        if self.design.labels.is_unique:
            return {"y_missing": (np.vstack(parts), "missing_area", labels)}
        return {"y_missing": (np.vstack(parts), "missing_row", pd.Index(self.design.rows[wanted]))}

    def needed_to_predict(self, model: pm.Model) -> list[str]:
        effects = [effect.own_name if effect.shape[1:] else effect.name for effect in self.description.sampled]
        return ["beta", *self.description.parameters, *effects]

    def predict(self, rows: NewRows, samples: Samples, rng: np.random.Generator, is_mean: bool) -> Array:
        eta = linear_predictor(rows, self.effects, self.trend, samples, rng)
        return responses(rows, self.rows.family, eta, self.auxiliary(samples), rng, is_mean)

    @cached_property
    def _is_censored(self) -> Array:
        """For all the design's rows."""
        found = np.zeros_like(self.used)
        found[self.used] = self.rows.is_censored
        return found

    def log_likelihood(self, samples: Samples) -> LabelledDraws:
        """All of an area's rows together, with its own effects integrated out."""
        (own, blocks), with_rows = self._own_effects(samples), np.unique(self.rows.areas)

        def of_block(block: Samples) -> Array:
            return own.log_densities(block, self.of_used(block), self.auxiliary(block))[:, with_rows]

        with Workers(usable_cores()) as workers:
            return self.labelled_by_area(np.vstack(list(workers.map_here(of_block, blocks, "Leave-one-out"))))

    def held_out_replicates(self, samples: Samples, rng: np.random.Generator) -> Array:
        """Of the rows in the likelihood, each given what `log_likelihood` takes as given."""
        own, blocks = self._own_effects(samples)
        parts, rows = [], self.rows
        for block in track(blocks, "Replicating", len(blocks)):
            auxiliary = self.auxiliary(block)
            eta = own.redrawn(block, self.of_used(block), auxiliary, rng)
            parts.append(rows.family.draw(rng, rows.drawable(eta), rows.size, auxiliary))
        return np.vstack(parts)

    def _own_effects(self, samples: Samples) -> tuple[OneOwnEffect | SeveralOwnEffects, list[dict[str, Array]]]:
        """With the draws in blocks that suit it."""

        def centre() -> Array:
            return self.of_used({name: values.mean(axis=0, keepdims=True) for name, values in samples.items()})[0]

        own = own_effects(self.description, self.design, self.user_priors.beta_is_flat, centre)
        return own, self._split(samples, int(np.clip(2**22 // own.size, 1, 64)) if own.size else 8)

    def labelled_by_area(self, values: Array) -> LabelledDraws:
        """For the areas that have rows in the likelihood."""
        with_rows = np.unique(self.rows.areas)
        return values, "area" if len(with_rows) == self.rows.n else "observed_area", self.design.ids[with_rows]

    def residuals(self, samples: Samples, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Pearson residuals given the field, summed within each area. Censored rows are left out."""
        rows, known = self.rows, ~self.rows.is_censored
        eta, auxiliary = self.of_used(samples), self.auxiliary(samples)
        with_rows = np.unique(rows.areas[known])

        def pearson(y: Array) -> Array:
            by_row = rows.family.score_and_information(y, eta, rows.size, auxiliary)
            score, weight = (rows.sum_by_area(part * known)[:, with_rows] for part in by_row)
            return score / np.sqrt(weight + 1e-300)

        return pearson(rows.low), pearson(rows.family.draw(rng, eta, rows.size, auxiliary)), with_rows

    def area_rates(self, samples: Samples, rates: AreaRates, columns: Adjustment) -> Array:
        """Each cell's rate, adjusted for these columns."""
        found = np.empty((len(samples["beta"]), len(rates.areas)), order="F")

        def rates_at(draws: slice) -> Array:
            return rates.at({name: values[draws] for name, values in samples.items()}, columns)

        def fill(draws: slice) -> None:
            found[draws] = rates_at(draws)

        with Workers(usable_cores()) as workers:
            rates_at(slice(1))  # which sets up what the threads share
            list(workers.map_here(fill, self._slices(len(found), 8), "Averaging rates"))
        return found

    @cached_property
    def kept_rates(self) -> dict[Adjustment, str]:
        """The adjustments that cost about as much as none, with the prefixes of their marginals."""
        found, family = {}, "poisson_" if self.rows.family.auxiliary == "psi" else ""
        for adjusted, prefix in ((None, "standardised_"), (True, "adjusted_"), (False, "")):
            with suppress(CarpmError):
                columns = self.rates.adjustment(adjusted)
                if not columns or self.rates.passes(columns) <= 1 + 2 * len(self.used) / self.rows.n:
                    found[columns] = family + prefix
        return found

    def by_area(self, samples: Samples) -> dict[str, Array]:
        """The quantities whose marginals stand in for the draws by area."""
        found = {name: samples[name].reshape(len(samples["beta"]), -1) for name in self.fields}
        rates = {prefix: self.rates.at(samples, columns) for columns, prefix in self.kept_rates.items()}
        found |= {f"{kind}rate": values for kind, values in rates.items()}
        if self.overall_rate_varies:
            overall = self.overall_rate(samples)
            found |= {f"{kind}risk": values / overall for kind, values in rates.items()}
        return found

    def bins_around(self, pilot: Samples) -> dict[str, Bins]:
        found = self.by_area(pilot)
        return {name: Bins.around(found[name], self.has_risks and name not in self.fields) for name in found}

    def marginals(self, samples: Samples) -> dict[str, Marginal]:
        if any(effect.name not in samples for effect in self.effects):
            return {}
        pilot = {name: values[:: 1 + len(values) // 64] for name, values in samples.items()}
        histograms = {name: Histogram(bins, len(samples["beta"])) for name, bins in self.bins_around(pilot).items()}
        for block in self._blocks(samples, "Summarising"):
            for name, values in self.by_area(block).items():
                histograms[name].add(values)
        return {name: histogram.marginal() for name, histogram in histograms.items()}

    def hidden_counts(self, samples: Samples) -> Array:
        """The mean of each censored count, given each draw."""
        blocks = self._blocks(samples, "Counting")
        return np.vstack([self.rows.mean_within(self.of_used(block), self.auxiliary(block)) for block in blocks])

    def overall_rate(self, samples: Samples) -> Array | float:
        """Σ counts / Σ size over the reference rows. A count that is censored or fitted has its mean given the draw."""
        rows, size, total, known_size = self.rows, self.size[self._is_fitted], 0.0, 0.0
        if not rows.family.auxiliary:
            total, known_size = rows.low[~rows.is_censored].sum(), rows.size.sum()
            if rows.is_censored.any():
                total = total + self.hidden_counts(samples).sum(axis=1, keepdims=True)
        if len(size):
            predictor = self.predictor.of_rows(self._is_fitted)
            means = [rows.family.inverse_link(predictor(block)) @ size for block in self._split(samples, 8)]
            total = total + np.concatenate(means)[:, None]
        return total / (known_size + size.sum())

    def adds_per_area(self) -> bool:
        return bool(self.effects) or bool(self.design.predictable.any())

    def matrices(self) -> list[Sparse]:
        return [] if self.effect is None else self.effect.field.terms

    def marks(self) -> dict[str, Array]:
        found = {"offset": self.offset} if self.offset.any() else {}
        for term in self.description.terms:
            values = uneven_weights(term.ranks())
            found[f"term {term.name}"] = term.design @ (
                values + sum(M @ values / abs(M).max() for M in term.field.terms if M.nnz)
            )
        return found

    def moment_orders(self) -> dict[str, float | pd.Series]:
        """The likelihood is flat as α → ∞. Near ρ's bounds it acts as a Gaussian one on the observed areas."""
        orders: dict[str, float | pd.Series] = {} if "alpha" in self.user_priors else {"alpha": 1}
        field, rows, X = self.effect and self.effect.field, self.rows, self.design.X[self.used]
        if not isinstance(field, AutoregressiveField):
            return orders
        # Only combinations of the covariates that are constant within each area can trade off with the field.
        basis, change, _ = orthonormal(X)
        counts = np.bincount(rows.areas, minlength=rows.n)
        means = rows.sum_by_area(basis.T).T / np.maximum(counts, 1)[:, None]
        within, directions = np.linalg.eigh((basis - means[rows.areas]).T @ (basis - means[rows.areas]))
        directions = directions[:, within < 1e-12]
        if not 0 < directions.shape[1] < (counts > 0).sum():
            return orders
        stand_in = np.random.default_rng(0).standard_normal(rows.n)
        regression = ReducedRegression(with_missing(field.model, counts > 0), means @ directions, stand_in)
        decay = partial(self.user_priors.rho_decay, field.model.link, uniform(field.model.link))
        beta, areas = moment_orders(regression, decay, change @ directions)
        if self.user_priors.beta_is_flat:
            orders["beta"], areas = pd.Series(beta, self.design.coefficients), np.minimum(areas, beta.min())
        return orders | dict.fromkeys(("spatial", "structured"), pd.Series(areas, self.design.ids))

    def _blocks(self, samples: Samples, description: str) -> Iterable[dict[str, Array]]:
        blocks = self._split(samples, 8)
        return track(blocks, description, len(blocks))

    def _split(self, samples: Samples, least: int = 1) -> list[dict[str, Array]]:
        slices = self._slices(len(samples["beta"]), least)
        return [{name: values[draws] for name, values in samples.items()} for draws in slices]

    def _slices(self, count: int, least: int) -> list[slice]:
        size = len(self.used) + self.rows.range_values.size
        step = max(1, 2**17 // size, min(least, 2**22 // size))
        return [slice(start, start + step) for start in range(0, count, step)]
