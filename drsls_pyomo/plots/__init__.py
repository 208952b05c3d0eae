"""Plots. Each returns a Matplotlib figure, and leaves pyplot's state alone."""

from .closed_loop import plot_loop, plot_trajectories, plot_validation
from .designs import plot_gamma_search, plot_response, plot_solvers
from .logged import plot_curves, plot_data, plot_model
from .planning import plot_backtest, plot_sweep

__all__ = [
    "plot_backtest",
    "plot_curves",
    "plot_data",
    "plot_gamma_search",
    "plot_loop",
    "plot_model",
    "plot_response",
    "plot_solvers",
    "plot_sweep",
    "plot_trajectories",
    "plot_validation",
]
