"""Split a model's variables into latent Gaussian ones and hyperparameters, and check the result.

Every Gaussian or flat variable starts as latent. Wherever the graph is not affine in them, or a row depends on two
predictors, the smaller set of variables becomes hyperparameters, and the graph is read again.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.traversal import ancestors, toposort

from carpm.base import first_line, listing
from carpm.compat import Tensor
from carpm.graph.check import Check
from carpm.graph.evaluation import Declined, initial_point, unconstrained
from carpm.graph.gaussians import gaussian_of
from carpm.graph.reading import Reading
from carpm.graph.theta import Hyperparameters
from carpm.graph.walk import NotLatent, Walk, unsummed

MOST_HYPERPARAMETERS = 20


def read(model: pm.Model) -> Reading:
    """Return the model as a latent Gaussian one, or raise `Declined`."""
    try:
        with pytensor.config.change_flags(floatX="float64"):
            needed = set(ancestors([*model.observed_RVs, *model.potentials]))
            outputs = (output for node in toposort(model.free_RVs) for output in node.outputs)
            free = [rv for rv in outputs if rv in needed and rv in model.free_RVs]
            factors = [*free, *model.observed_RVs, *model.potentials]
            terms = cache(lambda: dict(zip(factors, model.logp(factors, sum=False))))
            reading = _split(model, free, terms)
            reading.check = Check(reading, terms())
            reading.check(reading.theta.probes + 0.1)
    except (Declined, MemoryError):
        raise
    except Exception as error:  # a graph may hold any operation, and NUTS may still be able to run it
        raise Declined(f"its graph could not be evaluated ({first_line(error)})") from error
    return reading


def _split(model: pm.Model, free: list[Tensor], terms: Callable[[], dict[Tensor, Tensor]]) -> Reading:
    if odd := [rv for rv in free if rv.dtype != "float64"]:
        raise Declined(f"{odd[0].name} is {'in single precision' if odd[0].dtype == 'float32' else 'discrete'}")
    if scaled := [rv.name for rv in model.observed_RVs if type(rv.owner.op).__name__ == "MinibatchRandomVariable"]:
        raise Declined(f"{listing(scaled)} is a minibatch")
    point = initial_point(model, free)
    reasons: dict[Tensor, str] = {}  # why a Gaussian variable is not latent
    latent = {rv: gaussian for rv in free if (gaussian := gaussian_of(model, rv, point))}
    while True:
        theta = [rv for rv in free if rv not in latent]
        sizes = {rv: np.size(point[unconstrained(model, rv)]) for rv in theta}
        if theta and (sum(sizes.values()) > MOST_HYPERPARAMETERS or not latent):
            rv = max(theta, key=lambda rv: (bool(latent) or rv in reasons, sizes[rv]))
            cause = f"cannot be latent, since {reasons[rv]}" if rv in reasons else "is no Gaussian that carpm knows"
            count = f"it has {sum(sizes.values()):,} hyperparameters, past the limit of {MOST_HYPERPARAMETERS}"
            raise Declined(f"{rv.name} {cause}, so {count if latent else 'no variable is latent'}")
        try:
            walk = Walk(model, latent, theta, point)
            if not walk.predictors:
                raise Declined("its data depend on no latent Gaussian variable")
            of_theta = [potential for potential in model.potentials if unsummed(potential) not in walk.behind]
            hyperparameters = Hyperparameters(model, theta, {v: terms()[v] for v in (*theta, *of_theta)}, point)
            potentials = [potential for potential in model.potentials if potential not in of_theta]
            return Reading(latent, hyperparameters, walk, [*model.observed_RVs, *potentials, *walk.heavy_tailed])
        except NotLatent as moved:
            reasons |= dict.fromkeys(moved.variables, moved.reason)
            latent = {rv: gaussian for rv, gaussian in latent.items() if rv not in moved.variables}
