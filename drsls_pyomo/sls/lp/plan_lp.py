"""The LP that a loop solves at each step. It is written from a `StepProgram`; docs/theory/loop.md states it.

Signals are in standard deviations about their logged means. What changes from step to step is declared as a
variable and listed in CHANGING: the model is compiled to matrices once, and each step only fixes those columns.
"""

import math
from collections.abc import Sequence
from itertools import product

import pyomo.environ as pyo

from .components import Block, Expression

CHANGING = ("Known", "Offset", "Margin", "Anchor", "LastInput", "Present")


def _row(m: Block, r: int) -> Expression:
    return m.Offset[r] + sum(m.slope[r, k, c] * m.Plan[k, c] for k, c in m.ROW_SUPPORT[r])


def _signal_range(m: Block, k: int, c: str) -> tuple[float | None, float | None]:
    return (m.lowest[c] if c in m.BOUNDED_BELOW else None, m.highest[c] if c in m.BOUNDED_ABOVE else None)


def _dynamics(m: Block, j: int, s: str) -> Expression:
    return sum(m.tap[j, s, k, c] * m.Plan[k, c] for k, c in m.TAP_SUPPORT[j, s]) == m.Known[j, s]


def declare_plan(m: Block) -> None:
    """The outputs are the estimator's forecast plus the inputs' forced response."""
    m.SIGNALS = pyo.Set(dimen=2, doc="The outputs that are read, and each block's inputs, as (step, channel)")
    m.BLOCKS = pyo.Set(dimen=1, doc="The steps at which the inputs may change")
    m.CONTROLS = pyo.Set(dimen=2, doc="The inputs among them")
    m.NOISES = pyo.Set(dimen=2, doc="(j, s): state s's equation for step j + 1")
    m.TAP_SUPPORT = pyo.Set(m.NOISES, dimen=2, doc="The signals that an equation reads")
    m.BOUNDED_BELOW = pyo.Set(dimen=1, doc="Inputs with actuators.lower")
    m.BOUNDED_ABOVE = pyo.Set(dimen=1, doc="Inputs with actuators.upper")
    m.tap = pyo.Param(m.NOISES, m.SIGNALS, within=pyo.Reals)
    m.lowest = pyo.Param(m.BOUNDED_BELOW, within=pyo.Reals)
    m.highest = pyo.Param(m.BOUNDED_ABOVE, within=pyo.Reals)
    m.Plan = pyo.Var(m.SIGNALS, bounds=_signal_range, doc="The run if every innovation is 0")
    m.STATES = pyo.Set(dimen=1)
    m.Present = pyo.Var(m.STATES, doc="x_0 in the user's units, for the user's own rows")
    m.Known = pyo.Var(m.NOISES, doc="The right-hand side of each equation")
    m.Plan_Dynamics = pyo.Constraint(m.NOISES, rule=_dynamics, doc="The nominal model")


def _up_to(width: float) -> tuple[float, float | None]:
    return 0, None if math.isinf(width) else width


def _move_width(m: Block, k: int, u: str, size: int) -> tuple[float, float | None]:
    return _up_to(m.move_width[k, u, size])


def _move(m: Block, k: int, u: str) -> Expression:
    previous = m.Plan[m.BLOCKS.prev(k), u] if k else m.LastInput[u]
    return m.Plan[k, u] - previous == sum(m.Rise[k, u, size] - m.Fall[k, u, size] for size in m.MOVE_SIZES)


def declare_moves(m: Block) -> None:
    """Each move is cut into parts whose price rises. Their widths add up to the rate limit."""
    m.INPUTS = pyo.Set(dimen=1)
    m.MOVE_SIZES = pyo.Set(dimen=1, doc="The parts of a move, from the cheapest on")
    m.move_width = pyo.Param(m.CONTROLS, m.MOVE_SIZES, within=pyo.NonNegativeReals)
    m.move_price = pyo.Param(m.CONTROLS, m.MOVE_SIZES, within=pyo.NonNegativeReals)
    m.LastInput = pyo.Var(m.INPUTS, doc="The input before the plan")
    m.Rise = pyo.Var(m.CONTROLS, m.MOVE_SIZES, bounds=_move_width)
    m.Fall = pyo.Var(m.CONTROLS, m.MOVE_SIZES, bounds=_move_width)
    m.Move_Parts = pyo.Constraint(m.CONTROLS, rule=_move, doc="u_k - u_{k-1}, in parts")


