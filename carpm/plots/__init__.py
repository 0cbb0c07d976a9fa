"""Plots, on Matplotlib axes that the caller may supply. Each returns its axes."""

from carpm.plots.charts import dependence, model_probabilities, moran_scatter
from carpm.plots.maps import choropleth, estimate_map, graph

__all__ = ["choropleth", "dependence", "estimate_map", "graph", "model_probabilities", "moran_scatter"]
