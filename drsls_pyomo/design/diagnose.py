"""Explain why no controller was certified.

Each figure offered as a remedy is checked on a real controller.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from ..bound_table import BOUNDS
from ..sls.bounds.certificate import evaluate
from ..sls.bounds.policy import Policy, open_loop, policy_response
from ..sls.bounds.record import Certificate
from ..solvers.least_gain import least_gain
from ..solvers.protocol import Instance
from ..spec.lowered import Cost, Lowered
from . import paper_design, saa_design
from .finding import Diagnosis, SearchSettings, Verdict
from .runner import Candidate, Runner, excess
from .sharp_design import descend

_ANY_CERTIFIED = 1.0  # a gap at which a search stops at its first certified controller


def _certificate(problem: Lowered, policy: Policy, bound: str) -> Certificate:
    with np.errstate(all="ignore"):
        return evaluate(problem, policy_response(problem, policy), bound)


def _passes(problem: Lowered, policies: Sequence[Policy], bound: str) -> bool:
    return any(_certificate(problem, policy, bound).certified for policy in policies)


def _with_errors(problem: Lowered, factor: float) -> Lowered:
    return problem.replace(error_A=factor * problem.model.error_A, error_B=factor * problem.model.error_B)


def _largest_factor(passes: Callable[[float], bool]) -> float | None:
    """The largest factor below 1 that passes, rounded down to two digits."""
    low = 1e-6
    high = 1.0
    if not passes(low):
        return None
    for _ in range(10):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if passes(middle) else (low, middle)
    return _round(low, math.floor)


def _round(value: float, direction: Callable[[float], int]) -> float:
    digit = 10 ** (math.floor(math.log10(value)) - 1)
    return float(f"{direction(value / digit) * digit:.2g}")


def diagnose(diagnosis: Diagnosis, runner: Runner, settings: SearchSettings) -> None:
    """Fill in `diagnosis` step by step, so that an interruption keeps what is known by then."""
    problem = runner.problem
    bound = runner.bound
    solver = settings.solver
    gammas = settings.gammas
    changed = settings.instance is not None
    policies = [runner.closest.policy] if runner.closest else []
    if runner.closest:
        report_closest(diagnosis, runner.closest.certificate, loosen=not changed)
    if changed or bound == "saa":
        if not changed:
            diagnosis.cause = "nominal"
        elif plain := _plain_design(runner, solver):
            diagnosis.cause = "added constraints"
            diagnosis.detail = _conflict(settings.instance, plain.certificate.gamma)
        return
    if bound == "paper":
        error = problem.scaled.model.error
        gain = least_gain(problem)
        if error * gain >= 1:
            diagnosis.detail = (
                "no controller meets the small-gain condition, "
                f"as e = {error:.4g} times G_min = {gain:.4g} is not below 1"
            )
        elif gammas is not None and _plain_design(runner, solver):
            diagnosis.cause = "gamma"
            diagnosis.detail = f"no gamma below e G_min = {error * gain:.6g} can work"
            diagnosis.remedies.insert(0, "leave out --gamma: the search finds a gamma that is feasible")
            return

    saa = runner.branch("saa", stage="diagnosis")
    nominal = saa_design.design(saa, SearchSettings(solver)).verdict
    policies += [open_loop(problem)] + ([saa.closest.policy] if saa.closest else [])
    if nominal is Verdict.INFEASIBLE:
        diagnosis.cause = "nominal"
        diagnosis.proven = True
        closest = min(
            (_certificate(problem, policy, bound) for policy in policies), key=lambda found: excess(problem, found)
        )
        if math.isfinite(closest.cost):
            report_closest(diagnosis, closest)
        elif saa.closest:
            report_closest(diagnosis, saa.closest.certificate)
    elif nominal is Verdict.OPTIMAL:
        policies += _exact_model_designs(runner, solver, policies)
        exact_helps = _passes(_with_errors(problem, 0), policies, bound)
        diagnosis.cause = "model error" if exact_helps else "kappa"
        for factor in (0.25, 0.02):  # the designs so far sit on their limits; find one with some room
            eased = (
                _with_errors(problem, factor) if exact_helps else problem.replace(kappa=factor * problem.numeric_kappa)
            )
            policies += (found := _paper_design(runner, eased, solver))
            if _passes(eased, found, bound):
                break
        policies += [a.towards(b, 0.5) for a, b in combinations(policies, 2)]
        if lucky := [policy for policy in policies if _passes(problem, [policy], bound)]:
            # One of these designs needs no remedy after all, and gives the local search a new start.
            runner.offer(lucky[0])
            if bound == "sharp":
                descend(runner, settings, lucky[:2])
            return
        if exact_helps and _passes(problem.replace(kappa=0.0), policies, bound):
            diagnosis.cause = "model error and kappa"
        _suggest_margins(diagnosis, problem, policies, bound)
    _suggest_horizon(diagnosis, problem, policies, bound)


def _conflict(instance: Instance, gamma: float | None) -> str:
    """At a gamma which suits the problem without the user's rows."""
    from ..solvers.conflict import conflict_in

    if instance.component("gamma") is not None:
        instance.gamma = gamma or 0.0
    return conflict_in(instance)


