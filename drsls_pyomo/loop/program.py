"""Fill the Pyomo model of a plan with a problem's data, and compile it."""

from itertools import product

import numpy as np

from ..design.sampled_design import input_reach
from ..model.instance import Data, Labels, matrix_data, sparse_data
from ..model.plan_lp import CHANGING, plan_model
from ..problem.definition import Problem
from ..solvers.compiled import compiled
from ..support.arrays import Array
from .blueprint import COST_PIECE, TERM, PlanLP, Rows

# Where the price of a move rises, in the input's logged standard deviations. The first part is all but free, so
# that no error is too small to be worked off.
_MOVE_EDGES = np.array([0.0, 0.01, 0.05, 0.15, 0.4, 1.0, 2.0])
_TIE_PRICE = 1e-4  # of that first part, as a share of what an input can do to the cost
_EXCESS_PRICE = 1000  # for each step of the horizon, as a multiple of the heaviest term's weight
_UNEVENNESS = 1e-3  # prices are made to differ by up to this share, so that only one plan is the best


def _uneven(*shape: int) -> Array:
    return np.asarray(1 + _UNEVENNESS * np.random.default_rng(0).random(shape))


def _move_data(problem: Problem, labels: Labels, spread: Array, charge: float, unit: float) -> Data:
    """The price is charge * reach * move^2, as straight pieces."""
    ends = np.append(_MOVE_EDGES, np.inf)
    widths = np.diff(np.minimum(ends, (problem.limits.rate / spread)[:, None]))
    slopes = charge * (_MOVE_EDGES + np.append(_MOVE_EDGES[1:], 2 * _MOVE_EDGES[-1]))
    slopes[0] = 0
    slopes += _TIE_PRICE * (1 + np.arange(len(slopes)))
    reach = np.tile(input_reach(problem) * spread / unit, problem.horizon)
    sizes = list(range(len(slopes)))
    finite = {
        part: width
        for part, width in zip(product(labels.inputs, sizes), widths.ravel().tolist(), strict=True)
        if width < np.inf
    }
    return {
        "INPUTS": {None: labels.inputs},
        "MOVE_SIZES": {None: sizes},
        "FINITE_MOVES": {None: list(finite)},
        "move_width": dict(finite),
        "move_price": matrix_data(np.outer(reach * _uneven(len(reach)), slopes), labels.controls, sizes),
    }


def _plant_data(problem: Problem, labels: Labels, mean: Array, spread: Array) -> Data:
    n, m, future = problem.n, problem.m, labels.signals[problem.n :]
    equations = problem.model.lifted(problem.horizon)[0] * spread[problem.signals.channels]
    support, taps = sparse_data(
        equations[:, n:] / np.tile(spread[:n], problem.horizon)[:, None], labels.noises, future
    )
    data: Data = {
        "SIGNALS": {None: future},
        "CONTROLS": {None: labels.controls},
        "NOISES": {None: labels.noises},
        "TAP_SUPPORT": support,
        "tap": taps,
    }
    for inputs, values, limit in (
        ("BOUNDED_BELOW", "lowest", problem.limits.lower),
        ("BOUNDED_ABOVE", "highest", problem.limits.upper),
    ):
        levels = (limit - mean[n : n + m]) / spread[n : n + m]
        data[values] = {
            u: float(level) for u, level in zip(labels.inputs, levels, strict=True) if np.isfinite(level)
        }
        data[inputs] = {None: list(data[values])}
    return data


def plan_lp(problem: Problem, rows: Rows, distance_weights: Array, move_charge: float) -> PlanLP:
    assert problem.trajectories is not None
    n, labels, (mean, spread, _) = problem.n, Labels(problem), problem.trajectories.moments
    future, units = labels.signals[n:], spread[problem.signals.channels][n:]
    held = np.flatnonzero(rows.slopes[:, n:].any(axis=1))
    slopes, owners = rows.slopes[held, n:] * units, rows.owners[held]
    sizes, limits = np.abs(slopes).max(axis=1), owners >= 0
    unit = sizes[~limits].max(initial=0) or 1.0  # of the cost
    weights = np.where(limits, _EXCESS_PRICE * problem.horizon, sizes / unit)
    weights = np.where(owners == COST_PIECE, weights, weights * _uneven(len(held)))

    numbers = np.arange(len(held))
    support, entries = sparse_data(slopes / sizes[:, None], numbers.tolist(), future)
    on_distances = (distance_weights[held, n:] * units / sizes[:, None])[limits]
    distance_support, distance_entries = sparse_data(on_distances, numbers[limits].tolist(), future)
    data = _plant_data(problem, labels, mean, spread) | _move_data(
        problem, labels, spread[n : n + problem.m], move_charge, unit
    )
    data |= {
        "TERMS": {None: numbers[owners == TERM].tolist()},
        "COST_PIECES": {None: numbers[owners == COST_PIECE].tolist()},
        "LIMIT_PIECES": {None: numbers[limits].tolist()},
        "ROW_SUPPORT": support,
        "slope": entries,
        "weight": dict(enumerate(weights.tolist())),
        "WEIGHED": {None: sorted({signal for read in distance_support.values() for signal in read})},
        "DISTANCE_SUPPORT": distance_support,
        "distance_weight": distance_entries,
    }
    instance = plan_model().create_instance({None: data})
    changing = [variable for name in CHANGING for variable in instance.component(name).values()]
    matrices, (fixed, signals) = compiled(instance, changing, instance.Plan.values())
    return PlanLP(matrices, fixed, signals, held, sizes)
