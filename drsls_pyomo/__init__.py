"""Certified feedback controllers from logged trajectories, by distributionally robust System Level Synthesis.

The names below are the public interface. Each loads on first use, so that running a saved
controller imports NumPy and nothing else, and a saved loop only highspy besides.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .analysis.backtesting import backtest as backtest
    from .analysis.sweeping import sweep as sweep
    from .bounds.certificate import certify as certify
    from .bounds.record import Certificate as Certificate
    from .controller import Controller as Controller
    from .core.estimator import Estimator as Estimator
    from .core.model import Model as Model
    from .design.compare import compare as compare
    from .design.driver import solve as solve
    from .design.result import Result as Result
    from .embedded.bundle import export_c as export_c
    from .errors import InputError as InputError
    from .errors import SolverUnavailableError as SolverUnavailableError
    from .logs.reader import read_logs as read_logs
    from .logs.trajectories import Trajectories as Trajectories
    from .loop.api import Loop as Loop
    from .loop.design.scripted import build_plan as build_plan
    from .lp.export import export as export
    from .lp.instance import build_instance as build_instance
    from .lp.paper_lp import abstract_model as abstract_model
    from .problem.assemble import make_problem as make_problem
    from .problem.definition import Problem as Problem
    from .problem.file import load_problem as load_problem
    from .problem.identify import identify as identify
    from .solvers.factory import available_solvers as available_solvers
    from .solvers.factory import make_solver as make_solver
    from .solvers.factory import register_solver as register_solver
    from .solvers.protocol import Outcome as Outcome

__version__ = "0.4.0"

_HOMES = {
    "backtest": "analysis.backtesting",
    "sweep": "analysis.sweeping",
    "Certificate": "bounds.record",
    "certify": "bounds.certificate",
    "Controller": "controller",
    "Estimator": "core.estimator",
    "Model": "core.model",
    "identify": "problem.identify",
    "compare": "design.compare",
    "solve": "design.driver",
    "Result": "design.result",
    "InputError": "errors",
    "SolverUnavailableError": "errors",
    "read_logs": "logs.reader",
    "Loop": "loop.api",
    "build_plan": "loop.design.scripted",
    "export": "lp.export",
    "export_c": "embedded.bundle",
    "build_instance": "lp.instance",
    "abstract_model": "lp.paper_lp",
    "make_problem": "problem.assemble",
    "Problem": "problem.definition",
    "load_problem": "problem.file",
    "Outcome": "solvers.protocol",
    "available_solvers": "solvers.factory",
    "make_solver": "solvers.factory",
    "register_solver": "solvers.factory",
    "Trajectories": "logs.trajectories",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
