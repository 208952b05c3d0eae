"""The one factory: solvers by name, and the program that answers a problem's LPs on one of them."""

from __future__ import annotations

import importlib.util
import shutil
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

from ..errors import InputError, SolverUnavailableError

if TYPE_CHECKING:  # a saved loop comes here too, and has nothing but NumPy and highspy
    from ..sls.bounds.linearisation import Norms
    from ..spec.lowered import Lowered
    from .matrix import Matrices, RepeatedSolver, StepSolver
    from .protocol import Instance, Program, SharpProgram, Solver
    from .pyomo_program import PyomoProgram

BUILT_IN = ("highs", "glpk", "structured")
_COMMON = ("cbc", "gurobi", "cplex", "xpress", "mosek", "scip")
_registered: dict[str, Callable[[], object]] = {}
# Up to this many coefficients, building the Pyomo model and searching with HiGHS is as quick.
SMALL_LP = 400


def register_solver(name: str, factory: Callable[[], object]) -> None:
    """Make `name` a solver.

    Args:
        name: What `solve`, `compare` and `make_solver` will know it by.
        factory: Returns a configured Pyomo solver, or any object with `solve(instance, time_limit) -> Outcome`.

    Example:
        >>> drsls.register_solver("mine", lambda: pyo.SolverFactory("appsi_highs"))
        >>> drsls.solve(problem, solver="mine").solver
        'mine'
    """
    if name in (*BUILT_IN, "auto"):
        raise InputError(f"{name!r} is a built-in solver; register yours under another name")
    _registered[name] = factory


def registered(name: str | None) -> dict[str, Callable[[], object]]:
    """What another process has to register before it can use that solver."""
    return {name: _registered[name]} if name in _registered else {}


def make_solver(name: str = "highs") -> Solver:
    """A fresh adapter that solves Pyomo instances.

    Args:
        name: "highs", "glpk", a registered name, or any solver that Pyomo finds.

    Returns:
        An object whose `solve(instance, time_limit=None)` gives an `Outcome`.

    Example:
        >>> drsls.make_solver("highs").solve(drsls.build_instance(problem, gamma=0.2)).status
        'optimal'
    """
    from .generic import PyomoSolver, find_pyomo_solver

    if name in _registered:
        solver = _registered[name]()
        return PyomoSolver(solver) if hasattr(solver, "available") else cast("Solver", solver)
    if name in ("highs", "auto"):
        from .highs import HighsSolver

        return HighsSolver()
    if name == "structured":
        raise InputError("the structured solver does not read Pyomo instances; for those, use auto, highs or glpk")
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
    """The names of the built-in, registered and common Pyomo solvers that can run here.

    Example:
        >>> "highs" in drsls.available_solvers()
        True
    """
    from .generic import find_pyomo_solver

    has_glpk = shutil.which("glpsol") or importlib.util.find_spec("swiglpk")
    names = [name for name in BUILT_IN if name != "glpk" or has_glpk] + list(_registered)
    return names + [name for name in _COMMON if name not in names and find_pyomo_solver(name) is not None]


def open_step_solver(lp: Matrices, name: str = "highs") -> StepSolver:
    """For an LP that is solved again and again, with new bounds."""
    if name == "highs":
        from .matrix import WarmLP

        return WarmLP(lp)
    from .compiled import ThroughPyomo

    return ThroughPyomo(lp, make_solver(name))


def open_repeated_solver(name: str = "highs") -> RepeatedSolver:
    """For LPs of one shape, in which any number may change."""
    if name in ("highs", "auto"):
        from .matrix import RepeatedHighs

        return RepeatedHighs()
    from .compiled import RepeatedThroughPyomo

    return RepeatedThroughPyomo(make_solver(name))


def _wants_pyomo(problem: Lowered, solver: str) -> bool:
    from ..spec.sizes import nonzeros

    return solver != "structured" and (solver != "auto" or nonzeros(problem) <= SMALL_LP)


def pyomo_program(
    problem: Lowered, method: str, solver: str, instance: Instance = None, is_sharp: bool = False
) -> PyomoProgram:
    from ..sls.lp.instance import fingerprint, paper_instance
    from .pyomo_program import PyomoProgram

    adapter = make_solver(solver)
    changed = instance is not None
    if instance is None:
        instance = paper_instance(problem, method, 0.0, is_sharp=is_sharp)
    elif getattr(instance, "problem_fingerprint", None) != fingerprint(problem, method, is_sharp):
        raise InputError(f"the instance must come from build_instance(problem, {method!r}) for this very problem")
    return PyomoProgram(problem, instance, adapter, "highs" if solver == "auto" else solver, changed)


def open_program(problem: Lowered, method: str, solver: str, instance: Instance = None) -> Program:
    from ..spec.sizes import check_size
    from .fallback import WithFallback

    check_size(problem)
    if instance is not None or _wants_pyomo(problem, solver):
        return pyomo_program(problem, method, solver, instance)
    from .structured.programs import StructuredProgram

    structured = StructuredProgram(problem, method)
    if solver == "structured":
        return structured
    return WithFallback(problem, structured, lambda: pyomo_program(problem, method, "highs"))


def open_sharp_program(problem: Lowered, norms: Norms, solver: str) -> SharpProgram:
    def through_pyomo() -> SharpProgram:
        from .pyomo_program import PyomoSharpProgram

        return PyomoSharpProgram(problem, norms, make_solver(solver), "highs" if solver == "auto" else solver)

    if _wants_pyomo(problem, solver):
        return through_pyomo()
    from .fallback import WithFallback
    from .structured.programs import StructuredSharpProgram

    structured = StructuredSharpProgram(problem, norms)
    return structured if solver == "structured" else WithFallback(problem, structured, through_pyomo)
