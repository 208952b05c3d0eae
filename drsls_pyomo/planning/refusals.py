"""The statements that the plan's LP would get wrong, as far as the equations and the task alone show them."""

from typing import Protocol

import numpy as np

from ..core.balances import EQUAL, Balances
from ..core.task import HARD, PRICE, Rows, Task
from ..errors import InputError
from ..support.arrays import Array, Mask


class PlanStatement(Protocol):
    """The part of a brief that is checked here."""

    @property
    def balances(self) -> Balances: ...
    @property
    def task(self) -> Task: ...
    @property
    def packs(self) -> Array: ...
    @property
    def fixed(self) -> Array: ...
    @property
    def days(self) -> Mask: ...
    @property
    def seen_first(self) -> Mask: ...
    @property
    def shared(self) -> tuple[str, ...]: ...


def is_hard(task: Task) -> Mask:
    """By row."""
    hard_limits = [number for number, limit in enumerate(task.limits) if limit.is_hard]
    return np.asarray((task.rows.roles == HARD) | np.isin(task.rows.owners, hard_limits))


def by_channel(task: Task, slopes: Array) -> Array:
    """Each row's slopes, added up over the steps: [row, channel]."""
    n = task.signals.n
    first = task.signals.first_input
    steps = task.signals.horizon
    return np.hstack(
        [
            slopes[:, :first].reshape(-1, steps + 1, n).sum(axis=1),
            slopes[:, first:].reshape(-1, steps, task.signals.m).sum(axis=1),
        ]
    )


def _check_bills(balances: Balances, rows: Rows, reads: Mask) -> None:
    for flow in np.unique(balances.bills[:, 0]):
        if balances.taps[:, :, flow].any() or (reads[:, flow] & (rows.roles != PRICE)).any():
            raise InputError(
                f"model.flows.{balances.columns[flow]} has an uncertain price in it, so it can only have a cost.price: "
                "no limit, equation or other cost may read it"
            )


def _check_hard_limits(stated: PlanStatement, reads: Mask) -> None:
    balances = stated.balances
    rows = stated.task.rows
    is_reached = np.isfinite(balances.delays[balances.channels :, : balances.channels])[~stated.seen_first].any(axis=0)
    if len(tables := rows.tables[is_hard(stated.task) & (reads @ is_reached)]):
        raise InputError(f"{str(tables[0])!r} cannot be hard, since a disturbance reaches it; give it a beta")
    is_shared = np.isin(rows.tables, stated.shared)
    is_input = np.arange(balances.channels) - balances.n
    if len(tables := rows.tables[is_shared & (reads @ ((is_input < 0) | (is_input >= balances.m)))]):
        raise InputError(f"{str(tables[0])!r} is shared, so it can limit only inputs, as a truck or a budget does")


def _check_relaxed_flows(balances: Balances, task: Task) -> None:
    """The LP may take less than a min. If that helps to keep a limit, its plan would turn customers away to do so."""
    limits = task.rows.take((task.rows.tables != "") & (task.rows.stages == 0))
    slopes = by_channel(task, limits.slopes * (task.signals.stages == 0))
    for flow in balances.kinked:
        change = np.eye(len(balances.columns))[flow] * balances.senses[balances.owners == flow][0]
        is_linear = (balances.senses == EQUAL) & (balances.owners > flow)
        for piece in np.flatnonzero(is_linear):
            change[balances.owners[piece]] = balances.taps[piece, 0] @ change
        change[: balances.n] = balances.taps[: balances.n, 0] @ change
        if len(tables := limits.tables[slopes @ change[: balances.channels] < 0]):
            raise InputError(
                f"the limit {str(tables[0])!r} cannot stand beside the flow {balances.columns[flow]!r}: the plan would "
                "keep it by changing that flow, which is not its to choose. A stock that a min drains stays above 0 "
                "by itself; for service, limit or price what is lost, as in upper = { lost = 0.5 }"
            )


def _check_order_rules(stated: PlanStatement) -> None:
    actuators = stated.task.actuators
    rules = stated.task.input_rules
    for u, name in enumerate(stated.balances.inputs):
        lower = actuators.lower[u]
        upper = actuators.upper[u]
        pack = stated.packs[u]
        levels = rules.levels[u]
        if pack and len(levels):
            raise InputError(f"{name!r} has both actuators.multiple and actuators.levels; leave out one of the two")
        if pack and np.ceil(lower / pack - 1e-9) > upper / pack + 1e-9:
            raise InputError(f"actuators.multiple.{name}: no multiple of {pack:g} lies from {lower:g} to {upper:g}")
        may_rest = 0 in levels if len(levels) else lower <= 0 <= upper
        if not stated.days[u].all() and not (may_rest and actuators.rate[u] == np.inf and rules.dwell[u] == 1):
            raise InputError(f"actuators.days.{name} needs an input that can be 0, and that has no rate or dwell")


def check_statement(stated: PlanStatement) -> None:
    rows = stated.task.rows
    if not (
        (rows.in_cost & rows.slopes.any(axis=1) & ((rows.roles != PRICE) | (rows.prices != 0))).any()
        or stated.fixed.any()
    ):
        raise InputError(
            "the cost is constant; give cost.above, cost.below, cost.price, cost.Q or cost.R an entry other than 0"
        )
    reads = by_channel(stated.task, np.abs(rows.slopes)) > 0
    _check_bills(stated.balances, rows, reads)
    _check_relaxed_flows(stated.balances, stated.task)
    _check_hard_limits(stated, reads)
    _check_order_rules(stated)
