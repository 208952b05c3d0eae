"""The jobs of a learning loop: a better model from its informative rows, and back-offs from its own innovations.

Each depends on its arguments alone, so a run can be repeated whenever the work is done.
"""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.curves import CurvedDynamics, Curves
from ...core.estimator import Forecast
from ...core.state_space import StateSpace
from ...data.trajectories import Trajectories
from ...errors import InputError
from ...model.autoregression import before_each
from ...model.curve_fit import straightened
from ...sls.bounds.sampled_bound import DESIGN_SEED
from ...spec.assemble import assemble_log
from ...spec.base import Problem
from ...spec.lowered import Lowered
from ...support.arrays import Array
from ...support.files import plain
from ..design.backoffs import renewed
from ..design.build import build
from ..design.estimators import KalmanFamily
from ..design.replay import Replay, innovations_over
from ..design.trials import Equilibria, Trial, drawn_plants, phase_length, running_cost, try_out
from ..runtime.design import LoopDesign
from .memory import MOST_LOGGED, Memory, Version

_SEEN_PER_UNSEEN, _UNSEEN = 8, (30, 240)  # the latest eighth judges a model: at least one segment, and at most eight
_RECENT = (480, 120, 60)  # rows, for a plant that has changed long ago, lately or just now
_UNLIKE = 1.5  # times the noise: innovations that scatter less are no reason to try leaving out old rows
_NOISIER = 2.0  # a fit whose residuals are this much larger than the noise so far spans a change, and has to wait
_PREDICTED_STEPS = 10  # at most, when models are compared: a longer horizon would leave few windows in one segment
_SETTLING_ROWS = 5  # at a stretch's start, for the estimator that compares them
_JUDGE = 1.0, 0.45  # that estimator's speed, and its jitter in horizons
_CHANGED = 0.7  # of the error of every model with more rows, to show that the plant has changed
_CLEANER, _AS_WELL = 0.75, 1.1  # a fit with this share of the noise need only predict about as well
_NO_WORSE = 0.05  # of the old loop's cost in a trial, which is about how much two trials differ
_MAIN, _LEAST_GAIN = 0.5, 0.1  # effects of this share of an input's largest have to keep their sign, and this share
_CYCLE_LAGS, _CYCLE_LEFT = 8, 0.5  # an autoregression that leaves less than this share has found a cycle
_QUARTERS_APART, _FURTHEST = 1.6, 7.0  # in noises: innovations that differ more hold a transient
_LEAST_NOISE, _MOST_REPEATS = 0.2, 0.5  # a record that is quieter than this shows the sensor's steps, and not the noise


@dataclass(frozen=True, eq=False)
class Learnt:
    version: Version
    news: str = ""  # what has changed, and on what evidence
    is_new_plant: bool = False


def _without_early(delay: Any) -> Any:
    """What is remembered has each input beside the reading that it follows."""
    if isinstance(delay, dict):
        return {name: _without_early(steps) for name, steps in delay.items()}
    return list(map(_without_early, delay)) if isinstance(delay, list) else 0 if delay == -1 else delay


def first_memory(problem: Problem) -> Memory:
    assert (data := problem.lowered.trajectories)
    model = json.loads(problem.model.keys)
    arguments = {key: value for key, value in problem.arguments.items() if key not in ("data", "model")}
    arguments = plain(arguments) | dict.fromkeys(("stride", "max_samples", "plant"))
    arguments |= {"bound": problem.bound, "kappa": 0 if problem.kappa == "cv" else problem.kappa}
    arguments |= {"model": model | {"delay": _without_early(model["delay"])}, "numbers": data.numbers}
    rows = np.where(np.isnan(data.values), np.roll(data.values, 1, axis=0), data.values)  # a last row's inputs
    log = np.insert(rows, data.starts[1:], np.nan, axis=0)[-MOST_LOGGED:]
    return Memory.start(json.dumps(arguments), log, log[:0], problem.model.system)


def as_data(design: LoopDesign, rows: Array, numbers: dict[str, str] | None = None) -> Trajectories:
    """A measured disturbance that the loop was not told of counts as noise about its mean."""
    known = design.n + design.m
    values = rows.copy()
    values[:, known:] = np.where(np.isnan(rows[:, known:]), design.baseline.mean[known:], rows[:, known:])
    return replace(
        Trajectories.from_rows(values, design.states, design.inputs, design.disturbances), numbers=numbers or {}
    )


def _problem(design: LoopDesign, specification: str, rows: Array) -> Lowered | None:
    """None where those rows would not do for a first model either."""
    arguments = json.loads(specification)
    try:
        data = as_data(design, rows, arguments.pop("numbers"))
        problem = assemble_log({"items": None, **arguments, "data": data}).lowered
    except (InputError, np.linalg.LinAlgError):
        return None
    return None if problem.unexcited else problem


