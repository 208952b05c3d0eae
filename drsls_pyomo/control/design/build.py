"""From a problem to a loop's design."""

import dataclasses

import numpy as np

from ...bound_table import BOUNDS
from ...core.estimator import Estimator
from ...core.task import LIMIT
from ...core.turning import steps_to_turn
from ...errors import InputError
from ...spec.lowered import Lowered
from .designed import Built, designed, loop_task
from .tuning import tune

_LONG_RUN = 30  # horizons
_MOST_ROWS, _PARTS = 50_000, 10  # of a longer log, that the estimator is run over. The least beta needs 40,000


def _check_limited_outputs(problem: Lowered) -> None:
    """A fit leaves out an effect that the log does not show. A limit on that output would then be kept by nothing."""
    model = problem.model
    rows = problem.task.rows
    if not (model.separate_effects and problem.trajectories):
        return
    for output in model.separate_effects.unexplained(problem.trajectories.moments[1], problem.m):
        if len(tables := rows.tables[(rows.roles == LIMIT) & (rows.columns == output)]):
            raise InputError(
                f"there is no loop from this log: it does not show how the inputs move {problem.states[output]!r}, so "
                f"nothing could keep the limit {str(tables[0])!r}. The plant may be far from linear. Run a plant test "
                "near one operating point with `drsls experiment`, or state model.signs"
            )


def _check_sees_the_turn(problem: Lowered) -> None:
    rows = problem.task.rows
    tracked = np.unique(rows.columns[(rows.keys == "Q") & (rows.columns >= 0)])
    if len(tracked) != problem.m:
        return
    with np.errstate(all="ignore"):
        responses = problem.model.system.step_response(_LONG_RUN * problem.horizon)[:, tracked, : problem.m]
    pulses = np.abs(np.diff(responses, axis=0)).max(axis=(1, 2))
    is_stable = pulses[-1] <= 2 * pulses[: len(pulses) // 2].max()
    if is_stable and problem.horizon < (needed := steps_to_turn(responses)):
        raise InputError(
            f"horizon = {problem.horizon} is too short for a loop: within it the inputs act against their lasting "
            f"effect, so a plan would drive the plant the wrong way. Set horizon = {2 * needed} or so, which costs "
            "little more"
        )


def as_loop_sees(problem: Lowered) -> Lowered:
    """Checked, in straight units, and with a known input before every plan."""
    if faults := problem.unexcited or problem.model.unsigned:
        raise InputError(f"there is no loop from this log: {faults[0]}")
    _check_limited_outputs(problem)
    taps = problem.model.by_lag[:, :, problem.n :].any(axis=1)
    if (
        delay := int(taps.argmax(axis=0).max()) if problem.model.is_exact else max(problem.model.delay)
    ) >= problem.horizon or problem.horizon < 2:
        raise InputError(
            f"horizon = {problem.horizon} is too short for a loop with a delay of {delay}: it needs at least "
            f"{max(delay + 1, 2)} steps, and should span the plant's response"
        )
    if (is_proof := BOUNDS[problem.bound].kind == "proof") and problem.model.depth and problem.model.error:
        raise InputError(
            f"a loop under the {BOUNDS[problem.bound].title} takes lags or a delay only with error bounds of 0; "
            'set ambiguity.bound = "sampled"'
        )
    if problem.statement and problem.statement.loop.learn and is_proof:
        raise InputError(
            f'loop.learn needs ambiguity.bound = "sampled": the {BOUNDS[problem.bound].title} speaks of one model'
        )
    problem = dataclasses.replace(problem, u0=problem.resting_input).under(problem.bound, in_loop=True)
    return problem.restated(problem.bound)


def _shortened(problem: Lowered) -> Lowered:
    assert problem.trajectories is not None
    if (data := problem.trajectories.excerpt(_MOST_ROWS, _PARTS)) is problem.trajectories:
        return problem
    T = problem.horizon
    depth = problem.model.depth
    return dataclasses.replace(
        problem, trajectories=data, samples=data.windows(data.window_starts(T, T, depth)[0], T, depth)
    )


def build(problem: Lowered, estimator: Estimator | None = None, is_scripted: bool = False) -> Built:
    _check_sees_the_turn(problem := _shortened(as_loop_sees(problem)))
    task = loop_task(problem)
    tuning, estimator = tune(problem, task, estimator)
    return designed(problem, task, tuning, estimator, is_scripted=is_scripted)
