"""Search the model-error set for the plants on which a controller does worst.

Each plant is given the disturbances that it would have needed to produce the logged runs. That is the
quantity which the certificate bounds at kappa = 0. The search is local, so it gives a floor.
"""

from dataclasses import dataclass

import numpy as np

from ..controller import Controller
from ..core.dynamics import Dynamics
from ..sls.bounds.tails import cvar
from ..spec.lowered import Lowered
from ..support.arrays import Array
from .simulation import simulate

_RANDOM_CORNERS = 100


@dataclass(frozen=True, eq=False)
class WorstPlant:
    value: float
    A: Array
    B: Array


def figures(problem: Lowered, y: Array) -> Array:
    """The mean cost and then each CVaR, of runs given as rows."""
    return np.array([problem.cost(y).mean(), *(cvar(risk(y), risk.beta) for risk in problem.constraints)])


def worst_plants(problem: Lowered, controller: Controller, seed: int = 0) -> list[WorstPlant]:
    """For the cost, then each constraint: the best of some random corners, improved a choice at a time."""
    model = problem.model
    choices = [table for _, table in problem.model.corner_choices(problem.scale)]
    seen: dict[tuple[int, ...], Array] = {}

    def plant(corner: tuple[int, ...]) -> tuple[Array, Array]:
        matrix = np.hstack([model.A, model.B]) + model.corners([corner], problem.scale)[0]
        return matrix[:, : model.A.shape[1]], matrix[:, model.A.shape[1] :]

    def score(corner: tuple[int, ...]) -> Array:
        if corner not in seen:
            true = Dynamics(*plant(corner), delay=model.delay)
            runs = simulate(controller, true, problem.samples.residuals_under(true), problem.x0, problem.input_before)
            seen[corner] = figures(problem, runs.y)
        return seen[corner]

    draws = model.random_picks(_RANDOM_CORNERS, np.random.default_rng(seed), problem.scale)
    for corner in draws.tolist():
        score(tuple(corner))
    worst = []
    for target in range(1 + len(problem.constraints)):

        def value(corner: tuple[int, ...], target: int = target) -> float:
            return float(score(corner)[target])

        best = max(seen, key=value)
        before = None
        while best != before:
            before = best
            for position, options in enumerate(choices):
                neighbours = [(*best[:position], pick, *best[position + 1 :]) for pick in range(len(options))]
                best = max([best, *neighbours], key=value)
        worst.append(WorstPlant(value(best), *plant(best)))
    return worst
