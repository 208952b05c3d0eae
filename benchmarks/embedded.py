"""The step in C beside the Python step, HiGHS and DAQP. It needs `cc`; the sizes need `arm-none-eabi-gcc`.

Usage: python benchmarks/embedded.py [speed] [agreement] [closed] [endurance] [sizes]
"""

import copy
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from arena import house, jobs, peers, product
from arena.hard_plants import CURVED, HARD
from arena.in_c import STRICT, CLoop, gap_at_its_own_margins, objective_gap
from arena.plants import PLANTS, Array, Plant
from common import machine, run_parts, show
from mishaps import worst_of_each
from random_loops import random_loop

EVERY, SEEDS = PLANTS | HARD | CURVED, (100, 101, 102)
TOLERANCE = 1e-6
SCRATCH = tempfile.TemporaryDirectory()
CORTEX_M4 = ["arm-none-eabi-gcc", *STRICT, "-O2", "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]


def compiled(loop: Any) -> CLoop:
    return CLoop(loop, Path(tempfile.mkdtemp(dir=SCRATCH.name)))


class InC:
    """As the arena's jobs take a controller."""

    def __init__(self, looped: product.Looped) -> None:
        self.task, self.code = looped.task, compiled(looped.loop)

    def reset(self, y: Array) -> None:
        self.code.reset(y, list(self.task.u0))

    def step(self, y: Array, ref: Array) -> Array:
        u = self.code.step(y, product.padded(self.task, ref))
        self.status, self.alarms = self.code.status, self.code.alarms
        return u


class Shadowed:
    """The Python loop acts, and the C loop plans from the same state."""

    def __init__(self, looped: product.Looped, twin: InC) -> None:
        self.looped, self.first, self.twin, self.gaps = copy.copy(looped), looped.loop, twin, []

    def reset(self, y: Array) -> None:
        self.looped.loop = copy.copy(self.first)  # a reset in C goes back to the exported set point
        self.looped.reset(y)
        self.twin.reset(y)

    def step(self, y: Array, ref: Array) -> Array:
        u = self.looped.step(y, ref)
        self.twin.step(y, ref)
        self.twin.code.call("set_applied", u)
        if self.looped.status != "fallback":
            self.gaps.append(
                np.inf if self.twin.status == "fallback" else objective_gap(self.looped.loop, self.twin.code)
            )
        return u


@cache
def rig(name: str) -> tuple[Plant, product.Looped, InC]:
    plant = EVERY[name]()
    looped = product.Looped(plant.task, plant.log(0), plant.reset(0), curves=True)
    return plant, looped, InC(looped)


def speed() -> None:
    rows = []
    for name in PLANTS:
        plant, looped, twin = rig(name)
        fast, python, twin.code.seconds = peers.FastMPC(plant.task, plant.log(0)), [], []
        for seed in range(100, 110):  # in turns, so that a change in the machine's load hits all
            python += jobs.track(plant, looped, seed)["seconds"]
            jobs.track(plant, twin, seed)
            jobs.track(plant, fast, seed)
        c = 1e6 * np.array(twin.code.seconds)
        times = {"mean µs": c.mean(), "99 %": np.quantile(c, 0.99), "worst": c.max()}
        ratios = {"Python / C": 1e6 * np.mean(python) / c.mean(), "C / DAQP": c.mean() / np.mean(fast.seconds) / 1e6}
        rows.append({"plant": name, **{key: round(value, 1) for key, value in (times | ratios).items()}})
    show(f"A whole step in C at -O2, in `track`; DAQP's time is that of its solve alone ({machine()})", rows)


def random_gaps(seed: int, steps: int = 110) -> tuple[list[float], list[float], int]:
    """Against Python's own LP; again at C's margins, where that is past the tolerance; and the other statuses."""
    case, starts, again = random_loop(seed), [], []
    planner = case.loop._runtime.planner
    planner._situation = lambda order, start=planner._situation: starts.append(start(order)) or starts[-1]

    def gap(loop: Any, twin: CLoop) -> float:
        if (found := objective_gap(loop, twin)) > TOLERANCE:
            again.append(gap_at_its_own_margins(loop, twin, starts[-1]))
        return found

    gaps, statuses = case.side_by_side(compiled(case.loop), steps, gap)
    return gaps, again, len(statuses)


def agreement() -> None:
    arena = []
    for name in EVERY:
        plant, looped, twin = rig(name)
        jobs.season(plant, both := Shadowed(looped, twin), 3, 6)
        jobs.ride(plant, both, 7)
        arena += both.gaps
    drawn, again, statuses = zip(*map(random_gaps, range(100)), strict=True)
    sets = {"the arena": arena, "100 random loops": sum(drawn, []), "those past it, at C's margins": sum(again, [])}
    rows = [
        {
            "problems": title,
            "steps": len(gaps),
            "past 1e-6": int((np.array(gaps) > TOLERANCE).sum()),
            "worst": f"{max(gaps, default=0):.1e}",
        }
        for title, gaps in sets.items()
    ]
    show(f"C's plan beside HiGHS's, in the objective. Random steps with another status: {sum(statuses)}", rows)


class DispatchedInC:
    def __init__(self, dispatched: product.Dispatched) -> None:
        self.code = compiled(dispatched.loop)
        self.code.reset(None)

    def step(self, room: float, prices: Array, lower: Array, upper: Array, forecast: Array) -> float:
        news = [
            ("set_price", 0, prices),
            ("set_limit", 0, upper),
            ("set_limit", 1, lower),
            ("set_disturbances", forecast),
        ]
        assert not any(self.code.call(*one, len(one[-1])) for one in news)
        return float(self.code.step([room])[0])


def closed() -> None:
    rows, mishaps = [], []
    for name in EVERY:
        plant, looped, twin = rig(name)
        (track, season), (c_track, c_season) = (
            (sum(jobs.track(plant, one, seed)["cost"] for seed in SEEDS), jobs.season(plant, one, 3).sum())
            for one in (looped, twin)
        )
        figures = {
            "track": c_track / track,
            "season": c_season / season,
            "ride CVaR": jobs.ride(plant, twin, 7)["cvar"],
        }
        rows.append({"plant": name, **{key: round(value, 4) for key, value in figures.items()}})
        if name in PLANTS:
            mishaps += worst_of_each(name, plant, twin)
    show("In closed loop: C's cost over Python's, and C's `ride`", rows)
    show("`mishap` in C, the worst of five seeds", mishaps)
    bills, room = [], house.House()
    for levels in (None, np.linspace(0, room.most_heat, 6).tolist()):
        python = product.Dispatched(room, room.log(0), levels)
        c, own = (house.dispatch(room, one, 1)["bill"] for one in (DispatchedInC(python), python))
        bills.append({"stages": len(levels or ()), "Python": round(own, 2), "C": round(c, 2)})
    show("The house's bill", bills)


def endurance(steps: int = 1_000_000, last: int = 600) -> None:
    """The simulated zone, with a new set point every 40 steps. Python joins for the end, and is told C's inputs."""
    plant, looped, twin = rig("zone")
    y, u, gaps, fallbacks, task = plant.reset(1), None, [], 0, plant.task
    twin.reset(y)
    for k in range(steps):
        ref = np.array((task.high, task.low)[k // 40 % 2])
        if k == steps - last:
            looped.loop.reset(y, u)
        if k >= steps - last:
            looped.loop.step(y, ref, applied=u)
        u = twin.step(y, ref)
        gaps += [objective_gap(looped.loop, twin.code)] if k >= steps - last // 4 else []
        y, fallbacks = plant.step(u), fallbacks + (twin.status == "fallback")
    show(
        "One loop in C, with no reset",
        [{"steps": steps, "fallback": fallbacks, "worst gap at the end": f"{max(gaps):.1e}"}],
    )


def sizes() -> None:
    found = rig("tclab")[2].code.found
    source, folder = Path(found["files"][0]), Path(found["files"][0]).parent
    subprocess.run([*CORTEX_M4, "-fstack-usage", "-c", source], cwd=folder, check=True)
    linked = [
        *CORTEX_M4,
        "-DDRSLS_SILENT",
        "--specs=nosys.specs",
        found["files"][-1],
        "drsls_loop.o",
        "-lm",
        "-o",
        "selftest.elf",
    ]
    subprocess.run(linked, cwd=folder, check=True, capture_output=True)
    listed = subprocess.run(
        ["arm-none-eabi-size", "-A", "drsls_loop.o"], cwd=folder, capture_output=True, text=True
    ).stdout
    sections = {line.split()[0]: line.split()[1] for line in listed.splitlines() if line.startswith(".")}
    stack = sum(int(line.split("\t")[1]) for line in (folder / "drsls_loop.su").read_text().splitlines())
    row = {
        "code": sections[".text"],
        "constants": sections[".rodata"],
        "RAM, at most": found["ram_bytes"],
        "stack, at most": stack,
    }
    show("TCLab's loop for a Cortex-M4, in bytes", [row])


if __name__ == "__main__":
    run_parts(speed=speed, agreement=agreement, closed=closed, endurance=endurance, sizes=sizes)
