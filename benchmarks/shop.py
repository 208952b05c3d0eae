"""Stock problems with lost sales, perishables, packs, fixed costs and delivery days, and a battery under
uncertain prices. All are simulated.

Each baseline is the best of its family for the true demand, which the loop does not know.

Usage: python benchmarks/shop.py [NAME ...]
"""

import itertools
import logging
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, signal

import drsls_pyomo as drsls

HISTORY = 728  # days, from a Monday
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


@dataclass(frozen=True)
class Shop:
    """One item with Poisson demand.

    An order is on the shelf `lead` mornings later, and the oldest units are sold first.
    """

    mean: float = 5.0
    lead: int = 2
    shortage: float = 9.0  # for a unit that is lost, or that waits for a night. A night on the shelf costs 1
    lost: bool = False
    life: int = 0  # the days on which a unit can be sold; 0 for no end. It implies lost sales
    waste: float = 0.0
    fixed: float = 0.0
    pack: int = 1
    days: tuple[str, ...] = WEEKDAYS
    horizon: int = 10
    run: int = 1500
    sales_only: bool = False  # the loop is not told the demand that it could not serve

    @property
    def shelves(self) -> list[str]:
        """The outputs, the oldest stock first."""
        return [f"left{days}" for days in range(1, self.life)] or ["stock"]

    def demand(self, days: int, seed: int) -> pd.Series:
        return pd.Series(
            np.random.default_rng(seed).poisson(self.mean, days),
            pd.date_range("2022-01-03", periods=days),
            float,
            "demand",
        )

    def day(self, shelves: list[Any], arrived: Any, demand: Any) -> tuple[list[Any], Any]:
        """The shelves in the evening, and the day's cost before any order."""
        if not self.life:
            stock = shelves[0] + arrived - demand
            kept = np.maximum(stock, 0)
            return [kept if self.lost else stock], kept + self.shortage * (kept - stock)
        left = []
        for units in (*shelves, arrived):
            sold = np.minimum(units, demand)
            demand = demand - sold
            left.append(units - sold)
        return left[1:], sum(left[1:]) + self.waste * left[0] + self.shortage * demand

    def cost(self, policy: Callable[..., Any], demand: Any) -> Any:
        """The mean cost of a day. policy(shelves, in transit, yesterday's demand, yesterday's order) may return
        an array of rivals' orders.
        """
        shelves = [0.0] * len(self.shelves)
        transit = [0.0] * self.lead
        seen = order = None
        costs = []
        for day, sales in enumerate(demand):
            asked = policy(shelves, transit, seen, order)
            order = self.pack * np.round(np.maximum(asked, 0) / self.pack) * (WEEKDAYS[day % 7] in self.days)
            transit.append(order)
            shelves, cost = self.day(shelves, transit.pop(0), sales)
            costs.append(cost + self.fixed * (order > 0))
            seen = sales
        return np.mean(costs[30:], axis=0)

    def rule(self, target: Any, gap: Any, cap: Any) -> Callable[..., Any]:
        """Order up to `target` once the position is `gap` below it, in whole packs and at most `cap`: (s, S),
        (R, nQ) and capped base stock.
        """

        def policy(shelves: list[Any], transit: list[Any], *_: Any) -> Any:
            short = target - sum(shelves) - sum(transit)
            return np.minimum(self.pack * np.ceil(short / self.pack), cap) * (short >= gap)

        return policy

    def baseline(self) -> Callable[..., Any]:
        cycle = np.sqrt(2 * self.fixed * self.mean) + self.mean * 7 / len(self.days)
        targets = np.arange(-self.pack, 2 * (self.mean * self.lead + cycle) + 5)
        gaps = np.arange(1, 1.5 * cycle) if self.fixed else [1]
        caps = [*np.arange(np.ceil(self.mean), 2 * self.mean + 2), np.inf] if self.lost or self.life else [np.inf]
        rivals = np.array(list(itertools.product(targets, gaps, caps)))
        costs = self.cost(self.rule(*rivals.T), self.demand(20_000, seed=999).to_numpy())
        return self.rule(*rivals[np.argmin(costs)])

    def statement(self) -> dict[str, Any]:
        """The keywords of `make_problem`."""
        arrived = f"order[-{self.lead}]"
        cost = {"above": dict.fromkeys(self.shelves, 1)}
        if self.life:
            flows, equations, wanted = {}, {}, "demand"
            for older, units in zip([None, *self.shelves], [*self.shelves, arrived], strict=False):
                sold = f"sold{len(flows)}"
                flows[sold] = f"min({wanted}, {units})"
                wanted += f" - {sold}"
                if older:
                    equations[older] = f"{units} - {sold}"
            model = {"flows": flows | {"lost": wanted, "waste": "left1 - sold0"}, "equations": equations}
            cost["price"] = {"lost": self.shortage, "waste": self.waste}
        elif self.lost:
            flows = {"sold": f"min(demand, stock + {arrived})", "lost": "demand - sold"}
            model = {"flows": flows, "equations": {"stock": f"stock + {arrived} - sold"}}
            cost["price"] = {"lost": self.shortage}
        else:
            model = {"equations": {"stock": f"stock + {arrived} - demand"}}
            cost["below"] = {"stock": self.shortage}
        if self.fixed:
            cost["fixed"] = {"order": self.fixed}
        actuators = {"lower": {"order": 0}, "multiple": {"order": self.pack}}
        if self.days != WEEKDAYS:
            actuators["days"] = {"order": list(self.days)}
        return {
            "horizon": self.horizon,
            "model": model | {"inputs": ["order"]},
            "cost": cost,
            "actuators": actuators,
            "u0": {"order": 0},
        }

    def planned(self, history: pd.Series) -> Callable[..., Any]:
        loop = drsls.Loop(
            drsls.make_problem(drsls.read_logs(history.to_frame(), disturbances=["demand"]), **self.statement())
        )

        def policy(shelves: list[Any], transit: list[Any], seen: Any, order: Any) -> Any:
            yesterday = (
                {}
                if seen is None
                else {"applied": {"order": order}, "seen": None if self.sales_only else {"demand": seen}}
            )
            return loop.step(dict(zip(self.shelves, shelves, strict=False)), **yesterday)[0]

        return policy

    def compare(self, seed: int) -> Iterator[float]:
        """The baseline's cost and then the loop's, on days that neither has seen."""
        demand = self.demand(HISTORY + self.run, seed)
        yield self.cost(self.baseline(), demand.to_numpy()[HISTORY:])
        yield self.cost(self.planned(demand[:HISTORY]), demand.to_numpy()[HISTORY:])


