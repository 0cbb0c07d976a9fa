"""Follow the latent variables through a model's graph, to the last nodes that are affine in them."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pymc as pm
from pytensor.graph.traversal import toposort
from pytensor.scalar import Identity

from carpm.compat import Tensor
from carpm.graph.affine import Linear, is_product, linear_part
from carpm.graph.evaluation import Point, named, read_inputs
from carpm.graph.gaussians import Gaussian


class NotLatent(Exception):
    """These Gaussian variables must be hyperparameters, for this reason."""

    def __init__(self, variables: Collection[Tensor], reason: str) -> None:
        self.variables, self.reason = variables, reason


class Walk:
    def __init__(
        self, model: pm.Model, latent: Mapping[Tensor, Gaussian], hyperparameters: Sequence[Tensor], point: Point
    ) -> None:
        """The `latent` variables come after their parents."""
        self.point, self.seen = point, set(model.basic_RVs)
        self.behind: dict[Tensor, frozenset[Tensor]] = {}  # the latent variables on which each node depends
        self.linear: dict[Tensor, Linear] = {}
        self.own: dict[Tensor, Linear] = {}  # each latent variable's deviation from its mean
        self.predictors: list[Tensor] = []  # the affine nodes that a likelihood reads
        self.width = 0
        for rv, gaussian in latent.items():
            self._add_latent(rv, gaussian)
        for rv in hyperparameters:
            if parents := self._visit(read_inputs(rv.owner)):
                raise NotLatent(parents, f"the prior of {rv.name} depends on it")
        self.heavy_tailed = [rv for rv, gaussian in latent.items() if gaussian.has_site]
        ends = [given for rv in model.observed_RVs for given in rv.owner.inputs]
        ends += [*map(unsummed, model.potentials), *self.heavy_tailed]
        self._visit(ends)
        self.predictors = list(dict.fromkeys([*self.predictors, *filter(self.linear.__contains__, ends)]))

    def size(self, variables: Collection[Tensor]) -> int:
        return sum(self.point[rv].size for rv in variables)

    def smaller_side(self, nodes: Sequence[Tensor]) -> frozenset[Tensor]:
        """The fewest latent values that some of these nodes have, and the one with the most lacks."""
        sides = sorted((self.behind[node] for node in nodes), key=self.size)
        return min(filter(None, (side - sides[-1] for side in sides)), key=self.size, default=frozenset())

    def _add_latent(self, rv: Tensor, gaussian: Gaussian) -> None:
        if parents := self._visit(gaussian.others):
            raise NotLatent(parents, f"the covariance of {rv.name} depends on it")
        if (parents := self._visit([gaussian.mean])) and gaussian.mean not in self.linear:
            raise NotLatent(parents, f"the mean of {rv.name} is not linear in it")
        self.linear[rv] = self.own[rv] = gaussian.deviation(self.width)
        if parents:
            self.linear[rv] = self.own[rv].plus(self.linear[gaussian.mean].broadcast(np.shape(self.point[rv])))
        self.behind[rv] = parents | {rv}
        self.width += sum(innovation.size for innovation in gaussian.innovations)

    def _visit(self, ends: Sequence[Tensor]) -> frozenset[Tensor]:
        """The latent variables behind these nodes."""
        for node in list(toposort(ends, blockers=self.seen)):
            self.seen.update(node.outputs)
            dependent = [given for given in read_inputs(node) if given in self.behind]
            if not dependent:
                continue
            if is_product(node) and (smaller := self.smaller_side(dependent)):
                raise NotLatent(smaller, f"it multiplies another latent variable in {named(node.outputs[0])}")
            self.behind |= dict.fromkeys(node.outputs, frozenset().union(*map(self.behind.__getitem__, dependent)))
            affine = {given: self.linear[given] for given in dependent if given in self.linear}
            part = linear_part(node, affine, self.point) if affine.keys() == set(dependent) else None
            if part is None:
                self.predictors += affine
            else:
                self.linear[node.outputs[0]] = part
        return frozenset().union(*(self.behind.get(end, ()) for end in ends))


def unsummed(potential: Tensor) -> Tensor:
    """Return a potential's rows, without its name or any final sum."""
    while potential.owner and (
        type(potential.owner.op).__name__ in ("Sum", "ViewOp")
        or isinstance(getattr(potential.owner.op, "scalar_op", None), Identity)
    ):
        potential = potential.owner.inputs[0]
    return potential
