"""The LP that plans from a history at each step. docs/theory/planning.md states it.

It is the paper's LP with an exact model: its indices, its cost terms and its CVaR rows are the paper's own blocks. The
flows stand among the INPUTS, and all is in the user's units. Whatever changes from step to step is a mutable parameter.
"""

import math
from typing import Any

import pyomo.environ as pyo

from . import components
from .components import Block, ByName, Expression


def _changing(*sets: Any, default: float = 0.0, doc: str) -> pyo.Param:
    return pyo.Param(*sets, mutable=True, default=default, within=pyo.Reals, doc=doc)


def _range(m: Block, i: int, k: int, c: str) -> tuple[Expression, Expression]:
    return m.lowest[k, c], m.highest[k, c]


def _balance(m: Block, i: int, k: int, p: int) -> Expression:
    piece = sum(m.tap[p, back, c] * m.Trajectory[i, k - back, c] for back, c in m.TAP_SUPPORT[p] if back <= k)
    defined = m.Trajectory[i, k + (m.owner[p] in m.STATES), m.owner[p]]
    if m.sense[p] == 0:
        return piece - defined + m.known[i, k, p] == 0
    return m.sense[p] * (piece - defined) + m.known[i, k, p] <= 0


def declare_balances(m: Block) -> None:
    """Each scenario obeys the equations. A min is relaxed to lie below each of its pieces, and a max above."""
    m.PIECES = pyo.Set(dimen=1, doc="The linear pieces of the flows and of the outputs' equations")
    m.TAP_SUPPORT = pyo.Set(m.PIECES, dimen=2, doc="(steps back, channel) that a piece reads")
    m.tap = pyo.Param(m.PIECES, pyo.NonNegativeIntegers, m.STATES | m.INPUTS, within=pyo.Reals)
    m.owner = pyo.Param(m.PIECES, within=m.STATES | m.INPUTS, doc="The channel that a piece defines")
    m.sense = pyo.Param(m.PIECES, within={-1, 0, 1}, doc="-1 in a min, 1 in a max")
    m.known = _changing(m.SAMPLES, m.INPUT_BLOCKS, m.PIECES, doc="What the disturbances and the past add, times that")
    m.lowest = _changing(m.SIGNALS, default=-math.inf, doc="With `highest`: the actuators' range, and x_0")
    m.highest = _changing(m.SIGNALS, default=math.inf, doc="")
    m.Trajectory = pyo.Var(m.SAMPLES, m.SIGNALS, bounds=_range, doc="y-hat^i")
    m.Balance = pyo.Constraint(m.SAMPLES, m.INPUT_BLOCKS, m.PIECES, rule=_balance)


def _gains(m: Block) -> list[tuple[int, str, int, int]]:
    return [(k, u, j, e) for k, u in m.RULED for e in m.READS[u] for j in range(k + (e in m.SEEN_FIRST) if k else 0)]


def _policy(m: Block, i: int, k: int, u: str) -> Expression:
    read = ((j, e) for e in m.READS[u] for j in range(k + 1) if (k, u, j, e) in m.GAINS)
    feedback = sum(m.error[i, j, e] * m.Response[k, u, j, e] for j, e in read)
    return m.Feedforward[k, u] + feedback - m.Trajectory[i, k, u] == 0


def declare_recourse(m: Block) -> None:
    """u-hat^i_k = phi_k + the sum over j < k of Phi_u[k, j] e^i_j, for the first steps. Later ones are free.

    So every scenario shares u_0, and an input that reads no error is shared throughout.
    """
    m.DECISIONS = pyo.Set(dimen=1, doc="The inputs that are no flows")
    m.RULED = pyo.Set(dimen=2, doc="(k, input) that follow the affine rule")
    m.ERRORS = pyo.Set(dimen=1, doc="Each is a disturbance's forecast error, or the sum of several")
    m.SEEN_FIRST = pyo.Set(dimen=1, doc="Those that are known before their own step's decision")
    m.READS = pyo.Set(m.DECISIONS, dimen=1, doc="The errors that an input answers")
    m.GAINS = pyo.Set(dimen=4, initialize=_gains)
    m.error = _changing(m.SAMPLES, m.INPUT_BLOCKS, m.ERRORS, default=1.0, doc="e^i_j")
    m.Feedforward = pyo.Var(m.RULED, doc="phi")
    m.Response = pyo.Var(m.GAINS, doc="Phi_u")
    m.Affine_Policy = pyo.Constraint(m.SAMPLES, m.RULED, rule=_policy)


