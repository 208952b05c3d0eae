"""The loop beside PI, MPC and DeePC, on other people's simulators.

Usage: python benchmarks/loop.py [peers] [linear] [endurance] [build] [drafts]
"""

import json
import subprocess
import tempfile
import time
from functools import partial
from itertools import product as product_of
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from arena import jobs, peers, product
from arena.plants import PLANTS, Array
from common import DRSLS, best_of, case, in_turns, machine, measured, run_parts, show
from hidden_plants import LIMIT, Rig

import drsls_pyomo as drsls
from drsls_pyomo.plots.style import BLUE, ORANGE, RED, grid, save_figure, shared_legend

TRACK_SEEDS, RIDE_SEEDS = range(100, 105), range(7, 12)
HINDSIGHT = "mpc, margin in hindsight"
FIGURE = Path(__file__).parent.parent / "docs" / "img" / "ride.png"


def draw(rides: dict[str, dict[str, Any]], limit: float) -> None:
    figure, axes = grid(1, 1, 9.5, 3.2)
    shown = (("mpc", "MPC, no margin", ORANGE), (HINDSIGHT, "MPC, margin set in hindsight", "0.55"))
    for name, label, colour in (*shown, ("drsls", "drsls.Loop", BLUE)):
        past = f"{label}: {100 * rides[name]['over']:.0f} % past"
        axes[0, 0].plot(limit + np.array(rides[name]["excess"]), color=colour, linewidth=1, label=past)
    axes[0, 0].axhline(limit, color=RED, linestyle="--", label="limit")
    axes[0, 0].set(ylim=(limit - 1.3, limit + 0.6), xlabel="step", ylabel="speed, rad/s")
    figure.suptitle("A simulated motor, asked for a speed past its limit", fontsize="medium")
    shared_legend(figure)
    save_figure(figure, FIGURE)


def _tracking(plant: Any, controllers: dict[str, Any]) -> list[dict[str, Any]]:
    """Seed by seed, so that a change in the machine's load hits all."""
    rows = []
    for seed, (name, one) in product_of(TRACK_SEEDS, controllers.items()):
        run, stronger = (jobs.track(own, one, seed) for own in (plant, jobs.Stronger(plant)))
        figures = {"error": run["cost"], "travel": run["travel"], "error at twice the gain": stronger["cost"]}
        rows.append({"controller": name, **figures, "ms a step": 1e3 * np.mean(run["seconds"])})
    return pd.DataFrame(rows).groupby("controller", sort=False).mean().round(2).reset_index().to_dict("records")


def _riding(name: str, rides: list[dict[str, Any]]) -> dict[str, Any]:
    figures = {
        "worst CVaR": max(ride["cvar"] for ride in rides),
        "% past": 100 * np.mean([ride["over"] for ride in rides]),
        "distance": np.mean([ride["gap"] for ride in rides]),
    }
    return {"controller": name} | {title: round(value, 3) for title, value in figures.items()}


def against_peers() -> None:
    for name, make in PLANTS.items():
        plant = make()
        task, log, x0 = plant.task, plant.log(0), plant.reset(0)
        for is_robust in (True, False):
            kinds = {key: peer for key, peer in peers.PEERS.items() if key != "do-mpc" or not is_robust}
            tuned = {key: peers.tune(peer, task, log, is_robust) for key, peer in kinds.items()}
            controllers = {key: peer(task, log, **tuned[key]) for key, peer in kinds.items()}
            controllers["FastMPC"] = peers.FastMPC(task, log, **peers.tune(peers.FastMPC, task, log, is_robust))
            controllers["drsls"] = product.Looped(task, log, x0, gain_margin=1 + is_robust)
            aim = "twice the gain" if is_robust else "error alone"
            show(f"{name}, tuned for {aim}, over five seeds ({machine()})", _tracking(plant, controllers))
        riders = {key: controllers[key] for key in ("mpc", "deepc")} | {"drsls": product.Looped(task, log, x0)}
        riders["drsls, gain margin 1"] = controllers["drsls"]
        rides = {key: [jobs.ride(plant, one, seed) for seed in RIDE_SEEDS] for key, one in riders.items()}
        rides[HINDSIGHT] = [peers.with_hindsight_margin(plant, log, tuned["mpc"], seed) for seed in RIDE_SEEDS]
        show(f"{name}, at its limit", [_riding(key, runs) for key, runs in rides.items()])
        if name == "motor":
            draw({key: runs[0] for key, runs in rides.items()}, task.limit)


