"""What the benchmarks share: the cases, simulated chains, and measuring a fresh process."""

import json
import logging
import os
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

CASES = Path(__file__).parent.parent / "tests" / "cases"
DRSLS = [sys.executable, "-m", "drsls_pyomo"]


def machine() -> str:
    return f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"


def case(name: str) -> Path:
    return CASES / name / "problem.toml"


def measured(command: list[Any]) -> tuple[dict[str, Any], float, float]:
    """The JSON that a command prints, its wall-clock seconds, and its peak memory in MB."""
    start = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    output = process.stdout.read()
    _, _, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    return (
        json.loads(output.splitlines()[-1]),
        seconds,
        usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10),
    )


def best_of(repeats: int, work: Callable[[], Any]) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def in_turns(turns: int, works: list[Callable[[], Any]]) -> list[float]:
    """The median seconds of each, taken in alternation so that a change in the machine's load hits all."""
    times = [[best_of(1, work)[0] for work in works] for _ in range(turns)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def show(title: str, rows: list[dict[str, Any]]) -> None:
    from tabulate import tabulate

    print(f"\n{title}\n\n{tabulate(rows, 'keys', 'github', floatfmt='.6g')}", flush=True)


def run_parts(**parts: Callable[[], None]) -> None:
    """Those that the command line names, or else all."""
    logging.disable(logging.WARNING)
    for name in sys.argv[1:] or parts:
        parts[name]()


def write_chain(folder: Path, n: int, horizon: int, samples: int) -> Path:
    """A simulated chain like the chain-* cases, with an input on every second state."""
    import numpy as np
    import pandas as pd

    from drsls_pyomo.analysis import collect, draw_noise

    A = 0.6 * np.eye(n) + 0.15 * (np.eye(n, k=1) + np.eye(n, k=-1))
    B, m = 0.5 * np.eye(n)[:, ::2], (n + 1) // 2
    noise, excitation = (draw_noise(samples, horizon, n, 0.05, seed=0), draw_noise(samples, horizon, m, 0.1, seed=1))
    runs = collect((A, B), -0.2 * B.T, -np.ones(n), noise, excitation)
    name = f"chain-{n}-{horizon}-{samples}"
    table = pd.DataFrame(runs.values, columns=list(runs.columns)).assign(run=np.repeat(runs.runs, horizon + 1))
    table.to_csv(folder / f"{name}.csv", index=False, float_format="%.6f")
    (path := folder / f"{name}.toml").write_text(
        f"""horizon = {horizon}
x0 = {[-1.0] * n}
data = {{ files = ["{name}.csv"], run = "run", states = {list(runs.states)}, inputs = {list(runs.inputs)} }}
model = {{ A = {(A + 0.004 / n).tolist()}, B = {B.tolist()}, error_A = 0.005, error_B = 0.005 }}
ambiguity = {{ kappa = 0.005 }}
cost = {{ Q = {np.eye(n).tolist()}, R = {(0.1 * np.eye(m)).tolist()} }}
constraints = [{{ beta = 0.3, upper = {{ x1 = 0.8 }} }}]
"""
    )
    return path
