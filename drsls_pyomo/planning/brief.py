"""All that a planner is told once: the equations, the task and the rules of ordering, from the user's tables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

from ..core.balances import Balances
from ..core.task import HARD, PIECE, PRICE, TERM, Rows, Task
from ..core.terms import Signals
from ..data.calendar import DAY, WEEKDAYS, Calendar
from ..data.columns import Columns
from ..errors import InputError
from ..spec.actuator_keys import read_actuators
from ..spec.readings import sensor_ranges
from ..spec.schema import ActuatorKeys, ConstraintKeys, CostKeys, LoopKeys, parse
from ..spec.task_keys import constraint_tables, rate_rows, state_task
from ..support.arrays import Array, Mask, as_array
from ..support.labels import in_order
from .refusals import check_statement

MAX_PLANNED = 3_000  # values of one scenario
RATE = "actuators.rate"  # the name of the hard rows that keep it
_LONGEST_CYCLE = 60  # steps by which the horizon is lengthened for a pack or a fixed cost
_EOQ_CYCLES = 2


@dataclass(frozen=True, eq=False)
class Brief:
    """The task's inputs are the inputs and then the flows. Its actuators and input rules have the inputs alone."""

    balances: Balances
    task: Task
    calendar: Calendar
    start: Array  # the steps up to x0, as a run begins
    size: float  # of the largest disturbance in the history, or 1 where that has only zeros
    rates: Array  # by input: how much of it a usual step takes
    days: Mask  # [input, weekday]: when it may be other than 0
    packs: Array  # by input, or 0
    fixed: Array  # by input: the price of a step at which it is not 0
    seen_first: Mask  # by disturbance
    sensors: Array  # the least and the most that each column can read
    shared: tuple[str, ...]  # the limits that hold for the sum over a catalogue's items
    kappa: float | None
    confidence: float
    time_limit: float
    ignored: tuple[str, ...]

    @property
    def horizon(self) -> int:
        return self.task.signals.horizon

    @cached_property
    def longest_wait(self) -> int:
        """The most steps in a row at which some input cannot be ordered."""
        if self.days.all():
            return 0
        two_weeks = 2 * max(self.calendar.seasons, default=len(WEEKDAYS))
        is_open = self.days[:, self.calendar.weekdays(np.arange(two_weeks))]
        return max(int(np.diff(np.flatnonzero(own)).max(initial=1)) - 1 for own in is_open)

    @property
    def cover(self) -> int:
        """The steps whose disturbances add up before a later order can answer them."""
        return min(int(self.balances.leads.max()) + self.longest_wait + 1, self.horizon)

    def stacked(self, run: Array) -> Array:
        """y of each scenario of a run that begins with the present step."""
        n = self.balances.n
        return np.hstack(
            [run[:, :, :n].reshape(len(run), -1), run[:, :-1, n : self.balances.channels].reshape(len(run), -1)]
        )


def past_steps(balances: Balances, usual: Array, x: Any, u: Any, keys: tuple[str, str]) -> tuple[Array, list[str]]:
    """The steps up to the outputs x, after the inputs u, which end at the present. Also what has no effect in u."""
    past = np.tile(usual, (balances.depth + 1, 1))
    if x is not None:
        n = balances.n
        past[:, :n] = as_array(in_order(x, balances.outputs, keys[0], others=True), keys[0], (n,), *[()] * (n == 1))
    if u is None:
        return past, []
    m = balances.m
    given = in_order(u, balances.inputs, keys[1], others=True, is_past=True)
    rows = as_array(given, keys[1], (m,), (None, m), *[()] * (m == 1)).reshape(-1, m)
    past[:-1, balances.input_columns] = rows[np.maximum(np.arange(-balances.depth, 0), -len(rows))]
    notes = [
        f"{keys[1]} has {name!r} further back than its lead time of {lead}, and those rows have no effect. If they are "
        "still on their way, give them to the loop as open_orders"
        for name, lead, own in zip(balances.inputs, balances.leads, rows.T, strict=True)
        if len(own) > balances.depth and own[: -balances.depth].any() and lead
    ]
    return past, notes


def _by_input(table: Mapping[str, Any], columns: Columns, key: str) -> Array:
    found = np.zeros(len(columns.inputs))
    for name, value in table.items():
        if (number := as_array(value, f"{key}.{name}", ())) < 0:
            raise InputError(f"{key}.{name} must not be negative")
        found[columns.input_position(name, key)] = number
    return found


