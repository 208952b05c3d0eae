"""What `drsls inspect` and the report say of a history's forecasts."""

from typing import Any

import numpy as np

from .forecasts import Forecasts
from .problem import PlanningProblem

FORECAST_HEADERS = {
    "column": "disturbance",
    "mean": "mean",
    "spread": "standard deviation",
    "error": "rms error a step ahead",
    "forecast": "forecast by",
}


def forecast_rows(problem: PlanningProblem) -> list[dict[str, Any]]:
    """For each disturbance: its size, and how it is forecast and how well. A catalogue's are those of its total."""
    history = problem.history.total()
    forecasts = (
        Forecasts.of(history, problem.brief.horizon, problem.brief.cover) if problem.is_catalogue else problem.forecasts
    )
    values = np.ma.masked_invalid(history.table[0])
    return [
        {
            "column": name,
            "mean": float(values[:, d].mean()),
            "spread": float(values[:, d].std()),
            "error": forecasts.forecasters[d].rms_error(),
            "forecast": "your column" if np.isfinite(history.forecasts[..., d]).any() else forecasts.describe(d),
        }
        for d, name in enumerate(history.disturbances)
    ]


def describe_history(problem: PlanningProblem) -> str:
    history = problem.history
    calendar = problem.history.calendar
    items = f"{len(history.table):,} items, over " if problem.is_catalogue else ""
    clock = f" of {calendar.describe()}, from {calendar.label(history.first)} to {calendar.label(history.end - 1)}"
    return f"The history has {items}{history.steps:,} steps{clock if calendar.unit != 'row' else ''}."
