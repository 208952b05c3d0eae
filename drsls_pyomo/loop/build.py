"""From a problem to a loop that is ready to run."""

import dataclasses
import logging
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ..bounds.certificate import tolerances
from ..bounds.drawn_plants import windows
from ..errors import InputError
from ..problem.definition import Problem
from ..problem.terms import reference, weight_rows
from ..solvers.factory import make_solver
from ..support.arrays import Array
from .blueprint import COST_PIECE, TERM, Blueprint, Limit, PlanLP, Protection, Rows, Sample
from .gains import design_gains
from .pilot import Pilot
from .program import plan_lp
from .protection import protect, steerable
from .surprises import Replay
from .tuning import CHARGES, HUGE_PLAN, RATES, tune

log = logging.getLogger("drsls_pyomo")


def _rows_after(problem: Problem, before: Array) -> Rows:
    """The problem's cost and limits as they stand after that input, at a set point of 0."""
    assert problem.statement is not None
    statement = dataclasses.replace(problem.statement, cost=problem.statement.cost.model_copy(update={"x_ref": None}))
    stated = dataclasses.replace(problem, statement=statement, u0=before).restated(problem.bound)
    cost, risks = stated.cost, stated.constraints
    blocks = [(cost.W, -cost.r), (cost.a, cost.b), *((risk.c, risk.d) for risk in risks)]
    owners = np.repeat([TERM, COST_PIECE, *range(len(risks))], [len(offsets) for _, offsets in blocks])
    keys = [""] * int((owners < 0).sum()) + [key for risk in risks for key in risk.keys or [""] * len(risk.d)]
    slopes, offsets = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    return Rows(slopes, np.zeros((len(owners), problem.m)), offsets, owners, tuple(keys))


def _rows(problem: Problem) -> Rows:
    rows = _rows_after(problem, np.zeros(problem.m))
    on_before = np.column_stack([_rows_after(problem, unit).offsets - rows.offsets for unit in np.eye(problem.m)])
    # The first input is known exactly, and is held inside the actuators' limits: it needs no CVaR limit for those.
    later = np.delete(rows.slopes, problem.signals.first_input + np.arange(problem.m), axis=1).any(axis=1)
    kept = later | (rows.owners < 0) | (np.array(rows.keys) != "")
    return dataclasses.replace(rows, on_before=on_before).take(kept)


def _blueprint(
    replay: Replay, rate: float, charge: float, rows: Rows, gains: Array, protection: Protection, lp: PlanLP
) -> Blueprint:
    problem = replay.problem
    assert problem.trajectories is not None
    limits = zip(problem.constraints, tolerances(problem), strict=True)
    return Blueprint(
        problem.states,
        problem.inputs,
        problem.trajectories.disturbances,
        problem.horizon,
        replay.plant,
        problem.limits,
        gains,
        rate,
        charge,
        rows,
        tuple(Limit(risk.name, risk.table, risk.beta, tolerance) for risk, tolerance in limits),
        protection,
        replay.baseline(rate),
        lp,
    )


def _spreads(replay: Replay, rows: Rows, gains: Array, rate: float) -> Array:
    """Of each row about its planned value, indexed [row, window]."""
    surprises = replay.surprises(windows(replay.problem), rate, replay.modes[-1])
    return np.asarray(rows.slopes @ replay.problem.model.response(gains) @ surprises)


def _settings(replay: Replay, rows: Rows, gains_at: Callable[[float], Array]) -> tuple[float, float]:
    """The rate of adaptation and the charge on moves: the user's, or else the best in simulation."""
    problem, in_cost = replay.problem, rows.owners < 0
    assert problem.statement is not None
    rates = RATES if problem.statement.adapt == "auto" else (float(problem.statement.adapt),)
    charges = (0.0,) if problem.statement.cost.move is not None else CHARGES
    middle = rates[len(rates) // 2]
    if not len(weight_rows(problem.statement.cost, "Q", problem.n)):
        log.warning(
            "warning: with no cost.Q the loop has no set point, and nothing need keep the plant from drifting away"
        )
        return middle, charges[-1]
    if len(rates) == len(charges) == 1 or problem.signals.size > HUGE_PLAN:
        return middle, charges[len(charges) // 2]
    # The trials run without the CVaR limits, which depend on where the set points lie.
    free, gains = Replay(dataclasses.replace(problem, constraints=())), gains_at(middle)
    costs = rows.take(in_cost)
    calm = Sample(np.zeros((gains.shape[1], 1)), np.zeros((len(costs.owners), 1)), 0.0)
    no_factors = np.zeros((0, *replay.plant.taps.shape))
    unprotected = Protection("saa", (calm,), np.zeros(1), 0 * costs.slopes, no_factors, 0.0, None, ())
    spreads, every = _spreads(replay, costs, gains, middle), np.ones(len(costs.owners), dtype=bool)
    lp_at = cache(partial(plan_lp, problem, costs, spreads, unprotected.distance_weights, every))

    def sketch(rate: float, charge: float) -> Blueprint:
        return _blueprint(free, rate, charge, costs, gains, unprotected, lp_at(charge))

    return tune(replay, sketch, rates, charges)


def _checked(problem: Problem, solver: str) -> Problem:
    """The problem as a loop sees it: with a known input before every plan."""
    if not isinstance(problem, Problem) or problem.statement is None:
        raise InputError("a loop needs a problem from load_problem(...) or make_problem(...)")
    if solver not in ("auto", "structured"):
        make_solver(solver)
    if (delay := max(problem.model.delay)) >= problem.horizon or problem.horizon < 2:
        raise InputError(
            f"horizon = {problem.horizon} is too short for a loop with a delay of {delay}: it needs at least "
            f"{max(delay + 1, 2)} steps, and should span the plant's response"
        )
    problem = problem.under(problem.bound)
    return dataclasses.replace(problem, u0=problem.resting_input).restated(problem.bound)


def build(problem: Problem, solver: str) -> Pilot:
    problem = _checked(problem, solver)
    assert problem.statement is not None
    replay, rows, T = Replay(problem), _rows(problem), problem.horizon
    gains_at = cache(partial(design_gains, replay, solver=solver))
    rate, charge = _settings(replay, rows, gains_at)
    gains = gains_at(rate)
    Phi = problem.model.response(gains)
    protection = protect(replay, rows, Phi, rate)
    doubts = tuple(f"the model is right in spite of a failed check: {doubt}" for doubt in problem.doubts)
    protection = dataclasses.replace(protection, assumptions=protection.assumptions + doubts)
    if not np.isfinite(protection.sensitivities).all() or protection.distance_weights.max() > 1e12:
        raise InputError(
            'the error bounds are so wide that no plan has a finite bound; try ambiguity.bound = "sampled"'
        )
    within_reach = steerable(replay, rows, Phi, protection.error_factors)
    lp = plan_lp(problem, rows, _spreads(replay, rows, gains, rate), protection.distance_weights, within_reach, charge)
    set_points = np.array(reference(problem.statement.cost, "x_ref", T + 1, problem.n))
    pilot = Pilot.start(
        _blueprint(replay, rate, charge, rows, gains, protection, lp), problem.x0, problem.resting_input, set_points
    )
    if pilot.state.plan is None:
        raise InputError("there is no plan from x0. If some input lowers cost.a without end, add cost.R or [actuators]")
    return pilot
