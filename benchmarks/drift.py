"""One stock under demand that does not stay as it was. All demand here is simulated.

The baseline is base stock on exponential smoothing, whose form and constants are chosen on the history. `python
benchmarks/drift.py` prints the loop's cost over the baseline's. It then replaces the backlog's price by a CVaR limit,
and prints the CVaR that came about (0 or less keeps the limit) and the stock over the least that would have kept it.
"""

import itertools
import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import drsls_pyomo as drsls

BACKLOG = 9.0
BETA = 0.1
DAMPING = 0.95


def holt_winters(demand: Any, first: int, period: int, cover: int) -> tuple[np.ndarray, int]:
    """For each step, the forecast of the next `cover` steps' total, by the member of a grid that did best on
    the history.
    """
    seasonal = (0.03, 0.1) if period == 7 else (0.15, 0.4)
    grid = [
        *itertools.product((0.01, 0.03, 0.1, 0.25, 0.5), (0, 0.1), seasonal, (False, True)),
        *itertools.product((0.003, 0.01, 0.03, 0.1, 0.25, 0.5), (0, 0.1), [0], [False]),
    ]
    alpha, beta, gamma, multiplies = map(np.array, zip(*grid, strict=False))
    start = 8 * period if period == 7 else period
    base = demand[:start].mean()
    profile = demand[:start].reshape(-1, period).mean(axis=0)
    season = np.where(multiplies[:, None], np.maximum(profile / base, 0.05), (profile - base) * (gamma > 0)[:, None])
    level = np.full(len(grid), base)
    trend = np.zeros(len(grid))
    reach = np.cumsum(DAMPING ** np.arange(1, cover + 1))
    ahead = np.empty((len(demand), cover, len(grid)))
    for t, sales in enumerate(demand):
        levels = level + reach[:, None] * trend
        seasons = season[:, (t + np.arange(cover)) % period].T
        ahead[t] = np.where(multiplies, levels * seasons, levels + seasons)
        error = sales - ahead[t, 0]
        shift = np.where(multiplies, error / np.maximum(seasons[0], 0.05), error)
        level = levels[0] + alpha * shift
        trend = DAMPING * trend + alpha * beta * shift
        season[:, t % period] += (
            gamma * (1 - alpha) * np.where(multiplies, error / np.maximum(levels[0], 1e-3 * base), error)
        )
    best = np.argmin(np.mean((ahead[start:first, 0] - demand[start:first, None]) ** 2, axis=0))
    return ahead[:, :, best].sum(axis=1), start


def stocks(policy: Callable[..., Any], demand: Any, first: int, lead: int) -> np.ndarray:
    """The stock after each step that an order could reach. policy(step, stock, in transit) gives the order."""
    usual = demand[first - 4 : first].mean()
    stock, transit, found = 0.3 * usual, [usual] * lead, []
    for t in range(first, len(demand)):
        transit.append(max(policy(t, stock, transit), 0))
        stock += transit.pop(0) - demand[t]
        found.append(stock)
    return np.array(found[lead + 1 :])


def up_to(targets: Any) -> Callable[..., Any]:
    return lambda t, stock, transit: targets[t] - stock - sum(transit)


def cvar(losses: np.ndarray) -> Any:
    edge = np.quantile(losses, 1 - BETA)
    return edge + np.maximum(losses - edge, 0).mean() / BETA


def product(series: pd.Series, first: int, lead: int, **task: Any) -> Callable[..., Any]:
    """The loop, told the balance and the history."""
    usual = series[first - 4 : first].mean()
    problem = drsls.make_problem(
        drsls.read_logs(series[:first].to_frame("demand"), disturbances=["demand"]),
        horizon=lead + 5,
        model={"equations": {"stock": f"stock + order[-{lead}] - demand"}, "inputs": ["order"]},
        actuators={"lower": {"order": 0}},
        x0=[0.3 * usual],
        u0=[usual],
        **task,
    )
    loop = drsls.Loop(problem)
    return lambda t, stock, transit: loop.step({"stock": stock})[0]


def forecast_errors(demand: Any, first: int, period: int, lead: int) -> tuple[np.ndarray, np.ndarray, int]:
    forecast, start = holt_winters(demand, first, period, lead + 1)
    totals = pd.Series(demand).rolling(lead + 1).sum().shift(-lead).to_numpy()
    return forecast, totals - forecast, start


