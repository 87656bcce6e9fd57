"""Tables and pictures of a fit, and the report that holds them all."""

from fmvi.report.analysis import Analysis
from fmvi.report.data_plots import (
    plot_calibration,
    plot_class_curves,
    plot_class_size,
    plot_classes_by_y,
    plot_held_out_ranks,
    plot_histogram,
    plot_predictive_checks,
    plot_rootogram,
)
from fmvi.report.depth import functional_boxplot
from fmvi.report.fit_plots import plot_importance, plot_parameter, plot_patterns, plot_saliency, plot_trace, quantiles
from fmvi.report.page import write_report
from fmvi.report.plots import (
    plot_functional_boxplot,
    plot_map,
    plot_smooth,
    plot_weight_function,
    weight_function_figure,
)
from fmvi.report.records import plot_courses, plot_profiles, plot_survival, profiles, survival

__all__ = [
    "Analysis",
    "functional_boxplot",
    "plot_calibration",
    "plot_class_curves",
    "plot_class_size",
    "plot_classes_by_y",
    "plot_courses",
    "plot_functional_boxplot",
    "plot_held_out_ranks",
    "plot_histogram",
    "plot_importance",
    "plot_map",
    "plot_parameter",
    "plot_patterns",
    "plot_predictive_checks",
    "plot_profiles",
    "plot_rootogram",
    "plot_saliency",
    "plot_smooth",
    "plot_survival",
    "plot_trace",
    "plot_weight_function",
    "profiles",
    "quantiles",
    "survival",
    "weight_function_figure",
    "write_report",
]
