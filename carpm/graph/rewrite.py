"""Write a model again for NUTS, with some of its variables in other coordinates. The original is left as it is."""

from collections.abc import Collection, Mapping

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort

from carpm.base import Array
from carpm.compat import Tensor


class Rewrite:
    """A new model, into which each of the old one's variables is copied when it is first needed."""

    def __init__(
        self, old: pm.Model, model: pm.Model | None = None, prefix: str = "", common: Collection[str] = ()
    ) -> None:
        """The `prefix` goes before the variables' names, and before those of the dimensions that are not `common`."""
        self.old, self.model = old, pm.Model(model=None, check_bounds=old.check_bounds) if model is None else model
        self.new: dict[Tensor, Tensor] = {}
        self.named, self.prefix = set(old.named_vars.values()), prefix
        self.dims = {dim: dim if dim in common else prefix + dim for dim in old.coords}
        for dim, labels in old.coords.items():
            self.model.add_coord(self.dims[dim], labels, length=old.dim_lengths[dim].eval() if labels is None else None)
        for data in old.data_vars:
            self.model.register_data_var(data, dims=self._dims_of(data))

    def _dims_of(self, old: Tensor) -> tuple[str | None, ...] | None:
        dims = self.old.named_vars_to_dims.get(old.name)
        return dims and tuple(map(self.dims.get, dims))

    def __getitem__(self, variable: Tensor) -> Tensor:
        """Return the counterpart of an expression in the old model's variables."""
        for node in list(toposort([variable], blockers=self.new)):
            inputs = [self.new.get(given, given) for given in node.inputs]
            if any(output in self.named for output in node.outputs) or inputs != node.inputs:
                for old, new in zip(node.outputs, node.clone_with_new_inputs(inputs, strict=False).outputs):
                    self.new[old] = self._registered(old, new) if old in self.named else new
        return self.new.get(variable, variable)

    def _registered(self, old: Tensor, new: Tensor, name: str | None = None) -> Tensor:
        name, dims = name or self.prefix + old.name, self._dims_of(old)
        if old in self.old.observed_RVs:
            return self.model.register_rv(new, name, observed=self.old.rvs_to_values[old], dims=dims)
        if old in self.old.free_RVs:
            transform, start = self.old.rvs_to_transforms[old], self.old.rvs_to_initial_values[old]
            return self.model.register_rv(new, name, dims=dims, default_transform=transform, initval=start)
        return (pm.Potential if old in self.old.potentials else pm.Deterministic)(name, new, self.model, dims)

    def unprefixed(self, rv: Tensor) -> Tensor:
        """Copy a free variable that has no parents, under its own name."""
        return self._registered(rv, rv.owner.clone().outputs[rv.index], rv.name)

    def define(self, rv: Tensor, value: Tensor) -> None:
        """Make a free variable a deterministic one."""
        self.new[rv] = pm.Deterministic(self.prefix + rv.name, value, self.model, self._dims_of(rv))

    def start_at(self, draws: Mapping[Tensor, Array]) -> None:
        """Let each chain pick one of some draws, since nutpie takes no initial values by chain."""
        count = min(map(len, draws.values()), default=0)
        pick = pm.Uniform.dist(0, count - 1e-3).astype("int64")
        self.model.rvs_to_initial_values.update({self[rv]: pt.constant(values)[pick] for rv, values in draws.items()})

    def finished(self) -> pm.Model:
        for variable in self.old.named_vars.values():
            self[variable]
        return self.model


def with_templates_transforms(model: pm.Model) -> pm.Model:
    """Put in the stand-ins that a template has left on its variables, which know the others by name."""
    rewrite, stand_ins = Rewrite(model), {rv: getattr(rv.tag, "for_nuts", None) for rv in model.free_RVs}
    for rv, stand_in in stand_ins.items():
        if stand_in is None or rv in rewrite.new:
            continue
        for variable in ancestors([stand_in]):
            if variable.name in model.named_vars:
                rewrite.new[variable] = rewrite[model[variable.name]]
        inputs = [rewrite[given] for given in stand_in.owner.inputs]
        new = stand_in.owner.clone_with_new_inputs(inputs, strict=False).outputs[stand_in.index]
        rewrite.new[rv] = rewrite.model.register_rv(new, rv.name, dims=model.named_vars_to_dims.get(rv.name))
    return rewrite.finished() if rewrite.new else model
