"""The step's LP on a warm solver: what changes in it from step to step, in its own units."""

import time
from dataclasses import dataclass

import numpy as np

from ...core.schedule import LARGEST
from ...solvers.factory import open_step_solver
from ...solvers.matrix import Answer
from ...support.arrays import Array, Mask
from .branching import Box
from .design import LoopDesign
from .input_filter import Admissible, InputFilter
from .program import PlanLP
from .settings import LP_TOLERANCE

_USER_ROW_TOLERANCE = 10 * LP_TOLERANCE


@dataclass(frozen=True, eq=False)
class StepData:
    """What all of one step's LPs share."""

    present: Array  # x_0
    forecast: Array  # the outputs and the measured disturbances, with the inputs at their centre
    offsets: Array  # of the rows, with all that the plan cannot change
    anchor: Array  # along y
    counted: Mask  # by row: all but those that measure an output which has been let go
    admissible: Admissible
    box: Box
    deadline: float


class StepLP:
    def __init__(self, design: LoopDesign, input_filter: InputFilter) -> None:
        self._design = design
        self._filter = input_filter
        program = design.program
        n = design.n
        self.failure = ""
        self.impossible = ""  # why the user's instance has no solution, where that shows without a solver
        self.solution: Array | None = None  # the last one
        self._entries = program.blocks.entries(design.signals)
        self._blocks_of_steps = program.blocks.of_steps(design.horizon)
        centre = design.baseline.mean[design.signals.channels][n:]
        self._centre = centre[self._entries]
        self._units = design.baseline.spread[design.signals.channels][n + self._entries]
        self._outputs = len(program.blocks.outputs)  # the LP's signals before its inputs
        on_outputs, on_inputs = np.split(centre, [n * design.horizon])
        off_centre = on_inputs - np.tile(design.estimator.centre[design.input_columns], design.horizon)
        self._unforced = on_outputs - design.forecast.forced @ off_centre
        self._equations = program.equations / self._units[: self._outputs, None]
        self._rows_at_centre = design.rows.slopes[:, n:] @ centre
        is_limit = design.rows.owners[program.rows] >= 0
        self._held_limits = program.rows[is_limit] - design.limit_rows.start
        self.limit_sizes = np.zeros(len(design.backoffs.sources))
        self.limit_sizes[self._held_limits] = program.row_sizes[is_limit]
        self._on_present = design.backoffs.distance_weights[design.limit_rows, :n] * design.backoffs.near[:, None]
        self._is_proof = self._on_present.any()
        self._has_gaps = bool(design.input_rules.stated)
        self.use(design.lp)

    def use(self, lp: PlanLP) -> None:
        self._lp = lp
        self.solver = open_step_solver(lp.matrices, lp.solver)
        self._read = lp.fixed >= 0
        self._columns = np.concatenate([lp.fixed[self._read], lp.signals[self._outputs :]])
        self._prices = self._design.rows.prices
        self._factors: Array = np.ones(len(self._prices))

    def _curve_factors(self, now: Array) -> Array:
        """Count each term by its curve's slope here, so that they trade off as in the user's units.

        Only their ratios change: the charge on moves was tuned against the terms in straight units.
        """
        design = self._design
        rows = self._design.rows
        factors = design.curves.slopes_at(now[rows.columns], rows.columns) ** np.where(rows.ranges > 0, 2, 1)
        return np.asarray(factors / (design.tracking_shares @ factors or 1))

    def set_costs(self, prices: Array, now: Array, counted: Mask) -> None:
        """`counted` leaves out the rows of an output that has been let go."""
        design = self._design
        lp = self._lp
        rows = self._design.rows
        factors = np.where(counted, self._curve_factors(now) if design.curves else 1.0, 0.0)
        if (factors != self._factors).any():
            columns, owners = lp.parts
            self.solver.set_costs(columns, lp.matrices.cost[columns] * factors[owners])
            self._factors = factors
        prices = prices * factors
        if (prices != self._prices).any():
            blocks = design.program.blocks
            slopes = (prices - rows.prices) * blocks.weights @ rows.slopes[:, design.n :]
            change = blocks.on_entries(slopes, design.signals, design.forecast.forced)
            change *= self._units / design.program.cost_unit
            self.solver.set_costs(lp.signals, lp.matrices.cost[lp.signals] + change)
            # A price far above the stated one must not be able to buy a limit.
            outbidding = 10 ** np.floor(np.log10(max(np.abs(change).max(), 1)))
            self.solver.set_costs(lp.excesses, lp.matrices.cost[lp.excesses] * outbidding)
        self._prices = prices

    def _changing(self, situation: StepData, backoffs: Array) -> Array:
        """The values of the LP's CHANGING variables."""
        design = self._design
        program = self._design.program
        n = self._design.n
        m = self._design.m
        limits = situation.admissible.actuators
        if self._is_proof:
            backoffs = backoffs + self._on_present @ np.abs(situation.present - situation.anchor[:n])
        # From further outside the range, no move at the allowed rate would reach it.
        before = np.minimum(
            np.maximum(situation.admissible.before, limits.lower - limits.rate), limits.upper + limits.rate
        )
        return np.concatenate(
            [
                self._equations @ (situation.forecast[:, :n].ravel() - self._unforced),
                (situation.offsets + self._rows_at_centre)[program.rows] / program.row_sizes,
                backoffs[self._held_limits] / self.limit_sizes[self._held_limits],
                (situation.anchor[n + self._entries] - self._centre) / self._units,
                (design.curves.straight(before, n) - self._centre[-m:]) / self._units[-m:],
                situation.present,
            ]
        )

    def _input_ranges(self, admissible: Admissible, box: Box) -> Array:
        """Indexed [side, entry]. An input with one value left in its box is held there, as its dwell demands."""
        design = self._design
        m = self._design.m
        ranges = np.empty((2, design.horizon, m))
        ranges[0] = admissible.actuators.lower
        ranges[1] = admissible.actuators.upper
        if design.curves:  # through a curve, the LP's rows hold the rate only where that allows the most
            reach = np.minimum(admissible.actuators.rate, LARGEST) * np.arange(design.horizon)[:, None]
            ranges[0], ranges[1] = np.maximum(ranges[0], box[0] - reach), np.minimum(ranges[1], box[1] + reach)
        if self._has_gaps:
            ranges[:, 0] = box
            for u in np.flatnonzero(box[0] == box[1]):
                is_switch = box[0][u] != admissible.commanded[u]
                held = design.switch_holds[u] if is_switch else admissible.waits[u] or design.input_rules.dwell[u]
                ranges[:, :held, u] = box[0][u]
        straight = design.curves.straight(ranges[:, design.program.blocks.starts], design.n)
        return np.asarray(((straight - self._centre[-m:]) / self._units[-m:]).reshape(2, -1))

    def _inputs(self, x: Array) -> Array:
        by_block = (self._centre + self._units * x[self._lp.signals])[self._outputs :].reshape(-1, self._design.m)
        return np.asarray(by_block[self._blocks_of_steps])

    def first_input(self, inputs: Array) -> Array:
        return self._design.curves.user(inputs[0], self._design.n)

    def solve(self, situation: StepData, backoffs: Array) -> Array | None:
        """The inputs, with a row for each step. Where there are none, `failure` says why."""
        changing = np.minimum(np.maximum(self._changing(situation, backoffs), -LARGEST), LARGEST)[self._read]
        if self.impossible or np.isnan(changing).any():
            self.failure = self.impossible or "the estimate of the plant's state has overflowed"
            return None

        def within(box: Box) -> Answer:
            lower, upper = (np.concatenate([changing, ends]) for ends in self._input_ranges(situation.admissible, box))
            answer = self.solver.solve(self._columns, lower, upper, situation.deadline - time.monotonic())
            if (
                self._lp.scripted
                and answer.x is not None
                and not self._lp.matrices.holds_at(answer.x, _USER_ROW_TOLERANCE)
            ):
                return Answer(None, reason="the solver's answer breaks the instance's rows")
            return answer

        if self._has_gaps:
            choices = self._filter.choices(situation.admissible)
            most = self._design.settings.most_branches
            answer = choices.best(situation.box, within, lambda x: self.first_input(self._inputs(x)), most)
        else:
            answer = within(situation.box)
        self.failure = answer.reason
        if answer.x is None:
            return None
        self.solution = answer.x
        return self._inputs(answer.x)
