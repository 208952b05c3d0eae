"""One loop's numbers, under the names that drsls_loop.c reads. A scalar becomes a macro, and an array a constant."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..loop import settings
from ..loop.design import LoopDesign
from ..loop.gate import hard_rows
from ..loop.plan_bound import PlanBound
from ..loop.planner import Planner
from ..loop.schedule import Schedule, Scheduler
from ..core.curved_rows import MOVES
from ..core.task import HARD, LIMIT, PRICE, SIDE_PAIRS, SIGNS, TERM
from ..support.arrays import Array, Indices
from .condense import Condensed

Numbers = dict[str, Any]
_ROLES = [TERM, PRICE, HARD, LIMIT]
_TAIL_EDGES = np.linspace(0, 1, 13) ** 2  # shares of a tail, closer where it is steep
_OPPOSITES = dict(SIDE_PAIRS) | {high: low for low, high in SIDE_PAIRS}


@dataclass(frozen=True, eq=False)
class Group:
    """A price or one side of a limit: a row for each step."""

    title: str
    rows: Indices
    sign: int = 0
    opposite: int = -1  # the first row of the other side


def groups_of(design: LoopDesign) -> tuple[list[Group], list[Group]]:
    scheduler, limits = Scheduler(design), []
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


def _plant(design: LoopDesign) -> Numbers:
    baseline, curves, rules = design.baseline, design.curves, design.input_rules
    columns = [curve.column for curve in curves]
    return {
        "ADAPT": float(design.adapt),
        "MOVE_CHARGE": float(design.move_charge),
        "MODES": len(baseline.noise),
        "KNOTS": max((len(curve.knots) for curve in curves), default=2),
        "taps": design.plant.taps,
        "gains": design.gains,
        "mean": baseline.mean,
        "spread": baseline.spread,
        "logged_residual": baseline.residual,
        "logged_anchor": baseline.anchor,
        "noises": baseline.least_noise,
        "largest": baseline.largest,
        "rarely_repeats": baseline.rarely_repeats,
        "sensors": design.sensors,
        "rates": design.actuators.rate,
        "safe": rules.safe,
        "dwell": rules.dwell,
        "levels": _joined(list(rules.levels)),
        "level_starts": _starts(list(rules.levels)),
        "curve_of": np.array([columns.index(c) if c in columns else -1 for c in range(len(baseline.mean))]),
        **{
            f"curve_{part}": _joined([getattr(curve, part) for curve in curves] or [np.zeros(2)])
            for part in ("knots", "values", "slopes", "noise")
        },
    }


def _rows(design: LoopDesign, groups: list[Group]) -> Numbers:
    rows, size, m = design.rows, design.signals.size, design.m
    whole = np.hstack([rows.on_before, rows.slopes])  # the input before comes first in a row, and last in y
    entries, places = [np.flatnonzero(row) for row in whole], np.append(size + np.arange(m), np.arange(size))
    in_group, nexts = np.full(len(rows), -1), np.arange(len(rows))
    for number, group in enumerate(groups):
        in_group[group.rows], nexts[group.rows[:-1]] = number, group.rows[1:]
    now, slopes, sizes = hard_rows(rows, design.signals, design.input_spread)
    return {
        "HAS_INPUT_REFERENCE": int((rows.keys == "R").any()),
        "row_starts": _starts(entries),
        "entry_places": _joined([places[own] for own in entries], int),
        "entry_slopes": _joined([row[own] for row, own in zip(whole, entries, strict=True)]),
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
        "hard_rows": now,
        "hard_slopes": slopes,
        "hard_before": rows.on_before[now],
        "hard_sizes": sizes,
        "hard_scaled": slopes * design.input_spread / sizes[:, None],
    }


def _program(design: LoopDesign) -> Numbers:
    condensed, rows = Condensed(design), design.rows
    terms, sizes = condensed.terms(), np.abs(rows.slopes[:, design.n :] * condensed.units).max(axis=1)
    sizes[design.lp.rows] = design.lp.row_sizes
    spans = [np.trim_zeros(term.on_inputs) for term in terms]
    return {
        "row_sizes": sizes,
        "term_rows": np.array([term.row for term in terms]),
        "term_firsts": np.array([(term.on_inputs != 0).argmax() for term in terms]),
        "term_starts": _starts(spans),
        "term_slopes": _joined(spans),
        "term_sizes": np.array([np.abs(term.on_inputs).max() for term in terms]),
        "shape_starts": _starts([term.slopes for term in terms]),
        "shape_kinks": _joined([np.append(term.kinks, 0) for term in terms]),
        "shape_slopes": _joined([term.slopes for term in terms]),
        "shape_charges": _joined([term.charges for term in terms[: design.m * design.horizon]]),
    }


def _rounded_up(values: Array, kind: type) -> Any:
    near: Any = values.astype(kind)
    return np.where(near < values, np.nextafter(near, kind(np.inf)), near)


def _tail_steps(design: LoopDesign, bound: PlanBound) -> Array:
    """A staircase above each row's tail, for a quick bound through a curve. Rows that share a limit get their worst."""
    worst_first, is_alone = -np.sort(-bound.limit_scatter), np.bincount(bound.owners)[bound.owners] == 1
    tails = np.array([limit.beta for limit in design.limits])[bound.owners] * worst_first.shape[1] * is_alone
    return np.take_along_axis(worst_first, np.outer(tails, _TAIL_EDGES[:-1]).astype(np.intp), axis=1)


