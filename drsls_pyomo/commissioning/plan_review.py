"""What `drsls report` says of a plan: it is judged against a tuned base stock, on history that it has not seen."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from ..core.face import Loop
from ..data.delimited import Format
from ..data.reader import tables_of
from ..errors import InputError
from ..planning.backtest import BASE_STOCK, LOOP, backtest, split_history, summary
from ..planning.loop import PlanningLoop
from ..planning.overview import FORECAST_HEADERS, describe_history, forecast_rows
from ..planning.problem import PlanningProblem
from ..plots.planning import plot_backtest, plot_columns, plot_forecast, plot_history
from ..support.words import counted
from .page import bullets, number, paragraph, picture, section, table
from .verdict import Report, add_certificate

_MOST_WORK = 6_000  # items times steps of the backtest
_STEPS = (12, 365)  # that it has at least, where the history allows, and at most
_NAMED_ITEMS = 20
_CLEARLY = 2.0  # standard errors
_WORSE = 1.05  # times the cost of base stock


def _percent(share: float) -> str:
    return f"{number(100 * share)} %"


def _is_worse(ours: pd.Series, theirs: pd.Series, cover: int) -> bool:
    """Beyond chance. The costs of steps within a lead time of each other move together."""
    losses = ours.to_numpy() - theirs.to_numpy()
    return bool(
        ours.sum() > _WORSE * theirs.sum() and losses.mean() > _CLEARLY * losses.std() * (cover / len(losses)) ** 0.5
    )


def _is_often(broken: pd.Series, beta: float, cover: int) -> bool:
    return bool(broken.mean() > beta + _CLEARLY * (beta * (1 - beta) * cover / len(broken)) ** 0.5)


def _betas(problem: PlanningProblem, frame: pd.DataFrame) -> dict[str, float]:
    stated = {limit.table: limit.beta for limit in problem.brief.task.limits if not limit.is_hard}
    tables = [name.removeprefix("breaks.") for name in frame if name.startswith("breaks.")]
    return {name: stated.get(name, 0.0) for name in tables}


def _items_to_look_at(problem: PlanningProblem, frame: pd.DataFrame) -> pd.DataFrame:
    """The dearest first."""
    assert problem.history.items is not None
    rows = []
    cover = problem.brief.cover
    betas = {name: beta for name, beta in _betas(problem, frame).items() if name not in problem.brief.shared}
    for label, own in frame.groupby(list(problem.history.items.names), sort=False):
        ours, theirs = (own[own["policy"] == policy] for policy in (LOOP, BASE_STOCK))
        reasons = [
            f"past {name!r} too often" for name, beta in betas.items() if _is_often(ours[f"breaks.{name}"], beta, cover)
        ]
        if len(theirs) and _is_worse(ours["cost"], theirs["cost"], cover):
            reasons.append("dearer than base stock")
        if (ours["status"] != "ok").mean() > 0.5:
            reasons.append("most of its steps have an alarm")
        if reasons:
            rows.append([" / ".join(map(str, label)), ours["cost"].mean(), theirs["cost"].mean(), "; ".join(reasons)])
    found = pd.DataFrame(rows, columns=["item", "cost a step", "of base stock", "why"])
    return found.sort_values("cost a step", ascending=False)


def _judge(out: Report, problem: PlanningProblem, frame: pd.DataFrame) -> None:
    costs = frame.pivot_table("cost", "step", "policy", "sum")
    cost = f"in a backtest of {counted(len(costs), 'step')} it costs {costs[LOOP].mean():.4g} a step"
    if BASE_STOCK not in costs or not costs[BASE_STOCK].sum() > 0:
        out.headline = (
            "The plan runs on history that it has not seen. No base stock applies, so compare it with your own rule."
        )
        out.findings.append(cost)
    else:
        share = costs[LOOP].sum() / costs[BASE_STOCK].sum()
        keeps_limits = not any(
            _is_often(frame[frame["policy"] == BASE_STOCK][f"breaks.{name}"], beta, problem.brief.cover)
            for name, beta in _betas(problem, frame).items()
        )
        is_worse = keeps_limits and _is_worse(costs[LOOP], costs[BASE_STOCK], problem.brief.cover)
        said = f"{cost}, which is {share:.2f} of a tuned base stock's cost"
        (out.concerns if is_worse else out.findings).append(
            said if keeps_limits else f"{said}; that breaks your limits"
        )
        is_better = _is_worse(costs[BASE_STOCK], costs[LOOP], problem.brief.cover)
        verdict = "costs less than" if is_better else "keeps up with"
        out.headline = f"The plan {verdict} base stock, on history that it has not seen."
    ours = frame[(frame["policy"] == LOOP) & (frame["step"] >= min(problem.brief.cover, len(costs)) - 1)]
    for name, beta in _betas(problem, frame).items():
        text = f"{_percent(ours[f'breaks.{name}'].mean())} of its steps end past the limit {name!r}"
        (out.concerns if _is_often(ours[f"breaks.{name}"], beta, problem.brief.cover) else out.findings).append(text)


def _service(problem: PlanningProblem, frame: pd.DataFrame) -> str:
    """The means of each column, and how often each output ends a step with nothing left."""
    balances = problem.brief.balances
    by_policy = frame.groupby("policy", sort=False)
    means = by_policy[list(balances.columns)].mean().add_prefix("mean ")
    empty = (frame[list(balances.outputs)] <= 1e-9).groupby(frame["policy"], sort=False).mean().map(_percent)
    shown = pd.concat([means, empty.add_prefix("steps with no ")], axis=1).T
    return table(shown.reset_index().to_numpy().tolist(), ["", *shown])


def _backtest(out: Report, problem: PlanningProblem) -> None:
    try:
        early, later = split_history(problem, int(np.clip(_MOST_WORK // len(problem.history.table), *_STEPS)))
        frame = backtest(early, later)
    except InputError as error:
        out.concerns.append(f"there is no backtest, which plans from the earlier part of the history: {error}")
        return
    _judge(out, problem, frame)
    means = summary(problem, frame)
    calendar = later.calendar
    out.sections.append(
        section(
            "The backtest",
            paragraph(f"Each policy knows the history before {calendar.label(later.first)}, and then meets the rest."),
            picture(plot_backtest(problem, frame), "The cost so far, and each column over the last steps"),
            table(means.to_numpy().tolist(), list(means)),
            _service(problem, frame),
        )
    )
    if problem.is_catalogue:
        items = _items_to_look_at(problem, frame)
        out.findings.append(f"{counted(len(items), 'item')} of {len(problem.history.table):,} to look at")
        shown = table(items.head(_NAMED_ITEMS).to_numpy().tolist(), list(items))
        more = paragraph(f"These are the dearest {_NAMED_ITEMS} of {len(items)}.") if len(items) > _NAMED_ITEMS else ""
        out.sections.append(section("The items that need a look", shown or paragraph("None stands out."), more))


def _operation(out: Report, loop: PlanningLoop, record: Path | None) -> None:
    frame = loop.log()
    if record:
        read = next(tables_of([record], Format()))
        frame = read.frame.set_axis([read.name(place) for place in range(len(read.names))], axis=1)
    if not (names := [name for name in loop.brief.balances.columns if name in frame]):
        raise InputError(f"{record} has none of the loop's columns {list(loop.brief.balances.columns)}")
    if not len(frame):
        return
    statuses = Counter(frame.get("status", ()))
    if statuses and frame["status"].iloc[-1] == "fallback":
        out.concerns.append("the record ends with the loop in fallback")
    out.sections.insert(
        0,
        section(
            "How the loop has run",
            paragraph(f"The record has {counted(len(frame), 'step')}."),
            picture(plot_columns(frame[names].apply(pd.to_numeric, errors="coerce")), "Each column of the record"),
            table(([name, _percent(count / len(frame))] for name, count in statuses.items()), ["status", "share"]),
        ),
    )


def review_plan(problem: PlanningProblem, title: str, record: Path | None) -> Report:
    out = Report(title)
    left_out = bullets("What was left out, or changed on the way in:", problem.notes)
    rows = ([row[key] for key in FORECAST_HEADERS] for row in forecast_rows(problem))
    out.sections += [
        section(
            "The history",
            paragraph(describe_history(problem)),
            left_out or paragraph("Nothing was left out."),
            picture(plot_history(problem), "Each column of the history over time"),
        ),
        section(
            "The forecasts",
            paragraph("These are for the total of all items.") if problem.is_catalogue else "",
            table(rows, list(FORECAST_HEADERS.values())),
            picture(plot_forecast(problem), "Each disturbance's forecast, after the end of its history"),
        ),
    ]
    if problem.is_catalogue:
        if record:
            problem.refuse_catalogue("--record")
        _backtest(out, problem)
        return out
    try:
        loop = Loop(problem)
    except InputError as error:
        return out.refused(error, record)
    _backtest(out, problem)
    add_certificate(out, loop)
    assert isinstance(loop, PlanningLoop)
    _operation(out, loop, record)
    return out


def review_planning_loop(loop: PlanningLoop, title: str, record: Path | None) -> Report:
    out = Report(title, [alarm.message for alarm in loop.alarms], headline="The loop's latest plan keeps its limits.")
    ahead = pd.concat([loop.forecast(), loop.to_frame()])["mean"].unstack()[list(loop.brief.balances.columns)]
    out.sections.append(
        section(
            "The latest plan",
            picture(plot_columns(ahead), "The mean of each column over the plan"),
            paragraph("A report on the problem file also has the history, and a backtest beside base stock."),
        )
    )
    add_certificate(out, loop)
    _operation(out, loop, record)
    return out
