"""What follows from a mixed model's draws: predictions, leave-one-out densities and risks."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
import pandas as pd

from carpm.base import Array, Sparse, Workers, orthonormal, track, usable_cores
from carpm.distributions.autoregressive import AutoregressiveField
from carpm.latent.observations import Observations
from carpm.latent.terms import Theta
from carpm.linalg.marginals import Bins, Histogram, Marginal
from carpm.models.area_rates import AreaRates
from carpm.models.latent_description import LatentDescription
from carpm.models.recipe import LabelledDraws, Recipe, Samples
from carpm.models.spatial_effect import SpatialEffect
from carpm.prior_densities.density import uniform
from carpm.regression.moments import moment_orders
from carpm.regression.reduced import ReducedRegression
from carpm.structures.missing import with_missing

PREDICTED_FIELD = "spatial_at_predicted"


@dataclass(eq=False)
class GLMMRecipe(Recipe):
    rows: Observations
    used: Array  # which of the design's rows are in the likelihood
    size: Array  # for all the design's rows
    effect: SpatialEffect | None
    trend: Array  # over the areas: the slopes that the field leaves to β
    description: LatentDescription

    per_area_variables: ClassVar[tuple[str, ...]] = ("spatial", "structured", "unstructured")
    scratch_variables: ClassVar[tuple[str, ...]] = (PREDICTED_FIELD,)

    why_not_exact = "A {} model has no closed-form posterior. Use method='ep' or method='nuts'."

    def __post_init__(self) -> None:
        self.has_risks, self.has_field = self.rows.family.counts, self.effect is not None

    @property
    def dependence(self) -> str | None:
        return "rho" if self.effect and self.effect.rho_prior else None

    @cached_property
    def rates(self) -> AreaRates:
        return AreaRates(self.design, self.rows.family, self.size, self.trend)

    def starting_values(self) -> Theta:
        return {} if self.effect is None else self.description.centre.theta

    def variables_of(self, latent: dict[str, Array]) -> dict[str, Array]:
        """All the model's variables, from draws of the free ones."""
        if self.effect is None:
            return latent
        structured, unstructured = self.effect.loadings(latent["sigma"], latent.get("rho"))
        spatial = latent["structured"].T * structured
        if self.effect.is_bym2:
            spatial += latent["unstructured"].T * unstructured
        return latent | {"spatial": spatial.T}

    def kept(self, samples: Samples, per_area: bool) -> Samples:
        """Those that a fit holds, or needs for its predictions."""
        if per_area or self.effect is None:
            return samples
        predicted = samples["spatial"][:, np.unique(self.design.positions[self.design.predictable])]
        small = {name: values for name, values in samples.items() if name not in self.per_area_variables}
        return small | ({PREDICTED_FIELD: predicted} if predicted.size else {})

    def predictor(self, samples: Samples, rows: Array | slice) -> Array:
        """η for some of the design's rows."""
        eta = samples["beta"] @ self.design.X[rows].T
        return eta if self.effect is None else eta + samples["spatial"][:, self.design.positions[rows]]

    def auxiliary(self, samples: Samples) -> Array | float:
        name = self.rows.family.auxiliary
        return 1.0 if name is None else samples[name][:, None]

    def predictions(self, samples: Samples, rng: np.random.Generator, per_area: bool) -> dict[str, LabelledDraws]:
        wanted = self.design.predictable
        has_field = self.effect is None or "spatial" in samples or PREDICTED_FIELD in samples
        if not (wanted.any() and has_field and all(n in samples for n in ("beta", self.rows.family.auxiliary) if n)):
            return {}
        parts = []
        for block in self._blocks(samples, "Predicting"):
            if self.effect is not None and "spatial" not in block:
                block["spatial"] = np.zeros((len(block["beta"]), self.rows.n))
                block["spatial"][:, np.unique(self.design.positions[wanted])] = block[PREDICTED_FIELD]
            y = np.zeros((len(block["beta"]), len(wanted)), dtype=int if self.rows.family.counts else float)
            auxiliary = self.auxiliary(block)
            y[:, wanted] = self.rows.family.draw(rng, self.predictor(block, wanted), self.size[wanted], auxiliary)
            y[:, self.used] = self.rows.low
            if self.rows.is_censored.any():
                hidden = np.flatnonzero(self.used)[self.rows.is_censored]
                y[:, hidden] = self.rows.draw_within(rng, self.predictor(block, self.used), auxiliary)
            parts.append(y[:, wanted])
        labels = self.design.labels[wanted]
        if self.design.labels.is_unique:
            return {"y_missing": (np.vstack(parts), "missing_area", labels)}
        return {"y_missing": (np.vstack(parts), "missing_row", pd.Index(self.design.rows[wanted]))}

    def log_likelihood(self, samples: Samples) -> LabelledDraws:
        """All of an area's rows together, with its own effect integrated out."""
        basis = orthonormal(self.description.X)[0]
        return self._integrated(samples, self.user_priors.beta_is_flat and np.allclose(basis @ basis.sum(axis=0), 1))

    def format_1_log_likelihood(self, samples: Samples) -> LabelledDraws:
        return self._integrated(samples, has_free_level=False)

    def _integrated(self, samples: Samples, has_free_level: bool) -> LabelledDraws:
        rows, with_rows = self.rows, np.unique(self.rows.areas)

        def of_block(block: Samples) -> Array:
            eta, auxiliary = self.predictor(block, self.used), self.auxiliary(block)
            if self.effect is None:
                density = rows.sum_by_area(rows.log_density(eta, auxiliary))
            else:
                score, weight = map(rows.sum_by_area, rows.score_and_information(eta, auxiliary))
                shift = self.effect.leave_one_out_shift(block, score, weight, has_free_level)
                density = rows.integrated(eta, auxiliary, *shift)
            return density[:, with_rows]

        with Workers(usable_cores()) as workers:
            parts = list(workers.map_here(of_block, self._split(samples), "Leave-one-out"))
        return self.labelled_by_area(np.vstack(parts))

    def labelled_by_area(self, values: Array) -> LabelledDraws:
        """For the areas that have rows in the likelihood."""
        with_rows = np.unique(self.rows.areas)
        return values, "area" if len(with_rows) == self.rows.n else "observed_area", self.design.ids[with_rows]

    def residuals(self, samples: Samples, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Pearson residuals given the field, summed within each area. Censored rows are left out."""
        rows, known = self.rows, ~self.rows.is_censored
        eta, auxiliary = self.predictor(samples, self.used), self.auxiliary(samples)
        with_rows = np.unique(rows.areas[known])

        def pearson(y: Array) -> Array:
            by_row = rows.family.score_and_information(y, eta, rows.size, auxiliary)
            score, weight = (rows.sum_by_area(part * known)[:, with_rows] for part in by_row)
            return score / np.sqrt(weight + 1e-300)

        return pearson(rows.low), pearson(rows.family.draw(rng, eta, rows.size, auxiliary)), with_rows

    def area_rates(self, samples: Samples, adjusted: bool) -> Array:
        """Each area's rate, averaged by size over its own rows; or if it has none or is `adjusted`, over the map's."""
        rates, done = np.empty((len(samples["beta"]), self.rows.n), order="F"), 0
        for block in self._blocks(samples, "Averaging rates"):
            rates[done : done + len(block["beta"])] = self._rates(block, adjusted)
            done += len(block["beta"])
        return rates

    def by_area(self, samples: Samples) -> dict[str, Array]:
        """The quantities whose marginals stand in for the draws by area."""
        found = {} if self.effect is None else {"spatial": samples["spatial"]}
        if self.has_risks:
            found |= {"rate": self._rates(samples, False), "adjusted_rate": self._rates(samples, True)}
        if self.rows.is_censored.any():  # the map's own rate then differs from draw to draw
            overall = self.overall_rate(samples)
            found |= {"risk": found["rate"] / overall, "adjusted_risk": found["adjusted_rate"] / overall}
        return found

    def bins_around(self, pilot: Samples) -> dict[str, Bins]:
        return {name: Bins.around(values, name != "spatial") for name, values in self.by_area(pilot).items()}

    def marginals(self, samples: Samples) -> dict[str, Marginal]:
        if self.effect is not None and "spatial" not in samples:
            return {}
        pilot = {name: values[:: 1 + len(values) // 64] for name, values in samples.items()}
        histograms = {name: Histogram(bins, len(samples["beta"])) for name, bins in self.bins_around(pilot).items()}
        for block in self._blocks(samples, "Summarising"):
            for name, values in self.by_area(block).items():
                histograms[name].add(values)
        return {name: histogram.marginal() for name, histogram in histograms.items()}

    def overall_rate(self, samples: Samples) -> Array | float:
        """Σ counts / Σ size, with each censored count at its mean given the draw."""
        rows = self.rows
        total = rows.low[~rows.is_censored].sum()
        if rows.is_censored.any():
            blocks = self._blocks(samples, "Counting")
            hidden = [rows.mean_within(self.predictor(block, self.used), self.auxiliary(block)) for block in blocks]
            total = total + np.vstack(hidden).sum(axis=1, keepdims=True)
        return total / rows.size.sum()

    def adds_per_area(self) -> bool:
        return self.effect is not None or bool(self.design.predictable.any())

    def matrices(self) -> list[Sparse]:
        return [] if self.effect is None else self.effect.field.terms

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

    def _rates(self, samples: Samples, adjusted: bool) -> Array:
        rates = (self.rates.standardised if adjusted else self.rates.own)(samples["beta"], samples.get("spatial"))
        rates *= self.rows.family.mean_factor(self.auxiliary(samples))
        return rates

    def _blocks(self, samples: Samples, description: str) -> Iterable[dict[str, Array]]:
        blocks = self._split(samples)
        return track(blocks, description, len(blocks))

    def _split(self, samples: Samples) -> list[dict[str, Array]]:
        step = max(1, 2**17 // (len(self.used) + self.rows.range_values.size))
        starts = range(0, len(samples["beta"]), step)
        return [{name: values[start : start + step] for name, values in samples.items()} for start in starts]
