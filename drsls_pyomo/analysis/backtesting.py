"""Run the loop, and the user's own policies, through a history of the disturbances."""

import logging
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from ..core.task import HARD, LIMIT, PIECE
from ..errors import InputError
from ..logs.trajectories import Trajectories
from ..loop.api import Loop
from ..loop.design.trials import Trace, Trial, values_along
from ..problem.definition import Problem
from ..problem.forecast_errors import on_steps, steps_after, ticks_of
from ..problem.other_logs import read_alike
from ..support.arrays import Array, as_array
from ..support.labels import in_order
from .study import finished_cases

log = logging.getLogger("drsls_pyomo")

Policy = Callable[[pd.DataFrame], Any]
LOOP = "loop"
_OWN_COLUMNS = ("policy", "step", "time", "cost", "status")
_ROUND_OFF = 1e-6  # of a column's spread


@dataclass(frozen=True, eq=False)
class Course:
    """What every policy meets."""

    disturbances: Array  # [step, disturbance]
    forecasts: Array  # the user's, or NaN
    prices: dict[str, Array]  # by priced column
    times: pd.Index | None
    first: int  # the time of its first step, counted from the end of the problem's own history


def _filled(problem: Problem, values: Array, first: int) -> Array:
    assert problem.history is not None
    if missing := int(np.isnan(values).any(axis=1).sum()):
        log.warning("note: the backtest's history lacks %d step(s), which are given their seasonal mean", missing)
    usual = [one.seasonal(first + np.arange(len(values))) for one in problem.history.forecasters]
    return np.where(np.isnan(values), np.column_stack(usual), values)


def _prices(problem: Problem, history: Any, data: Trajectories) -> dict[str, Array]:
    """From a frame's columns named `prices.COLUMN`."""
    names = [str(name) for name in getattr(history, "columns", ()) if str(name).startswith("prices.")]
    if not names:
        return {}
    priced = read_alike(problem, history, also=names)
    if len(priced.values) != len(data.values):
        raise InputError(f"the backtest's history has rows that lack one of {names}")
    values = pd.DataFrame(on_steps(priced.values[:, -len(names) :], ticks_of(data)[0])).ffill().to_numpy()
    return {name.removeprefix("prices."): own for name, own in zip(names, values.T, strict=True)}


def _course(problem: Problem, history: Any) -> Course:
    assert problem.trajectories is not None
    data = read_alike(problem, history)
    ticks, first = ticks_of(data)[0], steps_after(problem.trajectories, data)
    times = None
    if data.times is not None:
        times = pd.Index(np.interp(np.arange(ticks[-1] + 1), ticks, data.times))
        times = pd.to_datetime(times, unit="s") if data.in_seconds else times
    forecasts = on_steps(data.values * np.nan if data.forecasts is None else data.forecasts, ticks)
    disturbances = _filled(problem, on_steps(data.values, ticks), first)
    return Course(disturbances, forecasts, _prices(problem, history, data), times, first)


def _from_time(problem: Problem, time: int) -> Problem:
    assert problem.trajectories is not None and problem.history is not None
    forecasters = tuple(one.from_time(time) for one in problem.history.forecasters)
    history = replace(problem.history, forecasters=forecasters)
    return replace(problem, trajectories=replace(problem.trajectories, history=history))


Decision = Callable[[int, Array], tuple[Array, str]]  # from the step and the run so far, whose last row is the present


def _loop(problem: Problem, course: Course) -> Decision:
    loop, T = Loop(_from_time(problem, course.first)), problem.horizon

    def decide(k: int, run: Array) -> tuple[Array, str]:
        forecast = course.forecasts[k : k + T] if np.isfinite(course.forecasts[k]).any() else None
        prices = {name: own[k : k + T] for name, own in course.prices.items()} or None
        return loop.step(run[-1, : problem.n], disturbances=forecast, prices=prices), loop.status

    return decide


