"""The neighbour graph: its sources, builders, files and spectrum."""

from carpm.neighbors.antimeridian import centroids
from carpm.neighbors.components import PARTS, Parts, parts_of, warn_of_components
from carpm.neighbors.geometry import Lattice, link_gaps
from carpm.neighbors.graph import GraphLike, Graphs, KINDS, Neighbors, ROW_NUMBERS, adjacency_of, as_neighbors
from carpm.neighbors.graph import from_file, provenance_of, renamed, require_symmetric, reweighted, unfinished_file
from carpm.neighbors.ids import CENSUS_PREFIX, as_coordinate, as_index, as_table_index, canonical_ranks, locate
from carpm.neighbors.ids import could_be_row_numbers, id_keys, key_places, level_order, needs_text, with_levels_like
from carpm.neighbors.reading import read as read_graph_file
from carpm.neighbors.sources import Matrix, indicators, read_only
from carpm.neighbors.spectrum import degrees, normalized, row_standardized

__all__ = ["Neighbors"]
