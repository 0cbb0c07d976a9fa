"""What follows from a mixed model's draws: predictions, leave-one-out densities and risks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.random import Generator

from carpm.base.bases import orthonormal
from carpm.base.progress import track
from carpm.base.types import Array, Sparse
from carpm.distributions.autoregressive import AutoregressiveField
from carpm.models.effects import Effect
from carpm.models.overrides import Overrides
from carpm.models.recipe import Labelled, Recipe, Samples
from carpm.posterior.moments import moment_orders
from carpm.posterior.observations import Observations
from carpm.posterior.priors import uniform
from carpm.posterior.regression import Regression
from carpm.structures.partial import observing

PREDICTED_FIELD = "spatial_at_predicted"


@dataclass(eq=False)
class Mixed(Recipe):
    rows: Observations
    used: Array  # which of the design's rows are in the likelihood
    size: Array  # for all the design's rows
    effect: Effect | None
    trend: Array  # over the areas: the slopes that the field leaves to β
    overrides: Overrides

    per_area_variables: ClassVar[tuple[str, ...]] = ("spatial", "structured", "unstructured")
    scratch_variables: ClassVar[tuple[str, ...]] = (PREDICTED_FIELD,)

    def predictor(self, samples: Samples, rows: Any) -> Array:
        """η for some of the design's rows."""
        eta = samples["beta"] @ self.design.X[rows].T
        return eta if self.effect is None else eta + samples["spatial"][:, self.design.positions[rows]]

    def extra(self, samples: Samples) -> Any:
        name = self.rows.family.extra
        return 1.0 if name is None else samples[name][:, None]

    def predictions(self, samples: Samples, rng: Generator, per_area: bool) -> dict[str, Labelled]:
        wanted = self.design.predictable
        has_field = self.effect is None or "spatial" in samples or PREDICTED_FIELD in samples
        if not (wanted.any() and has_field and all(n in samples for n in ("beta", self.rows.family.extra) if n)):
            return {}
        parts = []
        for some in self._blocks(samples, "Predicting"):
            if self.effect is not None and "spatial" not in some:
                some["spatial"] = np.zeros((len(some["beta"]), self.rows.n))
                some["spatial"][:, np.unique(self.design.positions[wanted])] = some[PREDICTED_FIELD]
            y = np.zeros((len(some["beta"]), len(wanted)), dtype=int if self.rows.family.counts else float)
            y[:, wanted] = self.rows.family.draw(rng, self.predictor(some, wanted), self.size[wanted], self.extra(some))
            y[:, self.used] = self.rows.low
            if self.rows.ranged.any():
                hidden = np.flatnonzero(self.used)[self.rows.ranged]
                y[:, hidden] = self.rows.draw_within(rng, self.predictor(some, self.used), self.extra(some))
            parts.append(y[:, wanted])
        labels = self.design.labels[wanted]
        if self.design.labels.is_unique:
            return {"y_missing": (np.vstack(parts), "missing_area", labels)}
        return {"y_missing": (np.vstack(parts), "missing_row", pd.Index(self.design.rows[wanted]))}

    def log_likelihood(self, samples: Samples) -> Labelled:
        """All of an area's rows together, with its own effect integrated out."""
        rows, parts = self.rows, []
        informed = np.unique(rows.areas)
        for some in self._blocks(samples, "Leave-one-out"):
            eta, extra = self.predictor(some, self.used), self.extra(some)
            if self.effect is None:
                density = rows.total(rows.log_density(eta, extra))
            else:
                shift = self.effect.own_part(some, *map(rows.total, rows.working(eta, extra)))
                density = rows.integrated(eta, extra, *shift)
            parts.append(density[:, informed])
        return (
            np.vstack(parts),
            "area" if len(informed) == rows.n else "observed_area",
            self.design.ids[informed],
        )

    def residuals(self, samples: Samples, rng: Generator) -> tuple[Array, Array, Array]:
        """Pearson residuals given the field, summed within each area. Censored rows are left out."""
        rows, known = self.rows, ~self.rows.ranged
        eta, extra, informed = (
            self.predictor(samples, self.used),
            self.extra(samples),
            np.unique(rows.areas[known]),
        )

        def pearson(y: Array) -> Array:
            score, weight = (
                rows.total(part * known)[:, informed] for part in rows.family.working(y, eta, rows.size, extra)
            )
            return score / np.sqrt(weight + 1e-300)

        return pearson(rows.low), pearson(rows.family.draw(rng, eta, rows.size, extra)), informed

    def area_rates(self, samples: Samples, adjusted: bool) -> Array:
        """Each area's rate, averaged by size over its own rows; or if it has none or is `adjusted`, over the map's."""
        design, family, n = self.design, self.rows.family, self.rows.n
        weights = self.size + 1e-300
        shares = weights / np.bincount(design.positions, weights, n)[design.positions]
        average = sp.csr_array((shares, (design.positions, np.arange(len(shares)))), (n, len(shares)))
        has_own = (np.bincount(design.positions, self.size, n) > 0) | (np.bincount(design.positions, minlength=n) == 1)
        standardised = np.flatnonzero(~has_own | adjusted)
        of_place, over_areas = self._columns_of_place()
        patterns, pattern = np.unique(design.X * ~of_place, axis=0, return_inverse=True)
        mix = np.bincount(pattern.ravel(), self.size) / self.size.sum()
        parts = []
        for some in self._blocks(samples, "Averaging rates"):
            rates = (average @ family.rate(self.predictor(some, slice(None))).T).T
            if len(standardised):
                shifts = some["beta"] @ (over_areas * of_place)[standardised].T
                shifts += some["spatial"][:, standardised] if self.effect else 0
                rates[:, standardised] = family.mean_rate(some["beta"] @ patterns.T, mix, shifts)
            parts.append(rates * self.extra(some) if family.extra == "psi" else rates)
        return np.vstack(parts)

    def overall_rate(self, samples: Samples) -> Array | float:
        """Σ counts / Σ size, with each censored count at its mean given the draw."""
        rows = self.rows
        total = rows.low[~rows.ranged].sum()
        if rows.ranged.any():
            blocks = self._blocks(samples, "Counting")
            hidden = [rows.mean_within(self.predictor(some, self.used), self.extra(some)) for some in blocks]
            total = total + np.vstack(hidden).sum(axis=1, keepdims=True)
        return total / rows.size.sum()

    def adds_per_area(self) -> bool:
        return self.effect is not None or bool(self.design.predictable.any())

    def matrices(self) -> list[Sparse]:
        return [] if self.effect is None else self.effect.field.terms

    def moment_orders(self) -> dict[str, float | pd.Series]:
        """The likelihood is flat as α → ∞. Near ρ's bounds it acts as a Gaussian one on the observed areas."""
        orders: dict[str, float | pd.Series] = {} if "alpha" in self.overrides else {"alpha": 1}
        field, rows, X = self.effect and self.effect.field, self.rows, self.design.X[self.used]
        if not isinstance(field, AutoregressiveField):
            return orders
        # Only combinations of the covariates that are constant within each area can trade off with the field.
        basis, change, _ = orthonormal(X)
        counts = np.bincount(rows.areas, minlength=rows.n)
        means = rows.total(basis.T).T / np.maximum(counts, 1)[:, None]
        within, directions = np.linalg.eigh((basis - means[rows.areas]).T @ (basis - means[rows.areas]))
        directions = directions[:, within < 1e-12]
        if not 0 < directions.shape[1] < (counts > 0).sum():
            return orders
        stand_in = np.random.default_rng(0).standard_normal(rows.n)
        regression = Regression(observing(field.model, counts > 0), means @ directions, stand_in)
        decay = partial(self.overrides.rho_decay, field.model.link, uniform(field.model.link))
        beta, areas = moment_orders(regression, decay, change @ directions)
        if self.overrides.beta_is_flat:
            orders["beta"], areas = pd.Series(beta, self.design.coefficients), np.minimum(areas, beta.min())
        return orders | dict.fromkeys(("spatial", "structured"), pd.Series(areas, self.design.ids))

    def _columns_of_place(self) -> tuple[Array, Array]:
        """Which columns of X are slopes of the field's trend, and so known for every area; and those values."""
        design, plane = self.design, np.column_stack([np.ones(self.rows.n), self.trend])
        over_areas = plane @ np.linalg.lstsq(plane[design.positions], design.X)[0]
        spread = np.ptp(design.X, axis=0)
        return (np.abs(over_areas[design.positions] - design.X).max(axis=0) < 1e-6 * spread), over_areas

    def _blocks(self, samples: Samples, description: str) -> Iterator[dict[str, Array]]:
        step = max(1, 2**17 // (len(self.used) + self.rows.values.size))
        starts = range(0, len(samples["beta"]), step)
        for start in track(starts, description, len(starts)):
            yield {name: values[start : start + step] for name, values in samples.items()}
