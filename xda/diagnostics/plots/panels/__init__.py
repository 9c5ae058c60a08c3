"""Each picture as the small arrays that it needs, still lazy, and a function that draws them."""

from xda.diagnostics.plots.panels.base import show
from xda.diagnostics.plots.panels.calibration import innovation_ratio, rank_histogram, scores
from xda.diagnostics.plots.panels.maps import error, increment, network_weight
from xda.diagnostics.plots.panels.values import ensemble

__all__ = ["ensemble", "error", "increment", "innovation_ratio", "network_weight", "rank_histogram", "scores", "show"]
