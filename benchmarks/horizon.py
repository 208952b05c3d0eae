"""What `solve`'s caution costs on known balances: one policy for ten days, designed from a history and run on
fresh simulated demand.

`python benchmarks/horizon.py [HISTORIES]` prints the true cost over the optimal policy's, and the share of histories
whose true CVaR kept its limit.
"""

import logging
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from operations import Chain

import drsls_pyomo as drsls

T = 10
BETA = 0.1
RUNS = 2000


def demand(shape: Any, seed: int, skew: float = 4.0) -> np.ndarray:
    """Independent gamma draws with mean 100 and standard deviation 25."""
    return 100 + 25 * (np.random.default_rng(seed).gamma(skew, 1, shape) - skew) / np.sqrt(skew)


def history(days: int, seed: int, skew: float) -> Any:
    frame = pd.DataFrame({"demand": demand(days, seed, skew)}, pd.date_range("2023-01-02", periods=days))
    return drsls.read_logs(frame, disturbances=["demand"])


def cvar(losses: np.ndarray) -> Any:
    return np.sort(losses, axis=0)[-round(BETA * len(losses)) :].mean(axis=0)


def runs(policy: Callable[..., Any], start: Any, leads: Sequence[int], fresh: np.ndarray) -> np.ndarray:
    """Stocks in series, by run, day and stock. policy(day, stocks, in transit) gives what to send, and nothing
    is clipped.
    """
    found = np.empty((*fresh.shape, len(start)))
    for run, sales in enumerate(fresh):
        stock = np.array(start, float)
        transit = [[100.0] * lead for lead in leads]
        for day, sold in enumerate(sales):
            sent = policy(day, stock, transit)
            for queue, amount in zip(transit, sent, strict=False):
                queue.append(amount)
            stock = stock + [queue.pop(0) for queue in transit] - np.r_[sold, sent[:-1]]
            found[run, day] = stock
    return found


def following(controller: Any) -> Callable[..., Any]:
    def policy(day: int, stock: Any, transit: list[Any]) -> Any:
        if day == 0:
            controller.reset()
        return controller.step(stock)

    return policy


def service(days: int, seed: int, lead: int = 2, skew: float = 4.0, **ambiguity: Any) -> tuple[float, float]:
    """The least stock that keeps a CVaR limit.

    Base stock at the true CVaR is optimal. The cost ratio, and the true CVaR in standard deviations.
    """
    level = cvar(demand((200_000, lead + 1), 1000, skew).sum(axis=1))
    start = [level - 100 * (lead + 1)]
    problem = drsls.make_problem(
        history(days, seed, skew),
        horizon=T,
        model={"equations": {"stock": f"stock + order[-{lead}] - demand"}, "inputs": ["order"]},
        cost={"above": {"stock": 1}},
        constraints=[
            {"name": "service", "beta": BETA, "per_step": True, "lower": {"stock": [-1e3] * lead + [0] * (T - lead)}}
        ],
        x0=start,
        u0=[100.0],
        **ambiguity,
    )
    controller = drsls.solve(problem).controller
    if controller is None:
        return np.nan, np.inf
    fresh = demand((RUNS, T), 1001, skew)
    best = runs(lambda day, stock, transit: level - stock - sum(transit[0]), start, [lead], fresh)[:, lead:, 0]
    ours = runs(following(controller), start, [lead], fresh)[:, lead:, 0]
    excess = cvar(-ours) - cvar(-best)  # the same draws, so that their noise cancels
    return np.maximum(ours, 0).mean() / np.maximum(best, 0).mean(), excess.max() / (25 * np.sqrt(lead + 1))


def chain(
    days: int, seed: int, leads: Sequence[int] = (1, 2), holding: Sequence[float] = (1.0, 0.5), backlog: float = 9.0
) -> tuple[float, float]:
    """A warehouse may never ship what it lacks.

    The cost over tuned echelon base stock's, and the warehouse's lowest stock.
    """
    stocks = [f"stock{i}" for i in range(len(leads))]
    sends = [f"send{i}" for i in range(len(leads))]
    leaving = ["demand", *sends]
    start = [50.0] + [20.0] * (len(leads) - 1)
    problem = drsls.make_problem(
        history(days, seed, 4.0),
        horizon=T,
        model={
            "equations": {name: f"{name} + {sends[i]}[-{leads[i]}] - {leaving[i]}" for i, name in enumerate(stocks)},
            "inputs": sends,
        },
        cost={"above": dict(zip(stocks, holding, strict=False)), "below": {"stock0": backlog}},
        constraints=[{"name": "real", "hard": True, "lower": dict.fromkeys(stocks[1:] + sends, 0)}],
        x0=start,
        u0=[100.0] * len(leads),
    )
    echelon = Chain(leads, holding, backlog, capacity=1e4).base_stock(demand(3000, 1002))

    def base_stock(day: int, stock: Any, transit: list[Any]) -> np.ndarray:
        sent = np.maximum(echelon(day, stock, transit), 0)
        for i in range(len(leads) - 1):
            sent[i] = min(sent[i], stock[i + 1] + transit[i + 1][0])
        return sent

    fresh = demand((RUNS // 2, T), 1001)
    theirs, ours = (
        runs(policy, start, leads, fresh) for policy in (base_stock, following(drsls.solve(problem).controller))
    )
    costs = [np.mean(np.maximum(each, 0) @ holding + backlog * np.maximum(-each[..., 0], 0)) for each in (ours, theirs)]
    return costs[0] / costs[1], ours[..., 1:].min()


def study(days: int, seeds: range, **options: Any) -> tuple[float, float, int]:
    """The median cost ratio, the share of histories that kept the limit, and the number left without a design."""
    ratio, excess = np.transpose([service(days, seed, **options) for seed in seeds])
    return np.nanmedian(ratio), np.mean(excess <= 0), int(np.isnan(ratio).sum())


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 20)
    for days in (60, 365):
        for name, options in {
            "the default": {},
            "sharp, kappa 2.5": {"bound": "sharp", "kappa": 2.5},
            "paper, kappa 2.5": {"bound": "paper", "kappa": 2.5},
        }.items():
            print(
                f"{days:4} days  {name:18}"
                + "cost {:.2f}, kept {:.0%}, no design {}".format(*study(days, seeds, **options)),
                flush=True,
            )
    print("a chain: cost {:.2f}, lowest warehouse stock {:.1f}".format(*chain(365, 0)))
