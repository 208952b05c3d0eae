"""What `drsls report` says of a loop that controls from a log."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..analysis import tables
from ..analysis.loop_validation import LoopValidation
from ..analysis.loops import validate_loop
from ..analysis.model_review import review
from ..control.design.trials import Trial, run
from ..control.handle import Handle
from ..core.curves import CurvedDynamics
from ..core.face import Loop
from ..errors import InputError
from ..plots import plot_curves, plot_data
from ..plots.reports import plot_beside_pi, plot_record, plot_responses
from ..spec.base import Problem
from ..spec.lowered import Lowered
from ..support.durations import lasting
from ..support.words import counted
from . import record as records
from .page import bullets, number, paragraph, picture, section, table
from .verdict import Report, add_certificate

_RUNS = 4
_REPLAYED_STEPS = 1500
_RESPONSE_HORIZONS = 3
_LEAST_LOG = 100  # rows of a saved loop's own log that are worth a section


def _log(problem: Problem) -> str:
    data = problem.lowered.trajectories
    assert data is not None
    size = f"{len(data.values):,} rows were used, in {counted(len(data.lengths), 'unbroken stretch')}"
    clock = f", at a step of {lasting(1, data.step, data.in_seconds)}" if data.step else ""
    return section(
        "The log",
        paragraph(f"{size}{clock}."),
        bullets("What was left out, or changed on the way in:", problem.notes) or paragraph("Nothing was left out."),
        picture(plot_data(problem), "Each column of the data over time"),
    )


def _model(stated: Problem) -> list[str]:
    problem = stated.lowered
    found = review(problem)
    names = problem.states + problem.inputs
    band = f"Each band holds {100 * problem.confidence:g} % of the plants that the log leaves possible."
    responses = [
        picture(
            plot_responses(found.response, problem.model, problem.samples.spreads()[1]),
            "The response to a step of each input",
        ),
        paragraph(f"Each panel shows an output after a step of 1 in an input. {band}"),
        table(*tables.gains(problem)),
    ]
    curves = [
        paragraph(f"The model has a curve on {', '.join(names[curve.column] for curve in problem.curves)}."),
        picture(plot_curves(stated), "Each curve over the data") if problem.curves else "",
    ]
    where = "parts of the log that the fit left out" if found.held_out else "the log"
    figures = zip(problem.states, found.errors.tolist(), found.no_change_errors.tolist(), strict=True)
    return [
        section(
            "The model",
            *([paragraph("The log cannot show the plant's responses.")] if problem.unexcited else responses),
            *curves * bool(problem.curves),
        ),
        section(
            "The checks",
            bullets("The model gives these warnings:", stated.warnings) or paragraph("The model gives no warning."),
            paragraph(f"These are its errors over {found.predicted.shape[1]} steps, on {where}."),
            table(figures, ["output", "rms error", "rms error of guessing no change"]),
        ),
    ]


def _beside_logged(problem: Lowered, handle: Handle) -> str:
    """The loop on the model, under the log's own set points and disturbances."""
    data = problem.trajectories
    straight = problem.straight().trajectories
    tracked = handle.design.tracked
    assert data is not None and straight is not None
    n = problem.n
    m = problem.m
    depth = problem.model.depth
    longest = int(data.lengths.argmax())
    first = data.starts[longest] + depth
    steps = min(data.lengths[longest] - depth - 1, _REPLAYED_STEPS)
    rows = first + np.arange(steps)
    if data.set_points is None or not tracked.any() or np.isnan(data.set_points[rows][:, tracked]).any():
        return paragraph("The log has no set points (data.set_points), so its own controller cannot be compared.")
    noise = straight.windows(np.array([first]), steps, depth).residuals_under(problem.model)[0]
    aims = np.where(np.isnan(data.set_points[rows]), handle.schedule.set_points[-1], data.set_points[rows])
    x0 = data.values[first, :n]
    earlier = data.values[first - depth : first + (not depth), n : n + m]
    trial = Trial(CurvedDynamics.around(problem.model, problem.curves), x0, earlier, noise, aims, np.zeros((steps, m)))
    trace = run(handle.twin(x0, earlier, learns=False).trial_step, trial)
    ours = np.abs(trace.outputs[:-1] - aims).mean(axis=0), np.abs(np.diff(trace.inputs, axis=0)).mean(axis=0)
    titles = [
        *(f"mean error of {name}" for name in problem.states),
        *(f"travel of {name} a step" for name in problem.inputs),
    ]
    figures = zip(titles, np.concatenate(ours), np.concatenate(records.error_and_travel(data, rows)), strict=True)
    return paragraph(
        f"Here the loop meets the set points and the disturbances of {steps:,} logged steps, on the model. The logged "
        "figures include any test signal that was added, and then overstate that controller's error and travel."
    ) + table(
        (row for row, is_shown in zip(figures, [*tracked, *[True] * m], strict=True) if is_shown),
        ["", "the loop, simulated", "the logged controller"],
    )


