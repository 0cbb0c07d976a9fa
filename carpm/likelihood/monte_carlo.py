"""Monte Carlo estimates of a CAR model's normalising constant, log k(ρ) = −½ log|I − ρS|."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import SeedSequence
from scipy.sparse.linalg import spsolve_triangular

from carpm.base import Array, CarpmError, Seed, check_count, track, warn
from carpm.linalg.logdet import LogDeterminant

BLOCK = 2**21  # entries in a block of draws
SIMULATION_DRAWS, SERIES_DRAWS, SERIES_TERMS = 17_600, 1006, 50  # as in Cressie et al.'s example
PATH_DRAWS, PATH_STEPS = 1000, 20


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


class _CommonRandomNumbers:
    """The same white noise each time it is read, in blocks, so that an estimate is smooth in ρ."""

    def __init__(self, n: int, draws: int, seed: Seed) -> None:
        check_count("draws", draws, 2)
        size = max(1, BLOCK // n)
        self.shapes = [(n, min(size, draws - start)) for start in range(0, draws, size)]
        self.seeds = SeedSequence(int(np.random.default_rng(seed).integers(2**63))).spawn(len(self.shapes))
        self._kept = list(self._blocks()) if len(self.shapes) == 1 else None

    def __iter__(self) -> Iterator[Array]:
        return iter(self._kept or self._blocks())

    def _blocks(self) -> Iterator[Array]:
        return (np.random.default_rng(seed).standard_normal(shape) for seed, shape in zip(self.seeds, self.shapes))


class ImportanceSampler:
    """Cressie, Perrin and Thomas-Agnan's estimator 17, as a product of ratios along a path from 0 to ρ."""

    def __init__(self, determinant: LogDeterminant, draws: int, steps: int, seed: Seed) -> None:
        check_count("steps", steps)
        if not determinant.symmetric:
            raise CarpmError("The simulation needs a symmetric graph. Use Barry and Pace's series.")
        self.determinant, self.steps, self.noise = determinant, steps, _CommonRandomNumbers(determinant.n, draws, seed)
        self.limits = determinant.link.bounds

    def __call__(self, rho: float) -> NormalizingConstant:
        """log k(ρ) = −Σ log E[exp(−Δρ·x'Sx/2)] over the path's steps, with x drawn at each step's far end."""
        _check_within(rho, self.limits, "where the model is valid")
        # Even steps in u are short near a bound, where the weights vary most.
        link = self.determinant.link
        path = np.linspace(link.forward(0.0), link.forward(rho), self.steps + 1)
        log_k, influence, smallest = 0.0, np.zeros(1), np.inf
        for u, length in track(zip(path[1:], np.diff(link.backward(path))), "Simulating", self.steps):
            log_weights = -length * self._quadratic_forms(u) / 2
            weights = np.exp(log_weights - log_weights.max())
            log_k -= np.log(weights.mean()) + log_weights.max()
            influence = influence + weights / weights.mean()  # the steps share their noise
            smallest = min(smallest, weights.sum() ** 2 / (weights @ weights))
        return NormalizingConstant(float(log_k), float(influence.std(ddof=1) / len(influence) ** 0.5), float(smallest))

    def _quadratic_forms(self, u: float) -> Array:
        """x'Sx for draws x from the model at u."""
        lower, order = self.determinant.factor(u).cholesky()
        upper, matrix = lower.T, self.determinant.matrix[order][:, order]
        upper.indices, upper.indptr = upper.indices.astype("int32"), upper.indptr.astype("int32")  # for SciPy 1.15
        fields = (spsolve_triangular(upper, block, lower=False) for block in self.noise)
        return np.concatenate([np.einsum("ij,ij->j", field, matrix @ field) for field in fields])


class BarryPace:
    """½ Σ ρ^m tr(S^m)/m, with the traces past the second from random probes (Barry and Pace 1999)."""

    def __init__(self, determinant: LogDeterminant, draws: int, terms: int, seed: Seed) -> None:
        check_count("terms", terms, 2)
        self.n, self.upper = determinant.n, determinant.link.upper
        self.limits = -self.upper, self.upper
        matrix, noise, blocks = determinant.matrix * self.upper, _CommonRandomNumbers(determinant.n, draws, seed), []
        for probe in track(noise, "Estimating traces", len(noise.shapes)):
            power = probe
            forms = [np.einsum("ij,ij->j", probe, power := matrix @ power) for _ in range(terms)]
            blocks.append(np.array(forms) / np.einsum("ij,ij->j", probe, probe))
        self.traces = self.n * np.hstack(blocks)
        self.traces[:2] = [[0], [matrix.multiply(matrix.T).sum()]]

    def __call__(self, rho: float) -> NormalizingConstant:
        """log k = Σ_j ρ^j tr C^j / 2j. The terms left out are bounded by a geometric series (Barry and Pace 1999)."""
        _check_within(rho, self.limits, "where Barry and Pace's series converges")
        ratio, orders = rho / self.upper, np.arange(1, len(self.traces) + 1)
        estimates = ratio**orders / orders @ self.traces / 2
        bound = self.n / 2 * abs(ratio) ** (orders[-1] + 1) / ((orders[-1] + 1) * (1 - abs(ratio)))
        error = estimates.std(ddof=1) / len(estimates) ** 0.5
        return NormalizingConstant(float(estimates.mean()), float(error), np.nan, float(bound))


def _check_within(rho: float, limits: tuple[float, float], meaning: str) -> None:
    if not limits[0] < rho < limits[1]:
        raise CarpmError(f"rho={rho:g} is outside ({limits[0]:.6g}, {limits[1]:.6g}), {meaning}. Choose one inside.")


def warn_if_unreliable(estimate: NormalizingConstant, draws: int) -> None:
    if estimate.effective_sample_size < np.clip(0.05 * draws, min(30, draws / 2), 400):
        warn(
            f"The importance weights have collapsed: {draws:,} draws are worth {estimate.effective_sample_size:.1f}, "
            "so the estimate is biased and its standard error too small. Take more steps along a path "
            "(steps=, or logdet='path' in mle)."
        )
