"""Names for the array types that appear in annotations."""

from typing import Any, TypeAlias

from numpy.random import Generator
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a SciPy sparse array
Tensor: TypeAlias = Any  # a PyTensor variable, or anything that converts to one
Fit: TypeAlias = Any  # InferenceData under ArviZ 0, DataTree under ArviZ 1
Seed: TypeAlias = int | Generator | None
