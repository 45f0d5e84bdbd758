"""Plots that take and return Matplotlib axes. Without axes, they draw on a new pyplot figure."""

from wpmec_pyomo.studies.plots._comparisons import plot_convergence, plot_profile
from wpmec_pyomo.studies.plots._solution import plot_bits, plot_energy, plot_solution, plot_timeline
from wpmec_pyomo.studies.plots._sweeps import plot_cdf, plot_impossible, plot_share, plot_sweep

__all__ = [
    "plot_bits",
    "plot_cdf",
    "plot_convergence",
    "plot_energy",
    "plot_impossible",
    "plot_profile",
    "plot_share",
    "plot_solution",
    "plot_sweep",
    "plot_timeline",
]
