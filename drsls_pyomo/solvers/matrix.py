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
_REPEATED_OPTIONS = {
    "simplex_dual_edge_weight_strategy": 1,  # Devex: exact weights cost more than a warm solve does
    "mip_rel_gap": 1e-6,
    "mip_heuristic_effort": 0.0,  # a plan has few integers, and branching finds them sooner
    **{f"mip_heuristic_run_{name}": False for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")},
    "mip_pscost_minreliable": 0,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
}
_WIDEST_GAP = 0.5  # of a search that ran out of time. An early incumbent can be absurd
_DUAL, _PRIMAL = 1, 4  # simplex methods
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
        rows = self.rows
        products = self.values * x[self.columns]
        totals, sizes = (np.bincount(rows, part, len(self.row_starts)) for part in (products, np.abs(products)))
        excess = np.maximum(self.row_lower - totals, totals - self.row_upper) / (1 + sizes)
        return bool((np.append(excess, np.abs(x - np.round(x))[self.integers]) <= tolerance).all())


MATRIX_RECORDS: dict[str, tuple[type, str]] = {
    "matrices": (Matrices, "cost lower upper row_lower row_upper row_starts columns values integers")
}


@dataclass(frozen=True, eq=False)
class Answer:
    x: Array | None
    objective: float = math.inf
    reason: str = ""  # why there is no x, or why it may not be the best
    duals: Array | None = None  # by row


class StepSolver(Protocol):
    def set_costs(self, columns: Indices, costs: Array) -> None: ...

    def solve(self, columns: Indices, lower: Array, upper: Array, seconds: float = math.inf) -> Answer:
        """With new bounds on those columns."""

    def forget(self) -> None:
        """Make the next solve independent of the earlier ones."""


class RepeatedSolver(Protocol):
    def solve(self, lp: Matrices, seconds: float = math.inf) -> Answer: ...


def _accepted(status: highspy.HighsStatus, what: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise InputError(f"HiGHS refuses {what} of the loop's LP: some number is too large, or is NaN. Check the units")


def _pass_model(highs: highspy.Highs, lp: Matrices) -> None:
    if not (np.isfinite(lp.values).all() and np.isfinite(lp.cost).all()):  # which HiGHS would let through
        _accepted(highspy.HighsStatus.kError, "a coefficient")
    kinds = np.zeros(len(lp.cost), dtype=np.int32)
    kinds[lp.integers] = highspy.HighsVarType.kInteger.value
    sizes = len(lp.cost), len(lp.row_lower), len(lp.values)
    form = highspy.MatrixFormat.kRowwise.value, highspy.ObjSense.kMinimize.value, 0.0
    vectors = lp.cost, lp.lower, lp.upper, lp.row_lower, lp.row_upper, lp.row_starts, lp.columns, lp.values
    _accepted(highs.passModel(*sizes, *form, *vectors, kinds), "a coefficient or a bound")


def loaded_highs(lp: Matrices) -> highspy.Highs:
    highs = highspy.Highs()
    highs.silent()
    _pass_model(highs, lp)
    return highs


class WarmLP:
    def __init__(self, lp: Matrices) -> None:
        self._highs = loaded_highs(lp)
        self._is_integer = bool(len(lp.integers))
        pivots = max(_PIVOTS_PER_ROW * len(lp.row_lower), _LEAST_PIVOTS)
        for name, value in (_OPTIONS if self._is_integer else {"simplex_iteration_limit": pivots}).items():
            _accepted(self._highs.setOptionValue(name, value), "an option")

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


class RepeatedHighs:
    """Each LP starts from the last one's basis."""

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        self._highs.silent()
        self._basis: highspy.HighsBasis | None = None
        self._last: Matrices | None = None
        for name, value in _REPEATED_OPTIONS.items():
            self._highs.setOptionValue(name, value)  # an older HiGHS lacks some of the heuristics

    def _take(self, lp: Matrices) -> None:
        """Where only bounds and costs have changed, HiGHS keeps its factors too."""
        highs = self._highs
        last = self._last
        self._last = None
        if (
            last
            and last.columns is lp.columns
            and not len(last.integers) + len(lp.integers)
            and (last.values == lp.values).all()
        ):
            columns = np.flatnonzero((last.lower != lp.lower) | (last.upper != lp.upper))
            _accepted(highs.changeColsBounds(len(columns), columns, lp.lower[columns], lp.upper[columns]), "a bound")
            keeps_bounds = not len(columns)
            columns = np.flatnonzero(last.cost != lp.cost)
            _accepted(highs.changeColsCost(len(columns), columns, lp.cost[columns]), "a cost")
            rows = np.flatnonzero((last.row_lower != lp.row_lower) | (last.row_upper != lp.row_upper))
            _accepted(highs.changeRowsBounds(len(rows), rows, lp.row_lower[rows], lp.row_upper[rows]), "a bound")
            is_feasible = keeps_bounds and not len(rows)
        else:
            is_feasible = False
            _pass_model(highs, lp)
            if self._basis is not None and not len(lp.integers):
                highs.setBasis(self._basis)
        highs.setOptionValue("simplex_strategy", _PRIMAL if is_feasible else _DUAL)
        self._last = lp

    def solve(self, lp: Matrices, seconds: float = math.inf) -> Answer:
        highs = self._highs
        is_integer = bool(len(lp.integers))
        self._take(lp)
        highs.setOptionValue("time_limit", (0.0 if is_integer else highs.getRunTime()) + max(seconds, 0.0))
        highs.setOptionValue("simplex_iteration_limit", max(_PIVOTS_PER_ROW * len(lp.row_lower), _LEAST_PIVOTS))
        for presolve in ("choose", "off"):  # the second is afresh, and can tell infeasible from unbounded
            highs.setOptionValue("presolve", presolve)
            highs.run()
            if (status := highs.getModelStatus()) in _FINAL:
                break
            highs.clearSolver()
        is_optimal = status == highspy.HighsModelStatus.kOptimal
        reason = "" if is_optimal else f"HiGHS ended with {highs.modelStatusToString(status).lower()}"
        solution = highs.getSolution()
        if not is_integer and status in _FINAL:
            self._basis = highs.getBasis()
        has_incumbent = is_integer and status in _FINAL and solution.value_valid
        if not is_optimal and not (has_incumbent and highs.getInfo().mip_gap < _WIDEST_GAP):
            return Answer(None, reason=reason)
        duals = None if is_integer else np.array(solution.row_dual)
        return Answer(np.array(solution.col_value), highs.getObjectiveValue(), reason, duals)
