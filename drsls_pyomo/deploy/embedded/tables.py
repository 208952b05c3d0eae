"""One loop's numbers, under the names that drsls_loop.c reads. A scalar becomes a macro, and an array a constant."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ...control.handle import Handle
from ...control.runtime import monitors, settings
from ...control.runtime.design import LoopDesign
from ...control.runtime.input_filter import hard_rows
from ...control.runtime.planner import StepPlanner
from ...control.runtime.program import Shape
from ...control.runtime.supervisor import ALARM_BITS, RULES, STATUSES, Rule, Watch
from ...core.curved_rows import MOVES
from ...core.schedule import LARGEST
from ...core.task import HARD, LIMIT, PRICE, SIDE_PAIRS, SIGNS, TERM
from ...support.arrays import Array, Indices

Numbers = dict[str, Any]
_ROLES = [TERM, PRICE, HARD, LIMIT]
_NO_ROW = -1
_OPPOSITES = dict(SIDE_PAIRS) | {high: low for low, high in SIDE_PAIRS}


@dataclass(frozen=True, eq=False)
class Group:
    """A price or one side of a limit: a row for each step."""

    title: str
    rows: Indices
    sign: int = 0
    opposite: int = -1  # the first row of the other side


def groups_of(design: LoopDesign) -> tuple[list[Group], list[Group]]:
    scheduler = design.scheduler
    limits = []
    for table in scheduler.tables:
        sides = scheduler.limits[table]
        for side, columns in sides.items():
            for column, rows in columns.items():
                other = sides.get(_OPPOSITES[side], {}).get(column, [-1])
                limits.append(Group(f"{table}: {side} of {column}", rows, SIGNS[side], int(other[0])))
    return [Group(name, rows) for name, rows in scheduler.priced.items()], limits


def _starts(parts: list[Any]) -> Indices:
    return np.cumsum([0, *map(len, parts)])


def _joined(parts: list[Any], kind: type = float) -> Any:
    return np.concatenate([np.zeros(0), *parts]).astype(kind)


def _sparse(name: str, matrix: Array) -> Numbers:
    rows, columns = np.nonzero(matrix)
    starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
    return {f"{name}_starts": starts, f"{name}_columns": columns, f"{name}_values": matrix[rows, columns]}


def _settings(design: LoopDesign) -> Numbers:
    stated = {name.upper(): value for name, value in asdict(design.settings).items() if name != "ignored"}
    rules = {monitors.SOUND: Rule("ok")} | RULES
    return stated | {
        "LARGEST": LARGEST,
        "LP_TOLERANCE": settings.LP_TOLERANCE,
        "ABSURD": settings.ABSURD,
        "is_ignored": np.isin(list(rules), design.settings.ignored),
        "rule_statuses": np.array([STATUSES.index(rule.status) for rule in rules.values()]),
        "rule_alarms": np.array([ALARM_BITS.get(rule.alarm or state, 0) for state, rule in rules.items()]),
        "rule_unused": np.array([rule.is_unused for rule in rules.values()]),
    }


def _estimator(design: LoopDesign) -> Numbers:
    estimator = design.estimator
    found = {
        "ADAPT": float(design.adapt),
        "REMEMBERS": int(estimator.remembered.any()),
        "centre": estimator.centre,
        "is_load": estimator.loads,
        "is_remembered": estimator.remembered,
    }
    for name in "ABCK":
        found |= _sparse(f"estimator_{name}", getattr(estimator, name))
    return (
        found
        | _sparse("settled", estimator.settled)
        | _sparse("placed", estimator.placed)
        | _sparse("gains", design.gains)
    )


def _watch(design: LoopDesign) -> Numbers:
    watch = Watch(design)
    baseline = design.baseline
    return {
        "MODES": len(baseline.noise),
        "PLAIN_LIMITS": len(watch.limit_rows),
        "mean": baseline.mean,
        "spread": baseline.spread,
        "logged_ends": baseline.ends,
        "logged_anchor": baseline.anchor,
        "noises": baseline.least_noise,
        "roughnesses": baseline.least_roughness,
        "loudest_modes": baseline.least_noise.argmax(axis=0),
        "largest": baseline.largest,
        "resolutions": baseline.resolution,
        "readable": watch.readable,
        "outside_room": watch.outside[1],
        "sharpest": watch.sharpest,
        "lasting_gains": watch.lasting[0],
        "moves": watch.moves,
        "settles": watch.lasting[1],
        "is_tracked": design.tracked,
        "plain_limits": watch.limit_rows,
        "plain_limit_signs": watch.limit_signs.astype(int),
    }


def _curves(design: LoopDesign) -> Numbers:
    curves = design.curves
    columns = [curve.column for curve in design.curves]
    return {
        "KNOTS": max((len(curve.knots) for curve in curves), default=2),
        "curve_of": np.array([columns.index(c) if c in columns else -1 for c in range(len(design.columns))]),
        **{
            f"curve_{part}": _joined([getattr(curve, part) for curve in curves] or [np.zeros(2)])
            for part in ("knots", "values", "slopes", "noise")
        },
    }


def _input_rules(design: LoopDesign) -> Numbers:
    rules = design.input_rules
    (now, slopes, sizes) = hard_rows(design.rows, design.signals, design.input_spread)
    return {
        "HAS_GAPS": int(bool(rules.stated)),
        "EXCLUSIVE_GROUPS": len(rules.exclusive),
        "rates": design.actuators.rate,
        "safe": rules.safe,
        "dwell": rules.dwell,
        "switch_holds": design.switch_holds,
        "least_moves": rules.least_move,
        "levels": _joined(list(rules.levels)),
        "level_starts": _starts(list(rules.levels)),
        "exclusive": _joined(list(rules.exclusive), int),
        "exclusive_starts": _starts(list(rules.exclusive)),
        "hard_rows": now,
        "hard_slopes": slopes,
        "hard_before": design.rows.on_before[now],
        "hard_sizes": sizes,
        "hard_scaled": slopes * design.input_spread / sizes[:, None],
    }


def _rows(design: LoopDesign, groups: list[Group]) -> Numbers:
    rows = design.rows
    size = design.signals.size
    task = _sparse("task", np.hstack([rows.on_before, rows.slopes]))  # the input before comes first in a row
    task["task_columns"] = np.append(size + np.arange(design.m), np.arange(size))[task["task_columns"]]  # and last in y
    in_group = np.full(len(rows), -1)
    nexts = np.arange(len(rows))
    for number, group in enumerate(groups):
        in_group[group.rows], nexts[group.rows[:-1]] = number, group.rows[1:]
    return task | {
        "HAS_INPUT_REFERENCE": int((rows.keys == "R").any()),
        "row_roles": np.array([_ROLES.index(role) for role in rows.roles]),
        "row_columns": rows.columns,
        "row_follows": rows.follows,
        "row_is_move": np.isin(rows.keys, MOVES),
        "row_is_squared": rows.ranges > 0,
        "row_shares": design.tracking_shares,
        "row_groups": in_group,
        "row_nexts": nexts,
        "stated_prices": rows.prices,
        "group_firsts": np.array([group.rows[0] for group in groups], dtype=int),
        "group_signs": np.array([group.sign for group in groups], dtype=int),
        "group_opposites": np.array([group.opposite for group in groups], dtype=int),
    }


def _program(design: LoopDesign) -> Numbers:
    """With the outputs substituted out. The terms are the moves, the inputs themselves, the rows, and the prices."""
    program = design.program
    rows = design.rows
    blocks = design.program.blocks
    planned = design.m * len(blocks.starts)
    units = design.baseline.spread[design.signals.channels]
    priced = np.flatnonzero((rows.roles == PRICE) & (blocks.weights > 0))
    sizes = np.abs(rows.slopes * units)[:, design.n :].max(axis=1)
    sizes[program.rows] = program.row_sizes
    held = np.append(program.rows, priced)
    on_rows = (
        rows.slopes[held] @ design.steering @ blocks.holding(design.signals) * units[-planned:] / sizes[held, None]
    )
    on_inputs = np.vstack([np.eye(planned) - np.eye(planned, k=-design.m), np.eye(planned), on_rows])
    slopes = np.append(np.zeros(planned), (sizes * blocks.weights)[priced] / program.cost_unit)
    straight = [Shape(np.zeros(0), slope) for slope in slopes[:, None]]
    shapes = [*program.moves, *straight[:planned], *program.shapes, *straight[planned:]]
    spans = [np.trim_zeros(term) for term in on_inputs]
    return {
        "block_starts": blocks.starts,
        "blocks_of_steps": blocks.of_steps(design.horizon),
        "row_sizes": sizes,
        "term_rows": np.append(np.full(2 * planned, _NO_ROW), held),
        "term_firsts": (on_inputs != 0).argmax(axis=1),
        "term_starts": _starts(spans),
        "term_slopes": _joined(spans),
        "term_sizes": np.abs(on_inputs).max(axis=1),
        "shape_starts": _starts([shape.slopes for shape in shapes]),
        "shape_kinks": _joined([np.append(shape.kinks, 0) for shape in shapes]),
        "shape_slopes": _joined([shape.slopes for shape in shapes]),
    }


def _bounds(design: LoopDesign, planner: StepPlanner) -> Numbers:
    bounds = planner.bounds
    backoffs = design.backoffs
    own = design.limit_rows
    m = design.m
    owners = bounds[0].owners
    covered = np.flatnonzero(backoffs.covered)
    limits = np.arange(len(design.limits) + 1)
    flat = backoffs.error_factors.reshape(len(backoffs.error_factors), design.n * design.baseline.anchor.size)
    triangle = np.asarray(np.linalg.qr(flat, mode="r")) if flat.any() else flat[:0]
    on_inputs = bounds[0].on_inputs[own][covered]
    heard = max(np.flatnonzero(on_inputs.any(axis=0)).max(initial=0) + 1, m)  # planned inputs that a covered row reads
    return _sparse("on_noise", bounds[0].on_rows[own] * backoffs.near[:, None]) | {
        "LIMITS": len(design.limits),
        "COVERED": len(covered),
        "HEARD": int(heard),
        "FACTORS": len(triangle),
        "IS_SUPPORTED": int(not backoffs.unsupported),
        "limit_starts": np.searchsorted(owners, limits),
        "covered": covered,
        "covered_starts": np.searchsorted(owners[covered], limits),
        "is_earlier": backoffs.earlier,
        "backoff_sources": backoffs.sources,
        "backoff_groups": backoffs.groups,
        "betas": np.array([limit.beta for limit in design.limits], dtype=float),
        "tolerances": design.tolerances,
        "round_offs": settings.LP_TOLERANCE * planner.lp.limit_sizes,
        "on_inputs": on_inputs[:, :heard],
        "error_factors": _joined([row[place:] for place, row in enumerate(triangle)]),
        "allowances": np.array([bound.scenarios.allowance[own, 0] for bound in bounds]),
        "premiums": np.array([bound.premiums[1:] for bound in bounds]),
        "margins": np.array([bound.margins for bound in bounds]),
        "full_margins": np.array([bound.full_margins for bound in bounds]),
        "scatter": np.array([bound.limit_scatter[covered] for bound in bounds]),
        "feedback": np.array([bound.feedback[m:heard].T for bound in bounds]),
    }


def _first(handle: Handle, groups: list[Group]) -> Numbers:
    design = handle.design
    schedule = handle.schedule
    running = {preview.rows.tobytes() for preview in schedule.previews}
    estimator = design.estimator
    remembered = estimator.placed[:, -1] if handle.remembered is None else handle.remembered
    return {
        "REFERENCES_ADVANCE": int(schedule.references_advance),
        "first_reference": schedule.reference(design.horizon),
        "first_offsets": schedule.offsets,
        "first_prices": schedule.prices,
        "first_advancing": np.array([group.rows.tobytes() in running for group in groups], dtype=bool),
        "first_range": np.array([schedule.actuators.lower, schedule.actuators.upper]),
        "first_input": handle.commanded,
        "first_remembered": remembered if estimator.remembered.any() else np.zeros(0),
    }


def design_numbers(handle: Handle) -> tuple[Numbers, Numbers]:
    """The sizes that the header needs, and all the rest."""
    design = handle.design
    planner = handle.planner
    (prices, limits) = groups_of(handle.design)
    found = _settings(design) | _estimator(design) | _watch(design) | _curves(design) | _input_rules(design)
    found |= (
        _rows(design, prices + limits) | _program(design) | _bounds(design, planner) | _first(handle, prices + limits)
    )
    splits = len(found["levels"]) + int(np.count_nonzero(found["least_moves"])) + len(found["exclusive"])
    sizes = {
        "OUTPUTS": design.n,
        "INPUTS": design.m,
        "DISTURBANCES": len(design.disturbances),
        "HORIZON": design.horizon,
        "PRICES": len(prices),
        "GROUPS": len(prices + limits),
        "COLUMNS": len(design.columns),
        "STATES": len(design.estimator.A),
        "TAPS": design.baseline.anchor.size,
        "SIGNALS": design.signals.size,
        "PLANNED": design.m * len(design.program.blocks.starts),
        "ROWS": len(design.rows),
        "LIMIT_ROWS": len(design.backoffs.sources),
        "HARD_ROWS": len(found["hard_rows"]),
        "TERMS": len(found["term_rows"]),
        "LIMIT_SHAPE": 5,  # a limit's term has two kinks and three slopes
        "MOVE_SHAPE": max(len(shape.slopes) for shape in design.program.moves),
        "WINDOWS": planner.bounds[0].feedback.shape[1],
        "CURVES": len(design.curves),
        "LEVELS": len(found["levels"]),
        "BRANCHES": 1 + 2 * min(splits, design.settings.most_branches),  # each LP takes one box, and leaves up to three
    }
    return sizes, found
