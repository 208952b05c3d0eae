"""HiGHS through Pyomo's persistent interface: a re-solve starts from the last simplex basis."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

import pyomo.environ as pyo
from pyomo.contrib.solver.solvers.highs import Highs

from .generic import ONE_AT_A_TIME, has_integers, load, status_of
from .protocol import Outcome, deadline_after

_OPTIONS = {
    "output_flag": False,  # or HiGHS prints a warning for each parameter that is updated to 0
    "simplex_scale_strategy": 4,
    "mip_rel_gap": 1e-8,  # the default of 1e-4 would let solvers disagree on an integer optimum
    "mip_abs_gap": 1e-9,
}
# A method is given up as making no progress after this many steps. Healthy runs take a tenth of it.
_PIVOTS_PER_ROW = 50
_LEAST_PIVOTS = 10_000
_INTERIOR_STEPS = 500


def _feasibility_tolerance(largest: float) -> float:
    """HiGHS's default, unless the largest coefficient would blow a slip of that size up past 0.01."""
    return 1e-7 if largest < 1e5 else 1e-9


@contextmanager
def _keeping_interrupts() -> Iterator[None]:
    """On Ctrl-C highspy stops HiGHS, but swallows the exception. Raise it again afterwards."""
    if threading.current_thread() is not threading.main_thread() or (
        signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return
    seen = []

    def handler(number: int, frame: FrameType | None) -> None:
        seen.append(number)
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if seen:
        raise KeyboardInterrupt


class HighsSolver:
    def __init__(self) -> None:
        self._instance: pyo.ConcreteModel = None
        self._highs: Highs = None
        self._integer = self._warm = False
        self._rows = 0
        self._options = _OPTIONS

    def solve(self, instance: pyo.ConcreteModel, time_limit: float | None = None) -> Outcome:
        """Read the instance anew, so that every edit counts."""
        return self._solve(instance, time_limit, read=True)

    def resolve(self, instance: pyo.ConcreteModel, time_limit: float | None = None) -> Outcome:
        """The quick way, for a caller that has changed nothing but mutable parameters since its last solve."""
        return self._solve(instance, time_limit, read=instance is not self._instance)

    def _read(self, instance: pyo.ConcreteModel) -> None:
        basis = self._highs._solver_model.getBasis() if instance is self._instance else None
        self._instance = None
        self._highs = Highs()
        updates = self._highs.config.auto_updates
        for name in list(updates):
            updates[name] = name == "update_parameters"
        self._highs.set_instance(instance)
        self._instance = instance
        self._integer = has_integers(instance)
        model = self._highs._solver_model
        model.setOptionValue("output_flag", False)  # Pyomo updates the parameters before it sets the options
        self._rows = model.getNumRow()
        largest = max(map(abs, model.getLp().a_matrix_.value_), default=0.0)
        self._options = _OPTIONS | {"primal_feasibility_tolerance": _feasibility_tolerance(largest)}
        shape = self._rows, model.getNumCol()
        self._warm = bool(basis and basis.valid and (len(basis.row_status), len(basis.col_status)) == shape)
        if self._warm:
            model.setBasis(basis)

    def _solve(self, instance: pyo.ConcreteModel, time_limit: float | None, read: bool) -> Outcome:
        deadline = deadline_after(time_limit)
        with ONE_AT_A_TIME:
            if read:
                self._read(instance)
            for method in self._methods():
                # HiGHS counts an LP's time from its first solve, and keeps a limit until it gets another.
                used = 0.0 if self._integer else self._highs._solver_model.getRunTime()
                limit = {"time_limit": used + max(deadline - time.monotonic(), 0.0)}
                with _keeping_interrupts():
                    results = self._highs.solve(
                        instance,
                        load_solutions=False,
                        raise_exception_on_nonoptimal_result=False,
                        solver_options=self._options | method | limit,
                    )
                status = status_of(results)
                # On badly scaled data the interior-point method calls feasible LPs infeasible.
                doubtful = status in ("infeasible", "unbounded") and method["solver"] == "ipm"
                if status != "error" and not doubtful:
                    break
                self._highs._solver_model.clearSolver()  # the basis that it failed on is no help
            self._warm = status != "error"
            if status == "optimal":
                load(results, instance, self._integer)
        return Outcome(
            status,
            f"HiGHS ended with {results.termination_condition.name}",
            results.incumbent_objective,
            results.objective_bound,
        )

    def _methods(self) -> list[dict[str, object]]:
        """With no basis yet, interior point and crossover are about twice as quick. Each backs the other up."""
        if self._integer:  # presolve cannot tell an infeasible integer program from an unbounded one
            return [{"solver": "choose", "presolve": choice} for choice in ("choose", "off")]
        pivots = max(_PIVOTS_PER_ROW * self._rows, _LEAST_PIVOTS)
        caps = {"simplex_iteration_limit": pivots, "ipm_iteration_limit": _INTERIOR_STEPS}
        first, second = ("simplex", "ipm") if self._warm else ("ipm", "simplex")
        order = ((first, "choose"), (second, "choose"), ("simplex", "off"))
        return [{"solver": solver, "presolve": presolve, **caps} for solver, presolve in order]