def _bounds(design: LoopDesign, planner: Planner) -> Numbers:
    bounds, factors, own = planner.bounds, design.tightening.error_factors, planner.bounds[0].limit_rows
    owners, on_noise = bounds[0].owners, bounds[0].on_rows[own]
    flat = factors.reshape(len(factors), design.plant.taps.size)
    triangle = np.asarray(np.linalg.qr(flat, mode="r")) if flat.any() else flat[:0]
    # Single precision halves the two largest tables. Through a curve, a plan is sized by them and not only checked.
    kind = np.float64 if design.curves else np.float32
    extremes = [
        np.stack([least, most, np.vstack([0 * least[:1], fastest])], axis=-1)
        for least, most, fastest in (bound.extremes for bound in bounds)
    ]
    return {
        "SCENARIOS": len(bounds),
        "LIMITS": len(design.limits),
        "FACTORS": len(triangle),
        "IS_SUPPORTED": int(not design.tightening.unsupported),
        "limit_starts": np.searchsorted(owners, np.arange(len(design.limits) + 1)),
        "betas": np.array([limit.beta for limit in design.limits], dtype=float),
        "tolerances": design.tolerances,
        "slacks": planner.slack,
        "on_noise": on_noise,
        "on_noise_sums": on_noise.reshape(len(owners), design.horizon, design.n).sum(axis=1),
        "on_inputs": bounds[0].on_inputs[own],
        "error_factors": _joined([row[place:] for place, row in enumerate(triangle)]),
        "allowances": np.array([bound.scenarios.allowance[own, 0] for bound in bounds]),
        "premiums": np.array([bound.premiums[1:] for bound in bounds]),
        "margins": np.array([bound.margins for bound in bounds]),
        "full_margins": np.array([bound.full_margins for bound in bounds]),
        "TAIL_STEPS": len(_TAIL_EDGES) - 1,
        "tail_weights": np.diff(_TAIL_EDGES),
        "tail_steps": np.array([_tail_steps(design, bound) for bound in bounds]),
        "feedback_extremes": np.array(extremes),
        "scatter": _rounded_up(np.array([bound.limit_scatter for bound in bounds]), kind),
        "feedback": np.array([bound.feedback.T for bound in bounds if design.limits], dtype=kind),
    }


def _first(design: LoopDesign, schedule: Schedule, handed: Array, groups: list[Group]) -> Numbers:
    running = {preview.rows.tobytes() for preview in schedule.previews}
    return {
        "REFERENCES_ADVANCE": int(schedule.references_advance),
        "first_reference": schedule.reference(design.horizon),
        "first_offsets": schedule.offsets,
        "first_prices": schedule.prices,
        "first_advancing": np.array([group.rows.tobytes() in running for group in groups], dtype=bool),
        "first_range": np.array([schedule.actuators.lower, schedule.actuators.upper]),
        "first_input": handed,
    }


def design_numbers(planner: Planner, schedule: Schedule, handed: Array) -> tuple[Numbers, Numbers]:
    """The sizes that the header needs, and all the rest."""
    design, (prices, limits) = planner.design, groups_of(planner.design)
    found = _plant(design) | _rows(design, prices + limits) | _program(design) | _bounds(design, planner)
    found |= _first(design, schedule, handed, prices + limits)
    levels = len(found["levels"])
    sizes = {
        "OUTPUTS": design.n,
        "INPUTS": design.m,
        "DISTURBANCES": len(design.disturbances),
        "HORIZON": design.horizon,
        "PRICES": len(prices),
        "GROUPS": len(prices + limits),
        "COLUMNS": len(design.baseline.mean),
        "TAPS": design.plant.taps.shape[1],
        "SIGNALS": design.signals.size,
        "PLANNED": design.m * design.horizon,
        "ROWS": len(design.rows),
        "LIMIT_ROWS": len(planner.slack),
        "HARD_ROWS": len(found["hard_rows"]),
        "TERMS": len(found["term_rows"]),
        "LIMIT_SHAPE": 5,  # a limit's term has two kinks and three slopes
        "MOVE_SHAPE": 2 * (len(settings.MOVE_SLOPES) + 1),  # a move's has a slope for each part and a wall, each way
        "WINDOWS": planner.bounds[0].feedback.shape[1],
        "CURVES": len(design.curves),
        "LEVELS": levels,
        "BRANCHES": 1 + 2 * min(levels, settings.MOST_BRANCHES),  # each LP takes one box, and leaves up to three
    }
    return sizes, found
