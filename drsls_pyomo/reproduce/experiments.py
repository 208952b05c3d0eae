"""The simulated experiments of `drsls reproduce`. Each case draws everything from its own seed."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..analysis.simulation import collect, draw_noise, simulate
from ..analysis.worst_plant import figures
from ..data.trajectories import Samples
from ..design.driver import solve
from ..spec.base import Problem
from ..stating import make_problem
from ..support.arrays import Array

# The paper writes its noise as N(0, 0.05 I). These are the two standard deviations that it can mean.
NOISE_READINGS = {"std": 0.05, "variance": 0.05**0.5}
HORIZON = 10
SAMPLES = 20
VALIDATION_RUNS = 100
KAPPA = 0.005
BETA = 0.3


@contextmanager
def quietly() -> Iterator[None]:
    """The studies make poor designs on purpose, and hundreds of them. Their warnings would bury the results."""
    log = logging.getLogger("drsls_pyomo")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


@dataclass(frozen=True)
class PaperStudy:
    A: Any
    B: Any
    x0: Any
    logging_gain: Any
    excitation: float
    error: float
    Q: Any
    R: Any
    upper: dict[str, float]
    noise_std: float = 0.05

    def noise(self, runs: int, generator: np.random.Generator) -> Array:
        return draw_noise(runs, HORIZON, 2, self.noise_std, seed=generator)

    def problem(self, A: Any, B: Any, generator: np.random.Generator) -> Problem:
        """Log runs on the true plant, and pair them with the nominal model (A, B)."""
        noise = self.noise(SAMPLES, generator)
        excitation = draw_noise(SAMPLES, HORIZON, 1, self.excitation, seed=generator)
        return make_problem(
            collect((self.A, self.B), self.logging_gain, self.x0, noise, excitation),
            horizon=HORIZON,
            x0=self.x0,
            model={"A": A, "B": B, "error_A": self.error, "error_B": self.error},
            cost={"Q": self.Q, "R": self.R},
            constraints=[{"name": "ceiling", "beta": BETA, "upper": self.upper}],
            kappa=KAPPA,
        )

    def random_problem(self, generator: np.random.Generator) -> Problem:
        """The errors in A and B have random directions, and norms uniform up to the bound."""

        def perturbed(matrix: Any) -> Array:
            direction = generator.standard_normal(np.shape(matrix))
            return np.array(matrix) + generator.uniform(0, self.error) * direction / np.linalg.norm(direction, 1)

        return self.problem(perturbed(self.A), perturbed(self.B), generator)


PAPER = PaperStudy(
    A=[[0.95, -0.02], [0.0, 0.2]],
    B=[[0.5], [-0.01]],
    x0=[-0.5, -0.5],
    logging_gain=[[-0.2, -0.1]],
    excitation=0.0,
    error=0.03,
    Q=[[0.01, 0], [0, 1]],
    R=[[0.01]],
    upper={"x1": 0.8},
)
PAPER_NOMINAL = [[0.95, 0.01], [0.0, 0.2]], [[0.5], [0.02]]
SLUGGISH = PaperStudy(
    A=[[0.9, 0.1], [0.0, 0.8]],
    B=[[0.1], [0.5]],
    x0=[-2.0, -1.0],
    logging_gain=[[-0.05, -0.1]],
    excitation=0.0,
    error=0.01,
    Q=[[1, 0], [0, 0.1]],
    R=[[0.1]],
    upper={"x2": 1.5},
)
_DESIGNS: dict[str, dict[str, Any]] = {"SAA": {"method": "saa"}, "RR": {"bound": "paper"}, "sharp": {"bound": "sharp"}}


def paper_setup(noise: str) -> PaperStudy:
    return replace(PAPER, noise_std=NOISE_READINGS[noise])


@quietly()
def example_runs(noise: str, seed: int) -> dict[tuple[str, str], Samples]:
    """The paper's one example: predicted and validation runs, by (kind, method)."""
    setup = paper_setup(noise)
    generator = np.random.default_rng([seed, 0])
    problem = setup.problem(*PAPER_NOMINAL, generator)
    fresh = setup.noise(VALIDATION_RUNS, generator)
    nominal = (problem.model.A, problem.model.B)
    runs = {}
    for method in ("RR", "SAA"):
        if controller := solve(problem, **_DESIGNS[method]).controller:
            runs["predicted", method] = simulate(controller, nominal, problem.samples.residuals(*nominal))
            runs["validation", method] = simulate(controller, (setup.A, setup.B), fresh)
    return runs


def _row(problem: Problem, method: str, status: str, promised: float | None, y: Array | None) -> dict[str, Any]:
    row = {"method": method, "status": status, "objective": promised}
    if y is None:
        return row | dict.fromkeys(("validation_cost", "validation_cvar", "violation_rate"))
    cost, risk = figures(problem.lowered, y)
    return row | {
        "validation_cost": cost,
        "validation_cvar": risk,
        "violation_rate": (problem.lowered.constraints[0](y) > 0).mean(),
    }


@quietly()
def _trial(setup: PaperStudy, methods: tuple[str, ...], generator: np.random.Generator) -> list[dict[str, Any]]:
    problem = setup.random_problem(generator)
    plant = (setup.A, setup.B)
    fresh = setup.noise(VALIDATION_RUNS, generator)
    rows = []
    for method in methods:
        if method == "logged":
            runs = collect(plant, setup.logging_gain, setup.x0, fresh)
            rows.append(_row(problem, method, "given", None, runs.windows(runs.starts[:-1], HORIZON).y))
            continue
        result = solve(problem, **_DESIGNS[method])
        y = simulate(result.controller, plant, fresh).y if result.controller else None
        rows.append(_row(problem, method, result.status, result.objective, y))
    return rows


def mismatch_case(noise: str, model: int, seed: int) -> list[dict[str, Any]]:
    """One of the paper's random nominal models, with its own logged runs."""
    return [
        {"model": model, **row}
        for row in _trial(paper_setup(noise), ("RR", "SAA"), np.random.default_rng([seed, 1, model]))
    ]


def comparison_case(model: int, seed: int) -> list[dict[str, Any]]:
    """The same on a plant that was logged under a sluggish controller, with the sharp design too."""
    rows = _trial(SLUGGISH, ("logged", "SAA", "RR", "sharp"), np.random.default_rng([seed, 2, model]))
    return [{"model": model, **row} for row in rows]
