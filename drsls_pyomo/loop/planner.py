"""One plan: solve the warm LP, recompute its bounds, and widen the margins where those ask for it."""

import time
from dataclasses import dataclass, field, replace

import numpy as np

from ..core.actuators import Actuators
from ..bounds.record import Certificate
from ..core.curved_rows import Bends
from ..solvers.factory import open_step_solver
from ..solvers.matrix import Answer
from ..support.arrays import Array
from .design import LoopDesign
from .gate import Gate, Latitude
from .levels import Box, best_on_levels
from .observer import Observer
from .plan_bound import PlanBound
from .settings import HEADROOM, LARGEST, LP_TOLERANCE, OVERSHOOT, ROUNDS


@dataclass(frozen=True, eq=False)
class Plan:
    """What the loop expects to do and to see, if every reading comes as predicted.

    Attributes:
        outputs: x_0 ... x_T, a row for each step. The first row is the present reading.
        inputs: u_0 ... u_{T-1}. The first row is the input that was handed out.
    """

    outputs: Array
    inputs: Array
    met: bool = field(repr=False)  # whether its bounds meet every limit
    load: Array = field(repr=False)  # the disturbance estimate
    mode: int = field(repr=False)  # which of the design's scenarios it is judged on
    values: Array = field(repr=False)  # of the task's rows
    distances: Array = field(repr=False)  # what the taps read at each step, less the anchor
    anchor: Array = field(repr=False)  # along y
    prices: Array = field(repr=False, kw_only=True)
    actuators: Actuators = field(repr=False, kw_only=True)
    bends: Bends | None = field(default=None, repr=False, kw_only=True)  # with curves, `values` are straight ones

    @property
    def states(self) -> Array:
        """The same as `outputs`."""
        return self.outputs

    @property
    def y(self) -> Array:
        return np.concatenate([self.outputs.ravel(), self.inputs.ravel()])


@dataclass(frozen=True, eq=False)
class Order:
    """What one step asks of a plan."""

    observer: Observer
    latitude: Latitude
    reference: Array  # along y
    prices: Array
    forecast: Array  # the measured disturbances at steps 0 ... T
    scenarios: int
    move_charge: float


@dataclass(frozen=True, eq=False)
class _Start:
    """What a step's LPs share."""

    order: Order
    box: Box
    run: Array  # the past, the present state and the forecasts, with 0 wherever the plan will stand
    known: Array  # the right-hand side of the dynamics
    offsets: Array  # of the rows, with all that the plan cannot change
    anchor: Array
    deadline: float


