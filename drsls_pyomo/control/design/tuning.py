"""Choose the estimator and the charge on moves, by running the loop's own LP on its model.

A setting scores by its error, and a little by its travel, on the model under the log's disturbances. It has to stay
calm on the same model with the gains off by the gain margin either way, and with more dead time.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.stats import norm

from ...bound_table import BOUNDS
from ...core.actuators import InputRules
from ...core.estimator import Estimator
from ...core.task import LIMIT, TERM, Rows, Task
from ...errors import InputError
from ...model.predictions import Predictions
from ...spec.lowered import Lowered
from ...spec.schema import DEFAULT_GAIN_MARGIN
from ...support.arrays import Array
from ..runtime.design import LoopDesign
from ..runtime.feedback_trial import Course, FeedbackTrial, TrialRun
from .blocking import UNBLOCKED
from .designed import Tuning, designed
from .estimators import KalmanFamily, adaptation, mean_residual, with_running_mean
from .replay import as_told, innovations_over
from .shapes import move_reach, move_shapes

# Each list runs from the calmest to the boldest.
_CHARGES = (3.0, 1.0, 0.5, 0.25, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0003)
_RATES = (0.05, 0.1, 0.2, 0.35, 0.6)
_SPEEDS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)
_JITTERS = (2.0, 1.0, 0.45, 0.2, 0.0)  # in paces: about the time in which the estimate takes up a lasting load
_CALM_START = {"charge": 0.25, "rate": 0.1, "speed": 1.0, "jitter": 0.45}
_SLOW_START = {"charge": 0.03, "speed": 0.03, "jitter": 0.45}
_LONG_START = {"charge": 0.25, "rate": 0.1, "speed": 1.0, "jitter": 0.2}
_CALMING, _CALMEST = 4.0, 16.0  # the factor on the charge of a valve that rings: at a time, and in all
_BOLD_START = {"charge": 0.01, "rate": 0.2, "speed": 3.0, "jitter": 0.2}
_BALANCE_RATE = 0.02  # an exact balance has no load, unless the loop is not told of its disturbances

_TRAVEL_POWER = 0.12  # twice the travel has to bring the error down by 8 %
_BOLD_TRAVEL_POWER = 0.04  # with no margin: no model is so right that boldness for a sliver of error pays
_RIDING_TRAVEL_POWER, _RIDING_LOAD = 0.3, 0.4  # at a limit: on the travel, and of the usual load
_ZONE_CHARGE, _PRICED_CHARGE = 0.25, 0.01  # at most: more outweighs the limits, or distorts the prices
_STEPS_IN_LOADS = 3  # a course's set point takes twice the move that its load takes
_WEAK = 0.1  # of the inputs' strongest joint effect. A weaker one is not worth a feedforward
_WORTH_IT = 0.01  # of the score, which another setting has to gain
_CALM = 0.15  # the most ringing in the last third of a run on a changed plant
_UNSETTLED = 0.5  # and more than this is worth a warning
_RINGING_POWER = 0.6
_RUNAWAY = 1e3
_LATE_SHARE = 0.07  # of the pace, and at least one step: the dead time to allow for
_PHASE_HORIZONS, _LEAST_PHASE, _MOST_PHASE = 2, 30, 80  # steps between a course's changes
_LOGGED_ROWS = 400
_MISFIT, _MOST_MISFIT = 3.0, 0.4  # with no margin, the gain is tried as off by this times the prediction error
_WORK = 3500  # steps of a small plan, which take about two seconds
_LEAST_WORK = 600  # with fewer, the usual setting is taken untried
_SMALL_PLAN = 600  # outputs x inputs x horizon^2. Past this, a step's time grows in proportion
_TINY = 1e-300
_LEAST_NOISE = 0.003  # spreads, for weighing the outputs against each other

Setting = dict[str, float]


@dataclass(frozen=True)
class _Family:
    """Estimators of one plant, by some settings."""

    axes: dict[str, Sequence[float]]
    make: Callable[[Setting], tuple[Estimator, float]]  # and its rate of adaptation


def _pace(problem: Lowered) -> int:
    """The steps by which a loop's quickness is measured. A plan in blocks acts much sooner than it looks."""
    return min(problem.horizon, UNBLOCKED)


