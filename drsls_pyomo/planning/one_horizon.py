"""A history's problem for one horizon: the forecaster's scenarios become the samples of the paper's LP."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.model import Model
from ..core.task import HARD, LIMIT, Limit, Rows, Task
from ..core.terms import Risk, Signals
from ..data.columns import Columns
from ..data.history import History
from ..data.trajectories import Samples
from ..errors import InputError
from ..sls.bounds.tails import cvar
from ..spec.assemble import read_feedback, read_scale
from ..spec.balances import linear_model
from ..spec.lowered import Lowered, Source
from ..spec.schema import CostKeys, ModelKeys, parse
from ..spec.sizes import check_magnitudes
from ..spec.task_keys import constraint_tables, state_task, with_actuator_limits
from ..support.arrays import Array, frozen
from ..support.radius import sample_margin
from .brief import Brief
from .forecaster import FEW
from .forecasts import Forecasts, issued, paths_of, sightings_in
from .histories import on_calendar_of, repeats
from .scatter import WILD
from .scenarios import stationary

_SCENARIOS = 120
_IN_THE_TAIL = 4  # scenarios, at least
_MATCHING = 10  # values that one matched scenario is worth. The LP fits those too
_MOST_SCENARIOS = 400
_LEAST_SPREAD = 0.1  # of a flow's mean, so that a steady one still has a sensible unit
_LEAST_FLOW = 1e-3  # of the history's size, so that one which has ceased has a unit too


def _refuse_what_needs_a_loop(brief: Brief) -> None:
    stated = {
        "model.flows": bool(brief.balances.flows),
        "model.seen_first": brief.seen_first.any(),
        "cost.fixed": brief.fixed.any(),
        "actuators.multiple": brief.packs.any(),
        "actuators.days": not brief.days.all(),
    }
    if keys := [*(key for key, is_stated in stated.items() if is_stated), *brief.task.input_rules.stated]:
        raise InputError(
            f"{keys[0]} needs the loop (drsls.Loop, drsls.plan): the affine feedback of a one-horizon controller "
            "cannot keep to it"
        )


def _samples(brief: Brief, history: History, paths: Array, sizes: Array) -> Samples:
    """w is what the disturbances and the constants add to each equation."""
    balances = brief.balances
    count, steps, _ = paths.shape
    past = np.zeros(brief.start.shape)
    latest = history.table[0, -balances.depth :]
    past[:-1, balances.channels :] = brief.start[:-1, balances.channels :]
    known = past[-1 - len(latest) : -1, balances.channels :]
    known[:] = np.where(np.isnan(latest), known, latest)
    noise = balances.pieces_along(balances.laid_out(past, 0.0, paths), np.zeros((steps, balances.m)))
    depth = int(np.flatnonzero(balances.taps.any(axis=(0, 2))).max())
    return Samples(
        np.zeros((count, steps + 1, balances.n)),
        np.zeros((count, steps, balances.m)),
        np.arange(count),
        np.zeros((count, depth, balances.channels)) if depth else None,
        noise=noise,
        sizes=sizes,
    )


def _as_limits(task: Task, count: int) -> Task:
    """Each hard table becomes a limit on the worst of `count` scenarios."""
    is_on_inputs = task.rows.roles == HARD
    hard = task.rows.take(is_on_inputs)
    limits = list(task.limits)
    parts = [task.rows.take(~is_on_inputs)]
    for table in hard.table_names:
        own = hard.take(hard.tables == table)
        parts.append(replace(own, roles=np.full(len(own), LIMIT), owners=np.full(len(own), len(limits))))
        limits.append(Limit(table, table, 1.0, is_hard=True))
    limits = [replace(limit, beta=1 / count) if limit.is_hard else limit for limit in limits]
    return replace(task, rows=Rows.joined(parts), limits=tuple(limits))


def _rows_of(risk: Risk, kept: np.ndarray, name: str) -> Risk:
    keys = tuple(np.array(risk.keys)[kept].tolist())
    return replace(risk, name=name, c=frozen(risk.c[kept]), d=frozen(risk.d[kept]), keys=keys)


def _apart_from_the_unreached(problem: Lowered) -> Lowered:
    """Rows that no input can move, and that fail or nearly do, are named and left out: they would only hide the
    others.
    """
    steering = problem.model.steering(problem.horizon)
    unforced = _unforced(problem)
    kept = []
    unreached = []
    for risk in problem.constraints:
        is_moved = np.asarray((risk.c @ steering).any(axis=1))
        fixed = _rows_of(risk, ~is_moved, risk.name)
        premium = (
            problem.numeric_kappa
            * fixed.reach(
                problem.model.response(np.zeros((steering.shape[1], problem.n * problem.horizon)))
                * problem.noise_scale
                * problem.noise_weights()
            ).max(initial=0)
            / risk.beta
        )
        if is_moved.all() or cvar(fixed(unforced), risk.beta) + premium <= 0:
            kept.append(risk)
            continue
        unreached.append(replace(fixed, d=fixed.d + premium))
        kept += [_rows_of(risk, is_moved, risk.name)] if is_moved.any() else []
    return replace(problem, constraints=tuple(kept), unreached=tuple(unreached))


def _unforced(problem: Lowered) -> Array:
    """y of each sample with every input at 0."""
    inputs = np.zeros((problem.m * problem.horizon, len(problem.samples)))
    return np.asarray(problem.model.driven(inputs, problem.residuals.T, problem.past[..., None]).T)


def _radius_of(problem: Lowered, risk: Risk, values: float) -> float:
    """The kappa whose premium is the margin that a history of so many values asks for.

    The errors that count are those which no input can answer in time, or all where the feedback is restricted.
    """
    model = problem.model
    T = problem.horizon
    on_noise = risk.c @ model.response(np.zeros((problem.m * T, problem.n * T)))
    last_input = (((risk.c @ model.steering(T)) != 0) * (np.arange(problem.m * T) // problem.m)).max(axis=1)
    is_restricted = (
        problem.feedback.memory is not None
        or not problem.feedback.by_age(problem.n, problem.m, T).any(axis=(1, 2)).all()
    )
    on_noise = on_noise * (is_restricted | (np.arange(problem.n * T) // problem.n >= last_input[:, None]))
    slopes = np.abs(on_noise * problem.noise_scale * problem.noise_weights()).max(axis=1)
    covers = on_noise.reshape(len(on_noise), T, -1).any(axis=2).sum(axis=1)
    scatters = (problem.residuals @ on_noise.T).std(axis=0)
    margins = scatters * [sample_margin(cover, risk.beta, values, problem.confidence) for cover in covers]
    return float((risk.beta * margins / np.where(slopes > 0, slopes, np.inf)).max())


def _with_radius_from_data(problem: Lowered, values: float) -> Lowered:
    """Under an exact model each limit has a radius of its own, as a share of the largest."""
    radii = [risk.weight * _radius_of(problem, risk, values) for risk in problem.constraints]
    kappa = max(radii, default=0.0)
    if problem.bound != "scenario" or not kappa:
        return replace(problem, kappa=kappa)
    risks = (
        replace(risk, weight=radius / kappa or risk.weight)
        for risk, radius in zip(problem.constraints, radii, strict=True)
    )
    return replace(problem, kappa=kappa, constraints=tuple(risks))


def lower(
    given: Mapping[str, Any],
    model_keys: tuple[ModelKeys, Model | None],
    brief: Brief,
    history: History,
    forecasts: Forecasts,
    bound: str,
) -> Lowered:
    """`given` has the arguments of `make_problem`."""
    _refuse_what_needs_a_loop(brief)
    balances = brief.balances
    T = given["horizon"]
    if forecasts.count < FEW:
        raise InputError(f"the history is too short for a design: it has {forecasts.count} values, and needs {FEW}")
    model = linear_model(balances, *model_keys)
    tables = constraint_tables(given["constraints"])
    least_beta = min((keys.beta or 1 for keys in tables), default=1)
    count = int(np.clip(_IN_THE_TAIL / least_beta, _SCENARIOS, _MOST_SCENARIOS))
    outlooks = forecasts.outlooks(history.end, issued(history, history.steps, brief.horizon), brief.seen_first)
    fresh = forecasts.past_errors(outlooks)
    sizes = np.minimum(np.abs(fresh[:, 0]), WILD).mean(axis=0)  # the early scales were rougher than today's
    fresh = fresh / np.where(sizes > 0, sizes, 1)
    paths = paths_of(outlooks, stationary(fresh, count, brief.cover))[:, :T]
    reach = np.isfinite(balances.delays[balances.channels :, : balances.n])
    flows = np.hypot(paths.std(axis=(0, 1)), _LEAST_SPREAD * paths.mean(axis=(0, 1)))
    flows = np.maximum(flows, _LEAST_FLOW * brief.size)
    output_sizes = np.where(reach.any(axis=0), (flows[:, None] * reach).max(axis=0), flows.max()) * np.sqrt(T)
    sizes = np.append(output_sizes, _LEAST_SPREAD * brief.rates)
    columns = Columns(
        balances.outputs, balances.inputs, balances.disturbances, (brief.start[-1], np.append(sizes, flows))
    )
    scale = read_scale(given["scale"] or "none", columns)
    signals = Signals(balances.n, balances.m, T)
    task = state_task(parse(CostKeys, given["cost"], "cost"), tables, columns, signals, brief.start[-1, : balances.n])
    task = _as_limits(with_actuator_limits(task, brief.task.actuators, balances.inputs, signals), count)
    is_default = bound == "sampled" and not model.error
    hard = {limit.name for limit in task.limits if limit.is_hard or (is_default and not limit.table)}
    if model.error and any(limit.is_hard for limit in task.limits):
        raise InputError("no limit can be hard beside model.error_A or model.error_B; give it a beta")
    before = brief.start[:-1, balances.input_columns]
    known_before = before[-1] if given["u0"] is not None or model.depth else None
    risks = tuple(
        replace(risk, beta=1 / count, weight=0.0) if risk.name in hard else risk for risk in task.risks(known_before)
    )
    feedback = read_feedback(given["feedback"], columns)
    effects = (
        np.abs(model.F).reshape(balances.n, -1, len(balances.disturbances)).sum(axis=1) / scale[: balances.n, None]
    )
    weights = ((effects > 0) * effects.sum(axis=0)).max(axis=1)
    if model.error:  # which spreads the disturbances to every output
        weights = np.full(balances.n, weights.max())
    elif not weights.all():
        feedback = replace(
            feedback,
            reads=(weights > 0)
            & (np.ones((balances.m, balances.n), bool) if feedback.reads is None else feedback.reads),
        )
    problem = Lowered(
        x0=brief.start[-1, : balances.n],
        states=balances.outputs,
        inputs=balances.inputs,
        samples=_samples(brief, history, paths, sizes),
        model=model,
        cost=task.cost(known_before),
        constraints=risks,
        kappa=brief.kappa or 0.0,
        bound="scenario" if is_default else "paper" if bound in ("paper", "saa") else "sharp",
        scale=scale,
        u0=known_before,
        earlier_inputs=before if model.depth else None,
        actuators=brief.task.actuators or None,
        feedback=feedback if bound in ("paper", "saa") else feedback.cheapest(),
        confidence=brief.confidence,
        source=Source(
            "the forecast with scenarios of its past errors",
            "in the disturbances' own units",
            weights,
            "scenario" if is_default else "sharp",
            forecasts.count / T,
            _samples(brief, history, paths_of(outlooks, fresh)[:, :T], sizes),
        ),
    )
    problem = (
        _with_radius_from_data(problem, 1 / (1 / forecasts.count + 1 / (_MATCHING * count)))
        if brief.kappa is None
        else problem
    )
    problem = _apart_from_the_unreached(replace(problem, kappa=0.0) if bound == "saa" else problem)
    check_magnitudes(problem)
    return problem


def held_out_samples(
    problem: Lowered, brief: Brief, history: History, forecasts: Forecasts, other: History
) -> tuple[Samples, list[str]]:
    """The present forecast, met by each horizon of the errors that the forecaster goes on to make on another
    history.
    """
    other = on_calendar_of(history, other)
    T = problem.horizon
    outlooks = forecasts.outlooks(history.end, issued(history, history.steps, brief.horizon), brief.seen_first)
    sightings = sightings_in(other, brief.horizon)
    running = forecasts.skipped(history.end, other.first)
    windows = []
    for first in range(0, len(sightings) - T + 1, T):
        told = issued(other, sightings[first].tick - other.first, brief.horizon)
        own = running.outlooks(sightings[first].tick, told, brief.seen_first)
        values = np.array([np.where(one.low == one.high, one.low, np.nan) for one in sightings[first : first + T]])
        errors = np.transpose(
            [
                (column - one.mean[:T]) / np.where(one.scale > 0, one.scale, np.inf)[:T]
                for column, one in zip(values.T, own, strict=True)
            ]
        )
        windows += [np.pad(errors, ((0, brief.horizon - T), (0, 0)))] if np.isfinite(errors).all() else []
        running = running.after(sightings[first : first + T])
    if not windows:
        raise InputError(f"the held-out history has no {T} steps in a row")
    warnings = (
        ["that history repeats steps of the design's own, so it is not held out"] if repeats(history, other) else []
    )
    assert problem.samples.sizes is not None
    return _samples(brief, history, paths_of(outlooks, np.array(windows))[:, :T], problem.samples.sizes), [
        *other.notes,
        *warnings,
    ]
