"""Five plants with several valves, each beside one PI controller for each valve.

Usage: python benchmarks/multivariable.py [SEED]

The simulators are our own, and linear. They follow textbook models: the column is Skogestad's column A with reflux and
boil-up as its inputs, Wood-Berry has the published transfer functions, and the boiler and the heater have figures
typical of their kind. Each has sensor noise, a wandering load at each valve, valves from 0 to 100 %, and outputs in
unlike units.
"""

import logging
import re
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, signal

import drsls_pyomo as drsls

REST, GAIN_ERROR = 50.0, 0.2


def path(
    gain: float, *lags: float, dead: float = 0.0, lead: float = 0.0, integrates: bool = False
) -> tuple[Any, np.ndarray, float]:
    """gain (lead s + 1) exp(-dead s) over the lags, as a numerator, a denominator and a dead time.

    A negative lead is an inverse response.
    """
    bottom = np.array([1.0, 0.0] if integrates else [1.0])
    for lag in lags:
        bottom = np.polymul(bottom, [lag, 1.0])
    return np.trim_zeros([gain * lead, gain], "f"), bottom, dead


def simc(gain: float, lag: float | None, dead: float, closed: float) -> tuple[float, float]:
    """The gain and the reset time for a closed loop with the time constant `closed`.

    With no lag, `gain` is an integrator's slope.
    """
    span = closed + dead
    return (lag or 1) / (gain * span), min(lag or np.inf, 4 * span)


class Output(NamedTuple):
    rest: float
    noise: float
    move: float  # of its set point, in the job


class Valve(NamedTuple):
    size: float  # of the test's signal, either way
    hold: float  # the mean time between its switches
    wander: float  # the standard deviation of the load
    load: float  # the step of the load, in the job


@dataclass(frozen=True)
class Model:
    """All times are in one unit. PI pairs the first output with the first valve, and so on."""

    outputs: dict[str, Output]
    valves: dict[str, Valve]
    paths: list[list]  # by output and valve, or None for no effect
    tunings: list[tuple[float, float]]  # from the true plant by the half rule, with half a step added to the dead time
    step: float
    test: float  # how long the plant test lasts
    phase: float  # the time between the job's changes, and that over which a load wanders
    tested_under_pi: bool = False


PLANTS = {
    "boiler": Model(  # in seconds
        outputs={"pressure_bar": Output(100, 0.03, 2), "level_mm": Output(0, 1, 40), "steam_t_h": Output(200, 0.3, 8)},
        valves={"fuel": Valve(5, 200, 0.5, -5), "feedwater": Valve(8, 120, 0.5, -5), "throttle": Valve(4, 120, 0.3, 4)},
        paths=[
            [path(0.9, 240, 20, dead=10), path(-0.1, 240), path(-0.8, 240, 8)],
            [
                path(-0.04, 60, lead=-90, dead=10, integrates=True),
                path(0.08, 20, lead=-25, integrates=True),
                path(-0.03, 20, lead=-80, integrates=True),
            ],
            [path(1.4, 240, 20, dead=10), path(-0.15, 240), path(0.8, 240, 8, lead=600)],
        ],
        tunings=[simc(0.9, 250, 22.5, 45), simc(0.08, None, 47.5, 47.5), simc(2.0, 8, 2.5, 20)],
        step=5,
        test=15_000,
        phase=1200,
        tested_under_pi=True,
    ),
    "column": Model(  # in minutes. One per cent of a valve is 0.01 kmol/min
        outputs={"top_percent": Output(95, 0.003, 0.1), "bottom_per_mille": Output(50, 0.03, -1)},
        valves={"reflux": Valve(3, 40, 0.1, 1), "boilup": Valve(3, 40, 0.1, 1)},
        paths=[
            [path(0.878, 75, dead=1), path(-0.864, 75, dead=1)],
            [path(10.82, 75, dead=1), path(-10.96, 75, dead=1)],
        ],
        tunings=[simc(0.878, 75, 1.5, 6), simc(-10.96, 75, 1.5, 6)],
        step=1,
        test=3000,
        phase=400,
    ),
    "fast and slow": Model(  # a heater, in seconds
        outputs={"flow_m3_h": Output(40, 0.08, 5), "temperature_C": Output(80, 0.05, 4)},
        valves={"feed": Valve(6, 60, 0.5, -5), "steam": Valve(10, 400, 0.5, -5)},
        paths=[
            [path(0.8, 4, dead=1), None],
            [path(-0.4, 400, dead=10), path(0.7, 400, 40, dead=20)],
        ],
        tunings=[simc(0.8, 4, 1.5, 3), simc(0.7, 420, 40.5, 40.5)],
        step=1,
        test=10_000,
        phase=1200,
    ),
    "Wood-Berry": Model(  # in minutes. One per cent of a valve is 0.01 lb/min
        outputs={"top_percent": Output(96, 0.01, 0.5), "bottom_per_mille": Output(30, 0.1, 5)},
        valves={"reflux": Valve(5, 25, 0.4, 4), "steam": Valve(5, 25, 0.4, 4)},
        paths=[
            [path(0.128, 16.7, dead=1), path(-0.189, 21, dead=3)],
            [path(0.66, 10.9, dead=7), path(-1.94, 14.4, dead=3)],
        ],
        tunings=[simc(0.128, 16.7, 1.5, 3), simc(-1.94, 14.4, 3.5, 7)],
        step=1,
        test=1500,
        phase=120,
    ),
    "four tanks": Model(  # in seconds. Both pumps together give an inverse response, which neither path has alone
        outputs={"level1_cm": Output(12, 0.02, 1), "level2_cm": Output(13, 0.02, 1)},
        valves={"pump1": Valve(8, 150, 0.5, 4), "pump2": Valve(8, 150, 0.5, 4)},
        paths=[
            [path(0.25, 63, 39), path(0.15, 63)],
            [path(0.16, 91), path(0.25, 91, 56)],
        ],
        tunings=[simc(0.25, 82, 20.5, 40), simc(0.25, 119, 29, 58)],
        step=2,
        test=10_000,
        phase=1500,
    ),
}


