"""The neighbour graph: its sources, builders, files and spectrum."""

from carpm.neighbors.antimeridian import centroids
from carpm.neighbors.components import SCALED, SEPARATE, SUM_ZERO, warn_of_components
from carpm.neighbors.geometry import Lattice, link_gaps
from carpm.neighbors.graph import GraphLike, Graphs, KINDS, Neighbors, ROW_NUMBERS, adjacency_of, as_neighbors
from carpm.neighbors.graph import provenance_of, renamed, require_symmetric, reweighted
from carpm.neighbors.ids import as_coordinate, as_index, as_table_index, canonical_ranks, locate, needs_text
from carpm.neighbors.sources import Matrix, indicators, read_only
from carpm.neighbors.spectrum import degrees, normalized

__all__ = ["Neighbors"]
