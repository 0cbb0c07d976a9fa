"""The neighbour graph: its sources, builders, files and spectrum."""

from carpm.neighbors.graph import Neighbors

__all__ = ["Neighbors"]