class Plant:
    """One model, with a few states for each path. Each load enters with its valve, whose moves `gains` multiplies."""

    def __init__(self, model: Model, seed: int, gains: Any = 1.0) -> None:
        pairs = [(i, j, one) for i, row in enumerate(model.paths) for j, one in enumerate(row) if one]
        parts = [signal.cont2discrete(signal.tf2ss(top, bottom), model.step) for _, _, (top, bottom, _) in pairs]
        self.A, self.B, C = (linalg.block_diag(*(part[k] for part in parts)) for k in range(3))
        self.C = np.eye(len(model.outputs))[:, [i for i, _, _ in pairs]] @ C
        self.sources = [j for _, j, _ in pairs]
        self.delays = [round(dead / model.step) for _, _, (_, _, dead) in pairs]
        self.pipe = np.zeros((max(self.delays) + 1, len(model.valves)))
        self.rest, self.noise, _ = np.array(list(model.outputs.values())).T
        self.keep = np.exp(-model.step / model.phase)
        self.shocks = np.sqrt(1 - self.keep**2) * np.array([valve.wander for valve in model.valves.values()])
        self.x, self.wander, self.load, self.truth = np.zeros(len(self.A)), 0.0, 0.0, self.rest
        self.gains, self.random = gains, np.random.default_rng(seed)

    def step(self, valves: np.ndarray) -> np.ndarray:
        self.wander = self.keep * self.wander + self.shocks * self.random.normal(size=len(valves))
        self.pipe = np.vstack([self.gains * (valves - REST) + self.wander + self.load, self.pipe[:-1]])
        self.x = self.A @ self.x + self.B @ self.pipe[self.delays, self.sources]
        self.truth = self.rest + self.C @ self.x
        return self.truth + self.noise * self.random.normal(size=len(self.rest))


class PI:
    """A sum stands still while its valve is past an end."""

    def __init__(self, model: Model) -> None:
        self.gains, resets = np.array(model.tunings).T
        self.rates, self.sums = self.gains * model.step / resets, np.full(len(resets), REST)

    def step(self, y: np.ndarray, ref: np.ndarray) -> np.ndarray:
        sums = self.sums + self.rates * (ref - y)
        wanted = sums + self.gains * (ref - y)
        valves = np.clip(wanted, 0, 100)
        self.sums = np.where(valves == wanted, sums, self.sums)
        return valves


def log(model: Model, seed: int = 0) -> pd.DataFrame:
    """A plant test: an independent binary signal on each valve, added to PI's output where the plant cannot be
    left alone.
    """
    plant, pi, random = Plant(model, seed), PI(model), np.random.default_rng(seed + 1)
    sizes, holds, _, _ = np.array(list(model.valves.values())).T
    signs, until, y, rows = random.choice([-1, 1], len(sizes)), np.zeros(len(sizes)), plant.rest, []
    for time in np.arange(0, model.test, model.step):
        is_due = time >= until
        signs = np.where(is_due, -signs, signs)
        until = np.where(is_due, time + holds * random.uniform(0.2, 1.8, len(sizes)), until)
        valves = np.clip((pi.step(y, plant.rest) if model.tested_under_pi else REST) + sizes * signs, 0, 100)
        rows.append((time, *y, *valves))
        y = plant.step(valves)
    return pd.DataFrame(rows, columns=["time", *model.outputs, *model.valves]).round(5)


