"""Four solvers on many seeded LPs of the paper's size. Usage: python benchmarks/agreement.py [COUNT]

The problems are simulated. Each LP is elastic, as the search sends it, at a gamma from just above the least
one to near 1, and a third of them have a limit that cannot be met.
"""

import shutil
import statistics
import sys
import time
from dataclasses import replace

import numpy as np
from common import machine, show

import drsls_pyomo as drsls
from drsls_pyomo.design.runner import starting_price
from drsls_pyomo.reproduce.experiments import PAPER, SLUGGISH
from drsls_pyomo.solvers.factory import open_program
from drsls_pyomo.solvers.glpk import GlpsolSolver, SwiglpkSolver
from drsls_pyomo.solvers.least_gain import least_gain
from drsls_pyomo.solvers.protocol import Request

SOLVERS = ("highs", "glpsol", "swiglpk", "structured")


def seeded_lp(seed: int) -> tuple[drsls.Problem, Request]:
    rng = np.random.default_rng(seed)
    setup = (PAPER, SLUGGISH)[seed % 2]
    ((name, limit),) = setup.upper.items()
    setup = replace(
        setup,
        error=setup.error * rng.choice([0.3, 1, 3]),
        noise_std=rng.choice([0.02, 0.05, 0.2]),
        excitation=rng.choice([0.0, 0.1]),
        upper={name: limit * rng.choice([1, 0.3, -0.3])},
    )
    problem = setup.random_problem(rng)
    least = problem.model.error * least_gain(problem)
    gamma = least + (0.95 - least) * 10 ** rng.uniform(-3, 0)
    return problem, Request(gamma, price=starting_price(problem))


def main(count: int) -> None:
    drsls.register_solver("glpsol", lambda: GlpsolSolver(shutil.which("glpsol") or "glpsol"))
    drsls.register_solver("swiglpk", SwiglpkSolver)
    seconds: dict[str, list[float]] = {name: [] for name in SOLVERS}
    errors: dict[str, list[float]] = {name: [] for name in SOLVERS}
    for seed in range(count):
        problem, request = seeded_lp(seed)
        values = {}
        for name in SOLVERS:
            program, start = open_program(problem, "rr", name), time.perf_counter()
            values[name] = program.solve(request, None).value
            seconds[name].append(time.perf_counter() - start)
        middle = np.nanmedian(list(values.values()))
        for name, value in values.items():
            errors[name].append(np.nan_to_num(abs(value / middle - 1), nan=np.inf))
    rows = [
        {
            "solver": name,
            "within 1e-5": sum(error <= 1e-5 for error in errors[name]),
            "largest error": max(errors[name]),
            "at seed": int(np.argmax(errors[name])),
            "median s": round(statistics.median(seconds[name]), 3),
            "slowest / median": round(max(seconds[name]) / statistics.median(seconds[name]), 1),
        }
        for name in SOLVERS
    ]
    show(f"{count} LPs, against the median of the four values ({machine()})", rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 300)
