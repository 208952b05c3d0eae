"""The rows that join a catalogue's plans: a limit on the sum of what each item takes of a truck or a budget."""

import pyomo.environ as pyo

from .components import Block, Expression


def _shared_limit(m: Block, r: int) -> Expression:
    return sum(m.Share[item, r] for item in m.ITEMS) - m.Breach[r] <= m.level[r]


def _goal(m: Block) -> Expression:
    return sum(m.breach_price[r] * m.Breach[r] for r in m.ROWS)


def shared_model() -> Block:
    """The items' own LPs stand beside it, and their goals add to its own."""
    m = pyo.AbstractModel("drsls_shared_limits")
    m.ITEMS = pyo.Set(dimen=1)
    m.ROWS = pyo.Set(dimen=1, doc="Each shared limit at each step")
    m.level = pyo.Param(m.ROWS, within=pyo.Reals)
    m.breach_price = pyo.Param(m.ROWS, within=pyo.Reals)
    m.Share = pyo.Var(m.ITEMS, m.ROWS, doc="Stands for that row's value at the means of the item's own inputs")
    m.Breach = pyo.Var(m.ROWS, within=pyo.NonNegativeReals)
    m.Shared_Limit = pyo.Constraint(m.ROWS, rule=_shared_limit)
    m.Goal = pyo.Objective(rule=_goal)
    return m
