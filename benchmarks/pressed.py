"""How often a certificate is false where that is likeliest: pressed against a limit, in the tail, from a short log.

The plant is a simulated oven whose set point lies past its limit, so the best design uses all the room that its bound
leaves. The truth comes from plain simulation.

Usage: python benchmarks/pressed.py [solve] [loop] [LOGS]
"""

import logging
import sys
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from common import machine, show

import drsls_pyomo as drsls
from drsls_pyomo.analysis import run_study

HORIZON, START, LIMIT, SET_POINT = 10, 80.0, 81.0, 82.0
TRUE_RUNS = 100_000
NOISES = ("Gaussian", "Laplace", "Student-t")


def noise(kind: str, shape: tuple[int, ...], generator: np.random.Generator) -> np.ndarray:
    """With a standard deviation of 0.1. Student's t has 5 degrees of freedom."""
    if kind == "Laplace":
        return generator.laplace(0, 0.1 / 2**0.5, shape)
    return 0.1 * (generator.standard_normal(shape) if kind == "Gaussian" else 0.6**0.5 * generator.standard_t(5, shape))


def oven(x: Any, u: Any) -> Any:
    return 0.9 * x + 0.1 * (20 + u)


def tail_mean(values: np.ndarray, beta: float) -> float:
    return float(np.sort(values)[-round(beta * len(values)) :].mean())


def problem(kind: str, rows: int, beta: float, seed: int, per_step: bool = False) -> drsls.Problem:
    generator, x = np.random.default_rng([seed, rows]), [75.0]
    u = np.repeat(generator.uniform(30, 80, rows), 5)[:rows]
    for k, w in enumerate(noise(kind, (rows - 1,), generator)):
        x.append(oven(x[-1], u[k]) + w)
    return drsls.make_problem(
        drsls.read_logs(pd.DataFrame({"T": x, "heat": u}), states=["T"], inputs=["heat"]),
        horizon=HORIZON,
        x0=[START],
        model={"fit": True},
        bound="sampled",
        cost={"Q": [[1.0]], "x_ref": [SET_POINT]},
        constraints=[{"name": "hot", "beta": beta, "per_step": per_step, "upper": {"T": LIMIT}}],
        actuators={"lower": {"heat": 0}, "upper": {"heat": 100}},
    )


def designed(kind: str, rows: int, beta: float, seed: int) -> dict[str, Any]:
    """The truth needs the distance at which a controller that knew the plant, and undid each w at once, would ride."""
    logging.disable(logging.WARNING)
    result = drsls.solve(problem(kind, rows, beta, seed))
    if not (law := result.controller):
        return {}
    w, x = noise(kind, (HORIZON, TRUE_RUNS), np.random.default_rng(9)), np.full((HORIZON + 1, TRUE_RUNS), START)
    for k in range(HORIZON):
        x[k + 1] = oven(x[k], np.clip(law.K[k, : k + 1] @ x[: k + 1] + law.offset[k], 0, 100)) + w[k]
    risk, cost = tail_mean(x[1:].max(axis=0) - LIMIT, beta), np.abs(x - SET_POINT).sum(axis=0).mean()
    return {
        "false": risk > result.certificate.constraints[0].cvar_bound or cost > result.certificate.cost,
        "distance": (LIMIT - x[1:].mean()) / tail_mean(w.max(axis=0), beta),
        "warned": any("heavier tails" in warning for warning in result.warnings),
    }


def looped(kind: str, rows: int, beta: float, seed: int) -> dict[str, Any]:
    """The CVaR of the next reading, over a settled run: each step's expected reading, with many draws of w."""
    logging.disable(logging.WARNING)
    loop, generator = drsls.Loop(problem(kind, rows, beta, seed, per_step=True)), np.random.default_rng(9)
    loop.reset([START], [60.0])
    x, expected = START, []
    for k, w in enumerate(noise(kind, (250,), generator)):
        mean = oven(x, loop.step([x])[0])
        x = mean + w
        if k >= 50 and loop.status == "ok":
            expected.append(mean)
    if not expected:
        return {}
    w = noise(kind, (10 * TRUE_RUNS,), generator)
    readings = generator.choice(expected, len(w)) + w
    return {"false": tail_mean(readings, beta) > LIMIT, "distance": (LIMIT - readings.mean()) / tail_mean(w, beta)}


def table(title: str, case: Any, logs: int) -> None:
    rows = []
    for kind, length, beta in product(NOISES, (150, 600), (0.2, 0.05, 0.01)):
        cases = [{"kind": kind, "rows": length, "beta": beta, "seed": seed} for seed in range(logs)]
        found = pd.DataFrame([one for one in run_study(case, cases) if one])
        row = {"noise": kind, "rows": length, "beta": beta, "certified": len(found)}
        if len(found):
            row |= dict(found.drop(columns="distance").sum()) | {"distance / need": round(found.distance.median(), 2)}
        rows.append(row)
        print(row, file=sys.stderr)
    show(f"{title}, {logs} logs a row, at 90 % confidence ({machine()})", rows)


if __name__ == "__main__":
    count = next((int(word) for word in sys.argv[1:] if word.isdigit()), 40)
    parts = {"solve": designed, "loop": looped}
    for part in [word for word in sys.argv[1:] if word in parts] or parts:
        table(part, parts[part], count)
