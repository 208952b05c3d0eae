"""The VN2 inventory planning challenge: measured weekly sales of 599 pairs of a store and a product.

Unserved demand is lost at 1 a unit, and a unit on the shelf costs 0.2 a week. An order is for sale in the third week
from now. A round is six weekly orders, scored on the six weeks that they reach. The baseline is the organiser's: a
seasonal mean of 13 weeks, and four weeks of cover.

The data are Nicolas Vandeput's, and are not in this project. FOLDER holds the competition's table of sales as
vn2_sales.csv, and that of the weeks in stock as vn2_in_stock.csv. Each WEEK of the history starts a round.

Usage: python benchmarks/vn2.py FOLDER [WEEK ...]
"""

import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import drsls_pyomo as drsls

HOLDING, ORDERS, LEAD = 0.2, 6, 2


def by_week(path: Path) -> pd.DataFrame:
    """A row for each week, and a column for each item."""
    table = pd.read_csv(path)
    items = table.pop("Store").astype(str) + "/" + table.pop("Product").astype(str)
    return table.set_axis(items.rename("item")).T.set_axis(pd.to_datetime(table.columns).rename("week"))


def baseline(sales: pd.DataFrame, in_stock: pd.DataFrame, stock: pd.Series, transit: list[Any]) -> pd.Series:
    known = sales.where(in_stock)
    numbers = known.index.isocalendar().week
    season = known.mean(axis=1).groupby(numbers).mean()
    level = known.div(season[numbers].to_numpy(), axis=0)[-13:].mean().fillna(0)
    ahead = pd.date_range(sales.index[-1], periods=5, freq="7D")[1:].isocalendar().week
    return (level * season[ahead].sum() - stock - sum(transit)).clip(lower=0).round()


def product(sales: pd.DataFrame, in_stock: pd.DataFrame, stock: pd.Series, transit: list[Any]) -> pd.Series:
    """The weekly job, from the files alone."""
    history = pd.DataFrame({"demand": sales.stack(), "in_stock": in_stock.stack()}).reset_index()
    problem = drsls.make_problem(
        drsls.read_logs(history, time="week", item="item", disturbances=["demand"], available="in_stock"),
        horizon=6,
        model={
            "flows": {"sold": "min(demand, stock + order[-2])", "lost": "demand - sold"},
            "equations": {"stock": "stock + order[-2] - sold"},
            "inputs": ["order"],
        },
        cost={"above": {"stock": HOLDING}, "price": {"lost": 1}},
        actuators={"lower": {"order": 0}, "multiple": {"order": 1}},
    )
    due = pd.date_range(sales.index[-1], periods=LEAD + 1, freq="7D")[1:]
    open_orders = pd.concat(transit, keys=due, names=["due"]).rename("order").reset_index()
    return drsls.plan(problem, stock.to_frame("stock"), open_orders)["order"]


def play(
    policy: Callable[..., Any],
    sales: pd.DataFrame,
    in_stock: pd.DataFrame,
    first: int,
    start: Any,
    weeks: int = ORDERS + LEAD,
    orders: int = ORDERS,
) -> tuple[list[float], tuple[pd.Series, ...]]:
    """The cost of each week, and the stock and the orders in transit at the end."""
    stock, *transit = start
    costs = []
    for week in range(first, first + weeks):
        is_open = week < first + orders
        transit.append(policy(sales[:week], in_stock[:week], stock, transit) if is_open else 0 * stock)
        left = stock + transit.pop(0) - sales.iloc[week]
        stock = left.clip(lower=0)
        costs.append(HOLDING * stock.sum() + (stock - left).sum())
    return costs, (stock, *transit)


def score(
    policy: Callable[..., Any], sales: pd.DataFrame, in_stock: pd.DataFrame, first: int, start: Any = None
) -> float:
    """With no start, the baseline has run for ten weeks before."""
    start = start or play(baseline, sales, in_stock, first - 10, [0.0 * sales.iloc[0]] * (LEAD + 1), 10, 10)[1]
    return sum(play(policy, sales, in_stock, first, start)[0][LEAD:])


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    folder = Path(sys.argv[1])
    sales = by_week(folder / "vn2_sales.csv")
    in_stock = by_week(folder / "vn2_in_stock.csv").loc[sales.index]
    for first in map(int, sys.argv[2:] or (109, 129, 149)):
        theirs, ours = (score(policy, sales, in_stock, first) for policy in (baseline, product))
        print(
            f"week {first}: baseline {theirs:.0f}, drsls.plan {ours:.0f}, which is {ours / theirs:.3f} of it",
            flush=True,
        )
