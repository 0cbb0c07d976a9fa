"""A covariate that is measured with a known error."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse as sp
from scipy.linalg import orth

from carpm.base import Array, CarpmError, check_choice, joint_codes, listing
from carpm.distributions.temporal import IndependentField
from carpm.distributions.transforms.affine import Affine
from carpm.formula.design import Design, is_constant_within
from carpm.formula.new_rows import NewRows
from carpm.models.effect import Effect, FieldPrior
from carpm.models.families import Parameter
from carpm.models.identifiability import spans
from carpm.models.recipe import Samples
from carpm.models.spatial_effect import FIELDS, field_on
from carpm.models.terms.arguments import name_of, numbers
from carpm.neighbors import as_index
from carpm.ops.sparse import matvec

WIDE = 10.0  # standard deviations, of the priors on the coefficients
SMALLEST_ERROR = 1e-4  # of the covariate's standard deviation, which stands in for none


class Measured(Effect):
    """me(x, se). It is a slope times the true values, which follow the other covariates and have a field of their own.

    An area's rows that agree in x and its error share one true value.
    """

    is_unordered = False

    def __init__(
        self, design: Design, x: pd.Series, se: pd.Series | float, *, field: str | None = None, name: str | None = None
    ) -> None:
        values, self.column = numbers(x), x.name
        errors, self.spread = numbers(se if np.ndim(se) else pd.Series(se, x.index, name="se")), float(values.std())
        if (errors < 0).any():
            raise CarpmError(f"The standard error is negative for the areas {listing(design.labels[errors < 0])}.")
        if spans(design.X, values) or not self.spread:
            raise CarpmError(f"The other covariates already make up {x.name}. Take it out of the rest of the formula.")
        places = joint_codes(design.positions, values, errors)
        self.is_by_area = design.graph is not None and is_constant_within(design.positions, places)
        field = field or ("bym2" if self.is_by_area else "iid")
        check_choice("field", field, (*FIELDS, "iid") if self.is_by_area else ("iid",))
        places = design.positions if self.is_by_area else places
        self.known, self.rows = np.unique(places, return_index=True)
        axis = design.ids if self.is_by_area else pd.Index(design.rows[self.rows], name=f"{x.name}_row")
        prior = FieldPrior(IndependentField(len(axis))) if field == "iid" else field_on(design.require_graph(), field)
        super().__init__(name_of(name, "me", x), prior, [axis], places)
        self.areas, self.x = design.positions[self.rows], values[self.rows]
        labels = as_index(design.reading.index[design.rows])
        is_own = ~pd.MultiIndex.from_arrays([design.positions, labels]).duplicated(keep=False)
        self.by_label = design.positions[is_own], labels[is_own], np.searchsorted(self.known, places[is_own])
        self.errors = np.maximum(errors[self.rows], SMALLEST_ERROR * self.spread)
        self.measurements = {f"values of {x.name}": values, f"errors of {x.name}": errors}
        others = design.X[self.rows][:, [is_constant_within(places, column) for column in design.X.T]]
        others = others[:, np.ptp(others, axis=0) > 0]
        self.basis = np.ones((len(axis), 1))
        if others.size:
            directions = orth((others - others.mean(axis=0)) / others.std(axis=0)) * np.sqrt(len(others))
            self.basis = np.column_stack([self.basis, np.zeros((len(axis), directions.shape[1]))])
            self.basis[self.known, 1:] = directions

    @property
    def own_name(self) -> str:
        return self.named("field")

    @property
    def variables(self) -> list[str]:
        return [*super().variables, self.named("true")]

    def priors(self, largest_sigma: float) -> dict[str, Parameter]:
        unit = largest_sigma / self.spread
        slope = Parameter(
            partial(pm.Normal.dist, 0, WIDE * unit), None, Affine(np.zeros(()), np.array([[unit / WIDE]]))
        )
        return {self.named("beta"): slope} | super().priors(3 * self.spread)

    def add(self, model: pm.Model) -> None:
        trend = pm.Normal(self.named("trend"), 0, WIDE * self.spread, shape=self.basis.shape[1])
        true = self.x.mean() + matvec(sp.csr_array(self.basis), trend) + self.own_values(model)
        if self.levels is not None:
            self.levels.add(model)
            true += matvec(self.levels.to_host, model[self.levels.name])
        true = pm.Deterministic(self.named("true"), true, dims=self.dims)
        pm.Normal(self.named("measured"), true[self.known], self.errors, observed=self.x)
        pm.Deterministic(self.name, model[self.named("beta")] * true, dims=self.dims)

    def values_at(self, rows: NewRows, samples: Samples, rng: np.random.Generator) -> Array:
        """A row keeps the error of the fitted measurement that it stands for, so a change in x is a true change.

        That is its area's with the same x; or else with the same label in the table; or else its area's only one.
        """
        x, places = numbers(rows.argument(self.column)), np.full(len(rows), -1)
        is_only = np.bincount(self.areas)[self.areas] == 1
        for (areas, keys, own), theirs in (
            ((self.areas, self.x, np.arange(len(self.x))), x),
            (self.by_label, as_index(rows.labels)),
            ((self.areas[is_only], 0 * self.areas[is_only], np.flatnonzero(is_only)), 0 * rows.areas),
        ):
            fitted = pd.MultiIndex.from_arrays([areas, keys])
            is_first = ~fitted.duplicated()
            matches = fitted[is_first].get_indexer(pd.MultiIndex.from_arrays([rows.areas, theirs]))
            places = np.where(places < 0, np.append(own[is_first], -1)[matches], places)
        fitted_part = samples[self.name][:, self.known[places]] * (places >= 0)
        return fitted_part + np.outer(samples[self.named("beta")], x - self.x[places] * (places >= 0))

    @property
    def in_words(self) -> str:
        return f"the covariate {self.column}, with an allowance for the errors in its measurement"

    def ranks(self) -> Array:
        return np.zeros(self.shape[0])

    def has_level_for(self, groups: Array) -> bool:
        return False
