"""An exported loop, compiled and called through ctypes."""

import ctypes
import subprocess
from pathlib import Path
from typing import Any

import numpy as np

import drsls_pyomo as drsls
from drsls_pyomo.control.handle import Handle
from drsls_pyomo.control.runtime.supervisor import ALARM_BITS, STATUSES

STRICT = ("-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic")
# The time is taken inside C, since a call through ctypes takes as long as a step.
TIMED = """#define _POSIX_C_SOURCE 199309L
#include <time.h>
#include "drsls_loop.h"
int timed_step(drsls_loop *loop, const double *x, const double *x_ref, double *u, double *seconds) {
    struct timespec start, end;
    int status;
    clock_gettime(CLOCK_MONOTONIC, &start);
    status = drsls_step(loop, x, x_ref, u);
    clock_gettime(CLOCK_MONOTONIC, &end);
    *seconds = (double)(end.tv_sec - start.tv_sec) + 1e-9 * (double)(end.tv_nsec - start.tv_nsec);
    return status;
}
double drsls_margin(const drsls_loop *loop, int row) {
    const double *kinks = loop->limit_shapes + DRSLS_LIMIT_SHAPE * row;
    return -kinks[0] - kinks[1];
}
"""


def pointer(values: Any) -> Any:
    return None if values is None else np.ascontiguousarray(values, dtype=float).ctypes.data_as(ctypes.c_void_p)


class CLoop:
    def __init__(self, loop: drsls.Loop, folder: Path, *flags: str) -> None:
        self.found = drsls.export_c(loop, folder / "drsls_loop.c")
        (folder / "timed.c").write_text(TIMED)
        files = [folder / "drsls_loop.c", folder / "timed.c", "-o", folder / "loop.so"]
        subprocess.run(["cc", *STRICT, *(flags or ["-O2"]), "-shared", "-fPIC", *files, "-lm"], check=True)
        self.library, self.shape = ctypes.CDLL(str(folder / "loop.so")), loop.plan.inputs.shape
        self.library.drsls_planned_inputs.restype = ctypes.POINTER(ctypes.c_double)
        self.library.drsls_margin.restype = ctypes.c_double
        self.state, self.status, self.seconds = pointer(np.empty(self.library.drsls_size() // 8 + 1)), "", []

    def call(self, name: str, *arguments: Any) -> int:
        """Lists go as arrays of doubles."""
        kinds = {int: ctypes.c_int, float: ctypes.c_double}
        return getattr(self.library, f"drsls_{name}")(
            self.state, *(kinds.get(type(one), pointer)(one) for one in arguments)
        )

    def reset(self, x: Any, u: Any = None) -> None:
        self.call("reset", x, u)

    def step(self, x: Any, x_ref: Any = None) -> np.ndarray:
        u, seconds = np.empty(self.shape[1]), np.empty(1)
        self.status = STATUSES[self.library.timed_step(self.state, *map(pointer, (x, x_ref, u, seconds)))]
        self.seconds.append(seconds[0])
        return u

    @property
    def alarms(self) -> int:
        return self.call("alarms") & ~ALARM_BITS["drift"]

    def says_as(self, loop: drsls.Loop) -> bool:
        """Whether the status and the alarms are the Python loop's."""
        return (self.status, self.alarms) == (loop.status, sum({ALARM_BITS[alarm.kind] for alarm in loop.alarms}))

    @property
    def planned(self) -> np.ndarray:
        return np.ctypeslib.as_array(self.call("planned_inputs"), self.shape).copy()


def _objective(loop: drsls.Loop, inputs: np.ndarray | None) -> float:
    """Of those inputs in the loop's latest LP, by HiGHS; or else of its latest solution."""
    design = Handle(loop).design
    columns, mean = design.lp.signals[design.n * design.horizon :], design.baseline.mean[design.input_columns]
    if inputs is None:
        fixed = Handle(loop).planner.lp.solution[columns]
    else:
        fixed = ((design.curves.straight(inputs, design.n) - mean) / design.input_spread).ravel()
    return Handle(loop).planner.lp.solver.solve(columns, fixed, fixed).objective


def objective_gap(loop: drsls.Loop, twin: CLoop) -> float:
    """By how much C's plan is dearer or cheaper than Python's, relatively."""
    ours, theirs = _objective(loop, loop.plan.inputs), _objective(loop, twin.planned)
    return abs(theirs - ours) / max(abs(ours), 1)


def gap_at_its_own_margins(loop: drsls.Loop, twin: CLoop, start: Any) -> float:
    """A step's margins follow from the plan before it. After a near tie, C's LP is therefore not quite Python's."""
    lp = Handle(loop).planner.lp
    lp.solve(start, np.array([twin.call("margin", row) for row in range(len(lp.limit_sizes))]) * lp.limit_sizes)
    best = _objective(loop, None)
    return abs(_objective(loop, twin.planned) - best) / max(abs(best), 1)
