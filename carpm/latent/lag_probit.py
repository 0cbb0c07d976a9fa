"""The lag probit by expectation propagation: y is 1 where z > 0, and z = ρBz + Xβ + ε with standard normal ε.

Under a flat prior, z and β together have the sparse precision F'F, with F = [I − ρB, −X]. A step cuts each cavity to
a truncated normal, whose moments are known. That is solved at a few values of u, and splines join them.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import CubicSpline
from scipy.special import log_ndtr

from carpm.base import Array, checkpoint, orthonormal
from carpm.latent.approximation import MOST_SKEWNESS
from carpm.latent.skewness import FARTHEST
from carpm.linalg.factor import Pencil, inverse_diagonal
from carpm.linalg.quadrature import TabulatedDensity
from carpm.prior_densities.density import PriorDensity
from carpm.structures.autoregression import SARStructure
from carpm.validation.mixture import HeldOut, Mixture

SWEEPS, DAMPING, TOLERANCE = 200, 0.7, 1e-4  # the last in each z's standard deviations
NEGLIGIBLE, LARGEST_U = 12.0, 10.0
MOST_ERROR, MOST_NODES = 0.02, 80  # of a spline, in the log density and in β's standard deviations


class Node(NamedTuple):
    log_likelihood: float
    mean: Array  # of β
    root: Array  # of its covariance
    skewness: Array
    held_out: Array  # log p(y_i | the others)
    sites: Array
    has_settled: bool


class LagProbit:
    def __init__(self, structure: SARStructure, X: Array, y: Array, prior: PriorDensity) -> None:
        self.structure, self.y, self.prior, (self.n, self.p) = structure, y, prior, X.shape
        self.U, self.T, _ = orthonormal(X)

    @cached_property
    def _pencil(self) -> Pencil:
        own = sp.hstack([sp.eye_array(self.n), -sp.csr_array(self.U)], format="csr")
        lagged = sp.hstack([-self.structure.lag, sp.csr_array(self.U.shape)], format="csr")
        return Pencil([own.T @ own, own.T @ lagged + lagged.T @ own, lagged.T @ lagged])

    def _solved(self, u: float, sites: Array) -> Node:
        pencil, n, signs = self._pencil, self.n, 2 * self.y - 1
        prior = self.structure.coefficients(u) @ pencil.values
        diagonal = np.flatnonzero(pencil.pattern.indices == pencil.columns)[:n]
        for _ in range(SWEEPS):
            checkpoint()
            (precision, information), entries = sites, prior.copy()
            entries[diagonal] += precision
            factor = pencil.factor_values(entries)
            mean, variance = factor.solve(np.pad(information, (0, self.p))), inverse_diagonal(factor)[:n]
            spread = 1 / np.maximum(1 / variance - precision, 1e-12)
            centre = spread * (mean[:n] / variance - information)
            z = signs * centre / np.sqrt(spread)
            log_totals = log_ndtr(z)
            hazard = np.exp(-(z**2) / 2 - log_totals) / np.sqrt(2 * np.pi)
            share = np.clip(1 - hazard * (z + hazard), 1e-6, 1)
            matched_mean, matched = centre + signs * hazard * np.sqrt(spread), spread * share
            gaps = (matched_mean - mean[:n]) / np.sqrt(variance), matched / variance - 1
            if has_settled := bool(np.abs(gaps).max() < TOLERANCE):
                break
            sites = sites + DAMPING * (
                np.array([1 / matched - 1 / spread, matched_mean / matched - centre / spread]) - sites
            )
        of_sites = np.log(variance / spread) + mean[:n] ** 2 / variance - centre**2 / spread
        volume = self.p * np.log(2 * np.pi) - factor.logdet() + information @ mean[:n] - of_sites.sum()
        constant = self.structure.determinant.interpolant.exact(np.array([u])).item() + np.linalg.slogdet(self.T)[1]
        covariances = factor.solve(np.vstack([np.zeros((n, self.p)), self.T.T]))
        covariance = self.T @ covariances[n:]
        third = signs * hazard * ((z + hazard) * (z + 2 * hazard) - 1) / share**1.5
        skewness = third @ (covariances[:n] / np.sqrt(np.outer(variance, np.diag(covariance)))) ** 3
        moments = self.T @ mean[n:], np.linalg.cholesky(covariance), skewness
        return Node(constant + volume / 2 + log_totals.sum(), *moments, log_totals, sites, has_settled)

    @cached_property
    def nodes(self) -> dict[float, Node]:
        """In order of u. They go out until the density is negligible, and gaps are halved until the splines hold."""
        nodes, heights = dict[float, Node](), dict[float, float]()

        def add(u: float) -> None:
            nearest = min(nodes, key=lambda other: abs(other - u), default=None)
            start = np.array([np.ones(self.n), 2.0 * self.y - 1]) if nearest is None else nodes[nearest].sites
            nodes[u] = self._solved(u, start)
            heights[u] = nodes[u].log_likelihood + self.prior.log_density(np.array([u])).item()

        add(0.0)
        for side in (1, -1):
            for u in side * np.arange(1.0, LARGEST_U + 1):
                add(u)
                if heights[u] < max(heights.values()) - NEGLIGIBLE:
                    break
        gaps = list(zip(sorted(nodes), sorted(nodes)[1:]))
        while gaps and len(nodes) < MOST_NODES:
            likelihood, mean = (_spline(nodes, name) for name in ("log_likelihood", "mean"))
            wanted, gaps = (
                [gap for gap in gaps if max(map(heights.__getitem__, gap)) > max(heights.values()) - NEGLIGIBLE],
                [],
            )
            for left, right in wanted:
                add(u := (left + right) / 2)
                errors = (mean(u) - nodes[u].mean) / np.linalg.norm(nodes[u].root, axis=1)
                if np.abs([*errors, likelihood(u) - nodes[u].log_likelihood]).max() > MOST_ERROR:
                    gaps += [(left, u), (u, right)]
        return dict(sorted(nodes.items()))

    def at(self, name: str, u: Array) -> Array:
        """Return a field of the nodes at each u."""
        return _spline(self.nodes, name)(np.clip(u, min(self.nodes), max(self.nodes)))

    def log_density(self, u: Array) -> Array:
        return self.at("log_likelihood", u) + self.prior.log_density(u)

    @cached_property
    def density(self) -> TabulatedDensity:
        return TabulatedDensity(self.log_density, min(self.nodes), max(self.nodes))

    def log_evidence(self) -> float:
        return self.density.log_total - self.prior.log_normalizer()

    def doubts(self) -> list[str]:
        places = np.array(list(self.nodes))
        is_used = self.log_density(places) > self.density.peak - 5
        skewness = np.abs(self.at("skewness", self.density.quantile(np.array([0.5])))).max()
        checks = {
            "its sites did not settle": not all(self.nodes[u].has_settled for u in places[is_used]),
            "its points do not cover the posterior of rho well": is_used[[0, -1]].any() or len(places) >= MOST_NODES,
            f"the skewness of the posterior reaches {skewness:.3g}, and it is validated to {MOST_SKEWNESS}": skewness
            > MOST_SKEWNESS,
        }
        return [doubt for doubt, has_failed in checks.items() if has_failed]

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return β and ρ. Each coefficient gets its skewness by Cornish and Fisher's quadratic."""
        u = self.density.quantile(rng.random(count))
        roots, quadratic = self.at("root", u), np.clip(self.at("skewness", u), -1.5, 1.5) / 6
        sd = np.linalg.norm(roots, axis=2)
        z = np.einsum("dij,dj->di", roots, rng.standard_normal((count, self.p))) / sd
        z = z * np.sqrt(1 - 2 * quadratic**2) + quadratic * (np.clip(z, -FARTHEST, FARTHEST) ** 2 - 1)
        return self.at("mean", u) + sd * z, self.structure.link.backward(u)

    def held_out(self, u: Array) -> Array:
        """Return log p(y_i | the others, ρ), by u and area."""
        return np.minimum(self.at("held_out", u), 0)

    def cross_validate(self) -> HeldOut:
        mixture, places = Mixture(self.n), np.linspace(self.density.u[0], self.density.u[-1], 129)
        for log_weight, logs in zip(self.log_density(places), self.held_out(places)):
            chance = np.exp(logs)
            mean = np.where(self.y == 1, chance, 1 - chance)
            pit = self.y * (1 - chance) + chance / 2
            mixture.add(log_weight - logs, HeldOut(logs, mean, mean * (1 - mean), pit, chance))
        return mixture.result()


def _spline(nodes: dict[float, Node], name: str) -> CubicSpline:
    return CubicSpline(sorted(nodes), [getattr(nodes[u], name) for u in sorted(nodes)])