def _family(problem: Lowered, estimator: Estimator | None, gain_margin: float) -> _Family:
    assert problem.statement and problem.trajectories
    model = problem.model
    (centre, spread, _) = problem.trajectories.moments
    adapt = problem.statement.loop.adapt
    if estimator is not None:
        shape = estimator.outputs, estimator.B.shape[1], len(estimator.centre)
        if adapt != "auto" or problem.statement.loop.learn or BOUNDS[problem.bound].kind == "proof":
            raise InputError(
                "an estimator of your own needs the sampled bound, and takes neither loop.adapt nor loop.learn"
            )
        if shape != (problem.n, problem.m, len(centre)):
            raise InputError("the estimator must have the problem's outputs, inputs and measured disturbances")
        return _Family({}, lambda _: (estimator, adaptation(estimator, problem.horizon)))
    residual, noise = mean_residual(model, problem.trajectories)
    rates = (float(adapt),) if adapt != "auto" else (_BALANCE_RATE,) if model.is_exact else _RATES
    running = _Family(
        {"rate": rates}, lambda own: (with_running_mean(model, centre, residual, own["rate"]), own["rate"])
    )
    hides_states = model.separate is not None and not model.fit  # its recursion would amplify the sensor's noise
    is_bold = gain_margin == 1 and not (hides_states or model.periods)
    if adapt != "auto" or is_bold or BOUNDS[problem.bound].kind == "proof":
        return running
    noise = np.maximum(noise, _LEAST_NOISE * spread[: problem.n])
    kalman = KalmanFamily(model.system, centre, noise, problem.horizon, model.periods)

    @cache
    def filtered(speed: float, jitter: float) -> tuple[Estimator, float]:
        found = kalman(speed, jitter * _pace(problem))
        return found, adaptation(found, problem.horizon)

    return _Family({"speed": _SPEEDS, "jitter": _JITTERS}, lambda own: filtered(own["speed"], own["jitter"]))


def _tracking_task(task: Task, spread: Array) -> Task | None:
    """The cost alone. One that holds no output leaves that to the limits, so their outputs are tracked instead."""
    rows = task.rows
    signals = task.signals
    if rows.slopes[rows.roles == TERM, : signals.first_input].any():
        rows = rows.take(rows.in_cost)
    else:
        limited = rows.slopes[rows.roles == LIMIT, : signals.first_input].reshape(-1, signals.n).any(axis=0)
        if not limited.any():
            return None
        weights = np.kron(np.eye(signals.horizon + 1), np.diag(1 / spread[: signals.n])[limited])
        rows = Rows.of(signals, TERM, "Q", weights @ signals.states(), follows=True)
    return dataclasses.replace(task, rows=rows, limits=(), input_rules=InputRules.none(signals.m))


def _tail_factors(problem: Lowered) -> Array:
    """By output: the CVaR of a standard normal at the beta of its limits, or 0 where it has none."""
    factors = np.zeros(problem.n)
    for risk in problem.constraints:
        limited = risk.c[:, : problem.signals.first_input].reshape(-1, problem.n).any(axis=0)
        factors = np.maximum(factors, limited * norm.pdf(norm.ppf(risk.beta)) / risk.beta)
    return factors


