"""Choose the rate of adaptation and the charge on moves, by running the loop on drawn plants."""

import logging
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtri

from ..bounds.sampled_bound import DESIGN_SEED
from ..problem.definition import Problem
from ..support.work import Work
from .design import LoopDesign
from .replay import Replay
from .settings import LARGE_PLAN, LEAST_PHASE, TRIAL_PLANTS, TRIAL_WORK, WORTH_IT
from .trials import Equilibria, Trial, drawn_plants, hold, phase_length, running_cost, try_out

log = logging.getLogger("drsls_pyomo")

Setting = tuple[int, int]  # the place of a rate and of a charge in their lists


def _trials(replay: Replay) -> list[Trial]:
    """A step of the set point, a step to the other side, and then a load."""
    problem, generator, rest = replay.problem, np.random.default_rng(DESIGN_SEED), Equilibria(replay)
    phase = LEAST_PHASE if problem.signals.size > LARGE_PLAN else phase_length(problem)
    n, found = problem.n, []
    count = int(np.clip(TRIAL_WORK // (3 * phase * problem.signals.size), 1, TRIAL_PLANTS))
    for plant, noise in drawn_plants(replay, replay.modes[-1], count, 3 * phase, generator):
        step, load = rest.step(generator)[:n], rest.load(problem.m, generator)
        set_points = np.repeat(rest.centre[:n] + [step, -step / 2, -step / 2], phase, axis=0)
        loads = np.repeat([0 * load, 0 * load, load], phase, axis=0)
        found.append(Trial(plant, rest.centre[:n], rest.centre[n:], noise, set_points, loads))
    return found


def _margin_cost(problem: Problem, design: LoopDesign) -> float:
    """What a step costs at the edge of the limits. A quicker disturbance estimate is noisier, and widens that."""
    margins, rows = np.zeros(problem.n), design.rows
    for risk in problem.constraints:
        limited = risk.c[:, : problem.signals.first_input].reshape(-1, problem.n).any(axis=0)
        tail = np.exp(-(ndtri(risk.beta) ** 2) / 2) / np.sqrt(2 * np.pi) / risk.beta  # a standard normal's CVaR
        margins = np.maximum(margins, limited * tail * design.baseline.noise[-1])
    terms = rows.take(rows.follows & (rows.stages == 0))
    return float(terms.cost(np.abs(terms.slopes[:, problem.n : 2 * problem.n]) @ margins))


def tune(
    replay: Replay, sketch: Callable[[float, float], LoopDesign], rates: Sequence[float], charges: Sequence[float]
) -> Work[tuple[float, float]]:
    """Walk each of the two lists in turn, for as long as that pays. `sketch` gives a loop without limits."""
    problem, trials = replay.problem, _trials(replay)
    moving: dict[Setting, float] = {}
    whole: dict[Setting, float] = {}

    def cost(setting: Setting) -> Work[float]:
        if setting not in whole:
            design, costs = sketch(rates[setting[0]], charges[setting[1]]), []
            for trial in trials:
                costs.append(running_cost(problem, trial, try_out(design, problem.task.reference, trial)))
                yield
            moving[setting] = float(np.mean(costs))
            whole[setting] = moving[setting] + _margin_cost(problem, design)
        return whole[setting]

    def walk(settings: list[Setting], start: Setting) -> Work[Setting]:
        place = first = settings.index(start)
        while place + 1 < len(settings):
            here, bolder = (yield from cost(settings[place])), (yield from cost(settings[place + 1]))
            if not bolder < here - (1 - WORTH_IT) * abs(here):
                break
            place += 1
        while 0 < place <= first and (yield from cost(settings[place - 1])) < (yield from cost(settings[place])):
            place -= 1
        return settings[place]

    best = len(rates) // 2, len(charges) // 2
    for _ in range(2):
        best = yield from walk([(best[0], charge) for charge in range(len(charges))], best)
        best = yield from walk([(rate, best[1]) for rate in range(len(rates))], best)
    if not moving[best] < np.mean([running_cost(problem, trial, hold(trial)) for trial in trials]):
        log.warning(
            "warning: in simulation the loop does no better than holding the input still. Check the model with "
            "`drsls inspect`, that the horizon spans its response, and that cost.R and cost.move are not too large"
        )
    return rates[best[0]], charges[best[1]]
