"""Write the simulated logs in this folder. Run `python data/make.py`."""

from pathlib import Path

import numpy as np
import pandas as pd

from drsls_pyomo.analysis import collect, draw_noise

HERE = Path(__file__).parent


def paper_example(path: Path) -> None:
    """Twenty runs of the paper's true plant under its logging controller."""
    plant = [[0.95, -0.02], [0.0, 0.2]], [[0.5], [-0.01]]
    runs = collect(plant, [[-0.2, -0.1]], [-0.5, -0.5], draw_noise(20, 10, 2, 0.05, seed=1))
    table = pd.DataFrame(runs.values, columns=list(runs.columns))
    table.insert(0, "k", np.tile(np.arange(11), 20))
    table.insert(0, "run", np.repeat(np.arange(1, 21), 11))
    table.to_csv(path, index=False, float_format="%.6f", lineterminator="\n")


def oven(path: Path) -> None:
    """A two-node oven under a hand-set heater, saved the way that a European data logger might."""
    rng = np.random.default_rng(7)
    rows = 900
    A, B, F = np.array([[0.86, 0.09], [0.12, 0.80]]), np.array([0.03, 0.22]), np.array([0.05, 0.08])
    heater = np.clip(np.repeat(rng.uniform(5, 95, rows // 6), 6) + rng.normal(0, 4, rows), 0, 100).round(1)
    room = (21 + 1.5 * np.sin(np.arange(rows) / 70)).round(1)
    x = np.full((rows, 2), 60.0)
    for k in range(rows - 1):
        x[k + 1] = A @ x[k] + B * heater[k] + F * room[k] + rng.normal(0, [0.2, 0.4])
    table = pd.DataFrame(
        {
            "Timestamp": pd.date_range("2025-03-14 06:00", periods=rows, freq="min").strftime("%d.%m.%Y %H:%M:%S"),
            "Air (°C)": x[:, 0],
            " Wall (°C)": x[:, 1],
            "Heater (%) ": heater,
            "Ambient (°C)": room,
            "Comment": "",
        }
    )
    table.loc[250, "Air (°C)"] = np.nan  # a lost reading
    table.loc[415, "Comment"] = "logger restarted"
    order = [*range(100), 101, 100, *range(102, 400), *range(415, 601), *range(600, rows)]  # swap, gap, repeat
    body = table.loc[order].to_csv(sep=";", decimal=",", float_format="%.2f", index=False, lineterminator="\r\n")
    path.write_bytes(("Oven log (simulated)\r\n# one row a minute\r\n\r\n" + body).encode("latin-1"))


def house(path: Path) -> None:
    """Four weeks of a room and its walls, by the hour, under a thermostat whose dial is turned now and then."""
    rng, hours = np.random.default_rng(3), np.arange(28 * 24)
    weather = np.interp(hours, hours[::24], rng.normal(0, 3, 28))
    outdoor = (4 - 4 * np.cos(2 * np.pi * (hours - 3) / 24) + weather).round(1)
    dial = np.repeat(rng.uniform(18, 23, len(hours)), rng.integers(3, 12, len(hours)))
    room, walls, heat, rows = 20.0, 17.5, 1.5, []
    for hour in hours:
        heat = float(np.clip(heat + 0.25 * (dial[hour] - room), 0, 4))
        rows.append([hour, room + rng.normal(0, 0.03), heat, outdoor[hour]])
        room, walls = (
            0.55 * room + 0.43 * walls + 0.02 * outdoor[hour] + 0.9 * heat + rng.normal(0, 0.05),
            0.08 * room + 0.905 * walls + 0.015 * outdoor[hour],
        )
    table = pd.DataFrame(rows, columns=["hour", "room", "heat", "outdoor"])
    table.to_csv(path, index=False, float_format="%.2f", lineterminator="\n")


def _in_two(values: pd.Series, rows: int, path: Path) -> None:
    """The history, and beside it what came later."""
    values[:rows].to_csv(path, float_format="%.0f", lineterminator="\n")
    values[rows:].to_csv(path.with_stem(f"{path.stem}_later"), float_format="%.0f", lineterminator="\n")


def demand(path: Path) -> None:
    """Half a year of a shop's daily sales, which peak on Saturdays, and the year after."""
    days = pd.date_range("2024-01-01", periods=182 + 364, name="date")
    usual = np.array([80, 75, 85, 100, 125, 145, 90])[days.day_of_week]
    sales = usual + 10 * (np.random.default_rng(5).gamma(4, 1, len(days)) - 4)
    _in_two(pd.Series(sales, days, name="demand"), 182, path)


def inflow(path: Path) -> None:
    """Twenty years of a lake's monthly inflow, which peaks with the thaw, and the ten years after."""
    months = pd.date_range("1995-01-01", periods=360, freq="MS", name="month")
    usual = 200 + 140 * np.cos(2 * np.pi * (months.month - 5) / 12)
    _in_two(pd.Series(usual + np.random.default_rng(2).normal(0, 20, len(months)), months, name="inflow"), 240, path)


def catalogue(folder: Path) -> None:
    """Twelve weeks of a small shop's sales, as its till exports them, with its items, its stock and its open orders."""
    rng = np.random.default_rng(11)
    days = pd.date_range("2025-01-06", periods=12 * 7)
    items = pd.DataFrame(
        {
            "sku": [f"{code:05}" for code in range(101, 113)],
            "lead": rng.choice([1, 2, 3], 12),
            "holding": rng.choice([0.02, 0.05, 0.1], 12),
            "margin": rng.choice([1.0, 1.5, 2.5], 12),
            "pack": [6, 6, 4, 4, 2, *[1] * 7],
        }
    )
    levels = np.geomspace(40, 1, 12)
    season = np.array([0.8, 0.75, 0.85, 1.0, 1.3, 1.5, 0.8])[days.day_of_week]
    sold = rng.poisson(np.outer(season, levels) * rng.gamma(20, 1 / 20, (len(days), 12)))
    sold[-21:, 6] = 0  # an item that has been dropped
    sold[:-4, 7] = 0  # and a new one
    sales = pd.DataFrame(sold, days.rename("date"), items["sku"]).stack().rename("demand")
    on_order = items[["sku"]].assign(due=days[-1] + pd.Timedelta(days=2), order=np.ceil(levels).astype(int))
    tables = {
        "sales": sales[sales > 0].reset_index(),
        "items": items,
        "stock": items[["sku"]].assign(stock=np.round(2 * levels).astype(int)),
        "open_orders": on_order[items["lead"] > 1],
    }
    for name, table in tables.items():
        table.to_csv(folder / f"catalogue_{name}.csv", index=False, lineterminator="\n")


if __name__ == "__main__":
    paper_example(HERE / "paper_example.csv")
    oven(HERE / "oven_log.csv")
    house(HERE / "house_log.csv")
    demand(HERE / "demand.csv")
    inflow(HERE / "inflow.csv")
    catalogue(HERE)
