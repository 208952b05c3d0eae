"""HiGHS through Pyomo's persistent interface: a re-solve starts from the last simplex basis."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.solvers.highs import Highs

from .protocol import Outcome, Status

_STATUS: dict[Any, Status] = {
    TerminationCondition.convergenceCriteriaSatisfied: "optimal",
    TerminationCondition.provenInfeasible: "infeasible",
    TerminationCondition.unbounded: "unbounded",
    TerminationCondition.maxTimeLimit: "time_limit",
}
# Without the first, HiGHS prints a warning to standard output for each parameter that is updated to 0.
_OPTIONS = {"output_flag": False, "simplex_scale_strategy": 4}


@contextmanager
def _keeping_interrupts() -> Iterator[None]:
    """On Ctrl-C highspy stops HiGHS, but swallows the exception. Raise it again afterwards."""
    if threading.current_thread() is not threading.main_thread() or (
        signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return
    seen = []

    def handler(number: int, frame: Any) -> None:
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
    """Between solves of one instance, only its mutable parameters may change."""

    def __init__(self) -> None:
        self._instance: Any = None
        self._highs: Any = None
        self._clock = 0.0

    def solve(self, instance: Any, time_limit: float | None = None) -> Outcome:
        cold = instance is not self._instance
        if cold:
            self._instance, self._highs, self._clock = instance, Highs(), 0.0
            updates = self._highs.config.auto_updates
            for name in list(updates):
                updates[name] = name == "update_parameters"
        # HiGHS counts its time limit from its first solve, and keeps the limit until it gets another.
        deadline = float("inf") if time_limit is None else self._clock + time_limit
        # With no basis yet, interior point and crossover are about twice as quick. Each backs the other up.
        for algorithm in ("ipm", "simplex") if cold else ("simplex", "ipm"):
            with _keeping_interrupts():
                results = self._highs.solve(
                    instance,
                    load_solutions=False,
                    raise_exception_on_nonoptimal_result=False,
                    solver_options={"solver": algorithm, "time_limit": deadline, **_OPTIONS},
                )
            self._clock = results.timing_info.highs_time
            status = _STATUS.get(results.termination_condition, "error")
            if status != "error":
                break
        if status == "optimal":
            results.solution_loader.load_solution()  # values, and duals into instance.dual
        return Outcome(status, f"HiGHS ended with {results.termination_condition.name}")
