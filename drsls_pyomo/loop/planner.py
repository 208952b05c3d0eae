"""One plan: solve the warm LP, recompute its bounds, and widen the margins where those ask for it."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..bounds.record import Certificate
from ..solvers.matrix import WarmLP
from ..support.arrays import Array
from .blueprint import TERM, Blueprint
from .observer import Observer
from .plan_bound import PlanBound

_ROUNDS = 4  # LPs in one step, at most; one is usual
_HEADROOM = 1.2  # on the last plan's allowance for model error, which spares most steps a second LP
_OVERSHOOT = 1.5  # a bound falls by less than its margin grows
_LP_TOLERANCE = 1e-6
_LARGEST = 1e12  # HiGHS takes numbers far past this for infinity


@dataclass(frozen=True, eq=False)
class Plan:
    """What the loop expects to do and to see, if there is no surprise.

    Attributes:
        outputs: x_0 ... x_T, a row for each step. The first row is the present reading.
        inputs: u_0 ... u_{T-1}. The first row is the input that was handed out.
    """

    outputs: Array
    inputs: Array
    met: bool = field(repr=False)  # whether its bounds meet every limit
    load: Array = field(repr=False)
    mode: int = field(repr=False)
    values: Array = field(repr=False)  # of each row
    distances: Array = field(repr=False)  # what the taps read at each step, less the anchor
    anchor: Array = field(repr=False)  # as a y

    @property
    def states(self) -> Array:
        """The same as `outputs`."""
        return self.outputs

    @property
    def y(self) -> Array:
        return np.concatenate([self.outputs.ravel(), self.inputs.ravel()])


@dataclass(frozen=True, eq=False)
class Task:
    """What one step asks of a plan."""

    set_points: Array  # for x_0 ... x_T
    offsets: Array  # of the rows, with the limits where they now stand
    forecast: Array  # the measured disturbances at steps 0 ... T
    mode: int


@dataclass(frozen=True, eq=False)
class _Start:
    """What a step's LPs share."""

    observer: Observer
    mode: int
    run: Array  # the past, the present state and the forecasts, with 0 wherever the plan will stand
    before: Array  # the last input
    known: Array  # the right-hand side of the dynamics
    offsets: Array  # of the rows, with all that the plan cannot change
    anchor: Array


