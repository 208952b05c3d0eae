"""The loop beside PI, on twelve simulated plants from the families of Åström and Hägglund's test batch.

Each log has a wandering load and sensor noise, and comes from manual steps or from a sluggish PI loop.

Usage: python benchmarks/textbook.py steps|pi [ROWS IN A RESIDENCE TIME]
"""

import logging
import subprocess
import sys
import tempfile
import tomllib
from collections import deque
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import DRSLS
from scipy import optimize, signal

import drsls_pyomo as drsls

Transfer = tuple[Any, Any, float]
REST, MOVE, NOISE, WANDER = 50.0, 10.0, 0.15, 1.5


def lags(*times: float) -> np.ndarray:
    poly = np.array([1.0])
    for time in times:
        poly = np.polymul(poly, [time, 1.0])
    return poly


# Numerator, denominator and dead time. Each has a gain of 1.
PLANTS = {
    "P1 T=0.1": ([1], lags(0.1), 1),
    "P1 T=1": ([1], lags(1), 1),
    "P1 T=10": ([1], lags(10), 1),
    "P2 T=0.5": ([1], lags(0.5, 0.5), 1),
    "P2 T=4": ([1], lags(4, 4), 1),
    "P3 T=0.2": ([1], lags(1, 0.2, 0.2), 0),
    "P4 n=4": ([1], lags(*[1] * 4), 0),
    "P4 n=8": ([1], lags(*[1] * 8), 0),
    "P5 a=0.5": ([1], lags(1, 0.5, 0.25, 0.125), 0),
    "P8 a=0.5": ([-0.5, 1], lags(1, 1, 1), 0),
    "P8 a=1": ([-1, 1], lags(1, 1, 1), 0),
    "P9 T=0.5": ([1], np.polymul(lags(1), [0.25, 0.7, 1]), 0),
}


class Plant:
    """One model, sampled `pace` times in its residence time. The load enters with the valve."""

    def __init__(self, model: Transfer, pace: int, seed: int) -> None:
        top, bottom, dead = model
        residence = dead + bottom[-2] - (top[-2] if len(top) > 1 else 0)
        self.A, self.B, self.C, *_ = signal.cont2discrete(signal.tf2ss(top, bottom), residence / pace)
        self.pipe = deque([0.0] * round(dead * pace / residence))
        self.x, self.wander, self.load, self.truth = np.zeros(len(self.A)), 0.0, 0.0, REST
        self.pace, self.random = pace, np.random.default_rng(seed)

    def step(self, valve: float) -> float:
        keep = np.exp(-1 / (5 * self.pace))
        self.wander = keep * self.wander + WANDER * np.sqrt(1 - keep**2) * self.random.normal()
        self.pipe.append(valve - REST + self.wander + self.load)
        self.x = self.A @ self.x + self.B[:, 0] * self.pipe.popleft()
        self.truth = REST + float(self.C[0] @ self.x)
        return self.truth + NOISE * self.random.normal()


class PI:
    def __init__(self, gain: float, reset: float) -> None:
        self.gain, self.reset, self.sum = gain, reset, REST

    def step(self, y: float, ref: float) -> float:
        self.sum = np.clip(self.sum + self.gain / self.reset * (ref - y), 0, 100)
        return float(np.clip(self.sum + self.gain * (ref - y), 0, 100))


def log(model: Transfer, kind: str, pace: int, seed: int = 0) -> pd.DataFrame:
    """Forty residence times, with a change every two to five."""
    plant, random = Plant(model, pace, seed), np.random.default_rng(seed + 1)
    sluggish, rows, y, level, until = PI(0.2, 0.4 * pace), [], REST, REST, pace
    for k in range(40 * pace):
        if k == until:
            level = REST + random.uniform(0.4, 1) * MOVE * (1 if level <= REST else -1)
            until += round(random.uniform(2, 5) * pace)
        valve = level if kind == "steps" else sluggish.step(y, level)
        rows.append((k, valve, y))
        y = plant.step(valve)
    return pd.DataFrame(rows, columns=["time", "valve", "temperature"]).round(3)