def _against_pi(found: LoopValidation) -> list[str]:
    if not (found.loop and found.pi):
        return []
    pairs = ((found.loop.error, found.pi.error), (found.loop.travel, found.pi.travel))
    with np.errstate(all="ignore"):
        error, travel = (np.exp(np.mean(np.log(np.divide([*ours.values()], [*pi.values()])))) for ours, pi in pairs)
    if not (error > 0 and np.isfinite([error, travel]).all()):
        return []
    past = f"it is past a limit on {found.loop.past_limits:.0%} of those steps, and PI on {found.pi.past_limits:.0%}"
    tracking = f"in simulation it has {error:.2g} times the error of PI control, and {travel:.2g} times the travel"
    return [tracking, *[past.replace("%", " %")] * bool(found.constraints)]


def _simulation(out: Report, stated: Problem, loop: Loop) -> None:
    problem = stated.lowered
    found = validate_loop(stated, loop, runs=1 if loop.learns else _RUNS)
    out.concerns += found.warnings
    out.findings += _against_pi(found)
    out.sections.append(
        section(
            "The simulated loop",
            paragraph(f"These are {found.description}. The plot shows the first."),
            picture(plot_beside_pi(problem, found), "The loop and PI control, through set points and a load"),
            table(*tables.tracking(found)),
            ""
            if found.pi
            else paragraph(
                "No PI controller applies: that takes one input for each set point, and a tuning that settles."
            ),
            table(*tables.limits(found)),
            _beside_logged(problem, Handle(loop)),
        )
    )


def _margins(out: Report, loop: Loop) -> None:
    found = loop.stability
    (low, high) = found.gain_margin
    late = found.delay_steps
    gains = f"gains from {low:.2g} to {high:.2g} times the model's"
    margins = f"it stays stable with {gains}, or with {late} more step(s) of dead time"
    out.findings.append(margins)
    out.sections.append(
        section("The stability margins", paragraph(f"On the model, {margins}."), paragraph(found.method))
    )


def _fit(out: Report, loop: Loop, record: records.Record, is_exact: bool) -> str:
    if not (found := records.refit(Handle(loop).design, record.data)):
        return paragraph("The record is too short to tell whether the model still fits.")
    advice = "Run a plant test, and fit again"
    faults = [
        f"the model no longer fits: the gain of {loop.inputs[u]!r} is about {found.factors[u]:.2g} times the model's, "
        f"over the last {found.rows:,} steps. {advice}"
        for u in np.flatnonzero(found.changed)
    ] or [
        f"the model no longer fits: its errors on {loop.outputs[i]!r} are {found.surprise[i]:.2g} times those in the "
        f"log. Look for a new load or a noisy sensor"
        for i in np.flatnonzero(found.surprised)
    ]
    out.concerns += faults
    out.findings += ["the record shows no sign that the plant has moved away from the model"] * (not faults)
    if is_blind := bool(np.isinf(found.errors).all()):
        out.findings.append("this record cannot show the plant's gain, since the inputs only follow the readings in it")
    errors = zip(loop.inputs, found.factors.tolist(), found.errors.tolist(), strict=True)
    return (
        paragraph(f"Over the last {found.rows:,} steps, the plant compares with the model as follows.")
        + (
            ""
            if is_exact or is_blind
            else table(errors, ["input", "the plant's gain over the model's", "standard error"])
        )
        + table(zip(loop.outputs, found.surprise.tolist(), strict=True), ["output", "one-step error over the log's"])
    )


