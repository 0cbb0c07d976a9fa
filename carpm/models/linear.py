"""Build the PyMC model of a Gaussian regression under any structure."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator

from carpm.base.bases import orthonormal
from carpm.base.errors import CarpmError, listing
from carpm.base.types import Array, Sparse
from carpm.distributions.base import Block
from carpm.distributions.flat import Affine, Flat
from carpm.distributions.regression import FittedScale, Response, Sufficient, Whitened
from carpm.distributions.scalar import Dependence
from carpm.models.overrides import Overrides
from carpm.models.recipe import Labelled, Recipe, Samples, new_model
from carpm.posterior.exact import Parameters, Posterior
from carpm.posterior.maximum import Estimate, maximize
from carpm.posterior.moments import moment_orders
from carpm.posterior.per_area import latent
from carpm.posterior.priors import GammaPrecisions
from carpm.posterior.regression import Regression
from carpm.structures.autoregression import Conditional
from carpm.tables.design import Design


@dataclass(eq=False)
class Linear(Recipe):
    posterior: Posterior
    overrides: Overrides

    @property
    def regression(self) -> Regression:
        return self.posterior.regression

    def exact(self) -> Posterior:
        if self.overrides.given:
            raise CarpmError(
                f"With your own priors on {listing(self.overrides.given)} there is no closed-form posterior or "
                "evidence. Fit the model by NUTS, and compare it by leave-one-out."
            )
        return self.posterior

    def maximize(self, reml: bool) -> Estimate:
        return maximize(self.regression, reml)

    def null_precisions(self) -> Array | float:
        structure = self.regression.structure
        whole = getattr(structure, "whole", structure)
        return whole.scale if isinstance(whole, Conditional) else 1.0

    def adds_per_area(self) -> bool:
        return self.regression.structure.has_field or bool(self.design.predictable.any())

    def matrices(self) -> list[Sparse]:
        return super().matrices() if self.regression.structure.link.name else []

    def moment_orders(self) -> dict[str, float | pd.Series]:
        regression, prior, link = self.regression, self.posterior.prior, self.regression.structure.link
        paired, is_flat = link.name not in self.overrides, self.overrides.beta_is_flat
        # Given the dependence, σ² is inverse gamma and the rest is Student's t.
        freedom = regression.n - is_flat * regression.p + 2 * prior.shape * paired
        freedom = np.inf if "sigma" in self.overrides else freedom
        beta, areas = np.full(regression.p, freedom if is_flat else np.inf), np.full(len(self.design.ids), freedom)
        if link.name == "rho":
            near_bounds = moment_orders(regression, partial(self.overrides.rho_decay, link, prior))
            beta = np.minimum(beta, near_bounds.beta) if is_flat else beta
            areas = np.minimum(areas, near_bounds.areas)
        orders = {"sigma": freedom, "beta": pd.Series(beta, self.design.coefficients)}
        orders["y_missing"] = pd.Series(areas, self.design.ids)[self.design.over_areas(self.design.predictable, False)]
        if link.name == "tau_c" and paired:
            # The likelihood is flat as τ → ∞, where the reference prior falls only as τ⁻².
            tau_c = self.posterior.freedom / 2 + prior.noise[0] if isinstance(prior, GammaPrecisions) else 1
            orders |= {"tau_c": tau_c, "spatial": freedom}
        return orders

    def predictions(self, samples: Samples, rng: Generator, per_area: bool) -> dict[str, Labelled]:
        design, structure = self.design, self.regression.structure
        wanted = design.over_areas(design.predictable, False)
        if not wanted.any() and not (per_area and structure.has_field):
            return {}
        found = latent(self.regression, parameters_of(self.regression, samples), rng, per_area)
        results = {"spatial": (found["spatial"], "area", design.ids)} if "spatial" in found else {}
        if wanted.any():
            results["y_missing"] = (
                found["missing"][:, wanted[~structure.observed]],
                "missing_area",
                design.ids[wanted],
            )
        return results

    def residuals(self, samples: Samples, rng: Generator) -> tuple[Array, Array, Array]:
        regression, structure = self.regression, self.regression.structure
        # With σ = 0 a simulation is the mean, which in a lag model is not Xβ.
        mean, replicate = np.stack(
            [
                structure.simulate(u, np.tile(regression.X @ beta, (2, 1)), np.array([0, sigma]), rng)
                for u, sigma, beta in zip(*parameters_of(regression, samples))
            ],
            axis=1,
        )[..., structure.observed]
        return regression.y[structure.observed] - mean, replicate - mean, np.flatnonzero(structure.observed)


def parameters_of(regression: Regression, samples: Samples) -> Parameters:
    link, sigma = regression.structure.link, samples["sigma"]
    u = link.position(samples[link.name]) if link.name else np.zeros(len(sigma))
    return Parameters(u, sigma, samples["beta"])


def rotation(X: Array, y: Array) -> Affine:
    """The least-squares fit and its spread, as the frame in which NUTS sees β."""
    basis, change, _ = orthonormal(X)
    fit = basis.T @ y
    return Affine(change @ fit, change * np.std(y - basis @ fit))


def assemble(template: str, design: Design, graph: Any, posterior: Posterior, priors: Any, **attrs: Any) -> pm.Model:
    regression, prior = posterior.regression, posterior.prior
    link, seen = regression.structure.link, regression.structure.observed
    overrides = Overrides(priors, ["beta", "sigma", *filter(None, [link.name])])
    if overrides.beta_is_flat and link.name not in overrides:
        posterior.check_proper()
    sufficient = Sufficient(regression)
    dim = "area" if seen.all() else "observed_area"
    with new_model(**{"coef": design.coefficients, "area": design.ids, dim: design.ids[seen]}) as model:
        dependence = pt.constant(0.0, dtype="float64")
        if link.name:
            dependence = overrides.add(link.name, lambda: Block.from_law(Dependence(prior), [0.0]), bounds=link.bounds)
        # The prior on σ belongs with the one on the dependence, so it falls back to 1/σ when that is replaced.
        paired = link.name not in overrides
        scale = FittedScale(sufficient, proper=paired and prior.conjugate)
        hyper = [prior.shape, prior.rate(dependence)] if paired else [0.0, 0.0]
        sigma = overrides.add("sigma", lambda: Block.from_law(scale, [*hyper, dependence]), bounds=(0, np.inf))
        flat = Flat((regression.p,), Whitened(sufficient), ndims=(0, 0))
        rotated = rotation(regression.X[seen], regression.y[seen]) if "beta" in overrides else None
        beta = overrides.add("beta", lambda: Block.from_law(flat, [sigma, dependence]), ("coef",), transform=rotated)
        y = Block.from_law(Response(template, sufficient), [beta, sigma, dependence])
        model.register_rv(y, "y", observed=regression.y[seen], dims=(dim,))
    if link.name:
        attrs["prior"] = "custom" if link.name in overrides else prior.name
    return Linear(template, design, graph, attrs, posterior, overrides).attach(model)
