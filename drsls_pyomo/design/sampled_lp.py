"""The LP of the sampled design: SAA, with charges that stand in for the model's error and the actuators."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.dynamics import only_in_last_column
from ..sls.bounds.drawn_plants import windows
from ..sls.bounds.policy import Policy
from ..spec.lowered import Cost, Lowered
from ..support.arrays import Array

LP_WINDOWS = 80  # enough for time-invariant gains; the back-off covers what the others add
_WEAKEST_REACH = 0.1  # an input that does little to the cost is charged as this share of the strongest
_CLIP_CHARGE = 1.5  # going past an actuator's limit costs this many times what it could gain
_CLIP_RISE, _MOST_CLIP_CHARGE = 100, 1e4  # and more, where the LP would pay that to meet a CVaR limit
_CLIPPED = 0.05  # of an input's spread: a planned input this far past its limit was bought, and is no round-off
_DIRECTIONS_PER_INPUT = 3  # the least certain combinations of regressors; the rest add little


@dataclass(frozen=True)
class Charges:
    move: float  # as a share of what a unit of input can do to the cost
    novelty: float = 0.0  # as a share of what the model's error does to it, where a run is unlike the log


def _effect_on_cost(cost: Cost, response: Array, horizon: int) -> Array:
    """For each channel of a stacked signal, the most that a unit of it at one step does to the cost."""
    return np.asarray(cost.reach(response).max(axis=0).reshape(horizon, -1).max(axis=0))


def input_reach(problem: Lowered) -> Array:
    """What a unit of each input can do to the cost."""
    reach = _effect_on_cost(problem.cost, problem.model.steering(problem.horizon), problem.horizon)
    spread = problem.samples.spreads()[1]
    strongest = (reach * spread).max() or problem.cost.lipschitz
    return np.asarray(np.maximum(reach, _WEAKEST_REACH * strongest / spread))


def novelty(problem: Lowered) -> tuple[Array, Array]:
    """(rows, targets): ||rows y - targets||_1 is about the spread that a fit's error gives to the cost.

    It is large for runs whose regressors vary in ways that the log's did not, such as a jump in a smooth input.
    """
    assert problem.estimate is not None
    model = problem.model
    signals = problem.signals
    n = problem.n
    T = problem.horizon
    open_loop = model.response(np.zeros((problem.m * T, n * T)))
    factors = problem.estimate.factors()[:, :, : len(model.places)]
    weighed = factors * _effect_on_cost(problem.cost, open_loop, T)[:, None]
    spreads = np.tile(np.concatenate(problem.samples.spreads()), model.depth + 1)[model.places]
    _, sizes, directions = np.linalg.svd(weighed.reshape(-1, len(spreads)) * spreads, full_matrices=False)
    taps = model.spread_out((sizes[:, None] * directions / spreads)[: _DIRECTIONS_PER_INPUT * problem.m])

    run = np.zeros((model.depth + T + 1, n + problem.m, signals.size + 1))  # as a map from (y, 1)
    run[: model.depth] = only_in_last_column(problem.past[:-1], signals.size + 1)
    run[model.depth :, :n, :-1] = signals.states().reshape(T + 1, n, -1)
    run[model.depth : -1, n:, :-1] = signals.inputs().reshape(T, problem.m, -1)
    read = (taps @ model.recent(run)).reshape(-1, signals.size + 1)
    usual = taps @ model.recent(problem.samples.run).mean(axis=(0, 2))
    return read[:, :-1], np.tile(usual, T) - read[:, -1]


def _with_hinges(cost: Cost, rows: Array, limits: Array, weights: Array) -> Cost:
    """Plus weight * max(row y - limit, 0) for each finite limit, less a constant: (abs(z) + z) / 2."""
    stated = np.isfinite(limits)
    halves = weights[stated] / 2
    cost = cost.plus(halves[:, None] * rows[stated], halves * limits[stated])
    linear = halves @ rows[stated]
    if not stated.any():
        return cost
    a, b = cost.pieces
    return Cost(cost.W, cost.r, a + linear, b - halves @ limits[stated])


class SampledLP:
    def __init__(self, problem: Lowered) -> None:
        feedback = problem.feedback.cheapest()
        samples = windows(problem, LP_WINDOWS if feedback.time_invariant else None)
        self.nominal = dataclasses.replace(
            problem, samples=samples, feedback=feedback, actuators=None, u0=problem.input_before
        )
        self._problem = problem
        self._reach = input_reach(problem)
        self._clip_charge = _CLIP_CHARGE

    @cached_property
    def _novelty(self) -> tuple[Array, Array]:
        return novelty(self._problem)

    def at(self, charges: Charges, back_offs: Array) -> Lowered:
        """The problem whose SAA LP it is."""
        problem = self._problem
        limits = self._problem.actuator_limits
        T = self._problem.horizon
        inputs = problem.signals.inputs()
        (moves, before) = problem.signals.moves(problem.input_before)
        moved = slice(len(inputs) - len(moves), None)  # the first input has no move without one before it
        on_inputs = np.tile(self._reach, T)
        on_moves = on_inputs[moved]
        rates = np.tile(limits.rate, T)[moved]
        cost = problem.cost.plus(charges.move * on_moves[:, None] * moves, charges.move * on_moves * before)
        if charges.novelty:
            rows, targets = self._novelty
            cost = cost.plus(charges.novelty * rows, charges.novelty * targets)
        levels = [np.tile(limits.upper, T), -np.tile(limits.lower, T), rates + before, rates - before]
        gains = np.concatenate([on_inputs, on_inputs, T * on_moves, T * on_moves])  # of passing each level
        price = self._clip_charge * (1 + 2 * charges.move + charges.novelty)
        cost = _with_hinges(cost, np.vstack([inputs, -inputs, moves, -moves]), np.concatenate(levels), price * gains)
        risks = zip(problem.constraints, back_offs, strict=True)
        tightened = tuple(dataclasses.replace(risk, d=risk.d + by) for risk, by in risks)
        return dataclasses.replace(self.nominal, cost=cost, constraints=tightened)

    def raises_clip_charge(self, policy: Policy) -> bool:
        """It does so if the LP bought its way past an actuator's limit, to meet another limit."""
        problem = self._problem
        wanted = policy.feedforward.reshape(problem.horizon, problem.m, 1) * problem.scale[problem.n :, None]
        first = wanted[0] if problem.input_before is None else problem.input_before[:, None]
        allowed = problem.actuator_limits.clip(wanted, np.concatenate([first[None], wanted[:-1]]))
        clips = (np.abs(wanted - allowed) > _CLIPPED * problem.samples.spreads()[1][:, None]).any()
        if not clips or self._clip_charge >= _MOST_CLIP_CHARGE:
            return False
        self._clip_charge *= _CLIP_RISE
        return True
