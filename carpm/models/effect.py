"""One effect of a mixed model, described once for NUTS, for expectation propagation and for the results."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse as sp

from carpm.base import Array, Sparse
from carpm.compat import Tensor
from carpm.distributions.effects import ScaledEffect, StructuredEffect, UnstructuredEffect
from carpm.distributions.latent_field import LatentField
from carpm.distributions.temporal import IndependentField
from carpm.formula.design import is_constant_within
from carpm.formula.new_rows import NewRows
from carpm.latent.terms import Term, Theta
from carpm.neighbors import Neighbors, canonical_ranks, indicators
from carpm.ops.sparse import matvec


class Dependence(NamedTuple):
    prior: Callable[[], Tensor]  # the default
    bounds: tuple[float, float]
    gain: Callable[[Array], Array] | None = None  # as a `Hyperparameter` has


class FieldPrior(NamedTuple):
    """A field at unit scale, with its parameters in its own order."""

    field: LatentField
    dependence: Mapping[str, Dependence] = {}
    is_bym2: bool = False  # ρ shares the variance with an independent part, and is no parameter of the field
    sigma_unit: float = 1.0  # the σ at which a typical row's effect has a scale of 1
    graph: Neighbors | None = None


class Line(NamedTuple):
    """A covariate whose coefficient in β is a part of an effect."""

    name: str
    by_row: Array
    must_join: bool = True  # β, if the formula lacks it


class Effect:
    """σ × a field, whose values are labelled by `axes`. Each row takes the value at its `place`, times its `by`."""

    is_by_area = False  # its first axis is the model's areas
    is_of_place = False  # it says where a row is, and not what it is
    is_unordered = True  # its values' order is no part of the model
    needs_intercept = False
    line: Line | None = None
    trend: Array | None = None  # by row: what it is a curve in
    time: Hashable = None  # the column of its periods
    reads: Sequence[set[Hashable]] = (set(),)  # the table's columns behind each of its `factors`
    levels: "Effect | None" = None  # of its map's separate parts, which its values include
    to_host: Sparse  # if it is such levels: from its values to those of their effect

    def __init__(
        self, name: str, prior: FieldPrior, axes: Sequence[pd.Index], places: Array, by: Array | None = None
    ) -> None:
        self.name, self.prior, self.field, self.axes = name, prior, prior.field, axes
        self.places, self.by, self.text = places, by, name
        self.shape, self.dims = tuple(map(len, axes)), tuple(str(axis.name) for axis in axes)
        self.sigma_unit = prior.sigma_unit

    def named(self, part: str) -> str:
        """The name in the model of one of its parameters or parts."""
        return f"{self.name}_{part}"

    @property
    def parameters(self) -> list[str]:
        return [self.named(part) for part in ("sigma", *self.prior.dependence)]

    @property
    def parts(self) -> list[str]:
        """Its free variables at unit scale, if it is not one itself."""
        return [self.named("structured"), self.named("unstructured")] if self.prior.is_bym2 else []

    @property
    def own_name(self) -> str:
        """Of its values without the `levels`."""
        return self.name if self.levels is None else self.named("within")

    @property
    def term_names(self) -> list[str]:
        """Of its free variables, one for each of its `terms`."""
        return self.parts or [self.own_name]

    @property
    def variables(self) -> list[str]:
        """Those that have its shape."""
        return list(dict.fromkeys([self.name, *self.term_names]))

    @cached_property
    def design(self) -> Sparse:
        """From its values to all the design's rows."""
        by = np.ones(len(self.places)) if self.by is None else self.by
        return sp.csr_array(sp.diags_array(by) @ indicators(self.places, self.field.shape[0]).T)

    @cached_property
    def factors(self) -> list[Array]:
        """What a row's part of it depends on: the row's place along each axis, and any `by`."""
        return [*np.unravel_index(self.places, self.shape), *([] if self.by is None else [self.by])]

    def design_from(self, sources: Sequence[Array]) -> Sparse:
        """For rows that take each of the `factors` from some of the design's rows."""
        if len(sources) == 1:
            return self.design[sources[0]]
        factors = [factor[rows] for factor, rows in zip(self.factors, sources)]
        places = np.ravel_multi_index(factors[: len(self.shape)], self.shape)
        by = np.ones(len(places)) if self.by is None else factors[-1]
        return sp.csr_array((by, (np.arange(len(places)), places)), (len(places), self.field.shape[0]))

    def field_theta(self, theta: Theta) -> list[Any]:
        return [] if self.prior.is_bym2 else [theta[self.named(part)] for part in self.prior.dependence]

    def loadings(self, theta: Theta) -> list[Any]:
        """The standard deviations that multiply the field, and any unstructured part."""
        sigma = theta[self.named("sigma")]
        if not self.prior.is_bym2:
            return [sigma]
        rho = theta[self.named("rho")]
        return [sigma * rho**0.5, sigma * (1 - rho) ** 0.5]

    def level_variance(self, theta: Theta) -> Any:
        """How much it adds to the variance of the intercept, or of the coefficient of `by`."""
        structured, *unstructured = self.loadings(theta)
        of_field = structured**2 * self.field.intercept_variance(*self.field_theta(theta))
        return of_field + sum(loading**2 / self.field.shape[0] for loading in unstructured)

    def draw(self, rng: np.random.Generator, theta: Theta) -> Array:
        """From its prior."""
        structured, *unstructured = self.loadings(theta)
        noise = sum(loading * rng.standard_normal(self.field.shape) for loading in unstructured)
        return structured * self.field.standard_draw(rng, *self.field_theta(theta)) + noise

    # For NUTS

    def rotation(self) -> Sparse:
        """From the coordinates in which `add` takes the likelihood, to the values."""
        return sp.eye_array(self.field.shape[0], format="csr")

    def add(self, theta: Theta, weight: Tensor, information_vector: Tensor) -> Tensor:
        """Register it, given that the log likelihood is near information_vector·x − weight·x²/2.

        Its `levels` are there already, and are not in the values that are returned.
        """
        model, (structured, *others) = pm.modelcontext(None), self.loadings(theta)
        if not self.parts:
            law = ScaledEffect(self.field, self.shape)
            rv = law.dist(weight, information_vector, structured, *self.field_theta(theta))
            own = model.register_rv(rv, self.own_name, dims=self.dims).flatten()
            return own if self.levels is None else self._add_total(own)
        # For the structured part, the unstructured one is integrated out.
        shrinkage = 1 / (1 + others[0] ** 2 * weight) if others else 1
        site = structured**2 * weight * shrinkage, structured * information_vector * shrinkage
        unit_field = StructuredEffect(self.field).dist(*site, *self.field_theta(theta))
        total = structured * model.register_rv(unit_field, self.parts[0], dims=self.dims)
        for unstructured in others:
            site = unstructured**2 * weight, unstructured * (information_vector - weight * total)
            unit_noise = UnstructuredEffect(*self.field.shape).dist(*site)
            total += unstructured * model.register_rv(unit_noise, self.parts[1], dims=self.dims)
        return self._add_total(total)

    def _add_total(self, own: Tensor) -> Tensor:
        total = own
        if self.levels is not None:
            total = total + matvec(self.levels.to_host, pm.modelcontext(None)[self.levels.name].flatten())
        total = pm.Deterministic(self.name, total.reshape(self.shape) if self.shape[1:] else total, dims=self.dims)
        return total if self.levels is None else own

    # For expectation propagation

    def terms(self, rows: Array) -> list[Term]:
        """For some of the design's rows."""
        fields = [self.field, IndependentField(self.field.shape[0])]
        return [self._term(k, name, fields[k], self.design[rows]) for k, name in enumerate(self.term_names)]

    def _term(self, part: int, name: str, field: LatentField, design: Sparse) -> Term:
        def scale(theta: Theta) -> Any:
            return self.loadings(theta)[part]

        def at(function: Callable[..., Any], theta: Theta) -> Any:
            return function(*self.field_theta(theta))

        coefficients, logdet = partial(at, field.coefficients), partial(at, field.logdet_at)
        return Term(
            name,
            design,
            scale,
            field.terms,
            coefficients,
            logdet,
            *field.constraints(),
            partial(at, field.spread),
            self.name,
        )

    def from_terms(self, latent: Mapping[str, Array]) -> Array:
        """Draws of the effect without its `levels`, from those of θ and of its `terms` at unit scale."""
        first, *others = (latent[name].T * s for name, s in zip(self.term_names, self.loadings(latent)))
        for other in others:
            first += other
        return first.T

    def variables_of(self, latent: Mapping[str, Array]) -> dict[str, Array]:
        """Draws of those of its variables that are not its `terms`."""
        own = self.from_terms(latent)
        if self.levels is None:
            return {self.name: own}
        levels = self.levels.from_terms(latent)
        total = own + (self.levels.to_host @ levels.reshape(len(own), -1).T).T.reshape(own.shape)
        return {self.name: total, self.levels.name: levels} | ({} if self.parts else {self.own_name: own})

    def to_terms(self, samples: Mapping[str, Array]) -> dict[str, Array]:
        """Draws of its `terms`, at their own scales."""
        if not self.parts:
            return {self.own_name: samples[self.own_name]}
        return {name: samples[name] * s[:, None] for name, s in zip(self.parts, self.loadings(samples))}

    def groupings(self) -> list[Array]:
        """Labels for the rows that share it."""
        return [self.places]

    # For new rows

    def values_at(self, rows: NewRows, samples: Mapping[str, Array], rng: np.random.Generator) -> Array:
        """By draw and row, before any `by`."""
        return samples[self.name][:, rows.areas]

    def line_at(self, rows: NewRows) -> Array:
        """The covariate of its `line`."""
        raise NotImplementedError

    # For the results

    @property
    def quantity(self) -> str:
        """What its table holds, in words."""
        if self.by is not None and self.line is not None:
            return f"slope of {self.line.name}"
        return "spatial effect" if self.name == "spatial" else f"effect of {self.text}"

    @property
    def in_words(self) -> str:
        """For a report's reader."""
        if self.by is not None:
            return f"a {self.quantity} that varies by {'area' if self.is_by_area else self.dims[0]}"
        return f"an effect for each {'area' if self.is_by_area else self.dims[0]}"

    def places_by_area(self, areas: Array, n: int) -> Array | None:
        """Each area's own values among its terms', padded with −1; None if areas share them."""
        return np.arange(n)[:, None] if self.is_by_area else None

    def ranks(self) -> Array:
        """Of its values, in an order that depends on neither the graph's nor the categories'."""
        return canonical_ranks(self.axes[0]) if self.is_unordered else np.arange(self.shape[0])

    def curve(self, draws: Array, slope: Array) -> tuple[Array, pd.Index]:
        """What its table shows, with the labels, given draws of the `line`'s coefficient."""
        return draws + slope[:, None], self.axes[0]

    def centred_on(self, rows: Array, others: Sequence["Effect"], samples: Mapping[str, Array]) -> dict[str, Array]:
        """The draws that change, if over these rows it hands to the others what its constraints leave to them."""
        return {}

    def has_level_for(self, groups: Array) -> bool:
        """Whether it can move each group of rows apart from the others."""
        return self.by is None and is_constant_within(self.places, groups)

    def check_beside(self, others: Sequence["Effect"], X: Array) -> None:
        """Warn if the rest of the model lacks what this effect leaves to it."""
