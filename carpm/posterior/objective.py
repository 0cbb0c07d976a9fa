"""The Jeffreys and reference priors, from log-determinants alone.

Each is the root of a dispersion tr V² − (tr V)²/m, where V is the derivative of a covariance over
that covariance: of all n responses for Jeffreys, of the n − p contrasts for a reference prior.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from carpm.base.errors import CarpmError, check_choice
from carpm.base.types import Array
from carpm.linalg.curve import INNER_EDGES, LIMIT, Curve, nodes
from carpm.linalg.logdet import LogDeterminant
from carpm.posterior.priors import GammaPrecisions, Prior, log_slope, uniform
from carpm.posterior.regression import Regression
from carpm.structures.autoregression import Conditional
from carpm.structures.base import Columns
from carpm.structures.partial import PartlyObserved

RHO_PRIORS = ("modified_jeffreys", "uniform", "independence_jeffreys", "jeffreys_rule", "reference")
# (shape, rate) for the precisions of the noise and of the field: CARBayes 4.0, and Best et al. (1999).
GAMMA_PRIORS = {"gamma_carbayes": ((0.001, 0.001), (0.001, 0.001)), "gamma_best": ((0.001, 0.001), (0.1, 0.1))}
TAU_JEFFREYS = ("independence_jeffreys", "jeffreys_rule")


def rho_prior(name: str | None, core: LogDeterminant, regression: Regression, power: float = 0.5) -> Prior:
    """A prior by name; None is the default for the graph."""
    if name is None:
        name = "modified_jeffreys" if core.symmetric else "uniform"
    check_choice("prior", name, RHO_PRIORS)
    if name == "uniform":
        return uniform(core.link)
    if name in ("modified_jeffreys", "independence_jeffreys"):
        return jeffreys(core, power if name == "modified_jeffreys" else 1.0)
    if name == "reference":
        return car_reference(regression)
    terms = [(1.0, jeffreys(core, 1.0).log_density), (0.5, partial(_log_gram, regression))]
    return Prior(name, core.link, terms, proper=False, shape=regression.p / 2)


def tau_prior(name: str, regression: Regression) -> Prior:
    if name in TAU_JEFFREYS:
        raise CarpmError(
            f"prior={name!r} gives the ICAR model an improper posterior: it has infinite mass at tau_c = 0 "
            "(Keefe et al. 2019, Corollaries 2 and 3). Use prior='reference'."
        )
    check_choice("prior", name, ("reference", *GAMMA_PRIORS))
    if name == "reference":
        return icar_reference(regression)
    return GammaPrecisions(name, regression.structure.link, *GAMMA_PRIORS[name])


def jeffreys(core: LogDeterminant, power: float) -> Prior:
    """The independence Jeffreys density of ρ, to a power."""
    if not 0 <= power <= 1:
        raise CarpmError(f"power must be between 0 and 1, not {power!r}.")
    if not core.symmetric:
        raise CarpmError(
            "The Jeffreys priors need a symmetric graph. Use prior='uniform', or Neighbors(W).symmetrized()."
        )
    terms = [(power, partial(_jeffreys, core)), (1 - power, log_slope)]
    return Prior("modified_jeffreys" if power < 1 else "independence_jeffreys", core.link, terms, power < 1)


def car_reference(regression: Regression) -> Prior:
    """De Oliveira's Remark 4."""
    structure = regression.structure
    if not isinstance(getattr(structure, "whole", structure), Conditional):
        raise CarpmError("Only CAR models have a reference prior on rho. Use prior='modified_jeffreys'.")
    dispersion = _CarDispersion(regression)
    return Prior("reference", structure.link, [(1.0, _Trusted(dispersion))], proper=False)


def icar_reference(regression: Regression) -> Prior:
    """Keefe et al.'s equation 19. It is proper if X spans the level of every component."""
    term = _Trusted(partial(_icar_dispersion, regression, restricted=True))
    return _Reference(regression, term)


def icar_jeffreys(regression: Regression, rule: bool) -> Prior:
    """Keefe et al.'s equations 20 and 21."""
    terms = [(1.0, _Trusted(partial(_icar_dispersion, regression, restricted=False)))]
    rule_term = [(0.5, partial(_log_gram, regression))] * rule
    return Prior(TAU_JEFFREYS[rule], regression.structure.link, [*terms, *rule_term], False, rule * regression.p / 2)