class Planner:
    def __init__(self, blueprint: Blueprint) -> None:
        self.blueprint, self.solver = blueprint, WarmLP(blueprint.lp.matrices)
        self.bounds = [PlanBound(blueprint, mode) for mode in range(len(blueprint.protection.samples))]
        n, T, plant, rows, lp = blueprint.n, blueprint.horizon, blueprint.plant, blueprint.rows, blueprint.lp
        self._shape = (plant.depth + T + 1, n + plant.m)
        self._reading = plant.recent(np.arange(np.prod(self._shape), dtype=float).reshape(*self._shape, 1))[
            ..., 0
        ].astype(np.intp)
        self._equations = blueprint.model.lifted(T)[0][:, n:]
        self._centre, self._units = (
            blueprint.along_plan(part)[n:] for part in (blueprint.baseline.mean, blueprint.baseline.spread)
        )
        self._on_set_points = rows.slopes[:, : n * (T + 1)] * (rows.owners == TERM)[:, None]
        self._read = lp.fixed >= 0
        self._pieces = self.bounds[0].pieces
        is_piece = rows.owners[lp.rows] >= 0
        self._held_pieces, self._piece_sizes = lp.rows[is_piece] - self._pieces.start, lp.row_sizes[is_piece]
        self._slack = np.zeros(len(self.bounds[0].owners))
        self._slack[self._held_pieces] = _LP_TOLERANCE * self._piece_sizes
        self._tolerances = np.array([limit.tolerance for limit in blueprint.limits])

    def _start(self, observer: Observer, task: Task) -> _Start:
        plant, rows, n, m = self.blueprint.plant, self.blueprint.rows, self.blueprint.n, self.blueprint.m
        state, before = observer.history[-1, :n], observer.history[-1, n : n + m].copy()
        run = np.zeros(self._shape)
        run[: plant.depth] = observer.history[:-1]
        run[plant.depth, :n] = state
        run[plant.depth :, n + m :] = task.forecast
        known = run.ravel()[self._reading] @ plant.taps.T + observer.load
        offsets = task.offsets + rows.slopes[:, :n] @ state + rows.on_before @ before
        offsets -= self._on_set_points @ task.set_points.ravel()
        return _Start(
            observer, task.mode, run, before, known.ravel(), offsets, observer.anchor[-1, self.blueprint.channels]
        )

    def _changing(self, start: _Start, margins: Array) -> Array:
        """The values of the LP's CHANGING variables, in its own units."""
        blueprint, lp, n, limits = (self.blueprint, self.blueprint.lp, self.blueprint.n, self.blueprint.actuators)
        from_anchor = np.abs(start.observer.history[-1, :n] - start.anchor[:n])
        margins = margins + blueprint.protection.distance_weights[self._pieces, :n] @ from_anchor
        # From further outside the range, no move at the allowed rate would reach it.
        before = np.clip(start.before, limits.lower - limits.rate, limits.upper + limits.rate)
        return np.concatenate(
            [
                (start.known - self._equations @ self._centre) / self._units[: len(start.known)],
                (start.offsets + blueprint.rows.slopes[:, n:] @ self._centre)[lp.rows] / lp.row_sizes,
                margins[self._held_pieces] / self._piece_sizes,
                (start.anchor[n:] - self._centre) / self._units,
                (before - self._centre[-len(before) :]) / self._units[-len(before) :],
            ]
        )

    def _solve(self, start: _Start, margins: Array) -> Plan | None:
        blueprint, n, m, depth = (self.blueprint, self.blueprint.n, self.blueprint.m, self.blueprint.plant.depth)
        changing = np.clip(self._changing(start, margins), -_LARGEST, _LARGEST)[self._read]
        if np.isnan(changing).any() or (x := self.solver.solve(blueprint.lp.fixed[self._read], changing)) is None:
            return None
        # The solver is trusted for nothing: its first input is clipped, and the gains work off whatever its
        # states owe the dynamics, which leaves an exact run of the model.
        y, first = (self._centre + self._units * x[blueprint.lp.signals], slice(len(start.known), len(start.known) + m))
        y[first] = blueprint.actuators.clip(y[first, None], start.before[:, None])[:, 0]
        y -= blueprint.Phi[n:] @ (self._equations @ y - start.known)
        if not np.isfinite(y).all():
            return None
        run = start.run.copy()
        run[depth + 1 :, :n], run[depth:-1, n : n + m] = (
            y[: first.start].reshape(-1, n),
            y[first.start :].reshape(-1, m),
        )
        run.flags.writeable = False
        return Plan(
            outputs=run[depth:, :n],
            inputs=np.clip(run[depth:-1, n : n + m], blueprint.actuators.lower, blueprint.actuators.upper),
            met=False,
            load=start.observer.load,
            mode=start.mode,
            values=start.offsets + blueprint.rows.slopes[:, n:] @ y,
            distances=run.ravel()[self._reading] - start.observer.anchor.ravel(),
            anchor=start.anchor,
        )

    def _for_proof(self, plan: Plan, rows: slice) -> Array:
        return np.asarray(self.blueprint.protection.distance_weights[rows] @ np.abs(plan.y - plan.anchor))

    def certificate(self, plan: Plan, notes: tuple[str, ...]) -> Certificate:
        bound, every = self.bounds[plan.mode], slice(None)
        with np.errstate(all="ignore"):
            for_model = self._for_proof(plan, every) + bound.model_error(plan.distances, every)
            return bound.certificate(plan.values, for_model, plan.inputs, notes)

    def plan(self, observer: Observer, task: Task, last: Plan | None) -> Plan | None:
        """None if the solver finds none."""
        bound, start, pieces = self.bounds[task.mode], self._start(observer, task), self._pieces
        extra = np.zeros(len(bound.owners)) if last is None else _HEADROOM * bound.model_error(last.distances, pieces)
        plan, margins = None, bound.margins
        for round_ in range(_ROUNDS):
            if (found := self._solve(start, margins + extra)) is None:
                break
            plan, values = found, found.values[pieces] + self._for_proof(found, pieces)
            for_model = bound.model_error(plan.distances, pieces)
            risks = bound.risks(values + for_model, plan.inputs)
            over = ~(risks <= self._tolerances)
            if not over.any():
                return replace(plan, met=True)
            out_of_reach = np.bincount(bound.owners, values + margins + extra > self._slack) > 0
            if not (widen := (over & ~out_of_reach & np.isfinite(risks))[bound.owners]).any():
                break
            explained = np.bincount(bound.owners, for_model > extra) > 0
            unexplained = np.where(explained & (round_ == 0), 0, _OVERSHOOT * risks)[bound.owners]
            extra = np.where(widen, np.maximum(extra + unexplained, _HEADROOM * for_model), extra)
            if round_ == _ROUNDS - 2:
                margins = np.where(widen, bound.full_margins, margins)
        return plan
