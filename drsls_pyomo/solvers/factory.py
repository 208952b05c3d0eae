"""Solvers by name."""

import importlib.util
import shutil
from collections.abc import Callable
from typing import Any, Protocol

from ..errors import InputError, SolverUnavailableError
from .protocol import Outcome

BUILT_IN = ("highs", "glpk", "structured")
_COMMON = ("cbc", "gurobi", "cplex", "xpress", "mosek", "scip")
_registered: dict[str, Callable[[], Any]] = {}


class Solver(Protocol):
    def solve(self, instance: Any, time_limit: float | None = None) -> Outcome:
        """Solve a Pyomo instance. On "optimal", and only then, load its values and `instance.dual`."""


def register_solver(name: str, factory: Callable[[], Any]) -> None:
    """Make `name` a solver. `factory()` returns a configured Pyomo solver, or any object like `Solver`."""
    if name in (*BUILT_IN, "auto"):
        raise InputError(f"{name!r} is a built-in solver; register yours under another name")
    _registered[name] = factory


def make_solver(name: str = "highs") -> Solver:
    """A fresh adapter that solves Pyomo instances."""
    from .generic import PyomoSolver, find_pyomo_solver

    if name in _registered:
        solver = _registered[name]()
        return PyomoSolver(solver) if hasattr(solver, "available") else solver
    if name in ("highs", "auto"):
        from .highs import HighsSolver

        return HighsSolver()
    if name == "structured":
        raise InputError(
            "the structured solver does not read Pyomo instances; for those, use auto, highs or glpk"
        )
    if name == "glpk":
        from .glpk import GlpsolSolver, SwiglpkSolver

        if executable := shutil.which("glpsol"):
            return GlpsolSolver(executable)
        if importlib.util.find_spec("swiglpk"):
            return SwiglpkSolver()
        raise SolverUnavailableError(
            "GLPK is not installed. Run `pip install swiglpk` (this "
            "package's glpk extra), or put glpsol on the "
            "PATH with `apt install glpk-utils`, `brew install glpk` or `conda install -c conda-forge glpk`"
        )
    if (solver := find_pyomo_solver(name)) is None:
        raise SolverUnavailableError(
            f"the solver {name!r} is unknown or not installed. "
            "Install it so that Pyomo finds it (its program on "
            f"the PATH, or its Python package), or use one of: auto, {', '.join(available_solvers())}"
        )
    return PyomoSolver(solver)


def available_solvers() -> list[str]:
    """The built-in, registered and common Pyomo solvers that can run here."""
    from .generic import find_pyomo_solver

    has_glpk = shutil.which("glpsol") or importlib.util.find_spec("swiglpk")
    names = [name for name in BUILT_IN if name != "glpk" or has_glpk] + list(_registered)
    return names + [name for name in _COMMON if name not in names and find_pyomo_solver(name) is not None]
