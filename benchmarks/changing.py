"""Curves and learning, on simulated plants that are not straight lines, or that change.

Usage: python benchmarks/changing.py [curves] [seasons] [rest] [times]
"""

import copy
import sys
import time
from functools import partial
from typing import Any

import numpy as np
import psutil
from arena import jobs, peers, product
from arena.hard_plants import CURVED, HARD, Grown
from arena.plants import PLANTS, Array, Plant
from common import in_turns, machine, run_parts, show

EVERY = PLANTS | HARD | CURVED
TRACK_SEEDS, SEASON_SEEDS = (100, 101, 102), (3, 4, 5)
LOGS = {
    "600 rows": lambda plant: plant.log(0),
    "7 steps": lambda plant: plant.step_log(0),
    "60 rows": lambda plant: plant.log(0, 60),
}


def track(plant: Plant, controller: Any, figure: str = "cost") -> float:
    return float(np.mean([jobs.track(plant, controller, seed)[figure] for seed in TRACK_SEEDS]))


def curves() -> None:
    rows = []
    for name, make in (HARD | CURVED).items():
        plant = make()
        task, log, x0 = plant.task, plant.log(0), plant.reset(0)
        controllers = {
            "tuned MPC": peers.MPC(task, log, **peers.tune(peers.MPC, task, log)),
            "gain margin 1": product.Looped(task, log, x0, curves=True, gain_margin=1),
            "the default": product.Looped(task, log, x0, curves=True),
        }
        for title, one in controllers.items():
            figures = {"error": track(plant, one), "travel": track(plant, one, "travel")}
            figures["at twice the gain"] = track(jobs.Stronger(plant), one)
            figures["ride CVaR"] = jobs.ride(plant, one, 7)["cvar"]
            rows.append({"plant": name, "controller": title} | {key: round(value, 3) for key, value in figures.items()})
    show('`track` over three seeds, and `ride`. The loops have model.curves = "auto"', rows)


def seasons() -> None:
    rows, plants = [], PLANTS | HARD | {"grown": Grown}
    for name, kind in [
        ("cone", "7 steps"),
        ("zone", "60 rows"),
        ("tclab", "60 rows"),
        *((name, "600 rows") for name in plants),
    ]:
        plant = plants[name]()
        fresh = partial(product.Looped, plant.task, LOGS[kind](plant), plant.reset(0), gain_margin=1)
        fixed, learning = (
            np.array([jobs.season(plant, copy.deepcopy(looped), seed) for seed in SEASON_SEEDS])
            for looped in (fresh(), fresh(learn=True))
        )
        last = {"last round, fixed": fixed[:, -1].mean().round(1), "learning": learning[:, -1].mean().round(1)}
        rows.append({"plant": name, "log": kind, **last, "worst ratio of any round": (learning / fixed).max().round(2)})
        print(rows[-1], file=sys.stderr)
    show("`season` over three seeds, at a gain margin of 1", rows)


def rest(steps: int = 50_000, parts: int = 5) -> None:
    plant = HARD["zone"]()
    looped = product.Looped(plant.task, plant.log(0), plant.reset(0), learn=True)
    rows, y = [{"steps at rest": 0, "track": round(track(plant, looped), 2)}], plant.reset(1)
    plant.load = 0.0
    looped.reset(y)
    for part in range(1, parts + 2):
        for _ in range(steps // parts):
            y = plant.step(looped.step(y, plant.task.high))
        rows.append(
            {"steps at rest": part * steps // parts, "MB": round(psutil.Process().memory_info().rss / 2**20, 1)}
        )
    rows[-1]["track"] = round(track(plant, looped), 2)
    show("A learning loop at one set point. Its record holds 50,000 steps", rows)


def times(rounds: int = 42) -> None:
    builds, steps = [], []
    for name in ("ph", "valve", "tclab"):
        plant = EVERY[name]()
        fresh = partial(product.Looped, plant.task, plant.log(0), plant.reset(0))
        straight, curved = in_turns(3, [fresh, partial(fresh, curves=True)])
        builds.append({"plant": name, "s": round(straight, 1), 'ratio with "auto"': round(curved / straight, 2)})
    for name in ("tclab", "cone", "fouling"):
        plant, waits = EVERY[name](), {}
        for learn in (False, True):
            looped, waits[learn] = product.Looped(plant.task, plant.log(0), plant.reset(0), learn=learn), []

            def timed(y: Array, ref: Array, step: Any = looped.step, seconds: Any = waits[learn]) -> Array:
                start, u = time.process_time(), step(y, ref)
                seconds.append(time.process_time() - start)
                return u

            looped.step = timed
            jobs.season(plant, looped, 3, rounds)
        ratio = np.mean(waits[True]) / np.mean(waits[False])
        steps.append(
            {
                "plant": name,
                "new models": looped.loop.model_changes,
                "ratio": round(ratio, 2),
                "longest wait, s": round(max(waits[True]), 2),
            }
        )
    show(f"Building a loop ({machine()})", builds)
    show(f"The mean of {120 * rounds} steps of `season` with learning, over that without", steps)


if __name__ == "__main__":
    run_parts(curves=curves, seasons=seasons, rest=rest, times=times)
