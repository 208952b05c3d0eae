"""Speed and memory against the CVXPY baseline, in one run. Usage: python benchmarks/speed.py [CASE or PART ...]"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from common import DRSLS, best_of, case, machine, measured, show

GRID_POINTS = 20
TIMED_POINTS = 3
# Seconds for one LP. The baseline gets more, so that its time is measured rather than bounded.
OUR_LIMIT, BASELINE_LIMIT = 45.0, 240.0


def time_lps(name: str, solver: str, gammas: list[float], limit: float) -> dict[str, Any]:
    """Runs in a process of its own, so that the peak memory is this solver's."""
    import drsls_pyomo as drsls

    problem = drsls.load_problem(case(name))
    if solver.startswith("cvxpy"):
        from baseline import Baseline

        backend, start = solver.split("-")[1].upper(), time.perf_counter()
        baseline = Baseline(problem)
        baseline.compile(backend)

        def solve(gamma: float) -> float | None:
            return baseline.solve(gamma, backend, limit)
    else:
        from drsls_pyomo.design.runner import starting_price
        from drsls_pyomo.solvers.factory import open_program
        from drsls_pyomo.solvers.protocol import Request

        open_program(drsls.load_problem(case("pieces")), "rr", solver)  # imports are not building
        start = time.perf_counter()
        program = open_program(problem, "rr", solver)

        def solve(gamma: float) -> float | None:
            solution = program.solve(Request(gamma, price=starting_price(problem)), limit)
            if solution.status not in ("optimal", "time_limit"):
                raise RuntimeError(solution.message)
            return solution.value if solution.status == "optimal" else None

    build, times, values = time.perf_counter() - start, [], []
    for gamma in gammas:
        seconds, value = best_of(1, lambda gamma=gamma: solve(gamma))
        if value is None:
            return {"build": build, "lp": None, "values": []}
        times.append(seconds)
        values.append(value)
    return {"build": build, "lp": sum(times) / len(times), "values": values}


def grid_best(name: str) -> dict[str, Any]:
    """The baseline's grid, log-spaced from e to 0.95 and solved exactly, and our search's time."""
    import numpy as np

    import drsls_pyomo as drsls

    problem = drsls.load_problem(case(name))
    grid = drsls.solve(problem, gammas=np.geomspace(problem.model.error, 0.95, GRID_POINTS))
    feasible = [(row["gamma"], row["objective"]) for row in grid.table if row["stage"] == "paper" and row["objective"]]
    chosen = [feasible[i] for i in np.linspace(0, len(feasible) - 1, TIMED_POINTS).astype(int)]
    return {"best": grid.objective, "points": chosen, "search": best_of(3, lambda: drsls.solve(problem))[0]}


def child(function: str, *arguments: Any) -> tuple[dict[str, Any], float, float]:
    return measured([sys.executable, __file__, "--child", function, json.dumps(arguments)])


def against_baseline(name: str) -> dict[str, Any]:
    grid = child("grid_best", name)[0]
    gammas, exact = zip(*grid["points"], strict=True)
    rows, baseline = [], float("inf")
    for solver in ("cvxpy-clarabel", "cvxpy-highs", "highs", "glpk", "structured"):
        limit = min(BASELINE_LIMIT, 2 * baseline / GRID_POINTS) if solver.startswith("cvxpy") else OUR_LIMIT
        found, _, memory = child("time_lps", name, solver, gammas, limit)
        error = max(
            (abs(value / wanted - 1) for value, wanted in zip(found["values"], exact, strict=False)), default=None
        )
        if found["lp"] and solver.startswith("cvxpy"):
            baseline = min(baseline, GRID_POINTS * found["lp"])
        seconds = f"{found['lp']:.3g}" if found["lp"] else f"over {limit:.3g}"
        rows.append(
            {
                "solver": solver,
                "build s": round(found["build"], 2),
                "s per LP": seconds,
                "MB": round(memory),
                "relative error": error and f"{error:.0e}",
            }
        )
    show(f"{name}: one LP, the mean over gamma = {', '.join(f'{gamma:.4f}' for gamma in gammas)}", rows)
    result, seconds, memory = min(
        (measured([*DRSLS, "solve", case(name), "--json"]) for _ in range(3)), key=lambda run: run[1]
    )
    return {
        "case": name,
        f"baseline s ({GRID_POINTS} x one LP)": round(baseline, 2),
        "drsls solve s": round(seconds, 2),
        "ratio": round(baseline / seconds, 1),
        "in process s": round(grid["search"], 2),
        "ratio in process": round(baseline / grid["search"], 1),
        "LPs": result["lp_solves"],
        "MB": round(memory),
        "objective": result["objective"],
        "grid's best": grid["best"],
    }


def restricted() -> list[dict[str, Any]]:
    """The cases with time-invariant gains, beside chain-large, and one LP of the baseline at our gamma."""
    names, rows = ("chain-large", "chain-wide", "chain-long"), []
    turns = [[measured([*DRSLS, "solve", case(name), "--json"]) for name in names] for _ in range(3)]
    runs = [sorted(own, key=lambda run: run[1])[1] for own in zip(*turns, strict=True)]
    for name, (result, seconds, memory) in zip(names, runs, strict=True):
        figures = {"s": round(seconds, 1), "ratio": round(seconds / runs[0][1], 2), "MB": round(memory)}
        rows.append({"case": name, "objective": result["objective"], "LPs": result["lp_solves"], **figures})
        if name != names[0]:
            found, _, memory = child("time_lps", name, "cvxpy-clarabel", [1.01 * result["gamma"]], BASELINE_LIMIT)
            one = f"{found['lp']:.3g}" if found["lp"] else f"over {BASELINE_LIMIT:.3g}"
            rows[-1] |= {"baseline, s for one LP": one, "baseline MB": round(memory)}
    return rows


def growth() -> list[dict[str, Any]]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for size in ((4, 20, 100), (4, 20, 1000), (4, 10, 100), (4, 30, 100), (2, 20, 100), (6, 20, 100)):
            script = f"from common import *; print(write_chain(Path({folder!r}), *{size}))"
            path = subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parent, text=True).strip()
            result, seconds, memory = measured([*DRSLS, "solve", path, "--json"])
            first = rows[0]["s"] if rows else seconds
            figures = {
                "status": result["status"],
                "LPs": result["lp_solves"],
                "s": round(seconds, 2),
                "ratio": round(seconds / first, 2),
                "MB": round(memory),
            }
            rows.append(dict(zip(("n", "T", "N"), size, strict=True)) | figures)
    return rows


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(globals()[sys.argv[2]](*json.loads(sys.argv[3]))))
    else:
        print(machine())
        parts = {"growth": growth, "restricted": restricted}
        names = sys.argv[1:] or ["paper", "chain-medium", "chain-large", *parts]
        if cases := [name for name in names if name not in parts]:
            show("The whole search", [against_baseline(name) for name in cases])
        for name in sorted(parts.keys() & names):
            show(f"`drsls solve` on simulated chains: {name}", parts[name]())
