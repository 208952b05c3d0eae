"""One LP of the sharp design: the sharp bound to first order, inside a trust region.

It shares the closed loop, cost, tails and goal with the paper's LP. Only the margin on each piece and
the premiums differ. Parameters named `current_*` hold the point of expansion, and change between solves.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..bounds.linearisation import Linearisation, Norms
from ..bounds.sharp_bound import past_sources
from ..problem.definition import Problem
from ..problem.sizes import SMALLEST
from . import components
from .components import Block, Expression
from .instance import Labels, closed_loop_data, sparse_data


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


def _change(m: Block, i: int, v: int) -> Expression:
    return sum(m.current_mismatch[i, h] * m.Norm[v, h] for h in range(m.reach[v])) - m.current_product[i, v]


def _source(m: Block, i: int, g: int) -> Expression:
    direct = sum(m.error[g, k, c] * (m.Above[i, k, c] + m.Below[i, k, c]) for k, c in m.ERROR_SUPPORT[g])
    return m.Source[i, g] == direct + m.past_source[i, g] + _change(m, i, g)


def _margin(m: Block, i: int, v: int) -> Expression:
    return m.Margin[i, v] == _change(m, i, v) + sum(
        m.current_influence[v, g] * m.Source[i, g] for g in range(m.reach[v])
    )


def declare_mismatch(m: Block) -> None:
    """To first order, delta^i = R-bar Source^i.

    Source^i = E abs(y-hat^i - y^i) + (M - M-bar) delta-bar^i.
    """
    m.ERROR_SUPPORT = pyo.Set(m.SLOTS, dimen=2, doc="The signals through which model error enters a slot")
    m.error = pyo.Param(m.SLOTS, m.SIGNALS, within=pyo.NonNegativeReals, doc="E")
    m.past_source = pyo.Param(m.SAMPLES, m.SLOTS, default=0, doc="What enters from the steps before the start")
    m.current_mismatch = pyo.Param(m.SAMPLES, m.SLOTS, mutable=True, initialize=0.0, doc="delta-bar")
    m.current_product = pyo.Param(m.SAMPLES, m.NORMS, mutable=True, initialize=0.0, doc="N-bar delta-bar")
    m.current_influence = pyo.Param(m.NORM_SLOTS, mutable=True, initialize=0.0, doc="N-bar R-bar")
    m.Source = pyo.Var(m.SAMPLES, m.SLOTS, doc="The mismatch that enters at a slot, before feedback spreads it")
    m.Margin = pyo.Var(m.SAMPLES, m.PIECE_NORMS, doc="L delta^i")
    m.Mismatch_Source = pyo.Constraint(m.SAMPLES, m.SLOTS, rule=_source, doc="Where model error enters")
    m.Piece_Margin = pyo.Constraint(m.SAMPLES, m.PIECE_NORMS, rule=_margin, doc="What it adds to a piece")


def _influence(m: Block, v: int, h: int) -> Expression:
    echo = sum(
        m.current_norm[g, h] * m.Influence[v, g] + m.current_influence[v, g] * m.Norm[g, h]
        for g in range(m.reach[v])
        if h < m.reach[g]
    )
    return m.Influence[v, h] == m.Norm[v, h] + echo - m.current_echo[v, h]


def _largest(m: Block, f: int, v: int, h: int) -> Expression:
    return m.Lipschitz[f] >= m.noise_weight[h] * m.Influence[v, h]


def declare_lipschitz(m: Block) -> None:
    """Influence = L R solves P = L + P M. A function's Lipschitz constant in w is its largest entry."""
    m.FUNCTIONS = pyo.Set(dimen=1, doc="-1 for the cost, and each constraint")
    m.FUNCTION_SLOTS = pyo.Set(dimen=3, doc="(function, norm of one of its pieces, slot)")
    m.PIECE_SLOTS = pyo.Set(dimen=2, doc="The part of NORM_SLOTS that belongs to an L")
    m.kappa = pyo.Param(within=pyo.NonNegativeReals, doc="The radius about the logged disturbances")
    m.noise_weight = pyo.Param(m.SLOTS, within=pyo.NonNegativeReals, doc="How far a unit of kappa moves a slot")
    m.current_norm = pyo.Param(m.NORM_SLOTS, mutable=True, initialize=0.0, doc="N-bar")
    m.current_echo = pyo.Param(m.PIECE_SLOTS, mutable=True, initialize=0.0, doc="P-bar M-bar")
    m.Influence = pyo.Var(m.PIECE_SLOTS, doc="P = L R")
    m.Lipschitz = pyo.Var(m.FUNCTIONS, within=pyo.NonNegativeReals, doc="max(L R)")
    m.Influence_Recursion = pyo.Constraint(m.PIECE_SLOTS, rule=_influence, doc="P = L + P M, to first order")
    m.Lipschitz_Bound = pyo.Constraint(m.FUNCTION_SLOTS, rule=_largest, doc="The largest entry of L R")


