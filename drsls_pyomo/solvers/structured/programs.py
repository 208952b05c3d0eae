"""Requests answered by the structured interior-point method."""

from collections.abc import Callable
from functools import cache, partial
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from ...sls.bounds.linearisation import Linearisation, Norms
from ...spec.lowered import Lowered
from ..protocol import Request, Solution, deadline_after
from .basis import Basis
from .interior_point import Point, Structure, minimise
from .normal_matrix import normal_matrix
from .paper_newton import StructuredLP
from .sharp_newton import SharpLP

_thread_pools = cache(ThreadpoolController)
_SHARP_TOLERANCE = 1e-6  # such an LP only gives a direction, along which the true bound is searched

S = TypeVar("S", bound=Structure)


def _run(build: Callable[[float], S], time_limit: float | None, **options: float) -> tuple[S, Point, str]:
    deadline = deadline_after(time_limit)
    # NumPy and SciPy each bring a BLAS whose idle threads spin, and so slow the other one down.
    with np.errstate(all="ignore"), _thread_pools().limit(limits=1, user_api="blas"):
        lp = build(deadline)
        point = minimise(lp, deadline, **options)
    return lp, point, f"the structured solver ended with {point.status} after {point.iterations} iterations"


class StructuredProgram:
    solver_name = "structured"

    def __init__(self, problem: Lowered, method: str) -> None:
        self._normal = normal_matrix(Basis(problem))
        self._robust = method == "rr"

    def solve(self, request: Request, time_limit: float | None) -> Solution:
        lp, point, message = _run(partial(StructuredLP, self._normal, self._robust, request), time_limit)
        if point.status != "optimal":
            return Solution(point.status, message)
        coupling = lp.row_parts(point.y)[3]
        duals = coupling[lp.radius_row].item(), coupling[lp.cap_row].item()
        return Solution("optimal", message, point.value, lp.basis.policy(point.x, lp.multipliers(point.y)), *duals)


class StructuredSharpProgram:
    solver_name = "structured"

    def __init__(self, problem: Lowered, norms: Norms) -> None:
        self._normal = normal_matrix(Basis(problem))
        self._norms = norms

    def move_to(self, point: Linearisation) -> None:
        self._point = point

    def solve(self, request: Request, time_limit: float | None) -> Solution:
        build = partial(SharpLP, self._normal, self._norms, self._point, request)
        lp, point, message = _run(build, time_limit, tolerance=_SHARP_TOLERANCE)
        if point.status != "optimal":
            return Solution(point.status, message)
        return Solution("optimal", message, point.value, lp.basis.policy(point.x, lp.multipliers(point.y)))
