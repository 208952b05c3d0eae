"""Search the model-error set for the plants on which a controller does worst.

Each plant is given the disturbances that it would have needed to produce the logged runs. That is the
quantity which the certificate bounds at kappa = 0. The search is local, so it gives a floor.
"""

from dataclasses import dataclass

import numpy as np

from ..bounds.certificate import cvar
from ..controller import Controller
from ..problem.definition import Problem
from ..support.arrays import Array
from .simulation import simulate

_RANDOM_CORNERS = 100


@dataclass(frozen=True, eq=False)
class WorstPlant:
    value: float
    A: Array
    B: Array


def figures(problem: Problem, y: Array) -> Array:
    """The mean cost and then each CVaR, of runs given as rows."""
    return np.array([problem.cost(y).mean(), *(cvar(risk(y), risk.beta) for risk in problem.constraints)])


def _choices(problem: Problem) -> list[Array]:
    """A corner of the error set is a sum of one [dA dB] from each of these lists."""
    n, m, scale = problem.n, problem.m, problem.scale
    choices: list[Array] = []
    for error, first, count in ((problem.model.error_A, 0, n), (problem.model.error_B, n, m)):
        for column in range(count):
            units = np.zeros((n, n, n + m))
            sizes = error[:, column] if error.ndim else error * scale[:n] / scale[first + column]
            units[np.arange(n), np.arange(n), first + column] = sizes
            choices += (
                [np.array([unit, -unit]) for unit in units] if error.ndim else [np.vstack([units, -units])]
            )
    return choices


def within_bounds(problem: Problem, A: Array, B: Array) -> bool:
    n, model, scale = problem.n, problem.model, problem.scale
    for change, error, columns in (
        (A - model.A, model.error_A, scale[:n]),
        (B - model.B, model.error_B, scale[n:]),
    ):
        size = np.abs(change) if error.ndim else (np.abs(change) * columns / scale[:n, None]).sum(axis=0)
        if (size > error * (1 + 1e-9) + 1e-15).any():
            return False
    return True


def worst_plants(problem: Problem, controller: Controller, seed: int = 0) -> list[WorstPlant]:
    """For the cost, then each constraint: the best of some random corners, improved a choice at a time."""
    choices, nominal = _choices(problem), np.hstack([problem.model.A, problem.model.B])
    seen: dict[tuple[int, ...], Array] = {}

    def plant(corner: tuple[int, ...]) -> tuple[Array, Array]:
        matrix = nominal + sum(options[pick] for options, pick in zip(choices, corner, strict=True))
        return matrix[:, : problem.n], matrix[:, problem.n :]

    def score(corner: tuple[int, ...]) -> Array:
        if corner not in seen:
            A, B = plant(corner)
            seen[corner] = figures(
                problem, simulate(controller, (A, B), problem.samples.residuals(A, B), problem.x0).y
            )
        return seen[corner]

    draws = np.random.default_rng(seed).integers(
        [len(options) for options in choices], size=(_RANDOM_CORNERS, len(choices))
    )
    for corner in draws.tolist():
        score(tuple(corner))
    worst = []
    for target in range(1 + len(problem.constraints)):

        def value(corner: tuple[int, ...], target: int = target) -> float:
            return float(score(corner)[target])

        best, before = max(seen, key=value), None
        while best != before:
            before = best
            for position, options in enumerate(choices):
                best = max(
                    [
                        best,
                        *((*best[:position], pick, *best[position + 1 :]) for pick in range(len(options))),
                    ],
                    key=value,
                )
        worst.append(WorstPlant(value(best), *plant(best)))
    return worst
