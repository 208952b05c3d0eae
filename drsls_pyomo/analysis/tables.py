"""Rows and headers that both the terminal and the report show."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..spec.lowered import Lowered
from ..support.durations import lasting

if TYPE_CHECKING:
    from .loop_validation import LoopValidation

Table = tuple[list[list[Any]], list[str]]
MET = {True: "met", False: "BROKEN", None: "unclear"}
_RUNAWAY = 1e30


def gains(problem: Lowered) -> Table:
    model = problem.model

    def with_ends(value: float, low: float, high: float, shown: Callable[[float], str]) -> str:
        return "" if np.isnan(value) else shown(value) + (f" ({shown(low)} to {shown(high)})" if high > low else "")

    def time(value: float) -> str:
        return lasting(float(f"{value:.3g}") / (model.step or 1), model.step, model.in_seconds)

    rows = []
    for (output, name), one in model.gains.iterrows():
        is_slope = one.kind in ("integrates", "unstable")
        scale = (model.step or 1) if is_slope else 1
        gain = with_ends(scale * one.gain, scale * one.low, scale * one.high, lambda value: f"{value:.3g}")
        gain += f" a step; it {'integrates' if one.kind == 'integrates' else 'is unstable'}" * is_slope
        times = (
            with_ends(one[key], one[f"{key}_low"], one[f"{key}_high"], time) for key in ("time_constant", "dead_time")
        )
        rows.append([output, name, gain, *times])
    return rows, ["of", "by", "gain", "time constant", "dead time"]


def limits(found: "LoopValidation") -> Table:
    is_finite = found.cost < np.inf
    rows = [
        [
            f"CVaR of {limit.name}",
            MET[limit.met],
            limit.value if is_finite else "runs away",
            f"{limit.low:.4g} to {limit.high:.4g}" if is_finite else "",
            limit.phase,
            f"{100 * limit.violation_rate:.3g} %",
        ]
        for limit in found.constraints
    ]
    return rows, [
        "",
        "your limit",
        "at a step",
        f"{100 * found.confidence:g} % interval",
        "worst phase",
        "steps past it",
    ]


def tracking(found: "LoopValidation") -> Table:
    if not found.loop:
        return [], []
    both = [found.loop, *filter(None, [found.pi])]
    rows = {f"mean error of {name}": [one.error[name] for one in both] for name in found.loop.error}
    rows |= {f"travel of {name} a step": [one.travel[name] for one in both] for name in found.loop.travel}
    for name in found.loop.error:
        rows[f"error of {name} at twice the gain"] = [one.error_at_twice_the_gain[name] for one in both]
    if found.constraints:
        rows["% of steps past a limit"] = [100 * one.past_limits for one in both]
    shown = [
        [title, *(f"{value:.3g}" if value < _RUNAWAY else "runs away" for value in values)]
        for title, values in rows.items()
    ]
    return shown, ["", "the loop", "PI from the same model"][: 1 + len(both)]
