"""One part's LP at one step: its parameters from the situation, its solution, and a first input that can be ordered."""

import time
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from ..core.task import PRICE, TERM
from ..solvers.factory import open_repeated_solver
from ..solvers.matrix import Answer
from ..solvers.scenario_matrices import ScenarioMatrices, compiled_plan
from ..support.arrays import Array, Indices
from .layout import PlanLayout
from .order_rules import Allowed

_EXCESS_PRICE = 100.0  # times all that a unit can cost over the horizon
_PRIORITY_STEP = 20.0
_PRIORITY_SPAN = 1e3
_TIE_BREAK = 1e-7  # of that cost, for acting now what can as well be left for later
_HORIZONS_IN_AN_ORDER = 2  # of the usual flow, at most
_OUTGROWN = 2.0  # packs in the scatter, with which a loop no longer counts them
_MOST_COMPARED = 2  # inputs whose roundings are all tried


@dataclass(frozen=True, eq=False)
class Situation:
    """All that a step's plan depends on, for the whole problem."""

    past: Array  # the steps up to the present outputs: [step, column]
    late: Array  # what arrives on top of that: [step, input]
    paths: Array  # [scenario, step, disturbance]
    errors: Array  # the same for as long as the scenarios are not drawn again, in each disturbance's usual scatter
    constants: Array  # by row of the task: the part of its value that y does not change
    prices: Array  # by row of the task
    allowed: Allowed
    margins: Array  # by limit


@dataclass(frozen=True, eq=False)
class Solved:
    parameters: dict[str, Array]  # of the LP that gave it
    answer: Answer
    duals: Array | None  # of the LP before its first input was rounded


