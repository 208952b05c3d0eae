"""How often a certificate is false where that is likeliest: pressed against a limit, in the tail, from a short log.

The plant is a simulated oven whose set point lies past its limit, so the best design uses all the room that its bound
leaves. The truth comes from plain simulation.

Usage: python benchmarks/pressed.py [solve] [loop] [straight] [wandering] [curved] [LOGS]
"""

import logging
import sys
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from common import machine, show
from scipy.interpolate import make_interp_spline
from scipy.signal import lfilter

import drsls_pyomo as drsls
from drsls_pyomo.analysis import run_study

HORIZON, START, LIMIT, SET_POINT = 10, 80.0, 81.0, 82.0
TRUE_RUNS, WANDER = 100_000, 0.98
FAMILIES = {
    "straight": [("none", kind) for kind in ("Gaussian", "Laplace", "Student-t")],
    "wandering": [("none", "wandering")],
    "curved": [("valve", "Gaussian"), ("sensor", "Laplace")],
}


def noise(kind: str, shape: tuple[int, ...], generator: np.random.Generator) -> np.ndarray:
    """With a standard deviation of 0.1. Student's t has 5 degrees of freedom. Time runs along the first axis."""
    if kind == "wandering":  # Gaussian, and a load of half that size with a time constant of 50 steps
        start, kicks = generator.standard_normal((1, *shape[1:])), generator.standard_normal(shape)
        load = lfilter([(1 - WANDER**2) ** 0.5], [1, -WANDER], kicks, axis=0, zi=WANDER * start)[0]
        return noise("Gaussian", shape, generator) + 0.05 * load
    if kind == "Laplace":
        return generator.laplace(0, 0.1 / 2**0.5, shape)
    return 0.1 * (generator.standard_normal(shape) if kind == "Gaussian" else 0.6**0.5 * generator.standard_t(5, shape))


@dataclass(frozen=True)
class Oven:
    """Its temperature x is linear in the heat. A curve bends the valve, or what is read of x."""

    curve: str

    def step(self, x: Any, u: Any) -> Any:
        return 0.9 * x + 0.1 * (20 + (60 * 8 ** (u / 50 - 1.2) if self.curve == "valve" else u))

    def read(self, x: Any) -> Any:
        return LIMIT + 12 * np.expm1((x - LIMIT) / 12) if self.curve == "sensor" else x

    @property
    def logged_inputs(self) -> tuple[float, float]:
        return (45, 68) if self.curve == "valve" else (30, 80) if self.curve == "none" else (35, 90)


def tail_mean(values: np.ndarray, beta: float) -> float:
    return float(np.sort(values)[-round(beta * len(values)) :].mean())


def problem(plant: Oven, kind: str, rows: int, beta: float, seed: int, per_step: bool = False) -> drsls.Problem:
    generator, x = np.random.default_rng([seed, rows]), [75.0]
    u = np.repeat(generator.uniform(*plant.logged_inputs, rows), 5)[:rows]
    for k, w in enumerate(noise(kind, (rows - 1,), generator)):
        x.append(plant.step(x[-1], u[k]) + w)
    return drsls.make_problem(
        drsls.read_logs(pd.DataFrame({"T": plant.read(np.array(x)), "heat": u}), states=["T"], inputs=["heat"]),
        horizon=HORIZON,
        x0=[plant.read(START)],
        model={"fit": True, "curves": {"none": "none", "valve": ["heat"], "sensor": ["T"]}[plant.curve]},
        bound="sampled",
        cost={"Q": [[1.0]], "x_ref": [SET_POINT]},
        constraints=[{"name": "hot", "beta": beta, "per_step": per_step, "upper": {"T": LIMIT}}],
        actuators={"lower": {"heat": 0}, "upper": {"heat": 100}},
    )


