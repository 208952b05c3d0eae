"""Reading long simulated logs, against pandas.read_csv. Usage: python benchmarks/logs.py"""

import logging
import tempfile
import tracemalloc
from functools import partial
from itertools import product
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


def write_long_form(path: Path, rows: int, clock: str) -> None:
    """Four tags, each on its own uneven clock."""
    rng = np.random.default_rng(0)
    seconds = np.cumsum(rng.uniform(0.5, 1.5, (rows // 4, 4)), axis=0).ravel().round(3)
    times = seconds if clock == "seconds" else pd.Timestamp("2025-01-01") + pd.to_timedelta(seconds, "s").round("ms")
    table = pd.DataFrame(
        {"tag": ["x1", "x2", "u", "other"] * (rows // 4), "time": times, "value": rng.normal(size=rows)}
    )
    table.sort_values("time").to_csv(path, index=False, float_format="%.6f")


def read_onto_grid(path: Path) -> drsls.Trajectories:
    return drsls.read_logs(path, states=["x1", "x2"], inputs=["u"], time="time", tag="tag", value="value", step=1)


JOBS = {"read and fit": (write_log, read_and_fit), "long form to a grid": (write_long_form, read_onto_grid)}


def row(path: Path, job: str, clock: str, rows: int) -> dict[str, object]:
    write, work = JOBS[job]
    write(path, rows, clock)
    theirs, ours = in_turns(9, [partial(read, path) for read in (pd.read_csv, work)])
    tracemalloc.start()
    work(path)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    times = {"read_csv s": round(theirs, 3), "ours s": round(ours, 3), "ratio": round(ours / theirs, 2)}
    return {"job": job, "time column": clock, "rows": f"{rows:,}", **times, "peak MB": round(peak)}


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        settings = product(JOBS, ("seconds", "timestamp"), (10**5, 10**6))
        table = [row(Path(folder) / "log.csv", *setting) for setting in settings]
    show(f"The median of nine turns each, in alternation ({machine()})", table)
