"""Plots. Each returns a Matplotlib figure, and leaves pyplot's state alone."""

from .design import plot_gamma_search, plot_response, plot_solvers
from .runs import plot_data, plot_trajectories, plot_validation

__all__ = [
    "plot_data",
    "plot_gamma_search",
    "plot_response",
    "plot_solvers",
    "plot_trajectories",
    "plot_validation",
]
