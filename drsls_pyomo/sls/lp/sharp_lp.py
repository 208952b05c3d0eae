"""One LP of the sharp design: the sharp bound to first order, inside a trust region.

It shares the closed loop, cost, tails and goal with the paper's LP. Only the margin on each piece and
the premiums differ. Parameters named `current_*` hold the point of expansion, and change between solves.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from ...spec.lowered import Lowered
from ...spec.sizes import SMALLEST
from ..bounds.linearisation import Linearisation, Norms
from ..bounds.sharp_bound import past_sources
from . import components
from .components import Block, Expression
from .instance import Labels, closed_loop_data, norm_data, sparse_data
from .norms import declare_lipschitz, declare_norms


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


def _influence_of(m: Block, v: int, h: int) -> Expression:
    return m.Influence[v, h]


def declare_influence(m: Block) -> None:
    """Influence = L R solves P = L + P M."""
    m.PIECE_SLOTS = pyo.Set(dimen=2, doc="The part of NORM_SLOTS that belongs to an L")
    m.kappa = pyo.Param(within=pyo.NonNegativeReals, doc="The radius about the logged disturbances")
    m.current_norm = pyo.Param(m.NORM_SLOTS, mutable=True, initialize=0.0, doc="N-bar")
    m.current_echo = pyo.Param(m.PIECE_SLOTS, mutable=True, initialize=0.0, doc="P-bar M-bar")
    m.Influence = pyo.Var(m.PIECE_SLOTS, doc="P = L R")
    m.Influence_Recursion = pyo.Constraint(m.PIECE_SLOTS, rule=_influence, doc="P = L + P M, to first order")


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
    declare_influence(m)
    declare_lipschitz(m, _influence_of)
    declare_trust_region(m)
    m.FUNCTION_PIECES = pyo.Set(dimen=2, doc="(function, piece)")
    m.piece_norm = pyo.Param(m.FUNCTION_PIECES, within=m.PIECE_NORMS, doc="The L of each piece")
    components.declare_cost(m, _cost_margin)
    components.declare_tails(m, _risk_margin)
    components.declare_goal(m, _premium, _premium)
    return m


def build_sharp_instance(problem: Lowered, norms: Norms) -> Block:
    labels = Labels(problem.signals)
    data = closed_loop_data(problem, problem.scaled.cost.pieces) | norm_data(problem, norms)
    slots = data["SLOTS"][None]
    pieces = {(f - 1, piece): int(v) for f, of in enumerate(norms.of_pieces) for piece, v in enumerate(of)}
    sets = {
        "PIECE_SLOTS": [(v, h) for v, h in data["NORM_SLOTS"][None] if v >= len(slots)],
        "FUNCTION_PIECES": list(pieces),
        "GAINS": [(k, u, j, s) for k, u in labels.controls for j, s in labels.noises if j < k],
    }
    data |= {name: {None: members} for name, members in sets.items()}
    data["ERROR_SUPPORT"], data["error"] = sparse_data(norms.error_map, slots, labels.signals)
    data["past_source"] = sparse_data(past_sources(problem), range(len(problem.samples)), slots)[1]
    data |= {"piece_norm": pieces, "kappa": {None: problem.numeric_kappa}}
    return sharp_model().create_instance({None: data})


def move_to(instance: Block, problem: Lowered, point: Linearisation) -> None:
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
