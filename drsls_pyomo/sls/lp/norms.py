"""The rows that bound how far a disturbance can move the cost and each limit. The sharp bound rests on them."""

from collections.abc import Callable

import pyomo.environ as pyo

from .components import Block, Expression


def _projection_split(m: Block, d: int, j: int, s: str) -> Expression:
    response = sum(m.direction[d, k, c] * m.Response[k, c, j, s] for k, c in m.DIRECTION_SUPPORT[d] if k > j)
    return response == m.Plus[d, j, s] - m.Minus[d, j, s]


def _column(m: Block, v: int, j: int, s: str) -> Expression:
    if m.slot[j, s] >= m.reach[v]:
        return pyo.Constraint.Skip
    present = (d for d in m.NORM_SUPPORT[v] if (d, j, s) in m.PROJECTIONS)
    return m.Norm[v, m.slot[j, s]] >= sum(m.weight[v, d] * (m.Plus[d, j, s] + m.Minus[d, j, s]) for d in present)


def declare_norms(m: Block) -> None:
    """Norm[v, h] >= sum_d weight[v, d] abs(direction_d . Phi_w[:, j]) for each noise j of slot h."""
    m.SLOTS = pyo.Set(dimen=1, doc="Entries of w under entrywise errors, steps under norm errors")
    m.NORMS = pyo.Set(dimen=1, doc="The rows of M, numbered like the slots, and then each distinct L")
    m.PIECE_NORMS = pyo.Set(dimen=1, doc="The norms that are an L")
    m.DIRECTIONS = pyo.Set(dimen=1, doc="Linear functions of y")
    m.DIRECTION_SUPPORT = pyo.Set(m.DIRECTIONS, dimen=2, doc="The signals that a direction reads")
    m.NORM_SUPPORT = pyo.Set(m.NORMS, dimen=1, doc="The directions that a norm sums")
    m.PROJECTIONS = pyo.Set(dimen=3, doc="(direction, j, s) where causality allows a response")
    m.NORM_SLOTS = pyo.Set(dimen=2, doc="(norm, slot) where causality allows a response")
    m.direction = pyo.Param(m.DIRECTIONS, m.SIGNALS, within=pyo.Reals, doc="Its coefficients")
    m.weight = pyo.Param(m.NORMS, m.DIRECTIONS, within=pyo.NonNegativeReals, doc="Its weight in a norm")
    m.slot = pyo.Param(m.NOISES, within=m.SLOTS, doc="The slot of each noise")
    m.reach = pyo.Param(m.NORMS, within=pyo.NonNegativeIntegers, doc="A norm is 0 from this slot on")
    m.Plus = pyo.Var(m.PROJECTIONS, within=pyo.NonNegativeReals, doc="Positive part of direction . Phi_w")
    m.Minus = pyo.Var(m.PROJECTIONS, within=pyo.NonNegativeReals, doc="Negative part of direction . Phi_w")
    m.Norm = pyo.Var(m.NORM_SLOTS, doc="An entry of M or of an L")
    m.Projection_Split = pyo.Constraint(m.PROJECTIONS, rule=_projection_split, doc="abs(direction . Phi_w)")
    m.Norm_Bound = pyo.Constraint(m.NORMS, m.NOISES, rule=_column, doc="The largest column of the slot")


def _largest(m: Block, f: int, v: int, h: int) -> Expression:
    return m.Lipschitz[f] >= m.noise_weight[h] * m.influence(m, v, h)


def norm_itself(m: Block, v: int, h: int) -> Expression:
    return m.Norm[v, h]


def declare_lipschitz(m: Block, influence: Callable[[Block, int, int], Expression] = norm_itself) -> None:
    """A function's Lipschitz constant in w is the largest entry of L R. With an exact model, R is I."""
    m.influence = influence
    m.FUNCTIONS = pyo.Set(dimen=1, doc="-1 for the cost, and each constraint")
    m.FUNCTION_SLOTS = pyo.Set(dimen=3, doc="(function, norm of one of its pieces, slot)")
    m.noise_weight = pyo.Param(m.SLOTS, within=pyo.NonNegativeReals, doc="How far a unit of kappa moves a slot")
    m.Lipschitz = pyo.Var(m.FUNCTIONS, within=pyo.NonNegativeReals, doc="max(L R)")
    m.Lipschitz_Bound = pyo.Constraint(m.FUNCTION_SLOTS, rule=_largest, doc="The largest entry of L R")
