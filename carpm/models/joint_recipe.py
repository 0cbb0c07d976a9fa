"""What the variables of a joint model stand for."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from carpm.base import Array
from carpm.formula.checksums import Checksums
from carpm.models.effect import Effect
from carpm.models.glmm_recipe import GLMMRecipe, MixedRecipe
from carpm.models.recipe import Samples

OUTCOME_DIMS = ("outcome", "other_outcome")
BYM2_PARTS = ("structured", "unstructured")


def joint_name(effect: str, part: str) -> str:
    """Return the name of a variable that joins an effect. The main field's have nothing in front."""
    return part if effect == "spatial" else f"{effect}_{part}"


@dataclass(eq=False)
class JointRecipe(MixedRecipe):
    """Its `design` is the first outcome's, and serves for the map."""

    models: dict[Any, pm.Model]  # by outcome
    prefixes: dict[Any, str]
    joined: list[str]  # the effects' names
    shared: list[Effect]  # for each of those, if it has a shared field

    def __post_init__(self) -> None:
        self.has_field = any(outcome.has_field for outcome in self.outcomes.values())
        self.has_risks = all(outcome.has_risks for outcome in self.outcomes.values())

    @property
    def outcomes(self) -> dict[str, GLMMRecipe]:
        return {prefix: self.models[outcome].recipe for outcome, prefix in self.prefixes.items()}

    def of_outcome(self, prefix: str, samples: Samples) -> Samples:
        """A joined effect includes its part of any shared field. Its parameters and parts are still its own field's."""
        own = {name: samples[prefix + name] for name in self.names_of(prefix) if prefix + name in samples}
        effects, k = {e.name: e for e in self.outcomes[prefix].effects}, list(self.outcomes).index(prefix)
        for name, shared in zip(self.joined, self.shared):
            if name in own and shared.name in samples:
                part = (samples[joint_name(name, "loading")][:, k] * samples[shared.name].T).T
                own |= {key: own[key] + part for key in {name, effects[name].own_name} if key in own}
        return own

    def needed_by(self, prefix: str, held: Collection[Hashable]) -> list[str]:
        """Return the variables without which an outcome's part of a fit that has those `held` would be wrong."""
        effects, names = {effect.name: effect for effect in self.outcomes[prefix].effects}, []
        for name, shared in zip(self.joined, self.shared):
            scales = ["sigma", "rho"] if shared.prior.is_bym2 else ["sigma"]
            names += [joint_name(name, "loading"), *map(shared.named, scales)]
            names += [prefix + effects[name].named(scale) for scale in scales]
            pairs = zip([name, *effects[name].term_names], [shared.name, *shared.term_names])
            names += [theirs for ours, theirs in pairs if prefix + ours in held]
        return names

    def of_sums(self, prefix: str, samples: Samples) -> dict[str, Array]:
        """Return σ, BYM2's ρ and the parts at unit scale, of each sum of an outcome's effect and a shared one."""
        outcome, k, results = self.outcomes[prefix], list(self.outcomes).index(prefix), {}
        own = {name.removeprefix(prefix): values for name, values in samples.items() if name.startswith(prefix)}
        for name, shared in zip(self.joined, self.shared):
            effect = next(effect for effect in outcome.effects if effect.name == name)
            loading = samples[joint_name(name, "loading")][:, k]
            ours, theirs = np.array(effect.loadings(own)), loading * np.array(shared.loadings(samples))
            scales = np.hypot(ours, theirs)
            results[effect.named("sigma")] = sigma = np.linalg.norm(scales, axis=0)
            results |= {effect.named("rho"): (scales[0] / sigma) ** 2} if effect.prior.is_bym2 else {}
            factors = theirs if shared.parts else [loading]  # a field with no parts has its scale already
            for part, other, a, b, scale in zip(effect.parts, shared.term_names, ours, factors, scales):
                if part in own:
                    results[part] = ((a * own[part].T + b * samples[other].T) / scale).T
        return results

    def parts_of(self, prefix: str, samples: Samples) -> Array:
        """Return the two parts of an outcome's correlated BYM2 field, side by side, from the independent factors."""
        rows = np.tril_indices(len(self.outcomes), -1)[0]
        partial = 2 * samples["partial"].T[rows == sorted(self.outcomes).index(prefix), :, None] - 1
        one = np.ones((1, *partial.shape[1:]))
        loadings = np.vstack([partial, one]) * np.vstack([one, np.sqrt(1 - partial**2)]).cumprod(axis=0)
        parts = (sum(a * samples[f"factor_{k}_{part}"] for k, a in enumerate(loadings)) for part in BYM2_PARTS)
        return np.hstack(list(parts))

    def names_of(self, prefix: str) -> list[str]:
        """Return the variables that an outcome's own fit could have."""
        return [*sorted(self.outcomes[prefix].own_variables), "y_missing"]

    @property
    def dependence(self) -> None:
        return None

    @property
    def used(self) -> Array:
        return np.concatenate([outcome.used for outcome in self.outcomes.values()])

    @property
    def ranges(self) -> tuple[Array, Array]:
        low, high = np.hstack([outcome.ranges for outcome in self.outcomes.values()])
        return low, high

    def _prefixed(self, kind: str) -> list[str]:
        return [prefix + name for prefix, outcome in self.outcomes.items() for name in getattr(outcome, kind)]

    @cached_property
    def per_area_variables(self) -> list[str]:  # type: ignore[override]
        by_area = [name for name in self.joined if name in next(iter(self.outcomes.values())).fields]
        starts = tuple(joint_name(name, part) for name in by_area for part in ("factor_", "shared"))
        joining = [name for name in self.own_variables if name.startswith(starts)]
        return [
            *self._prefixed("per_area_variables"),
            *(name for name in joining if not name.endswith(("sigma", "rho"))),
        ]

    @property
    def fields(self) -> list[str]:
        return [*self._prefixed("fields"), *(shared.name for shared in self.shared if shared.is_by_area)]

    @property
    def added_variables(self) -> list[str]:
        return self._prefixed("added_variables")

    @property
    def scratch_variables(self) -> list[str]:
        return self._prefixed("scratch_variables")

    def values_per_draw(self, per_area: bool) -> int:
        """What joins the effects takes up to half as much again."""
        return 3 * sum(outcome.values_per_draw(per_area) for outcome in self.outcomes.values()) // 2

    def moment_orders(self) -> dict[str, float | pd.Series]:
        return {p + name: order for p, own in self.outcomes.items() for name, order in own.moment_orders().items()}

    def adds_per_area(self) -> bool:
        return True

    @cached_property
    def checksums(self) -> Checksums:
        outcomes = self.outcomes.items()
        return {f"{name} of {prefix[:-1]}": sums for prefix, own in outcomes for name, sums in own.checksums.items()}
