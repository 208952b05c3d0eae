"""What each step of a run cost, and which limits it broke. A run here begins one step before the first that counts."""

from collections.abc import Mapping

import numpy as np

from ..core.task import Rows
from ..support.arrays import Array
from .brief import Brief
from .order_rules import ROUND_OFF


def _at_each_step(brief: Brief, rows: Rows, run: Array) -> Array:
    """The values [..., step, row] of rows that read no further than a plan's first step."""
    balances = brief.balances
    signals = brief.task.signals
    n = balances.n
    outputs = run[..., :n]
    inputs = run[..., :-1, n : balances.channels]
    on_first_inputs = rows.slopes[:, signals.first_input :][:, : signals.m]
    on_outputs = outputs[..., 1:-1, :] @ rows.slopes[:, :n].T + outputs[..., 2:, :] @ rows.slopes[:, n : 2 * n].T
    constants = rows.constants(inputs[..., :-1, :], brief.task.reference)
    return np.asarray(on_outputs + inputs[..., 1:, :] @ on_first_inputs.T + constants)


def step_costs(brief: Brief, run: Array, prices: Mapping[str, Array]) -> Array:
    """Of each step's inputs, and of the outputs that follow. `prices` has some columns' prices by step."""
    rows = brief.task.rows
    rows = rows.take(rows.in_cost & (rows.stages == 0) & (rows.keys != "final"))
    by_step = np.tile(rows.prices, (run.shape[-2] - 2, 1))
    for name, places in rows.priced(brief.balances.columns).items():
        if name in prices:
            by_step[:, places] = prices[name][: len(by_step), None]
    is_ordered = np.abs(run[..., 1:-1, brief.balances.input_columns]) > ROUND_OFF * brief.rates
    return np.asarray(rows.cost(_at_each_step(brief, rows, run), by_step) + is_ordered @ brief.fixed)


def step_excesses(brief: Brief, run: Array) -> dict[str, Array]:
    """By table of limits: how far each step ends past it, less round-off."""
    rows = brief.task.rows
    rows = rows.take((rows.tables != "") & (rows.stages == 0))
    values = _at_each_step(brief, rows, run) - 10 * ROUND_OFF * np.abs(rows.slopes).sum(axis=1) * brief.rates.max()
    return {table: values[..., rows.tables == table].max(axis=-1) for table in rows.table_names}
