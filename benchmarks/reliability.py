"""How often fitted error bounds cover the true plant, and certificates hold on it. All data are simulated.

Usage: python benchmarks/reliability.py [DATA_SETS_FOR_CERTIFICATES]
"""

import logging
import sys

import numpy as np
from common import machine, show
from scipy import signal

import drsls_pyomo as drsls
from drsls_pyomo import analysis

A, B = np.array([[0.9, 0.1], [0.0, 0.8]]), np.array([[0.1], [0.5]])
X0, NOISE_STD, DATA_SETS = [-2.0, -1.0], 0.05, 1000


def make_problem(seed: int, runs: int = 20, steps: int = 10, noise: str = "gaussian") -> drsls.Problem:
    logging.disable(logging.WARNING)
    w = analysis.draw_noise(
        runs, steps, 2, NOISE_STD, kind=noise.replace("coloured", "gaussian"), seed=[seed, 0]
    )
    if noise == "coloured":
        w = signal.lfilter([0.75**0.5], [1, -0.5], w, axis=1)
    return drsls.make_problem(
        analysis.collect(
            (A, B), [[-0.05, -0.1]], X0, w, analysis.draw_noise(runs, steps, 1, 0.5, seed=[seed, 1])
        ),
        horizon=10,
        x0=X0,
        model={"fit": True, "confidence": 0.9},
        cost={"Q": np.diag([1, 0.1]), "R": [[0.1]]},
        constraints=[{"beta": 0.3, "upper": {"x2": 1.5}}],
        kappa="cv",
        bound="sharp",
        plant={"A": A, "B": B, "noise_std": NOISE_STD},
    )


def covered(**settings: object) -> bool:
    model = make_problem(**settings).model
    return bool((abs(model.A - A) <= model.error_A).all() and (abs(model.B - B) <= model.error_B).all())


def certificate_holds(seed: int, kappa: float | str) -> dict[str, object]:
    problem = make_problem(seed).replace(kappa=kappa)
    result = drsls.solve(problem)
    if result.controller is None:
        return {"certified": False}
    check = analysis.validate(problem, result.controller, runs=20_000, seed=seed)
    cost, risk = (figure.value <= figure.bound for figure in (check.cost, *check.constraints))
    figures = {"kappa": result.kappa, "bound": result.objective, "true cost": check.cost.value}
    return {"certified": True, "cost holds": cost, "CVaR holds": risk, "both hold": cost and risk, **figures}


if __name__ == "__main__":
    rows = []
    for runs, steps, noise in (
        (20, 10, "gaussian"),
        (20, 10, "student-t"),
        (3, 100, "gaussian"),
        (1, 200, "gaussian"),
        (1, 2000, "gaussian"),
        (20, 10, "coloured"),
        (1, 2000, "coloured"),
    ):
        share = np.mean(
            [covered(seed=seed, runs=runs, steps=steps, noise=noise) for seed in range(DATA_SETS)]
        )
        rows.append({"runs": runs, "steps": steps, "noise": noise, "covered %": 100 * share})
    show(f"All of A and B within the 90 % bounds, over {DATA_SETS} data sets ({machine()})", rows)

    count, rows = int(sys.argv[1]) if sys.argv[1:] else 200, []
    for kappa in ("cv", 0.005):
        results = analysis.run_study(
            certificate_holds, [{"seed": seed, "kappa": kappa} for seed in range(count)], progress=True
        )
        counts = {
            key: sum(found.get(key, False) for found in results)
            for key in ("certified", "cost holds", "CVaR holds", "both hold")
        }
        medians = {
            f"median {key}": np.median([found[key] for found in results if key in found])
            for key in ("kappa", "bound", "true cost")
        }
        rows.append({"kappa": kappa, **counts, **medians})
    show(f"The sharp certificate on the true plant, over {count} data sets of 20 runs", rows)
