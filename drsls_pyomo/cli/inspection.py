"""What `drsls inspect` prints: the data as read, the model, and whether to trust it."""

from typing import Any

import numpy as np

from ..analysis import tables
from ..analysis.model_review import review
from ..planning.overview import FORECAST_HEADERS, describe_history, forecast_rows
from ..planning.problem import PlanningProblem
from ..spec.base import Problem
from ..spec.lowered import Lowered
from ..support.durations import lasting
from ..support.files import plain
from ..support.words import counted
from .text import grid, paragraphs


def _curves(problem: Lowered) -> list[dict[str, Any]]:
    return [
        {
            "column": (problem.states + problem.inputs)[curve.column],
            "logged": curve.knots[[0, -1]],
            "slope_ratio": curve.slopes.max() / curve.slopes.min(),
            "held_out_error_ratio": problem.model.curve_fit and problem.model.curve_fit.gain,
            "points": np.column_stack([curve.knots, curve.values]),
        }
        for curve in problem.curves
    ]


def _curves_text(curves: list[dict[str, Any]]) -> str:
    if not curves:
        return ""
    rows = [[one["column"], *one["logged"], f"{one['slope_ratio']:.3g}"] for one in curves]
    return (
        f"Curves bring the held-out error to {curves[0]['held_out_error_ratio']:.2g} times that of a straight model:\n"
        f"{grid(rows, ['column', 'the log begins', 'and ends', 'steepest / flattest'])}\n"
        "Beyond the log a curve goes straight on, which is a guess. The model and its step response are in the "
        "curves' straight units."
    )


def description(stated: Problem) -> dict[str, Any]:
    """What was read and fitted, for JSON."""
    problem = stated.lowered
    data = problem.trajectories
    assert data is not None
    content = {
        "status": "ok",
        "samples": len(problem.samples),
        "held_out": len(problem.held_out or ()),
        "horizon": problem.horizon,
        "rows": len(data.values),
        "runs": len(set(data.runs.tolist())),
        "stretches": len(data.runs),
        "states": problem.states,
        "inputs": problem.inputs,
        "disturbances": data.disturbances,
        "scale": dict(zip(problem.states + problem.inputs, problem.scale, strict=True)),
        "kappa": problem.kappa,
        "model": problem.model.to_dict(),
        "curves": _curves(problem),
        "gains": problem.model.gains.reset_index().to_dict("records"),
        "fit": problem.fit and vars(problem.fit),
        **review(problem).to_dict(problem.horizon),
        "doubts": problem.doubts,
        "notes": stated.notes,
        "warnings": stated.warnings,
    }
    return dict(plain(content))


def _columns(problem: Lowered, about: dict[str, Any]) -> str:
    data = problem.trajectories
    assert data is not None
    roles = ["output"] * problem.n + ["input"] * problem.m + ["disturbance"] * len(data.disturbances)
    measures = (np.nanmin, np.nanmean, np.nanmax)
    rows = [
        [name, role, *(float(measure(values)) for measure in measures), about["scale"].get(name)]
        for name, role, values in zip(data.columns, roles, data.values.T, strict=True)
    ]
    return grid(rows, ["column", "role", "least", "mean", "most", "scale"])


def _model(problem: Lowered) -> str:
    model = problem.model
    fit = problem.fit
    errors = problem.model.entry_errors
    title = "The given model"
    if fit:
        title = f"Fitted on {fit.transitions} steps in {fit.blocks} blocks"
    elif errors is None:
        title += f", with errors of up to {model.error:.4g} in the induced l1 norm"
    if model.depth:  # lagged coefficients mean little one by one, and the step response says more
        return f"{title}: {model.lags} lag(s), after a delay of {list(model.delay)}. --json has the coefficients."
    rows = [
        [f"next {name}"]
        + [f"{value:.5g}" + ("" if errors is None else f" +- {abs(errors[i, j]):.2g}") for j, value in enumerate(row)]
        for i, (name, row) in enumerate(zip(problem.states, np.hstack([model.A, model.B]), strict=True))
    ]
    headers = ["", *problem.states, *problem.inputs]
    if fit and problem.trajectories:
        title += f"; the bounds hold together at {100 * fit.confidence:g} %"
        headers += [*problem.trajectories.disturbances, "offset", "residual std"]
        for row, more in zip(rows, np.column_stack([fit.disturbance_gain, fit.offset, fit.residual_std]), strict=True):
            row += [f"{value:.3g}" for value in more]
    return f"{title}:\n{grid(rows, headers)}"


