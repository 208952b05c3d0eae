"""The guards: bad readings and a late actuator in the loop, and glitches in the log.

Usage: python benchmarks/mishaps.py [mishaps] [glitches]
"""

from typing import Any

import numpy as np
from arena import jobs, product
from arena.hard_plants import HARD
from arena.plants import PLANTS, Plant
from common import run_parts, show

SEEDS, KINDS = range(5), ("none", "spike", "frozen", "shift", "late")
GLITCHES = {150: 30, 300: -20, 420: 500}  # by row, in set-point changes


def worst_of_each(name: str, plant: Plant, controller: Any) -> list[dict[str, Any]]:
    rows = []
    for kind in KINDS:
        runs = [jobs.mishap(plant, controller, seed, kind) for seed in SEEDS]
        worst = {key: round(max(run[key] for run in runs), 2) for key in runs[0]}
        rows.append({"plant": name, "mishap": kind, **worst, "least fallback": min(run["fallback"] for run in runs)})
    return rows


def mishaps() -> None:
    rows = []
    for name, make in PLANTS.items():
        plant = make()
        rows += worst_of_each(name, plant, product.Looped(plant.task, plant.log(0), plant.reset(0)))
    show("The worst of five seeds. Errors are in set-point changes", rows)


def glitches() -> None:
    rows = []
    for name, make in (PLANTS | HARD).items():
        plant, costs = make(), []
        task, clean = plant.task, plant.log(0)
        spoilt = clean.copy()
        spoilt.iloc[list(GLITCHES), 0] += (task.high[0] - task.low[0]) * np.array(list(GLITCHES.values()))
        for log in (clean, spoilt):
            looped = product.Looped(task, log, plant.reset(0))
            costs.append(np.mean([jobs.track(plant, looped, seed)["cost"] for seed in (100, 101, 102)]))
        rows.append({"plant": name, "clean": round(costs[0], 2), "with glitches": round(costs[1] / costs[0], 3)})
    show("`track` from a log with three absurd readings, over that from the clean log", rows)


if __name__ == "__main__":
    run_parts(mishaps=mishaps, glitches=glitches)
