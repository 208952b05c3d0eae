"""Limits on the sum over a catalogue's items.

The items are planned apart, and together only where such a limit binds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..core.task import SIGNS
from ..errors import InputError
from ..solvers.joint import JoinedPart, solve_jointly
from ..solvers.matrix import Matrices
from ..support.arrays import Array, Indices
from .brief import Brief
from .order_rules import Allowed
from .planner import Decision, Planner
from .program import ScenarioProgram, Solved, rounded_within

_ROUND_OFF = 1e-9
_BREACH_PRICE = 1e4  # times the steepest price of any item's own LP


@dataclass(frozen=True, eq=False)
class SharedRows:
    """Row r holds where the sum over the items of slopes[item, r] . inputs is at most levels[r]."""

    rows: list[Indices]  # by item, of its task
    slopes: Array  # [item, row, step, input]
    levels: Array
    is_now: np.ndarray  # by row: whether this step's inputs settle it
    tables: np.ndarray
    signs: Array  # of a row's level, as the user stated it

    @classmethod
    def of(cls, briefs: Sequence[Brief], previous: Sequence[Array]) -> "SharedRows":
        """`previous` has each item's inputs at the step before."""
        steps = min(brief.horizon for brief in briefs)
        tasks = [brief.task for brief in briefs]
        places = [np.flatnonzero(np.isin(t.rows.tables, briefs[0].shared) & (t.rows.stages < steps)) for t in tasks]
        rows = [task.rows.take(own) for task, own in zip(tasks, places, strict=True)]
        if any(len(own) != len(rows[0]) or (own.offsets != rows[0].offsets).any() for own in rows):
            raise InputError(f"the shared limits {list(briefs[0].shared)} must have the same level for every item")
        m = briefs[0].balances.m
        on_inputs = [own.slopes[:, task.signals.first_input :] for own, task in zip(rows, tasks, strict=True)]
        slopes = [own.reshape(len(own), brief.horizon, -1) for own, brief in zip(on_inputs, briefs, strict=True)]
        taken = sum(own.on_before[:, :m] @ before for own, before in zip(rows, previous, strict=True))
        return cls(
            places,
            np.array([own[:, :steps, :m] for own in slopes]),
            -rows[0].offsets - taken,
            np.max([own.stages for own in rows], axis=0) <= 0,
            rows[0].tables,
            np.array([SIGNS.get(key, 1) for key in rows[0].keys]),
        )

    def excess(self, inputs: Array) -> Array:
        """By row, beyond round-off. `inputs` is indexed [item, step, input], and may end early."""
        terms = self.slopes[:, :, : inputs.shape[1]] * inputs[:, None, : self.slopes.shape[2]]
        room = _ROUND_OFF * (np.abs(terms).sum(axis=(0, 2, 3)) + np.abs(self.levels))
        return np.asarray(np.maximum(terms.sum(axis=(0, 2, 3)) - self.levels - room, 0))

    def broken_now(self, first: Array) -> list[str]:
        return list(dict.fromkeys(self.tables[(self.excess(first[:, None]) > 0) & self.is_now].tolist()))

    def rounded(self, wanted: Array, allowed: Sequence[Allowed]) -> Array:
        """This step's inputs, [item, input], from the values that each may take next to the wanted one."""
        options = [
            own.neighbours(u, value) for own, row in zip(allowed, wanted, strict=True) for u, value in enumerate(row)
        ]
        slopes = self.slopes[:, self.is_now, 0].transpose(1, 0, 2).reshape(self.is_now.sum(), -1)
        return rounded_within(wanted.ravel(), options, slopes, -self.levels[self.is_now]).reshape(wanted.shape)

    def scaled_to_fit(self, first: Array) -> Array:
        """This step's inputs, with those that add to a broken row cut in proportion."""
        for row in np.flatnonzero(self.is_now):
            terms = self.slopes[:, row, 0] * first
            if (excess := terms.sum() - self.levels[row]) > 0 and (terms > 0).any():
                first = np.where(terms > 0, first * max(1 - excess / terms[terms > 0].sum(), 0), first)
        return first


