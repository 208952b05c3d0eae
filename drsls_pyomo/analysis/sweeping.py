"""One design for each combination of some settings, as for a frontier of cost against risk."""

import copy
import itertools
import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from ..data.trajectories import Samples
from ..design.answers import replayed
from ..design.driver import solve
from ..design.result import Result
from ..errors import InputError, suggestion
from ..sls.bounds.tails import cvar
from ..solvers.factory import register_solver, registered
from ..spec.base import Problem
from ..support.executors import finished_cases

MAX_DESIGNS = 10_000
_OF_SOLVE = ("solver", "method", "gap", "time_limit")
_FLATTENED = ("ambiguity.", "data.")  # tables of the problem file whose keys are arguments of `make_problem`


def _with_entry(table: Any, path: str, value: Any, key: str) -> Any:
    """A copy of a table, or of a list of named tables, with the entry at a dotted path set. Names may hold dots."""
    if isinstance(table, list) and all(isinstance(one, Mapping) for one in table):
        names = [one.get("name") for one in table]
        if not (places := [place for place, name in enumerate(names) if path.startswith(f"{name}.")]):
            advice = suggestion(path.partition(".")[0], map(str, names))
            raise InputError(f"grid: {key!r} names no constraint. {advice}")
        place = max(places, key=lambda place: len(names[place]))
        changed = _with_entry(table[place], path[len(names[place]) + 1 :], value, key)
        return [*table[:place], changed, *table[place + 1 :]]
    if not isinstance(table := {} if table is None else table, Mapping):
        raise InputError(f"grid: {key!r} leads into a value that is no table")
    head = max((name for name in table if path == name or path.startswith(f"{name}.")), key=len, default=None)
    head = path.partition(".")[0] if head is None else head
    return {**table, head: value if head == path else _with_entry(table.get(head), path[len(head) + 1 :], value, key)}


def _changed(problem: Problem, setting: Mapping[str, Any]) -> Problem:
    changes: dict[str, Any] = {}
    for key, value in setting.items():
        name, _, path = (key.partition(".")[2] if key.startswith(_FLATTENED) else key).partition(".")
        if name == "x0" and path:
            changes.setdefault(name, dict(zip(problem.states, problem.x0.tolist(), strict=True)))
        if (
            name == "u0"
            and path
            and problem.u0 is not None
            and not isinstance(given := problem.arguments[name], Mapping)
        ):
            changes.setdefault(
                name, dict(zip(problem.inputs, np.reshape(given, (-1, problem.m)).T.tolist(), strict=True))
            )
        if name not in _OF_SOLVE:
            table = changes.get(name, problem.arguments.get(name))
            changes[name] = _with_entry(table, path, value, key) if path else copy.copy(value)
    return problem.replace(**changes)


def _figures(result: Result, held: Samples | None) -> dict[str, Any]:
    problem = result.lowered
    certificate = result.certificate
    row: dict[str, Any] = {"status": result.status, "objective": math.nan, "nominal_cost": math.nan}
    if not (certificate and result.controller):
        return row
    row |= {"objective": certificate.cost, "nominal_cost": certificate.nominal_cost}
    tables: dict[str, list[int]] = {}
    for place, risk in enumerate(problem.constraints):
        tables.setdefault(risk.table, []).append(place)
    tables.pop("", None)  # the actuators'
    for table, places in tables.items():
        row[f"cvar_bound.{table}"] = max(certificate.constraints[place].cvar_bound for place in places)
    if held is None:
        return row
    y = replayed(problem, result.controller, held)
    row["held_out_cost"] = float(problem.cost(y).mean())
    for table in tables:
        risks = [(risk(y), risk.beta) for risk in problem.constraints if risk.table == table]
        round_off = max(certificate.constraints[place].tolerance for place in tables[table])
        row[f"held_out_cvar.{table}"] = max(cvar(values, beta) for values, beta in risks)
        row[f"held_out_breaks.{table}"] = float(np.mean([values > round_off for values, _ in risks]))
    return row


def _design(
    problem: Problem, options: Mapping[str, Any], held: Samples | None, solvers: Mapping[str, Any]
) -> dict[str, Any]:
    for name, factory in solvers.items():  # a worker has yet to hear of them
        register_solver(name, factory)
    return _figures(solve(problem, **options), held)


def _settings(grid: Any) -> list[dict[str, Any]]:
    if not isinstance(grid, Mapping) or not grid:
        raise InputError('grid must be a dict of lists, such as {"kappa": [0, 1, 2]}')
    axes = {}
    for key, values in grid.items():
        is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
        axes[str(key)] = [one.item() if isinstance(one, np.generic) else one for one in values] if is_list else []
        if not axes[str(key)]:
            raise InputError(f"grid: {key!r} needs a list of at least one value")
    if (count := math.prod(map(len, axes.values()))) > MAX_DESIGNS:
        raise InputError(f"grid has {count:,} combinations, which is past the size limit of {MAX_DESIGNS:,}")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def sweep(
    problem: Problem, grid: Mapping[str, Iterable[Any]], held_out: Any = None, executor: Executor | None = None
) -> pd.DataFrame:
    """Solve the problem for each combination of some settings.

    Args:
        problem: From `load_problem` or `make_problem`.
        grid: A list of values for each setting. A setting is an argument of `make_problem`, a dotted path into one,
            such as "constraints.service.beta", or `solve`'s "solver", "method", "gap" or "time_limit".
        held_out: Another log or history, on which each controller is replayed.
        executor: Solves the designs side by side. By default they are solved in this process.

    Returns:
        A row for each design, with its settings, its `status`, its cost bound as `objective`, its `nominal_cost`,
        and `cvar_bound.NAME` for each limit. With `held_out` it also has `held_out_cost`, `held_out_cvar.NAME`,
        and `held_out_breaks.NAME`, which is the share of cases past that limit.

    Example:
        >>> stock = drsls.load_problem("models/stock.toml")
        >>> drsls.sweep(stock, {"kappa": [0, 1]})["objective"].is_monotonic_increasing
        True
    """
    settings = _settings(grid)
    cases = {}
    for index, setting in enumerate(settings):  # all are built first, so that a wrong value costs no time
        changed = _changed(problem, setting)
        options = {key: value for key, value in setting.items() if key in _OF_SOLVE}
        held = None if held_out is None else changed.held_out_windows(held_out)[0]
        cases[index] = {
            "problem": changed,
            "options": options,
            "held": held,
            "solvers": registered(options.get("solver")),
        }
    rows = dict(tqdm(finished_cases(_design, cases, executor), "sweep", len(cases), leave=False, disable=None))
    return pd.DataFrame([setting | rows[index] for index, setting in enumerate(settings)])
