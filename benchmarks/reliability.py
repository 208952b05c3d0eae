"""How often fitted error bounds cover the true plant, and certificates hold on it. All data are simulated.

Usage: python benchmarks/reliability.py [DATA_SETS_FOR_CERTIFICATES]
"""

import logging
import sys
from itertools import product

import numpy as np
from common import machine, show
from scipy import signal

import drsls_pyomo as drsls
from drsls_pyomo import analysis

A, B = np.array([[0.9, 0.1], [0.0, 0.8]]), np.array([[0.1], [0.5]])
X0, NOISE_STD, DATA_SETS = [-2.0, -1.0], 0.05, 1000


def make_problem(
    seed: int, runs: int = 20, steps: int = 10, noise: str = "gaussian", colour: float = 0, exact: bool = False
) -> drsls.Problem:
    """`colour` is the noise's lag-1 autocorrelation. With `exact` the true model is given, not fitted."""
    logging.disable(logging.WARNING)
    white = analysis.draw_noise(runs, steps, 2, NOISE_STD, kind=noise, seed=[seed, 0])
    w = signal.lfilter([(1 - colour**2) ** 0.5], [1, -colour], white, axis=1)
    return drsls.make_problem(
        analysis.collect((A, B), [[-0.05, -0.1]], X0, w, analysis.draw_noise(runs, steps, 1, 0.5, seed=[seed, 1])),
        horizon=10,
        x0=X0,
        model={"A": A, "B": B, "error_A": 0, "error_B": 0} if exact else {"fit": True, "confidence": 0.9},
        cost={"Q": np.diag([1, 0.1]), "R": [[0.1]]},
        constraints=[{"beta": 0.3, "upper": {"x2": 1.5}}],
        kappa="cv",
        bound="sharp",
        plant={"A": A, "B": B, "noise_std": NOISE_STD},
    )


def covered(**settings: object) -> list[bool]:
    """Whether the bounds cover the plant, and whether there is a warning of coloured residuals."""
    problem = make_problem(**settings)
    model = problem.model
    inside = (abs(model.A - A) <= model.error_A).all() and (abs(model.B - B) <= model.error_B).all()
    return [bool(inside), any("coloured" in warning for warning in problem.warnings)]


def certificate_holds(seed: int, kappa: float | str, exact: bool) -> dict[str, object]:
    problem = make_problem(seed, exact=exact).replace(kappa=kappa)
    result = drsls.solve(problem)
    if result.controller is None:
        return {"certified": False}
    check = analysis.validate(problem, result.controller, runs=20_000, seed=seed)
    cost, risk = (figure.value <= figure.bound for figure in (check.cost, *check.constraints))
    figures = {"kappa": result.kappa, "bound": result.objective, "true cost": check.cost.value}
    return {"certified": True, "cost holds": cost, "CVaR holds": risk, "both hold": cost and risk, **figures}


if __name__ == "__main__":
    rows = []
    for values in (
        (20, 10, "gaussian", 0),
        (20, 10, "student-t", 0),
        (3, 100, "gaussian", 0),
        (1, 200, "gaussian", 0),
        (1, 2000, "gaussian", 0),
        (20, 10, "gaussian", 0.2),
        (20, 10, "gaussian", 0.5),
        (1, 2000, "gaussian", 0.2),
        (1, 2000, "gaussian", 0.5),
    ):
        settings = dict(zip(("runs", "steps", "noise", "colour"), values, strict=True))
        results = analysis.run_study(covered, [{"seed": seed, **settings} for seed in range(DATA_SETS)])
        shares = 100 * np.mean(results, axis=0)
        rows.append({**settings, "covered %": shares[0], "warned %": shares[1]})
    show(f"All of A and B within the 90 % bounds, over {DATA_SETS} data sets ({machine()})", rows)

    count, rows = int(sys.argv[1]) if sys.argv[1:] else 200, []
    for exact, kappa in product((False, True), ("cv", 0.005)):
        results = analysis.run_study(
            certificate_holds, [{"seed": seed, "kappa": kappa, "exact": exact} for seed in range(count)], progress=True
        )
        counts = {
            key: sum(found.get(key, False) for found in results)
            for key in ("certified", "cost holds", "CVaR holds", "both hold")
        }
        medians = {
            f"median {key}": np.median([found[key] for found in results if key in found])
            for key in ("kappa", "bound", "true cost")
        }
        rows.append({"model": "exact" if exact else "fitted", "kappa": kappa, **counts, **medians})
    show(f"The sharp certificate on the true plant, over {count} data sets of 20 runs", rows)
