"""Simulated demand, and two stock problems."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import drsls_pyomo as drsls


def demand(days, seed=0, season=0.0, memory=0.0):
    surprises = lfilter([1], [1, -memory], 8 * (np.random.default_rng(seed).gamma(4, 1, days) - 4))
    values = 100 + season * np.cos(2 * np.pi * np.arange(days) / 7) + surprises
    return pd.Series(values, pd.date_range("2024-01-01", periods=days), name="demand")


def one_stock(history=None, **changes):
    settings = {
        "horizon": 7,
        "x0": [110],
        "u0": [100],
        "model": {"equations": {"stock": "stock + order[-2] - demand"}, "inputs": ["order"]},
        "cost": {"above": {"stock": 1}, "below": {"stock": 2}},
        "actuators": {"lower": {"order": 0}},
        "constraints": [{"name": "service", "beta": 0.2, "per_step": True, "lower": {"stock": 0}}],
    }
    return drsls.make_problem(demand(140) if history is None else history, **settings | changes)


def two_stocks(history=None, **changes):
    equations = {"warehouse": "warehouse + order[-2] - ship", "store": "store + ship[-1] - demand"}
    settings = {
        "horizon": 8,
        "x0": [50, 50],
        "u0": [[90, 100], [110, 100]],
        "model": {"equations": equations, "inputs": ["order", "ship"]},
        "cost": {"above": {"warehouse": 0.5, "store": 1}, "below": {"store": 9}},
        "actuators": {"lower": {"order": 0, "ship": 0}, "upper": {"order": 160}},
        "constraints": [{"name": "real", "hard": True, "lower": {"warehouse": 0}}],
    }
    return drsls.make_problem(demand(140) if history is None else history, **settings | changes)


LOST_SALES = {
    "flows": {"sold": "min(demand, stock + order[-2])", "lost": "demand - sold"},
    "equations": {"stock": "stock + order[-2] - sold"},
    "inputs": ["order"],
}
BACKLOG = {"above": {"stock": 1}, "below": {"stock": 9}}


def counts(days, mean=5.0, seed=0):
    sales = np.random.default_rng(seed).poisson(mean, days)
    return pd.Series(sales, pd.date_range("2024-01-01", periods=days), float, "demand")


def of_the_loop(problem, later):
    return drsls.backtest(problem, later).query("policy == 'loop'")


def run_shop(loop, sales, told=lambda day: {}, stock=110.0, transit=(100.0, 100.0), loses=False):
    """A plain simulation. Each row has the stock that ends its day, and `told(day)` has more for `step`."""
    transit, rows = list(transit), []
    for day, wanted in enumerate(sales):
        transit.append(loop.step([stock], **told(day))[0])
        order = transit[-1]
        stock += transit.pop(0) - wanted
        short = max(-stock, 0)
        stock += short * loses
        alarms = {alarm.kind for alarm in loop.alarms}
        rows.append({"order": order, "stock": stock, "short": short, "status": loop.status, "alarms": alarms})
    return pd.DataFrame(rows).assign(cost=lambda own: own.stock.clip(lower=0) + 9 * own.short)
