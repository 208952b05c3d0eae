"""The building blocks of the LPs. Each `declare_*` adds one piece of docs/theory/paper-lp.md.

Its rules stand just above it, at module level, so that models and instances can be pickled.

States and inputs are labelled x1, x2, ... and u1, u2, ... in the order of the problem file. A signal
(k, c) is channel c at time k, and a noise (j, s) is entry s of w_j. Variables are in scaled units;
the expression `Predicted` is in the user's.

With the paper open: `Response` is its Phi-hat Z, which we call Phi_w; `Trajectory` is y-hat^i; `Radius` is
epsilon; `Gain` is ||Phi-hat Z||; `Threshold` and `Tail` are t and q_i. docs/theory/paper-lp.md has the full table.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import pyomo.environ as pyo
from pyomo.core.base.expression import IndexedExpression

Block: TypeAlias = pyo.Model
Expression = Any  # Pyomo's expressions and relations share no base class with the numbers that they fold to
Margin = Callable[[Block, int, int, int], Expression]  # (model, sample, term or risk, piece) -> what is added


def no_margin(m: Block, i: int, group: int, piece: int) -> float:
    return 0


def _time_blocks(m: Block) -> range:
    return range(pyo.value(m.horizon) + 1)


def _input_blocks(m: Block) -> range:
    return range(pyo.value(m.horizon))


def _signals(m: Block) -> list[tuple[int, str]]:
    return [(k, s) for k in m.TIME_BLOCKS for s in m.STATES] + [(k, u) for k in m.INPUT_BLOCKS for u in m.INPUTS]


def _noises(m: Block) -> list[tuple[int, str]]:
    return [(j, s) for j in m.INPUT_BLOCKS for s in m.STATES]


def _responses(m: Block) -> list[tuple[int, str, int, str]]:
    return [(k, c, j, s) for k, c in m.SIGNALS for j, s in m.NOISES if j < k]


def declare_indices(m: Block) -> None:
    m.horizon = pyo.Param(within=pyo.PositiveIntegers, doc="T")
    m.TIME_BLOCKS = pyo.Set(dimen=1, initialize=_time_blocks, doc="k = 0 ... T")
    m.INPUT_BLOCKS = pyo.Set(dimen=1, initialize=_input_blocks, doc="k = 0 ... T-1")
    m.STATES = pyo.Set(dimen=1, doc="x1 ... xn")
    m.INPUTS = pyo.Set(dimen=1, doc="u1 ... um")
    m.SAMPLES = pyo.Set(dimen=1, doc="The logged runs, i = 0 ... N-1")
    m.SIGNALS = pyo.Set(dimen=2, initialize=_signals, doc="The entries of y")
    m.NOISES = pyo.Set(dimen=2, initialize=_noises, doc="The entries of w")
    m.COST_TERMS = pyo.Set(dimen=1, doc="The max-affine terms of the cost")
    m.COST_PIECES = pyo.Set(dimen=2, doc="(term, j)")
    m.RISKS = pyo.Set(dimen=1, doc="The CVaR constraints, by position")
    m.RISK_PIECES = pyo.Set(dimen=2, doc="(risk, l)")


def declare_data(m: Block) -> None:
    m.nominal_a = pyo.Param(m.STATES, m.STATES, within=pyo.Reals, doc="A-hat")
    m.nominal_b = pyo.Param(m.STATES, m.INPUTS, within=pyo.Reals, doc="B-hat")
    m.OLDER_TAPS = pyo.Set(dimen=3, initialize=(), doc="(state, steps back, channel) that lags and delays read")
    m.older_tap = pyo.Param(m.OLDER_TAPS, within=pyo.Reals, doc="The entries of A_l and B_l beyond the newest step")
    m.past_effect = pyo.Param(m.NOISES, default=0.0, within=pyo.Reals, doc="What the steps before the start add")
    m.start = pyo.Param(m.STATES, within=pyo.Reals, doc="x_0")
    m.logged = pyo.Param(m.SAMPLES, m.SIGNALS, within=pyo.Reals, doc="y^i, the runs as logged")
    m.mean_residual = pyo.Param(m.NOISES, within=pyo.Reals, doc="The mean over i of w-hat^i")
    m.residual = pyo.Param(m.SAMPLES, m.NOISES, within=pyo.Reals, doc="w-hat^i, less its mean")
    m.scale = pyo.Param(m.STATES | m.INPUTS, within=pyo.PositiveReals, doc="User's units per scaled unit")


def _recursion(m: Block, k: int, s: str, signal: Callable[[int, str], Expression], first: int) -> Expression:
    """Entry s of sum_l (A_l x_{k-1-l} + B_l u_{k-1-l}), over the steps from `first` on."""
    free = sum(m.nominal_a[s, x] * signal(k - 1, x) for x in m.STATES)
    forced = sum(m.nominal_b[s, u] * signal(k - 1, u) for u in m.INPUTS)
    older = (tap for tap in m.OLDER_TAPS if tap[0] == s and k - 1 - tap[1] >= first)
    return free + forced + sum(m.older_tap[s, back, c] * signal(k - 1 - back, c) for _, back, c in older)


def _achievability(m: Block, k: int, c: str, j: int, s: str) -> Expression:
    if c in m.INPUTS:
        return pyo.Constraint.Skip
    if k == j + 1:
        return m.Response[k, c, j, s] == int(c == s)
    return m.Response[k, c, j, s] == _recursion(m, k, c, lambda at, read: m.Response[at, read, j, s], j + 1)


def _may_respond(m: Block, k: int, u: str, j: int, s: str) -> bool:
    return k - j <= pyo.value(m.memory) and (u, s) not in m.UNREAD


def _structure(m: Block, k: int, c: str, j: int, s: str) -> Expression:
    if c in m.INPUTS and not _may_respond(m, k, c, j, s):
        return m.Response[k, c, j, s] == 0
    if c in m.INPUTS and j > 0 and pyo.value(m.time_invariant):
        return m.Response[k, c, j, s] == m.Response[k - j, c, 0, s]
    return pyo.Constraint.Skip


def declare_response(m: Block) -> None:
    """Achievability: Phi_x[k] = A Phi_x[k-1] + B Phi_u[k-1], from Phi_x[j+1, j] = I.

    This is the paper's subspace constraint [I - Z A, -Z B] Phi = I. Its demand that Phi be block lower
    triangular needs no row: RESPONSES holds only the causal entries.
    """
    m.RESPONSES = pyo.Set(dimen=4, initialize=_responses, doc="The causal entries of Phi_w")
    m.Response = pyo.Var(m.RESPONSES, doc="Phi_w: the response of signal (k, c) to noise (j, s)")
    m.Achievability = pyo.Constraint(m.RESPONSES, rule=_achievability, doc="The SLS subspace constraint")


def declare_structure(m: Block) -> None:
    """The [feedback] table, which the paper does not have. By default it adds no row."""
    m.time_invariant = pyo.Param(default=0, within=pyo.Binary, doc="1: Phi_u[k, j] depends on k - j alone")
    m.memory = pyo.Param(default=float("inf"), doc="Phi_u[k, j] = 0 where k - j is larger")
    m.UNREAD = pyo.Set(dimen=2, initialize=(), doc="(input, state whose disturbance it may not respond to)")
    m.Gain_Structure = pyo.Constraint(m.RESPONSES, rule=_structure, doc="The restrictions on Phi_u")


def _policy(m: Block, i: int, k: int, u: str) -> Expression:
    read = ((j, s) for j in range(k) for s in m.STATES if _may_respond(m, k, u, j, s))
    feedback = sum(m.residual[i, j, s] * m.Response[k, u, j, s] for j, s in read)
    return m.Trajectory[i, k, u] == m.Feedforward[k, u] + feedback


def _dynamics(m: Block, i: int, k: int, s: str) -> Expression:
    if k == 0:
        return m.Trajectory[i, 0, s] == m.start[s]
    known = m.mean_residual[k - 1, s] + m.residual[i, k - 1, s] + m.past_effect[k - 1, s]
    return m.Trajectory[i, k, s] == _recursion(m, k, s, lambda at, read: m.Trajectory[i, at, read], 0) + known


def _predicted(m: Block, i: int, k: int, c: str) -> Expression:
    return m.scale[c] * m.Trajectory[i, k, c]


class ByName(IndexedExpression):
    """Its last index may also be the user's name for a column."""

    def __getitem__(self, index: Any) -> Any:
        labels = getattr(self.parent_block(), "labels", {})  # no component, so that no name reaches an exported file
        if isinstance(index, tuple) and isinstance(index[-1], str) and index[-1] in labels:
            index = (*index[:-1], labels[index[-1]])
        return super().__getitem__(index)


