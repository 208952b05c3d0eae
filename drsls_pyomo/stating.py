"""State a problem, from a file or from arguments. Its data decide whether it is planned or controlled."""

import json
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from .core.model import Model
from .data.history import History
from .data.reader import as_pandas, read_logs
from .data.trajectories import Trajectories
from .errors import InputError
from .spec.assemble import assemble_log
from .spec.balances import disturbances_in
from .spec.base import Problem
from .spec.file import blaming, read_problem_file
from .spec.model_keys import model_source
from .support.files import PathLike

log = logging.getLogger("drsls_pyomo")

Keyed = Mapping[str, Any]


def _as_data(data: Any, model: Any) -> Trajectories | History:
    """A model that names its columns can read them from a frame or a path."""
    if isinstance(data, Trajectories | History):
        return data
    keys, ready = model_source(model)
    data = as_pandas(data)
    if keys.equations is not None:
        return read_logs(
            data, disturbances=disturbances_in(keys, list(map(str, data.columns)) if hasattr(data, "columns") else None)
        )
    if ready is None:
        raise InputError(
            "data must come from read_logs(...) or Trajectories.from_arrays(...), unless the model names its columns"
        )
    names: dict[str, Any] = {"outputs": ready.outputs, "inputs": ready.inputs, "disturbances": ready.disturbances}
    return read_logs(data, **names | json.loads(ready.log_keys))


def make_problem(
    data: Any,
    *,
    horizon: int,
    x0: ArrayLike | Keyed | None = None,
    model: Keyed | Model,
    cost: Keyed,
    kappa: float | str | Mapping[str, float] | None = None,
    constraints: Sequence[Keyed] = (),
    bound: str | None = None,
    stride: int | None = None,
    scale: str | Mapping[str, float] | None = None,
    max_samples: int | None = None,
    seed: int = 0,
    plant: Keyed | None = None,
    u0: ArrayLike | Keyed | None = None,
    actuators: Keyed | None = None,
    feedback: Keyed | None = None,
    loop: Keyed | None = None,
    sensors: Keyed | None = None,
    outliers: str | None = None,
    items: Any = None,
) -> Problem:
    """Build a problem with no file. docs/reference/problem-file.md describes every key.

    Args:
        data: From `read_logs` or `Trajectories.from_arrays`. With a `Model` or `model.equations`, which name the
            columns, also a frame or a path.
        horizon, x0, u0: The number of steps, the start, and the input before it. A loop needs no start.
        model: A `Model`, or the table of that name.
        cost, constraints, plant, actuators, feedback, loop, sensors: The tables of those names, as dictionaries.
        kappa, bound: The keys of [ambiguity]. Without kappa the bound is the sampled one. With it, it is the paper's
            for a log, and the sharp one for a history.
        stride, scale, max_samples, seed, outliers: The keys of [data] that pick, cut and scale a log's samples.
        items: For a catalogue, a file or a frame with a row for each item. Any number in the equations, the costs, the
            actuators or the limits may be the name of one of its columns.

    Returns:
        The checked, frozen problem. Its notes and warnings are also logged.

    Example:
        >>> drsls.make_problem(problem.trajectories, horizon=5, model={"fit": True}, cost={"Q": {"x1": 1}}).horizon
        5
    """
    arguments = locals() | {"data": _as_data(data, model)}
    if isinstance(arguments["data"], History):
        from .planning.problem import assemble_plan  # which loads the solvers

        problem: Problem = assemble_plan(arguments)
    else:
        problem = assemble_log(arguments)
    for note in problem.notes:
        log.warning("note: %s", note)
    for warning in problem.warnings:
        log.warning("warning: %s", warning)
    return problem


def load_problem(path: PathLike, data: Any = None) -> Problem:
    """Read a problem file.

    Args:
        path: The TOML file.
        data: Paths or pandas frames, to take the place of its `data.files`.

    Example:
        >>> drsls.load_problem("models/paper.toml").horizon
        10
    """
    arguments = read_problem_file(Path(path), data)
    with blaming(Path(path)):
        return make_problem(**arguments)