def designed(curve: str, kind: str, rows: int, beta: float, seed: int) -> dict[str, Any]:
    """The truth needs the distance at which a controller that knew the plant, and undid each w at once, would ride."""
    logging.disable(logging.WARNING)
    result = drsls.solve(problem(plant := Oven(curve), kind, rows, beta, seed))
    if not (law := result.controller):
        return {}
    points = {one["column"]: np.transpose(one["points"]) for one in law.to_dict().get("curves", [])}
    sensed = make_interp_spline(*points.get(0, np.eye(2)[[1, 1]]), k=1)
    opening = make_interp_spline(*points.get(1, np.eye(2)[[1, 1]])[::-1], k=1)
    w, x = noise(kind, (HORIZON, TRUE_RUNS), np.random.default_rng(9)), np.full((HORIZON + 1, TRUE_RUNS), START)
    seen = np.empty_like(x)
    for k in range(HORIZON):
        seen[k] = sensed(plant.read(x[k]))
        x[k + 1] = plant.step(x[k], np.clip(opening(law.K[k, : k + 1] @ seen[: k + 1] + law.offset[k]), 0, 100)) + w[k]
    y = plant.read(x)
    risk, cost = tail_mean(y[1:].max(axis=0) - LIMIT, beta), np.abs(y - SET_POINT).sum(axis=0).mean()
    return {
        "false": risk > result.certificate.constraints[0].cvar_bound or cost > result.certificate.cost,
        "distance": (LIMIT - y[1:].mean()) / tail_mean(w.max(axis=0), beta),
        "warned": any("heavier tails" in warning for warning in result.warnings) or bool(result.problem.doubts),
    }


def looped(curve: str, kind: str, rows: int, beta: float, seed: int) -> dict[str, Any]:
    """The CVaR of the next reading, over a settled run: each step's expected reading, with many draws of w."""
    logging.disable(logging.WARNING)
    plant, generator = Oven(curve), np.random.default_rng(9)
    loop = drsls.Loop(problem(plant, kind, rows, beta, seed, per_step=True))
    loop.reset([plant.read(START)], [60.0])
    x, expected = START, []
    for k, w in enumerate(noise(kind, (250,), generator)):
        mean = plant.step(x, loop.step([plant.read(x)])[0])
        x = mean + w
        if k >= 50 and loop.status == "ok":
            expected.append(mean)
    if not expected:
        return {}
    w = noise(kind, (10 * TRUE_RUNS,), generator)
    readings = plant.read(generator.choice(expected, len(w)) + w)
    return {"false": tail_mean(readings, beta) > LIMIT, "distance": (LIMIT - readings.mean()) / tail_mean(w, beta)}


def table(title: str, case: Any, plants: list[tuple[str, str]], logs: int) -> None:
    rows = []
    for (curve, kind), length, beta in product(plants, (150, 600), (0.2, 0.05, 0.01)):
        cases = [{"curve": curve, "kind": kind, "rows": length, "beta": beta, "seed": seed} for seed in range(logs)]
        found = pd.DataFrame([one for one in run_study(case, cases) if one])
        row = {"curve": curve, "noise": kind, "rows": length, "beta": beta, "certified": len(found)}
        if "warned" in found:
            found["false and not warned"] = found["false"] & ~found.warned
        if len(found):
            row |= dict(found.drop(columns="distance").sum()) | {"distance / need": round(found.distance.median(), 2)}
        rows.append(row)
        print(row, file=sys.stderr)
    show(f"{title}, {logs} logs a row, at 90 % confidence ({machine()})", rows)


if __name__ == "__main__":
    count = next((int(word) for word in sys.argv[1:] if word.isdigit()), 40)
    parts = {"solve": designed, "loop": looped}
    for part, family in product(
        *([word for word in names if word in sys.argv] or names for names in (parts, FAMILIES))
    ):
        if (part, family) != ("loop", "wandering"):  # whose truth needs independent noise
            table(part, parts[part], FAMILIES[family], count)