def declare_predictions(m: Block) -> None:
    """y-hat^i = phi + Phi_w w-hat^i. Only the inputs are written that way; the states follow by recursion.

    These are the paper's empirical predictive runs, in the affine form of its section on arbitrary starts.
    """
    m.Feedforward = pyo.Var(m.INPUT_BLOCKS, m.INPUTS, doc="The input under the mean residual")
    m.Trajectory = pyo.Var(m.SAMPLES, m.SIGNALS, doc="y-hat^i")
    m.Affine_Policy = pyo.Constraint(m.SAMPLES, m.INPUT_BLOCKS, m.INPUTS, rule=_policy, doc="u-hat^i")
    m.Nominal_Dynamics = pyo.Constraint(m.SAMPLES, m.TIME_BLOCKS, m.STATES, rule=_dynamics, doc="x-hat^i")
    m.Predicted = ByName(m.SAMPLES, m.SIGNALS, rule=_predicted, doc="y-hat^i in the user's units")


def _deviation_split(m: Block, i: int, k: int, c: str) -> Expression:
    return m.Trajectory[i, k, c] - m.logged[i, k, c] == m.Above[i, k, c] - m.Below[i, k, c]


def declare_deviations(m: Block) -> None:
    """y-hat^i - y^i = Above - Below, so that Above + Below bounds its absolute value."""
    m.Above = pyo.Var(m.SAMPLES, m.SIGNALS, within=pyo.NonNegativeReals, doc="Prediction above the log")
    m.Below = pyo.Var(m.SAMPLES, m.SIGNALS, within=pyo.NonNegativeReals, doc="Prediction below the log")
    m.Deviation_Split = pyo.Constraint(m.SAMPLES, m.SIGNALS, rule=_deviation_split, doc="abs(y-hat^i - y^i)")