def _confine(m: Block, *gain: Any) -> None:
    m.Response[gain].bounds = m.current_low[gain], m.current_high[gain]


def declare_trust_region(m: Block) -> None:
    m.GAINS = pyo.Set(dimen=4, doc="The causal entries of Phi_u")
    m.current_low = pyo.Param(m.GAINS, mutable=True, initialize=0.0, doc="The least that a gain may become")
    m.current_high = pyo.Param(m.GAINS, mutable=True, initialize=0.0, doc="The most that a gain may become")
    m.Trust_Region = pyo.BuildAction(m.GAINS, rule=_confine)


def _cost_margin(m: Block, i: int, term: int, piece: int) -> Expression:
    return m.Margin[i, m.piece_norm[-1, piece]] if term == m.COST_TERMS.last() else 0


def _risk_margin(m: Block, i: int, r: int, piece: int) -> Expression:
    return m.Margin[i, m.piece_norm[r, piece]]


def _premium(m: Block, function: int = -1) -> Expression:
    return m.kappa * m.Lipschitz[function]


def sharp_model() -> Block:
    m = components.closed_loop_model("drsls_sharp")
    components.declare_deviations(m)
    declare_norms(m)
    declare_mismatch(m)
    declare_lipschitz(m)
    declare_trust_region(m)
    m.FUNCTION_PIECES = pyo.Set(dimen=2, doc="(function, piece)")
    m.piece_norm = pyo.Param(m.FUNCTION_PIECES, within=m.PIECE_NORMS, doc="The L of each piece")
    components.declare_cost(m, _cost_margin)
    components.declare_tails(m, _risk_margin)
    components.declare_goal(m, _premium, _premium)
    return m


def build_sharp_instance(problem: Problem, norms: Norms) -> Block:
    labels, reach = Labels(problem.signals), norms.reach.tolist()
    slots, directions, every = (list(range(len(part))) for part in (norms.error_map, norms.directions, norms.weights))
    pieces = {(f - 1, piece): int(v) for f, of in enumerate(norms.of_pieces) for piece, v in enumerate(of)}
    pairs = [(v, h) for v in every for h in range(reach[v])]
    sets = {
        "SLOTS": slots,
        "NORMS": every,
        "PIECE_NORMS": every[len(slots) :],
        "DIRECTIONS": directions,
        "PROJECTIONS": [(d, j, s) for d in directions for j, s in labels.noises if j < norms.direction_steps[d]],
        "NORM_SLOTS": pairs,
        "PIECE_SLOTS": [(v, h) for v, h in pairs if v >= len(slots)],
        "FUNCTIONS": list(range(-1, len(problem.constraints))),
        "FUNCTION_PIECES": list(pieces),
        "FUNCTION_SLOTS": sorted({(f, v, h) for (f, _), v in pieces.items() for h in range(reach[v])}),
        "GAINS": [(k, u, j, s) for k, u in labels.controls for j, s in labels.noises if j < k],
    }
    data = closed_loop_data(problem, problem.scaled.cost.pieces) | {
        name: {None: members} for name, members in sets.items()
    }
    data["DIRECTION_SUPPORT"], data["direction"] = sparse_data(norms.directions, directions, labels.signals)
    data["NORM_SUPPORT"], data["weight"] = sparse_data(norms.weights, every, directions)
    data["ERROR_SUPPORT"], data["error"] = sparse_data(norms.error_map, slots, labels.signals)
    data["noise_weight"] = dict(enumerate(problem.noise_weights(len(slots)).tolist()))
    data["past_source"] = sparse_data(past_sources(problem), range(len(problem.samples)), slots)[1]
    data["slot"] = {noise: j // problem.model.slot_width for j, noise in enumerate(labels.noises)}
    data |= {"reach": dict(enumerate(reach)), "piece_norm": pieces, "kappa": {None: problem.numeric_kappa}}
    return sharp_model().create_instance({None: data})


def move_to(instance: Block, problem: Problem, point: Linearisation) -> None:
    """Set the point of expansion and the trust region."""
    mismatch, norms, influence = (
        np.where(part > SMALLEST, part, 0) for part in (point.mismatch, point.norms, point.influence)
    )
    for parameter, values in (
        (instance.current_mismatch, mismatch),
        (instance.current_product, mismatch @ norms.T),
        (instance.current_influence, influence),
        (instance.current_norm, norms),
        (instance.current_echo, influence @ norms[: mismatch.shape[1]]),
    ):
        table = values.tolist()
        for (row, column), entry in parameter.items():
            entry.value = table[row][column]
    causal = np.arange(point.gains.shape[1]) // problem.n < np.arange(len(point.gains))[:, None] // problem.m
    for parameter, values in (
        (instance.current_low, point.gains - point.radius),
        (instance.current_high, point.gains + point.radius),
    ):
        for entry, value in zip(parameter.values(), values[causal].tolist(), strict=True):
            entry.value = value
