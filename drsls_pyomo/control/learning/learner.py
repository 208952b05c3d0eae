"""When a loop learns, how it takes up what it has learnt, and when it goes back on that.

A job runs on a thread, and its result counts from a fixed step on. So no input depends on when the work is done.
"""

import copy
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...support.arrays import Array
from ..runtime import monitors as found
from ..runtime.design import LoopDesign
from ..runtime.estimate import Estimate
from ..runtime.monitors import DriftMonitor
from ..runtime.recorder import Recorder
from ..runtime.step import Runtime
from ..runtime.supervisor import Monitors
from .memory import LEAST_SEGMENT, RENEWAL_STEPS, Memory, Version
from .review import Judge, Learnt, better_model, fresh_margins

# An informative segment follows a change in what the loop is asked for, or an oscillation.
_NEW_TASK = 0.25  # spreads by which a set point or a limit has to move, and the share by which a price has to
_SEGMENT_HORIZONS = 3
_LEAST_STEPS = 20
_LEAD_STEPS = 20  # before a segment, kept with it: the plant and the estimator need a past
_LONGEST_INTERVAL, _INTERVAL_GROWTH = 960, 1.4  # after each fit that finds nothing, so that those become rare
_BETTER = 0.75  # of the prediction error of the model in use: a smaller gain is not worth the risk of a change
_BETTER_ONCE_POOR = 0.9  # for a loop whose model has proved poor, by an oscillation or by a better one
_MODEL_STEPS, _MARGIN_STEPS, _STEP_SECONDS = 25, 3, 0.1  # a job's time, and a step's share of it: a design takes 2 s
_REPLAYED_STEPS = 100  # through a new estimator, which has then forgotten its start
_LEAST_STEADY, _MOST_STEADY = (
    150,
    10_000,
)  # steps for back-offs: the coverage study's shortest log, and the least beta's
_PROBATION_HORIZONS = 10
_CHECK_EVERY, _CHECKED_ROWS = 5, 25  # steps between two comparisons with the earlier designs, and rows in each
_BACK_ON_PROBATION, _BACK = 0.8, 0.6  # of the error of the model in use, at which an earlier one takes over
_CLEAR_GAP = 2.0  # noises, on top of that: at rest, which model predicts better is chance
_QUIETER, _AS_BEFORE = 0.72, 1.5  # of the learnt noise, and of the first: each is beyond what a running mean scatters
_JUMP = 30.0  # noises
# A rejected reading is missing from the record, and casts no doubt on its neighbours.
_DOUBTS_DATA = (found.FROZEN, found.CLIPPED, found.NO_RESPONSE, found.STUCK, found.IMPLAUSIBLE)


def _asked(runtime: Runtime) -> Array:
    """This step's set points and limits, in spreads, and its prices, as shares of the largest stated one."""
    design = runtime.design
    schedule = runtime.state.schedule
    rows = design.rows
    now = design.rows.stages == 0
    levels = rows.constants(np.zeros(design.m), schedule.reference(design.horizon), schedule.offsets)
    sizes = np.abs(rows.slopes[now]) @ design.baseline.spread[design.signals.channels]
    return np.append(levels[now] / sizes, schedule.prices[now] / (np.abs(rows.prices).max() or 1))


def _replayed(design: LoopDesign, runtime: Runtime, rows: Array) -> Estimate:
    """The estimate that another design would have by now, so that taking it up makes no bump."""
    n = design.n
    inputs = design.input_columns
    rows = design.curves.straight(rows[np.flatnonzero(np.isnan(rows[:, inputs]).any(axis=1)).max(initial=-1) + 1 :])
    rows = rows[np.isfinite(rows[:, :n]).all(axis=1).argmax() :]
    rows[:, inputs.stop :] = np.where(
        np.isnan(rows[:, inputs.stop :]), runtime.now[inputs.stop :], rows[:, inputs.stop :]
    )
    estimate = replace(Estimate.start(design, rows[0], rests=True), unproven_rest=0)
    for row in rows[1:]:
        estimate.observe(design, estimate.predicted(design), np.delete(row, inputs))
        estimate.now[inputs] = row[inputs]
    return estimate


def _strength(design: LoopDesign) -> float:
    """Of the inputs over a horizon, in the user's units, at the centre of the log."""
    moved = design.estimator.pulses(design.horizon).sum(axis=0)
    return float(np.linalg.norm(moved))


def _done(design: LoopDesign, memory: Memory) -> Learnt | None:
    try:
        with np.errstate(all="ignore"):
            return better_model(design, memory) if memory.job == "model" else fresh_margins(design, memory)
    except (InputError, np.linalg.LinAlgError):  # the model in use stays
        return None


