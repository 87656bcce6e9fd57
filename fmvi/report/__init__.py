"""Pictures of a fit."""

from fmvi.report.plots import plot_map, plot_weight_function, weight_function_figure

__all__ = ["plot_map", "plot_weight_function", "weight_function_figure"]
