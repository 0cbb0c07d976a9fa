"""PyTensor Ops for log-determinants and prior densities.

Each function returns an Op from a scalar to a scalar, with an analytic gradient. The Ops run on the C,
Numba and JAX back ends and can be pickled. Outside the support their value is −inf. For a batch, use
``pytensor.tensor.vectorize``.
"""

from carpm.ops.scalar import car_reference, icar_reference, jeffreys, jeffreys_rule, log_determinant

__all__ = ["car_reference", "icar_reference", "jeffreys", "jeffreys_rule", "log_determinant"]