def fitted_pi(frame: pd.DataFrame, pace: int) -> PI:
    """As a tuning tool does, fit a gain, a lag and a dead time to the simulated response, then apply the SIMC rule."""
    u, y = frame.valve.to_numpy() - REST, frame.temperature.to_numpy()

    def error(guess: np.ndarray) -> np.ndarray:
        gain, lag, dead = guess
        keep, at = np.exp(-1 / lag), np.arange(len(u))
        miss = y - signal.lfilter([0, gain * (1 - keep)], [1, -keep], np.interp(at - dead, at, u))
        return miss - miss.mean()

    fits = [
        optimize.least_squares(error, [1, (1 - share) * pace, share * pace], bounds=([0, 0.1, 0], np.inf))
        for share in (0.1, 0.5, 0.9)
    ]
    gain, lag, dead = min(fits, key=lambda fit: fit.cost).x
    dead += 0.5
    return PI(lag / (gain * 2 * dead), min(lag, 8 * dead))


class Drafted:
    """The product as a new user meets it: `drsls init` on the log, the valve's range, and nothing else."""

    def __init__(self, frame: pd.DataFrame) -> None:
        folder = Path(tempfile.mkdtemp())
        frame.to_csv(folder / "log.csv", index=False)
        command = "init log.csv --out p.toml --inputs valve --states temperature"
        subprocess.run([*DRSLS, *command.split()], cwd=folder, check=True, capture_output=True)
        self.loop = drsls.Loop(drsls.load_problem(folder / "p.toml"))
        self.loop.set_actuators(lower=0, upper=100)
        self.loop.reset([REST], [REST])
        self.every = tomllib.loads((folder / "p.toml").read_text())["data"].get("downsample", 1)
        self.count, self.alarmed = 0, []

    def step(self, y: float, ref: float) -> float:
        if self.count % self.every == 0:
            self.valve = float(self.loop.step([y], x_ref=[ref])[0])
            self.alarmed.append(bool(self.loop.alarms))
        self.count += 1
        return self.valve


def score(
    model: Transfer, controller: Any, pace: int, gain: float = 1.0, late: float = 0.0, seed: int = 7
) -> dict[str, float]:
    """Two residence times at rest, eight after a set-point step and eight after a load step, on a plant that may have
    changed.

    `gain` multiplies the plant's, and `late` adds dead time, in residence times.
    """
    plant, controller, y, errors, valves = Plant(model, pace, seed), deepcopy(controller), REST, [], []
    plant.C = gain * plant.C
    plant.pipe.extend([0.0] * round(late * pace))
    for k in range(18 * pace):
        ref, plant.load = REST + MOVE * (k >= 2 * pace), -MOVE * (k >= 10 * pace)
        valves.append(controller.step(y, ref))
        y = plant.step(valves[-1])
        errors.append(abs(plant.truth - ref))
    return {
        "error": np.sum(errors),
        "travel": np.abs(np.diff(valves)).sum(),
        "alarmed": np.mean(getattr(controller, "alarmed", 0)),
    }


CHANGES = {"as logged": {}, "gain x 2": {"gain": 2.0}, "gain / 2": {"gain": 0.5}, "late": {"late": 0.1}}


def against_pi(model: Transfer, controller: Any, pace: int) -> pd.Series:
    """For each change: the error and the valve's travel as multiples of PI's, and the share of steps with an alarm.

    PI is always fitted to a log of steps, which is its best case.
    """
    pi, rows = fitted_pi(log(model, "steps", pace), pace), {}
    for name, change in CHANGES.items():
        ours, theirs = score(model, controller, pace, **change), score(model, pi, pace, **change)
        rows[name] = ours["error"] / theirs["error"], ours["travel"] / theirs["travel"], ours["alarmed"]
    return pd.DataFrame(rows, index=["error", "travel", "alarmed"]).unstack()


def table(kind: str, pace: int = 40, seed: int = 0) -> pd.DataFrame:
    rows = pd.DataFrame(
        {name: against_pi(model, Drafted(log(model, kind, pace, seed)), pace) for name, model in PLANTS.items()}
    ).T
    means = np.exp(np.log(rows.drop(columns="alarmed", level=1)).mean())
    return pd.concat([rows, pd.DataFrame({"geometric mean": means, "worst": rows.max()}).T])


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print(table(sys.argv[1], *map(int, sys.argv[2:])).round(2).to_string())
