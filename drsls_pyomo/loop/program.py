"""Fill the Pyomo model of a plan with a problem's data, and compile it."""

from itertools import product

import numpy as np

from ..design.sampled_lp import input_reach
from ..model.instance import Data, Labels, matrix_data, sparse_data
from ..model.plan_lp import CHANGING, plan_model
from ..problem.definition import Problem
from ..solvers.compiled import compiled
from ..support.arrays import Array, Mask
from .blueprint import COST_PIECE, TERM, PlanLP, Rows

# The parts of a move: where each begins, in the input's logged standard deviations, and its share of the charge.
# The first is all but free, so that no error is too small to be worked off. The last has a constant price, so
# that a large change of the set point is not slowed down.
_MOVE_EDGES, _MOVE_SLOPES = np.array([0.0, 0.005, 0.1]), np.array([0.0, 0.5, 1.0])
# The mean of abs(z + s) over a term's spread s has the slope P(abs(s) < z). It is cut at these quantiles of abs(s).
# This rounding is what keeps the loop from chasing noise.
_ERROR_SHARES = np.array([0.0, 0.3, 0.6, 0.85])
_ERROR_SLOPES = np.append((_ERROR_SHARES[:-1] + _ERROR_SHARES[1:]) / 2, 1.0)
_TIE_PRICE = 1e-5  # added to each part of a move, as a share of what an input can do to the cost
_EXCESS_PRICE = 1000  # for each step of the horizon, as a multiple of the heaviest term's weight
# Where the input's effect on a row may be noise, the limit still outweighs the set point, but is not forced.
_DOUBTFUL_PRICE = 2
_UNEVENNESS = 1e-3  # prices are made to differ by up to this share, so that only one plan is the best


def _uneven(*shape: int) -> Array:
    return np.asarray(1 + _UNEVENNESS * np.random.default_rng(0).random(shape))


def _move_data(problem: Problem, labels: Labels, spread: Array, charge: float, unit: float) -> Data:
    ends = np.append(_MOVE_EDGES, np.inf)
    widths = np.diff(np.minimum(ends, (problem.limits.rate / spread)[:, None]))
    slopes = charge * _MOVE_SLOPES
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
    support, taps = sparse_data(equations[:, n:] / np.tile(spread[:n], problem.horizon)[:, None], labels.noises, future)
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
        data[values] = {u: float(level) for u, level in zip(labels.inputs, levels, strict=True) if np.isfinite(level)}
        data[inputs] = {None: list(data[values])}
    return data


def plan_lp(
    problem: Problem, rows: Rows, spreads: Array, distance_weights: Array, steerable: Mask, move_charge: float
) -> PlanLP:
    assert problem.trajectories is not None
    n, labels, (mean, spread, _) = problem.n, Labels(problem), problem.trajectories.moments
    future, units = labels.signals[n:], spread[problem.signals.channels][n:]
    held = np.flatnonzero(rows.slopes[:, n:].any(axis=1))
    slopes, owners = rows.slopes[held, n:] * units, rows.owners[held]
    sizes, limits = np.abs(slopes).max(axis=1), owners >= 0
    unit = sizes[~limits].max(initial=0) or 1.0  # of the cost
    weights = np.where(
        limits, np.where(steerable[held], _EXCESS_PRICE * problem.horizon, _DOUBTFUL_PRICE), sizes / unit
    )
    weights = np.where(owners == COST_PIECE, weights, weights * _uneven(len(held)))

    numbers = np.arange(len(held))
    support, entries = sparse_data(slopes / sizes[:, None], numbers.tolist(), future)
    on_distances = (distance_weights[held, n:] * units / sizes[:, None])[limits]
    distance_support, distance_entries = sparse_data(on_distances, numbers[limits].tolist(), future)
    parts = list(range(len(_ERROR_SHARES)))
    sizes_of_terms = np.abs(spreads[held] / sizes[:, None])[owners == TERM]
    widths = np.diff(np.quantile(sizes_of_terms, _ERROR_SHARES[1:], axis=1).T, prepend=0)
    data = _plant_data(problem, labels, mean, spread) | _move_data(
        problem, labels, spread[n : n + problem.m], move_charge, unit
    )
    data |= {
        "TERMS": {None: numbers[owners == TERM].tolist()},
        "COST_PIECES": {None: numbers[owners == COST_PIECE].tolist()},
        "LIMIT_PIECES": {None: numbers[limits].tolist()},
        "ERROR_SIZES": {None: parts},
        "error_width": matrix_data(widths, numbers[owners == TERM].tolist(), parts[:-1]),
        "error_slope": dict(enumerate(_ERROR_SLOPES.tolist())),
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
