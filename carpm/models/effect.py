"""One effect of a mixed model, for its graph and for the results."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse as sp

from carpm.base import Array, Sparse
from carpm.compat import Tensor
from carpm.distributions.effects import ScaledEffect
from carpm.distributions.gmrf import GMRF
from carpm.distributions.temporal import IndependentField
from carpm.formula.design import Design, is_constant_within
from carpm.formula.new_rows import NewRows
from carpm.models.families import Parameter
from carpm.neighbors import Neighbors, canonical_ranks, indicators
from carpm.ops.sparse import matvec
from carpm.priors import PCSigma

Theta: TypeAlias = Mapping[str, Any] | pm.Model  # the hyperparameters by name, as tensors or as draws


class FieldPrior(NamedTuple):
    """A field at unit scale, with its parameters in its own order."""

    field: GMRF
    dependence: Mapping[str, Parameter] = {}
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
    measurements: Mapping[str, Array] = {}  # by row: data of its own, of which it holds the true values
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

    def priors(self, largest_sigma: float) -> dict[str, Parameter]:
        """Return its parameters' defaults, given the largest plausible standard deviation of η."""
        sigma = Parameter(partial(PCSigma.dist, largest_sigma * self.sigma_unit))
        return {self.named(part): prior for part, prior in ({"sigma": sigma} | dict(self.prior.dependence)).items()}

    @property
    def parameters(self) -> list[str]:
        return list(self.priors(1.0))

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
        """Of its free variables, one for each of its `loadings`."""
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

    @property
    def fields(self) -> list[GMRF]:
        """One for each of its `loadings`."""
        return [self.field, IndependentField(*self.field.shape)] if self.prior.is_bym2 else [self.field]

    def add(self, model: pm.Model) -> None:
        """Register its variables, after its parameters."""
        total = self.own_values(model)
        if self.levels is not None:
            self.levels.add(model)
            total += matvec(self.levels.to_host, model[self.levels.name].flatten()).reshape(self.shape)
        if total.name != self.name:
            pm.Deterministic(self.name, total, dims=self.dims)

    def own_values(self, model: pm.Model) -> Tensor:
        """Register its free variables, and return its values without the `levels`."""
        loadings = self.loadings(model)
        if not self.parts:
            return self.register(model, self.own_name, self.field, loadings[0])
        first, *others = (
            a * self.register(model, name, own, 1.0) for a, name, own in zip(loadings, self.parts, self.fields)
        )
        return sum(others, first)

    def register(self, model: pm.Model, name: str, field: GMRF, sigma: Tensor | float) -> Tensor:
        theta = self.field_theta(model)
        return model.register_rv(ScaledEffect(field, self.shape).dist(0.0, sigma, *theta), name, dims=self.dims)

    def meet(self, others: Sequence["Effect"]) -> None:
        """Take note of the model's other effects, before β is settled."""

    def left_to_beta(self, rows: NewRows | None = None) -> dict[str, Array]:
        """Return the covariates that its constraints leave out, for new rows or else for the design's."""
        if self.line is None or not self.line.must_join:
            return {}
        return {self.line.name: self.line.by_row if rows is None else self.line_at(rows)}

    def products_from(self, sources: Sequence[Array]) -> dict[str, Array]:
        """Return those of them that multiply two `factors`, for rows as in `design_from`."""
        return {}

    def columns_left_to_beta(self, design: Design, covariate: Array) -> set[Hashable]:
        """Return the table's columns that one of those covariates reads."""
        return design.columns_of(self.line and self.line.name)

    # For new rows

    def values_at(self, rows: NewRows, samples: Mapping[str, Array], rng: np.random.Generator) -> Array:
        """By draw and row, before any `by`."""
        return samples[self.name][:, rows.areas]

    def line_at(self, rows: NewRows) -> Array:
        """The covariate of its `line`."""
        raise NotImplementedError

    def by_at(self, rows: NewRows) -> Array | float:
        return 1.0 if self.by is None else self.line_at(rows)

    # For the results

    def slopes(self, X: Array) -> Array:
        """Return, with a row for each column of X, the combinations of β that its `curve` takes."""
        return np.zeros(X.shape[1]) if self.line is None else slopes_in(self.line.by_row, X)

    def carries(self, X: Array) -> Array:
        """Say which coefficients are a part of it."""
        return self.slopes(X).reshape(X.shape[1], -1).any(axis=1)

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

    def ranks(self) -> Array:
        """Of its values, in an order that depends on neither the graph's nor the categories'."""
        return canonical_ranks(self.axes[0]) if self.is_unordered else np.arange(self.shape[0])

    def curve(self, draws: Array, slope: Array) -> tuple[Array, pd.Index]:
        """What its table shows, with the labels, given draws of the `line`'s coefficient."""
        return draws + slope[:, None], self.axes[0]

    def level(self, draws: Array) -> Array | float:
        """Return what its `curve` takes off each draw, to centre it."""
        return 0.0

    def centred_on(self, rows: Array, others: Sequence["Effect"], samples: Mapping[str, Array]) -> dict[str, Array]:
        """The draws that change, if over these rows it hands to the others what its constraints leave to them."""
        return {}

    def has_level_for(self, groups: Array) -> bool:
        """Whether it can move each group of rows apart from the others."""
        return self.by is None and is_constant_within(self.places, groups)

    def check_beside(self, others: Sequence["Effect"], X: Array) -> None:
        """Warn if the rest of the model lacks what this effect leaves to it."""


def slopes_in(x: Array, X: Array) -> Array:
    """Return the slope of each column that is linear in x; for the others, zero."""
    x, columns = x - x.mean(), X - X.mean(axis=0)
    slopes = x @ columns / (x @ x or 1)
    return slopes * (np.abs(columns - np.outer(x, slopes)).max(axis=0) < 1e-7 * np.ptp(X, axis=0))