def _packs(m: Block, k: int, u: str) -> Expression:
    return m.Feedforward[k, u] == m.pack[u] * (m.PacksSoFar[k, u] - (m.PacksSoFar[k - 1, u] if k else 0))


def _domain(m: Block, k: int, *_: Any) -> Any:
    return pyo.NonNegativeIntegers if k < m.whole_steps else pyo.NonNegativeReals


def _pack_domain(m: Block, k: int, u: str) -> Any:
    return pyo.Integers if k < m.whole_steps else pyo.Reals


def _one_choice(m: Block, k: int, u: str) -> Expression:
    return sum(m.Choice[k, own, c] for own, c in m.CHOICES if own == u) == 1


def _within_choice(m: Block, k: int, u: str, side: int) -> Expression:
    end = sum(m.choice_end[own, c, side] * m.Choice[k, own, c] for own, c in m.CHOICES if own == u)
    return side * (m.Feedforward[k, u] - end) <= 0


def _exclusive(m: Block, k: int, group: int) -> Expression:
    return sum(1 - m.Choice[k, u, 0] for u in m.GROUP_MEMBERS[group]) <= 1


def _dwell(m: Block, k: int, later: int, u: str, c: int) -> Expression:
    before = m.Choice[k - 1, u, c] if k else 0
    return m.Choice[k, u, c] - before - m.Choice[later, u, c] + m.dwell_shift[k, later, u, c] <= 0


def declare_order_rules(m: Block) -> None:
    """Whole packs; and a choice among ranges, which gives levels, a fixed cost, and inputs that exclude each other.

    Such inputs read no error. They are whole for the first steps alone.
    """
    m.whole_steps = pyo.Param(default=0, within=pyo.NonNegativeIntegers)
    m.PACKED = pyo.Set(dimen=1)
    m.pack = pyo.Param(m.PACKED, within=pyo.PositiveReals)
    m.PacksSoFar = pyo.Var(m.INPUT_BLOCKS, m.PACKED, within=_pack_domain)
    m.Whole_Packs = pyo.Constraint(m.INPUT_BLOCKS, m.PACKED, rule=_packs)
    m.CHOOSERS = pyo.Set(dimen=1)
    m.CHOICES = pyo.Set(dimen=2, doc="(input, range). Range 0 is where it is off")
    m.choice_end = _changing(m.CHOICES, [-1, 1], default=1.0, doc="The lower and the upper end of a range")
    m.choice_price = _changing(m.CHOICES, doc="Of a step in that range")
    m.Choice = pyo.Var(m.INPUT_BLOCKS, m.CHOICES, within=_domain, bounds=(0, 1))
    m.One_Choice = pyo.Constraint(m.INPUT_BLOCKS, m.CHOOSERS, rule=_one_choice)
    m.Within_Choice = pyo.Constraint(m.INPUT_BLOCKS, m.CHOOSERS, [-1, 1], rule=_within_choice)
    m.GROUPS = pyo.Set(dimen=1)
    m.GROUP_MEMBERS = pyo.Set(m.GROUPS, dimen=1)
    m.Exclusive = pyo.Constraint(m.INPUT_BLOCKS, m.GROUPS, rule=_exclusive)
    m.DWELLS = pyo.Set(dimen=4, doc="(k, later step, input, level): a switch to it at k still holds then")
    m.dwell_shift = _changing(m.DWELLS, doc="-1 where the input is at that level before the plan")
    m.Dwell = pyo.Constraint(m.DWELLS, rule=_dwell)


def _cost_shift(m: Block, i: int, term: int, piece: int) -> Expression:
    return m.cost_shift[term, piece] if piece else 0


def _risk_shift(m: Block, i: int, r: int, piece: int) -> Expression:
    return m.risk_shift[r, piece]


