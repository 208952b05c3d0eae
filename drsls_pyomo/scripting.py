"""The LPs in the user's hands: build an instance, and write one to a file."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from .design.driver import feasible_gamma
from .errors import InputError
from .sls.lp.instance import Data, as_an_lp, paper_instance
from .solvers.protocol import Instance
from .spec.base import Problem
from .support.files import PathLike, replacing, write_text


def build_instance(
    problem: Problem, method: str = "rr", gamma: float | None = None, model: Instance = None
) -> Instance:
    """The concrete LP of a design over one horizon. Add to it or edit it, then pass it to `solve` as `instance`.

    `Predicted[i, k, name]` is a column at step k of sample i, in the user's units. `Extra_Cost` is added to the cost.

    Args:
        problem: With a number for kappa, or with a history.
        method: "rr" for the robust LP, "saa", or "plan" for the same as `build_plan`.
        gamma: The first value of the mutable parameter of that name. By default, one at which the LP is feasible.
        model: `abstract_model(method)` with your own components, to be filled in place of the plain one.

    Example:
        >>> instance = drsls.build_instance(problem)
        >>> instance.gentle_start = pyo.Constraint(expr=instance.Predicted[0, 0, "u1"] <= 1)
        >>> drsls.solve(problem, instance=instance).status
        'optimal'
    """
    if method == "plan" or getattr(model, "name", "") == "drsls_plan":
        return build_plan(problem, model)
    if not isinstance(problem, Problem):
        raise InputError("build_instance needs a problem from load_problem(...) or make_problem(...)")
    lowered, is_sharp = as_an_lp(problem, method)
    if gamma is None:
        gamma = feasible_gamma(lowered) if method == "rr" else 0.0
    return paper_instance(lowered, method, gamma, model, is_sharp)


def build_plan(problem: Problem, model: Instance = None) -> Instance:
    """The Pyomo instance of one step of the problem's loop, for `Loop(problem, instance=...)`.

    `Input[k, name]` for k = 0 ... T-1 and `Output[k, name]` for k = 0 ... T are in the user's units, and step 0 is
    now. Beside a history they are the means of `Predicted[i, k, name]`, which is scenario i. `Extra_Cost` is added to
    the cost. Any linear rows and variables may be added, integer ones too.

    Args:
        problem: From `load_problem` or `make_problem`.
        model: Beside a history, `abstract_model("plan")` with your own components.

    Example:
        >>> plan = drsls.build_plan(problem)
        >>> plan.Gentle = pyo.Constraint(expr=plan.Input[0, "u1"] <= 0.01)
        >>> round(float(drsls.Loop(problem, instance=plan).step([0.0, 0.0], x_ref=[1.0, 0.0])[0]), 6)
        0.01
    """
    from .control.design.scripted import build_step
    from .planning.loop import build_plan as build_scenarios
    from .planning.problem import PlanningProblem

    if isinstance(problem, PlanningProblem):
        return build_scenarios(problem, model)
    if not isinstance(problem, Problem) or model is not None:
        raise InputError(
            "build_plan needs a problem from load_problem(...) or make_problem(...), and for a model, a history"
        )
    return build_step(problem.lowered)


def export(problem: Any, path: PathLike, *, gamma: float | None = None, method: str = "rr") -> None:
    """Write an LP in the format that the suffix names. No column's name goes into it.

    Args:
        problem: A problem, or an instance from `build_instance` or `build_plan` as it now stands.
        path: Ends in .lp or .mps for the LP, or in .dat for the abstract model's data.
        gamma: Needed for a problem under method "rr", unless its model is exact. An instance has its own.
        method: For a problem: "rr", "saa" or "plan".

    Example:
        >>> drsls.export(problem, folder / "paper.lp", gamma=0.2)
        >>> "Small_Gain" in (folder / "paper.lp").read_text()
        True
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".lp", ".mps", ".dat"):
        raise InputError(f"cannot export to {path}: the name must end in .lp, .mps or .dat")
    if isinstance(problem, Problem):
        if gamma is None and method == "rr" and problem.model.error:
            raise InputError("the robust LP is exported at one value of gamma; give one")
        instance = build_instance(problem, method, gamma or 0.0)
    elif not isinstance(problem, pyo.Model) or not problem.is_constructed():
        raise InputError("export takes a problem, or an instance from build_instance or build_plan")
    else:
        instance = problem
        if gamma is not None:
            if instance.component("gamma") is None or not 0 <= gamma < 1:
                raise InputError(
                    f"gamma must lie in [0, 1), and belongs to the robust LP, not {gamma} to {instance.name}"
                )
            instance = instance.clone()
            instance.gamma = gamma
    if suffix == ".dat":
        write_text(path, "".join(_statements(_data_of(instance))))
        return
    options = {"symbolic_solver_labels": True} | ({"skip_objective_sense": True} if suffix == ".mps" else {})
    with replacing(path) as scratch:
        instance.write(str(scratch), io_options=options, int_marker=suffix == ".mps")
        if suffix == ".mps":
            scratch.write_text(_with_open_bounds(scratch.read_text("utf-8")), "utf-8")


def _with_open_bounds(mps: str) -> str:
    """Pyomo gives an unbounded integer the bounds of 1e21, with which GLPK calls a worse point optimal."""
    mps = re.sub(r"^ LI (BOUND \S+) -10E20$", r" MI \1", mps, flags=re.MULTILINE)
    return re.sub(r"^ UI (BOUND \S+) 10E20$", r" PL \1", mps, flags=re.MULTILINE)


def _data_of(instance: Instance) -> Data:
    """What it was built from, with its own mutable parameters as they now stand."""
    if not hasattr(instance, "built_from"):
        raise InputError("a controller's step has no abstract model to fill; export it as .lp or .mps")
    data = dict(instance.built_from.data)
    for parameter in instance.component_objects(pyo.Param):
        if parameter.mutable and parameter.name in instance.built_from.components:
            values = parameter.extract_values_sparse()
            data[parameter.name] = {key: value for key, value in values.items() if value != parameter.default()}
    return data


def _words(value: Any, separator: str = " ") -> str:
    return separator.join(map(str, value)) if isinstance(value, tuple) else str(value)


def _statements(data: Data) -> Iterator[str]:
    for name, content in data.items():
        if name.isupper():
            for index, members in content.items():
                label = name if index is None else f"{name}[{_words(index, ',')}]"
                listed = (f"({_words(item, ',')})" if isinstance(item, tuple) else str(item) for item in members)
                yield f"set {label} := {' '.join(listed)};\n"
        elif None in content:
            yield f"param {name} := {content[None]};\n"
        elif content:
            yield (
                f"param {name} :=\n"
                + "".join(f"  {_words(index)} {value}\n" for index, value in content.items())
                + ";\n"
            )
