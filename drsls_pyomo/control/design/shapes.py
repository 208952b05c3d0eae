"""From a task to the program of one step."""

import numpy as np

from ...core.task import HARD, LIMIT, PIECE, PRICE, SIDED, TERM, Limit, Rows, Task, square_slopes
from ...support.arrays import Array
from ..runtime.blocks import Blocks
from ..runtime.program import Shape, StepProgram
from .reach import Reach

# A move is cut into parts: where each begins, in spreads, and its share of the charge. The first is all but free, so
# that no error is too small to be worked off. The last has a constant price, so that a large change of the set point
# is not slowed down.
_MOVE_EDGES = np.array([0.0, 0.005, 0.1])
_MOVE_SHARES = np.array([0.0, 0.5, 1.0])
# The mean of abs(z + s) over a term's scatter s has the slope P(abs(s) < z). It is cut at these quantiles of abs(s).
# This rounding is what keeps the loop from chasing noise.
_ERROR_SHARES = np.array([0.0, 0.3, 0.6, 0.85])
# Against a price, the best plan lies at some quantile of the scatter itself, so that is followed closely.
_PRICED_SHARES = np.concatenate([[0.0, 0.01, 0.025], np.linspace(0.05, 0.95, 13), [0.975, 0.99, 1.0]])
# A plan follows a square more closely than its certificate does, since within one straight piece two equal rooms
# have no reason to share. These knots are 6 % apart, from 1 % of the range on.
_SQUARE_KNOTS = np.concatenate([[0.0], 2.0 ** np.arange(-11, -7), 1.06 ** np.arange(-79.0, 1)])
_TIE_PRICE = 1e-5  # on each part of a move, as a share of what an input can do to the cost: of equal plans, the calmest
_UNEVENNESS = 1e-3  # prices differ by up to this share, by a fixed seed, so that every solver finds the same plan
_SLACK_PRICE = 1000  # of eating a back-off: for each step of the horizon, as a multiple of the heaviest term's weight
_BREACH_PRICE = 10  # a plan that is itself past a limit pays this many times more on top
_ROOM_PRICE = 3  # so it is kept as calmly as a set point is, and not by kicks
_DOUBTFUL_PRICE = 2  # within the dead time, a limit still outweighs the set point, but is not forced
_PRIORITY_STEP, _PRIORITY_SPAN = 1e3, 1e6  # between two priorities, and between all: more would drown in round-off

_WEAKEST_REACH = 0.01  # of the strongest input's


def _uneven(count: int) -> Array:
    return np.asarray(1 + _UNEVENNESS * np.random.default_rng(0).random(count))


def _priority_factors(limits: tuple[Limit, ...]) -> Array:
    """By limit, and then 1 for the rows that belong to none."""
    distinct, ranks = np.unique([limit.priority for limit in limits], return_inverse=True)
    factors = min(_PRIORITY_STEP, _PRIORITY_SPAN ** (1 / max(len(distinct) - 1, 1))) ** ranks
    return np.append(factors, 1.0)


def _rounded(scatter: Array) -> Shape:
    edges = np.append(0, np.quantile(np.abs(scatter), _ERROR_SHARES[1:]))
    return Shape.symmetric(edges, np.append((_ERROR_SHARES[:-1] + _ERROR_SHARES[1:]) / 2, 1.0))


def _against_price(scatter: Array, tilt: float) -> Shape:
    """The mean of abs(z + s), exact at its kinks. One lies where its slope meets a price of `tilt`."""
    best = np.clip((1 - tilt) / 2, 0, 1)
    shares = np.unique(np.append(_PRICED_SHARES[np.abs(_PRICED_SHARES - best) > _PRICED_SHARES[1] / 2], best))
    slopes = np.concatenate([[-1.0], shares[:-1] + shares[1:] - 1, [1.0]])
    return Shape(np.quantile(-scatter, shares), slopes)


def _tilts(rows: Rows) -> Array:
    """For each term on one value, the price on that value over the term's own weight. NaN where it has none."""
    prices = (rows.prices @ rows.slopes)[rows.last_places]
    is_priced = (
        (rows.roles == TERM) & (np.count_nonzero(rows.slopes, axis=1) == 1) & ((prices != 0) | (rows.keys == SIDED))
    )
    return np.where(is_priced, prices / np.where(is_priced, rows.leads, 1), np.nan)


