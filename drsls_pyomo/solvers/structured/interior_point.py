"""Mehrotra's predictor-corrector method for: minimise c x subject to A x + s = b, s >= 0."""

import time
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...support.arrays import Array
from ..protocol import Status

TOLERANCE = 2e-8  # on the relative error of the objective
_STALLED = 100  # so many times the tolerance is good enough, where round-off stops further progress
_MAX_ITERATIONS = 150
_PROGRESS = 0.9  # an iteration that leaves more than this share of the best error has stalled
_PATIENCE_NEAR, _PATIENCE_FAR = 3, 40  # stalled iterations to wait, once good enough and before that
_REFINE_BELOW = 1e-3  # from this error on, a stall is put down to round-off, and the steps are refined
# What remains of the first infeasibilities counts as an error too: the primal's matters, and the dual's hardly.
_PRIMAL_WEIGHT = 100
_DUAL_WEIGHT = 1e-2
_LEAST_REDUCTION = 1e-2  # of the gap, that the predictor is trusted to foresee
_TO_BOUNDARY = 0.995  # the share of the longest possible step that is taken
_LONG_STEP = 0.9  # needs no corrector
_CENTRAL_BAND = 10  # a product s y within this factor of the target is central enough


class Structure(Protocol):
    """An LP whose matrix is known only by what it does."""

    b: Array
    c: Array
    unit: float  # an objective below this counts as zero when errors are made relative
    correctors: int  # how many centrality correctors are worth their cost

    def start(self) -> tuple[Array, Array, Array]: ...
    def forward(self, x: Array) -> Array: ...
    def backward(self, y: Array) -> Array: ...
    def factor(self, weights: Array) -> None: ...
    def solve(self, rhs: Array) -> Array: ...


@dataclass(frozen=True)
class Point:
    status: Status
    x: Array
    y: Array
    value: float  # the objective, less its estimated error
    iterations: int


def _step_to_boundary(change: Array, inverse: Array) -> float:
    return 1 / max(-float((change * inverse).min()), 1e-12)


def _longer(step: float) -> float:
    """The step length that a corrector aims for."""
    return min(1.0, 1.5 * step + 0.2)


def minimise(lp: Structure, deadline: float, tolerance: float = TOLERANCE) -> Point:
    x, s, y = lp.start()
    best = Point("error", x, y, np.nan, 0)
    best_error = np.inf
    stalled = 0
    remaining = np.ones(2)  # the share of the first primal and dual infeasibility that the steps have left
    for iteration in range(_MAX_ITERATIONS):
        primal = lp.forward(x)
        dual = lp.backward(y)
        primal += s
        primal -= lp.b
        dual += lp.c
        value = float(lp.c @ x)
        gap = float(s @ y)
        # Each residual is weighed by its effect on the objective, which no scaling of the data changes.
        absolute = gap + float(np.abs(primal) @ y + np.abs(dual) @ np.abs(x))
        error = max(absolute / max(abs(value), lp.unit), _PRIMAL_WEIGHT * remaining[0], _DUAL_WEIGHT * remaining[1])
        if not np.isfinite(error):
            break
        stalled = 0 if error < _PROGRESS * best_error else stalled + 1
        if error < best_error:
            best = Point("optimal", x.copy(), y.copy(), value - absolute, iteration)
            best_error = error
        if error <= tolerance or stalled > (_PATIENCE_NEAR if best_error <= _STALLED * tolerance else _PATIENCE_FAR):
            break
        if time.monotonic() > deadline:
            return Point("time_limit", x, y, np.nan, iteration)
        try:
            remaining *= 1 - np.array(
                _advance(lp, x, s, y, primal, dual, gap, refine=stalled > 0 and error < _REFINE_BELOW)
            )
        except TimeoutError:
            return Point("time_limit", x, y, np.nan, iteration)
        except np.linalg.LinAlgError:
            break
    return best if best_error <= _STALLED * tolerance else Point("error", x, y, np.nan, iteration)


def _advance(
    lp: Structure, x: Array, s: Array, y: Array, primal: Array, dual: Array, gap: float, refine: bool
) -> tuple[float, float]:
    """Take one step in place, and return the primal and dual step lengths."""
    over_s = 1 / s
    over_y = 1 / y
    weights = y * over_s
    lp.factor(weights)
    base = weights * primal
    base -= y

    def direction(target: Array | None) -> tuple[Array, Array, Array, float, float]:
        """Newton's step towards s y = target, and how far each side can follow it."""
        pull = base if target is None else base + target * over_s
        dx = lp.solve(-(dual + lp.backward(pull)))
        ds = lp.forward(dx)
        dy = weights * ds
        dy += pull
        if refine:
            fix = lp.solve(-(dual + lp.backward(dy)))
            moved = lp.forward(fix)
            dx = dx + fix
            ds = ds + moved
            dy = dy + weights * moved
        ds += primal
        np.negative(ds, out=ds)
        return dx, ds, dy, min(1.0, _step_to_boundary(ds, over_s)), min(1.0, _step_to_boundary(dy, over_y))

    dx, ds, dy, a, b = direction(None)
    reached = gap + a * float(ds @ y) + b * float(s @ dy) + a * b * float(ds @ dy)
    centre = max(reached / gap, _LEAST_REDUCTION) ** 3 * gap / len(s)
    target = centre - ds * dy
    dx, ds, dy, a, b = direction(target)
    for _ in range(lp.correctors):  # Gondzio: pull the outliers of a longer step back towards the centre
        if min(a, b) > _LONG_STEP:
            break
        products = (s + _longer(a) * ds) * (y + _longer(b) * dy)
        low = centre / _CENTRAL_BAND
        high = centre * _CENTRAL_BAND
        target = target + np.maximum(np.clip(products, low, high) - products, -high)
        trial = direction(target)
        if trial[3] + trial[4] < 1.01 * (a + b):
            break
        dx, ds, dy, a, b = trial
    a = _TO_BOUNDARY * a
    b = _TO_BOUNDARY * b
    x += a * dx
    s += a * ds
    y += b * dy
    return a, b
