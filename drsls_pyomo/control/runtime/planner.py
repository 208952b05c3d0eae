"""One plan: solve the step's LP, recompute the plan's bounds, and raise the back-offs where those ask for it."""

import time
from dataclasses import dataclass, field, replace

import numpy as np

from ...core.actuators import Actuators
from ...core.curved_rows import Bends
from ...sls.bounds.record import Certificate
from ...support.arrays import Array
from .design import LoopDesign
from .estimate import Estimate
from .input_filter import Admissible, InputFilter
from .plan_bound import PlanBound
from .settings import LP_TOLERANCE
from .step_lp import StepData, StepLP


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What the loop expects to do and to see, if every reading comes as predicted.

    Attributes:
        outputs: x_0 ... x_T, a row for each step. The first row is the present reading.
        inputs: u_0 ... u_{T-1}. The first row is the input that was handed out.
    """

    outputs: Array
    inputs: Array
    met: bool  # whether its bounds meet every covered limit
    mode: int  # which of the design's scenarios it is judged on
    values: Array  # of the task's rows
    distances: Array  # the recent rows at each step, less the anchor
    anchor: Array  # along y
    prices: Array = field(kw_only=True)
    actuators: Actuators = field(kw_only=True)
    carried: Array | float = field(default=0.0, kw_only=True)  # the term for the model's error that it started from
    bends: Bends | None = field(default=None, kw_only=True)  # with curves, `values` are straight ones

    def __repr__(self) -> str:
        return f"<Plan: {len(self.inputs)} steps, first input {np.array2string(self.inputs[0], threshold=8)}>"

    @property
    def states(self) -> Array:
        """The same as `outputs`."""
        return self.outputs

    @property
    def y(self) -> Array:
        return np.concatenate([self.outputs.ravel(), self.inputs.ravel()])


@dataclass(frozen=True, eq=False)
class Request:
    """A step's parameters: what it asks of a plan."""

    estimate: Estimate
    admissible: Admissible
    reference: Array  # along y, with NaN where an output has been let go
    prices: Array
    preview: Array | None = None  # the measured disturbances from the next step on, as far as they are known
    mode: int = 0