def move_reach(task: Task, steering: Array, spread: Array) -> Array:
    """By input: the most that a move of one spread at one step can do to the cost."""
    rows = task.rows
    m = task.signals.m
    weights = np.where(rows.roles == PRICE, np.abs(rows.prices), rows.steepest * rows.in_cost)
    reach = (weights @ np.abs(rows.slopes @ steering)).reshape(-1, m).max(axis=0) * spread
    return np.asarray(np.maximum(reach, _WEAKEST_REACH * (reach.max() or 1)))


def move_shapes(task: Task, blocks: Blocks, reach: Array, spread: Array, charges: Array) -> tuple[Shape, ...]:
    """`reach` is in the cost's unit, and `charges` are by input. The rate limit is a wall."""
    m = task.signals.m
    shapes = []
    prices = np.outer(charges, _MOVE_SHARES) + _TIE_PRICE * (1 + np.arange(len(_MOVE_SHARES)))
    for place, uneven in enumerate(_uneven(m * len(blocks.starts)).tolist()):
        most = min(task.actuators.rate[place % m] / spread[place % m], np.inf)
        edges = np.minimum(_MOVE_EDGES, most)
        slopes = uneven * reach[place % m] * prices[place % m]
        if most < np.inf:
            edges = np.append(edges, most)
            slopes = np.append(slopes, np.inf)
        shapes.append(Shape.symmetric(edges, slopes))
    return tuple(shapes)


def step_program(
    task: Task,
    blocks: Blocks,
    spread: Array,
    steering: Array,
    equations: Array,
    scatter: Array,
    reach: Reach,
    charges: Array,
) -> StepProgram:
    """`scatter` is each row's about its planned value, indexed [row, window], and `spread` each column's."""
    rows = task.rows
    n = task.signals.n
    T = task.signals.horizon
    units = spread[task.signals.channels][n:]
    held = np.flatnonzero(rows.slopes[:, n:].any(axis=1) & (rows.roles != PRICE) & (blocks.weights > 0))
    own = rows.take(held)
    sizes = np.abs(rows.slopes[held, n:] * units).max(axis=1)
    steepest = sizes * own.steepest
    unit = max(steepest[own.in_cost].max(initial=0), np.abs(rows.prices @ rows.slopes[:, n:] * units).max()) or 1.0
    for_limits = np.where(
        reach.steerable[held], _SLACK_PRICE * T * _priority_factors(task.limits)[own.owners], _DOUBTFUL_PRICE
    )
    # Where a set point pulls an output to its limit, the later steps' back-off only has to outweigh that pull.
    pulls = np.abs(rows.slopes * rows.steepest[:, None])[rows.keys == "Q"].sum(axis=0)[n:] * units / unit
    is_room = ~reach.covered[held] & reach.steerable[held] & np.isin(own.keys, ("lower", "upper")) & ~rows.prices.any()
    for_room = _ROOM_PRICE * pulls[own.last_places - n] * _priority_factors(task.limits)[own.owners]
    for_room = np.where(is_room & (for_room > 0), np.maximum(for_room, _ROOM_PRICE), np.inf)
    tilts = _tilts(rows)[held]
    is_exact = (own.roles == PIECE) | ~np.isnan(tilts)  # a price has to meet these as stated
    weights = np.where(own.roles == LIMIT, for_limits, steepest / unit) * np.where(is_exact, 1, _uneven(len(held)))
    weights *= blocks.weights[held]

    def shape_of(place: int) -> Shape:
        role = own.roles[place]
        size = sizes[place]
        if role == HARD:
            return Shape(np.zeros(1), np.array([0, np.inf]))
        if own.of_actuators[place]:  # only reported: their back-offs would pin this step's input
            return Shape(np.zeros(2), np.zeros(3))
        if role == LIMIT:
            return Shape(np.zeros(2), np.array([0.0, min(for_room[place] / for_limits[place], 1), 1 + _BREACH_PRICE]))
        if role == PIECE:  # only the largest of these counts
            return Shape(np.zeros(0), np.ones(1))
        if own.ranges[place]:
            return Shape.symmetric(own.ranges[place] / size * _SQUARE_KNOTS, square_slopes(_SQUARE_KNOTS) / 2)
        values = scatter[held[place]] / size
        return _rounded(values) if np.isnan(tilts[place]) else _against_price(values, tilts[place])

    shapes = tuple(
        Shape(one.kinks, weight * one.slopes)
        for one, weight in zip(map(shape_of, range(len(held))), weights, strict=True)
    )
    input_spread = spread[n : n + task.signals.m]
    moves = move_shapes(task, blocks, move_reach(task, steering, input_spread) / unit, input_spread, charges)
    return StepProgram(equations, moves, held, sizes, shapes, float(unit), blocks)