def _cvar_limit(m: Block, r: int) -> Expression:
    return components.sample_cvar(m, r) + m.margin[r] - m.Excess[r] <= 0


def _hard_limit(m: Block, i: int, h: int) -> Expression:
    row = sum(m.hard_slope[h, k, c] * m.Trajectory[i, k, c] for k, c in m.HARD_SUPPORT[h])
    return row + m.hard_shift[h] - m.Breach[h] <= 0


def declare_limits(m: Block) -> None:
    """CVaR + kappa L / beta <= 0, and hard rows on every scenario.

    Both give way at a price, so there is always a plan.
    """
    m.risk_shift = _changing(m.RISK_PIECES, doc="What the limit's level adds to a piece")
    components.declare_tails(m, _risk_shift)
    m.margin = _changing(m.RISKS, doc="kappa L / beta")
    m.excess_price = _changing(m.RISKS, doc="Of a unit by which a CVaR bound exceeds 0")
    m.Excess = pyo.Var(m.RISKS, within=pyo.NonNegativeReals)
    m.CVaR_Limit = pyo.Constraint(m.RISKS, rule=_cvar_limit)
    m.HARD_ROWS = pyo.Set(dimen=1)
    m.HARD_SUPPORT = pyo.Set(m.HARD_ROWS, dimen=2)
    m.hard_slope = pyo.Param(m.HARD_ROWS, m.SIGNALS, within=pyo.Reals)
    m.hard_shift = _changing(m.HARD_ROWS, doc="What the limit's level adds to a row")
    m.breach_price = _changing(m.HARD_ROWS, doc="Of a unit by which a hard row is broken")
    m.Breach = pyo.Var(m.HARD_ROWS, within=pyo.NonNegativeReals)
    m.Hard_Limit = pyo.Constraint(m.SAMPLES, m.HARD_ROWS, rule=_hard_limit)


def _goal(m: Block) -> Expression:
    linear = sum(m.price[signal] * variable for signal, variable in m.Trajectory.items())
    terms = sum(m.term_weight[term] * variable for (_, term), variable in m.Surplus.items())
    fixed = sum(m.choice_price[u, c] * variable for (_, u, c), variable in m.Choice.items())
    excess = sum(m.excess_price[r] * m.Excess[r] for r in m.RISKS)
    breach = sum(m.breach_price[h] * m.Breach[h] for h in m.HARD_ROWS)
    return m.constant_cost + (linear + terms) / len(m.SAMPLES) + fixed + excess + breach + m.Extra_Cost


def _predicted(m: Block, i: int, k: int, c: str) -> Expression:
    return m.Trajectory[i, k, c]


def _mean(m: Block, k: int, c: str) -> Expression:
    if not k and (k, c) in m.RULED:
        return m.Feedforward[k, c]
    return sum(m.Trajectory[i, k, c] for i in m.SAMPLES) / len(m.SAMPLES)


def scenario_model() -> Block:
    m = pyo.AbstractModel(name="drsls_plan")
    components.declare_indices(m)
    declare_balances(m)
    declare_recourse(m)
    declare_order_rules(m)
    declare_limits(m)
    m.cost_shift = _changing(m.COST_PIECES, doc="What the reference adds to a piece. Piece 0 of each term is 0")
    components.declare_cost(m, _cost_shift)
    m.term_weight = _changing(m.COST_TERMS, doc="What a unit of a term costs")
    m.price = _changing(m.SAMPLES, m.SIGNALS, doc="The linear part of the cost, with each scenario's prices")
    m.constant_cost = _changing(doc="The part that no decision changes")
    m.Extra_Cost = pyo.Expression(initialize=0, doc="The user's own")
    m.Goal = pyo.Objective(rule=_goal, doc="The mean cost, and the price of any excess")
    m.Predicted = ByName(m.SAMPLES, m.SIGNALS, rule=_predicted, doc="Scenario i")
    m.Input = ByName(m.INPUT_BLOCKS, m.DECISIONS, rule=_mean, doc="The mean over the scenarios")
    m.Output = ByName(m.SIGNALS, rule=_mean, doc="The same of an output or a flow")
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m
