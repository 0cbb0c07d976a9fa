"""Intrinsic fields, held exactly to their constraints."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from pytensor.tensor import TensorLike
from scipy import fft

from carpm.base import Array, CarpmError, Sparse, check_count
from carpm.compat import Tensor
from carpm.distributions.base import CarpmDistribution
from carpm.distributions.gmrf import GMRF
from carpm.distributions.on_graph import GraphDistribution
from carpm.linalg.eigenbasis import laplacian
from carpm.linalg.links import LogitLink
from carpm.linalg.nullspace import NullSpace
from carpm.neighbors import GraphLike, Lattice, Matrix, as_neighbors
from carpm.ops.expressions import inside
from carpm.structures.intrinsic import IntrinsicStructure, colour, constraints_of, null_space_of


class IntrinsicField(GMRF):
    ndims_params = (1, 0)

    def __init__(self, name: str, structure: IntrinsicStructure, scale: bool) -> None:
        if not structure.rank and not scale:
            raise CarpmError(f"No area has a neighbour, so {name} is zero. Widen the neighbourhoods.")
        self.name, self.structure = name, structure.scaled() if scale else structure
        self.shape, self.terms, self.null = (structure.n,), [self.structure.matrix], null_space_of(self.structure)

    def coefficients(self) -> list[float]:  # type: ignore[override]
        return [1.0]

    def logdet(self) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        return pt.as_tensor(np.array(True)), pt.as_tensor(np.float64(self.structure.logdet))

    def constraints(self) -> tuple[Sparse, Array]:
        return constraints_of(self.structure)

    def standard_draw(self, rng: np.random.Generator) -> Array:  # type: ignore[override]
        return colour(self.structure, rng.standard_normal(self.shape))


class AnisotropicField(GMRF):
    name = "AnisotropicICAR"

    def __init__(self, rows: int, cols: int) -> None:
        check_count("rows", rows, 2)
        check_count("cols", cols, 2)
        self.shape = (rows * cols,)
        self.terms = [sp.csr_array(2 * laplacian(axis)) for axis in Lattice(rows, cols, False, False).axes()]
        self.null = NullSpace.of_components(np.zeros(self.shape, dtype=int), np.ones(self.shape, dtype=bool))
        # The cosine transform diagonalises both terms. The first cosine is the null direction.
        down, across = np.meshgrid(*(4 - 4 * np.cos(np.pi * np.arange(m) / m) for m in (rows, cols)), indexing="ij")
        self.grid, self.across, self.down = (rows, cols), across.ravel()[1:], down.ravel()[1:]

    def constraints(self) -> tuple[Sparse, Array]:
        return sp.csr_array(np.ones((1, *self.shape))), np.zeros(1, dtype=int)

    def coefficients(self, weight: Any) -> list[Any]:  # type: ignore[override]
        return [weight, 1 - weight]

    def logdet(self, weight: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        valid, weight = inside(LogitLink(0.0, 1.0), weight)
        return valid, pt.log(self._eigenvalues(weight[..., None])).sum(axis=-1)

    def standard_draw(self, rng: np.random.Generator, weight: Array) -> Array:  # type: ignore[override]
        if not 0 < weight < 1:
            raise CarpmError(f"weight must be strictly between 0 and 1, not {weight}.")
        coordinates = np.append(0, rng.standard_normal(self.rank) / np.sqrt(self._eigenvalues(weight)))
        return fft.idctn(coordinates.reshape(self.grid), norm="ortho").ravel()

    def _eigenvalues(self, weight: Any) -> Any:
        return weight * self.across + (1 - weight) * self.down


class IntrinsicGMRF(CarpmDistribution):
    """The singular Gaussian N(0, σ²R⁺), with no part in R's null space.

    Its density, on that subspace of dimension r, is (2πσ²)^(−r/2) det(R)^½ exp(−x'Rx/2σ²), with
    the generalised determinant. Under NUTS a transform meets the constraints exactly.

    Parameters
    ----------
    structure : IntrinsicStructure or matrix
    sigma : tensor_like
    scale : bool
        Scale R so that the geometric mean of the variances is σ².
    null_space : two-dimensional array, optional
        Needed if `structure` is a bare matrix.

    References
    ----------
    Held and Rue (2010), section 13.4; Sørbye and Rue (2014).
    """

    @classmethod
    def dist(
        cls,
        structure: IntrinsicStructure | Matrix,
        sigma: TensorLike = 1,
        scale: bool = False,
        *,
        null_space: Matrix | None = None,
        **kwargs: Any,
    ) -> Tensor:
        if isinstance(structure, IntrinsicStructure) == (null_space is not None):
            raise CarpmError("Pass an IntrinsicStructure, or a matrix together with null_space=.")
        if not isinstance(structure, IntrinsicStructure):
            structure = IntrinsicStructure(structure, null_space)
        return cls.from_law(IntrinsicField("IntrinsicGMRF", structure, scale), [np.zeros(1), sigma], **kwargs)


class ICAR(GraphDistribution):
    """The intrinsic CAR field N(0, σ²H⁺), with H the graph Laplacian: `IntrinsicGMRF` on a graph.

    It sums to exactly zero in each component, so an island is 0.

    Parameters
    ----------
    W : Neighbors, or anything that it takes
    sigma : tensor_like
    scale : bool
        Make each component's geometric mean variance σ², and an island N(0, σ²).

    References
    ----------
    Keefe, Ferreira and Franck (2019); Freni-Sterrantino, Ventrucci and Rue (2018).
    """

    @classmethod
    def dist(cls, W: GraphLike, sigma: TensorLike = 1, scale: bool = False, **kwargs: Any) -> Tensor:
        graph = as_neighbors(W)
        law = IntrinsicField("ICAR", IntrinsicStructure.from_graph(graph), scale)
        return cls.from_law(law, [np.zeros(1), sigma], graph, **kwargs)


class AnisotropicICAR(CarpmDistribution):
    """A sum-zero intrinsic field on a grid, smoother along one axis than along the other.

    In the interior, a cell's conditional mean is `weight` times the mean of its two neighbours in
    the row plus 1 − `weight` times that in the column, and its conditional variance is σ²/4. A weight
    of ½ gives `ICAR` on the rook lattice. Values run row by row.

    Parameters
    ----------
    rows, cols : int
    weight : tensor_like
        Strictly between 0 and 1.
    sigma : tensor_like

    References
    ----------
    Held and Rue (2010), section 13.4.3.
    """

    @classmethod
    def dist(cls, rows: int, cols: int, weight: TensorLike, sigma: TensorLike = 1, **kwargs: Any) -> Tensor:
        return cls.from_law(AnisotropicField(rows, cols), [np.zeros(1), sigma, weight], **kwargs)
