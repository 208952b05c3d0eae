"""The time to build a loop and to take a step. All data are simulated.

It uses only calls that every release since 0.4 has, so that two checkouts can be timed side by side.

Usage: python benchmarks/steps.py [OTHER_CHECKOUT]
"""

import json
import logging
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import machine, show
from scipy.signal import lfilter

import drsls_pyomo as drsls

STEPS = 365


def chain(points: int, **rules: Any) -> tuple[float, float]:
    """Stock points in series: the seconds to build, and those of a step."""
    demand = np.random.default_rng(0).gamma(16, 6.25, 2 * STEPS)
    stocks, sends = ([f"{kind}{i}" for i in range(points)] for kind in ("stock", "send"))
    flows = zip(stocks, sends, ["demand", *sends], strict=False)
    began = time.process_time()
    problem = drsls.make_problem(
        drsls.read_logs(pd.DataFrame({"demand": demand[:STEPS]}), disturbances=["demand"]),
        horizon=14,
        model={
            "inputs": sends,
            "equations": {name: f"{name} + {filled}[-1] - {drawn}" for name, filled, drawn in flows},
        },
        cost={"above": {name: 1 - i / points for i, name in enumerate(stocks)}, "below": {"stock0": 9}},
        actuators={"lower": dict.fromkeys(sends, 0), **rules},
        constraints=[{"name": name, "hard": True, "lower": {name: 0}} for name in stocks[1:]],
        x0=[50] * points,
        u0=[100] * points,
    )
    loop = drsls.Loop(problem)
    built = time.process_time()
    stock = np.full(points, 50.0)
    arriving = np.full(points, 100.0)
    for sold in demand[STEPS:]:
        sent = loop.step(stock)
        stock = stock + arriving - np.append(sold, sent[:-1])
        arriving = sent
    return built - began, (time.process_time() - built) / STEPS


def heater(horizon: int) -> tuple[float, float]:
    """One valve and one limit."""
    rng = np.random.default_rng(0)
    heat = np.repeat(rng.uniform(-30, 30, 150), 20)
    log = pd.DataFrame(
        {"T": 80 + lfilter([0, 0.05], [1, -0.95], heat) + 0.1 * rng.normal(size=3000), "heat": 50 + heat}
    )
    began = time.process_time()
    problem = drsls.make_problem(
        drsls.read_logs(log, states=["T"], inputs=["heat"]),
        horizon=horizon,
        model={"fit": True, "lags": "auto", "delay": "auto"},
        bound="sampled",
        cost={"Q": [[1]], "x_ref": [80]},
        actuators={"lower": {"heat": 0}, "upper": {"heat": 100}},
        constraints=[{"name": "hot", "beta": 0.2, "per_step": True, "upper": {"T": 90}}],
    )
    loop = drsls.Loop(problem)
    built = time.process_time()
    level = 0.0
    for k in range(STEPS):
        level += 0.05 * (loop.step([80 + level + 0.1 * rng.normal()], x_ref=[80 + k // 60 % 2 * 8])[0] - 50 - level)
    return built - began, (time.process_time() - built) / STEPS


JOBS = {
    "one item": lambda: chain(1),
    "one item in levels": lambda: chain(1, levels={"send0": [0, 150, 300]}),
    "30 stock points": lambda: chain(30),
    "a horizon of 25": lambda: heater(25),
    "a horizon of 200": lambda: heater(200),
}


def timed_in(checkout: Path) -> dict[str, list[float]]:
    environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output([sys.executable, __file__, "--here"], env=environment))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    if "--here" in sys.argv:
        JOBS["one item"](), JOBS["a horizon of 25"]()  # so that no job pays for the imports
        print(json.dumps({name: job() for name, job in JOBS.items()}))
        sys.exit()
    ours, *others = (timed_in(Path(one).resolve()) for one in (Path(__file__).parents[1], *sys.argv[1:2]))
    rows = [{"job": name, "build, s": build, "step, ms": 1000 * step} for name, (build, step) in ours.items()]
    for theirs in others:
        for row in rows:
            row["build over theirs"], row["step over theirs"] = np.divide(ours[row["job"]], theirs[row["job"]])
    show(f"Building and stepping ({machine()})", rows)
