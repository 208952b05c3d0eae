"""Reading and fitting a long simulated log, against pandas.read_csv. Usage: python benchmarks/logs.py"""

import logging
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import in_turns, machine, show
from scipy import signal

import drsls_pyomo as drsls


def write_log(path: Path, rows: int, clock: str) -> None:
    rng = np.random.default_rng(0)
    u = rng.normal(size=rows)
    x2 = signal.lfilter([0, 1], [1, -0.8], 0.5 * u + 0.05 * rng.normal(size=rows))
    x1 = signal.lfilter([0, 1], [1, -0.9], 0.1 * (x2 + u) + 0.05 * rng.normal(size=rows))
    seconds = np.arange(rows) + rng.uniform(0, 0.02, rows)
    times = seconds if clock == "seconds" else pd.date_range("2025-01-01", periods=rows, freq="s")
    pd.DataFrame({"time": times, "x1": x1, "x2": x2, "u": u}).to_csv(path, index=False, float_format="%.6f")


def read_and_fit(path: Path) -> drsls.Problem:
    log = drsls.read_logs(path, states=["x1", "x2"], inputs=["u"], time="time")
    return drsls.make_problem(
        log, horizon=10, x0=[0, 0], model={"fit": True}, cost={"Q": np.eye(2)}, kappa=0.005, max_samples=100
    )


def row(path: Path, rows: int, clock: str) -> dict[str, object]:
    write_log(path, rows, clock)
    theirs, ours = in_turns(9, [partial(read, path) for read in (pd.read_csv, read_and_fit)])
    tracemalloc.start()
    read_and_fit(path)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    times = {"read_csv s": round(theirs, 3), "read and fit s": round(ours, 3), "ratio": round(ours / theirs, 2)}
    return {"time column": clock, "rows": f"{rows:,}", **times, "peak MB": round(peak)}


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        table = [
            row(Path(folder) / "log.csv", rows, clock) for clock in ("seconds", "timestamp") for rows in (10**5, 10**6)
        ]
    show(f"The median of nine turns each, in alternation ({machine()})", table)
