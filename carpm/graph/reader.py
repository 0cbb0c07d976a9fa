"""Split a model's variables into latent Gaussian ones and hyperparameters, and check the result.

Every Gaussian or flat variable starts as latent. Wherever the graph is not affine in them, or a row depends on two
predictors, the smaller set of variables becomes hyperparameters, and the graph is read again.
"""

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors, toposort

from carpm.base import Array, first_line, listing
from carpm.compat import Tensor
from carpm.graph.evaluation import Declined, Point, initial_point, rebuilt
from carpm.graph.gaussians import gaussian_of
from carpm.graph.reading import Reading
from carpm.graph.walk import NotLatent, Walk
from carpm.ops.interpreter import Interpreted

MOST_HYPERPARAMETERS = 20
CHECKS = 3


def read(model: pm.Model) -> Reading:
    """The model as a latent Gaussian one. It raises `Declined` for any other."""
    try:
        reading = _split(model)
        _check(reading)
    except (Declined, MemoryError):
        raise
    except Exception as error:  # a graph may hold any operation, and NUTS may still be able to run it
        raise Declined(f"its graph could not be evaluated ({first_line(error)})") from error
    return reading


def _split(model: pm.Model) -> Reading:
    needed = set(ancestors([*model.observed_RVs, *model.potentials]))
    outputs = (output for node in toposort(model.free_RVs) for output in node.outputs)
    free = [rv for rv in outputs if rv in needed and rv in model.free_RVs]
    if discrete := [rv.name for rv in free if not rv.dtype.startswith("float")]:
        raise Declined(f"{listing(discrete)} is discrete")
    point = initial_point(model, free)
    reasons: dict[Tensor, str] = {}  # why a Gaussian variable is not latent
    latent = {rv: gaussian for rv in free if (gaussian := gaussian_of(model, rv, point))}
    while True:
        theta = [rv for rv in free if rv not in latent]
        sizes = {rv: point.unconstrained(model, rv).size for rv in theta}
        if theta and (sum(sizes.values()) > MOST_HYPERPARAMETERS or not latent):
            rv = max(theta, key=lambda rv: (bool(latent) or rv in reasons, sizes[rv]))
            cause = f"cannot be latent, since {reasons[rv]}" if rv in reasons else "is no Gaussian that carpm knows"
            count = f"it has {sum(sizes.values()):,} hyperparameters, past the limit of {MOST_HYPERPARAMETERS}"
            raise Declined(f"{rv.name} {cause}, so {count if latent else 'no variable is latent'}")
        try:
            walk = Walk(model, latent, theta, point)
            if not walk.predictors:
                raise Declined("its data depend on no latent Gaussian variable")
            return Reading(model, latent, theta, walk, point)
        except NotLatent as moved:
            reasons |= dict.fromkeys(moved.variables, moved.reason)
            latent = {rv: gaussian for rv, gaussian in latent.items() if rv not in moved.variables}


def _check(reading: Reading) -> None:
    """At a few θ, a random x must change the reading's log density as it changes `model.logp`."""
    model, rng, free = reading.model, np.random.default_rng(1), [*reading.theta, *reading.latent]
    factors = [*reading.latent, *model.observed_RVs, *model.potentials]
    logp = Interpreted([model.rvs_to_values[rv] for rv in free], rebuilt([model.logp(factors)], {}))
    data, passed = {rv: reading.at_zero[rv].data for rv in model.observed_RVs}, 0
    for _ in range(10 * CHECKS):
        u = reading.start + rng.normal(0, 0.4, len(reading.start))
        if (given := reading.given(u)) is None:
            continue
        theta = dict(zip(reading.theta, reading.theta_at(u)))
        x, quadratic = _random_values(reading, Point(data | theta | _means(reading, theta)), rng)
        A = reading.pattern.copy()
        A.data = given.loadings
        shrinkage = 0.3 / max(np.abs(A @ x).max(), 0.3)  # or a link might saturate
        x, quadratic = shrinkage * x, shrinkage**2 * quadratic
        ours = given.log_density(given.offset + np.array([0 * given.offset, A @ x])).sum(axis=1) - [0, quadratic / 2]
        latent, theirs = reading.latent_values(list(theta.values()), np.column_stack([0 * x, x])), []
        for k in (0, 1):
            point = Point(data | theta | {rv: values[k] for rv, values in latent.items()})
            theirs.append(logp(*reading.values_at(u), *(point.unconstrained(model, rv) for rv in reading.latent))[0])
        if not np.isfinite(theirs).all():
            continue
        tolerance = 1e-9 * np.abs(theirs).max() + 1e-6 * abs(theirs[1] - theirs[0])
        if not abs(np.diff(ours) - np.diff(theirs))[0] <= tolerance:
            names = listing([factor.name for factor in factors])
            raise Declined(f"the density of {names} is not that of the latent Gaussian model that carpm read")
        if (passed := passed + 1) == CHECKS:
            return
    raise Declined("it has no density near its initial values; priors that are nearer the data would give it some")


def _means(reading: Reading, theta: dict[Tensor, Array]) -> dict[Tensor, Array]:
    found = reading.latent_values(list(theta.values()), np.zeros((reading.walk.width, 1)))
    return {rv: values[0] for rv, values in found.items()}


def _random_values(reading: Reading, point: Point, rng: np.random.Generator) -> tuple[Array, float]:
    """An x, and x'Qx. It is Q⁺A'w, the likeliest x that gives its variables' values, so x'Qx is their own form."""
    parts, quadratic, first = [], 0.0, 0
    for rv, gaussian in reading.latent.items():
        own = reading.walk.own[rv]
        A = own.matrix(point[own.values], reading.walk.width)
        pull, x, form = A.T @ rng.normal(size=A.shape[0]), np.zeros(A.shape[1]), 0.0
        for size, law, theta in gaussian.innovations:
            block, first = slice(first, first + size), first + size
            x[block] = pull[block]
            if law is not None:
                x[block] = law.covariance_times(pull[block, None], *(point[value].item() for value in theta))[:, 0]
                form += x[block] @ pull[block]
        scale = 0.3 / max(np.abs(x).max(), np.abs(A @ x).max(), 1e-300)
        parts.append(scale * x)
        quadratic += scale**2 * form
    return np.sum(parts, axis=0), quadratic