def linear(count: int = 15) -> None:
    """The same ride on random linear plants, for 400 settled steps."""
    rows = []
    for kind, length in product_of(("hidden", "sensor", "dead time"), (150, 600)):
        found = []
        for seed in range(count):
            rig = Rig(seed, kind)
            loop = drsls.Loop(rig.problem(length, "auto", per_step=True))
            readings = rig.run(lambda k, y, loop=loop: loop.step(y, x_ref=[LIMIT + 0.2]), 440, 1)[0]
            excess = readings[40:, 0] - LIMIT
            found.append([jobs.cvar(excess) <= 0, -excess.mean() / excess.std()])
        kept, distances = np.transpose(found)
        figures = {"limit kept": int(kept.sum()), "median distance / std": round(np.median(distances), 1)}
        rows.append({"kind": kind, "rows": length, "plants": count, **figures})
    show("A set point past the limit, on random linear plants", rows)


def endurance(steps: int = 100_000, parts: int = 10) -> None:
    """A fresh loop is timed after each part, as a yardstick for the machine's load."""
    plant = PLANTS["tclab"]()
    task, log, rows = plant.task, plant.log(0), []
    looped, surrogate = product.Looped(task, log, plant.reset(0)), peers.Surrogate(task, log)
    fresh = product.Looped(task, log, plant.reset(0))

    def seconds_a_step(controller: product.Looped, y: Array, count: int) -> tuple[float, Array]:
        start = time.process_time()
        for k in range(count):
            y = surrogate.step(controller.step(y, (task.high, task.low)[k // 50 % 2]))
            del surrogate.ys[:-6], surrogate.us[:-6]
        return (time.process_time() - start) / count, y

    y = surrogate.reset(0)
    for part in range(1, parts + 1):
        old, y = seconds_a_step(looped, y, steps // parts)
        fresh.reset(y)
        new, y = seconds_a_step(fresh, y, 1000)
        memory = psutil.Process().memory_info().rss / 2**20
        figures = {"ms a step": round(1e3 * old, 2), "over a fresh loop's": round(old / new, 2)}
        rows.append({"steps": part * steps // parts, **figures, "MB": round(memory, 1)})
    show(f"One loop, on a model of TCLab ({machine()})", rows)


def build() -> None:
    problem = drsls.load_problem(case("chain-large"))
    command = [*DRSLS, "solve", case("chain-large"), "--json"]
    loop, solve = in_turns(3, [partial(drsls.Loop, problem), partial(measured, command)])
    rows = [{"problem": "chain-large", "Loop s": round(loop, 1), "ratio": round(loop / solve, 2)}]
    for name, make in PLANTS.items():
        plant = make()
        seconds = best_of(1, partial(product.Looped, plant.task, plant.log(0), plant.reset(0)))[0]
        rows.append({"problem": name, "Loop s": round(seconds, 1), "ratio": round(seconds / solve, 2)})
    show(f"Building a loop, against {solve:.1f} s for `drsls solve` on chain-large ({machine()})", rows)


def from_draft(name: str, folder: Path) -> dict[str, Any]:
    """A CSV through `drsls init` and `drsls run`: to a set point, and then under a load."""
    plant, problem = PLANTS[name](), folder / f"{name}.toml"
    task, tracked = plant.task, len(plant.task.high)
    plant.log(0).to_csv(folder / f"{name}.csv", index=False)
    roles = ["--states", *task.outputs, "--inputs", *task.inputs]
    chosen = measured([*DRSLS, "init", folder / f"{name}.csv", *roles, "--out", problem, "--json"])[0]
    y, errors, pipes = plant.reset(1), [], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*DRSLS, "run", problem], text=True, stderr=subprocess.DEVNULL, **pipes) as process:
        for k in range(200):
            line = {"x": y.tolist(), "x_ref": product.padded(task, task.high).tolist()}
            print(json.dumps(line), file=process.stdin, flush=True)
            u, plant.load = np.array(json.loads(process.stdout.readline())["u"]), float(k >= 100)
            for _ in range(chosen["downsample"]):
                y = plant.step(u)
            errors.append(plant.truth[:tracked] - task.high)
    start = np.abs(plant.reset(1)[:tracked] - task.high).max()
    offsets = [round(np.abs(np.mean(errors[end - 30 : end], axis=0)).max(), 3) for end in (100, 200)]
    pace = {key: chosen[key] for key in ("downsample", "horizon")}
    return {"plant": name, **pace, "first error": round(start, 1), "offset": offsets[0], "under load": offsets[1]}


def drafts() -> None:
    with tempfile.TemporaryDirectory() as folder:
        show("From a CSV to a running loop", [from_draft(name, Path(folder)) for name in PLANTS])


if __name__ == "__main__":
    run_parts(peers=against_peers, linear=linear, endurance=endurance, build=build, drafts=drafts)
