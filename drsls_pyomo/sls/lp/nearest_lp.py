"""The LP that finds the nearest input which the hard limits allow, for a step that has no plan to give one."""

import pyomo.environ as pyo

from .components import Block, Expression


def _distance(m: Block, u: str) -> Expression:
    return m.Input[u] - m.Wanted[u] == m.Above[u] - m.Below[u]


def _hard_limit(m: Block, r: int) -> Expression:
    return m.Offset[r] + sum(m.slope[r, u] * m.Input[u] for u in m.INPUTS) <= 0


def _goal(m: Block) -> Expression:
    return sum(m.Above[u] + m.Below[u] for u in m.INPUTS)


def nearest_model() -> Block:
    m = pyo.AbstractModel("drsls_nearest_input")
    m.INPUTS = pyo.Set(dimen=1)
    m.ROWS = pyo.Set(dimen=1, doc="This step's hard limits")
    m.slope = pyo.Param(m.ROWS, m.INPUTS, within=pyo.Reals)
    m.Wanted = pyo.Var(m.INPUTS, doc="Fixed at each use")
    m.Offset = pyo.Var(m.ROWS, doc="Fixed at each use")
    m.Input = pyo.Var(m.INPUTS, doc="In standard deviations about its logged mean")
    m.Above = pyo.Var(m.INPUTS, within=pyo.NonNegativeReals)
    m.Below = pyo.Var(m.INPUTS, within=pyo.NonNegativeReals)
    m.Distance_Parts = pyo.Constraint(m.INPUTS, rule=_distance)
    m.Hard_Limit = pyo.Constraint(m.ROWS, rule=_hard_limit)
    m.Goal = pyo.Objective(rule=_goal)
    return m
