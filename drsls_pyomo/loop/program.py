"""Fill the Pyomo models of a step with a problem's data, and compile them."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ..design.sampled_lp import input_reach
from ..errors import InputError
from ..lp.instance import Data, Labels, matrix_data, sparse_data
from ..lp.nearest_lp import nearest_model
from ..lp.plan_lp import CHANGING, plan_model
from ..problem.definition import Problem
from ..core.task import HARD, LIMIT, PIECE, PRICE, TERM, Limit, Rows, square_slopes
from ..solvers.compiled import Compiled
from ..solvers.protocol import Instance
from ..support.arrays import Array, Indices, Mask
from . import settings
from .design import NearestLP, PlanLP
from .gate import hard_rows


def _uneven(count: int) -> Array:
    return np.asarray(1 + settings.UNEVENNESS * np.random.default_rng(0).random(count))


@dataclass(frozen=True, eq=False)
class Layout:
    """What a plan's instance does not say of itself."""

    rows: Indices
    row_sizes: Array
    cost_unit: float
    move_prices: Array

    def compiled(self, instance: Instance) -> tuple[PlanLP, Compiled]:
        form = Compiled.of(instance)
        fixed, signals = form.columns(instance, *CHANGING), form.columns(instance, "Plan")
        moves, excesses = form.columns(instance, "Rise", "Fall"), form.columns(instance, "Excess", "Breach")
        if min(signals.min(), moves.min(), excesses.min(initial=0)) < 0:
            raise InputError(
                "the plan's own variables and rows must stay as they are; add rows in place of fixing them"
            )
        places = fixed, signals, moves, excesses
        terms = self.rows[[term for term, _ in instance.ERROR_PARTS]]
        parts = np.array([form.columns(instance, "Above", "Below"), np.tile(terms, 2)], dtype=np.intp)
        lp = PlanLP(form.matrices, *places, self.rows, self.row_sizes, self.cost_unit, self.move_prices, parts=parts)
        return lp, form


def _move_data(problem: Problem, labels: Labels, spread: Array, reach: Array) -> Data:
    ends = np.minimum(np.append(settings.MOVE_EDGES, np.inf), (problem.actuator_limits.rate / spread)[:, None])
    sizes = list(range(len(settings.MOVE_SLOPES)))
    widths = zip(product(labels.inputs, sizes), np.diff(ends).ravel().tolist(), strict=True)
    finite = {part: width for part, width in widths if width < np.inf}
    return {
        "INPUTS": {None: labels.inputs},
        "MOVE_SIZES": {None: sizes},
        "FINITE_MOVES": {None: list(finite)},
        "move_width": dict(finite),
        "move_price": matrix_data(np.outer(reach, settings.TIE_PRICE * (1 + np.array(sizes))), labels.controls, sizes),
    }


def _plant_data(problem: Problem, labels: Labels, mean: Array, spread: Array) -> Data:
    n, m, future, limits = problem.n, problem.m, labels.signals[problem.n :], problem.actuator_limits
    equations = problem.model.lifted(problem.horizon)[0] * spread[problem.signals.channels]
    support, taps = sparse_data(equations[:, n:] / np.tile(spread[:n], problem.horizon)[:, None], labels.noises, future)
    data: Data = {
        "STATES": {None: labels.states},
        "SIGNALS": {None: future},
        "CONTROLS": {None: labels.controls},
        "NOISES": {None: labels.noises},
        "TAP_SUPPORT": support,
        "tap": taps,
    }
    for inputs, values, limit in (
        ("BOUNDED_BELOW", "lowest", limits.lower),
        ("BOUNDED_ABOVE", "highest", limits.upper),
    ):
        levels = (limit - mean[n : n + m]) / spread[n : n + m]
        data[values] = {u: float(level) for u, level in zip(labels.inputs, levels, strict=True) if np.isfinite(level)}
        data[inputs] = {None: list(data[values])}
    return data


def _term_data(terms: Indices, scatter: Array, ranges: Array) -> Data:
    """The parts of each term's size, whose slopes rise to 1. `scatter` and `ranges` are in the rows' own units."""
    shares = settings.ERROR_SHARES
    widths: dict[tuple[int, int], float] = {}
    slopes: dict[tuple[int, int], float] = {}
    for term in terms.tolist():
        if ranges[term]:
            edges, rising = ranges[term] * settings.PLAN_KNOTS, square_slopes(settings.PLAN_KNOTS) / 2
        else:
            edges = np.append(0, np.quantile(np.abs(scatter[term]), shares[1:]))
            rising = np.append((shares[:-1] + shares[1:]) / 2, 1.0)
        widths |= {(term, part): width for part, width in enumerate(np.diff(edges).tolist())}
        slopes |= {(term, part): slope for part, slope in enumerate(rising.tolist())}
    return {
        "ERROR_PARTS": {None: list(slopes)},
        "FINITE_ERRORS": {None: list(widths)},
        "error_width": widths,
        "error_slope": slopes,
    }


