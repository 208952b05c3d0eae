"""How `drsls plan` grows with the items, and what planning together gains under a shared limit.

All sales are simulated.

Usage: python benchmarks/catalogues.py [sizes] [shared]
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import DRSLS, machine, measured, run_parts, show

import drsls_pyomo as drsls

PROBLEM = """horizon = 6
data = { files = ["sales.csv"], time = "week", item = "item", disturbances = ["demand"] }
model.inputs = ["order"]
model.flows = { sold = "min(demand, stock + order[-2])", lost = "demand - sold" }
model.equations.stock = "stock + order[-2] - sold"
cost = { above = { stock = 0.2 }, price = { lost = 1 } }
actuators = { lower = { order = 0 }, multiple = { order = 1 } }
"""


def weekly_sales(items: int, weeks: int = 156) -> pd.DataFrame:
    """Counts about levels that differ widely, with one yearly season."""
    rng = np.random.default_rng(0)
    season = 1 + 0.3 * np.cos(2 * np.pi * np.arange(weeks) / 52)
    sold = rng.poisson(np.outer(season, rng.lognormal(1.5, 1, items)))
    names = pd.Index([f"item {item}" for item in range(items)], name="item")
    return pd.DataFrame(sold, pd.date_range("2022-01-03", periods=weeks, freq="7D", name="week"), names, float)


def in_long_form(sales: pd.DataFrame) -> pd.DataFrame:
    return sales.stack().rename("demand").reset_index()


def sizes() -> None:
    rows = []
    for items in (600, 6000):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            sales = weekly_sales(items)
            in_long_form(sales).to_csv(folder / "sales.csv", index=False)
            sales.mean().round().rename("stock").to_csv(folder / "stock.csv")
            (folder / "problem.toml").write_text(PROBLEM)
            files = [folder / "problem.toml", "--state", folder / "stock.csv", "--out", folder / "orders.csv"]
            _, seconds, memory = measured([*DRSLS, "plan", *files, "--json"])
        rows.append({"items": items, "s": round(seconds), "MB": round(memory)})
    show(f"`drsls plan` on three years of weekly sales ({machine()})", rows)


def shared() -> None:
    """The truck holds a tenth more than the mean demand, which is too little in the high season."""
    sales = weekly_sales(50)
    truck = 1.1 * sales.mean().sum()
    keys = {
        "horizon": 8,
        "model": {"equations": {"stock": "stock + order[-1] - demand"}, "inputs": ["order"]},
        "cost": {"above": {"stock": 1}, "below": {"stock": 9}},
        "actuators": {"lower": {"order": 0}},
    }
    history = drsls.read_logs(in_long_form(sales[:130]), time="week", item="item", disturbances=["demand"])
    limit = {"name": "truck", "hard": True, "shared": True, "weights": {"order": 1}, "at_most": truck}
    apart = {name: drsls.Loop(drsls.make_problem(sales[name][:130].to_frame("demand"), **keys)) for name in sales}

    def separate(past: pd.DataFrame) -> np.ndarray:
        return apart[past.attrs["item"]].step([past["stock"].iloc[-1]], applied=[past["order"].iloc[-2]])

    problem = drsls.make_problem(history, constraints=[limit], **keys)
    frame = drsls.backtest(problem, in_long_form(sales[130:]), {"cut to fit": separate})
    totals = frame.groupby(["policy", "step"])[["cost", "order"]].sum().groupby("policy")
    table = pd.DataFrame({"cost": totals["cost"].mean(), "fullest truck": totals["order"].max() / truck})
    show("50 items for half a year", table.reset_index().to_dict("records"))


if __name__ == "__main__":
    run_parts(sizes=sizes, shared=shared)