def cost_ratio(series: pd.Series, first: int, period: int, lead: int) -> float:
    """The product's holding and backlog cost over the baseline's."""
    demand = series.to_numpy()
    forecast, errors, start = forecast_errors(demand, first, period, lead)
    window = max(first - start, 30)
    targets = {
        t: forecast[t] + np.quantile(errors[max(start, t - lead - 1 - window) : t - lead], BACKLOG / (BACKLOG + 1))
        for t in range(first, len(demand))
    }
    ours = product(series, first, lead, cost={"above": {"stock": 1}, "below": {"stock": BACKLOG}})
    costs = [
        np.mean(np.maximum(run, -BACKLOG * run))
        for run in (stocks(policy, demand, first, lead) for policy in (ours, up_to(targets)))
    ]
    return costs[0] / costs[1]


def service(series: pd.Series, first: int, period: int, lead: int) -> tuple[float, float]:
    """The CVaR of the backlog in the baseline's standard errors, and the mean stock over that of the baseline
    with a safety stock set in hindsight.
    """
    demand = series.to_numpy()
    forecast, errors, _ = forecast_errors(demand, first, period, lead)
    scatter = np.nanstd(errors[first:])
    tried = (stocks(up_to(forecast + factor * scatter), demand, first, lead) for factor in np.arange(0.5, 8, 0.05))
    least = next(run for run in tried if cvar(-run) <= 0)
    limit = {"name": "service", "beta": BETA, "per_step": True, "lower": {"stock": 0}}
    run = stocks(product(series, first, lead, cost={"above": {"stock": 1}}, constraints=[limit]), demand, first, lead)
    return cvar(-run) / scatter, np.maximum(run, 0).mean() / np.maximum(least, 0).mean()


def daily(mean: Callable[..., Any], seed: int, burst: float = 12.0) -> tuple[pd.Series, int, int, int]:
    """Overdispersed counts about mean(day), with a weekly profile: a year to learn from, and two to run."""
    days = np.arange(3 * 364)
    expected = mean(days) * np.array([0.85, 0.9, 0.9, 1.0, 1.25, 1.45, 0.65])[days % 7]
    rng = np.random.default_rng(seed)
    sales = rng.poisson(expected * rng.gamma(burst, 1 / burst, len(days)))
    return pd.Series(sales, pd.date_range("2022-01-03", periods=len(days)), float), 364, 7, 2


def monthly(growth: float, seed: int) -> tuple[pd.Series, int, int, int]:
    """A season that grows with the level: five years to learn from, and seven to run."""
    months = np.arange(144)
    profile = np.array([0.7, 0.7, 0.9, 0.95, 1.0, 1.05, 1.1, 1.0, 0.9, 0.95, 1.15, 1.6])[months % 12]
    rng = np.random.default_rng(seed)
    level = 500 * np.exp(np.cumsum(growth + 0.015 * rng.normal(size=144)))
    return (
        pd.Series(level * profile * rng.lognormal(0, 0.06, 144), pd.date_range("2010-01-01", periods=144, freq="MS")),
        60,
        12,
        1,
    )


def cases(seed: int) -> dict[str, tuple[pd.Series, int, int, int]]:
    walk = np.exp(np.cumsum(np.random.default_rng(seed + 1).normal(0, 0.015, 3 * 364)))
    return {
        "steady": daily(lambda days: 40.0, seed),
        "a step up": daily(lambda days: 40 + 25 * (days > 500), seed),
        "a decline": daily(lambda days: 60 * 0.9988**days, seed),
        "a wandering level": daily(lambda days: 40 * walk, seed),
        "a winter peak": daily(lambda days: 30 * np.exp(0.5 * np.cos(2 * np.pi * days / 364)), seed),
        "a slow mover": daily(lambda days: 0.5, seed, burst=0.7),
        "monthly, growing": monthly(0.01, seed),
        "monthly, shrinking": monthly(-0.005, seed),
    }


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print(f"{'':20}{'cost':>8}{'CVaR':>8}{'stock':>8}")
    drawn = [cases(seed) for seed in range(3)]
    for name in drawn[0]:
        figures = np.mean([(cost_ratio(*own[name]), *service(*own[name])) for own in drawn], axis=0)
        print(f"{name:20}", *(f"{figure:7.2f}" for figure in figures), flush=True)