def _gains(problem: Lowered) -> str:
    model = problem.model
    if problem.unexcited:
        return ""

    title = f"Each effect, with its {100 * problem.confidence:g} % interval" if model.fit else "Each effect"
    periods = ", ".join(lasting(period, model.step, model.in_seconds) for period in model.periods)
    repeating = f"\nA load repeats every {periods}. A loop forecasts it." * bool(periods)
    return f"{title}:\n{grid(*tables.gains(problem))}{repeating}"


def _brief(value: float | None) -> str:
    return "none" if value is None else f"{value:.3g}"


def _predictions(problem: Lowered, about: dict[str, Any]) -> str:
    prediction = about["prediction"]
    residuals = about["residuals"]
    figures = zip(prediction["error"], prediction["no_change_error"], residuals["autocorrelation"], strict=True)
    rows = [[name, *map(_brief, row)] for name, row in zip(problem.states, figures, strict=True)]
    where = "parts of the log that the fit left out" if prediction["held_out"] else "the log"
    colour = f"residuals' autocorrelation (white: +-{residuals['limit']:.2g})"
    headers = ["", "rms error", "of guessing no change", colour]
    return f"Predictions over {prediction['steps']} steps, on {where}:\n{grid(rows, headers)}"


def _step_response(problem: Lowered, about: dict[str, Any]) -> str:
    def entry(value: float | None, low: float | None, high: float | None) -> str:
        if problem.unexcited:
            return "the log cannot show it"
        ends = (
            "no interval: some plants that fit the log are unstable"
            if None in (low, high)
            else f"{low:.3g} to {high:.3g}"
        )
        return f"{_brief(value)} ({ends})"

    found = about["step_response"]
    rows = [
        [name, *map(entry, *figures)]
        for name, *figures in zip(problem.states, found["value"], found["low"], found["high"], strict=True)
    ]
    title = f"{found['steps']} steps after a unit step of each input ({100 * problem.confidence:g} % interval):"
    return f"{title}\n{grid(rows, ['', *problem.inputs])}"


def text(problem: Lowered, about: dict[str, Any]) -> str:
    stretches = f"{counted(about['runs'], 'run')} and {counted(about['stretches'], 'unbroken stretch')}"
    counts = f"{about['rows']} rows in {stretches} give {about['samples']} samples of {about['horizon']} steps"
    passed = (
        "The model passes its residual checks."
        if problem.fit and not (problem.doubts or problem.unexcited or problem.model.unsigned)
        else ""
    )
    return paragraphs(
        counts + (f", and {about['held_out']} held out." if about["held_out"] else "."),
        _columns(problem, about),
        _curves_text(about["curves"]),
        _model(problem),
        _gains(problem),
        _predictions(problem, about),
        _step_response(problem, about),
        passed,
    )


def inspected(problem: Problem) -> tuple[dict[str, Any], str]:
    """For JSON, and for people."""
    if not isinstance(problem, PlanningProblem):
        about = description(problem)
        return about, text(problem.lowered, about)
    history = problem.history
    forecasts = forecast_rows(problem)
    about = {
        "status": "ok",
        "horizon": problem.horizon,
        "rows": len(history.values),
        "items": len(history.table),
        "states": problem.outputs,
        "inputs": problem.inputs,
        "disturbances": history.disturbances,
        "kappa": problem.kappa,
        "forecasts": forecasts,
        "doubts": problem.doubts,
        "notes": problem.notes,
        "warnings": problem.warnings,
    }
    rows = ([row[key] for key in FORECAST_HEADERS] for row in forecasts)
    return dict(plain(about)), paragraphs(describe_history(problem), grid(rows, list(FORECAST_HEADERS.values())))
