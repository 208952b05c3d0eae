"""Random events, strung together on random plants. All is simulated.

`python benchmarks/events.py [STEPS]` counts what breaks the three rules of docs/explanation/loop.md. Each event is
also met by the same loop with its monitors switched off, and by the loop in C where there is a compiler.
"""

import copy
import logging
import shutil
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from arena.in_c import CLoop

import drsls_pyomo as drsls
from drsls_pyomo.control.runtime.monitors import EVERY

OF_SENSORS = ("noisy", "spikes", "error code", "frozen", "stuck with noise", "silent", "sparse", "coarse", "clipped")
OF_SENSORS += ("fouled", "probe out")
OF_PLANTS = ("load", "periodic load", "stiction", "no power", "weak", "strong", "out of reach")
REST, SWING, FAR = 50.0, 8.0, 4.0  # of every output: where it rests, a step of its set point, and far off
SETTLING_TIMES, MUCH_WORSE, EVENTS_PER_PLANT = 4, 2.0, 12


@dataclass
class Plant:
    """Lags and dead times, with inputs from 0 to 100."""

    gains: np.ndarray
    lags: np.ndarray
    noise: float
    pipe: list[np.ndarray]
    x: np.ndarray

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "Plant":
        size = int(rng.choice([1, 1, 2]))
        gains = (np.eye(size) + rng.uniform(-0.3, 0.3, (size, size))) * rng.uniform(0.6, 1.5) * rng.choice([-1, 1])
        pipe = [np.full(size, REST)] * int(rng.integers(4))
        return cls(gains, rng.uniform(4, 15, size), rng.uniform(0.03, 0.2), pipe, np.full(size, REST))

    @property
    def settling(self) -> int:
        return int(3 * self.lags.max()) + len(self.pipe)

    def step(self, u: np.ndarray) -> None:
        self.pipe.append(u)
        self.x = self.x + (REST + self.gains @ (self.pipe.pop(0) - REST) - self.x) / self.lags

    def loops(self, rng: np.random.Generator) -> list[drsls.Loop]:
        """From one log: with its monitors, and without."""
        size, plant, rows = len(self.x), copy.deepcopy(self), []
        for u in np.repeat(rng.uniform(35, 65, (60, size)), 10, axis=0):
            rows.append([*(plant.x + self.noise * rng.normal(size=size)), *u])
            plant.step(u)
        outputs, inputs = ([f"{letter}{i}" for i in range(size)] for letter in "yu")
        log = pd.DataFrame(rows, columns=outputs + inputs)
        actuators = {"lower": dict.fromkeys(inputs, 0), "upper": dict.fromkeys(inputs, 100)}
        problem = drsls.make_problem(
            log,
            model=drsls.identify(log, outputs=outputs, inputs=inputs),
            horizon=15,
            cost={"Q": dict.fromkeys(outputs, 1), "x_ref": dict.fromkeys(outputs, REST)},
            actuators=actuators | ({"safe": dict.fromkeys(inputs, REST)} if rng.random() < 0.5 else {}),
            constraints=[{"name": "top", "beta": 0.1, "per_step": True, "upper": {"y0": 70}}] * int(rng.integers(2)),
        )
        return [drsls.Loop(problem), drsls.Loop(problem.replace(loop={"ignore": list(EVERY)}))]


