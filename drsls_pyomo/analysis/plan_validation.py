"""Run a planning loop through histories that are drawn from its own forecast and its past errors."""

from dataclasses import replace

import numpy as np

from ..core.alarm import STATUSES
from ..data.history import History
from ..errors import InputError
from ..planning.accounts import step_excesses
from ..planning.backtest import runs_of
from ..planning.forecasts import Sighting, paths_of
from ..planning.loop import PlanningLoop
from ..planning.problem import PlanningProblem
from .loop_validation import LoopValidation, check_limit, stated_levels, warnings_of

_HORIZONS = 3  # in a run


def _drawn_history(problem: PlanningProblem, generator: np.random.Generator) -> History:
    """Horizon after horizon, each with the errors of one past forecast."""
    history = problem.history
    forecasts = problem.forecasts
    brief = problem.brief
    untold = np.full((brief.horizon, len(history.disturbances)), np.nan)
    values: list[np.ndarray] = []
    for _ in range(_HORIZONS):
        tick = history.end + len(values)
        outlooks = forecasts.outlooks(tick, untold, np.zeros_like(brief.seen_first))
        path = generator.choice(paths_of(outlooks, problem.forecasts.past_errors(outlooks)))
        forecasts = forecasts.after([Sighting(tick + k, row, row) for k, row in enumerate(path)])
        values += list(path)
    table = np.array([values])
    nowhere = np.zeros(table.shape[:2], dtype=bool)
    return replace(
        history, table=table, ran_out=nowhere, closed=nowhere[0], forecasts=table * np.nan, prices={}, first=history.end
    )


def validate_plan(
    problem: PlanningProblem, loop: PlanningLoop, runs: int, generator: np.random.Generator, confidence: float
) -> LoopValidation:
    problem.refuse_catalogue("validate_loop")
    brief = problem.brief
    balances = problem.brief.balances
    if loop.brief.horizon != brief.horizon:
        raise InputError(f"the loop has a horizon of {loop.brief.horizon}, and the problem one of {brief.horizon}")
    histories = [_drawn_history(problem, generator) for _ in range(runs)]
    usual = brief.start[-2, balances.input_columns]
    ours = runs_of(problem, histories, "your loop", loop)
    held = runs_of(problem, histories, "holding still", lambda past: usual)
    whole = np.array([one.from_the_step_before for one in ours])
    betas = {limit.table: limit.beta for limit in brief.task.limits}
    checks = tuple(
        check_limit(table, betas[table], 0.0, excess[:, brief.cover - 1 :], confidence, ("the whole run",))
        for table, excess in step_excesses(brief, whole).items()
        if table in betas
    )
    statuses = np.array([one.statuses for one in ours])
    steps = histories[0].steps
    found = LoopValidation(
        "drawn",
        f"{runs} simulated runs of {steps} steps, on the equations, with the forecast "
        "met by errors drawn from its past "
        "ones; `backtest` takes real ones",
        confidence,
        float(np.mean([one.costs for one in ours])),
        float(np.mean([one.costs for one in held])),
        checks,
        {status: float((statuses == status).mean()) for status in STATUSES},
        (),
        np.tile(brief.task.reference[balances.n : 2 * balances.n], (steps, 1)),
        whole[:, 1:, : balances.n],
        whole[:, 1:-1, balances.input_columns],
        stated_levels(brief.task.rows, brief.task.actuators, balances.n),
    )
    return replace(found, warnings=tuple(warnings_of(found, can_hold=not checks)))
