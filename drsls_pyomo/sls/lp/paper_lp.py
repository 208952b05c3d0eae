"""The paper's two LPs, assembled from the blocks."""

from ...errors import InputError
from . import components
from .components import Block, Expression
from .norms import declare_lipschitz, declare_norms
from .scenario_lp import scenario_model


def abstract_model(method: str = "rr") -> Block:
    """The doubly robust LP ("rr"), the sample average approximation ("saa") or a plan's LP ("plan"), as an
    AbstractModel.

    Example:
        >>> "Small_Gain" in drsls.abstract_model("rr").component_map()
        True
    """
    if method == "plan":
        return scenario_model()
    if method not in ("rr", "saa"):
        raise InputError(f'method must be "rr", "saa" or "plan", not {method!r}')
    m = components.closed_loop_model(f"drsls_{method}")
    components.declare_cost(m)
    components.declare_tails(m)
    if method == "saa":
        components.declare_goal(m, _nothing, _nothing)
        return m
    components.declare_deviations(m)
    components.declare_gain(m)
    components.declare_radius(m)
    declare_norms(m)  # these two are empty under the paper's bound
    declare_lipschitz(m)
    components.declare_goal(m, _cost_premium, _risk_premium)
    return m


def _nothing(m: Block, *risk: int) -> float:
    return 0


def _cost_premium(m: Block) -> Expression:
    return m.Lipschitz[-1] * m.kappa if len(m.FUNCTIONS) else m.cost_lipschitz * m.Radius


def _risk_premium(m: Block, r: int) -> Expression:
    return m.Lipschitz[r] * m.kappa if len(m.FUNCTIONS) else m.risk_lipschitz[r] * m.Radius
