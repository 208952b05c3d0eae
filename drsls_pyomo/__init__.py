"""Certified feedback controllers from logged trajectories, by distributionally robust System Level Synthesis.

The names below are the public interface. Each loads on first use, so that running a saved
controller imports NumPy and nothing else, and a saved loop only highspy besides.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .analysis.comparing import compare as compare
    from .analysis.sweeping import sweep as sweep
    from .controller import Controller as Controller
    from .core.estimator import Estimator as Estimator
    from .core.face import Loop as Loop
    from .core.model import Model as Model
    from .data.reader import read_logs as read_logs
    from .data.trajectories import Trajectories as Trajectories
    from .deploy.embedded.bundle import export_c as export_c
    from .design.driver import solve as solve
    from .design.result import Result as Result
    from .errors import InputError as InputError
    from .errors import SolverUnavailableError as SolverUnavailableError
    from .planning.backtest import backtest as backtest
    from .planning.catalogue import plan as plan
    from .scripting import build_instance as build_instance
    from .scripting import build_plan as build_plan
    from .scripting import export as export
    from .sls.bounds.certificate import certify as certify
    from .sls.bounds.record import Certificate as Certificate
    from .sls.lp.paper_lp import abstract_model as abstract_model
    from .solvers.factory import available_solvers as available_solvers
    from .solvers.factory import make_solver as make_solver
    from .solvers.factory import register_solver as register_solver
    from .solvers.protocol import Outcome as Outcome
    from .spec.base import Problem as Problem
    from .spec.identify import identify as identify
    from .stating import load_problem as load_problem
    from .stating import make_problem as make_problem

__version__ = "0.5.0"

_HOMES = {
    "backtest": "planning.backtest",
    "plan": "planning.catalogue",
    "sweep": "analysis.sweeping",
    "Certificate": "sls.bounds.record",
    "certify": "sls.bounds.certificate",
    "Controller": "controller",
    "Estimator": "core.estimator",
    "Model": "core.model",
    "identify": "spec.identify",
    "compare": "analysis.comparing",
    "solve": "design.driver",
    "Result": "design.result",
    "InputError": "errors",
    "SolverUnavailableError": "errors",
    "read_logs": "data.reader",
    "Loop": "core.face",
    "build_plan": "scripting",
    "export": "scripting",
    "export_c": "deploy.embedded.bundle",
    "build_instance": "scripting",
    "abstract_model": "sls.lp.paper_lp",
    "make_problem": "stating",
    "Problem": "spec.base",
    "load_problem": "stating",
    "Outcome": "solvers.protocol",
    "available_solvers": "solvers.factory",
    "make_solver": "solvers.factory",
    "register_solver": "solvers.factory",
    "Trajectories": "data.trajectories",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