class Judge:
    """Scores a plant by its predictions. Every plant gets the same kind of estimator, so only the plant counts."""

    def __init__(self, design: LoopDesign, plant: StateSpace, curves: Curves) -> None:
        self._design = design
        self._curves = curves
        self._steps = min(design.horizon, _PREDICTED_STEPS)
        centre = curves.straight(design.curves.user(design.baseline.mean))
        family = KalmanFamily(plant, centre, design.baseline.spread[: design.n], design.horizon)
        self._estimator = family(_JUDGE[0], _JUDGE[1] * design.horizon)
        self._effects = Forecast(self._estimator, self._steps).on_innovations

    def error(self, rows: Array, unseen: int) -> float:
        """Over some steps from each of the last `unseen` rows, in spreads. Infinite if there is no such window."""
        n = self._design.n
        steps = self._steps
        try:
            data = as_data(self._design, rows)
            starts = data.window_starts(steps, 1, _SETTLING_ROWS)[0]
        except InputError:
            return np.inf
        straight = straightened(data, self._curves)
        later = starts[starts >= len(data.values) - unseen, None] + 1 + np.arange(steps)
        with np.errstate(all="ignore"):
            innovations = innovations_over(self._estimator, straight, is_told=True)[later, :n]
            missed = (innovations.reshape(len(later), steps * n) @ self._effects.T).reshape(innovations.shape)
            errors = self._curves.user(straight.values[later, :n] - missed) - data.values[later, :n]
            error = np.sqrt(np.mean((errors / self._design.baseline.spread[:n]) ** 2)) if len(later) else np.nan
        return float(error) if np.isfinite(error) else np.inf


def _looks_changed(design: LoopDesign, rows: Array, unseen: int) -> bool:
    """Whether the innovations of the design in use scatter clearly more than they did in its own log."""
    innovations = innovations_over(design.estimator, straightened(as_data(design, rows), design.curves), is_told=True)
    return bool((innovations[-unseen:, : design.n].std(axis=0) > _UNLIKE * design.baseline.noise[-1]).any())


def _keeps_signs(problem: Lowered, first: LoopDesign) -> bool:
    """A valve may foul, but a model in which it does nothing, or the opposite, comes from a broken sensor."""
    n = first.n
    units = np.outer(1 / first.baseline.spread[: first.n], first.input_spread)
    old = first.estimator.pulses(first.horizon).sum(axis=0) * units
    new = problem.model.system.step_response(first.horizon)[-1, :n, : first.m] * units
    is_main = np.abs(old) >= _MAIN * np.abs(old).max(axis=0)
    return bool((new * old >= _LEAST_GAIN * old**2)[is_main].all())


def _controls_as_well(problem: Lowered, new: LoopDesign, old: LoopDesign) -> bool:
    """On the new model itself, and with the limits. A model can predict well, and yet be so unsure of itself that its
    back-offs keep the plant far from where it should be."""
    straight = problem.straight()
    generator = np.random.default_rng(DESIGN_SEED)
    curves = problem.curves
    rest = Equilibria(straight)
    phase = phase_length(problem)
    n = problem.n
    _, noise = next(drawn_plants(straight, 1, 3 * phase, generator))
    start = curves.user(rest.centre)
    stated = problem.task.reference[n : 2 * n]
    step = rest.step(generator)[:n]
    is_towards_stated = step @ (stated - start[:n]) > 0
    away = curves.user(rest.centre[:n] + (-step if is_towards_stated else step))
    noise += rest.offset - noise.mean(axis=0)
    loads = np.outer(np.arange(3 * phase) >= 2.5 * phase, rest.load(problem.m, generator))
    set_points = np.repeat([away, stated, stated], phase, axis=0)
    trial = Trial(CurvedDynamics.around(problem.model, curves), start[:n], start[n:], noise, set_points, loads)
    ours, theirs = (running_cost(problem, trial, try_out(one, problem.task.reference, trial)) for one in (new, old))
    return bool(ours <= theirs + _NO_WORSE * abs(theirs))