def _priority_factors(limits: tuple[Limit, ...]) -> Array:
    """By limit, and then 1 for the rows that belong to none."""
    distinct, ranks = np.unique([limit.priority for limit in limits], return_inverse=True)
    step = min(settings.PRIORITY_STEP, settings.PRIORITY_SPAN ** (1 / max(len(distinct) - 1, 1)))
    return np.append(step**ranks, 1.0)


def plan_instance(
    problem: Problem, rows: Rows, limits: tuple[Limit, ...], scatter: Array, distance_weights: Array, steerable: Mask
) -> tuple[Instance, Layout]:
    """With no charge on moves yet. `scatter` is each row's about its planned value, indexed [row, window]."""
    assert problem.trajectories is not None
    n, T, labels, (mean, spread, _) = problem.n, problem.horizon, Labels(problem), problem.trajectories.moments
    future, units = labels.signals[n:], spread[problem.signals.channels][n:]
    held = np.flatnonzero(rows.slopes[:, n:].any(axis=1) & (rows.roles != PRICE))
    own, numbers = rows.take(held), np.arange(len(held))
    slopes, prices = own.slopes[:, n:] * units, rows.prices @ rows.slopes[:, n:] * units
    sizes, is_limit = np.abs(slopes).max(axis=1), own.roles == LIMIT
    steepest = sizes * own.steepest
    unit = max(steepest[own.in_cost].max(initial=0), np.abs(prices).max()) or 1.0  # of the cost
    for_limits = np.where(
        steerable[held], settings.EXCESS_PRICE * T * _priority_factors(limits)[own.owners], settings.DOUBTFUL_PRICE
    )
    weights = np.where(is_limit, for_limits, steepest / unit) * np.where(own.roles == PIECE, 1, _uneven(len(held)))

    support, entries = sparse_data(slopes / sizes[:, None], numbers.tolist(), future)
    on_distances = (distance_weights[held, n:] * units / sizes[:, None])[is_limit]
    distance_support, distance_entries = sparse_data(on_distances, numbers[is_limit].tolist(), future)
    input_spread = spread[n : n + problem.m]
    reach = np.tile(input_reach(problem) * input_spread / unit, T) * _uneven(T * problem.m)
    data = _plant_data(problem, labels, mean, spread) | _move_data(problem, labels, input_spread, reach)
    data |= _term_data(numbers[own.roles == TERM], scatter[held] / sizes[:, None], own.ranges / sizes)
    sets = {"TERMS": TERM, "COST_PIECES": PIECE, "HARD_LIMITS": HARD, "LIMIT_PIECES": LIMIT}
    data |= {name: {None: numbers[own.roles == role].tolist()} for name, role in sets.items()}
    data |= {
        "ROW_SUPPORT": support,
        "slope": entries,
        "weight": dict(enumerate(weights.tolist())),
        "price": dict(zip(future, (prices / unit).tolist(), strict=True)),
        "cost_unit": {None: float(unit)},
        "WEIGHED": {None: sorted({signal for read in distance_support.values() for signal in read})},
        "DISTANCE_SUPPORT": distance_support,
        "distance_weight": distance_entries,
    }
    move_prices = np.tile(np.outer(reach, settings.MOVE_SLOPES).ravel(), 2)
    return plan_model().create_instance({None: data}), Layout(held, sizes, float(unit), move_prices)


def nearest_lp(problem: Problem, rows: Rows) -> NearestLP | None:
    assert problem.trajectories is not None
    spread = problem.trajectories.moments[1][problem.n : problem.n + problem.m]
    _, slopes, sizes = hard_rows(rows, problem.signals, spread)
    if not len(slopes):
        return None
    inputs, numbers = Labels(problem).inputs, list(range(len(slopes)))
    scaled = matrix_data(slopes * spread / sizes[:, None], numbers, inputs)
    instance = nearest_model().create_instance(
        {None: {"INPUTS": {None: inputs}, "ROWS": {None: numbers}, "slope": scaled}}
    )
    form = Compiled.of(instance)
    places = form.columns(instance, "Input"), form.columns(instance, "Wanted", "Offset")
    return NearestLP(form.matrices, *places, form.columns(instance, "Above", "Below").reshape(2, -1))
