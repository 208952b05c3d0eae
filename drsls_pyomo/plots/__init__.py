"""Plots. Each returns a Matplotlib figure, and leaves pyplot's state alone."""

from .closed_loop import plot_loop, plot_trajectories, plot_validation
from .designs import plot_gamma_search, plot_response, plot_solvers
from .logged import plot_curves, plot_data, plot_model

__all__ = [
    "plot_curves",
    "plot_data",
    "plot_gamma_search",
    "plot_loop",
    "plot_model",
    "plot_response",
    "plot_solvers",
    "plot_trajectories",
    "plot_validation",
]