class _Bench:
    """Scores the settings of one family, within a budget of steps."""

    def __init__(
        self, problem: Lowered, task: Task, family: _Family, start: Setting, gain_margin: float, rides: bool
    ) -> None:
        """A loop that `rides` a limit has no set point to step to, and passes all of its estimate's noise on."""
        self._travel_power = (
            _BOLD_TRAVEL_POWER if gain_margin == 1 else _RIDING_TRAVEL_POWER if rides else _TRAVEL_POWER
        )
        self._tails = _tail_factors(problem)
        assert problem.trajectories is not None
        self._task = task
        self._family = family
        self._margin = gain_margin
        T = problem.horizon
        self._plant, rate = family.make(start)
        self._sketch = designed(
            problem, task, Tuning(rate, start["charge"], rounds_terms=not rides), self._plant, with_backoffs=False
        ).design
        phase = int(np.clip(_PHASE_HORIZONS * T, _LEAST_PHASE, _MOST_PHASE))
        course = Course.of_steps(self._sketch, 2 * phase, load_from=phase)
        self._logged = problem.trajectories.excerpt(_LOGGED_ROWS + problem.model.depth, 1)
        self._counted = self._logged.transitions(problem.model.depth) + 1
        latest = np.resize(np.arange(len(self._counted))[-2 * phase :], 2 * phase)
        self._course = dataclasses.replace(
            course,
            innovations=self._innovations(self._plant)[latest],
            told=as_told(self._logged, self._plant, self._counted[latest], T),
        )
        if rides:
            self._course = dataclasses.replace(
                self._course, set_points=0 * course.set_points, loads=_RIDING_LOAD * course.loads
            )
        self._least_travel = self._needed_travel()
        self._quiet = Course.of_steps(self._sketch, 2 * phase, load_from=0)
        # The model's own predictions tell how far the plant's gain strays from it, as a nonlinear plant's does.
        found = Predictions.of(problem.model, self._logged, T)
        self._misfit = 1 + min(
            _MISFIT * (found.errors(found.predicted) / self._sketch.baseline.spread[: problem.n]).max(), _MOST_MISFIT
        ) * (gain_margin == 1)
        self._changes: list[dict[str, Any]] = []
        if gain_margin > 1:
            self._changes = [
                {"gain": gain_margin},
                {"late": max(round(_LATE_SHARE * _pace(problem) * np.log2(gain_margin)), 1)},
            ]
            pulses = np.abs(self._plant.pulses(5 * T)).max(axis=(1, 2))
            if pulses[-1] > pulses.max() / 2:  # only a plant that does not settle by itself minds less gain
                self._changes.append({"gain": 1 / gain_margin})
            if problem.m > 1:
                self._changes.append({"gain": gain_margin ** np.resize([1.0, -1.0], problem.m)})
        self.steps = 0
        self._ringing: dict[tuple[float, ...], float] = {}
        self._scores: dict[tuple[float, ...], float] = {}

    def _innovations(self, estimator: Estimator) -> Array:
        return innovations_over(estimator, self._logged, is_told=True)[self._counted, : estimator.outputs]

    def _needed_travel(self) -> float:
        """In spreads: what the course itself asks for. A loop that hardly moves must not win by moving less."""
        sketch = self._sketch
        course = self._course
        assert course.told is not None
        n = sketch.n
        spread = sketch.baseline.spread[: sketch.n, None]
        of_inputs = self._plant.pulses(sketch.horizon).sum(axis=0) * sketch.input_spread / spread
        of_measured = self._plant.surprises(sketch.horizon + 1)[-1, :n, n:] / spread
        feedforward = np.linalg.pinv(of_inputs, _WEAK) @ of_measured @ np.diff(course.told[:, 0], axis=0).T
        return float(_STEPS_IN_LOADS * np.abs(course.loads[-1] / sketch.input_spread).sum() + np.abs(feedforward).sum())

    def _design(self, setting: Setting, shares: Array | float = 1.0) -> LoopDesign:
        sketch = self._sketch
        (estimator, rate) = self._family.make(setting)
        reach = move_reach(self._task, sketch.steering, sketch.input_spread) / sketch.program.cost_unit
        moves = move_shapes(
            self._task,
            sketch.program.blocks,
            reach,
            sketch.input_spread,
            np.full(sketch.m, setting["charge"] * shares),
        )
        cost = sketch.lp.matrices.cost.copy()
        cost[sketch.lp.moves] = 2 * [price for shape in moves for _, price in shape.parts(1)]
        lp = dataclasses.replace(sketch.lp, matrices=dataclasses.replace(sketch.lp.matrices, cost=cost))
        return dataclasses.replace(sketch, estimator=estimator, adapt=rate, lp=lp)

    def _cost(self, errors: Array, inputs: Array) -> float:
        """The mean of the terms of one step."""
        signals = self._task.signals
        rows = self._task.rows
        terms = rows.take((rows.roles == TERM) & (rows.stages == 0))
        values = errors @ terms.slopes[:, signals.n : 2 * signals.n].T
        values += inputs @ terms.slopes[:, signals.first_input : signals.first_input + signals.m].T
        return float(terms.cost(values + np.vstack([0 * inputs[:1], inputs[:-1]]) @ terms.on_before.T).mean())

    def _nominal(self, outcome: TrialRun | None, estimator: Estimator) -> float:
        """A noisier estimator also widens the back-offs, which is what a step costs at the edge of the limits."""
        if outcome is None:
            return np.inf
        backoffs = self._tails * self._innovations(estimator).std(axis=0) if self._tails.any() else self._tails
        cost = self._cost(outcome.errors, outcome.inputs) + self._cost(backoffs[None], 0 * outcome.inputs[:1])
        travel = np.abs(np.diff(outcome.inputs / self._sketch.input_spread, axis=0, prepend=0)).sum()
        power = self._travel_power
        # Several outputs count alike: one that is heavy in the cost, and hard to move, would drown the others.
        each = np.log(np.abs(outcome.errors).mean(axis=0)[self._sketch.tracked] + _TINY)
        error = each.mean() if len(each) > 1 else np.log(cost)
        return float(error + power * np.log(max(travel, self._least_travel)))

    @property
    def has_blocks(self) -> bool:
        return len(self._sketch.program.blocks.starts) < self._sketch.horizon

    def _ringing_on(self, trial: FeedbackTrial, change: dict[str, Any]) -> Array:
        """In the last third of a run on that changed plant, by output and input."""
        self.steps += len(self._quiet.loads)
        if (outcome := trial.run(self._quiet, **change, is_bounded=False)) is None:
            return np.full(trial.design.n + trial.design.m, _RUNAWAY)
        return np.minimum(outcome.ringing(trial.design, slice(-len(outcome.inputs) // 3, None)), _RUNAWAY)

    def calmed(self, axes: dict[str, Sequence[float]], setting: Setting) -> tuple[Setting, Array, bool]:
        """The boldest setting from that one on which is calm, each valve's share of the charge, and whether it is calm.

        No trial is long enough to score a plan in blocks. So only ringing counts: against it the valve that rings
        most is charged more, and then the estimator is slowed.
        """
        shares = np.ones(self._sketch.m)
        pace = next((name for name in ("speed", "rate") if name in axes), "charge")
        for change in self._changes:
            while (
                ringing := self._ringing_on(FeedbackTrial(self._design(setting, shares), self._plant), change)
            ).max() > _UNSETTLED:
                valve = ringing[self._sketch.n :].argmax()
                slower = [value for value in axes[pace] if value < setting[pace] and pace != "charge"]
                if len(axes["charge"]) > 1 and shares[valve] < _CALMEST:
                    shares[valve] *= _CALMING
                elif slower:
                    setting = setting | {pace: slower[-1]}
                else:
                    return setting, shares, False
        return setting, shares, True

    def ringing_of(self, setting: Setting) -> float:
        """The worst on the changed plants."""
        self.score(setting)
        return self._ringing[tuple(setting.values())]

    def score(self, setting: Setting, to_beat: float = np.inf) -> float:
        """Lower is better. The changed plants are only tried for as long as it can still beat that."""
        if (key := tuple(setting.values())) not in self._scores:
            trial = FeedbackTrial(self._design(setting), self._plant)
            nominal = score = self._nominal(trial.run(self._course, self._misfit), trial.design.estimator)
            self.steps += len(self._course.loads)
            self._ringing[key] = 0.0
            for change in self._changes:
                if not score < to_beat:
                    break
                self._ringing[key] = max(self._ringing[key], self._ringing_on(trial, change).max())
                score = nominal + _RINGING_POWER * np.log(max(self._ringing[key] / _CALM, 1))
            self._scores[key] = score
        return self._scores[key]


def _walk(bench: _Bench, axes: dict[str, Sequence[float]], start: Setting, budget: float) -> Setting:
    """Along each list in turn, for as long as that pays."""
    best = start
    least = bench.score(start)
    has_moved = True
    while has_moved:
        has_moved = False
        for name, values in axes.items():
            for way in (-1, 1):
                place = values.index(best[name]) + way
                before = best
                while 0 <= place < len(values) and bench.steps < budget:
                    tried = best | {name: values[place]}
                    if not (score := bench.score(tried, least - _WORTH_IT)) < least - _WORTH_IT:
                        break
                    best = tried
                    least = score
                    has_moved = True
                    place += way
                if best is not before:
                    break
    return best


def _search(bench: _Bench, axes: dict[str, Sequence[float]], start: Setting, budget: float) -> Setting:
    """A loop can be calm through its charge or through a slow estimator, and settings that ring lie between the two."""
    best = _walk(bench, axes, start, budget)
    if "speed" not in axes:
        return best
    other = _nearest(axes, _SLOW_START)
    to_beat = bench.score(best) - _WORTH_IT
    return _walk(bench, axes, other, bench.steps + budget / 2) if bench.score(other, to_beat) < to_beat else best


def _nearest(axes: dict[str, Sequence[float]], usual: Setting) -> Setting:
    return {name: usual[name] if usual[name] in values else values[0] for name, values in axes.items()}


def tune(problem: Lowered, task: Task, estimator: Estimator | None) -> tuple[Tuning, Estimator]:
    assert problem.statement and problem.trajectories
    is_exact = problem.model.is_exact
    stated = problem.statement.loop.gain_margin
    margin = stated or (1.0 if is_exact else DEFAULT_GAIN_MARGIN)
    family = _family(problem, estimator, margin)
    tracking = _tracking_task(task, problem.trajectories.moments[1])
    rides = not task.rows.slopes[task.rows.roles == TERM, : task.signals.first_input].any()
    charges: Sequence[float] = _CHARGES
    if problem.statement.cost.move is not None or (is_exact and margin == 1):
        charges = (0.0,)
    elif rides:
        most = _PRICED_CHARGE if task.rows.prices.any() else _ZONE_CHARGE
        charges = [charge for charge in _CHARGES if charge <= most]
    warnings = []
    if tracking is None and not is_exact:
        warnings.append("with no cost.Q the loop has no set point, and nothing need keep the plant from drifting away")
    axes = {"charge": charges, **family.axes}
    best = _nearest(axes, _CALM_START if margin > 1 else _BOLD_START)
    shares = np.ones(problem.m)
    budget = _WORK / max(problem.n * problem.m * _pace(problem) ** 2 / _SMALL_PLAN, 1) ** 0.5
    is_affordable = budget > _LEAST_WORK or problem.horizon > UNBLOCKED
    if tracking is not None and max(map(len, axes.values())) > 1 and is_affordable:
        with np.errstate(all="ignore"):
            bench = _Bench(problem, tracking, family, best, margin, rides)
            if bench.has_blocks and margin > 1:
                best, shares, is_calm = bench.calmed(axes, _nearest(axes, _LONG_START))
            else:
                best = _search(bench, axes, best, budget)
                is_calm = bench.ringing_of(best) <= _UNSETTLED
        if not is_calm:
            warnings.append(
                f"no setting stays calm with the gains off by a factor of {margin:g}, or with more dead time; "
                "Loop.stability says what was reached"
            )
    chosen, rate = family.make(best)
    return Tuning(rate, best["charge"], margin, tuple(warnings), shares), chosen
