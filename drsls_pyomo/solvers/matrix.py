"""An LP held as matrices in a warm HiGHS model, in which only bounds and costs change. It needs no Pyomo."""

import math
from dataclasses import dataclass, field
from typing import Protocol

import highspy
import numpy as np

from ..errors import InputError
from ..support.arrays import Array, Indices

_PIVOTS_PER_ROW, _LEAST_PIVOTS = 50, 1000  # far beyond a healthy solve, so that none can run without end
_OPTIONS = {"mip_rel_gap": 0.0, "mip_abs_gap": 1e-7, "mip_feasibility_tolerance": 1e-8}  # so that solvers agree
_FINAL = (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kTimeLimit)


@dataclass(frozen=True, eq=False)
class Matrices:
    """Minimise cost . x, with lower <= x <= upper and row_lower <= M x <= row_upper. M is given row by row."""

    cost: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    row_starts: Indices
    columns: Indices
    values: Array
    integers: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.intp))

    @property
    def rows(self) -> Indices:
        """The row of each value, as `columns` has its column."""
        return np.repeat(np.arange(len(self.row_starts)), np.diff(self.row_starts, append=len(self.values)))

    def holds_at(self, x: Array, tolerance: float) -> bool:
        rows, products = self.rows, self.values * x[self.columns]
        totals, sizes = (np.bincount(rows, part, len(self.row_starts)) for part in (products, np.abs(products)))
        excess = np.maximum(self.row_lower - totals, totals - self.row_upper) / (1 + sizes)
        return bool((np.append(excess, np.abs(x - np.round(x))[self.integers]) <= tolerance).all())


@dataclass(frozen=True, eq=False)
class Answer:
    x: Array | None
    objective: float = math.inf
    reason: str = ""  # why there is no x


class StepSolver(Protocol):
    def set_costs(self, columns: Indices, costs: Array) -> None: ...

    def solve(self, columns: Indices, lower: Array, upper: Array, seconds: float = math.inf) -> Answer:
        """With new bounds on those columns."""

    def forget(self) -> None:
        """Make the next solve independent of the earlier ones."""


def _accepted(status: highspy.HighsStatus, what: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise InputError(f"HiGHS refuses {what} of the loop's LP: some number is too large, or is NaN. Check the units")


class WarmLP:
    def __init__(self, lp: Matrices) -> None:
        highs = self._highs = highspy.Highs()
        highs.silent()
        self._is_integer, pivots = bool(len(lp.integers)), max(_PIVOTS_PER_ROW * len(lp.row_lower), _LEAST_PIVOTS)
        for name, value in (_OPTIONS if self._is_integer else {"simplex_iteration_limit": pivots}).items():
            _accepted(highs.setOptionValue(name, value), "an option")
        if not (np.isfinite(lp.values).all() and np.isfinite(lp.cost).all()):  # which HiGHS would let through
            _accepted(highspy.HighsStatus.kError, "a coefficient")
        _accepted(highs.addVars(len(lp.cost), lp.lower, lp.upper), "a bound")
        self.set_costs(np.arange(len(lp.cost)), lp.cost)
        rows = len(lp.row_lower), lp.row_lower, lp.row_upper, len(lp.values), lp.row_starts, lp.columns, lp.values
        _accepted(highs.addRows(*rows), "a coefficient")
        if self._is_integer:
            kinds = np.full(len(lp.integers), highspy.HighsVarType.kInteger.value, dtype=np.uint8)
            _accepted(highs.changeColsIntegrality(len(kinds), lp.integers, kinds), "an integer variable")

    def set_costs(self, columns: Indices, costs: Array) -> None:
        _accepted(self._highs.changeColsCost(len(columns), columns, costs), "a cost")

    def forget(self) -> None:
        self._highs.clearSolver()

    def solve(self, columns: Indices, lower: Array, upper: Array, seconds: float = math.inf) -> Answer:
        highs = self._highs
        if highs.changeColsBounds(len(columns), columns, lower, upper) == highspy.HighsStatus.kError:
            return Answer(None, reason="HiGHS refuses a bound")
        used = 0.0 if self._is_integer else highs.getRunTime()  # it counts an LP's time from its first solve
        highs.setOptionValue("time_limit", used + max(seconds, 0.0))
        for _ in range(2):  # from the last basis, and then afresh
            highs.run()
            if (status := highs.getModelStatus()) in _FINAL:
                break
            highs.clearSolver()
        solution = highs.getSolution()
        has_incumbent = self._is_integer and status in _FINAL and solution.value_valid
        if status == highspy.HighsModelStatus.kOptimal or has_incumbent:
            return Answer(np.array(solution.col_value), highs.getObjectiveValue())
        return Answer(None, reason=f"HiGHS ended with {highs.modelStatusToString(status).lower()}")