def _response_split(m: Block, *entry: Any) -> Expression:
    return m.Response[entry] == m.ResponsePlus[entry] - m.ResponseMinus[entry]


def _column_sum(m: Block, j: int, s: str) -> Expression:
    if not m.noise_share[s]:
        return pyo.Constraint.Skip
    column = sum(m.ResponsePlus[k, c, j, s] + m.ResponseMinus[k, c, j, s] for k, c in m.SIGNALS if k > j)
    return m.Gain >= m.noise_share[s] * column


def declare_gain(m: Block) -> None:
    """G >= the absolute sum of each column of Phi_w."""
    m.ResponsePlus = pyo.Var(m.RESPONSES, within=pyo.NonNegativeReals, doc="Positive part of Phi_w")
    m.ResponseMinus = pyo.Var(m.RESPONSES, within=pyo.NonNegativeReals, doc="Negative part of Phi_w")
    m.noise_share = pyo.Param(m.STATES, default=1, within=pyo.PercentFraction, doc="How far the disturbances reach it")
    m.Gain = pyo.Var(doc="G, the induced l1 norm of Phi_w")
    m.Response_Split = pyo.Constraint(m.RESPONSES, rule=_response_split, doc="abs(Phi_w)")
    m.Column_Sum = pyo.Constraint(m.NOISES, rule=_column_sum, doc="The norm is the largest column sum")


def _mean_deviation(m: Block) -> Expression:
    return len(m.SAMPLES) * (m.Deviation - m.past_deviation) == sum(m.Above.values()) + sum(m.Below.values())


def _radius(m: Block) -> Expression:
    return m.gamma / (1 - m.gamma) * m.Deviation + m.kappa / (1 - m.gamma) * m.Gain - m.Radius <= 0


