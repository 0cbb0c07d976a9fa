"""The rows of each observed variable or potential, as a likelihood of the predictors' elements.

Most are evaluated through `pm.logp`. A distribution that is one of carpm's families under its usual link is
recognised, since the family's own formulas are several times faster.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from carpm.base import Array, joint_codes
from carpm.compat import Tensor
from carpm.distributions.base import law_of
from carpm.distributions.censored import CensoredCounts
from carpm.distributions.responses import log_density
from carpm.graph.dependence import site_ranges
from carpm.graph.evaluation import Declined, Point, Simulator, distribution_of
from carpm.graph.theta import Hyperparameters
from carpm.graph.walk import NotLatent, Walk, unsummed
from carpm.latent import families
from carpm.latent.families import Family
from carpm.latent.likelihoods import FunctionRows
from carpm.latent.observations import Observations
from carpm.latent.predictor import largest_of_each, proportional
from carpm.ops.expressions import rebuilt
from carpm.ops.interpreter import Interpreted


class Outcome(NamedTuple):
    variables: dict[Tensor, tuple[int, ...]]  # whose rows it has, end to end, with their shapes
    rows: Observations | FunctionRows
    anchors: Array  # each row's η, among the elements
    reads: list[Tensor]  # of θ: a family's own parameter, or the arguments of a function
    has_groups: bool = False  # its rows read several elements each, so it needs their offsets and sizes

    def noise(self) -> Tensor:
        overdispersion = self.rows.family.overdispersion if isinstance(self.rows, Observations) else None
        return pt.as_tensor(0.0) if overdispersion is None else overdispersion(self.reads[0])


class _Form(NamedTuple):
    """A distribution as it would be if it were one of the families."""

    family: Family
    mean: Tensor  # for each unit of size, unless the link is the log
    auxiliary: Tensor | None = None
    size: Tensor | None = None


class Outcomes:
    """The model's factors, with the predictors replaced by one vector of elements. The last element is a spare."""

    def __init__(self, theta: Hyperparameters, walk: Walk, at_zero: dict[Tensor, Tensor], images: Array) -> None:
        """The `images` tell which elements are proportional."""
        self.model, self.theta, self.walk, self.images = theta.model, theta, walk, images
        self.standing_in = {rv: rv.type() for rv in theta.rvs}
        self.replacements = self.standing_in | dict(zip(at_zero, rebuilt(list(at_zero.values()), self.standing_in)))
        self.elements, start, values = pt.vector(dtype="float64", shape=(len(images),)), 0, []
        for node in walk.predictors:
            values.append(np.ravel(walk.point[node]))
            self.replacements[node] = self.elements[start : (start := start + len(values[-1]))].reshape(
                walk.point[node].shape
            )
        at_start = {new: walk.point[rv] for rv, new in self.standing_in.items()}
        self.point = Point(at_start | {self.elements: np.concatenate([*values, [0.0]])})

    def of(self, factors: Sequence[Tensor]) -> list[Outcome]:
        """Neighbours in one family with one parameter are joined."""
        outcomes = [self._outcome(factors[0])]
        for factor in factors[1:]:
            last, new = outcomes[-1], self._outcome(factor)
            outcomes[-1:] = [_joined(last, new)] if self._are_alike(last, new) else [last, new]
        return outcomes

    def _outcome(self, factor: Tensor) -> Outcome:
        if factor in self.model.potentials:
            (rows,) = rebuilt([unsummed(factor)], self.replacements)
            if not isinstance(op := getattr(rows.owner, "op", None), CensoredCounts):
                return self._through_function(factor, rows, None, np.nan)
            dist, ends = op.counts(*rows.owner.inputs), (op.low, op.high)
            outcome = self._of_family(factor, dist, *ends) if op.weights is None else None
            return outcome or self._through_function(factor, op.log_probabilities(dist), dist, *ends)
        if getattr(law_of(factor), "shape", ()) and factor in self.model.observed_RVs:
            raise Declined(f"the areas of {factor.name} are observed together")
        dist = distribution_of(factor, self.replacements)
        if factor not in self.model.observed_RVs:  # a heavy-tailed prior
            return self._through_function(factor, pm.logp(dist, self.replacements[factor]), None, np.nan)
        data, y = self.model.rvs_to_values[factor], self.walk.point[factor]
        outcome = self._of_family(factor, dist, y, y)
        return outcome or self._through_function(factor, log_density(dist, data, data), dist, y)

    def _elements_of(self, rows: Tensor) -> tuple[Array, bool]:
        """Return the element that each row reads, or −1; and whether no row reads more."""
        least, greatest = site_ranges([rows], self.elements, np.arange(len(self.images)), self.point)
        return greatest, np.array_equal(least, greatest)

    def _of_theta(self, expressions: Sequence[Tensor]) -> list[Tensor]:
        return rebuilt(expressions, {new: rv for rv, new in self.standing_in.items()})

    def _through_function(
        self, factor: Tensor, densities: Tensor, dist: Tensor | None, y: Any, high: Any = None
    ) -> Outcome:
        anchors, is_single = self._elements_of(densities)
        groups, shape = np.arange(len(self.images)), self.point[densities].shape
        if not is_single:
            alike = proportional(self.images)
            # Rows that have elements of their own can be evaluated together, even where their predictors are equal.
            by_row = np.where(alike < 0, -1, joint_codes(alike, self._rows_of_elements(len(anchors))))
            for labels in (by_row, alike):
                least, greatest = site_ranges([densities], self.elements, labels, self.point)
                if np.array_equal(least, greatest):
                    break
            else:
                raise self._conflict(factor)
            kinds, groups = np.unique(labels, return_inverse=True)
            anchors = np.where(
                greatest < 0, -1, largest_of_each(labels, self.images[:, 0])[np.searchsorted(kinds, greatest)]
            )
        behind = set(ancestors([densities]))
        read = {rv: new for rv, new in self.standing_in.items() if new in behind}
        inputs, anchors = [*read.values(), self.elements], anchors % len(groups)
        density = Interpreted(inputs, [densities.ravel()], [self.elements])
        is_by_row = dist is not None and np.shape(y) == shape
        replicate = Simulator(inputs, [dist.ravel()], [self.elements]) if dist is not None and is_by_row else None
        responses = np.ravel(y) * 1.0 if is_by_row else np.full(len(anchors), np.nan)
        rows = FunctionRows(
            density, replicate, responses, responses if high is None else high, np.arange(len(anchors)), anchors, groups
        )
        return Outcome({factor: shape}, rows, anchors, list(read), not is_single)

    def _rows_of_elements(self, count: int) -> Array:
        """Return the row of each, if every predictor's first axes were the rows'."""
        sizes = [self.walk.point[node].size for node in self.walk.predictors]
        return np.concatenate([*(np.arange(size) * count // max(size, 1) for size in sizes), [0]])

    def _conflict(self, factor: Tensor) -> NotLatent:
        ends, walk = [factor] if factor in self.model.potentials else factor.owner.inputs, self.walk
        nodes = set(ancestors(ends, [*walk.predictors, *self.model.basic_RVs]))
        read = [node for node in walk.predictors if node in nodes]
        variables = walk.smaller_side(read) or frozenset().union(*map(walk.behind.__getitem__, read))
        return NotLatent(variables, f"a row of {factor.name} depends on several predictors")

    def _of_family(self, rv: Tensor, dist: Tensor, y: Array, high: Array) -> Outcome | None:
        """Return it if, at a few θ and η, its parameters are what the family's would be."""
        if (form := _FORMS.get(type(dist.owner.op).__name__, lambda _: None)(dist.owner)) is None or not y.size:
            return None
        family, auxiliary, size, y = form.family, form.auxiliary, form.size, np.asarray(y, dtype=float)
        if auxiliary is not None and not family.counts and self.point.is_fixed(auxiliary):
            family, auxiliary, size = families.KnownErrors(), None, auxiliary
        anchors, is_single = self._elements_of(form.mean)
        others = [pt.as_tensor(1.0) if part is None else part for part in (auxiliary, size)]
        if not is_single or anchors.min() < 0 or self.elements in set(ancestors(others, self._shapes(others))):
            return None
        anchors = np.broadcast_to(anchors.reshape(self.point[form.mean].shape), y.shape).ravel()
        inputs, elements = (
            [*self.standing_in.values(), self.elements],
            np.random.default_rng(0).normal(size=self.images.T.shape),
        )
        values = Interpreted(inputs, [form.mean, *others], inputs)(*self.theta.at(self.theta.probes), elements)
        means, own, sizes = (np.array([np.broadcast_to(v, y.shape).ravel() for v in part], float) for part in values)
        with np.errstate(all="ignore"):
            rates = family.inverse_link(elements[:, anchors])
            sizes, means = (means / rates, rates) if family.link == "log" else (sizes, means)
        are_met = np.allclose(means, rates, 1e-12, 1e-14) and np.allclose(sizes, sizes[0], 1e-9, 0) and sizes.min() > 0
        if not (are_met and (own == own[:, :1]).all()):
            return None
        reads = [] if auxiliary is None else self._of_theta([auxiliary.ravel()[0].astype("float64")])
        if self.elements in set(ancestors(reads)):
            reads = rebuilt(reads, {self.elements: pt.zeros(len(self.images))})
        return Outcome({rv: y.shape}, Observations(family, y.ravel(), np.ravel(high) * 1.0, sizes[0]), anchors, reads)

    def _shapes(self, expressions: Sequence[Tensor]) -> list[Tensor]:
        """Return the parts that are fixed, as shapes are, whatever they are the shapes of."""
        return [variable for variable in ancestors(expressions) if self.point.is_fixed(variable)]

    def _are_alike(self, first: Outcome, second: Outcome) -> bool:
        kinds = [type(getattr(outcome.rows, "family", outcome)) for outcome in (first, second)]
        if kinds[0] is not kinds[1] or not isinstance(first.rows, Observations):
            return False
        values = self.theta.function([*first.reads, *second.reads])(self.theta.probes)
        return not values or np.array_equal(values[0], values[1])


def _joined(first: Any, second: Any) -> Outcome:
    low, high, size = np.hstack([[part.rows.low, part.rows.high, part.rows.size] for part in (first, second)])
    rows, anchors = Observations(first.rows.family, low, high, size), np.append(first.anchors, second.anchors)
    return Outcome(first.variables | second.variables, rows, anchors, first.reads)


def _negative_binomial(node: Any) -> _Form:
    n, p = node.op.dist_params(node)
    return _Form(families.NegativeBinomial(), n * (1 - p) / p, n)


def _zero_inflated(node: Any) -> _Form | None:
    _, weights, *parts = node.inputs
    if [type(part.owner.op).__name__ for part in parts] != ["DiracDeltaRV", "PoissonRV"]:
        return None
    atom, (mean,) = parts[0].owner.inputs[-1], parts[1].owner.op.dist_params(parts[1].owner)
    is_at_zero = not np.any(getattr(atom, "data", 0))
    return _Form(families.ZeroInflatedPoisson(), mean, weights[..., 1]) if is_at_zero else None


_FORMS: dict[str, Callable[[Any], _Form | None]] = {
    "PoissonRV": lambda node: _Form(families.Poisson(), *node.op.dist_params(node)),
    "NegBinomialRV": _negative_binomial,
    "BinomialRV": lambda node: _Form(families.Binomial(), node.inputs[-1], size=node.inputs[-2]),
    "BernoulliRV": lambda node: _Form(families.Binomial(), *node.op.dist_params(node)),
    "NormalRV": lambda node: _Form(families.Gaussian(), *node.op.dist_params(node)),
    "MixtureRV": _zero_inflated,
    "MarginalMixtureRV": _zero_inflated,  # its name in PyMC 5
}