class Planner:
    def __init__(self, design: LoopDesign) -> None:
        self.design, self.gate = design, Gate(design)
        self.bounds = [PlanBound(design, scenarios) for scenarios in design.tightening.scenarios]
        self.failure = ""  # why the last LP had no answer
        self.impossible = ""  # why the user's instance has none, where that shows without a solver
        self.solution: Array | None = None  # of the last plan's LP
        n, T, lp, self._channels = design.n, design.horizon, design.lp, design.signals.channels
        self.reading, self.equations = design.plant.reading(T), design.model.lifted(T)[0][:, n:]
        self._centre, self._units = (
            part[self._channels][n:] for part in (design.baseline.mean, design.baseline.spread)
        )
        self._first = slice(n * T, n * T + design.m)  # u_0, among the entries of y after x_0
        self._limit_rows, is_limit = self.bounds[0].limit_rows, design.rows.owners[lp.rows] >= 0
        self._held_limits, self._limit_sizes = lp.rows[is_limit] - self._limit_rows.start, lp.row_sizes[is_limit]
        self.slack = np.zeros(len(self.bounds[0].owners))
        self.slack[self._held_limits] = LP_TOLERANCE * self._limit_sizes
        self._known_at_centre = self.equations @ self._centre
        self._rows_at_centre = design.rows.slopes[:, n:] @ self._centre
        self._is_stepped, self._is_proof = design.input_rules.stepped.any(), design.tightening.distance_weights.any()
        self._last_error = np.zeros(0), self.bounds[0], np.zeros(0)
        self.use(design)

    def use(self, design: LoopDesign) -> None:
        """Take up a design that differs from the present one in its LP's matrices and columns at most."""
        self.design, lp = design, design.lp
        self.solver, self._read = open_step_solver(lp.matrices, lp.solver), lp.fixed >= 0
        self._columns = np.concatenate([lp.fixed[self._read], lp.signals[self._first.start :]])
        self._priced_for = design.rows.prices, 0.0

    def _weigh_curves(self, now: Array) -> Array:
        """Count each term by its curve's slope here, so that they trade off as in the user's units.

        Only their ratios change: the charge on moves was tuned against the terms in straight units.
        """
        design, (columns, owners), rows = self.design, self.design.lp.parts, self.design.rows
        factors = design.curves.slopes_at(now[rows.columns], rows.columns) ** np.where(rows.ranges > 0, 2, 1)
        factors /= design.tracking_shares @ factors or 1
        self.solver.set_costs(columns, design.lp.matrices.cost[columns] * factors[owners])
        return factors

    def _set_prices(self, prices: Array, move_charge: float) -> None:
        (old_prices, old_charge), lp, rows = self._priced_for, self.design.lp, self.design.rows
        if move_charge != old_charge:
            self.solver.set_costs(lp.moves, lp.matrices.cost[lp.moves] + move_charge * lp.move_prices)
        if prices is not old_prices and (prices != old_prices).any():
            change = (prices - rows.prices) @ rows.slopes[:, self.design.n :] * self._units / lp.cost_unit
            self.solver.set_costs(lp.signals, lp.matrices.cost[lp.signals] + change)
            # A price far above the stated one must not be able to buy a limit.
            outbidding = 10 ** np.floor(np.log10(max(np.abs(change).max(), 1)))
            self.solver.set_costs(lp.excesses, lp.matrices.cost[lp.excesses] * outbidding)
        self._priced_for = prices, move_charge

    def _start(self, order: Order) -> _Start:
        design, observer, latitude = self.design, order.observer, order.latitude
        n, depth, state = design.n, design.plant.depth, observer.history[-1, : design.n]
        run = np.zeros((depth + design.horizon + 1, observer.history.shape[1]))
        run[:depth], run[depth, :n], run[depth:, n + design.m :] = observer.history[:-1], state, order.forecast
        known = design.plant.predict(run.ravel()[self.reading]) + observer.disturbance
        rows = design.curved_rows if design.curves else design.rows
        offsets = rows.constants(latitude.before, order.reference, latitude.offsets)
        offsets += design.rows.slopes[:, :n] @ state
        anchor, deadline = observer.anchor[-1, self._channels], time.monotonic() + design.time_limit
        return _Start(order, self.gate.box(latitude), run, known.ravel(), offsets, anchor, deadline)

    def _changing(self, start: _Start, margins: Array) -> Array:
        """The values of the LP's CHANGING variables, in its own units."""
        design, lp, n, m = self.design, self.design.lp, self.design.n, self.design.m
        state, limits = start.run[design.plant.depth, :n], start.order.latitude.actuators
        if self._is_proof:
            margins = margins + design.tightening.distance_weights[self._limit_rows, :n] @ np.abs(
                state - start.anchor[:n]
            )
        # From further outside the range, no move at the allowed rate would reach it.
        before = np.minimum(
            np.maximum(start.order.latitude.before, limits.lower - limits.rate), limits.upper + limits.rate
        )
        return np.concatenate(
            [
                (start.known - self._known_at_centre) / self._units[: len(start.known)],
                (start.offsets + self._rows_at_centre)[lp.rows] / lp.row_sizes,
                margins[self._held_limits] / self._limit_sizes,
                (start.anchor[n:] - self._centre) / self._units,
                (design.curves.straight(before, n) - self._centre[-m:]) / self._units[-m:],
                state,
            ]
        )

    def _input_ranges(self, latitude: Latitude, box: Box) -> Array:
        """In the LP's units, indexed [side, entry]. A level is held for what is left of its dwell."""
        design, m = self.design, self.design.m
        ranges = np.empty((2, design.horizon, m))
        ranges[0], ranges[1] = latitude.actuators.lower, latitude.actuators.upper
        # The LP's rows hold only the stated rate, and through a curve only where that allows the most.
        if design.curves or (latitude.actuators.rate < design.actuators.rate).any():
            reach = np.minimum(latitude.actuators.rate, LARGEST) * np.arange(design.horizon)[:, None]
            ranges[0], ranges[1] = np.maximum(ranges[0], box[0] - reach), np.minimum(ranges[1], box[1] + reach)
        for u in np.flatnonzero(design.input_rules.stepped) if self._is_stepped else ():
            ranges[:, 0, u] = box[0][u], box[1][u]
            if box[0][u] == box[1][u]:
                is_switch = box[0][u] != latitude.handed[u]
                ranges[:, : design.input_rules.dwell[u] if is_switch else latitude.waits[u], u] = box[0][u]
        return np.asarray(
            ((design.curves.straight(ranges, design.n) - self._centre[-m:]) / self._units[-m:]).reshape(2, -1)
        )

    def _answer(self, start: _Start, margins: Array) -> Answer:
        lp = self.design.lp
        changing = np.minimum(np.maximum(self._changing(start, margins), -LARGEST), LARGEST)[self._read]
        if self.impossible or np.isnan(changing).any():
            return Answer(None, reason=self.impossible or "the estimate of the plant's state has overflowed")

        def solve(box: Box) -> Answer:
            lower, upper = (np.concatenate([changing, ends]) for ends in self._input_ranges(start.order.latitude, box))
            answer = self.solver.solve(self._columns, lower, upper, start.deadline - time.monotonic())
            if lp.scripted and answer.x is not None and not lp.matrices.holds_at(answer.x, LP_TOLERANCE * 10):
                return Answer(None, reason="the solver's answer breaks the instance's rows")
            return answer

        if not self._is_stepped:
            return solve(start.box)
        return best_on_levels(self.design.input_rules, start.box, solve, lambda x: self._first_input(self._signals(x)))

    def _signals(self, x: Array) -> Array:
        return np.asarray(self._centre + self._units * x[self.design.lp.signals])

    def _first_input(self, y: Array) -> Array:
        return self.design.curves.user(y[self._first], self.design.n)

    def _solve(self, start: _Start, margins: Array) -> Plan | None:
        design, order, answer = self.design, start.order, self._answer(start, margins)
        n, m, depth, first, limits = design.n, design.m, design.plant.depth, self._first, order.latitude.actuators
        if answer.x is None:
            self.failure = answer.reason
            return None
        # The solver is trusted for nothing: its first input goes through the gate, and the gains work off whatever
        # its states owe the dynamics, which leaves an exact run of the model.
        y = self._signals(answer.x)
        admitted = self.gate.admit(self._first_input(y), order.latitude, start.box)
        y[first] = design.curves.straight(admitted, n)
        y -= design.Phi[n:] @ (self.equations @ y - start.known)
        if not np.isfinite(y).all():
            self.failure = "the solver's answer is not finite"
            return None
        run, self.solution = start.run.copy(), answer.x
        run[depth + 1 :, :n], run[depth:-1, n : n + m] = (
            y[: first.start].reshape(-1, n),
            y[first.start :].reshape(-1, m),
        )
        run.flags.writeable = False
        values, stated, bends = start.offsets + design.rows.slopes[:, n:] @ y, design.curves.user(run[depth:]), None
        inputs = np.minimum(np.maximum(stated[:-1, n : n + m], limits.lower), limits.upper)
        inputs[0] = admitted
        if design.curves:
            whole, now = np.append(run[depth, :n], y), order.observer.history[-1]
            bends = design.curved_rows.bends(whole, values, order.latitude.offsets, now)
        return Plan(
            outputs=stated[:, :n],
            inputs=inputs,
            met=False,
            load=order.observer.disturbance,
            mode=order.scenarios,
            values=values,
            distances=run.ravel()[self.reading] - order.observer.anchor.ravel(),
            anchor=start.anchor,
            prices=order.prices,
            actuators=limits,
            bends=bends,
        )

    def _for_proof(self, plan: Plan, rows: slice) -> Array | float:
        return self.design.tightening.distance_weights[rows] @ np.abs(plan.y - plan.anchor) if self._is_proof else 0.0

    def _model_error(self, plan: Plan, bound: PlanBound) -> Array:
        """In the limits' rows. The next step asks for it again."""
        distances, of_bound, _ = self._last_error
        if plan.distances is not distances or bound is not of_bound:
            self._last_error = plan.distances, bound, bound.model_error(plan.distances, self._limit_rows)
        return self._last_error[2]

    def certificate(self, plan: Plan) -> Certificate:
        bound, every = self.bounds[plan.mode], slice(None)
        with np.errstate(all="ignore"):
            for_model = self._for_proof(plan, every) + bound.model_error(plan.distances, every)
            return bound.certificate(plan.values, for_model, plan.inputs, plan.actuators, plan.prices, plan.bends)

    def plan(self, order: Order, last: Plan | None) -> Plan | None:
        """None if the solver finds none, and then `failure` says why."""
        curves, columns, now = self.design.curves, self.design.rows.columns, order.observer.history[-1]
        self._set_prices(order.prices * self._weigh_curves(now) if curves else order.prices, order.move_charge)
        bound, start, rows = self.bounds[order.scenarios], self._start(order), self._limit_rows
        extra = np.zeros(len(bound.owners)) if last is None else HEADROOM * self._model_error(last, bound)
        noise = last.bends.noise[rows] if last and last.bends else 1.0
        plan, margins = None, noise * bound.margins
        for round_ in range(ROUNDS):
            if (found := self._solve(start, margins + extra)) is None:
                break
            plan, values = found, found.values[rows] + self._for_proof(found, rows)
            for_model = self._model_error(plan, bound)
            risks = bound.risks(values + for_model, plan.inputs, plan.actuators, plan.bends)
            over = ~(risks <= self.design.tolerances)
            if not over.any():
                return replace(plan, met=not self.design.tightening.unsupported)
            out_of_reach = np.bincount(bound.owners, values + margins + extra > self.slack) > 0
            if not (widen := (over & ~out_of_reach & np.isfinite(risks))[bound.owners]).any():
                break
            explained = np.bincount(bound.owners, for_model > extra) > 0
            unexplained = np.where(explained & (round_ == 0), 0, OVERSHOOT * risks)[bound.owners]
            if plan.bends:  # a risk is in the user's units, and a margin in straight ones
                unexplained = unexplained / curves.slopes_at(plan.bends.pivots, columns)[rows]
            extra = np.where(widen, np.maximum(extra + unexplained, HEADROOM * for_model), extra)
            if round_ == ROUNDS - 2:
                margins = np.where(widen, noise * bound.full_margins, margins)
        return plan