class Learner:
    def __init__(self, memory: Memory) -> None:
        self.memory = memory
        self._job: Future[Learnt | None] | None = None
        self._has_waited = False
        self._judges: dict[int, tuple[object, Judge]] = {}

    def _started(self, design: LoopDesign) -> "Future[Learnt | None]":
        if self._job is None:
            worker = ThreadPoolExecutor(1, "drsls-learning")
            self._job = worker.submit(_done, design, copy.copy(self.memory))
            worker.shutdown(wait=False)
        return self._job

    def wait(self, design: LoopDesign, seconds: float) -> None:
        """For the present job, for at most that long."""
        self._has_waited = True
        if self.memory.job:
            wait([self._started(design)], None if np.isinf(seconds) else max(seconds, 0))

    def before_step(self, runtime: Runtime, recorder: Recorder) -> tuple[Runtime, str]:
        """The runtime for this step, and any news. Nothing changes while a reading is missing."""
        memory = self.memory
        state = runtime.state
        if state.estimate.gaps.steps.any() or not state.stepping:
            return runtime, ""
        if earlier := self._better_fallback(runtime, recorder):
            memory.fallbacks = memory.fallbacks[: 1 + memory.fallbacks.index(earlier)]
            memory.probation = 0
            memory.interval = LEAST_SEGMENT
            memory.informative = memory.informative[:0]  # what led it astray
            memory.unreviewed = 0
            self._end_job()
            return self._switched(runtime, recorder, earlier), "gone back to an earlier model, which does better now"
        if memory.unrenewed and self._has_quietened(runtime, memory.unrenewed):
            memory.steady = 0
            memory.until_renewal = _LEAST_STEADY
            if memory.job == "margins":
                self._end_job()
            return self._with_margins(runtime, memory.unrenewed, unrenewed=None), ""
        if not memory.job or memory.due:
            return runtime, ""
        learnt = self._started(runtime.design).result()
        job = memory.job
        self._end_job()
        if job == "model":
            longer = round(_INTERVAL_GROWTH * memory.interval)
            memory.interval = LEAST_SEGMENT if learnt else min(longer, _LONGEST_INTERVAL)
        if learnt is None:
            return runtime, ""
        if job != "model":
            return self._with_margins(runtime, learnt.version.design, memory.unrenewed or runtime.design), ""
        if not memory.probation and (not memory.fallbacks or memory.plant is not memory.fallbacks[0].plant):
            memory.fallbacks = (*memory.fallbacks[:1], Version(memory.unrenewed or runtime.design, memory.plant))
        memory.probation = _PROBATION_HORIZONS * runtime.design.horizon
        memory.steady *= not learnt.is_new_plant
        return self._switched(runtime, recorder, learnt.version), learnt.news

    @staticmethod
    def _has_quietened(runtime: Runtime, unrenewed: LoopDesign) -> bool:
        """Whether what widened the back-offs has passed, so that the earlier ones fit again.

        It goes by the innovations' roughness, since an ordinary load shifts them for long.
        """
        learnt = runtime.design.baseline.least_roughness[0]
        first = unrenewed.baseline.least_roughness[0]
        recent = learnt * np.sqrt([output.drift.square for output in runtime.state.monitors.outputs])
        return bool(((recent < _QUIETER * learnt) & (first < learnt)).any() and (recent < _AS_BEFORE * first).all())

    def _with_margins(self, runtime: Runtime, design: LoopDesign, unrenewed: LoopDesign | None) -> Runtime:
        self.memory.unrenewed = unrenewed
        for output in runtime.state.monitors.outputs:
            output.drift = DriftMonitor()
            output.told_drift = DriftMonitor()
        return self._runtime_of(design, runtime)

    def _end_job(self) -> None:
        self.memory.job = ""
        self.memory.job_rows = self.memory.log[:0]
        self._job = None

    @staticmethod
    def _runtime_of(design: LoopDesign, runtime: Runtime) -> Runtime:
        new = Runtime(design, runtime.state)
        new.advising = runtime.advising
        return new

    def _switched(self, runtime: Runtime, recorder: Recorder, version: Version) -> Runtime:
        memory = self.memory
        state = runtime.state
        state.estimate = _replayed(version.design, runtime, recorder.signals(_REPLAYED_STEPS))
        state.monitors = replace(Monitors.start(version.design), actuators=state.monitors.actuators)
        state.plan = state.remembered = None
        state.stepping = False
        memory.plant = version.plant
        memory.unrenewed = None
        memory.changes += 1
        memory.age = 0
        memory.until_renewal = _LEAST_STEADY  # a new model may rest on few rows
        return self._runtime_of(version.design, runtime)

    def _better_fallback(self, runtime: Runtime, recorder: Recorder) -> Version | None:
        """An earlier design whose plant predicts the latest rows clearly better, or the last good one if the design
        on probation has raised an alarm."""
        memory = self.memory
        design = runtime.design
        others = [one for one in memory.fallbacks if not np.array_equal(one.plant.B, memory.plant.B)]
        if not others or not memory.age:
            return None
        jumps = np.array([output.sensor.recent for output in runtime.state.monitors.outputs])
        if (jumps > _JUMP * design.baseline.least_noise[-1]).any() and _strength(others[0].design) > _strength(design):
            return others[
                0
            ]  # as when a fouled sensor is cleaned: the first design is the calmer one until more is known
        if memory.age % _CHECK_EVERY:
            return None
        if memory.probation and any(one.state in (found.OSCILLATING, found.NO_RESPONSE) for one in runtime.findings()):
            return others[-1]
        versions = [Version(design, memory.plant), *others]
        rows = recorder.signals(_CHECKED_ROWS + _REPLAYED_STEPS // 2)
        known = self._judges
        self._judges = {}
        for one in versions:
            self._judges[id(one.plant)] = known.get(id(one.plant)) or (
                one.plant,
                Judge(versions[1].design, one.plant, one.design.curves),
            )
        in_use, *errors = (self._judges[id(one.plant)][1].error(rows, _CHECKED_ROWS) for one in versions)
        # A load that meets a move makes a weak plant fit for a while, and that plant's design would be too bold.
        strength = _strength(design)
        bolder_by = [max(strength / (_strength(one.design) or 1), 1) for one in others]
        errors = [error * np.sqrt(factor) for error, factor in zip(errors, bolder_by, strict=True)]
        units = others[0].design.baseline  # those of the judges
        noise = (units.least_noise[-1] / units.spread[: design.n]).max()
        is_better = min(errors) + _CLEAR_GAP * noise < (_BACK_ON_PROBATION if memory.probation else _BACK) * in_use
        return others[int(np.argmin(errors))] if is_better and memory.age >= _CHECKED_ROWS // 2 else None

    def after_step(self, runtime: Runtime, recorder: Recorder) -> None:
        memory = self.memory
        states = {finding.state for finding in runtime.findings()}
        is_doubted = not states.isdisjoint(_DOUBTS_DATA)
        self._collect(runtime, recorder, is_doubted, found.OSCILLATING in states)
        is_troubled = not states.isdisjoint((found.DRIFTING, found.OSCILLATING))
        memory.steady = 0 if is_doubted else memory.steady + 1
        memory.until_renewal -= 1
        memory.age += 1
        memory.probation = max(memory.probation - 1, 0)
        memory.due = max(memory.due - 1, 0)
        if is_troubled and not memory.was_troubled:
            memory.interval = max(memory.interval // 2, LEAST_SEGMENT)
            memory.steady = 0
            memory.until_renewal = min(memory.until_renewal, _LEAST_STEADY)
        memory.was_troubled = is_troubled
        if not memory.job and memory.unreviewed >= memory.interval:
            self._begin("model", memory.informative, _MODEL_STEPS)
            memory.to_beat = _BETTER_ONCE_POOR if is_troubled or memory.changes else _BETTER
            memory.unreviewed = 0
        elif not memory.job and memory.until_renewal <= 0 and memory.steady >= _LEAST_STEADY:
            self._begin("margins", recorder.signals(min(memory.steady, _MOST_STEADY)), _MARGIN_STEPS)
            memory.until_renewal = _LEAST_STEADY if is_troubled else RENEWAL_STEPS
        if not self._has_waited:
            self.wait(runtime.design, _STEP_SECONDS)
        self._has_waited = False

    def _begin(self, job: str, rows: Array, steps: int) -> None:
        self.memory.job = job
        self.memory.job_rows = rows
        self.memory.due = steps

    def _collect(self, runtime: Runtime, recorder: Recorder, is_doubted: bool, oscillates: bool) -> None:
        """At rest under feedback, a record says nothing true of the input's effect, so none of that is kept."""
        memory = self.memory
        asked = _asked(runtime)
        horizon = runtime.design.horizon
        is_asked = memory.asked.shape != asked.shape or np.abs(asked - memory.asked).max(initial=0) > _NEW_TASK
        if is_asked:
            memory.asked = asked
        if is_doubted:
            self._drop_doubted(runtime)
            return
        if is_asked or oscillates:
            if not memory.excited:
                if memory.idle > _LEAD_STEPS:
                    memory.keep(np.full((1, len(runtime.now)), np.nan))
                memory.unkept += min(memory.idle, _LEAD_STEPS)
                memory.idle = 0
            memory.excited = max(_SEGMENT_HORIZONS * horizon, _LEAST_STEPS) + 1
        if not memory.excited:
            memory.idle += 1
            return
        memory.excited -= 1
        memory.unkept += 1
        if not memory.excited or memory.unkept > LEAST_SEGMENT:
            memory.keep(recorder.signals(memory.unkept)[:-1])  # the last row's input may yet be corrected
            memory.unkept = int(memory.excited > 0)
            memory.idle = int(not memory.excited)

    def _drop_doubted(self, runtime: Runtime) -> None:
        """A monitor finds a fault only some steps after it began, so the segment that it ends goes too."""
        memory = self.memory
        if memory.excited or memory.unkept:
            is_slow = any(output.response.state == found.NO_RESPONSE for output in runtime.state.monitors.outputs)
            lost = _SEGMENT_HORIZONS * runtime.design.horizon * is_slow
            memory.informative = memory.informative[: max(len(memory.informative) - lost, 0)]
        if len(memory.informative) and not np.isnan(memory.informative[-1]).all():
            memory.keep(np.full((1, len(runtime.now)), np.nan))
        memory.excited = memory.unkept = memory.idle = 0