def _own_policy(problem: Problem, name: str, policy: Policy) -> Decision:
    n, m, limits = problem.n, problem.m, problem.actuator_limits
    columns = pd.Index(problem.states + problem.inputs + problem.model.disturbances)

    def decide(k: int, run: Array) -> tuple[Array, str]:
        past = pd.DataFrame(run, pd.RangeIndex(k + 1 - len(run), k + 1, name="step"), columns, copy=True)
        key = f"what the policy {name!r} gives at step {k}"
        asked = as_array(in_order(policy(past), problem.inputs, key), key, (m,), *[()] * (m == 1)).reshape(m)
        u = limits.clip(asked[:, None], run[-2, n : n + m, None] if len(run) > 1 else problem.resting_input[:, None])
        return u[:, 0], "ok" if np.array_equal(u[:, 0], asked) else "clipped"

    return decide


def _simulated(
    problem: Problem, course: Course, name: str, decide: Decision, progress: bool
) -> tuple[Array, list[str]]:
    """The run from x_0 on, with a last row that holds only the outputs."""
    assert problem.history is not None
    whole, n, m, steps = problem.model.whole, problem.n, problem.m, len(course.disturbances)
    depth, latest, statuses = whole.depth, problem.history.latest, []
    run = np.full((depth + steps + 1, n + whole.m), np.nan)
    run[: depth + 1, :n], run[:depth, n : n + m] = problem.x0, problem.past[:-1, n:]
    run[:depth, n + m :] = np.pad(
        latest, ((depth - len(latest), 0), (0, 0)), mode="edge" if len(latest) else "constant"
    )
    for k in tqdm(range(steps), desc=name, disable=None if progress else True, leave=False):
        u, status = decide(k, run[: depth + k + 1])
        run[depth + k, n:] = np.append(u, course.disturbances[k])
        run[depth + k + 1, :n] = whole.predict(run[k : depth + k + 1].ravel()) + problem.history.constant
        statuses.append(status)
    return run[depth:], statuses


def _along(problem: Problem, outputs: Array, inputs: Array, chosen: Any) -> Array:
    """Those rows of the task at each step."""
    aims = np.tile(problem.task.reference[problem.n : 2 * problem.n], (len(inputs), 1))
    trial = Trial(problem.model, outputs[0], problem.resting_input, aims, aims, inputs)
    return values_along(problem, problem.task.rows.take(chosen), trial, Trace(outputs, inputs, []))


def _costs(problem: Problem, course: Course, outputs: Array, inputs: Array) -> Array:
    rows = problem.task.rows
    chosen = rows.in_cost & (rows.stages == 0) & (rows.keys != "final")
    own = rows.take(chosen)
    prices = np.tile(own.prices, (len(inputs), 1))
    for name, places in own.priced(problem.states + problem.inputs).items():
        prices[:, places] = course.prices[name][:, None] if name in course.prices else prices[:, places]
    return own.cost(_along(problem, outputs, inputs, chosen), prices)


def _breaks(problem: Problem, outputs: Array, inputs: Array, chosen: Any) -> Any:
    """At each step, whether any of those rows is broken."""
    assert problem.history is not None
    rows = problem.task.rows
    chosen = chosen & (rows.stages == 0)
    sizes = np.abs(rows.slopes[chosen]) @ problem.history.spread[problem.signals.channels]
    return (_along(problem, outputs, inputs, chosen) > _ROUND_OFF * sizes).any(axis=1)


def _frame(problem: Problem, course: Course, progress: bool, name: str, policy: Policy | None) -> pd.DataFrame:
    decide = _loop(problem, course) if policy is None else _own_policy(problem, name, policy)
    run, statuses = _simulated(problem, course, name, decide, progress)
    outputs, inputs, rows = run[:, : problem.n], run[:-1, problem.n : problem.n + problem.m], problem.task.rows
    hard_tables = [limit.table for limit in problem.task.limits if limit.is_hard]
    is_hard = (rows.roles == HARD) | ((rows.roles == LIMIT) & np.isin(rows.tables, hard_tables))
    columns: dict[str, Any] = {"policy": name, "step": np.arange(len(inputs))}
    columns |= {} if course.times is None else {"time": course.times}
    columns |= dict(zip(problem.states + problem.inputs + problem.model.disturbances, run[:-1].T, strict=True))
    columns["cost"] = _costs(problem, course, outputs, inputs)
    columns["status"] = np.where(_breaks(problem, outputs, inputs, is_hard), "infeasible", statuses)
    for table in rows.take(rows.stages == 0).table_names:
        columns[f"breaks.{table}"] = _breaks(problem, outputs, inputs, rows.tables == table)
    return pd.DataFrame(columns)