def better_model(design: LoopDesign, memory: Memory) -> Learnt | None:
    """The latest informative rows are kept from every fit, and decide between the fits and the model in use."""
    rows = memory.job_rows
    first = memory.fallbacks[0].design if memory.fallbacks else design
    unseen = int(np.clip(len(rows) // _SEEN_PER_UNSEEN, *_UNSEEN))
    seen = rows[:-unseen]
    latest = rows[-unseen - _RECENT[1] :]
    in_use = Judge(design, memory.plant, design.curves).error(latest, unseen)
    if not 0 < in_use < np.inf:
        return None

    most_noise = _NOISIER * (design if memory.unrenewed else first).baseline.least_noise[-1]

    def judged(fitted: Array) -> tuple[float, Lowered | None]:
        """With its error over that of the model in use."""
        problem = _problem(design, memory.specification, fitted)
        if not (
            problem and problem.fit and (problem.fit.residual_std < most_noise).all() and _keeps_signs(problem, first)
        ):
            return np.inf, None
        return Judge(design, problem.model.system, problem.curves).error(latest, unseen) / in_use, problem

    ratio, whole = judged(np.vstack([memory.log, np.full(rows.shape[1], np.nan), seen]))
    best = whole if ratio < memory.to_beat else None
    noise = design.baseline.noise[-1]
    is_rough = (_CLEANER * noise > first.baseline.noise[-1]).any()  # as a fit is that spans the end of a change
    if len(seen) >= min(_RECENT) and (is_rough or _looks_changed(design, latest, unseen)):
        for count in dict.fromkeys(min(count, len(seen)) for count in (len(seen), *_RECENT)):
            found, recent = judged(seen[-count:])
            is_cleaner = is_rough and recent and recent.fit and (recent.fit.residual_std < _CLEANER * noise).any()
            if found < _CHANGED * min(ratio, 1) or (is_cleaner and best is None and found < _AS_WELL):
                best = recent
                ratio = found
    if best is None:
        return None
    new = build(best).design
    is_progress = ratio < memory.to_beat or (new.baseline.noise[-1] < _CLEANER * noise).any()
    if not (is_progress and (new.baseline.noise[-1] < most_noise).all() and _controls_as_well(best, new, design)):
        return None
    assert best.fit is not None
    news = (
        f"taken a new model, fitted to {best.fit.transitions} steps"
        f"{' and leaving out older ones, which no longer fit the plant' * (best is not whole)}. On {unseen} steps that "
        f"it had not seen, its error was {ratio:.2f} times the old one's"
    )
    # What counts as outside the log, and as a fault of a sensor, still goes by all that has been seen.
    seen_ends = new.curves.straight(first.curves.user(first.baseline.ends))
    ends = np.array([np.minimum(new.baseline.ends[0], seen_ends[0]), np.maximum(new.baseline.ends[1], seen_ends[1])])
    new = replace(new, baseline=replace(new.baseline, ends=ends), early=design.early, log_step=design.log_step)
    return Learnt(Version(new, best.model.system), news, best is not whole)


def _is_steady(innovations: Array) -> bool:
    quarters = np.array([np.sqrt((part**2).mean(axis=0)) for part in np.array_split(innovations, 4)])
    is_even = quarters.max(axis=0) <= _QUARTERS_APART * quarters.min(axis=0)
    return bool((is_even & (np.abs(innovations).max(axis=0) <= _FURTHEST * np.median(quarters, axis=0))).all())


def _is_limit_cycle(innovations: Array, noise: Array) -> bool:
    """Grown innovations that their own past predicts are the loop's doing, and wider back-offs would not help."""
    rows = np.arange(_CYCLE_LAGS, len(innovations))
    for own in innovations.T[innovations.std(axis=0) > _NOISIER * noise]:
        past = before_each(own, rows, _CYCLE_LAGS)
        if (own[rows] - past @ np.linalg.lstsq(past, own[rows])[0]).std() < _CYCLE_LEFT * own.std():
            return True
    return False


def fresh_margins(design: LoopDesign, memory: Memory) -> Learnt | None:
    data = straightened(as_data(design, memory.job_rows), design.curves)
    old = design.baseline
    n = design.n
    replay = Replay(data, design.estimator, design.horizon, design.horizon, np.ones(n))
    innovations = replay.of_outputs(replay.modes[-1])[replay.rows + 1]
    if len(replay.rows) < design.horizon or not _is_steady(innovations) or _is_limit_cycle(innovations, old.noise[-1]):
        return None
    seen = replay.baseline(len(old.anchor))
    repeats = (np.diff(data.values[:, :n], axis=0) == 0).mean(axis=0)
    is_quieter = (seen.noise < old.noise).all(axis=0)
    if (is_quieter & ((repeats > _MOST_REPEATS) | (seen.noise[-1] < _LEAST_NOISE * old.noise[-1]))).any():
        return None
    # Through a curve, the noise depends on where the plant stands, so a quiet place says nothing of the others.
    if (design.curves and is_quieter.all()) or (new := renewed(design, replay)) is None:
        return None
    baseline = replace(old, noise=seen.noise, roughness=seen.roughness, largest=seen.largest)
    return Learnt(Version(replace(new, baseline=baseline), memory.plant))
