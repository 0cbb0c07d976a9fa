"""Monte Carlo estimates of a CAR model's normalising constant, log k(ρ) = −½ log|I − ρS|."""

from dataclasses import dataclass

import numpy as np
from numpy.random import SeedSequence
from scipy.sparse.linalg import spsolve_triangular

from carpm.base.errors import CarpmError, check_count
from carpm.base.progress import track
from carpm.base.types import Array, Seed
from carpm.linalg.logdet import LogDeterminant

BLOCK = 2**21  # entries in a block of draws


@dataclass(frozen=True)
class NormalizingConstant:
    """An estimate of log k(ρ) = −½ log|I − ρS|.

    Attributes
    ----------
    log_k : float
    standard_error : float
        The Monte Carlo error. It is too small when the effective sample size has collapsed.
    effective_sample_size : float
        Of the importance weights; for a path, of its worst step. NaN for the series.
    truncation_bound : float
        The most that the series' missing terms can add. Zero for the simulations.
    """

    log_k: float
    standard_error: float
    effective_sample_size: float = np.nan
    truncation_bound: float = 0.0


class _Noise:
    """The same white noise each time it is read, in blocks, so that an estimate is smooth in ρ."""

    def __init__(self, n: int, draws: int, seed: Seed) -> None:
        check_count("draws", draws, 2)
        size = max(1, BLOCK // n)
        self.shapes = [(n, min(size, draws - start)) for start in range(0, draws, size)]
        self.seeds = SeedSequence(int(np.random.default_rng(seed).integers(2**63))).spawn(len(self.shapes))
        self._only = self.block(0) if len(self.shapes) == 1 else None

    def block(self, i: int) -> Array:
        kept = getattr(self, "_only", None)
        return np.random.default_rng(self.seeds[i]).standard_normal(self.shapes[i]) if kept is None else kept

    def __len__(self) -> int:
        return len(self.shapes)


class Simulation:
    """Cressie, Perrin and Thomas-Agnan's estimator 17, as a product of ratios along a path from 0 to ρ."""

    def __init__(self, core: LogDeterminant, draws: int, steps: int, seed: Seed) -> None:
        check_count("steps", steps)
        if not core.symmetric:
            raise CarpmError("The simulation needs a symmetric graph. Use Barry and Pace's series.")
        self.core, self.steps, self.noise = core, steps, _Noise(core.n, draws, seed)
        self.limits = core.link.bounds

    def __call__(self, rho: float) -> NormalizingConstant:
        _check_within(rho, self.limits, "where the model is valid")
        # Even steps in u are short near a bound, where the weights vary most.
        link = self.core.link
        places = np.linspace(link.position(0.0), link.position(rho), self.steps + 1)
        log_k, influence, smallest = 0.0, np.zeros(1), np.inf
        for u, length in track(zip(places[1:], np.diff(link.value(places))), "Simulating", self.steps):
            log_weights = -length * self._forms(u) / 2
            weights = np.exp(log_weights - log_weights.max())
            log_k -= np.log(weights.mean()) + log_weights.max()
            influence = influence + weights / weights.mean()  # the steps share their noise
            smallest = min(smallest, weights.sum() ** 2 / (weights @ weights))
        return NormalizingConstant(float(log_k), float(influence.std(ddof=1) / len(influence) ** 0.5), float(smallest))

    def _forms(self, u: float) -> Array:
        """x'Sx for draws x from the model at u."""
        lower, order = self.core.factor(u).cholesky()
        upper, matrix = lower.T, self.core.matrix[order][:, order]
        fields = (spsolve_triangular(upper, self.noise.block(i), lower=False) for i in range(len(self.noise)))
        return np.concatenate([np.einsum("ij,ij->j", field, matrix @ field) for field in fields])


class BarryPace:
    """½ Σ ρ^m tr(S^m)/m, with the traces past the second from random probes (Barry and Pace 1999)."""

    def __init__(self, core: LogDeterminant, draws: int, terms: int, seed: Seed) -> None:
        check_count("terms", terms, 2)
        self.n, self.reach = core.n, core.link.upper
        self.limits = -self.reach, self.reach
        matrix, noise, blocks = core.matrix * self.reach, _Noise(core.n, draws, seed), []
        for i in track(range(len(noise)), "Estimating traces", len(noise)):
            power = probe = noise.block(i)
            blocks.append([np.einsum("ij,ij->j", probe, power := matrix @ power) for _ in range(terms)])
            blocks[-1] = np.array(blocks[-1]) / np.einsum("ij,ij->j", probe, probe)  # type: ignore[call-overload]
        self.traces = self.n * np.hstack(blocks)
        self.traces[:2] = [[0], [matrix.multiply(matrix.T).sum()]]

    def __call__(self, rho: float) -> NormalizingConstant:
        _check_within(rho, self.limits, "where Barry and Pace's series converges")
        ratio, orders = rho / self.reach, np.arange(1, len(self.traces) + 1)
        each = ratio**orders / orders @ self.traces / 2
        bound = self.n / 2 * abs(ratio) ** (orders[-1] + 1) / ((orders[-1] + 1) * (1 - abs(ratio)))
        return NormalizingConstant(float(each.mean()), float(each.std(ddof=1) / len(each) ** 0.5), np.nan, float(bound))


def _check_within(rho: float, limits: tuple[float, float], meaning: str) -> None:
    if not limits[0] < rho < limits[1]:
        raise CarpmError(
            f"rho={rho:g} is outside ({limits[0]:.6g}, {limits[1]:.6g}), {meaning}. Choose a value inside."
        )
