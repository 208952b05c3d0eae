"""The loop as users hold it. Once saved, it runs on NumPy and highspy alone."""

import dataclasses
import logging
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..bounds.record import Certificate
from ..errors import InputError
from ..support.arrays import Array, as_array
from ..support.files import PathLike
from .blueprint import Blueprint
from .limits import moved
from .observer import ABSURD
from .pilot import Pilot, Status
from .planner import Plan
from .recorder import Recorder
from .storage import read_loop, write_loop

if TYPE_CHECKING:
    import pandas as pd

    from ..problem.definition import Problem

log = logging.getLogger("drsls_pyomo")

Levels = float | ArrayLike | Mapping[str, Any]
DRIFT_WARNING = (
    "recent residuals no longer look like the log's, so the margins may be too small. "
    "If that lasts, fit again with loop.log() added to the data"
)
_KNOWLEDGE = (
    "the measured disturbances are not given, and vary as in the log",
    "the measured disturbances change from their present values as they did in the log",
    "the forecast of the measured disturbances is right",
)


class Loop:
    """A controller that runs without end: gains designed once, and then one small LP a step.

    At each step with the status "ok", the next outputs meet their CVaR limits, under the assumptions that
    `certificate()` lists. docs/loop.md says what that does and does not promise.

    Args:
        problem: From `load_problem` or `make_problem`. Its `cost.x_ref` is the first set point.
        solver: For the design of the gains, as in `solve`. Each step's LP goes to HiGHS.

    Example:
        >>> loop = drsls.Loop(problem)
        >>> loop.reset([0.0, 0.0], [0.0])
        >>> u = loop.step([0.0, 0.0], x_ref=[0.2, 0.0])
        >>> loop.status, loop.certificate().certified, bool(u[0] > 0)
        ('ok', True, True)
    """

    def __init__(self, problem: "Problem", solver: str = "auto") -> None:
        from .build import build

        self._pilot = build(problem, solver)
        self._recorder = Recorder(np.zeros((0, len(self._pilot.now))))
        if self.status != "ok":
            broken = [risk.name for risk in self.certificate().constraints if not risk.met]
            advice = "" if problem.bound == "sampled" else ' If that lasts, try ambiguity.bound = "sampled"'
            log.warning("warning: from x0 no plan meets %r, so the loop starts relaxed.%s", broken[0], advice)

    @property
    def _blueprint(self) -> Blueprint:
        return self._pilot.blueprint

    @property
    def _held_input(self) -> Array:
        """The latest input, inside the actuators' range."""
        blueprint = self._blueprint
        latest = self._pilot.now[blueprint.n : blueprint.n + blueprint.m]
        return np.clip(latest, blueprint.actuators.lower, blueprint.actuators.upper)

    def _double(self, x: Array, u: Array) -> Pilot:
        """The same loop with the same limits, placed at (x, u) for a trial. This one is left as it is."""
        state = self._pilot.state
        double = Pilot.start(self._blueprint, x, u, state.set_points[-1:])
        double.state.offsets = state.offsets
        return double

    @property
    def states(self) -> tuple[str, ...]:
        return self._blueprint.states

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._blueprint.inputs

    @property
    def adapt(self) -> float:
        """How fast it learns an unmeasured load, as stated or as chosen."""
        return self._blueprint.adapt

    @property
    def move_charge(self) -> float:
        """The charge on moves that it chose; 0 where `cost.move` is given."""
        return self._blueprint.move_charge

    @property
    def status(self) -> Status:
        """Of the last step: "ok"; "relaxed" if a CVaR limit cannot be met; "fallback" if there is no new plan."""
        return self._pilot.state.status

    @property
    def drifting(self) -> bool:
        """Whether recent residuals no longer look like the log's."""
        return self._pilot.state.observer.drifting

    @property
    def plan(self) -> Plan:
        """The latest plan, with its `inputs` and `outputs`."""
        if self._pilot.state.plan is None:
            raise InputError("there is no plan yet: the solver has failed ever since the reset")
        return self._pilot.state.plan

    def _checked(
        self, value: ArrayLike, key: str, first: int, count: int, *, many: bool = False, gaps: bool = False
    ) -> Array:
        """One value for each of `count` columns, or with `many` rows of them. With `gaps`, some may be NaN."""
        shapes: list[tuple[int | None, ...]] = [
            (count,),
            *([(None, count)] if many else []),
            *([()] if count == 1 else []),
        ]
        values = as_array(value, key, *shapes, finite=not gaps).reshape(-1, count)
        baseline, columns = self._blueprint.baseline, slice(first, first + count)
        absurd = np.abs(values - baseline.mean[columns]) >= ABSURD * baseline.spread[columns]
        if absurd.any() and not gaps:
            raise InputError(f"{key} has the value {values[absurd][0]:g}, out of all proportion to the log")
        return np.where(absurd, np.nan, values)

    def reset(self, x: ArrayLike, u: ArrayLike | None = None) -> None:
        """Start afresh from a plant that is at rest. The set point, the limits and the log stay.

        Args:
            x: The measured outputs.
            u: The input that holds them there. By default, the latest one.
        """
        n, m = self._blueprint.n, self._blueprint.m
        held = self._pilot.now[n : n + m] if u is None else self._checked(u, "u", n, m)[0]
        self._pilot.reset(self._checked(x, "x", 0, n)[0], held)
        self._recorder.mark_break()

    def _forecast(self, disturbances: ArrayLike) -> Array | None:
        """Up to its first gap."""
        blueprint = self._blueprint
        if not blueprint.disturbances:
            raise InputError("disturbances were given, but the problem names none in data.disturbances")
        rows = self._checked(
            disturbances, "disturbances", blueprint.n + blueprint.m, len(blueprint.disturbances), many=True, gaps=True
        )
        known = rows[np.cumsum(np.isnan(rows).any(axis=1)) == 0]
        return known if len(known) else None

    def step(
        self,
        x: ArrayLike,
        x_ref: ArrayLike | None = None,
        applied: ArrayLike | None = None,
        disturbances: ArrayLike | None = None,
    ) -> Array:
        """The input to apply now, always inside the actuators' limits. A call that raises changes nothing.

        Args:
            x: The measured outputs. NaN stands for a missing reading.
            x_ref: The set point, or a preview with a row for each step from now on. Its last row stays.
            applied: The input that really acted since the last call, where that was not ours.
            disturbances: The measured ones now, or a forecast with a row for each step from now on.
        """
        pilot, n, m = self._pilot, self._blueprint.n, self._blueprint.m
        reading = self._checked(x, "x", 0, n, gaps=True)[0]
        set_points = None if x_ref is None else self._checked(x_ref, "x_ref", 0, n, many=True)
        acted = None if applied is None else self._checked(applied, "applied", n, m)[0]
        forecast = None if disturbances is None else self._forecast(disturbances)
        was_drifting = self.drifting
        u = pilot.step(reading, set_points, acted, forecast)
        if acted is not None:
            self._recorder.correct(slice(n, n + m), acted)
        measured = pilot.now[n + m :] if pilot.state.measuring else np.nan * pilot.now[n + m :]
        self._recorder.add(np.concatenate([reading, u, measured]))
        if self.drifting and not was_drifting:
            log.warning("warning: %s", DRIFT_WARNING)
        return u

    def certificate(self) -> Certificate:
        """The latest plan's bounds, recomputed from it and the gains, apart from the solver."""
        state, plan = self._pilot.state, self.plan
        notes = ["this speaks of one plan: the running loop inherits only its limits on the next outputs"]
        notes += [_KNOWLEDGE[plan.mode]] if self._blueprint.disturbances else []
        notes += [f"the plan was made {len(state.surprises)} or more step(s) ago"] if len(state.surprises) else []
        notes += ["the plant has not changed, though recent residuals suggest it has"] if self.drifting else []
        found = self._pilot.planner.certificate(plan, tuple(notes))
        if state.blind:  # nothing is known of a plan that starts from no reading
            unknown = tuple(dataclasses.replace(risk, cvar_bound=math.inf) for risk in found.constraints)
            return dataclasses.replace(found, cost=math.inf, constraints=unknown)
        return found

    def set_limits(self, name: str, upper: Levels | None = None, lower: Levels | None = None) -> None:
        """Move a CVaR limit, from the next step on.

        Args:
            name: Of its [[constraints]] table.
            upper, lower: A table by column, as in the problem file; or a number, if it limits one column.
        """
        sides = {side: given for side, given in (("upper", upper), ("lower", lower)) if given is not None}
        self._pilot.state.offsets = moved(self._blueprint, self._pilot.state.offsets, name, sides)

    def log(self) -> "pd.DataFrame":
        """The latest 50,000 steps, as a frame that `read_logs` takes. A row of NaN stands at each reset."""
        import pandas as pd

        blueprint, rows = self._blueprint, self._recorder.rows
        # Under model.delay = -1, a row holds the input that led to it.
        early = [blueprint.n + u for u, delay in enumerate(blueprint.plant.delay) if delay < 0]
        rows[1:, early], rows[:1, early] = rows[:-1, early], np.nan
        return pd.DataFrame(rows, columns=[*blueprint.states, *blueprint.inputs, *blueprint.disturbances])

    def save(self, path: PathLike) -> None:
        """Write the loop with its running state and its log, so that `Loop.load` continues from here."""
        write_loop(path, (self._blueprint, self._pilot.state, self._recorder.rows))
        self._pilot.planner.solver.forget()  # as the loaded one will have

    @classmethod
    def load(cls, path: PathLike) -> "Loop":
        """Open a saved loop. Its next step is the one that would have followed the save."""
        blueprint, state, rows = read_loop(path)
        loop = cls.__new__(cls)
        loop._pilot, loop._recorder = Pilot(blueprint, state), Recorder(rows)
        return loop
