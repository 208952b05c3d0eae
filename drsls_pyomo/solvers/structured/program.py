"""Requests answered by the structured interior-point method."""

import math
import time
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from ...problem.definition import Problem
from ...program import Request, Solution
from .basis import Basis
from .interior_point import minimise
from .kronecker import KroneckerSum
from .newton import StructuredLP

_thread_pools = cache(ThreadpoolController)


class StructuredProgram:
    solver_name = "structured"

    def __init__(self, problem: Problem, method: str) -> None:
        self._problem, self._robust = problem.scaled, method == "rr"
        self._basis = Basis(problem)
        self._kronecker = KroneckerSum(self._basis)

    def solve(self, request: Request, time_limit: float | None) -> Solution:
        deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
        # NumPy and SciPy each bring a BLAS whose idle threads spin, and so slow the other one down.
        with np.errstate(all="ignore"), _thread_pools().limit(limits=1, user_api="blas"):
            lp = StructuredLP(self._problem, self._robust, self._basis, self._kronecker, request)
            point = minimise(lp, deadline)
        message = f"the structured solver ended with {point.status} after {point.iterations} iterations"
        if point.status != "optimal":
            return Solution(point.status, message)
        duals = lp.row_parts(point.y)[3]
        policy = self._basis.policy(point.x)
        return Solution(
            "optimal", message, point.value, policy, float(duals[lp.radius_row]), float(duals[lp.cap_row])
        )
