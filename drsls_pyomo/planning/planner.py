"""One step's plan: size the margins, solve each part's LP, and replay the answer through the exact equations."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..core.schedule import Schedule
from ..core.task import HARD, SIGNS
from ..support.arrays import Array, Indices, Mask
from .brief import Brief
from .layout import PlanLayout, parts_of
from .limits import StepLimits
from .program import ScenarioProgram, Situation, Solved
from .radius import Ledger, loop_margin

_USUAL_VALUES = 1_000  # that a part plans over all its scenarios, where the next two leave the choice
_SCENARIOS = (24, 200)
_FEW_SCENARIOS = 16  # where no input answers the errors, or where the part is large
_IN_THE_TAIL = 4  # scenarios for the least beta, as far as the next allows
_MOST_VALUES = 24_000
_QUICK_SCENARIOS = 4
_MOST_OPTIMISM = 0.25  # of a plan's exact cost, by which its relaxed min and max may flatter it
_ROUND_OFF = 1e-6  # of the size of a limit's terms


@dataclass(frozen=True, eq=False)
class Decision:
    """Everything but `solved` is recomputed from the inputs, apart from the solver."""

    situation: Situation
    solved: list[Solved]  # by part
    run: Array  # [scenario, step, column]
    mean_inputs: Array  # [step, input]
    cost: float  # its mean
    cvars: Array  # by limit, with no margin
    lower_quartiles: Array  # of each limit's value
    tolerances: Array
    settled_at: Indices
    failure: str  # why the plan is a makeshift
    flattered: str  # the flow whose relaxation the LP has leant on

    @property
    def is_met(self) -> Mask:
        return np.asarray(self.cvars + self.situation.margins <= self.tolerances)


class Planner:
    def __init__(self, brief: Brief, scatter: Array, solver: str, is_whole: bool = False, shares: bool = False) -> None:
        """`scatter` is each disturbance's over the lead time.

        `is_whole` keeps one LP, and `shares` leaves out the shared limits.
        """
        self.brief = brief
        self.scatter = scatter
        self.solver = solver
        self.limits = StepLimits.of(brief)
        balances = brief.balances
        self.layouts = [
            PlanLayout(
                brief, self.limits, kept, scatter[kept[balances.channels :]].max(initial=0), brief.shared * shares
            )
            for kept in ([np.ones(len(balances.columns), dtype=bool)] if is_whole else parts_of(brief))
        ]
        self.count = self._scenario_count()
        self.programs = [ScenarioProgram(layout, self.count, solver) for layout in self.layouts]
        rows = brief.task.rows
        self._slopes = sparse.csr_array(rows.slopes)
        self._on_reference = sparse.csr_array(rows.on_reference)

    def _scenario_count(self) -> int:
        is_static = all(layout.is_static.all() for layout in self.layouts)
        size = max(layout.signals.size for layout in self.layouts)
        usual = _FEW_SCENARIOS if is_static else np.clip(_USUAL_VALUES // size, *_SCENARIOS)
        for_tails = math.ceil(_IN_THE_TAIL / self.limits.betas[self.limits.betas > 0].min(initial=1))
        return int(max(min(max(usual, for_tails), _MOST_VALUES // size, 2 * _SCENARIOS[1]), _FEW_SCENARIOS))

    @cached_property
    def _quick_programs(self) -> list[ScenarioProgram]:
        return [ScenarioProgram(layout, _QUICK_SCENARIOS, "highs") for layout in self.layouts]

    def constants(self, schedule: Schedule, past: Array) -> Array:
        balances = self.brief.balances
        rows = self.brief.task.rows
        before = past[-2, balances.n : balances.channels]
        return np.asarray(
            schedule.offsets + rows.on_before @ before - self._on_reference @ schedule.reference(self.brief.horizon)
        )

    def values(self, situation: Situation, inputs: Array, paths: Array | None = None) -> tuple[Array, Array]:
        """The exact run under those inputs, and each row's value on it: [scenario, row]."""
        paths = situation.paths if paths is None else paths
        run = self.brief.balances.roll(situation.past, inputs, paths, situation.late)
        return run, self.row_values(run, situation.constants)

    def row_values(self, run: Array, constants: Array) -> Array:
        return np.asarray((self._slopes @ self.brief.stacked(run).T).T + constants)

    def was_settled(self, steps_ago: int) -> Mask:
        """By limit: whether some decision since the one so many steps ago can have moved it."""
        return np.asarray(self.limits.largest(self.limits.latest.max(axis=1)) + steps_ago >= self.brief.longest_wait)

    def costs(self, situation: Situation, run: Array, values: Array) -> Array:
        """Of each scenario."""
        brief = self.brief
        is_ordered = np.abs(run[:, :-1, brief.balances.input_columns]) > _ROUND_OFF * brief.rates
        return np.asarray(brief.task.rows.cost(values, situation.prices) + (is_ordered @ brief.fixed).sum(axis=1))

    def settled_at(self, situation: Situation) -> Indices:
        """By limit. An input has no say at a step at which its range, or a hard limit on it alone, leaves it no
        choice.
        """
        rows = self.brief.task.rows
        n = self.brief.balances.n
        ends = {"lower": situation.allowed.lower.copy(), "upper": situation.allowed.upper.copy()}
        for (side, end), tighter in zip(ends.items(), (np.maximum, np.minimum), strict=True):
            own = np.flatnonzero((rows.roles == HARD) & (rows.keys == side) & (rows.columns < n + end.shape[1]))
            tighter.at(end, (rows.stages[own], rows.columns[own] - n), -SIGNS[side] * situation.constants[own])
        return self.limits.settled_at(ends["lower"] < ends["upper"])

    def _unanswered(self, by_limit: Array, settled_at: Indices) -> Array:
        """A size that holding the inputs still gives each limit, as far as later decisions cannot take it back."""
        found = np.zeros(len(by_limit))
        for own in self.limits.soft_tables.values():
            if len(own := own[settled_at[own] >= 0]):
                found[own] = np.minimum(by_limit[own], by_limit[own][settled_at[own] == settled_at[own].min()].max())
        return found

    def scatters(self, situation: Situation, held: Array) -> Array:
        """By limit, the standard deviation of its value under the `held` inputs."""
        by_row = self.values(situation, held)[1][:, self.limits.rows].std(axis=0)
        return self._unanswered(self.limits.largest(by_row), self.settled_at(situation))

    def slopes(self, situation: Situation, held: Array) -> tuple[Array, Array]:
        """L: the most that a unit of one disturbance at one step adds to each row, and to each limit.

        With a min or a max, the slopes are measured on the lowest, the mean and the highest path.
        """
        paths = situation.paths
        bases = [
            paths.mean(axis=0),
            *([paths.min(axis=0), paths.max(axis=0)] if len(self.brief.balances.kinked) else []),
        ]
        nudge = 1e-4 * (np.abs(paths).max() or 1)
        nudges = nudge * np.eye(paths[0].size + 1, paths[0].size, -1).reshape(-1, *paths[0].shape)
        changes = [self.values(situation, held, base + nudges)[1] for base in bases]
        by_row = np.concatenate([np.abs(one[1:] - one[0]) for one in changes]) / nudge
        by_limit = self.limits.largest(by_row[:, self.limits.rows].max(axis=0))
        return by_row, self._unanswered(by_limit, self.settled_at(situation))

    def cover(self, own: Indices, scatters: Array) -> int:
        """Of a table with those limits: how many steps' errors add up in the one that scatters most."""
        return int(self.limits.stages[own][scatters[own].argmax()]) + 1

    def margins(
        self, situation: Situation, held: Array, scatters: Array, ledgers: Mapping[str, Ledger], count: int
    ) -> Array:
        """kappa L / beta for each limit: at the stated kappa, or at the one that `count` values and the ledger
        ask for.
        """
        brief = self.brief
        betas = self.limits.betas
        if brief.kappa is not None:
            slopes = self.slopes(situation, held)[1] if brief.kappa and betas.any() else 0 * betas
            return np.asarray(brief.kappa * slopes / np.where(betas > 0, betas, 1))
        found = np.zeros(len(betas))
        for table, own in self.limits.soft_tables.items():
            beta = betas[own[0]]
            for_sample = loop_margin(self.cover(own, scatters), beta, max(count, 1), brief.confidence)
            found[own] = scatters[own] * (for_sample + ledgers[table].further_margin(beta, scatters[own].max()))
        return found

    def _makeshift(self, part: int, situation: Situation, is_scripted: bool) -> tuple[ScenarioProgram, Solved]:
        """With no whole numbers and no time limit.

        Unless the user's rows need them all, it has a few scenarios alone.
        """
        if is_scripted:
            return self.programs[part], self.programs[part].solve(situation, math.inf, is_relaxed=True)
        order = np.argsort(situation.paths[:, : self.brief.cover].sum(axis=(1, 2)))
        chosen = order[np.linspace(0, len(order) - 1, 2 * _QUICK_SCENARIOS + 1).astype(np.intp)[2::2]]
        program = self._quick_programs[part]
        return program, program.solve(
            replace(situation, paths=situation.paths[chosen], errors=situation.errors[chosen]),
            math.inf,
            is_relaxed=True,
        )

    def decide(self, situation: Situation, seconds: float, is_scripted: bool = False) -> Decision:
        deadline = time.monotonic() + seconds
        return self.judged(
            situation,
            [one.solve(situation, max(deadline - time.monotonic(), 0.0)) for one in self.programs],
            is_scripted,
        )

    def judged(self, situation: Situation, solved: list[Solved], is_scripted: bool = False) -> Decision:
        brief = self.brief
        balances = self.brief.balances
        usual = (
            balances.holding_flows(situation.past[-1, : balances.n], situation.paths.mean(axis=(0, 1)))
            if any(one.answer.x is None for one in solved)
            else situation.past[-1]
        )
        inputs = np.tile(
            np.clip(usual[balances.input_columns], situation.allowed.lower, situation.allowed.upper), (self.count, 1, 1)
        )
        for part, (program, own) in enumerate(zip(self.programs, solved, strict=True)):
            if own.answer.x is not None:
                inputs[..., program.layout.inputs] = program.inputs(own)
            elif (found := self._makeshift(part, situation, is_scripted))[1].answer.x is not None:
                inputs[..., program.layout.inputs] = found[0].inputs(found[1]).mean(axis=0)
        inputs[:, 0] = situation.allowed.nearest(inputs[0, 0])
        run, values = self.values(situation, inputs)
        cost = float(self.costs(situation, run, values).mean())
        by_column = np.abs(run).max(axis=(0, 1)) + np.abs(situation.paths).max()
        sizes = abs(self._slopes) @ by_column[brief.task.signals.channels] + np.abs(situation.constants)
        failure = next((one.answer.reason for one in solved if one.answer.reason), "")
        return Decision(
            situation,
            solved,
            run,
            np.vstack([inputs[0, 0], inputs[:, 1:].mean(axis=0)]),
            cost,
            self.limits.cvars(values),
            np.sort(self.limits.largest(values[:, self.limits.rows]), axis=0)[len(values) // 4],
            _ROUND_OFF * self.limits.largest(sizes[self.limits.rows]),
            self.settled_at(situation),
            failure,
            "" if failure or not len(balances.kinked) else self._flattered(situation, solved, run, values),
        )

    def _flattered(self, situation: Situation, solved: list[Solved], run: Array, values: Array) -> str:
        """The min or max that is furthest from its exact value, in a part whose LP is much cheaper than its replay."""
        brief = self.brief
        rows = self.brief.task.rows
        exact = brief.stacked(run)
        for program, own in zip(self.programs, solved, strict=True):
            layout = program.layout
            if not len(layout.balances.kinked) or own.answer.x is None:
                continue
            y = exact[:, layout.kept[brief.task.signals.channels]]
            planned = program.trajectories(own.parameters, own.answer.x)
            hinged = (
                np.maximum(
                    one @ (layout.hinges.factors[:, None] * layout.slopes[layout.hinges.rows]).T
                    + own.parameters["cost_shift"][: len(layout.hinges.rows)],
                    0,
                )
                @ layout.hinges.weights
                for one in (y, planned)
            )
            true, hoped = (
                terms + (own.parameters["price"] * one).sum(axis=1)
                for terms, one in zip(hinged, (y, planned), strict=True)
            )
            is_cost = layout.is_own & rows.in_cost
            size = abs(rows.take(is_cost).cost(values[:, is_cost], situation.prices[is_cost]).mean())
            if (true - hoped).mean() > _MOST_OPTIMISM * size + _ROUND_OFF * np.abs(own.parameters["price"] * y).sum(
                axis=1
            ).mean():
                slack = np.abs(y - planned)[:, layout.places[:, layout.balances.kinked]].sum(axis=(0, 1))
                return layout.balances.columns[layout.balances.kinked[slack.argmax()]]
        return ""

    def multipliers(self, decision: Decision) -> Array | None:
        """By row of the task. None where some LP gave no duals."""
        if any(one.duals is None for one in decision.solved):
            return None
        return np.asarray(
            sum(
                program.multipliers(one.duals)
                for program, one in zip(self.programs, decision.solved, strict=True)
                if one.duals is not None
            )
        )
