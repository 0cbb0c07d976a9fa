"""How far Keefe's model is from independent data."""

import numpy as np
from numpy.typing import ArrayLike

from carpm.base import Array, CarpmError
from carpm.neighbors import GraphLike, as_neighbors
from carpm.structures.convolution import convolution


def kl_from_independence(W: GraphLike, tau_c: ArrayLike) -> Array:
    """The Kullback-Leibler divergence from independent data to Keefe's model with the same σ.

    Parameters
    ----------
    W : Neighbors, or anything that it takes
    tau_c : float or array
        Such as a fit's draws.

    Returns
    -------
    array
        For the whole map, in the shape of `tau_c`. Divide by the number of areas to compare maps.

    References
    ----------
    Keefe, Ferreira and Franck (2019), equation 26.
    """
    graph, tau_c = as_neighbors(W), np.asarray(tau_c, dtype=float)
    if not (np.isfinite(tau_c) & (tau_c > 0)).all():
        raise CarpmError("tau_c must be positive and finite.")
    model = convolution(graph, np.ones(graph.n, dtype=bool))
    return model.divergence(model.link.forward(tau_c))
