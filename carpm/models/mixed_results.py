"""What follows from a mixed model's draws: predictions, leave-one-out densities and risks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.random import Generator

from carpm.base.progress import track
from carpm.base.types import Array
from carpm.models.effects import Effect
from carpm.models.recipe import Labelled, Recipe, Samples
from carpm.posterior.observations import Observations


@dataclass(eq=False)
class Mixed(Recipe):
    rows: Observations
    used: Array  # which of the design's rows are in the likelihood
    size: Array  # for all the design's rows
    effect: Effect | None

    per_area_variables: ClassVar[tuple[str, ...]] = ("spatial", "structured", "unstructured")

    def predictor(self, samples: Samples, rows: Any) -> Array:
        """η for some of the design's rows."""
        eta = samples["beta"] @ self.design.X[rows].T
        return eta if self.effect is None else eta + samples["spatial"][:, self.design.positions[rows]]

    def extra(self, samples: Samples) -> Any:
        name = self.rows.family.extra
        return 1.0 if name is None else samples[name][:, None]

    def predictions(self, samples: Samples, rng: Generator, per_area: bool) -> dict[str, Labelled]:
        wanted = ~self.design.seen
        if not wanted.any() or (self.effect is not None and "spatial" not in samples):
            return {}
        parts = []
        for some in self._blocks(samples, "Predicting"):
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

    def area_rates(self, samples: Samples) -> Array:
        """Each area's rate, averaged over its rows by their size. One with no row takes the average covariates."""
        design, n = self.design, len(self.design.ids)
        weights = self.size + 1e-300
        totals = np.bincount(design.positions, weights, n)
        average = sp.csr_array(
            (weights / totals[design.positions], (design.positions, np.arange(len(weights)))),
            (n, len(weights)),
        )
        rates = (average @ self.rows.family.rate(self.predictor(samples, slice(None))).T).T
        eta = (samples["beta"] @ design.X.mean(axis=0))[:, None]
        rates[:, totals == 0] = self.rows.family.rate(eta + (samples["spatial"][:, totals == 0] if self.effect else 0))
        return rates * (self.extra(samples) if self.rows.family.extra == "psi" else 1)

    def _blocks(self, samples: Samples, description: str) -> Iterator[Samples]:
        step = max(1, 2**17 // (len(self.used) + self.rows.values.size))
        starts = range(0, len(samples["beta"]), step)
        for start in track(starts, description, len(starts)):
            yield {name: values[start : start + step] for name, values in samples.items()}
