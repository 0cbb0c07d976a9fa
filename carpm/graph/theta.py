"""A model's hyperparameters θ, as functions of PyMC's unconstrained values u. Each takes a row for each u."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pytensor.graph.traversal import ancestors

from carpm.base import Array, CarpmError
from carpm.compat import Tensor
from carpm.distributions.base import law_of
from carpm.distributions.transforms.affine import Affine
from carpm.graph.evaluation import Declined, Point, unconstrained
from carpm.linalg.quadrature import TabulatedDensity
from carpm.ops.chebyshev import LazyConstant
from carpm.ops.interpreter import Interpreted, evaluate

PROBES = 3


class LogDensities:
    """Some terms of `model.logp`, summed. Normalising constants that cost factorisations are left out."""

    def __init__(self, inputs: Sequence[Tensor], terms: Sequence[Tensor]) -> None:
        self.constants = [v for v in ancestors(terms) if v.owner and type(v.owner.op) is LazyConstant and not v.ndim]
        self.function = Interpreted([*self.constants, *inputs], terms, inputs)

    def __call__(self, values: Sequence[Array], is_normalised: bool = False) -> Array:
        """Return them by term and point."""
        constants = [evaluate(constant) if is_normalised else np.zeros(()) for constant in self.constants]
        return np.array([term.reshape(len(term), -1).sum(axis=1) for term in self.function(*constants, *values)])


class Hyperparameters:
    def __init__(self, model: pm.Model, rvs: Sequence[Tensor], priors: Mapping[Tensor, Tensor], point: Point) -> None:
        """`priors` are the terms of `model.logp` for the variables, and for the potentials that read only those."""
        self.model, self.rvs, self.inputs = model, list(rvs), [model.rvs_to_values[rv] for rv in rvs]
        self.starts = [np.asarray(point[unconstrained(model, rv)]) for rv in rvs]
        self.start = np.concatenate([np.empty(0), *map(np.ravel, self.starts)])
        self.places = [slice(*ends) for ends in pairwise(np.cumsum([0, *(start.size for start in self.starts)]))]
        kinds = [model.rvs_to_transforms[rv] is None for rv in rvs]
        self.is_signed = np.repeat(kinds, [start.size for start in self.starts]).astype(bool)
        self._unused = pt.dvector()  # which gives a batch its length, if θ is empty
        inputs = [*self.inputs, self._unused]
        self._priors = LogDensities(inputs, [*priors.values(), pt.as_tensor(0.0)])
        self._theta = Interpreted(inputs, model.replace_rvs_by_values(self.rvs) if rvs else [], inputs)
        tries = self.start + np.random.default_rng(0).normal(0, 0.3, (8 * PROBES, len(self.start)))
        self.probes = tries[np.isfinite(self.log_prior(tries))][:PROBES]
        if len(self.probes) < PROBES:
            raise Declined("its priors have no density near their initial values")

    def values(self, u: Array) -> list[Array]:
        """Return u as PyMC's value variables."""
        return [u[:, at].reshape(-1, *start.shape) for at, start in zip(self.places, self.starts)]

    def at(self, u: Array) -> list[Array]:
        """Return the variables themselves."""
        return self._theta(*self.values(u), u)

    def unconstrained(self, draws: Mapping[str, Array]) -> Array:
        """Return u, from draws of the variables."""
        outputs = [unconstrained(self.model, rv) for rv in self.rvs]
        values = Interpreted(self.rvs, outputs, self.rvs)(*(draws[rv.name] for rv in self.rvs))
        return np.hstack([part.reshape(len(part), -1) for part in values])

    def function(self, outputs: Sequence[Tensor]) -> Callable[[Array], list[Array]]:
        """Return some expressions in the variables as a function of u."""
        inputs = [*self.rvs, self._unused]
        interpreted = Interpreted(inputs, outputs, inputs)
        return lambda u: interpreted(*self.at(u), u)

    def log_prior(self, u: Array) -> Array:
        """It lacks the `log_constant`."""
        return np.nan_to_num(
            self._priors([*self.values(u), u]).sum(axis=0), nan=-np.inf, posinf=-np.inf, neginf=-np.inf
        )

    def log_constant(self) -> float:
        """Return what makes `log_prior` integrate to one, apart from any potentials."""
        u = self.probes[:1]
        total = self._priors([*self.values(u), u], is_normalised=True).sum() - self.log_prior(u)[0]
        for k, rv in enumerate(self.rvs):
            if getattr(law_of(rv), "is_improper", False) or rv.owner.op.name in ("flat", "half_flat"):
                raise CarpmError(
                    f"The prior on {rv.name} is improper, so the evidence is undefined. Give it a proper one."
                )
            if self._is_cut(rv):
                total -= self._log_mass(k)
        return float(total)

    def _is_cut(self, rv: Tensor) -> bool:
        """Say whether its transform may leave out part of its distribution."""
        ours, default = self.model.rvs_to_transforms[rv], _default_transform(rv.owner.op, rv)
        return not isinstance(ours, Affine | None) and (
            type(ours) is not type(default) or isinstance(ours, pm.distributions.transforms.Interval)
        )

    def _log_mass(self, k: int) -> float:
        rv = self.rvs[k]
        if rv.ndim or not set(ancestors(rv.owner.inputs)).isdisjoint(self.rvs):
            if type(self.model.rvs_to_transforms[rv]) is type(_default_transform(rv.owner.op, rv)):
                return 0.0
            raise CarpmError(
                f"The transform of {rv.name} leaves its prior unnormalised, so the evidence is unknown. Write it from "
                "variables with their default transforms, or use carpm.compare."
            )

        def log_density(values: Array) -> Array:
            u = np.tile(self.probes[0], (len(values), 1))
            u[:, self.places[k]] = values[:, None]
            return np.fmax(
                np.nan_to_num(self._priors([*self.values(u), u], True)[k], nan=-1e100, posinf=-1e100), -1e100
            )

        return TabulatedDensity(log_density).log_total
