"""The loop beside base stock and a rolling LP, from balance equations and a simulated history.

Usage: python benchmarks/operations.py
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, signal

import drsls_pyomo as drsls


@dataclass(frozen=True)
class Chain:
    """Stock points in series. Point 0 serves the demand, and the last one orders from a supplier with `capacity` a day.

    What is sent to point i on one day is in its stock `leads[i] + 1` days later.
    """

    leads: tuple[int, ...] = (1, 2)
    holding: tuple[float, ...] = (1.0, 0.5)
    backlog: float = 9.0
    capacity: float = 160.0
    season: float = 0.0
    period: int = 7
    memory: float = 0.0  # the autocorrelation of the demand's surprises

    def expected(self, days: Any) -> np.ndarray:
        return 100 + self.season * np.sin(2 * np.pi * np.asarray(days) / self.period)

    def demand(self, days: int, seed: int) -> pd.Series:
        surprise = (np.random.default_rng(seed).gamma(4, 1, days) - 4) / 2
        surprise = signal.lfilter([np.sqrt(1 - self.memory**2)], [1, -self.memory], surprise)
        return pd.Series(
            np.maximum(self.expected(range(days)) + 25 * surprise, 0),
            pd.date_range("2023-01-02", periods=days),
            name="demand",
        )

    def cost(self, policy: Callable[..., Any], demand: np.ndarray, first: int) -> float:
        """The mean cost of a day.

        policy(day, stock, in transit, yesterday's demand, what was really sent) gives what to send.
        """
        stock, costs, sent, last = np.full(len(self.leads), 50.0), [], None, None
        transit = [[100.0] * lead for lead in self.leads]
        for day in range(first, len(demand)):
            asked, sent = policy(day, stock.copy(), transit, last, sent), np.zeros(len(stock))
            for i in reversed(range(len(stock))):
                top = i == len(stock) - 1
                sent[i] = np.clip(asked[i], 0, self.capacity if top else stock[i + 1])  # nobody ships what they lack
                transit[i].append(sent[i])
                stock[i] += transit[i].pop(0)
                stock[i + 1 : i + 2] -= sent[i]
            last = demand[day]
            stock[0] -= last
            costs.append(np.dot(self.holding, np.maximum(stock, 0)) + self.backlog * max(-stock[0], 0))
        return np.mean(costs[20:])

    def base_stock(self, history: np.ndarray) -> Callable[..., Any]:
        """Echelon base stock above the true seasonal mean, tuned on the history.

        With plain demand and no capacity it is optimal.
        """
        cover = np.cumsum(self.leads) + 1

        def policy(safety: np.ndarray) -> Callable[..., Any]:
            return lambda day, stock, transit, *_: (
                safety
                + [self.expected(range(day, day + days)).sum() for days in cover]
                - np.cumsum(stock + [sum(each) for each in transit])
            )

        tuned = optimize.minimize(
            lambda safety: self.cost(policy(safety), history, 0),
            35 * np.sqrt(cover),
            method="Nelder-Mead",
            options={"xatol": 0.5, "fatol": 0.01},
        )
        return policy(tuned.x)

    def looped(self, history: pd.Series) -> Callable[..., Any]:
        """The product, told the balances, the costs and the demand's history, and nothing else."""
        points = range(len(self.leads))
        stocks, sends = [f"stock{i}" for i in points], [f"send{i}" for i in points]
        leaving = ["demand", *sends]
        problem = drsls.make_problem(
            drsls.read_logs(history.to_frame(), disturbances=["demand"]),
            horizon=sum(self.leads) + 7,
            model={
                "equations": {stocks[i]: f"{stocks[i]} + {sends[i]}[-{self.leads[i]}] - {leaving[i]}" for i in points},
                "inputs": sends,
            },
            cost={"above": dict(zip(stocks, self.holding, strict=True)), "below": {"stock0": self.backlog}},
            actuators={"lower": dict.fromkeys(sends, 0), "upper": {sends[-1]: self.capacity}},
            constraints=[{"name": f"{name} is real", "hard": True, "lower": {name: 0}} for name in stocks[1:]],
            x0=[50.0] * len(stocks),
            u0=[100.0] * len(stocks),
        )
        loop = drsls.Loop(problem)
        loop.reset(problem.x0, problem.u0)
        return lambda day, stock, transit, last, sent: loop.step(stock, applied=sent)

    def compare(self, seed: int, days: int = 1000) -> Iterator[Any]:
        """A year of history, and then days that neither has seen. The two costs."""
        demand = self.demand(364 + days, seed)
        yield self.cost(self.base_stock(demand.to_numpy()[:364]), demand.to_numpy(), 364)
        yield self.cost(self.looped(demand[:364]), demand.to_numpy(), 364)


@dataclass(frozen=True)
class Reservoir:
    """Weekly releases from a lake with a seasonal inflow, sold at a seasonal price.

    Ten years of history, and ten to run.
    """

    top: float = 1000.0
    floor: float = 100.0
    turbine: float = 90.0
    swing: float = 40.0
    horizon: int = 26

    def expected(self, weeks: Any) -> np.ndarray:
        return 50 + self.swing * np.sin(2 * np.pi * (np.asarray(weeks) - 10) / 52)

    def prices(self, week: int) -> np.ndarray:
        return 40 + 15 * np.cos(2 * np.pi * np.arange(week, week + self.horizon) / 52)

    def revenue(self, policy: Callable[..., Any], inflow: np.ndarray) -> np.ndarray:
        """The mean of a week, and the share of weeks below the floor."""
        level, applied, rows = 500.0, None, []
        for week in range(520, len(inflow)):
            release, spill = policy(week, level, applied)
            release = np.clip(release, 0, min(self.turbine, level + inflow[week]))
            applied = [release, max(spill, level + inflow[week] - release - self.top, 0)]
            level += inflow[week] - sum(applied)
            rows.append((release * self.prices(week)[0], level < self.floor))
        return np.mean(rows, axis=0)

    def rolling_lp(self, week: int, level: float, applied: Any, margin: float = 30) -> tuple[float, float]:
        """Plans on the true seasonal mean, with a margin set by hand."""
        T = self.horizon
        sums, filled = np.tril(np.ones((T, T))), level + np.cumsum(self.expected(range(week, week + T)))
        rows = np.block([[sums, sums, -np.eye(T)], [-sums, -sums, 0 * sums]])
        plan = optimize.linprog(
            np.r_[-self.prices(week), np.zeros(T), np.full(T, 1e3)],
            rows,
            np.r_[filled - self.floor - margin, self.top - filled],
            bounds=[(0, self.turbine)] * T + [(0, None)] * 2 * T,
        )
        return plan.x[0], 0

    def looped(self, history: pd.Series) -> Callable[..., Any]:
        problem = drsls.make_problem(
            drsls.read_logs(history.to_frame(), disturbances=["inflow"]),
            horizon=self.horizon,
            model={"equations": {"level": "level + inflow - release - spill"}, "inputs": ["release", "spill"]},
            cost={"price": {"release": -40}},
            actuators={"lower": {"release": 0, "spill": 0}, "upper": {"release": self.turbine, "spill": 300}},
            constraints=[
                {
                    "name": "band",
                    "beta": 0.2,
                    "per_step": True,
                    "lower": {"level": self.floor},
                    "upper": {"level": self.top},
                }
            ],
            x0=[500.0],
            u0=[50.0, 0.0],
        )
        loop = drsls.Loop(problem)
        loop.reset(problem.x0, problem.u0)
        return lambda week, level, applied: loop.step([level], applied=applied, prices={"release": -self.prices(week)})

    def compare(self, seed: int) -> Iterator[Any]:
        inflow = self.expected(range(1040)) * np.random.default_rng(seed).gamma(11, 1 / 11, 1040)
        yield self.revenue(self.rolling_lp, inflow)
        yield self.revenue(
            self.looped(pd.Series(inflow[:520], pd.date_range("2010-01-03", periods=520, freq="W"), name="inflow")),
            inflow,
        )


CASES = {
    "one stock": Chain(leads=(2,), holding=(1.0,), capacity=1e4),
    "two stocks": Chain(),
    "a weekly season": Chain(season=45),
    "demand with memory": Chain(memory=0.7),
    "a reservoir": Reservoir(),
}

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name, case in CASES.items():
        baseline, ours = np.mean([list(case.compare(seed)) for seed in range(5)], axis=0)
        print(f"{name:20}baseline {np.round(baseline, 2)}, the loop over it {np.round(ours / baseline, 3)}", flush=True)