def draft(frame: pd.DataFrame, model: Model, *options: str) -> Path:
    """The problem file that `drsls init` writes, with the set points and the valves' whole range put in."""
    folder = Path(tempfile.mkdtemp())
    frame.to_csv(folder / "log.csv", index=False)
    command = ["init", "log.csv", "--out", "p.toml", "--outputs", *model.outputs, "--inputs", *model.valves, *options]
    subprocess.run([sys.executable, "-m", "drsls_pyomo", *command], cwd=folder, check=True, capture_output=True)
    text = (folder / "p.toml").read_text()
    text = re.sub(r"(?m)^x_ref = .*", f"x_ref = {[output.rest for output in model.outputs.values()]}", text)
    for side, end in (("lower", 0), ("upper", 100)):
        ends = ", ".join(f"{name} = {end}" for name in model.valves)
        text = re.sub(rf"(?m)^{side} = .*", f"{side} = {{ {ends} }}", text, count=1)
    (folder / "p.toml").write_text(text)
    return folder / "p.toml"


class Drafted:
    """The product as a new user meets it, with nothing tuned."""

    def __init__(self, frame: pd.DataFrame, model: Model) -> None:
        file = draft(frame, model)
        self.loop = drsls.Loop(drsls.load_problem(file))
        self.loop.reset([output.rest for output in model.outputs.values()], [REST] * len(model.valves))
        self.every = tomllib.loads(file.read_text())["data"].get("downsample", 1)
        self.count, self.is_ok = 0, []

    def step(self, y: np.ndarray, ref: np.ndarray) -> np.ndarray:
        if self.count % self.every == 0:
            self.valves = self.loop.step(y, x_ref=ref)
            self.is_ok.append(self.loop.status == "ok" and not self.loop.alarms)
        self.count += 1
        return self.valves


def score(model: Model, controller: Any, seed: int, gains: Any = 1.0) -> dict[str, Any]:
    """A quarter of a phase at rest, then a phase after a step of each set point, and one after a step of each load."""
    plant, controller, errors, valves = Plant(model, seed + 100, gains), deepcopy(controller), [], []
    moves = np.array([output.move for output in model.outputs.values()])
    loads = np.array([valve.load for valve in model.valves.values()])
    y, order = plant.rest, np.arange(len(moves))
    for phase in np.arange(-0.25 * model.phase, 2 * len(moves) * model.phase, model.step) / model.phase:
        ref = plant.rest + moves * (phase >= order)
        plant.load = loads * (phase >= len(moves) + order)
        valves.append(controller.step(y, ref))
        y = plant.step(valves[-1])
        errors.append(np.abs(plant.truth - ref))
    travel = np.abs(np.diff(valves, axis=0)).sum(axis=0)
    return {"error": np.sum(errors, axis=0), "travel": travel, "ok": np.mean(getattr(controller, "is_ok", 1))}


def geometric_mean(ratios: Any) -> float:
    return float(np.exp(np.mean(np.log(ratios))))


def compare(plant: Model | str, seed: int = 0, build: Callable[..., Any] = Drafted) -> dict[str, Any]:
    """For a `Model`, or the name of one in PLANTS.

    All but the last are multiples of PI's on the same plant and the same noise.

    error      the integrated absolute error of each output
    travel     of each valve
    mismatch   the geometric mean of the errors, with the valves' gains off by +20 %, -20 %, ... and then by -20
    %, +20 %, ...
    ok         the share of the steps with the status `ok` and no alarm

    `build` makes the controller from the log and the model, of which it may read only the names and the outputs' rest.
    Where the product refuses the log, this raises its `InputError`.
    """
    model = PLANTS[plant] if isinstance(plant, str) else plant
    controller, pi = build(log(model, seed), model), PI(model)
    ours, theirs = score(model, controller, seed), score(model, pi, seed)
    off = GAIN_ERROR * np.resize([1, -1], len(model.valves))
    mismatched = [
        score(model, controller, seed, gains)["error"] / score(model, pi, seed, gains)["error"]
        for gains in (1 + off, 1 - off)
    ]
    return {
        "error": (ours["error"] / theirs["error"]).tolist(),
        "travel": (ours["travel"] / theirs["travel"]).tolist(),
        "mismatch": geometric_mean(mismatched),
        "ok": float(ours["ok"]),
    }


def table(plants: dict[str, Model] = PLANTS, seed: int = 0, build: Callable[..., Any] = Drafted) -> pd.DataFrame:
    rows = {}
    for name, model in plants.items():
        found = compare(model, seed, build)
        found["mean error"] = geometric_mean(found["error"])
        rows[name] = {key: " / ".join(f"{one:.2f}" for one in np.atleast_1d(value)) for key, value in found.items()}
    return pd.DataFrame(rows).T[["error", "mean error", "travel", "mismatch", "ok"]]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print(table(seed=int(sys.argv[1]) if sys.argv[1:] else 0).to_string())