def _check(problem: Problem, policies: Any) -> None:
    if not isinstance(problem, Problem) or not problem.history:
        raise InputError(
            "a backtest needs a problem whose data are the disturbances alone, as with model.equations. For a plant "
            "with logged outputs, use validate_loop or `drsls validate`"
        )
    if not isinstance(policies, Mapping) or not all(map(callable, policies.values())) or LOOP in policies:
        raise InputError(f"policies must be a dict of functions by name, and the name {LOOP!r} is taken")
    if taken := [name for name in problem.states + problem.inputs + problem.noise_names if name in _OWN_COLUMNS]:
        raise InputError(f"a backtest has its own column {taken[0]!r}; give yours another name")
    if (problem.task.rows.roles == PIECE).any():
        raise InputError("a backtest needs a cost for each step, and cost.a speaks of a whole horizon")


def split_history(problem: Problem) -> tuple[Problem, Trajectories]:
    """The problem on the first half of its history, and the second half."""
    _check(problem, {})
    assert problem.trajectories is not None and problem.trajectories.read is not None
    data = replace(problem.trajectories.read, outlook=None)
    is_early = np.arange(len(data.values)) < len(data.values) // 2
    return problem.replace(data=data.only(is_early)), data.only(~is_early)


def backtest(
    problem: Problem,
    history: Any,
    policies: Mapping[str, Policy] | None = None,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Run the loop and your own policies through a history, each from `x0` and `u0`, on the problem's equations.

    Args:
        problem: One whose data are the disturbances alone.
        history: The disturbances to meet: a frame, a path or the result of `read_logs`. The loop is given any
            columns of `data.forecasts` one horizon ahead, and so it is a frame's columns named `prices.COLUMN`.
        policies: By name, a function from the frame of its own past to the inputs by name. That frame's last row
            holds the present outputs, and NaN for what is not known yet. Rows before step 0 hold what is in transit.
        executor: Runs the policies side by side.

    Returns:
        A row for each policy and step. It holds the outputs at the start of the step, the inputs and disturbances
        during it, and the `cost` of those inputs and of the outputs that follow. The `status` is the loop's own, or
        "ok", "clipped" to the actuators, or "infeasible" where a hard limit is broken. `breaks.NAME` says whether
        the step ends past that limit. The loop is the policy "loop".

    Example:
        >>> stock = drsls.load_problem("models/stock.toml")
        >>> steady = {"steady": lambda past: {"order": 100}}
        >>> cost = drsls.backtest(stock, "data/demand_later.csv", steady).groupby("policy")["cost"].mean()
        >>> bool(cost["loop"] < cost["steady"])
        True
    """
    _check(problem, policies := {} if policies is None else policies)
    cases = [{"name": str(name), "policy": policy} for name, policy in {LOOP: None, **policies}.items()]
    one_policy = partial(_frame, problem, _course(problem, history), executor is None)
    frames = dict(finished_cases(one_policy, dict(enumerate(cases)), executor))
    return pd.concat([frames[index] for index in range(len(cases))], ignore_index=True)


def summary(problem: Problem, frame: pd.DataFrame) -> pd.DataFrame:
    """By policy: the mean cost of a step, each input's travel, and the share of steps past each limit."""
    by_policy = frame.groupby("policy", sort=False)
    travel = by_policy[list(problem.inputs)].agg(lambda own: own.diff().abs().mean()).add_prefix("travel.")
    breaks = by_policy[[name for name in frame if name.startswith("breaks.")]].mean()
    return pd.concat([by_policy["cost"].mean(), travel, breaks], axis=1).reset_index()