class _Reference(Prior):
    def __init__(self, regression: Regression, term: "_Trusted") -> None:
        structure = regression.structure
        free_levels = structure.free_levels(regression.columns.levels[:, :-1])  # type: ignore[attr-defined]
        super().__init__("reference", structure.link, [(1.0, term)], proper=not free_levels)


def _jeffreys(core: LogDeterminant, u: Array) -> Array:
    first, second = core.traces(_inside(u))
    return np.log(second - first**2 / core.n) / 2


def _inside(u: Array) -> Array:
    """Move the ends of each panel's nodes just inside it, so that no other panel gets built."""
    return u


def _log_gram(regression: Regression, u: Array) -> Array:
    return regression.scalars(u)[:, 0]


def _icar_dispersion(regression: Regression, u: Array, restricted: bool) -> tuple[Array, Array]:
    """With h = log|Ω| + log|X'Ω⁻¹X|, Σa = −h′ and Σa² = −h′ − h″."""
    gram = [restricted * regression.scalars(u, order)[:, 0] for order in (1, 2)]
    first, second = (gram[order - 1] - regression.structure.logdet(u, order)[:, 0] for order in (1, 2))
    m = regression.n - restricted * regression.p
    return -first * (1 + first / m) - second, 1e-9 * regression.structure.n * (1 + np.maximum(-u, 0))


class _CarDispersion:
    """tr V² = tr(ΣWΣW) − 2 tr(NWΣW) + tr(NWNW), with Q = Q₀ − ρW and N = X(X'QX)⁻¹X'.

    Only the middle trace is not a second derivative of a log-determinant. A missing response counts as
    an indicator column of X.
    """

    def __init__(self, regression: Regression) -> None:
        self.regression = regression
        structure = regression.structure
        self.partly = structure if isinstance(structure, PartlyObserved) else None
        self.model: Conditional = self.partly.model if self.partly else structure  # type: ignore[assignment]
        self.X = regression.columns.levels[self.partly.informed if self.partly else slice(None), :-1]
        self.middle = Curve(self._middle, 1e-9 * structure.n)

    def __call__(self, u: Array) -> tuple[Array, Array]:
        regression, bend = self.regression, np.tanh(u / 2)
        whole = [self.model.logdet(u, order)[:, 0] for order in (1, 2)]
        # log|X'QX| with the indicators in X
        fixed = [
            whole[order - 1] - regression.structure.logdet(u, order)[:, 0] + regression.scalars(u, order)[:, 0]
            for order in (1, 2)
        ]
        squares = -sum(second + first * bend for first, second in (whole, fixed)) - 2 * self.middle(u)[:, 0]
        noise = 1e-8 * regression.n + 1e-9 * np.exp(np.abs(u))
        return squares - (whole[0] - fixed[0]) ** 2 / (regression.n - regression.p), noise

    def _middle(self, u: Array) -> Array:
        return np.array([[self._middle_at(point)] for point in u])

    def _middle_at(self, u: float) -> float:
        model, partly = self.model, self.partly
        W = -model.terms[1] * model.link.slope(model.link.value(u))
        X = Columns(self.X) if partly is None else partly.filled(u, Columns(self.X))
        moved = W @ X.levels @ np.linalg.inv(model.root(X)(np.array([u]))[0])
        total = np.vdot(moved, model.solve(u, moved)) if moved.size else 0.0
        for block in partly.blocks(np.arange(len(partly.gaps))) if partly else []:
            assert partly is not None
            spread = (W @ model.solve(u, sp.csc_array(W)[:, partly.gaps[block]].toarray()))[partly.gaps]
            total += np.trace(partly.factor(u).solve(spread)[block])
        return float(total)


class _Trusted:
    """½ log of a dispersion. Where it sinks into its rounding noise, its asymptote takes over."""

    def __init__(self, dispersion) -> None:  # type: ignore[no-untyped-def]
        self.dispersion = dispersion
        self._verdicts: dict[float, bool] = {}

    def __call__(self, u: Array) -> Array:
        return u
