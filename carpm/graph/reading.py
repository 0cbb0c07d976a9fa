"""A model as functions of its unconstrained hyperparameters u, once its latent variables have been chosen.

The elements of the predictors that differ only by an offset and a factor share one site. Each row of the likelihood
must depend on at most one site.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from carpm.base import Array, Sparse
from carpm.compat import Tensor
from carpm.graph.affine import MOST_ENTRIES, stacked
from carpm.graph.dependence import site_ranges
from carpm.graph.evaluation import Declined, Point, observed_density, rebuilt
from carpm.graph.gaussians import Gaussian
from carpm.graph.walk import NotLatent, Walk
from carpm.latent.general import Conditional, LatentGaussianModel
from carpm.neighbors import indicators
from carpm.ops.interpreter import Interpreted


class Reading:
    def __init__(
        self, model: pm.Model, latent: Mapping[Tensor, Gaussian], theta: Sequence[Tensor], walk: Walk, point: Point
    ) -> None:
        self.model, self.latent, self.theta, self.walk = model, latent, theta, walk
        self.innovations = [innovation for gaussian in latent.values() for innovation in gaussian.innovations]
        self.starts = [point.unconstrained(model, rv) for rv in theta]
        self.start = np.concatenate([np.empty(0), *map(np.ravel, self.starts)])
        self.shapes = {rv: point[rv].shape for rv in latent}
        # Where x is zero, each latent variable is at its mean.
        self.at_zero = {rv: rv for rv in theta} | {rv: pt.as_tensor(point[rv]) for rv in model.observed_RVs}
        for rv, gaussian in latent.items():
            self.at_zero[rv] = pt.broadcast_to(rebuilt([gaussian.mean], self.at_zero)[0], self.shapes[rv])
        prior = model.logp(list(theta)) if theta else pt.as_tensor(0.0)
        outputs = rebuilt([prior, *model.replace_rvs_by_values(list(theta))] if theta else [prior], {})
        self._prior = Interpreted([model.rvs_to_values[rv] for rv in theta], outputs)
        self.elements = stacked([walk.linear[node] for node in walk.predictors])
        self._gaussian_part = self._interpreted(self._gaussian_outputs())
        self._set_rows(point, self._candidate_sites(np.random.default_rng(0)))

    def description(self) -> LatentGaussianModel:
        fields = [innovation.field() for innovation in self.innovations]
        is_signed = [self.model.rvs_to_transforms[rv] is None for rv, u in zip(self.theta, self.starts) for _ in u.flat]
        return LatentGaussianModel(fields, self.pattern, self.start, np.array(is_signed, bool), self.given)

    def values_at(self, u: Array) -> list[Array]:
        """u, as PyMC's value variables."""
        parts = np.split(u, np.cumsum([start.size for start in self.starts])[:-1])
        return [part.reshape(start.shape).astype(start.dtype) for part, start in zip(parts, self.starts)]

    def theta_at(self, u: Array) -> list[Array]:
        return self._prior(*self.values_at(u))[1:]

    def given(self, u: Array) -> Conditional | None:
        if (found := self._evaluated(u)) is None:
            return None
        theta, log_weight, (values, offsets, *coefficients) = found
        offset, sizes = offsets[self._representatives], self._sizing @ values
        with np.errstate(all="ignore"):
            factors = np.nan_to_num(sizes / sizes[self._representatives][self._site_of_element], posinf=0, neginf=0)

        def rows_at(eta: Array) -> Array:
            shifts = np.pad(eta - offset, ((0, 0), (0, 1)))
            return self._rows(*theta, offsets + factors * shifts[:, self._site_of_element])[0]

        if len(siteless := np.flatnonzero(self._site_of_row < 0)):
            log_weight += rows_at(offset[None])[0, siteless].sum()
        conditional = Conditional(
            log_weight, coefficients, self._merging @ values, offset, partial(self._by_site, rows_at)
        )
        return conditional if np.isfinite(log_weight) else None

    def latent_values(self, theta: Sequence[Array], x: Array) -> dict[Tensor, Array]:
        """For each column of x, on a first axis."""
        part, function = self._latent_part
        values, means = function(*theta)
        flat = (part.matrix(values, self.walk.width) @ x).T + means
        pieces = np.split(flat, np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes.values()])[:-1], axis=1)
        return {rv: piece.reshape(-1, *shape) for (rv, shape), piece in zip(self.shapes.items(), pieces)}

    def derived_values(self, known: Mapping[Tensor, Array], rng: np.random.Generator) -> dict[Tensor, Array]:
        """The deterministic variables, and those that no data depend on, at each draw of the others."""
        wanted = [v for v in (*self.model.free_RVs, *self.model.deterministics) if v not in known]
        data = {rv: self.at_zero[rv] for rv in self.model.observed_RVs}
        outputs = rebuilt(wanted, {rv: rv for rv in known} | data)
        seeds = [v for v in ancestors(outputs, list(known)) if isinstance(v.type, RandomType) and v.owner is None]
        function = Interpreted([*known, *seeds], outputs)
        draws = [function(*map(np.asarray, draw), *rng.spawn(len(seeds))) for draw in zip(*known.values())]
        return dict(zip(wanted, map(np.array, zip(*draws))))

    @cached_property
    def _latent_part(self) -> tuple:
        part = stacked([self.walk.linear[rv] for rv in self.latent])
        return part, self._interpreted([part.values, pt.concatenate([rv.ravel() for rv in self.latent])])

    def _interpreted(self, outputs: Sequence[Tensor]) -> Interpreted:
        return Interpreted(self.theta, rebuilt(outputs, self.at_zero))

    def _gaussian_outputs(self) -> list[Tensor]:
        is_valid = pt.all([np.array(True), *((scale > 0).all() for g in self.latent.values() for scale in g.positive)])
        half_logdet = pt.switch(is_valid, sum(innovation.half_logdet() for innovation in self.innovations), -np.inf)
        offsets = pt.concatenate([node.ravel() for node in self.walk.predictors])
        return [half_logdet, self.elements.values, offsets, *(i.coefficients() for i in self.innovations)]

    def _evaluated(self, u: Array) -> tuple[list[Array], float, list[Array]] | None:
        try:
            log_prior, *theta = self._prior(*self.values_at(u))
            if not np.isfinite(log_prior):
                return None
            half_logdet, *parts = self._gaussian_part(*theta)
        except np.linalg.LinAlgError:  # a covariance is not positive definite
            return None
        is_valid = all(np.isfinite(part).all() for part in (half_logdet, *parts))
        return (theta, float(log_prior + half_logdet), parts) if is_valid else None

    def _candidate_sites(self, rng: np.random.Generator) -> Array:
        """A number for each element, or −1 if it holds no x. Those whose rows of A are proportional share one."""
        tries = (self._evaluated(self.start + rng.normal(0, 0.3, len(self.start))) for _ in range(20))
        if (found := next(filter(None, tries), None)) is None:
            raise Declined("its priors have no density near their initial values")
        rows, columns, values = self.elements.rows, self.elements.columns, found[2][0]
        A = self.elements.matrix(values, self.walk.width)
        probes = rng.normal(size=(self.walk.width, 3)) / (abs(A).max(axis=0).toarray()[:, None] + 1e-300)
        self._sizing = sp.csr_array((probes[columns, 0], (rows, np.arange(len(rows)))), (A.shape[0], len(rows)))
        images = A @ probes
        self._sizes = np.abs(images[:, 0])
        directions = images / (np.linalg.norm(images, axis=1) * np.sign(images[:, 0]) + 1e-300)[:, None]
        return np.where(self._sizes > 0, np.unique(directions.round(11), axis=0, return_inverse=True)[1].ravel(), -1)

    def _set_rows(self, point: Point, candidates: Array) -> None:
        """Make the rows' densities a function of θ and of the predictors' elements, and give each row its site."""
        theta = {rv: rv.type() for rv in self.theta}
        replacements = theta | dict(zip(self.at_zero, rebuilt(list(self.at_zero.values()), theta)))
        elements, start = pt.vector(dtype="float64", shape=self.elements.shape), 0
        for node in self.walk.predictors:
            replacements[node] = elements[start : start + point[node].size].reshape(point[node].shape)
            start += point[node].size
        densities = {rv: observed_density(self.model, rv, replacements) for rv in self.model.observed_RVs}
        densities |= dict(zip(self.model.potentials, rebuilt(self.model.potentials, replacements)))
        flat, at_start = [density.ravel() for density in densities.values()], {v: point[rv] for rv, v in theta.items()}
        at_start[elements] = np.concatenate([point[node].ravel() for node in self.walk.predictors])
        shapes = Point(at_start)
        self.factors = [(factor, shapes[rows].size) for factor, rows in zip(densities, flat)]
        least, greatest = site_ranges(flat, elements, candidates, shapes)
        if (least != greatest).any():
            raise self._conflict(self._factor_of(least != greatest))
        self._number_sites(candidates, greatest)
        batch = pt.matrix(dtype="float64", shape=(None, start))
        batched = vectorize_graph(rebuilt(flat, {}), {elements: batch})
        by_factor = [rows + pt.zeros((batch.shape[0], 1)) for rows in batched]
        self._rows = Interpreted([*theta.values(), batch], [pt.concatenate(by_factor, axis=1)])

    def _number_sites(self, of_elements: Array, of_rows: Array) -> None:
        """Only the candidates that some row reads. Each site's η is its largest element."""
        if not len(used := np.unique(of_rows[of_rows >= 0])):
            raise Declined("its data depend on no latent Gaussian variable")
        numbers = np.full(of_elements.max() + 2, -1)
        numbers[used] = np.arange(len(used))
        self._site_of_element, self._site_of_row = numbers[of_elements], numbers[of_rows]
        order = np.lexsort([-self._sizes, self._site_of_element])
        self._representatives = order[np.searchsorted(self._site_of_element[order], numbers[used])]
        self._summing = indicators(self._site_of_row[self._site_of_row >= 0], len(used))
        self.pattern, self._merging = self._pattern()

    def _factor_of(self, rows: Array) -> Tensor:
        ends = np.cumsum([count for _, count in self.factors])
        return self.factors[np.searchsorted(ends, rows.argmax(), side="right")][0]

    def _conflict(self, factor: Tensor) -> NotLatent:
        ends = factor.owner.inputs if factor in self.model.observed_RVs else [factor]
        nodes = set(ancestors(ends, [*self.walk.predictors, *self.model.basic_RVs]))
        read = [node for node in self.walk.predictors if node in nodes]
        variables = self.walk.smaller_side(read) or frozenset().union(*map(self.walk.behind.__getitem__, read))
        return NotLatent(variables, f"a row of {factor.name} depends on several predictors")

    def _pattern(self) -> tuple[Sparse, Sparse]:
        """That of the sites' rows of A, and the matrix that adds the elements' entries into it."""
        site = np.full(self.elements.shape, -1)
        site[self._representatives] = np.arange(len(self._representatives))
        rows, width = site[self.elements.rows], self.walk.width
        entries = np.flatnonzero(rows >= 0)
        keys, places = np.unique(rows[entries] * width + self.elements.columns[entries], return_inverse=True)
        pattern = sp.csr_array((np.ones(len(keys)), np.divmod(keys, width)), (len(self._representatives), width))
        if np.square(np.diff(pattern.indptr), dtype=float).sum() > 2 * MOST_ENTRIES:
            raise Declined("its predictors are too dense")
        return pattern, sp.csr_array((np.ones(len(entries)), (places, entries)), (len(keys), len(rows)))

    def _by_site(self, rows_at: Callable[[Array], Array], eta: Array) -> Array:
        rows = rows_at(eta)
        # One row's invalid parameter makes all of a variable's densities −∞, so they say nothing of the others.
        start = 0
        for _, count in self.factors:
            own, start = rows[:, start : start + count], start + count
            own[np.isneginf(own).all(axis=1) & (count > 1)] = np.nan
        return (self._summing @ rows[:, self._site_of_row >= 0].T).T
