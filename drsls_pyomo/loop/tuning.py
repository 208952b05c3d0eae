"""Choose the rate of adaptation and the charge on moves, by running the loop on drawn plants."""

import logging
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy.special import ndtri

from ..bounds.sampled_bound import DESIGN_SEED
from ..problem.definition import Problem
from ..problem.terms import weight_rows
from .blueprint import Blueprint
from .pilot import Pilot
from .surprises import Replay
from .trials import LEAST_PHASE, Equilibria, Scenario, drawn_plants, hold, phase_length, run, running_cost

log = logging.getLogger("drsls_pyomo")

# From the calmest to the boldest. A search starts in the middle of each.
RATES = (0.05, 0.1, 0.2, 0.35, 0.6)
CHARGES = (3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0003)
_WORTH_IT = 0.99  # a bolder setting has to bring the cost down to this share
_MOST_PLANTS, _WORK = 3, 20_000  # plants x steps x entries of y, for one setting
# In entries of y. A step's time grows as their square: a large plan gets short trials, and a huge one none.
_LARGE_PLAN, HUGE_PLAN = 150, 700


def scenarios(replay: Replay) -> list[Scenario]:
    """A step of the set point, a step to the other side, and then a load."""
    problem, generator, rest = replay.problem, np.random.default_rng(DESIGN_SEED), Equilibria(replay)
    phase = LEAST_PHASE if problem.signals.size > _LARGE_PLAN else phase_length(problem)
    n, found = problem.n, []
    count = int(np.clip(_WORK // (3 * phase * problem.signals.size), 1, _MOST_PLANTS))
    for plant, noise in drawn_plants(replay, replay.modes[-1], count, 3 * phase, generator):
        step, load = rest.step(generator)[:n], rest.load(problem.m, generator)
        set_points = np.repeat(rest.centre[:n] + [step, -step / 2, -step / 2], phase, axis=0)
        loads = np.repeat([0 * load, 0 * load, load], phase, axis=0)
        found.append(Scenario(plant, rest.centre[:n], rest.centre[n:], noise, set_points, loads))
    return found


def margin_cost(problem: Problem, blueprint: Blueprint) -> float:
    """What a step costs at the edge of the limits. A quicker estimate of the load is noisier, and widens that."""
    assert problem.statement is not None
    margins = np.zeros(problem.n)
    for risk in problem.constraints:
        limited = risk.c[:, : problem.signals.first_input].reshape(-1, problem.n).any(axis=0)
        tail = np.exp(-(ndtri(risk.beta) ** 2) / 2) / np.sqrt(2 * np.pi) / risk.beta  # a standard normal's CVaR
        margins = np.maximum(margins, limited * tail * blueprint.baseline.noise[-1])
    return float(np.abs(weight_rows(problem.statement.cost, "Q", problem.n)).sum(axis=0) @ margins)


def tune(
    replay: Replay, sketch: Callable[[float, float], Blueprint], rates: Sequence[float], charges: Sequence[float]
) -> tuple[float, float]:
    """Walk each of the two lists in turn, for as long as that pays. `sketch` gives a loop without CVaR limits."""
    tests = scenarios(replay)

    @cache
    def cost(rate: int, charge: int) -> float:
        blueprint, total = sketch(rates[rate], charges[charge]), 0.0
        for test in tests:
            pilot = Pilot.start(blueprint, test.x0, test.u0, test.set_points[:1])
            pilot.reset(test.x0, test.u0)
            total += running_cost(replay.problem, test, run(pilot, test))
        return total / len(tests) + margin_cost(replay.problem, blueprint)

    def walk(cost_at: Callable[[int], float], place: int, count: int) -> int:
        start = place
        while place + 1 < count and cost_at(place + 1) < _WORTH_IT * cost_at(place):
            place += 1
        while 0 < place <= start and cost_at(place - 1) < cost_at(place):
            place -= 1
        return place

    rate, charge = len(rates) // 2, len(charges) // 2
    for _ in range(2):
        charge = walk(lambda place: cost(rate, place), charge, len(charges))  # noqa: B023 - called at once
        rate = walk(lambda place: cost(place, charge), rate, len(rates))  # noqa: B023
    moving = cost(rate, charge) - margin_cost(replay.problem, sketch(rates[rate], charges[charge]))
    if not moving < np.mean([running_cost(replay.problem, test, hold(test)) for test in tests]):
        log.warning(
            "warning: in simulation the loop does no better than holding the input still. Check the model with "
            "`drsls inspect`, that the horizon spans its response, and that cost.R and cost.move are not too large"
        )
    return rates[rate], charges[charge]
