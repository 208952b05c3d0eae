"""Save loops in mid-run, with the calls that follow and the inputs that they give. All plants are simulated.

`python make_loops.py FOLDER` writes them in the installed release's format. Run it once for each new format.
"""

import gzip
import json
import logging
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import drsls_pyomo as drsls

STEPS = 70


class Plant:
    """Two lags after a step of dead time, or with none. The second input only matters where a case uses it."""

    def __init__(self, seed, valve, is_late):
        self.is_late = is_late
        self.rng, self.valve, self.state, self.late = np.random.default_rng(seed), valve, np.full(2, 50.0), 50.0

    def read(self):
        return self.state + 0.1 * self.rng.normal(size=2)

    def step(self, u, outdoor=0.0, load=0.0):
        second = u[1] - 50 if len(u) > 1 else 0.0
        top, bottom = self.state
        self.late = self.late if self.is_late else u[0]
        self.state = np.array([0.8 * top + 0.2 * bottom + 0.05 * second, 0.5 * bottom + 0.5 * (self.late + load)])
        self.state[0] += 0.1 * outdoor
        self.late = self.valve(u[0])


def weather(k):
    return 5 * np.sin(k / 7) + 2 * np.sin(k / 2.3)


def logged(outputs, inputs, measured, valve):
    plant, rng, rows = Plant(0, valve, len(outputs) == 1), np.random.default_rng(1), []
    for k, u in enumerate(np.repeat(rng.uniform(25, 75, (60, len(inputs))), 4, axis=0)):
        rows.append([*plant.read()[: len(outputs)], *u, *[weather(k)] * measured])
        plant.step(u, weather(k) * measured)
    frame = pd.DataFrame(rows, columns=[*outputs, *inputs, *["outdoor"] * measured])
    return drsls.read_logs(frame, states=outputs, inputs=inputs, disturbances=["outdoor"] * measured)


def tracking(k):
    return {"x_ref": [(52.0, 63.0, 45.0, 58.0)[k // 20 % 4]]}


def priced(k):
    hours = k + np.arange(9)
    news = {"prices": {"heat": (1 + (hours % 12 > 7)).tolist()}}
    news["limits"] = {"band": {"lower": {"T": np.where(hours % 24 > 11, 48.0, 42.0).tolist()}}}
    return news | ({"disturbances": weather(hours[: (9, 1, 3)[k // 15 % 3]])[:, None].tolist()} if k < 65 else {})


CEILING = {"name": "hot", "beta": 0.2, "per_step": True, "upper": {"T": 60}}
FITTED = {"fit": True, "lags": "auto", "delay": "auto"}
CASES = {
    "plain": {},
    "joint": {"constraints": [CEILING | {"per_step": False}], "actuators": {"rate": {"heat": 6}}},
    "curves": {"valve": lambda u: 50 * (u / 50) ** 2.5, "model": FITTED | {"curves": ["heat"]}},
    "learning": {"loop": {"learn": True}},
    "prices": {
        "measured": True,
        "news": priced,
        "cost": {"price": {"heat": 1}},
        "constraints": [{"name": "band", "beta": 0.2, "per_step": True, "lower": {"T": 42}, "upper": {"T": 60}}],
    },
    "levels": {"actuators": {"levels": {"heat": [0, 25, 50, 75, 100]}, "dwell": {"heat": 3}}},
    "hard": {
        "inputs": ["heat", "boost"],
        "cost": {"Q": [[1]], "x_ref": [52], "R": [[0, 0.02]], "u_ref": [50, 50], "squared": True},
        "constraints": [CEILING, {"name": "fuse", "hard": True, "weights": {"heat": 1, "boost": 1}, "at_most": 125}],
    },
    "proof": {
        "outputs": ["T", "jacket"],
        "news": lambda k: {"x_ref": [*tracking(k)["x_ref"], 0]},
        "cost": {"Q": [[1, 0]], "x_ref": [52, 0]},
        "model": {"A": [[0.8, 0.2], [0, 0.5]], "B": [[0], [0.5]], "error_A": 0.002, "error_B": 0.002},
        "bound": "sharp",
        "kappa": 0.01,
    },
}


def store(path, outputs=("T",), inputs=("heat",), measured=False, valve=lambda u: u, news=tracking, **changes):
    keys = {"model": FITTED, "bound": "sampled", "cost": {"Q": [[1]], "x_ref": [52]}, "constraints": [CEILING]}
    ranges = {"lower": dict.fromkeys(inputs, 0), "upper": dict.fromkeys(inputs, 100)}
    keys |= changes | {"actuators": ranges | changes.get("actuators", {})}
    data = logged(list(outputs), list(inputs), measured, valve)
    loop = drsls.Loop(drsls.make_problem(data, horizon=8, x0=[50.0] * len(outputs), **keys))
    plant, calls = Plant(2, valve, len(outputs) == 1), []
    loop.reset([50.0] * len(outputs), [50.0] * len(inputs))
    for k in range(5 + STEPS):
        if k == 5:
            loop.save(path)
            loop = drsls.Loop.load(path)
        call = {"x": plant.read()[: len(outputs)].tolist(), **news(k)}
        u = loop.step(**call)
        assert not loop.alarms, (path, k, loop.alarms)
        calls.append({"call": call, "u": u.tolist(), "status": loop.status})
        plant.step(u, weather(k) * measured, load=-3.0 * (k > 45))
    pack(path, calls[5:])


def pack(path, steps):
    both = {"loop": json.loads(path.read_text()), "steps": steps}
    path.with_suffix(".json.gz").write_bytes(gzip.compress(json.dumps(both).encode(), mtime=0))
    path.unlink()


def store_shop(path):
    """A loop that plans from a history with a weekly season."""
    dates = pd.date_range("2024-01-01", periods=215)
    demand = np.resize([60, 70, 80, 100, 160, 150, 80], 215) + 10 * np.random.default_rng(0).normal(size=215)
    problem = drsls.make_problem(
        pd.DataFrame({"demand": demand}, dates)[:140],
        horizon=10,
        model={"equations": {"stock": "stock + order[-2] - demand"}, "inputs": ["order"]},
        cost={"above": {"stock": 1}, "below": {"stock": 9}},
        actuators={"lower": {"order": 0}},
        constraints=[{"name": "service", "beta": 0.2, "per_step": True, "lower": {"stock": 0}}],
        x0=[30],
        u0=[[60], [70]],
    )
    loop, stock, orders, calls = drsls.Loop(problem), 30.0, [60.0, 70.0], []
    for k, sold in enumerate(demand[140:]):
        if k == 5:
            loop.save(path)
        orders.append(loop.step([stock])[0])
        calls.append({"call": {"x": [stock]}, "u": orders[-1:], "status": loop.status})
        stock += orders[-3] - sold
    pack(path, calls[5:])


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name, case in CASES.items():
        store(Path(sys.argv[1]) / f"{name}.json", **case)
    store_shop(Path(sys.argv[1]) / "shop.json")