def _plain_design(runner: Runner, solver: str) -> Candidate | None:
    plain = runner.branch(runner.bound, stage="diagnosis")
    BOUNDS[runner.bound].module("design").design(plain, SearchSettings(solver, _ANY_CERTIFIED))
    return plain.best


def _paper_design(runner: Runner, problem: Lowered, solver: str) -> list[Policy]:
    stage = runner.branch("paper", problem, "diagnosis")
    paper_design.design(stage, SearchSettings(solver, _ANY_CERTIFIED))
    return [stage.closest.policy] if stage.closest else []


def _exact_model_designs(runner: Runner, solver: str, policies: list[Policy]) -> list[Policy]:
    exact = _with_errors(runner.problem, 0)
    found = _paper_design(runner, exact, solver)
    if runner.bound == "sharp" and not _passes(exact, policies + found, "sharp"):
        stage = runner.branch("sharp", exact, "diagnosis")
        descend(stage, SearchSettings(solver, gap=0.1), policies + found)
        found += [stage.closest.policy] if stage.closest else []
    return found


def report_closest(diagnosis: Diagnosis, closest: Certificate, loosen: bool = True) -> None:
    broken = [risk for risk in closest.constraints if not risk.met and math.isfinite(risk.cvar_bound)]
    diagnosis.violations = [{"name": risk.name, "cvar_bound": risk.cvar_bound} for risk in broken]
    amounts = " and ".join(f"{risk.name!r} by {_round(risk.cvar_bound, math.ceil):g}" for risk in broken)
    enough = "" if closest.bound != "saa" else " (for the nominal problem; a robust design needs more)"
    diagnosis.remedies = [f"loosen {amounts}{enough}"] if broken and loosen else []


def _suggest_margins(diagnosis: Diagnosis, problem: Lowered, policies: list[Policy], bound: str) -> None:
    kappa = problem.numeric_kappa
    if factor := _largest_factor(lambda f: _passes(_with_errors(problem, f), policies, bound)):
        diagnosis.remedies.append(
            f"shrink the error bounds to {factor:g} times their size, with a better model or richer data"
        )
    if factor := _largest_factor(lambda f: _passes(problem.replace(kappa=f * kappa), policies, bound)):
        diagnosis.remedies.append(f"lower kappa to {_round(factor * kappa, math.floor):g}, if more data justify it")
    elif diagnosis.cause == "kappa":
        diagnosis.remedies.append(
            "lower kappa, if more data justify it" + (", and the error bounds too" if problem.model.error else "")
        )
    if bound == "paper":
        known = _passes(problem, policies, "sharp")
        diagnosis.remedies.append(
            "use the sharp bound (--bound sharp), "
            + ("which certifies a controller here" if known else "which is less conservative")
        )


def _suggest_horizon(diagnosis: Diagnosis, problem: Lowered, policies: list[Policy], bound: str) -> None:
    n = problem.n
    m = problem.m
    samples = problem.samples
    steps = problem.signals.stages + 1  # u_k is part of a horizon of k + 1
    for T in range(problem.horizon - 1, 1, -1):
        kept = steps <= T
        risks = [
            dataclasses.replace(risk, c=risk.c[rows][:, kept], d=risk.d[rows])
            for risk in problem.constraints
            if (rows := ~risk.c[:, ~kept].any(axis=1)).any()
        ]
        if problem.constraints and not risks:
            return
        cost = problem.cost
        short = dataclasses.replace(
            problem,
            samples=samples.first_steps(T),
            cost=Cost(cost.W[:, kept], cost.r, cost.a[:, kept], cost.b),
            constraints=tuple(risks),
        )
        if _passes(
            short, [Policy(policy.feedforward[: m * T], policy.gains[: m * T, : n * T]) for policy in policies], bound
        ):
            diagnosis.remedies.append(f"shorten the horizon to about {T}")
            return
