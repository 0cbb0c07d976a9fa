"""Check a reading against `model.logp`."""

import numpy as np

from carpm.base import Array
from carpm.compat import Tensor
from carpm.graph.evaluation import Declined, unconstrained
from carpm.graph.reading import Reading
from carpm.graph.theta import LogDensities
from carpm.graph.variables import LatentValues
from carpm.ops.interpreter import Interpreted


class Check:
    """At any θ, a random x must give the likelihood that `model.logp` does, and change each prior as it does."""

    def __init__(self, reading: Reading, terms: dict[Tensor, Tensor]) -> None:
        model, free = reading.model, [*reading.theta.rvs, *reading.latent]
        self.reading, self.latent = reading, LatentValues(reading)
        self.priors = [rv for rv in reading.latent if rv not in reading.factors]
        self.factors = [*self.priors, *reading.factors]
        self.logp = LogDensities([model.rvs_to_values[rv] for rv in free], [terms[factor] for factor in self.factors])
        values = reading.with_data([unconstrained(model, rv) for rv in reading.latent])
        self.unconstrained = Interpreted(free, values, free)

    def __call__(self, u: Array) -> None:
        rng, is_valid = np.random.default_rng(1), np.isfinite(self.reading.half_logdet(u))
        if not any(self._has_passed(point, rng) for point in u[is_valid]):
            raise Declined("it has no density near its initial values; priors nearer the data would give it some")

    def _has_passed(self, u: Array, rng: np.random.Generator) -> bool:
        """Say whether there was a density to compare. A difference raises `Declined`."""
        reading, model, three = self.reading, self.reading.description, np.tile(u, (3, 1))
        (x, forms), ((offset,), (auxiliary,)) = self._random_values(u, rng), reading.offsets_and_auxiliaries(u[None])
        moves = model.predictor.times(reading.weights(u[None]).loadings[0], x)
        shrinkage = 0.3 / max(np.abs(moves).max(), 0.3)  # or a link might saturate
        latent = self.latent(three, np.outer(x, [0, 1, shrinkage]))
        values = self.unconstrained(*reading.theta.at(three), *latent.values())
        priors, rows = np.split(self.logp([*reading.theta.values(three), *values]), [len(self.priors)])
        if not np.isfinite(rows[:, 2]).all():
            return False
        with np.errstate(all="ignore"):
            densities = model.likelihood.log_density(offset + shrinkage * moves, auxiliary)
        parts = np.split(densities, np.cumsum([*reading.sizes.values()])[:-1])
        ours = [*(-forms[rv] / 2 for rv in self.priors), *(part.sum() for part in parts)]
        theirs = np.append(priors[:, 1] - priors[:, 0], rows[:, 2])
        tolerances = 1e-6 + np.append(1e-6 * np.abs(priors[:, 1]), [1e-8 * np.abs(part).sum() for part in parts])
        if (is_off := ~(np.abs(ours - theirs) <= tolerances)).any():
            name = self.factors[is_off.argmax()].name
            raise Declined(f"the density of {name} is not that of the latent Gaussian model that carpm read")
        return True

    def _random_values(self, u: Array, rng: np.random.Generator) -> tuple[Array, dict[Tensor, float]]:
        """Return an x that is the likeliest to give its variables' values, and each variable's x'Qx."""
        reading, coefficients = self.reading, iter(self.reading.weights(u[None]).coefficients)
        x, forms, first = rng.normal(size=reading.walk.width), {}, 0
        for rv, gaussian in reading.latent.items():
            gradient, start, size = np.zeros_like(x), first, reading.walk.point[rv].size
            for (count, law, _), own in zip(gaussian.innovations, coefficients):
                block, first = slice(first, first + count), first + count
                if law is not None:
                    x[block] = x[block] if law.null is None else law.null.project(x[block])
                    gradient[block] = sum(c * (M @ x[block]) for c, M in zip(own[0], law.terms))
            if first - start > size:  # it is a field plus independent values, which share its gradient
                deviation, main, rest = reading.walk.own[rv], slice(start, start + size), slice(start + size, first)
                A = deviation.terms.at(reading.function([deviation.loadings])(u[None])[0][0], len(x))
                x[rest] = gradient[rest] = A[:, rest].T @ (gradient[main] / A[:, main].diagonal())
            forms[rv] = float(x @ gradient)
        return x, forms