class StepPlanner:
    def __init__(self, design: LoopDesign) -> None:
        self.design = design
        self.filter = InputFilter(design)
        self.lp = StepLP(design, self.filter)
        self.bounds = [PlanBound(design, scenarios) for scenarios in design.backoffs.scenarios]
        self.failure = ""  # why the last LP had no answer
        width = len(design.columns)
        depth = len(design.baseline.anchor)
        self._recent = width * np.arange(design.horizon)[:, None] + np.arange(width * depth)  # places in a run, by step
        self._limits = design.limit_rows
        self._owners = design.rows.owners[design.limit_rows]
        self._round_off = LP_TOLERANCE * self.lp.limit_sizes
        self._is_proof = design.backoffs.distance_weights.any()
        self._last_error: tuple[Array, PlanBound | None, Array] = np.zeros(0), None, np.zeros(0)

    def use(self, design: LoopDesign) -> None:
        """Take up a design that differs from the present one in its LPs at most."""
        self.design = design
        self.filter = InputFilter(design)
        self.lp.use(design.lp)

    def plan(self, order: Request, last: Plan | None) -> Plan | None:
        """The best plan that keeps its back-offs. None if the solver finds none, and then `failure` says why.

        A limit's back-off has a fixed term, for the noise and the small sample, and a term for the model's error.
        That one depends on the plan, so it starts as the last plan's. Then, for a few rounds: solve, recompute the
        bounds, and raise the back-off of each covered limit that fails although the plan kept that back-off.
        """
        settings = self.design.settings
        bound = self.bounds[order.mode]
        situation = self._situation(order)
        noise = last.bends.noise[self._limits] if last and last.bends else 1.0
        fixed = noise * bound.margins
        variable = np.zeros(len(self._owners))
        if last:
            variable = np.maximum(settings.headroom * self._model_error(last, bound), settings.fade * last.carried)
        carried = variable
        plan = None
        for round_ in range(settings.rounds):
            backoffs = self.design.backoffs.in_rows(fixed, variable)
            if (found := self._solve(order, situation, backoffs)) is None:
                break
            plan = replace(found, carried=carried)
            for_model = self._model_error(found, bound)
            values = plan.values[self._limits] + self._for_proof(plan, self._limits)
            risks = bound.risks(values + for_model, plan.inputs, plan.actuators, plan.bends, only_covered=True)
            fails = ~(risks <= self.design.tolerances)
            if not fails.any():
                is_past = (values > self._round_off)[self.design.backoffs.earlier].any()
                return replace(plan, met=not (is_past or self.design.backoffs.unsupported))
            was_kept = ~self._in_some_row(values + backoffs > self._round_off)
            if not (raised := (fails & was_kept & np.isfinite(risks))[self._owners]).any():
                break
            # At first, a larger term for the model's error may be all that was lacking.
            shortfall = np.where(self._in_some_row(for_model > variable) & (round_ == 0), 0, risks)
            wider = variable + settings.overshoot * self._in_straight_units(shortfall[self._owners], plan)
            variable = np.where(raised, np.maximum(wider, settings.headroom * for_model), variable)
            if round_ == settings.rounds - 2:  # the last try is enough whichever rows bind
                fixed = np.where(raised, noise * bound.full_margins, fixed)
        return plan

    def first_input(self, order: Request) -> Array | None:
        """With no back-offs and no bounds, for a simulation of the feedback alone."""
        inputs = self.lp.solve(self._situation(order), np.zeros(len(self._owners)))
        return None if inputs is None else self.lp.first_input(inputs)

    def _in_some_row(self, holds: np.ndarray) -> np.ndarray:
        """By limit, from its covered rows."""
        return np.bincount(self._owners, holds & self.design.backoffs.covered) > 0

    def _in_straight_units(self, excess: Array, plan: Plan) -> Array:
        if not plan.bends:
            return excess
        return excess / self.design.curves.slopes_at(plan.bends.pivots, self.design.rows.columns)[self._limits]

    def _situation(self, order: Request) -> StepData:
        design = self.design
        estimate = order.estimate
        admissible = order.admissible
        rows = design.curved_rows if design.curves else design.rows
        is_let_go = np.isnan(order.reference)
        reference = np.where(is_let_go, design.baseline.mean[design.signals.channels], order.reference)
        counted = np.asarray(~design.rows.on_reference[:, is_let_go].any(axis=1))
        offsets = rows.constants(admissible.before, reference, admissible.offsets)
        self.lp.set_costs(order.prices, estimate.now, counted)
        return StepData(
            present=estimate.now[: design.n],
            forecast=design.forecast(estimate.ahead, order.preview),
            offsets=offsets + design.rows.slopes[:, : design.n] @ estimate.now[: design.n],
            anchor=estimate.anchor[-1, design.signals.channels],
            counted=counted,
            admissible=admissible,
            box=self.filter.box(admissible),
            deadline=time.monotonic() + design.settings.time_limit,
        )

    def _solve(self, order: Request, situation: StepData, backoffs: Array) -> Plan | None:
        design = self.design
        history = order.estimate.history
        limits = order.admissible.actuators
        n = design.n
        inputs = design.input_columns
        depth = len(history) - 1
        if (planned := self.lp.solve(situation, backoffs)) is None:
            self.failure = self.lp.failure
            return None
        # The solver is trusted for nothing: its first input is filtered, and the model is run on its inputs.
        first = self.filter.admit(self.lp.first_input(planned), order.admissible, situation.box)
        planned[0] = design.curves.straight(first, n)
        forced = design.forecast.forced @ (planned - design.estimator.centre[inputs]).ravel()
        y = np.append(situation.forecast[:, :n].ravel() + forced, planned)
        if not np.isfinite(y).all():
            self.failure = "the solver's answer is not finite"
            return None
        run = np.concatenate([history, np.zeros((design.horizon, history.shape[1]))])
        run[depth:-1, inputs] = planned
        run[depth + 1 :, :n] = y[: len(forced)].reshape(-1, n)
        run[depth + 1 :, inputs.stop :] = situation.forecast[:, n:]
        run.flags.writeable = False
        values = (situation.offsets + design.rows.slopes[:, n:] @ y) * situation.counted
        stated = design.curves.user(run[depth:])
        bends = None
        allowed = np.minimum(np.maximum(stated[:-1, inputs], limits.lower), limits.upper)
        allowed[0] = first
        if design.curves:
            bends = design.curved_rows.bends(
                np.append(situation.present, y), values, order.admissible.offsets, history[-1]
            )
        return Plan(
            outputs=stated[:, :n],
            inputs=allowed,
            met=False,
            mode=order.mode,
            values=values,
            distances=run.ravel()[self._recent] - order.estimate.anchor.ravel(),
            anchor=situation.anchor,
            prices=order.prices,
            actuators=limits,
            bends=bends,
        )

    def _for_proof(self, plan: Plan, rows: slice) -> Array | float:
        return self.design.backoffs.distance_weights[rows] @ np.abs(plan.y - plan.anchor) if self._is_proof else 0.0

    def _model_error(self, plan: Plan, bound: PlanBound) -> Array:
        """In the limits' rows. The next step asks for it again."""
        distances, of_bound, _ = self._last_error
        if plan.distances is not distances or bound is not of_bound:
            self._last_error = plan.distances, bound, bound.model_error(plan.distances, self._limits)
        return self._last_error[2]

    def certificate(self, plan: Plan) -> Certificate:
        bound = self.bounds[plan.mode]
        every = slice(None)
        with np.errstate(all="ignore"):
            for_model = self._for_proof(plan, every) + bound.model_error(plan.distances, every)
            return bound.certificate(plan.values, for_model, plan.inputs, plan.actuators, plan.prices, plan.bends)
