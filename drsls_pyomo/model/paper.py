"""The paper's two LPs, assembled from the blocks."""

from typing import Any

from ..errors import InputError
from . import blocks


def abstract_model(method: str = "rr") -> Any:
    """The doubly robust LP ("rr"), or the sample average approximation ("saa"), as an AbstractModel."""
    if method not in ("rr", "saa"):
        raise InputError(f'method must be "rr" or "saa", not {method!r}')
    m = blocks.closed_loop_model(f"drsls_{method}")
    blocks.declare_cost(m)
    blocks.declare_tails(m)
    if method == "saa":
        blocks.declare_goal(m, _nothing, _nothing)
        return m
    blocks.declare_deviations(m)
    blocks.declare_gain(m)
    blocks.declare_radius(m)
    blocks.declare_goal(m, _cost_premium, _risk_premium)
    return m


def _nothing(m: Any, *risk: int) -> float:
    return 0


def _cost_premium(m: Any) -> Any:
    return m.cost_lipschitz * m.Radius


def _risk_premium(m: Any, r: int) -> Any:
    return m.risk_lipschitz[r] * m.Radius
