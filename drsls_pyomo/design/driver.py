"""The one call that designs a controller."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..bound_table import BOUNDS
from ..errors import InputError
from ..sls.bounds.certificate import certify
from ..sls.bounds.policy import with_idle_inputs_held
from ..solvers.factory import make_solver
from ..solvers.protocol import Instance
from ..solvers.unbounded import cost_is_unbounded
from ..spec.base import Problem
from ..spec.lowered import Lowered
from ..spec.sizes import check_horizon, check_magnitudes, check_size, free_gains
from ..support.arrays import as_array
from ..support.files import plain
from . import edited, paper_design
from .cautions import cautions, hold_cost, start_tolerance, unlike_units
from .crossval import choose_kappa
from .diagnose import diagnose
from .finding import DEFAULT_GAP, Diagnosis, Finding, SearchSettings, Verdict
from .gamma_search import HIGHEST_GAMMA
from .journal import Journal, OutOfTimeError
from .result import Result
from .runner import Candidate, Runner

log = logging.getLogger("drsls_pyomo")

LARGE_GAINS = 2500  # with more free gains one LP takes many seconds, so a cheap class of them goes first
_ROUND_OFF = 1e-9
_ROOM = 1.02  # of a new instance's gamma over the best one, which often lies at the edge of what is feasible
_ROUGH_GAP = 0.02  # for that first controller
_DOUBTED = ". Warning: the model fails a residual check, so the certificate may be false"


def checked_gammas(gammas: ArrayLike) -> list[float]:
    values = np.atleast_1d(as_array(gammas, "gamma", (), (None,)))
    if outside := [value for value in values.tolist() if not 0 <= value < 1]:
        raise InputError(f"gamma must lie in [0, 1), not {outside[0]:g}")
    return list(dict.fromkeys(values.tolist()))


def _check(problem: Lowered, bound: str, settings: SearchSettings, time_limit: float | None) -> None:
    if settings.gammas is not None and bound != "paper":
        raise InputError("gamma belongs to the paper's bound; use it with --method rr --bound paper")
    is_one_lp = bound == "paper" or (bound in ("sharp", "scenario") and not problem.model.error)
    if settings.instance is not None and bound != "saa" and (not is_one_lp or problem.kappa == "cv"):
        raise InputError(
            'an instance holds one LP, so it needs a numeric kappa and bound = "paper", or the sharp bound on an exact '
            "model. The other designs solve many different LPs"
        )
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"the time limit must be positive, not {time_limit}")
    if not 1e-6 <= settings.gap <= 1:
        raise InputError(f"gap must lie between 1e-6 and 1, not {settings.gap}")
    feedback = problem.feedback.cheapest() if bound == "sampled" else problem.feedback
    check_horizon(problem.n, problem.m, problem.horizon, feedback)
    if bound != "sampled":  # that design picks its own windows
        check_size(problem)
    check_magnitudes(problem)
    if settings.solver not in ("auto", "structured"):
        make_solver(settings.solver)  # a missing solver is reported before any work is done


def solve(
    problem: Problem,
    *,
    method: str = "rr",
    bound: str | None = None,
    gammas: Sequence[float] | None = None,
    solver: str = "auto",
    gap: float = DEFAULT_GAP,
    time_limit: float | None = None,
    instance: Instance = None,
    progress: bool = False,
) -> Result:
    """Design a controller, and certify it apart from the solver.

    Args:
        problem: From `load_problem` or `make_problem`.
        method: "rr" for a robust design, or "saa" for the best sample average.
        bound: "paper", "sharp" or "sampled", in place of the problem's.
        gammas: Exactly these values, in place of the paper's search.
        solver: "auto", "structured", or a name that `make_solver` knows.
        gap: The relative gap at which a search stops.
        time_limit: In seconds. Then, as on Ctrl-C, the best certified controller so far is returned.
        instance: From `build_instance`, with any variables and rows added or edited, or with another objective. It
            is left holding the returned solution and its duals.
        progress: Whether to show a progress line, where standard error is a terminal.

    Returns:
        A `Result`, also where no controller is found: its `diagnosis` then says why.

    Example:
        >>> result = drsls.solve(problem)
        >>> result.status, result.certificate.certified
        ('optimal', True)
    """
    if method not in ("rr", "saa"):
        raise InputError(f'method must be "rr" or "saa", not {method!r}')
    if method == "saa" and bound not in (None, "paper"):
        raise InputError(f"SAA has no robust bound; use the {bound} bound with --method rr")
    if not isinstance(problem, Problem):
        raise InputError("solve needs a problem from load_problem(...) or make_problem(...)")
    if gammas is not None and not bound and problem.arguments["bound"] is None and problem.bound == "sharp":
        bound = "paper"  # which they belong to
    problem = problem.replace(bound=bound) if bound else problem
    lowered = problem.under("saa" if method == "saa" else problem.bound)
    kind = "saa" if method == "saa" else lowered.named(problem.bound)
    settings = SearchSettings(solver, gap, None if gammas is None else checked_gammas(gammas), instance)
    _check(lowered, kind, settings, time_limit)
    job = _Job(problem, Runner(lowered, kind, Journal(time_limit, progress)), settings)
    try:
        job.run()
    except OutOfTimeError:
        job.stopped = "the time limit ran out"
    except KeyboardInterrupt:
        job.stopped = "the search was interrupted"
    finally:
        job.runner.journal.close()
    result = job.result(method)
    for warning in result.warnings:
        log.warning("warning: %s", warning)
    return result


def feasible_gamma(problem: Lowered) -> float:
    """A little above the best one, where any is feasible. An exact model has only 0."""
    if not problem.model.error:
        return 0.0
    problem.numeric_kappa  # noqa: B018  which refuses "cv"
    search = Runner(problem, "paper", Journal(None))
    paper_design.design(search, SearchSettings(gap=_ROUGH_GAP))
    best = search.best.certificate.gamma or 0.0 if search.best else 0.5
    for gamma in (min(best * factor, HIGHEST_GAMMA) for factor in (_ROOM, _ROOM**0.01) if search.best):
        paper_design.design(trial := search.branch("paper"), SearchSettings(gammas=[gamma]))
        if trial.best:
            return gamma
    return best


class _Job:
    """One call of `solve`. It holds what is known so far, since any step may be cut short."""

    def __init__(self, stated: Problem, runner: Runner, settings: SearchSettings) -> None:
        self.stated = stated
        self.runner = runner
        self.settings = settings
        self.finding = Finding(Verdict.OPEN)
        self.stopped = ""
        self.diagnosis: Diagnosis | None = None
        self.kappa_table: list[dict[str, Any]] = []
        self.validated = True

    def run(self) -> None:
        problem = self.runner.problem
        bound = self.runner.bound
        if bound != "saa" and problem.unexcited:
            self.diagnosis = Diagnosis.of_the_log("feedback", problem.unexcited[0])
            return
        if self.settings.instance is None and cost_is_unbounded(problem):
            raise InputError(
                "the cost has no lower bound: some input lowers it without end, and no limit stops it. Look at "
                "cost.final, cost.a and any negative cost.price, or add cost.R, a limit on the inputs, or [actuators]"
            )
        if bound != "saa" and problem.kappa == "cv":
            kappa = choose_kappa(self._cheaper() or self.runner, self.settings.solver, self.kappa_table)
            self.validated = kappa is not None  # if not, go on at kappa = 0 only to say what is infeasible
            self.runner = self.runner.branch(bound, problem.replace(kappa=kappa or 0.0))
        runner = self.runner
        design = BOUNDS[bound].module("design").design
        if cheap := self._cheaper():
            try:
                design(cheap, dataclasses.replace(self.settings, gap=max(self.settings.gap, _ROUGH_GAP)))
            finally:
                if cheap.best:
                    runner.offer(cheap.best.policy)
        self.finding = finding = self._designed(design)
        if finding.verdict is Verdict.EDITED:
            return
        if runner.best and self.settings.instance is None and bound != "sampled":
            self._tidy(runner.best)
        if not runner.best and finding.verdict in (Verdict.INFEASIBLE, Verdict.LOCAL):
            self.diagnosis = finding.diagnosis or Diagnosis(
                finding.verdict is Verdict.INFEASIBLE, detail=finding.notice
            )
            if not finding.diagnosis:
                diagnose(self.diagnosis, runner, self.settings)

    def _tidy(self, best: Candidate) -> None:
        runner = self.runner
        cost = best.certificate.cost
        if policy := with_idle_inputs_held(runner.problem, best.policy):
            tidy = runner.offer(policy, best.request, best.certificate.gamma if self.settings.gammas else None)
            runner.prefer(tidy if tidy and tidy.certificate.cost <= cost + _ROUND_OFF * abs(cost) else None)

    def _designed(self, design: Callable[[Runner, SearchSettings], Finding]) -> Finding:
        """The search trusts an instance to hold the paper's LP with more rows, until that proves false."""
        runner = self.runner
        instance = self.settings.instance
        if instance is None:
            return design(runner, self.settings)
        from ..sls.lp.instance import has_own_objective

        if not has_own_objective(instance):
            finding = design(runner, self.settings)
            if not runner.disagreed and (runner.best or finding.verdict is not Verdict.OPEN):
                return finding
        return edited.design(runner, self.settings)

    def _cheaper(self) -> Runner | None:
        """A runner for time-invariant gains, where the free ones are many."""
        problem = self.runner.problem
        settings = self.settings
        if problem.feedback.time_invariant or free_gains(problem) <= LARGE_GAINS:
            return None
        if settings.instance is not None or settings.gammas or BOUNDS[self.runner.bound].kind == "statistical":
            return None
        feedback = dataclasses.replace(problem.feedback, time_invariant=True)
        stage = None if problem.kappa == "cv" else "time-invariant start"
        return self.runner.branch(self.runner.bound, dataclasses.replace(problem, feedback=feedback), stage)

    def result(self, method: str) -> Result:
        runner = self.runner
        best = self.runner.best
        problem = runner.problem
        kind = BOUNDS[runner.bound].kind
        units = tuple(unlike_units(problem)) if kind == "proof" else ()
        common: dict[str, Any] = {
            "problem": self.stated.replace(kappa=problem.kappa) if self.kappa_table else self.stated,
            "lowered": problem.stated,
            "method": method,
            "solver": runner.journal.last_solver or self.settings.solver,
            "seconds": runner.journal.seconds,
            "table": runner.journal.table,
            "kappa_table": self.kappa_table,
            "hold_cost": hold_cost(problem),
        }
        if self.diagnosis and not best:
            return Result("infeasible", self.diagnosis.message, diagnosis=self.diagnosis, warnings=units, **common)
        if not best and runner.closest and self.finding.verdict is Verdict.EDITED:
            return self._uncertified(runner.closest, common)
        if not best or not self.validated:
            unvalidated = "cross-validation found no finite certificate on some fold; give kappa as a number"
            reason = unvalidated if best else self.stopped or runner.failure
            reason = reason or "the search ended with neither a controller nor a proof"
            return Result("error", f"no certified controller: {reason}", warnings=units, **common)

        controller = best.controller
        certificate = best.certificate
        controller.certificate = plain(certificate.to_dict() | {"start_tolerance": start_tolerance(problem)})
        # Cross-validation tested kappa under the paper's bound alone, whose margin for model error helped it pass.
        also_sharp = runner.bound == "paper" and not self.kappa_table
        proven = self.finding.verdict is Verdict.OPTIMAL and not self.stopped
        return Result(
            "optimal" if proven else "feasible",
            (self._proven() if proven else self._unproven()) + (_DOUBTED if problem.doubts else ""),
            controller=controller,
            certificate=certificate,
            sharp_certificate=certify(problem, controller, "sharp") if also_sharp else None,
            multipliers=best.policy.multipliers if runner.multipliers is None else runner.multipliers,
            lower_bound=None if runner.floor is None else min(runner.floor, certificate.cost),
            warnings=(*units, *cautions(problem, controller, certificate, common["hold_cost"])),
            **common,
        )

    def _uncertified(self, found: Candidate, common: dict[str, Any]) -> Result:
        certificate = found.certificate
        faults = [
            f"the bound on {risk.name!r} is {risk.cvar_bound:+.4g}" for risk in certificate.constraints if not risk.met
        ]
        reason = " and ".join(faults) if np.isfinite(certificate.cost) else "its gains leave it no finite bound"
        message = f"the edited instance gives a controller that is not certified: {reason}"
        found.controller.certificate = plain(certificate.to_dict())
        return Result("uncertified", message, controller=found.controller, certificate=certificate, **common)

    def _among(self) -> str:
        structure = self.runner.problem.feedback.describe()
        return f", among controllers with {structure}" if structure else ""

    def _proven(self) -> str:
        if self.runner.bound == "saa":
            return (
                f"the best controller for the logged disturbances on the nominal model{self._among()}; "
                "it has no robustness margin"
            )
        if self.runner.bound != "paper":
            return f"the optimum of one LP{self._among()}"
        if self.settings.gammas:
            return f"the best of the given values of gamma{self._among()}"
        return f"proven within {100 * self.settings.gap:g} % of the best over all gamma{self._among()}"

    def _unproven(self) -> str:
        runner = self.runner
        statistical = BOUNDS[self.runner.bound].kind == "statistical"
        failure = runner.failure if self.finding.verdict is Verdict.OPEN else ""
        reason = self.stopped or failure or self.finding.notice or f"the {runner.bound} design is a local search"
        how = " statistically (no worst-case proof)" if statistical else ""
        floor = f"; the lower bound holds{self._among()[1:]}" if runner.floor is not None and self._among() else ""
        return f"certified{how}, with no proof of being best: {reason}{floor}"