def _error_width(m: Block, r: int, side: int, size: int) -> tuple[float, float | None]:
    return _up_to(m.error_width[r, side, size])


def _parts_by_term(m: Block) -> dict[int, list[tuple[int, int]]]:
    parts: dict[int, list[tuple[int, int]]] = {r: [] for r in m.TERMS}
    for r, side, size in m.ERROR_PARTS:
        parts[r].append((side, size))
    return parts


def _term(m: Block, r: int) -> Expression:
    return _row(m, r) == m.pivot[r] + sum(side * m.Part[r, side, size] for side, size in m.PARTS_OF[r])


def _cost_piece(m: Block, r: int) -> Expression:
    return m.piece_weight[r] * _row(m, r) <= m.Largest


def declare_cost(m: Block) -> None:
    """The mean of h(y) over the runs: the terms, each rounded off or squared; the largest piece; the bill."""
    m.TERMS = pyo.Set(dimen=1, doc="The rows of the l1 part")
    m.COST_PIECES = pyo.Set(dimen=1, doc="The rows of the max-affine part")
    m.LIMIT_PIECES = pyo.Set(dimen=1, doc="The rows of every CVaR limit")
    m.HARD_LIMITS = pyo.Set(dimen=1, doc="The rows of every hard limit")
    m.ROWS = m.TERMS | m.COST_PIECES | m.HARD_LIMITS | m.LIMIT_PIECES
    m.ROW_SUPPORT = pyo.Set(m.ROWS, dimen=2, doc="The signals that a row reads")
    m.slope = pyo.Param(m.ROWS, m.SIGNALS, within=pyo.Reals, doc="Each row is scaled to a largest slope of 1")
    m.piece_weight = pyo.Param(m.COST_PIECES, within=pyo.Reals, doc="What a unit of the row costs")
    m.Offset = pyo.Var(m.ROWS, doc="What the present state, the last input, set points and limits add")
    m.ERROR_PARTS = pyo.Set(dimen=3, doc="(term, +1 above its pivot or -1 below, part), from the pivot outwards")
    m.PARTS_OF = pyo.Set(m.TERMS, dimen=2, initialize=_parts_by_term)
    m.pivot = pyo.Param(m.TERMS, within=pyo.Reals)
    m.error_width = pyo.Param(m.ERROR_PARTS, within=pyo.NonNegativeReals)
    m.error_price = pyo.Param(m.ERROR_PARTS, within=pyo.Reals, doc="It rises from part to part")
    m.Part = pyo.Var(m.ERROR_PARTS, bounds=_error_width)
    m.price = pyo.Param(m.SIGNALS, within=pyo.Reals, doc="As stated. A step adds what has changed since")
    m.cost_unit = pyo.Param(within=pyo.PositiveReals, doc="One unit of the goal, in the user's units")
    m.Extra_Cost = pyo.Expression(initialize=0, doc="The user's own, in their units")
    m.Largest = pyo.Var()
    m.Term_Parts = pyo.Constraint(m.TERMS, rule=_term)
    m.Largest_Piece = pyo.Constraint(m.COST_PIECES, rule=_cost_piece)


def _distance(m: Block, k: int, c: str) -> Expression:
    return m.Plan[k, c] - m.Anchor[k, c] == m.Beyond[k, c] - m.Short[k, c]


def _tightened(m: Block, r: int) -> Expression:
    for_model = sum(m.distance_weight[r, k, c] * (m.Beyond[k, c] + m.Short[k, c]) for k, c in m.DISTANCE_SUPPORT[r])
    return _row(m, r) + m.Margin[r] + for_model <= m.Excess[r]


