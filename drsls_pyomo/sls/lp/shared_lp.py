"""The LP that joins a catalogue's plans under limits on the sum of what each item takes of a truck or a budget.

It is the master of Dantzig and Wolfe's decomposition: each item gets a mix of the plans that its own LP has proposed.
"""

import pyomo.environ as pyo

from .components import Block, Expression


def _shared_limit(m: Block, r: int) -> Expression:
    return sum(m.share[item, p, r] * weight for (item, p), weight in m.Weight.items()) - m.Breach[r] <= m.level[r]


def _one_plan(m: Block, item: int) -> Expression:
    return sum(m.Weight[item, p] for p in m.PROPOSALS[item]) == 1


def _goal(m: Block) -> Expression:
    breaches = sum(m.breach_price[r] * m.Breach[r] for r in m.ROWS)
    return breaches + sum(m.cost[plan] * weight for plan, weight in m.Weight.items())


def shared_model() -> Block:
    m = pyo.AbstractModel("drsls_shared_limits")
    m.ITEMS = pyo.Set(dimen=1)
    m.PROPOSALS = pyo.Set(m.ITEMS, dimen=1)
    m.PLANS = pyo.Set(dimen=2, initialize=lambda m: [(item, p) for item in m.ITEMS for p in m.PROPOSALS[item]])
    m.ROWS = pyo.Set(dimen=1, doc="Each shared limit at each step")
    m.level = pyo.Param(m.ROWS, within=pyo.Reals)
    m.breach_price = pyo.Param(m.ROWS, within=pyo.Reals)
    m.cost = pyo.Param(m.PLANS, within=pyo.Reals)
    m.share = pyo.Param(m.PLANS, m.ROWS, default=0, doc="That row's value at the means of the plan's inputs")
    m.Weight = pyo.Var(m.PLANS, within=pyo.NonNegativeReals)
    m.Breach = pyo.Var(m.ROWS, within=pyo.NonNegativeReals)
    m.Shared_Limit = pyo.Constraint(m.ROWS, rule=_shared_limit)
    m.One_Plan = pyo.Constraint(m.ITEMS, rule=_one_plan)
    m.Goal = pyo.Objective(rule=_goal)
    return m