@dataclass(frozen=True, eq=False)
class Rationed:
    inputs: Array  # [item, input]
    shadow_prices: dict[str, float]  # by table: how the cost changes when this step's level is raised by one
    broken: list[str]


def _relaxed(program: ScenarioProgram, parameters: dict[str, Array], solved: Solved) -> Matrices:
    """With no whole numbers. An input with a fixed cost keeps the steps at which its own plan orders."""
    lp = program.matrices.filled(parameters)
    brief = program.layout.brief
    if solved.answer.x is not None and brief.fixed.any() and not any(map(len, brief.task.input_rules.levels)):
        choices = np.intersect1d(program.matrices.columns_of("Choice"), lp.integers)
        lp.lower[choices] = lp.upper[choices] = np.round(solved.answer.x[choices])
    return replace(lp, integers=lp.integers[:0])


def _shares(program: ScenarioProgram, slopes: Array) -> sparse.csr_array:
    """Each shared row's slopes on one LP's columns, by way of the inputs' means. `slopes` is [row, step, input]."""
    layout = program.layout
    matrices = program.matrices
    own = slopes[:, :, layout.inputs]
    rows, steps, inputs = np.nonzero(own)
    columns = matrices.trajectory[:, layout.places[steps, layout.balances.n + inputs]]
    values, rows = np.broadcast_arrays(own[rows, steps, inputs] / program.count, rows, columns)[:2]
    is_read = columns >= 0
    return sparse.csr_array((values[is_read], (rows[is_read], columns[is_read])), (len(own), len(matrices.base.cost)))


def _together(planners: Sequence[Planner], decisions: Sequence[Decision], shared: SharedRows) -> tuple[Array, Array]:
    """The first inputs [item, input] of the joint LP, and the duals of its shared rows."""
    parts = []
    places = []
    steepest = 0.0
    for item, (planner, decision) in enumerate(zip(planners, decisions, strict=True)):
        for program, solved in zip(planner.programs, decision.solved, strict=True):
            parameters = program.parameters(decision.situation)
            own_prices = np.abs(parameters["price"]).mean(axis=0).sum() + parameters["term_weight"].sum()
            steepest = max(steepest, own_prices, *parameters["excess_price"])
            columns = program.matrices.trajectory[0, program.first_places]
            shares = _shares(program, shared.slopes[item])
            parts.append(JoinedPart(_relaxed(program, parameters, solved), shares, columns, program.solver))
            places.append((item, program.layout.inputs))
    sizes = np.abs(shared.slopes).max(axis=(0, 2, 3))
    found = solve_jointly(parts, shared.levels, _BREACH_PRICE * steepest / np.where(sizes > 0, sizes, 1))
    first = np.array([decision.mean_inputs[0] for decision in decisions])
    if found is None:
        return shared.scaled_to_fit(first), np.full(len(shared.levels), np.nan)
    for place, values in zip(places, found[0], strict=True):
        first[place] = values
    return first, found[1]


def within_shared_limits(planners: Sequence[Planner], decisions: Sequence[Decision]) -> Rationed:
    """From each item's own decision."""
    shared = SharedRows.of([one.brief for one in planners], [one.situation.allowed.previous for one in decisions])
    steps = shared.slopes.shape[2]
    apart = np.array([decision.mean_inputs[:steps] for decision in decisions])
    if not shared.excess(apart).any():
        return Rationed(apart[:, 0], dict.fromkeys(shared.tables.tolist(), 0.0), [])
    wanted, duals = _together(planners, decisions, shared)
    first = shared.rounded(wanted, [decision.situation.allowed for decision in decisions])
    prices = shared.signs * duals * shared.is_now
    by_table = {table: float(prices[shared.tables == table].sum()) + 0.0 for table in shared.tables.tolist()}
    return Rationed(first, by_table, shared.broken_now(first))
