"""Check the user's settings against the data, and freeze them into a Problem."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..logs.trajectories import Samples, Trajectories
from ..support.arrays import Array, as_array, as_count, frozen
from .definition import Bound, Fit, Model, Plant, Problem
from .radius import concentration_radius
from .schema import KappaKeys, ModelKeys, PlantKeys, parse
from .sizes import check_horizon, check_magnitudes, check_windows
from .terms import build_constraints, build_cost, column_position

log = logging.getLogger("drsls_pyomo")


def make_problem(
    data: Trajectories,
    *,
    horizon: int,
    x0: Any,
    model: Mapping[str, Any],
    cost: Mapping[str, Any],
    kappa: float | str | Mapping[str, float],
    constraints: Sequence[Mapping[str, Any]] = (),
    bound: Bound = "paper",
    stride: int | None = None,
    scale: str | Mapping[str, float] | None = None,
    max_samples: int | None = None,
    seed: int = 0,
    plant: Mapping[str, Any] | None = None,
) -> Problem:
    """Build a problem with no file.

    The arguments, and the dictionaries' keys, are the problem file's keys.
    """
    if not isinstance(data, Trajectories):
        raise InputError("data must come from read_logs(...) or Trajectories.from_arrays(...)")
    n, m = len(data.states), len(data.inputs)
    horizon = as_count(horizon, "horizon")
    check_horizon(n, m, horizon)
    start = as_array(x0, "x0", (n,))
    stride = horizon if stride is None else as_count(stride, "data.stride")
    samples, held_out, notes = _samples(data, horizon, stride, max_samples, as_count(seed, "data.seed", 0))
    nominal, fit, warnings = _model(parse(ModelKeys, model, "model"), data)
    if stride < horizon and (data.lengths > horizon + stride).any():
        warnings.append(
            f"windows overlap (data.stride {stride} is below horizon {horizon}), so the samples are not "
            "independent and say less than their number suggests; allow a larger kappa"
        )
    radius: Any = kappa
    if isinstance(kappa, Mapping):
        keys = parse(KappaKeys, kappa, "ambiguity.kappa")
        radius = concentration_radius(keys.eta, len(samples), n * horizon, c1=keys.c1, c2=keys.c2, a=keys.a)
    elif not isinstance(kappa, str):
        radius = float(as_array(kappa, "ambiguity.kappa", ()))
    problem = Problem(
        x0=start,
        states=data.states,
        inputs=data.inputs,
        samples=samples,
        model=nominal,
        cost=build_cost(cost, n, m, horizon),
        constraints=build_constraints(constraints, data, horizon),
        kappa=radius,
        bound=bound,
        scale=_scale(("std" if fit else "none") if scale is None else scale, data),
        plant=None if plant is None else make_plant(plant, n, m),
        held_out=held_out,
        trajectories=data,
        fit=fit,
        notes=(*data.notes, *notes),
        warnings=(*warnings, *_distant_start(start, data)),
    )
    check_magnitudes(problem)
    for note in problem.notes:
        log.warning("note: %s", note)
    for warning in problem.warnings:
        log.warning("warning: %s", warning)
    return problem


def _samples(
    data: Trajectories, horizon: int, stride: int, cap: int | None, seed: int
) -> tuple[Samples, Samples | None, list[str]]:
    starts, notes = data.window_starts(horizon, min(stride, len(data.values)))
    check_windows(len(starts), len(data.states), len(data.inputs), horizon)
    if cap is None or as_count(cap, "data.max_samples") >= len(starts):
        return data.windows(starts, horizon), None, notes
    chosen = np.sort(np.random.default_rng(seed).choice(starts, cap, replace=False))
    # A window that shares a step with a chosen one is no test of the design.
    shared = np.searchsorted(chosen, starts + horizon) > np.searchsorted(
        chosen, starts - horizon, side="right"
    )
    rest = starts[~shared]
    notes.append(
        f"data.max_samples draws {cap} of {len(starts)} windows (seed {seed}); {len(rest)} are held out"
    )
    return data.windows(chosen, horizon), data.windows(rest, horizon) if len(rest) else None, notes


def _model(keys: ModelKeys, data: Trajectories) -> tuple[Model, Fit | None, list[str]]:
    given = {key: getattr(keys, key) for key in ("A", "B", "error_A", "error_B")}
    if keys.system is not None:
        if keys.A is not None or keys.B is not None:
            raise InputError("give model.system or model.A and model.B, not both")
        given["A"], given["B"] = _state_space(keys.system)
    if keys.fit:
        if stated := [key for key, value in given.items() if value is not None]:
            raise InputError(f"model.fit = true identifies model.{stated[0]}; remove one of the two")
        from ..identification.fit import fit_model

        return fit_model(data, keys.confidence or 0.9)
    if keys.confidence is not None:
        raise InputError("model.confidence has no effect without model.fit = true")
    if absent := [f"model.{key}" for key, value in given.items() if value is None]:
        raise InputError(f"{' and '.join(absent)} must be given, unless model.fit = true")
    unused = ["data.disturbances only enter a fit; with a given model they are simply part of w"]
    return (
        Model.checked(len(data.states), len(data.inputs), **given),
        None,
        unused if data.disturbances else [],
    )


def _state_space(system: Any) -> tuple[Any, Any]:
    """A and B of a python-control or SciPy state-space system."""
    if not all(hasattr(system, name) for name in ("A", "B", "dt")):
        raise InputError("model.system must be a discrete-time state-space system, with A, B and dt")
    if not system.dt:
        raise InputError("model.system is not in discrete time; sample it at the log's step first")
    return system.A, system.B


def make_plant(values: Mapping[str, Any], n: int, m: int) -> Plant:
    keys = parse(PlantKeys, values, "plant")
    spread = as_array(keys.noise_std, "plant.noise_std", (), (n,))
    if (spread < 0).any():
        raise InputError("plant.noise_std must not be negative")
    offset = as_array(np.zeros(n) if keys.offset is None else keys.offset, "plant.offset", (n,))
    return Plant(
        as_array(keys.A, "plant.A", (n, n)), as_array(keys.B, "plant.B", (n, m)), spread, offset, keys.noise
    )


def _scale(setting: Any, data: Trajectories) -> Array:
    count = len(data.states) + len(data.inputs)
    scale = np.ones(count)
    if isinstance(setting, Mapping):
        for name, value in setting.items():
            if as_array(value, f"data.scale.{name}", ()) <= 0:
                raise InputError(f"data.scale.{name} must be positive")
            scale[column_position(str(name), data, "data.scale")] = value
    elif not isinstance(setting, str) or setting not in ("none", "std"):
        raise InputError(f'data.scale must be "none", "std" or a table by column, not {setting!r}')
    elif setting == "std":
        scale = data.moments[1][:count]
    return frozen(scale)


def _distant_start(x0: Array, data: Trajectories) -> list[str]:
    found = []
    for column, (name, value) in enumerate(zip(data.states, x0, strict=True)):
        low, high = data.values[:, column].min(), data.values[:, column].max()
        if max(low - value, value - high) > 0.25 * (high - low):
            found.append(
                f"x0 has {name!r} = {value:g}, far outside the logged {low:g} to {high:g}; the certificate "
                "assumes that the linear model and the disturbances hold out there too"
            )
    return found