@dataclass(frozen=True)
class Battery:
    """It trades by the hour at a price that is known only afterwards.

    The baseline is a rolling LP on the price's true conditional mean.
    """

    size: float = 10.0
    power: float = 4.0
    efficiency: float = 0.92
    memory: float = 0.85
    horizon: int = 24
    run: int = 24 * 30

    def usual(self, hours: Any) -> np.ndarray:
        angle = 2 * np.pi * np.asarray(hours) / 24
        return 80 + 15 * np.sin(angle - 2.5) + 20 * np.sin(2 * angle - 2.6)

    def prices(self, hours: Any, seed: int) -> pd.Series:
        surprise = signal.lfilter([9], [1, -self.memory], np.random.default_rng(seed).standard_t(5, hours))
        return pd.Series(
            self.usual(range(hours)) + surprise, pd.date_range("2024-01-01", periods=hours, freq="h"), name="spot"
        )

    def cost(self, policy: Callable[..., Any], prices: np.ndarray, first: int) -> Any:
        """The mean cost of an hour, which is negative."""
        charge, paid = 0.0, []
        for hour in range(first, len(prices)):
            buy, sell = np.clip(policy(hour, charge, prices[hour - 1]), 0, self.power)
            buy = min(buy, (self.size - charge) / self.efficiency)
            sell = min(sell, charge + self.efficiency * buy)
            charge += self.efficiency * buy - sell
            paid.append(prices[hour] * (buy - sell))
        return np.mean(paid)

    def rolling_lp(self, hour: int, charge: float, last_price: float) -> np.ndarray:
        ahead = np.arange(self.horizon)
        expected = self.usual(hour + ahead) + (last_price - self.usual(hour - 1)) * self.memory ** (ahead + 1)
        sums = np.tri(self.horizon)
        stored = np.hstack([self.efficiency * sums, -sums])
        room = np.repeat([self.size - charge, charge], self.horizon)
        plan = optimize.linprog(np.r_[expected, -expected], np.vstack([stored, -stored]), room, bounds=(0, self.power))
        return plan.x[[0, self.horizon]]

    def planned(self, history: pd.Series) -> Callable[..., Any]:
        problem = drsls.make_problem(
            drsls.read_logs(history.to_frame(), disturbances=["spot"]),
            horizon=self.horizon,
            model={
                "flows": {"paid": "spot * (buy - sell)"},
                "equations": {"charge": f"charge + {self.efficiency} * buy - sell"},
                "inputs": ["buy", "sell"],
            },
            cost={"price": {"paid": 1}},
            actuators={"lower": {"buy": 0, "sell": 0}, "upper": {"buy": self.power, "sell": self.power}},
            constraints=[{"name": "cell", "hard": True, "lower": {"charge": 0}, "upper": {"charge": self.size}}],
        )
        loop = drsls.Loop(problem)

        def policy(hour: int, charge: float, last_price: float) -> Any:
            seen = {"spot": last_price} if hour > len(history) else None
            return loop.step({"charge": charge}, seen=seen)

        return policy

    def compare(self, seed: int) -> Iterator[float]:
        first = 24 * 60
        prices = self.prices(first + self.run, seed)
        yield self.cost(self.rolling_lp, prices.to_numpy(), first)
        yield self.cost(self.planned(prices[:first]), prices.to_numpy(), first)


CASES = {
    "lost": Shop(lost=True, shortage=4),  # value iteration gives 4.40
    "lost_late": Shop(lost=True, lead=4, shortage=19, horizon=12),  # and 8.89
    "sales_only": Shop(lost=True, shortage=4, sales_only=True),
    "perishable": Shop(life=3, lead=1, waste=7),
    "packs": Shop(mean=0.6, pack=20, horizon=30, run=700),
    "fixed": Shop(fixed=60, horizon=14, run=700),
    "mondays": Shop(days=("Mon",), horizon=16),
    "battery": Battery(),
}

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name in sys.argv[1:] or CASES:
        baseline, ours = np.mean([list(CASES[name].compare(seed)) for seed in range(5)], axis=0)
        print(
            f"{name:12}baseline {baseline:.3f}, the loop {ours:.3f}, which is {ours / baseline:.3f} of it", flush=True
        )
