"""First-order autoregressions on a circle or a torus, by FFT."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft

from carpm.base import Array, CarpmError


def frequency_responses(shape: Sequence[int]) -> list[Array]:
    """For each axis, the transform of "the sum of the two neighbours along it", shaped to broadcast."""
    stencils = [np.bincount([1, length - 1], minlength=length) for length in shape]
    return np.meshgrid(*(fft.fft(stencil).real for stencil in stencils), indexing="ij", sparse=True)  # type: ignore[return-value]


def spectrum(shape: Sequence[int], coefficients: Sequence[Any]) -> Array:
    """The eigenvalues of the precision matrix, given one coefficient for each axis."""
    values = 1 - sum(c * wave for c, wave in zip(coefficients, frequency_responses(shape)))
    if not np.min(values) > 0:
        raise CarpmError("These coefficients give no valid field. Move them toward zero.")
    return np.asarray(values)


def autocovariance(shape: Sequence[int], coefficients: Sequence[Any]) -> Array:
    return fft.ifftn(1 / spectrum(shape, coefficients)).real


def draw(shape: Sequence[int], coefficients: Sequence[Any], rng: np.random.Generator) -> Array:
    half = spectrum(shape, coefficients)[..., : shape[-1] // 2 + 1]
    return fft.irfftn(fft.rfftn(rng.standard_normal(shape)) / np.sqrt(half), shape).ravel()