def _days(table: Mapping[str, Any], columns: Columns, calendar: Calendar) -> Mask:
    days = np.ones((len(columns.inputs), len(WEEKDAYS)), dtype=bool)
    for name, given in table.items():
        key = f"actuators.days.{name}"
        if calendar.unit != "second" or calendar.step > DAY:
            raise InputError(f"{key} needs a history with dates, and with steps of a day or less")
        names = [str(day).strip()[:3].title() for day in (given if isinstance(given, list | tuple) else [given])]
        if not names or set(names) - set(WEEKDAYS):
            raise InputError(f"{key} must list some of {', '.join(WEEKDAYS)}, not {given!r:.60}")
        chosen = days[columns.input_position(name, "actuators.days")] = np.isin(WEEKDAYS, names)
        if not chosen[calendar.weekdays(np.arange(max(calendar.seasons, default=len(WEEKDAYS))))].any():
            raise InputError(f"{key} lists only days on which the history is closed")
    return days


def _with_flows(cost: CostKeys, balances: Balances) -> CostKeys:
    """The user weighs a flow like an output, and the task holds it among the inputs."""
    if not balances.flows:
        return cost
    tables = {key: getattr(cost, key) for key in ("Q", "R", "x_ref", "u_ref", "move")}
    for key, value in (tables | {"a": cost.a}).items():
        if value is not None and not isinstance(value, Mapping):
            raise InputError(f"beside model.flows, cost.{key} has to be a table by column, which cost.a cannot be")
    for of_outputs, of_inputs in (("Q", "R"), ("x_ref", "u_ref")):
        stated = tables[of_outputs] or {}
        tables[of_inputs] = (tables[of_inputs] or {}) | {
            name: stated[name] for name in stated if name in balances.flows
        }
        tables[of_outputs] = {name: stated[name] for name in stated if name not in balances.flows}
    return cost.model_copy(update={key: value or None for key, value in tables.items()})


def _lengthened(table: Any, keys: Sequence[str], steps: int) -> Any:
    """Those keys of a table, with each list by step going on at its last entry."""

    def longer(value: Any, of_rows: bool) -> Any:
        if isinstance(value, Mapping):
            return {name: longer(item, False) for name, item in value.items()}
        if value is None or np.ndim(value) <= of_rows:
            return value
        return np.concatenate([value, np.repeat(np.asarray(value)[-1:], steps, axis=0)])

    return table.model_copy(update={key: longer(getattr(table, key), key.endswith("_ref")) for key in keys})


def _supply_lead(balances: Balances) -> int:
    """The longest that an input takes to reach what a disturbance moves, by way of the inputs that pass it on."""
    links = np.where(balances.delays > 0, balances.delays, 0)[: balances.channels, : balances.channels]
    drawn_from = balances.delays[balances.input_columns, : balances.n].T == 0
    links[: balances.n, balances.input_columns][drawn_from] = 0
    steps = shortest_path(csgraph_from_dense(links, null_value=np.inf))[balances.input_columns]
    steps = steps[:, np.isfinite(balances.delays[balances.channels :, : balances.channels]).any(axis=0)]
    return int(max(balances.leads.max(), steps[np.isfinite(steps)].max(initial=0)))


def _needed_horizon(brief: Brief) -> int:
    """The lead time and an order cycle, or else the plan would not see what an order is for."""
    balances = brief.balances
    rows = brief.task.rows
    own = rows.take((rows.stages == 0) & np.isin(rows.roles, (TERM, PRICE)) & (rows.columns < balances.n))
    slopes = np.where(own.roles == TERM, np.abs(own.leads), own.leads * own.prices)
    holding = np.bincount(own.columns[own.columns >= 0], slopes[own.columns >= 0], balances.n)
    cycle = 1.0
    for u, rate in enumerate(brief.rates):
        lots = [brief.packs[u], *sorted(np.diff(brief.task.input_rules.levels[u]))[:1]]
        held = holding[np.isfinite(balances.delays[balances.n + u, : balances.n])].max(initial=0)
        economic = _EOQ_CYCLES * math.sqrt(2 * brief.fixed[u] * rate / held) if held > 0 else 0.0
        cycle = max(cycle, min(max(*lots, economic) / rate, _LONGEST_CYCLE))
    return _supply_lead(balances) + brief.longest_wait + math.ceil(cycle - 1e-9)


