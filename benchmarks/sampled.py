"""How tight and how true the sampled bound is, and how quick its design. All data are simulated.

Usage: python benchmarks/sampled.py [arena] [speed] [linear] [failures]
"""

import logging
import sys
from functools import partial
from itertools import product
from typing import Any

import pandas as pd
from common import in_turns, machine, show
from hidden_plants import Rig

import drsls_pyomo as drsls
from drsls_pyomo.analysis import run_study

ARENA_LOGS, ARENA_EPISODES = 10, 300
SETS_PER_ROW = 25


def verdict(result: drsls.Result, cost: float, cvar: float) -> dict[str, Any]:
    bound, risk = result.objective, result.certificate.constraints[0].cvar_bound
    holds = {"cost holds": cost <= bound, "CVaR holds": cvar <= risk, "both": cost <= bound and cvar <= risk}
    figures = {"true cost": cost, "bound / true": bound / cost, "warned": bool(result.problem.doubts)}
    return {"certified": True, **holds, "limit kept": cvar <= 0, **figures}


def tally(results: list[dict[str, Any]]) -> dict[str, Any]:
    table = pd.DataFrame([found for found in results if found])
    counts = table[["certified", "cost holds", "CVaR holds", "both", "limit kept", "warned"]].sum()
    medians = table[["true cost", "bound / true"]].median().round(3)
    return {"data sets": len(results), **counts, **medians.add_prefix("median ")}


def arena_logs(name: str) -> list[dict[str, Any]]:
    from arena import jobs, plants, product

    logging.disable(logging.WARNING)
    plant, results = plants.PLANTS[name](), []
    for seed in range(ARENA_LOGS):
        log = plant.log(seed)
        plant.reset(0)
        result = drsls.solve(product.problem(plant.task, log, plant.truth))
        found = result.controller and jobs.episodes(plant, result.controller, ARENA_EPISODES)
        results.append(verdict(result, found["cost"], found["cvar"]) if found else {})
    return results


def arena() -> None:
    names = ("fourtank", "tclab", "motor")
    results = run_study(arena_logs, [{"name": name} for name in names])
    rows = [{"plant": name, **tally(found)} for name, found in zip(names, results, strict=True)]
    show(f"Other people's simulators, {ARENA_EPISODES} runs a design ({machine()})", rows)


def speed() -> None:
    """The sharp bound takes one lag, so it has the smaller model."""
    from arena import plants, product

    rows = []
    for name, make in plants.PLANTS.items():
        plant = make()
        stated = partial(product.problem, plant.task, plant.log(0), plant.reset(0))
        problems = stated(), stated(model={"fit": True}, bound="sharp", kappa="cv")
        sampled, sharp = in_turns(3, [partial(drsls.solve, problem) for problem in problems])
        seconds = {"sampled s": round(sampled, 2), "sharp s": round(sharp, 1)}
        rows.append({"plant": name, **seconds, "ratio": round(sharp / sampled, 1)})
    show(f'The sampled design against the sharp one with kappa = "cv" ({machine()})', rows)


def linear_case(seed: int, rows: int = 600, lags: int | str = "auto", **traits: Any) -> dict[str, Any]:
    logging.disable(logging.WARNING)
    rig = Rig(seed, **traits)
    result = drsls.solve(rig.problem(rows, lags))
    return verdict(result, *rig.true_figures(result.controller)) if result.controller else {}


def linear_table(title: str, settings: list[dict[str, Any]]) -> None:
    rows, everything = [], []
    for number, setting in enumerate(settings):
        cases = [{"seed": number * SETS_PER_ROW + seed, **setting} for seed in range(SETS_PER_ROW)]
        everything += (results := run_study(linear_case, cases))
        rows.append({"case": ", ".join(f"{key} {value}" for key, value in setting.items()), **tally(results)})
    show(f"{title} ({machine()})", [*rows, {"case": "all", **tally(everything)}])


def linear() -> None:
    kinds = product(("hidden", "sensor", "dead time"), (False, True), (150, 600))
    settings = [dict(zip(("kind", "feedback", "rows"), values, strict=True)) for values in kinds]
    linear_table("Random linear plants, at 90 % confidence", settings)


def failures() -> None:
    settings = [{"lags": 1}, {"rows": 50}, {"bend": 0.3}, {"louder": 1.5}, {"load": 0.1}]
    linear_table("Where an assumption fails", settings)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for part in sys.argv[1:] or ("arena", "speed", "linear", "failures"):
        globals()[part]()
