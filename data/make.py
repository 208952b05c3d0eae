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


if __name__ == "__main__":
    paper_example(HERE / "paper_example.csv")
    oven(HERE / "oven_log.csv")