def state_brief(
    balances: Balances,
    given: Mapping[str, Any],
    calendar: Calendar,
    sizes: Array,
    kappa: float | None,
    confidence: float,
) -> tuple[Brief, list[str]]:
    """From the arguments of `make_problem`, with notes. `sizes` has each disturbance's mean and its spread."""
    inputs = Columns(balances.outputs, balances.inputs)
    usual = balances.holding_flows(
        past_steps(balances, np.zeros(len(balances.columns)), given["x0"], None, ("x0", ""))[0][-1, : balances.n],
        sizes[0],
    )
    start, notes = past_steps(balances, usual, given["x0"], given["u0"], ("x0", "u0"))
    cost = _with_flows(parse(CostKeys, given["cost"], "cost"), balances)
    tables = constraint_tables(given["constraints"])
    rules = parse(ActuatorKeys, given["actuators"] or {}, "actuators")
    loop = parse(LoopKeys, given["loop"] or {}, "loop")
    if loop.learn or loop.adapt not in ("auto", 0) or (loop.gain_margin or 1) > 1:
        key = "learn" if loop.learn else "gain_margin" if loop.adapt in ("auto", 0) else "adapt"
        raise InputError(f"loop.{key} needs a log of the plant. Beside a history the forecasts learn by themselves")
    actuators, input_rules = read_actuators(rules, inputs)
    size = float(np.hypot(*sizes).max()) or 1.0
    flows = np.abs(usual[balances.input_columns])
    widths = actuators.upper - actuators.lower
    rates = np.where(flows > 1e-6 * size, flows, np.where(np.isfinite(widths) & (widths > 0), widths, size))
    columns = Columns(
        balances.outputs, balances.inputs + balances.flows, balances.disturbances, (usual, np.full(len(usual), size))
    )

    def task_over(horizon: int, cost: CostKeys, tables: Sequence[ConstraintKeys]) -> Task:
        if balances.channels * horizon > MAX_PLANNED:
            raise InputError(
                f"horizon = {horizon} with {balances.channels} outputs, inputs and flows is past the size limit of "
                f"{MAX_PLANNED:,} planned values. Shorten the horizon, or state items that are alike as a catalogue"
            )
        signals = Signals(balances.n, len(columns.inputs), horizon)
        task = state_task(cost, tables, columns, signals, start[-1, : balances.n])
        moves = [rate_rows(signals, balances.n + u, rate) for u, rate in enumerate(actuators.rate) if rate < np.inf]
        moves = [replace(rows, roles=np.full(len(rows), HARD), tables=np.full(len(rows), RATE)) for rows in moves]
        return replace(task, rows=Rows.joined([task.rows, *moves]), actuators=actuators, input_rules=input_rules)

    seen_first = given["model"].get("seen_first") or () if isinstance(given["model"], Mapping) else ()
    if unknown := [name for name in seen_first if name not in balances.disturbances]:
        raise InputError(f"model.seen_first: {unknown[0]!r} is none of the disturbances {list(balances.disturbances)}")
    brief = Brief(
        balances,
        task_over(given["horizon"], cost, tables),
        calendar,
        start,
        size,
        rates,
        _days(rules.days, inputs, calendar),
        _by_input(rules.multiple, inputs, "actuators.multiple"),
        _by_input(cost.fixed, inputs, "cost.fixed"),
        np.isin(balances.disturbances, seen_first),
        sensor_ranges(given["sensors"], columns),
        tuple(keys.name or f"constraint {i}" for i, keys in enumerate(tables, start=1) if keys.shared),
        kappa,
        confidence,
        loop.time_limit,
        tuple(loop.ignore),
    )
    check_statement(brief)
    rows = brief.task.rows
    if (more := _needed_horizon(brief) - brief.horizon) > 0 and not ((rows.roles == PIECE) | (rows.keys == "c")).any():
        notes.append(f"a loop plans {brief.horizon + more} steps ahead, to see the lead time and a cycle of orders")
        cost = _lengthened(cost, ("price", "x_ref", "u_ref"), more)
        tables = tuple(_lengthened(keys, ("lower", "upper", "at_least", "at_most"), more) for keys in tables)
        brief = replace(brief, task=task_over(brief.horizon + more, cost, tables))
    return brief, notes
