"""Plots of ensembles and runs. Matplotlib is imported on first use."""

from xda.diagnostics.plots.ensemble import EnsemblePlots
from xda.diagnostics.plots.run import RunPlots

__all__ = ["EnsemblePlots", "RunPlots"]