def _small_gain(m: Block) -> Expression:
    if pyo.value(m.model_error) == 0:
        return pyo.Constraint.Skip
    return m.Gain <= (m.gamma + m.gamma_width) / m.model_error


def declare_radius(m: Block) -> None:
    """epsilon >= (gamma D + kappa G) / (1 - gamma), under the small-gain condition e G <= gamma.

    The paper's lemma "Small-gain bound": if the model's error times ||Phi-hat Z|| is at most gamma < 1, the
    true runs lie within that Wasserstein distance of the predicted ones.
    """
    m.gamma = pyo.Param(within=pyo.NonNegativeReals, mutable=True, doc="The small-gain level, below 1")
    m.gamma_width = pyo.Param(default=0.0, mutable=True, doc="Relax to the interval [gamma, gamma + width]")
    m.kappa = pyo.Param(within=pyo.NonNegativeReals, doc="The radius about the logged disturbances")
    m.model_error = pyo.Param(within=pyo.NonNegativeReals, doc="e = max(e_A, e_B)")
    m.past_deviation = pyo.Param(default=0, within=pyo.NonNegativeReals, doc="The part of D that is in transit")
    m.Deviation = pyo.Var(doc="D, the mean l1 distance from the predicted runs to the logged ones")
    m.Radius = pyo.Var(doc="epsilon, the Wasserstein radius about the predicted runs")
    m.Mean_Deviation = pyo.Constraint(rule=_mean_deviation, doc="D")
    m.Radius_Bound = pyo.Constraint(rule=_radius, doc="The bound on the distribution shift")
    m.Small_Gain = pyo.Constraint(rule=_small_gain, doc="e G <= gamma")


def _cost_piece(m: Block, i: int, term: int, j: int) -> Expression:
    linear = sum(m.cost_slope[term, j, k, c] * m.Trajectory[i, k, c] for k, c in m.COST_SUPPORT[term, j])
    return linear + m.cost_offset[term, j] + m.cost_margin(m, i, term, j)


def _epigraph(m: Block, i: int, term: int, j: int) -> Expression:
    if j == 0:
        return pyo.Constraint.Skip
    return _cost_piece(m, i, term, j) - _cost_piece(m, i, term, 0) - m.Surplus[i, term] <= 0


def _mean_cost(m: Block) -> Expression:
    return sum(_cost_piece(m, i, term, 0) + m.Surplus[i, term] for i, term in m.Surplus) / len(m.SAMPLES)


def declare_cost(m: Block, margin: Margin = no_margin) -> None:
    """h(y) = the sum over terms of max_j (a_j y + b_j). An absolute value is a term of two pieces.

    These are the rows s_i >= a_j y-hat^i + b_j of the paper's theorem "Approximate Reformulation".
    A term is written as its first piece plus a surplus >= 0, which saves the LP one row a term.
    """
    m.cost_margin = margin
    m.COST_SUPPORT = pyo.Set(m.COST_PIECES, dimen=2, doc="The signals that a piece reads")
    m.cost_slope = pyo.Param(m.COST_PIECES, m.SIGNALS, within=pyo.Reals, doc="a_j")
    m.cost_offset = pyo.Param(m.COST_PIECES, within=pyo.Reals, doc="b_j")
    m.cost_lipschitz = pyo.Param(within=pyo.NonNegativeReals, doc="lambda")
    m.Surplus = pyo.Var(m.SAMPLES, m.COST_TERMS, within=pyo.NonNegativeReals, doc="A term, less its first piece")
    m.Cost_Epigraph = pyo.Constraint(m.SAMPLES, m.COST_PIECES, rule=_epigraph, doc="A term is above its pieces")
    m.MeanCost = pyo.Expression(rule=_mean_cost, doc="The mean over i of h(y-hat^i)")


def _tail(m: Block, i: int, r: int, piece: int) -> Expression:
    linear = sum(m.risk_slope[r, piece, k, c] * m.Trajectory[i, k, c] for k, c in m.RISK_SUPPORT[r, piece])
    return linear + m.risk_offset[r, piece] + m.risk_margin(m, i, r, piece) + m.Threshold[r] - m.Tail[i, r] <= 0


