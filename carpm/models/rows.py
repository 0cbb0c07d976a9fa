"""Some rows of a mixed model, and their responses' distribution at each of a fit's draws."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logsumexp, softmax

from carpm.base import Array, track
from carpm.latent.observations import counts_within
from carpm.models.families import Family
from carpm.models.linear_predictor import LinearPredictor
from carpm.models.recipe import Samples


@dataclass(frozen=True, eq=False)
class Rows:
    """A response lies between `low` and `high`, which are NaN if nothing is known. Results are by draw and row."""

    family: Family
    predictor: LinearPredictor
    zeros: Array  # the covariates of the zero part, if it has any
    low: Array
    high: Array
    size: Array  # with a standard error on the data's scale
    weights: Array
    areas: Array

    def subset(self, rows: Array) -> "Rows":
        arrays = {name: getattr(self, name)[rows] for name in ("zeros", "low", "high", "size", "weights", "areas")}
        return replace(self, predictor=self.predictor.of_rows(rows), **arrays)

    @cached_property
    def is_censored(self) -> Array:
        return self.high > self.low

    @cached_property
    def censored(self) -> "Rows":
        return self.subset(self.is_censored)

    @property
    def evaluations(self) -> int:
        """How many densities one draw takes."""
        return len(self.low) + int(self.is_censored.sum() * np.nanmax(self.high - self.low, initial=0))

    def sizes(self, eta: Any = np.nan) -> Array:
        """Return them as the family takes them. An error goes to the link's scale at the estimate, or else at η."""
        if self.family.size != "se":
            return self.size
        return self.size / self.family.link.slope(np.where(np.isnan(self.low), self.family.link.inverse(eta), self.low))

    def given(self, samples: Samples) -> list[Array]:
        """Return η, the sizes and the family's own parameters."""
        eta, own = self.predictor(samples), {name: values[:, None] for name, values in samples.items()}
        if self.zeros.shape[1]:
            own["psi"] = expit(-samples["zeros_beta"] @ self.zeros.T)
        sizes = self.sizes(eta) if np.isnan(self.low).any() else self.sizes()
        return [eta, sizes, *(own[name] for name in self.family.parameters)]

    def moments(self, samples: Samples) -> tuple[Array, ...]:
        eta, *others = self.given(samples)
        return np.broadcast_arrays(*self.family.moments(self.family.link.inverse(eta), *others))

    def draw(self, samples: Samples, rng: np.random.Generator) -> Array:
        return self.family.draw(rng, *self.given(samples))

    def log_density(self, samples: Samples) -> Array:
        densities = self.family.log_density(self.low[None], *self.given(samples))[0]
        if self.is_censored.any():
            densities[:, self.is_censored] = logsumexp(self._in_ranges(samples)[1], axis=0)
        return self.weights * densities

    def completed(self, samples: Samples, rng: np.random.Generator) -> Array:
        """Return the responses, with a draw from its range for each censored one."""
        responses = np.tile(self.low, (len(samples["beta"]), 1))
        if self.is_censored.any():
            logs = self._in_ranges(samples)[1]
            responses[:, self.is_censored] += (logs + rng.gumbel(size=logs.shape)).argmax(axis=0)
        return responses

    def hidden_counts(self, samples: Samples) -> Array:
        """Return the mean of each censored count."""
        by_block = map(self._in_ranges, self.blocks(samples, "Counting"))
        return np.vstack([(softmax(logs, axis=0) * counts[:, None]).sum(axis=0) for counts, logs in by_block])

    def blocks(self, samples: Samples, description: str) -> Iterable[dict[str, Array]]:
        """Split the draws, so that the arrays for these rows stay small."""
        parts = self.slices(len(next(iter(samples.values()))))
        return ({name: v[part] for name, v in samples.items()} for part in track(parts, description, len(parts)))

    def slices(self, count: int) -> list[slice]:
        step = max(1, 2**17 // self.evaluations, min(8, 2**22 // self.evaluations))
        return [slice(start, start + step) for start in range(0, count, step)]

    def _in_ranges(self, samples: Samples) -> tuple[Array, Array]:
        counts, log_weights = counts_within(self.censored.low, self.censored.high)
        return counts, self.family.log_density(counts, *self.censored.given(samples)) + log_weights[:, None]
