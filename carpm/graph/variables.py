"""Turn draws of θ and x into the model's own variables."""

import numpy as np

from carpm.base import Array
from carpm.compat import Tensor
from carpm.graph.evaluation import Simulator
from carpm.graph.reading import Reading


class LatentValues:
    """Each latent variable is its mean at θ plus a linear map of x. Its results have a first axis of draws."""

    def __init__(self, reading: Reading) -> None:
        self.maps = {rv: reading.walk.linear[rv] for rv in reading.latent}
        self.loadings = reading.function([linear.loadings for linear in self.maps.values()])
        means = {rv: reading.simplified(rv) for rv in self.maps}
        self.means = {rv: reading.function([mean]) for rv, mean in means.items() if np.any(getattr(mean, "data", 1))}

    def __call__(self, u: Array, x: Array, loadings: list[Array] | None = None) -> dict[Tensor, Array]:
        """x has a column for each row of u. The `loadings` there may be known already."""
        values = {}
        for (rv, linear), own in zip(self.maps.items(), loadings or self.loadings(u)):
            deviations = linear.terms.times(own.T, x).T.reshape(len(u), *linear.shape)
            values[rv] = deviations + self.means[rv](u)[0] if rv in self.means else deviations
        return values


class Variables:
    """Every variable and deterministic, at some draws of θ. Those on which no data depend are drawn here."""

    def __init__(self, reading: Reading, u: Array) -> None:
        self.u, self.latent, model = u, LatentValues(reading), reading.model
        self.theta, self.loadings = reading.theta.at(u), self.latent.loadings(u)
        self.known, self.wanted = [*reading.theta.rvs, *reading.latent], [*model.free_RVs, *model.deterministics]
        self.function = Simulator(self.known, reading.with_data(self.wanted), self.known)

    def __call__(self, draws: Array, x: Array, rng: np.random.Generator) -> dict[str, Array]:
        """x has a column for each of these draws."""
        latent = self.latent(self.u[draws], x, [values[draws] for values in self.loadings])
        results = self.function(*(values[draws] for values in self.theta), *latent.values(), rng)
        return {variable.name: values for variable, values in zip(self.wanted, results)}