def declare_tails(m: Block, margin: Margin = no_margin) -> None:
    """q_i >= max(0, c_l y-hat^i + d_l + t) for every piece l of a constraint.

    The CVaR rows of the paper's theorem "Approximate Reformulation", once for each of our constraints.
    """
    m.risk_margin = margin
    m.RISK_SUPPORT = pyo.Set(m.RISK_PIECES, dimen=2, doc="The signals that a piece reads")
    m.risk_slope = pyo.Param(m.RISK_PIECES, m.SIGNALS, within=pyo.Reals, doc="c_l")
    m.risk_offset = pyo.Param(m.RISK_PIECES, within=pyo.Reals, doc="d_l")
    m.risk_lipschitz = pyo.Param(m.RISKS, within=pyo.NonNegativeReals, doc="theta")
    m.beta = pyo.Param(m.RISKS, within=pyo.PercentFraction, doc="The share of runs in the tail")
    m.Threshold = pyo.Var(m.RISKS, doc="t, the value at risk with its sign turned")
    m.Tail = pyo.Var(m.SAMPLES, m.RISKS, within=pyo.NonNegativeReals, doc="q_i")
    m.Tail_Bound = pyo.Constraint(m.SAMPLES, m.RISK_PIECES, rule=_tail, doc="q_i is above each piece")


def sample_cvar(m: Block, r: int) -> Expression:
    """mean q_i / beta - t."""
    return sum(m.Tail[i, r] for i in m.SAMPLES) / (len(m.SAMPLES) * m.beta[r]) - m.Threshold[r]


def _cvar_limit(m: Block, r: int) -> Expression:
    bound = m.risk_premium(m, r) / m.beta[r] + sample_cvar(m, r)
    return bound - m.elastic * (m.risk_lipschitz[r] or 1) * m.Excess[r] <= 0


def _objective(m: Block) -> Expression:
    return m.cost_weight * (m.Cost + m.Extra_Cost) + m.price * sum(m.Excess.values())


def _cost(m: Block) -> Expression:
    return m.Cost == m.cost_premium(m) + m.MeanCost


def declare_goal(
    m: Block, cost_premium: Callable[[Block], Expression], risk_premium: Callable[[Block, int], Expression]
) -> None:
    """Minimise lambda epsilon + mean cost, subject to (theta epsilon + mean q_i) / beta - t <= 0.

    The objective and the CVaR limit of the paper's theorem "Approximate Reformulation", whose value is J^RR.
    The premiums are the terms in epsilon. With the parameters at their defaults, Excess has no effect.
    """
    m.cost_premium = cost_premium
    m.risk_premium = risk_premium
    m.elastic = pyo.Param(default=0.0, mutable=True, doc="1 lets a CVaR exceed 0, at a price")
    m.price = pyo.Param(default=1.0, mutable=True, doc="The price of an excess of theta")
    m.cost_weight = pyo.Param(default=1.0, mutable=True, doc="0 minimises the excess alone")
    m.Excess = pyo.Var(m.RISKS, within=pyo.NonNegativeReals, doc="How far a CVaR bound exceeds 0, over theta")
    m.Cost = pyo.Var(doc="J, the bound on the expected cost")
    m.Extra_Cost = pyo.Expression(initialize=0, doc="The user's own, in their units")
    m.Cost_Bound = pyo.Constraint(rule=_cost, doc="J = lambda epsilon + mean cost")
    m.CVaR_Limit = pyo.Constraint(m.RISKS, rule=_cvar_limit, doc="The worst-case CVaR is at most 0")
    m.Objective = pyo.Objective(rule=_objective, doc="J, plus the price of any excess")
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)


def closed_loop_model(name: str) -> Block:
    """What every LP here starts from: the system response and the predicted runs."""
    m = pyo.AbstractModel(name=name)
    declare_indices(m)
    declare_data(m)
    declare_response(m)
    declare_structure(m)
    declare_predictions(m)
    return m