def _untightened(m: Block, r: int) -> Expression:
    return _row(m, r) <= m.Breach[r]


def _hard(m: Block, r: int) -> Expression:
    return _row(m, r) <= 0


def declare_limits(m: Block) -> None:
    """piece + back-off + weights . abs(y - anchor) <= 0, made elastic so that there always is a plan."""
    m.WEIGHED = pyo.Set(dimen=2, doc="The signals whose distance from the anchor a proof charges for")
    m.DISTANCE_SUPPORT = pyo.Set(m.LIMIT_PIECES, dimen=2)
    m.distance_weight = pyo.Param(m.LIMIT_PIECES, m.WEIGHED, within=pyo.Reals, doc="The sharp bound's L R E")
    m.excess_price = pyo.Param(m.LIMIT_PIECES, within=pyo.NonNegativeReals)
    m.breach_price = pyo.Param(m.LIMIT_PIECES, within=pyo.NonNegativeReals)
    m.Margin = pyo.Var(m.LIMIT_PIECES, doc="The back-off")
    m.Anchor = pyo.Var(m.SIGNALS, doc="Where the disturbance was estimated")
    m.Beyond = pyo.Var(m.WEIGHED, within=pyo.NonNegativeReals)
    m.Short = pyo.Var(m.WEIGHED, within=pyo.NonNegativeReals)
    m.Excess = pyo.Var(m.LIMIT_PIECES, within=pyo.NonNegativeReals, doc="How much of its back-off a piece eats")
    m.Breach = pyo.Var(m.LIMIT_PIECES, within=pyo.NonNegativeReals, doc="How far the plan is past the limit")
    m.Distance_Parts = pyo.Constraint(m.WEIGHED, rule=_distance)
    m.Tightened_Limit = pyo.Constraint(m.LIMIT_PIECES, rule=_tightened)
    m.Plain_Limit = pyo.Constraint(m.LIMIT_PIECES, rule=_untightened)
    m.Hard_Limit = pyo.Constraint(m.HARD_LIMITS, rule=_hard)


def _goal(m: Block) -> Expression:
    terms = sum(price * m.Part[part] for part, price in m.error_price.items())
    moves = sum(price * (m.Rise[part] + m.Fall[part]) for part, price in m.move_price.items())
    limits = sum(m.excess_price[r] * m.Excess[r] + m.breach_price[r] * m.Breach[r] for r in m.LIMIT_PIECES)
    bill = sum(price * m.Plan[signal] for signal, price in m.price.items() if price)
    return terms + (m.Largest if len(m.COST_PIECES) else 0) + bill + m.Extra_Cost / m.cost_unit + moves + limits


def plan_model() -> Block:
    m = pyo.AbstractModel("drsls_plan")
    declare_plan(m)
    declare_moves(m)
    declare_cost(m)
    declare_limits(m)
    m.Goal = pyo.Objective(rule=_goal)
    return m


def declare_user_view(
    m: Block, outputs: Sequence[str], inputs: Sequence[str], mean: Sequence[float], spread: Sequence[float]
) -> None:
    """Add the plan to an instance by the user's own names, and in their units."""
    place = {label: number for number, label in enumerate([*m.STATES, *m.INPUTS])}
    names = [*outputs, *inputs]
    signals = {(k, names[place[c]]): mean[place[c]] + spread[place[c]] * m.Plan[k, c] for k, c in m.SIGNALS}
    signals = {(0, names[place[s]]): m.Present[s] for s in m.STATES} | signals
    steps = len(m.NOISES) // len(outputs)
    for k, name in product(range(1, steps), inputs):
        signals.setdefault((k, name), signals[k - 1, name])  # held within its block
    for name, columns, count in (("Output", outputs, steps + 1), ("Input", inputs, steps)):
        own = {index: value for index, value in signals.items() if index[1] in columns}
        m.add_component(name, pyo.Expression(range(count), list(columns), initialize=own))