@dataclass
class Event:
    """What becomes of output 0's reading, of its set point, and of the inputs."""

    name: str
    rng: np.random.Generator
    held: dict[str, Any] = field(default_factory=dict)

    def reading(self, k: int, y: float, noise: float) -> float:
        first, wobble = self.held.setdefault("y", y), noise * self.rng.normal()
        return {
            "noisy": y + 4 * wobble,
            "spikes": y + 30 * (self.rng.random() < 0.05),
            "error code": 3276.7,
            "frozen": first,
            "stuck with noise": first + wobble,
            "silent": np.nan,
            "sparse": np.nan if k % 4 else y,
            "coarse": np.round(y),
            "clipped": min(y, REST + SWING / 2),
            "fouled": REST + 0.4 * (y - REST),
            "probe out": -30 + (first + 30) * 0.9**k + wobble,
        }.get(self.name, y)

    def inputs(self, k: int, u: np.ndarray) -> np.ndarray:
        stuck = self.held["u"] = np.where(abs(u - (before := self.held.get("u", u))) > 3, u, before)
        return {
            "load": u + 15,
            "periodic load": u + 8 * np.sin(k / 5),
            "stiction": stuck,
            "no power": 0 * u,
            "weak": REST + 0.4 * (u - REST),
            "strong": REST + 1.9 * (u - REST),
        }.get(self.name, u)

    def set_point(self, k: int) -> float:
        return -60.0 if self.name == "out of reach" else REST + SWING * (k // 70 % 2)


def lived(plant: Plant, loop: drsls.Loop, twin: CLoop | None, name: str, steps: int, seed: int) -> dict[str, Any]:
    """Through one event, and then for some settling times at rest."""
    event, rng, size = Event(name, np.random.default_rng(seed)), np.random.default_rng(seed + 1), len(plant.x)
    errors, unnoticed, longest, differences = [], 0, 0, 0
    for k in range(steps + 2 * SETTLING_TIMES * plant.settling):
        y, aim, is_on = plant.x + plant.noise * rng.normal(size=size), np.full(size, REST), k < steps
        if is_on:
            y[0], aim[0] = event.reading(k, y[0], plant.noise), event.set_point(k)
        u = loop.step(y, x_ref=aim)
        if twin:
            differences += not (np.allclose(twin.step(y, aim), u, rtol=0, atol=0.01) and twin.says_as(loop))
            twin.call("set_applied", u)
        errors.append(np.abs(plant.x - aim).max())
        is_shown = errors[-1] > FAR and not (is_on and name in OF_SENSORS)
        unnoticed = (unnoticed + 1) * (is_shown and loop.status == "ok" and not loop.alarms)
        longest = max(longest, unnoticed)
        plant.step(event.inputs(k, u) if is_on else u)
    end = float(np.mean(errors[-plant.settling :]))
    return {
        "event": name,
        "steps": len(errors),
        "end": end,
        "recovered": end < 3 * plant.noise and not loop.alarms,
        "alarmed": any(alarm.column for alarm in loop.alarms),
        "unnoticed": longest / plant.settling,
        "differences": differences,
    }


def on_one_plant(seed: int, events: int = EVENTS_PER_PLANT, in_c: bool = True) -> list[dict[str, Any]]:
    rng, rows = np.random.default_rng(seed), []
    plant = Plant.drawn(rng)
    (loop, bare), bare_plant = plant.loops(rng), copy.deepcopy(plant)
    with tempfile.TemporaryDirectory() as folder:
        twin = CLoop(loop, Path(folder), "-O1") if in_c and shutil.which("cc") else None
    for one in filter(None, (loop, bare, twin)):
        one.reset(plant.x, np.full(len(plant.x), REST))
    for name in rng.choice(OF_SENSORS + OF_PLANTS, events).tolist():
        course = name, int(rng.integers(40, 300)), int(rng.integers(1e9))
        row, without = lived(plant, loop, twin, *course), lived(bare_plant, bare, None, *course)
        rows.append(row | {"seed": seed, "worse": row["end"] > MUCH_WORSE * max(without["end"], 3 * plant.noise)})
        if row["alarmed"]:  # a person comes
            loop.acknowledge()
            if twin:
                twin.call("acknowledge")
    return rows


def summary(rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    table["silently wrong"] = ~table.recovered & ~table.alarmed
    table["long unnoticed"] = table.unnoticed > SETTLING_TIMES
    counted = ["steps", "recovered", "alarmed", "silently wrong", "long unnoticed", "worse", "differences"]
    found = table.groupby("event")[counted].sum()
    return pd.concat([found, found.sum().to_frame("all").T])


if __name__ == "__main__":
    plants = int(sys.argv[1] if sys.argv[1:] else 200_000) // (EVENTS_PER_PLANT * 400) + 1
    with ProcessPoolExecutor(2, initializer=logging.disable, initargs=(logging.WARNING,)) as pool:
        every = [row for rows in pool.map(on_one_plant, range(plants)) for row in rows]
    print(summary(every).to_string())
    print(pd.DataFrame([row for row in every if not row["recovered"] or row["differences"]]).to_string())
