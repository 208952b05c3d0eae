"""From a position to its step's plan, and from the plan to the step's status and alarms."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..core.alarm import Alarm, Status
from ..errors import InputError
from ..sls.bounds.record import Certificate, RiskBound
from ..support.arrays import Array, Mask
from ..support.words import counted
from .brief import Brief
from .forecaster import FEW, Outlook
from .forecasts import Forecasts, paths_of
from .order_rules import Allowed
from .planner import Decision, Planner
from .position import Entry, Position, seen_now
from .program import Situation
from .radius import Ledger

_REDRAW = 25  # steps, at most, after which the scenarios are drawn again. A short history has them drawn sooner
_SCALES_IN_A_DEVIATION = (np.pi / 2) ** 0.5
START_SECONDS = 60.0  # for an LP that has no earlier one to start from, at least


def lead_time_scatter(brief: Brief, forecasts: Forecasts, tick: int) -> Array:
    """By disturbance. A history in whole units counts as scattering by one at least."""
    unknown = np.full((brief.horizon, len(brief.seen_first)), np.nan)
    scales = np.array([one.scale.mean() for one in forecasts.outlooks(tick, unknown, brief.seen_first & False)])
    values = np.array([one.low for one in forecasts.sightings]).reshape(-1, len(scales))
    is_whole = (np.round(values) == values).all(axis=0)
    return np.asarray(np.maximum(_SCALES_IN_A_DEVIATION * np.sqrt(brief.cover) * scales, is_whole))


def outlooks_at(brief: Brief, position: Position) -> list[Outlook]:
    """A preview's last entry stays only for as long as that has done better than the loop's own forecast."""
    told = position.told[: brief.horizon].copy()
    for own, forecaster in zip(told.T, position.forecasts.forecasters, strict=True):
        if np.isfinite(own[position.stays :]).any():
            own[position.stays :][forecaster.told_over_own()[0][position.stays :] > 1] = np.nan
    return position.forecasts.outlooks(position.tick, told, seen_now(brief, position))


def situation_at(planner: Planner, position: Position) -> tuple[Position, Situation]:
    """The position comes back with its scenarios, its ledgers and its limits' scatters."""
    brief = planner.brief
    balances = planner.brief.balances
    forecasts = position.forecasts
    outlooks = outlooks_at(brief, position)
    if position.errors is None or position.errors_age >= min(forecasts.count // _REDRAW, _REDRAW):
        position = replace(position, errors=forecasts.matched_errors(outlooks, planner.count), errors_age=0)
    assert position.errors is not None
    previous = position.past[-2, balances.input_columns]
    situation = Situation(
        position.past,
        position.late,
        paths_of(outlooks, position.errors),
        position.errors * planner.scatter * np.transpose([one.scale > 0 for one in outlooks]),
        planner.constants(position.schedule, position.past),
        position.schedule.prices,
        Allowed.at(brief, position.tick, position.schedule.actuators, previous, position.waits),
        np.zeros(len(planner.limits)),
    )
    if not (tables := planner.limits.soft_tables):
        return position, situation
    if position.held is not None:
        held = np.vstack([position.held[1:], position.held[-1:]])
    elif len(balances.kinked):  # the scatter of what is lost depends on the plan
        held = planner.decide(situation, START_SECONDS).mean_inputs
    else:
        held = np.zeros((brief.horizon, balances.m))
    scatters = planner.scatters(situation, held)
    if not position.ledgers:
        values = planner.values(situation, held, paths_of(outlooks, forecasts.past_errors(outlooks)))[1]
        position = replace(
            position, ledgers=tuple(_replayed(planner, own, scatters, values) for own in tables.values())
        )
    margins = planner.margins(
        situation, held, scatters, dict(zip(tables, position.ledgers, strict=True)), forecasts.count
    )
    position = replace(position, scatters=tuple(float(scatters[own].max()) for own in tables.values()))
    return position, replace(situation, margins=margins)


def _replayed(planner: Planner, own: np.ndarray, scatters: Array, values: Array) -> Ledger:
    """Of one table, from the value that each past error gives the row that is nearest to its limit."""
    limits = planner.limits
    rows = limits.rows[limits.owners == own[scatters[own].argmax()]]
    nearest = values[:, rows[values[:, rows].mean(axis=0).argmax()]]
    return Ledger.replayed(nearest, limits.betas[own[0]], planner.cover(own, scatters), planner.brief.confidence)


def covered(planner: Planner, decision: Decision, earlier_decisions: int) -> Mask:
    """By limit: those that this decision settles, and those out of reach that no earlier one has settled."""
    is_out_of_reach = decision.settled_at < 0
    return np.asarray(
        (decision.settled_at == 0)
        | (is_out_of_reach & ~(planner.was_settled(earlier_decisions) & bool(earlier_decisions)))
    )


def _limit_alarms(planner: Planner, position: Position, decision: Decision) -> Iterator[Alarm]:
    limits = planner.limits
    fails = covered(planner, decision, position.decisions) & ~decision.is_met
    fails |= (decision.settled_at < 0) & (decision.lower_quartiles > decision.tolerances)
    reasons = {}
    for table, own in limits.soft_tables.items():
        ledger = position.ledgers[list(limits.soft_tables).index(table)]
        if ledger.shows_a_breach(limits.betas[own[0]], planner.brief.cover):
            reasons[table] = "has not been kept over the latest steps"
    for number in np.flatnonzero(fails):
        is_out_of_reach = decision.settled_at[number] < 0
        why = "before any order can arrive" if is_out_of_reach else "with all that the inputs allow"
        excess = decision.cvars[number] + decision.situation.margins[number]
        reasons[limits.tables[number]] = f"fails by {excess:.4g} in {counted(limits.stages[number] + 1, 'step')}, {why}"
    return (Alarm("limit", table, f"the limit {table!r} {reason}") for table, reason in reasons.items())


def _alarms(planner: Planner, position: Position, decision: Decision) -> Iterator[Alarm]:
    brief = planner.brief
    balances = planner.brief.balances
    yield from position.alarms
    is_rejected = {alarm.column for alarm in position.alarms}
    for name, steps in zip(balances.outputs, position.unread, strict=False):
        if steps and name not in is_rejected:
            yield Alarm("no reading", name, f"{name!r} has no reading, so the plan goes on from its expected value")
    for name, steps, forecaster in zip(
        balances.disturbances, position.unread[balances.n :], position.forecasts.forecasters, strict=True
    ):
        if steps > brief.horizon + FEW:
            yield Alarm(
                "no reading",
                name,
                f"{name!r} has not been seen for a long time, so its forecast is old. Pass it as `seen`",
            )
        if forecaster.is_drifting() and "drift" not in brief.ignored:
            yield Alarm("drift", name, f"the forecast of {name!r} keeps missing to one side, and is catching up")
        if forecaster.count < FEW:
            yield Alarm(
                "short history",
                name,
                f"{name!r} has only {counted(forecaster.count, 'value')}, so its scatter is a guess",
            )
    if decision.failure:
        yield Alarm("no plan", "", f"this step's input is sound, but may not be the best: {decision.failure}")
    if decision.flattered:
        message = (
            f"the plan counts on choosing the flow {decision.flattered!r}, and costs "
            "much more under the exact equations"
        )
        yield Alarm("inexact", decision.flattered, message)
    yield from _limit_alarms(planner, position, decision)


def concluded(planner: Planner, position: Position, decision: Decision) -> Position:
    """With the decision's first input handed out."""
    brief = planner.brief
    balances = planner.brief.balances
    alarms = tuple(_alarms(planner, position, decision))
    status: Status = (
        "fallback" if decision.failure or position.unread[: balances.n].any() else "relaxed" if alarms else "ok"
    )
    planned = decision.mean_inputs
    is_blind = np.isfinite(balances.delays[balances.input_columns, : balances.n]) @ (
        position.unread[: balances.n] > brief.horizon
    )
    safe = np.where(is_blind, brief.task.input_rules.safe, np.nan)
    inputs = (
        decision.situation.allowed.nearest(np.where(np.isnan(safe), planned[0], safe)) if is_blind.any() else planned[0]
    )
    past = position.past.copy()
    past[-1, balances.n :] = np.append(inputs, np.full(past.shape[1] - balances.n - balances.m, np.nan))
    return replace(
        position,
        past=np.nan_to_num(past),
        waits=decision.situation.allowed.waits_after(inputs, position.waits),
        decisions=position.decisions + 1,
        held=planned,
        status=status,
        alarms=alarms,
        log=(*position.log, Entry(position.tick, past[-1], status)),
    )


def refuse_unsound(planner: Planner, position: Position, decision: Decision, probes: bool) -> None:
    """Raise where the LP has no optimum, or where it leans on a relaxed flow. `probes` also tries full shelves."""
    balances = planner.brief.balances
    if "unbounded" in decision.failure:
        raise InputError(
            "the cost has no lower bound: some input lowers it without end. Look at cost.final and at any negative "
            "cost.price, or give the input an upper limit in [actuators]"
        )
    flow = decision.flattered
    if probes and len(balances.kinked) and not flow:
        past = position.past.copy()
        past[:, : balances.n + balances.m] = np.abs(decision.situation.paths).mean()
        flow = planner.decide(replace(decision.situation, past=past), START_SECONDS).flattered
    if flow:
        raise InputError(
            f"model.flows: the plan's LP would get {flow!r} wrong. It may choose a min "
            "or a max, and these costs reward "
            "it for that, as where the newest units are sold first, waste is free, or a shortage costs more later"
        )


def certificate_of(planner: Planner, position: Position, decision: Decision, earlier_decisions: int) -> Certificate:
    brief = planner.brief
    limits = planner.limits
    situation = decision.situation
    held = decision.mean_inputs
    by_row, by_limit = planner.slopes(situation, held)
    is_covered = covered(planner, decision, earlier_decisions)
    is_sized = (by_limit > 0) & (limits.betas > 0)
    radii = (situation.margins * limits.betas)[is_sized] / by_limit[is_sized]
    kappa = float(radii.min()) if brief.kappa is None and len(radii) else brief.kappa or 0.0
    rows = brief.task.rows
    steepest = (
        by_row @ (rows.in_cost * np.where(rows.roles == "price", np.abs(situation.prices), rows.steepest))
    ).max()
    is_proof = brief.kappa is not None and not len(brief.balances.kinked)
    assumptions: tuple[str, ...] = (
        "the model's equations are exact, the outputs are as they were read, and what "
        "is on order arrives when it is due",
        f"the disturbances to come are distributed within kappa = {kappa:.4g} of the plan's scenarios (1-Wasserstein "
        "distance, l1 norm over the horizon, in the disturbances' own units)",
        "the cost's bound is for holding the plan's mean inputs whatever comes. Planning again should cost less",
    )
    if brief.kappa is None:
        assumptions += (
            "kappa comes from the size of the history and from the CVaR so far, so this is no worst-case proof",
        )
    if len(brief.balances.kinked):
        assumptions += (
            "the slopes through each min and max are no steeper than on the lowest, mean and highest scenario",
        )
    return Certificate(
        "sharp" if is_proof else "scenario",
        float(planner.costs(situation, *planner.values(situation, held)).mean() + kappa * steepest),
        tuple(
            RiskBound(name, float(beta or 1), float(bound), float(tolerance), bool(counts))
            for name, beta, bound, tolerance, counts in zip(
                limits.names,
                limits.betas,
                decision.cvars + situation.margins,
                decision.tolerances,
                is_covered,
                strict=True,
            )
        ),
        kappa,
        nominal_cost=decision.cost,
        gain=float(by_row.sum(axis=1).max()),
        deviation=None,
        confidence=None if is_proof else brief.confidence,
        assumptions=assumptions,
    )
