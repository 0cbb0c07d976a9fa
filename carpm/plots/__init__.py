"""Plots, on Matplotlib axes that the caller may supply. Each returns its axes."""

from carpm.plots.charts import dependence, model_probabilities, term_curve
from carpm.plots.checks import calibration, moran_scatter
from carpm.plots.maps import choropleth, estimate_map, graph, period_maps

__all__ = [
    "calibration", "choropleth", "dependence", "estimate_map", "graph", "model_probabilities", "moran_scatter",
    "period_maps", "term_curve",
]  # fmt: skip
