"""Fit a model that was written by hand, by expectation propagation at importance-weighted values of θ."""

import time
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from carpm import compat
from carpm.base import Array, CarpmError, listing, require_memory, track, warn
from carpm.compat import Fit
from carpm.graph.evaluation import Declined
from carpm.graph.reader import read
from carpm.hyperparameters.importance import (
    MOST_ROUNDS,
    POINTS_PER_ROUND,
    WeightedPoints,
    find_modes,
    importance_sample,
)
from carpm.inference import fits
from carpm.inference.approximate import warn_of
from carpm.inference.pointwise import dims_of
from carpm.latent.general import Solver

EFFECTIVE_SIZE, LEAST_EFFECTIVE_SIZE = 600, 300  # of the values of θ: the aim, and what raises no doubt


class _Draws(NamedTuple):
    samples: dict[str, Array]
    effective_size: float
    doubts: list[str]


def own_fit(model: pm.Model, shape: tuple[int, int], rng: np.random.Generator, options: dict[str, Any]) -> Fit:
    if options:
        warn(f"Expectation propagation takes no {listing(options)} here. Leave that out, or pass method='nuts'.")
    start = time.perf_counter()
    found, like = _draws(model, shape[0] * shape[1], rng), {"chain": range(shape[0]), "draw": range(shape[1])}
    variables = {name: (values, dims_of(model, name, values.ndim - 1)) for name, values in found.samples.items()}
    attrs = {"inference_library": "carpm", "sampling_time": time.perf_counter() - start}
    attrs |= {"approximation": "expectation propagation", "doubts": "; ".join(found.doubts)}
    attrs |= {"effective_size": found.effective_size}
    observed = {rv.name: fits.observed_values(model, rv) for rv in model.observed_RVs}
    constants = {v.name: v.get_value() for v in model.data_vars if v.name not in observed}
    groups = {"posterior": _labelled(model, variables, like).assign_attrs(attrs)}
    for group, arrays in (("observed_data", observed), ("constant_data", constants)):
        data = {
            name: (np.array(values)[None], dims_of(model, name, np.ndim(values))) for name, values in arrays.items()
        }
        if data:
            groups[group] = _labelled(model, data, {"chain": [0], "draw": [0]}).isel(chain=0, draw=0, drop=True)
    warn_of(found.doubts)
    return compat.new_fit(groups)


def _labelled(model: pm.Model, variables: dict[str, Any], like: dict[str, Any]) -> xr.Dataset:
    """A dimension with no labels is numbered, as in PyMC's own fits."""
    dataset = fits.dataset(variables, model.coords, like)
    return dataset.assign_coords(
        {dim: np.arange(size) for dim, size in dataset.sizes.items() if dim not in dataset.coords}
    )


def _draws(model: pm.Model, count: int, rng: np.random.Generator) -> _Draws:
    """Draws that share a θ are adjacent, so that ArviZ's effective sample sizes allow for it."""
    try:
        reading = read(model)
    except Declined as cause:
        raise CarpmError(f"Expectation propagation cannot fit this model: {cause}. Use method='nuts'.") from None
    size = 16.0 * (MOST_ROUNDS * POINTS_PER_ROUND * reading.pattern.shape[0] + count * reading.walk.width)
    require_memory(size, "Expectation propagation for this model", "Write it with carpm.models.glmm.")
    with threadpool_limits(1):
        solver = Solver(reading.description())
        theta = _weighted_points(solver, rng)
        counts, best = theta.resampled(count, rng), theta.points[np.nanargmax(theta.log_densities)]
        given, at_best = _solved(solver, best)
        skewness = solver.skewness(at_best)
        doubts, parts = solver.doubts(at_best, given, skewness), []
        chosen = rng.permutation(np.flatnonzero(counts))
        for u, repeats in track(zip(theta.points[chosen], counts[chosen]), "Drawing", len(chosen)):
            values, x = reading.theta_at(u), solver.draws(_solved(solver, u)[1], repeats, skewness, rng)
            repeated = {rv: np.repeat(value[None], repeats, axis=0) for rv, value in zip(reading.theta, values)}
            parts.append(repeated | reading.latent_values(values, x))
    known = {rv: np.concatenate([part[rv] for part in parts]).astype(rv.dtype) for rv in parts[0]}
    known |= reading.derived_values(known, rng)
    if len(best) and (theta.effective_size < LEAST_EFFECTIVE_SIZE or theta.has_holes()):
        doubts.append("its points do not cover the posterior of the parameters well")
    samples = {v.name: known[v] for v in (*model.free_RVs, *model.deterministics)}
    return _Draws(samples, theta.effective_size if len(best) else count, doubts)


def _weighted_points(solver: Solver, rng: np.random.Generator) -> WeightedPoints:
    start = solver.model.start
    if not len(start):
        if not np.isfinite(solver.log_posterior(start[None])[0]):
            raise _no_posterior()
        return WeightedPoints(start[None], np.zeros(1), np.ones(1))
    if not (modes := find_modes(solver.log_posterior, start, solver.model.is_signed)):
        raise _no_posterior()
    try:
        return importance_sample(solver.log_posterior, modes, start, EFFECTIVE_SIZE, rng)
    except np.linalg.LinAlgError:  # too few of its points have any density
        raise _no_posterior() from None


def _solved(solver: Solver, u: Array) -> tuple:
    given = solver.model.given(u)
    if given is None or (found := solver.approximation(u, given)) is None:
        raise _no_posterior()
    return given, found


def _no_posterior() -> CarpmError:
    return CarpmError(
        "Expectation propagation found no posterior for this model. It may be improper, or its likelihood may not be "
        "defined for every value of its predictor. Give each variable a proper prior, or use method='nuts'."
    )
