"""The loop beside statsforecast's AutoETS and Theta, on the simulated demands of drift.py.

Each peer is told the season, and is fitted again after four cycles of it, or after a year of months. It orders up to
its forecast of the lead time, plus the newsvendor's quantile of its own past errors. Install statsforecast first,
in an environment of its own, since it needs an older pandas.

Usage: python benchmarks/forecasters.py
"""

import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import drift
import numpy as np
import pandas as pd
from common import machine, show
from statsforecast.models import AutoETS, AutoTheta


def peer(kind: Any, series: pd.Series, first: int, period: int, lead: int) -> Callable[..., Any]:
    demand = series.to_numpy()
    start = max(first // 2, 3 * period)
    refit = 4 * period if period == 7 else period
    forecast = np.full(len(demand), np.nan)
    for t in range(start, len(demand)):
        if (t - start) % refit == 0:
            model = kind(season_length=period).fit(demand[:t])
        forecast[t] = model.forward(demand[:t], h=lead + 1)["mean"].sum()
    errors = series.rolling(lead + 1).sum().shift(-lead).to_numpy() - forecast
    share = drift.BACKLOG / (drift.BACKLOG + 1)
    return drift.up_to(
        {
            t: forecast[t] + np.quantile(errors[max(start, t - first) : t - lead], share)
            for t in range(first, len(demand))
        }
    )


def looped(series: pd.Series, first: int, period: int, lead: int) -> Callable[..., Any]:
    return drift.product(series, first, lead, cost={"above": {"stock": 1}, "below": {"stock": drift.BACKLOG}})


def scored(make: Callable[..., Any], series: pd.Series, first: int, period: int, lead: int) -> tuple[float, float]:
    """The mean cost of a step, and the seconds for the whole run."""
    began = time.process_time()
    stocks = drift.stocks(make(series, first, period, lead), series.to_numpy(), first, lead)
    return np.maximum(stocks, -drift.BACKLOG * stocks).mean(), time.process_time() - began


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    rows = []
    for name, case in drift.cases(seed=0).items():
        ours = np.array(scored(looped, *case))
        row: dict[str, Any] = {"demand": name}
        for kind in (AutoETS, AutoTheta):
            cost, seconds = ours / scored(partial(peer, kind), *case)
            row |= {f"cost over {kind.__name__}": round(cost, 2), f"time over {kind.__name__}": round(seconds, 2)}
        rows.append(row)
    show(f"The loop over each peer ({machine()})", rows)
