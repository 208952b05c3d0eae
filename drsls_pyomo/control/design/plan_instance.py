"""Fill the Pyomo models of a step from its program, and compile them."""

from itertools import product

import numpy as np

from ...core.task import HARD, LIMIT, PIECE, TERM, Task
from ...errors import InputError
from ...sls.lp.instance import Data, Label, Labels, matrix_data, sparse_data
from ...sls.lp.nearest_lp import nearest_model
from ...sls.lp.plan_lp import CHANGING, plan_model
from ...solvers.compiled import Compiled
from ...solvers.protocol import Instance
from ...support.arrays import Array
from ..runtime.input_filter import hard_rows
from ..runtime.program import NearestLP, PlanLP, StepProgram

_ROUND_OFF = 1e-9  # of an equation's largest tap, which HiGHS would drop anyway


def compiled(instance: Instance, program: StepProgram) -> tuple[PlanLP, Compiled]:
    form = Compiled.of(instance)
    fixed = form.columns(instance, *CHANGING)
    signals = form.columns(instance, "Plan")
    moves = form.columns(instance, "Rise", "Fall")
    excesses = form.columns(instance, "Excess", "Breach")
    if min(signals.min(), moves.min(), excesses.min(initial=0)) < 0:
        raise InputError("the plan's own variables and rows must stay as they are; add rows in place of fixing them")
    terms = program.rows[[term for term, _, _ in instance.ERROR_PARTS]]
    parts = np.array([form.columns(instance, "Part"), terms], dtype=np.intp)
    return PlanLP(form.matrices, fixed, signals, moves, excesses, parts), form


def _plant_data(task: Task, program: StepProgram, forced: Array, mean: Array, spread: Array) -> Data:
    signals = task.signals
    labels = Labels(task.signals)
    blocks = program.blocks
    n = signals.n
    entries = blocks.entries(signals)
    future = [labels.signals[n + entry] for entry in entries]
    noises = [labels.noises[entry] for entry in blocks.outputs]
    units = spread[signals.channels][n + entries]
    equations = blocks.on_entries(np.hstack([program.equations, -program.equations @ forced]), signals, forced)
    equations = equations * units / units[: len(noises), None]
    equations[np.abs(equations) < _ROUND_OFF] = 0
    support, taps = sparse_data(equations, noises, future)
    data: Data = {
        "STATES": {None: labels.states},
        "INPUTS": {None: labels.inputs},
        "SIGNALS": {None: future},
        "CONTROLS": {None: future[len(noises) :]},
        "BLOCKS": {None: blocks.starts.tolist()},
        "NOISES": {None: noises},
        "TAP_SUPPORT": support,
        "tap": taps,
    }
    for inputs, values, limit in (
        ("BOUNDED_BELOW", "lowest", task.actuators.lower),
        ("BOUNDED_ABOVE", "highest", task.actuators.upper),
    ):
        levels = (limit - mean[n : n + signals.m]) / spread[n : n + signals.m]
        data[values] = {u: float(level) for u, level in zip(labels.inputs, levels, strict=True) if np.isfinite(level)}
        data[inputs] = {None: list(data[values])}
    return data


def _move_data(program: StepProgram, controls: list[Label]) -> Data:
    parts = {
        (*control, size): part
        for control, shape in zip(controls, program.moves, strict=True)
        for size, part in enumerate(shape.parts(1))
    }
    return {
        "MOVE_SIZES": {None: sorted({size for _, _, size in parts})},
        "move_width": {place: width for place, (width, _) in parts.items()},
        "move_price": {place: price for place, (_, price) in parts.items()},
    }


def _term_data(program: StepProgram, terms: list[int]) -> Data:
    parts = {
        (term, side, size): part
        for term, side in product(terms, (1, -1))
        for size, part in enumerate(program.shapes[term].parts(side))
    }
    return {
        "ERROR_PARTS": {None: list(parts)},
        "pivot": {term: program.shapes[term].pivot for term in terms},
        "error_width": {place: width for place, (width, _) in parts.items()},
        "error_price": {place: price for place, (_, price) in parts.items()},
    }


def plan_instance(
    task: Task, program: StepProgram, forced: Array, mean: Array, spread: Array, distance_weights: Array
) -> Instance:
    """`distance_weights` are a proof's, by row."""
    signals = task.signals
    rows = task.rows
    blocks = program.blocks
    sizes = program.row_sizes[:, None]
    data = _plant_data(task, program, forced, mean, spread)
    future = data["SIGNALS"][None]

    def scaled(slopes: Array) -> Array:
        """From slopes on y."""
        in_spreads = spread[signals.channels][signals.n + blocks.entries(signals)]
        return np.asarray(blocks.on_entries(slopes[..., signals.n :], signals, forced) * in_spreads)

    sets = {"TERMS": TERM, "COST_PIECES": PIECE, "HARD_LIMITS": HARD, "LIMIT_PIECES": LIMIT}
    members = {name: np.flatnonzero(rows.roles[program.rows] == role).tolist() for name, role in sets.items()}
    limits = members["LIMIT_PIECES"]
    support, entries = sparse_data(scaled(rows.slopes[program.rows]) / sizes, list(range(len(sizes))), future)
    distance_support, distance_entries = sparse_data(
        (scaled(distance_weights[program.rows]) / sizes)[limits], limits, future
    )
    data |= _move_data(program, data["CONTROLS"][None]) | _term_data(program, members["TERMS"])
    data |= {name: {None: own} for name, own in members.items()}
    data |= {
        "ROW_SUPPORT": support,
        "slope": entries,
        "piece_weight": {row: float(program.shapes[row].slopes[0]) for row in members["COST_PIECES"]},
        "excess_price": {row: float(program.shapes[row].slopes[1]) for row in limits},
        "breach_price": {row: float(np.diff(program.shapes[row].slopes)[1]) for row in limits},
        "price": dict(
            zip(future, (scaled(rows.prices * blocks.weights @ rows.slopes) / program.cost_unit).tolist(), strict=True)
        ),
        "cost_unit": {None: program.cost_unit},
        "WEIGHED": {None: sorted({signal for read in distance_support.values() for signal in read})},
        "DISTANCE_SUPPORT": distance_support,
        "distance_weight": distance_entries,
    }
    return plan_model().create_instance({None: data})


def nearest_lp(task: Task, spread: Array, scripted: Array | None = None) -> NearestLP | None:
    """`spread` is the inputs'."""
    _, slopes, sizes = hard_rows(task.rows, task.signals, spread, scripted)
    if not len(slopes):
        return None
    inputs = Labels(task.signals).inputs
    numbers = list(range(len(slopes)))
    scaled = matrix_data(slopes * spread / sizes[:, None], numbers, inputs)
    instance = nearest_model().create_instance(
        {None: {"INPUTS": {None: inputs}, "ROWS": {None: numbers}, "slope": scaled}}
    )
    form = Compiled.of(instance)
    places = form.columns(instance, "Input"), form.columns(instance, "Wanted", "Offset")
    return NearestLP(form.matrices, *places, form.columns(instance, "Above", "Below").reshape(2, -1), scripted)
