"""When a loop learns, and how it takes up what it has learnt.

A job's result counts from a fixed step on. How much of the work is done when has no effect on any input.
"""

import logging
import time
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..support.arrays import Array
from ..support.work import Work
from . import settings
from .design import LoopDesign
from .guards import Guards
from .memory import Memory
from .observer import Observer
from .recorder import Recorder
from .review import Learnt, better_model, fresh_margins
from .runtime import Runtime

log = logging.getLogger("drsls_pyomo")


def _asked(runtime: Runtime) -> Array:
    """This step's set points and limits, in spreads, and its prices, as shares of the largest stated one."""
    design, schedule = runtime.design, runtime.state.schedule
    rows, now = design.rows, design.rows.stages == 0
    levels = rows.constants(np.zeros(design.m), schedule.reference(design.horizon), schedule.offsets)
    sizes = np.abs(rows.slopes[now]) @ design.baseline.spread[design.signals.channels]
    return np.append(levels[now] / sizes, schedule.prices[now] / (np.abs(rows.prices).max() or 1))


def _replayed(design: LoopDesign, runtime: Runtime, rows: Array) -> Observer:
    """The estimate that the new model would have by now, so that taking it up makes no bump."""
    n, known = design.n, design.n + design.m
    rows = design.curves.straight(rows[np.flatnonzero(np.isnan(rows[:, n:known]).any(axis=1)).max(initial=-1) + 1 :])
    rows = rows[np.isfinite(rows[:, :n]).all(axis=1).argmax() :]
    rows[:, known:] = np.where(np.isnan(rows[:, known:]), runtime.now[known:], rows[:, known:])
    observer = Observer.start(design, rows[0])
    observer.take_as_resting(design)
    for row in rows[1:]:
        observer.observe(design, row[:n], design.adapt, runtime.mode)
        observer.history[-1, n:] = row[n:]
    return observer


class Learner:
    def __init__(self, memory: Memory) -> None:
        self.memory, self._has_worked = memory, False
        self._work: Work[Learnt | None] | None = None
        self._result: list[Learnt | None] = []

    def work(self, design: LoopDesign, seconds: float) -> None:
        """On the present job, for a little longer than that."""
        memory, end, self._has_worked = self.memory, time.monotonic() + seconds, True
        if not memory.job:
            return
        if self._work is None and memory.job == "model":
            self._work = better_model(design, memory.recipe, memory.log, memory.job_rows, memory.to_beat)
        self._work = self._work or fresh_margins(design, memory.recipe, memory.job_rows)
        was_disabled, log.disabled = log.disabled, True  # a trial fit's warnings are nobody's concern
        try:
            while not self._result and time.monotonic() < end:
                with np.errstate(all="ignore"):
                    next(self._work)
        except StopIteration as done:
            self._result = [done.value]
        except (InputError, np.linalg.LinAlgError):  # the model in use stays
            self._result = [None]
        except KeyboardInterrupt:
            self._work = None
            raise
        finally:
            log.disabled = was_disabled

    def before_step(self, runtime: Runtime, recorder: Recorder) -> tuple[Runtime, str]:
        """The runtime for this step, and any news. Nothing is taken up while a reading is missing."""
        memory, state = self.memory, runtime.state
        if not memory.job or memory.due or state.observer.gaps.any() or not state.stepping:
            return runtime, ""
        self.work(runtime.design, np.inf)
        (learnt,), job = self._result, memory.job
        memory.job, memory.job_rows, self._work, self._result = "", memory.log[:0], None, []
        if job == "model":
            longer = round(settings.PATIENCE_GROWTH * memory.patience)
            memory.patience = settings.LEAST_LESSON if learnt else min(longer, settings.MOST_PATIENCE)
        if learnt is None:
            return runtime, ""
        if job == "model":
            guards = replace(Guards.start(learnt.design.n, learnt.design.m), actuators=state.guards.actuators)
            observer = _replayed(learnt.design, runtime, recorder.latest(settings.REPLAYED_STEPS))
            state = replace(state, observer=observer, guards=guards, plan=None, stepping=False)
            memory.changes, memory.until_renewal = memory.changes + 1, settings.RENEWAL_STEPS
            memory.steady *= not learnt.is_new_plant
        else:
            calmed = (replace(guard, square=1.0, drifting=False) for guard in state.guards.innovations)
            state.guards.innovations = tuple(calmed)
        new = Runtime(learnt.design, state)
        new.advising = runtime.advising
        return new, learnt.news

    def after_step(self, runtime: Runtime, recorder: Recorder) -> None:
        memory, guards = self.memory, runtime.state.guards
        self._take_lesson(runtime, recorder)
        is_troubled = guards.drifting or bool(guards.oscillating)
        memory.steady, memory.until_renewal = memory.steady + 1, memory.until_renewal - 1
        if is_troubled and not memory.was_troubled:
            memory.patience = max(memory.patience // 2, settings.LEAST_LESSON)
            memory.steady, memory.until_renewal = 0, min(memory.until_renewal, settings.LEAST_STEADY)
        memory.was_troubled, memory.due = is_troubled, max(memory.due - 1, 0)
        if not memory.job and memory.unreviewed >= memory.patience:
            memory.job, memory.job_rows, memory.due = "model", memory.lessons, settings.MODEL_STEPS
            memory.to_beat = settings.BETTER_ONCE_POOR if guards.calm or memory.changes else settings.BETTER
            memory.unreviewed = 0
        elif not memory.job and memory.until_renewal <= 0 and memory.steady >= settings.LEAST_STEADY:
            rows = recorder.latest(min(memory.steady, settings.MOST_STEADY))
            memory.job, memory.job_rows, memory.due = "margins", rows, settings.MARGIN_STEPS
            memory.until_renewal = settings.RENEWAL_STEPS
        if not self._has_worked:
            self.work(runtime.design, settings.WORK_SECONDS)
        self._has_worked = False

    def _take_lesson(self, runtime: Runtime, recorder: Recorder) -> None:
        """At rest under feedback, a record says nothing true of the input's effect, so none of that is kept."""
        memory, asked = self.memory, _asked(runtime)
        is_asked = memory.asked.shape != asked.shape or np.abs(asked - memory.asked).max(initial=0) > settings.NEW_TASK
        if is_asked:
            memory.asked = asked
        if is_asked or runtime.state.guards.oscillating:
            if not memory.lively:
                if memory.idle > settings.LEAD_STEPS:
                    memory.keep(np.full((1, len(runtime.now)), np.nan))
                memory.unkept, memory.idle = memory.unkept + min(memory.idle, settings.LEAD_STEPS), 0
            memory.lively = max(settings.PHASE_HORIZONS * runtime.design.horizon, settings.LEAST_PHASE) + 1
        if not memory.lively:
            memory.idle += 1
            return
        memory.lively, memory.unkept = memory.lively - 1, memory.unkept + 1
        if not memory.lively or memory.unkept > settings.LEAST_LESSON:
            memory.keep(recorder.latest(memory.unkept)[:-1])  # the last row's input may yet be corrected
            memory.unkept, memory.idle = int(memory.lively > 0), int(not memory.lively)