class ScenarioProgram:
    def __init__(self, layout: PlanLayout, count: int, solver: str) -> None:
        self.layout = layout
        self.count = count
        self._solver_name = solver
        self.forget()

    def forget(self) -> None:
        """Make the next solve independent of the earlier ones."""
        self.solver = open_repeated_solver(self._solver_name)

    @cached_property
    def matrices(self) -> ScenarioMatrices:
        return compiled_plan(self.layout.data(self.count))

    @property
    def first_places(self) -> np.ndarray:
        """Of the first inputs, in y."""
        return self.layout.places[0, self.layout.balances.input_columns]

    def _linear_cost(self, situation: Situation) -> tuple[Array, float]:
        """The price of each entry of y in each scenario, and the constant beside it."""
        layout = self.layout
        rows = self.layout.brief.task.rows
        weights = np.where(rows.roles == PRICE, situation.prices, -1.0 * ((rows.roles == TERM) & (rows.ranges == 0)))
        weights = weights * layout.is_own
        weights[layout.pieces[:1]] = 1
        price = np.tile(weights @ layout.slopes, (self.count, 1))
        balances = layout.balances
        paths = situation.paths[:, :, layout.disturbances]
        for (flow, disturbance, amount), factor in zip(balances.bills, balances.bill_factors, strict=True):
            price[:, layout.places[:, amount]] += (
                factor * paths[..., disturbance - balances.channels] * price[:, layout.places[:, flow]]
            )
        return price, float(weights @ situation.constants)

    def _excess_prices(self, price: Array, weights: Array, fixed: Array) -> tuple[Array, float]:
        """By limit of the whole problem. Also all that a unit can cost over the horizon."""
        layout = self.layout
        limits = self.layout.all_limits
        steepest = np.abs(price).max(axis=0).sum() + weights.sum() + layout.brief.horizon * fixed.sum()
        ranks = np.unique(np.where(limits.betas > 0, limits.priorities, np.inf), return_inverse=True)[1]
        step = min(_PRIORITY_STEP, _PRIORITY_SPAN ** (1 / ranks.max(initial=1).clip(1)))
        sizes = limits.largest(np.abs(layout.slopes[limits.rows]).max(axis=1, initial=0))
        return _EXCESS_PRICE * steepest * step**ranks / np.where(sizes > 0, sizes, 1), float(steepest)

    def _choice_ends(self, situation: Situation) -> Array:
        """Indexed [range, side]. An open end is closed where no order would reach, as large as things are now."""
        layout = self.layout
        brief = layout.brief
        if not layout.choices:
            return np.zeros(0)
        stock_per_step = np.abs(situation.past[-1, : brief.balances.n]).max() / brief.horizon
        flow = np.abs(situation.paths).mean(axis=(0, 1)).max()
        growth = max(flow, stock_per_step, brief.size) / brief.size
        largest_orders = _HORIZONS_IN_AN_ORDER * brief.horizon * brief.rates * growth + brief.packs
        reaches = 2.0 ** np.ceil(np.log2(largest_orders[layout.inputs]))  # so that the matrix seldom changes
        return np.array(
            [
                np.nan_to_num(ends, neginf=-reaches[u], posinf=reaches[u])
                for u, ranges in layout.choices.items()
                for ends in ranges
            ]
        )

    def _whole_columns(self, situation: Situation) -> Indices:
        """Without packs that are small beside the scatter, whose search is long and no better than rounding."""
        layout = self.layout
        integers = self.matrices.base.integers
        if not len(self.matrices.packs):
            return integers
        over_the_lead_time = situation.paths[:, : layout.brief.cover, layout.disturbances].sum(axis=1)
        scatter = over_the_lead_time.std(axis=0).max(initial=0)
        largest_pack = layout.brief.packs[layout.inputs].max()
        return np.setdiff1d(integers, self.matrices.packs) if _OUTGROWN * largest_pack < scatter else integers

    def parameters(self, situation: Situation) -> dict[str, Array]:
        layout = self.layout
        balances = self.layout.balances
        brief = self.layout.brief
        past = situation.past[:, layout.kept]
        paths = situation.paths[:, :, layout.disturbances]
        run = balances.laid_out(past, 0.0, paths)
        run[:, balances.depth, : balances.n] = 0  # x_0 is a variable with equal bounds
        known = balances.pieces_along(run, situation.late[: brief.horizon, layout.inputs])
        errors = situation.errors[:, :, layout.disturbances]
        errors = np.reshape([errors[..., list(group)].sum(axis=-1) for group in layout.errors], (-1, *paths.shape[:2]))
        errors = errors / np.maximum(np.abs(errors).max(axis=1, keepdims=True), np.finfo(float).tiny)
        lowest, highest = np.outer([-np.inf, np.inf], np.ones(layout.signals.size))
        lowest[: balances.n] = highest[: balances.n] = past[-1, : balances.n]
        inputs = layout.places[:, balances.input_columns]
        lowest[inputs] = situation.allowed.lower[:, layout.inputs]
        highest[inputs] = situation.allowed.upper[:, layout.inputs]

        hinges = layout.hinges
        constants = situation.constants
        weights = np.append(hinges.weights, [1.0] * bool(len(layout.pieces)))
        price, constant = self._linear_cost(situation)
        fixed = brief.fixed[layout.inputs]
        excess_prices, steepest = self._excess_prices(price, weights, fixed / brief.rates[layout.inputs])
        price[:, inputs[0]] += _TIE_BREAK * steepest * np.isfinite(lowest[inputs[0]])
        soft, hard = layout.limits
        previous = situation.allowed.previous[layout.inputs]
        return {
            "known": known * np.where(balances.senses, balances.senses, 1),
            "error": np.where(np.abs(errors) > 1e-6, errors, 0).transpose(1, 2, 0),
            "lowest": lowest,
            "highest": highest,
            "cost_shift": np.append(
                hinges.factors * constants[hinges.rows] - hinges.kinks,
                constants[layout.pieces[1:]] - constants[layout.pieces[:1]],
            ),
            "risk_shift": constants[layout.rows_of(soft)],
            "hard_shift": constants[layout.rows_of(hard)],
            "margin": situation.margins[soft],
            "dwell_shift": np.array(
                [-float(not k and layout.choices[u][c][0] == previous[u]) for k, _, u, c in layout.dwells]
            ),
            "price": price,
            "term_weight": weights,
            "choice_end": self._choice_ends(situation),
            "choice_price": np.array([fixed[u] * any(ends) for u, ranges in layout.choices.items() for ends in ranges]),
            "excess_price": excess_prices[soft],
            "breach_price": excess_prices[hard],
            "constant_cost": np.array(constant),
        }

    def trajectories(self, parameters: dict[str, Array], x: Array) -> Array:
        """y of each scenario. A value that nothing reads is as near to 0 as it may be."""
        return np.asarray(
            np.clip(np.append(x, 0.0)[self.matrices.trajectory], parameters["lowest"], parameters["highest"])
        )

    def inputs(self, solved: Solved) -> Array:
        """Indexed [scenario, step, input of this part]."""
        assert solved.answer.x is not None
        y = self.trajectories(solved.parameters, solved.answer.x)
        return np.asarray(y[:, self.layout.places[:, self.layout.balances.input_columns]])

    def solve(self, situation: Situation, seconds: float, is_relaxed: bool = False) -> Solved:
        """Its first input is one that can be ordered. `is_relaxed` takes no variable for a whole number."""
        deadline = time.monotonic() + seconds
        parameters = self.parameters(situation)
        whole = np.zeros(0, dtype=np.intp) if is_relaxed else self._whole_columns(situation)
        answer = self.solver.solve(replace(self.matrices.filled(parameters), integers=whole), seconds)
        solved = Solved(parameters, answer, answer.duals)
        if answer.x is None:
            return solved
        wanted = self.inputs(solved)[0, 0]
        options = [situation.allowed.neighbours(u, value) for u, value in zip(self.layout.inputs, wanted, strict=True)]
        if all(len(own) == 1 for own in options):
            return solved
        tried = (
            self._with_first(solved, first, whole, deadline) for first in self._roundings(situation, wanted, options)
        )
        return min(tried, key=lambda one: one.answer.objective)

    def _roundings(self, situation: Situation, wanted: Array, options: list[list[float]]) -> list[Array]:
        if sum(len(own) > 1 for own in options) <= _MOST_COMPARED:
            return [np.array(first) for first in product(*options)]
        layout = self.layout
        rows = layout.rows_of(layout.limits[1])
        run = layout.balances.roll(
            situation.past[:, layout.kept],
            np.vstack([wanted, wanted + np.eye(len(wanted))])[:, None],
            np.repeat(situation.paths[:1, :1, layout.disturbances], len(wanted) + 1, axis=0),
            situation.late[:, layout.inputs],
        )
        rows = rows[layout.brief.task.rows.stages[rows] == 0]
        first_step = np.hstack(
            [run[:, 1, : layout.balances.n], run[:, 0, layout.balances.n : layout.balances.channels]]
        )
        values = first_step @ layout.slopes[np.ix_(rows, layout.places[0])].T + situation.constants[rows]
        slopes = (values[1:] - values[0]).T
        return [rounded_within(wanted, options, slopes, values[0] - slopes @ wanted)]

    def _with_first(self, solved: Solved, first: Array, whole: Indices, deadline: float) -> Solved:
        """The plan that goes on best from that input. The `whole` columns stay as they were solved."""
        assert solved.answer.x is not None
        parameters = solved.parameters | {name: solved.parameters[name].copy() for name in ("lowest", "highest")}
        parameters["lowest"][self.first_places] = parameters["highest"][self.first_places] = first
        lp = self.matrices.filled(parameters)
        lp.lower[whole] = lp.upper[whole] = np.round(solved.answer.x[whole])
        answer = self.solver.solve(replace(lp, integers=lp.integers[:0]), max(deadline - time.monotonic(), 0.0))
        return Solved(parameters, replace(answer, reason=answer.reason or solved.answer.reason), solved.duals)

    def multipliers(self, duals: Array) -> Array:
        """By row of the task: what a unit of it adds to the cost."""
        layout = self.layout
        found = np.zeros(len(self.layout.slopes))
        for family, limits in zip(("Tail_Bound", "Hard_Limit"), layout.limits, strict=True):
            by_scenario = np.append(duals, 0.0)[self.matrices.rows_of(family)].reshape(self.count, -1)
            found[layout.rows_of(limits)] = -by_scenario.sum(axis=0)
        return found


def rounded_within(wanted: Array, options: list[list[float]], slopes: Array, offsets: Array) -> Array:
    """Each value's nearer option, but for as few as keep slopes . u + offsets <= 0. Those go first that lose least."""
    found = np.array([own[0] for own in options])
    other = np.array([own[-1] for own in options])
    regrets = np.abs(other - wanted) - np.abs(found - wanted)
    tolerance = 1e-9 * (np.abs(slopes) @ np.abs(wanted) + np.abs(offsets))
    while (excess := np.maximum(slopes @ found + offsets - tolerance, 0)).any():
        after = np.maximum((slopes @ found + offsets - tolerance)[:, None] + slopes * (other - found), 0)
        gains = excess.sum() - after.sum(axis=0)
        if not (gains > 0).any():
            break
        best = np.where(gains > 0, regrets / np.maximum(gains, 1e-300), np.inf).argmin()
        found[best] = other[best]
    return found
