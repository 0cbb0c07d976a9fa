"""The changes of variable through which NUTS sees the parameters. None changes the posterior."""

from collections.abc import Callable

import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from carpm.compat import Tensor


class ConditionalTransform(Transform):
    """PyMC passes a transform all of a variable's inputs. The first two, its generator and size, are of no use."""

    name: str
    ndim_supp = 1
    # Each takes the value and then the parameters, by whatever names the subclass gives them.
    to_sampler: Callable[..., Tensor]
    from_sampler: Callable[..., Tensor]
    log_jacobian: Callable[..., Tensor]  # of `from_sampler`

    def forward(self, value: Tensor, rng: object, size: object, *parameters: Tensor) -> Tensor:
        if getattr(value.tag, "is_at_origin", False) and None not in value.type.shape:
            return self.origin(value)  # which spares compiling the way there and back
        return self.to_sampler(value, *parameters)

    def origin(self, value: Tensor) -> Tensor:
        return pt.zeros(value.type.shape, value.dtype)

    def backward(self, value: Tensor, rng: object, size: object, *parameters: Tensor) -> Tensor:
        return self.from_sampler(value, *parameters)

    def log_jac_det(self, value: Tensor, rng: object, size: object, *parameters: Tensor) -> Tensor:
        return self.log_jacobian(value, *parameters)