def _operation(out: Report, loop: Loop, source: Path | pd.DataFrame, is_exact: bool = False) -> None:
    handle = Handle(loop)
    design = handle.design
    record = records.read_record(handle, source)
    periods = records.by_period(design, record.data)
    data = record.data
    predicted = [] if is_exact else [["predicted", *loop.stability.error.values(), *loop.stability.travel.values()]]
    out.headline = "The loop has run soundly."
    if record.alarms and record.alarms[-1]:
        out.concerns.append(f"the record ends with an alarm: {record.alarms[-1]}")
    if record.statuses and record.statuses[-1] == "fallback":
        out.concerns.append("the record ends with the loop in fallback")
    shares = records.time_at_limits(handle, data)
    shares |= {f"status {word}": share for word, share in records.shares_of(record.statuses).items()}
    shares |= {f"alarm {word}": share for word, share in records.shares_of(record.alarms).items()}
    aims = "" if record.has_set_points else " It has no set points, so the errors are from the stated ones."
    out.sections.insert(
        0,
        section(
            "How the loop has run",
            paragraph(f"The record has {len(data.values):,} steps.{aims}"),
            bullets("What was left out of it:", data.notes),
            picture(plot_record(data, design.tracked), "Each column of the record over time"),
            paragraph("These are the means of a step. The prediction is for a steady set point, so changes add to it."),
            table([*predicted, *periods.reset_index().to_numpy().tolist()], ["", *periods]),
            table(([name, f"{number(100 * share)} %"] for name, share in shares.items()), ["", "share of the steps"]),
            paragraph("It holds no alarm.") * (bool(record.alarms) and not any(record.alarms)),
            _fit(out, loop, record, is_exact),
        ),
    )


def review_problem(problem: Problem, title: str, record: Path | None) -> Report:
    out = Report(title, concerns=list(problem.warnings))
    out.sections += [_log(problem), *_model(problem)]
    try:
        loop = Loop(problem)
    except InputError as error:
        return out.refused(error, record)
    out.concerns += Handle(loop).warnings
    _simulation(out, problem, loop)
    _margins(out, loop)
    add_certificate(out, loop)
    if record:
        _operation(out, loop, record)
    return out


def review_loop(loop: Loop, title: str, record: Path | None) -> Report:
    """A saved loop holds no logged row of the plant's test, but it does hold its own latest steps."""
    out = Report(title)
    design = Handle(loop).design
    response = design.estimator.pulses(_RESPONSE_HORIZONS * design.horizon).cumsum(axis=0)
    response = np.pad(response, ((1, 0), (0, 0), (0, 0)))[None].repeat(3, axis=0)
    out.concerns += [alarm.message for alarm in loop.alarms]
    out.sections.append(
        section(
            "The model",
            picture(plot_responses(response, design, design.input_spread), "The response to a step of each input"),
            paragraph("A report on the problem file also has the log, the intervals, the checks and a simulation."),
        )
    )
    if not (is_exact := bool(design.estimator.remembered.any())):
        _margins(out, loop)
    add_certificate(out, loop)
    if record or len(loop.log()) >= _LEAST_LOG:
        _operation(out, loop, record or loop.log(), is_exact)
    return out
