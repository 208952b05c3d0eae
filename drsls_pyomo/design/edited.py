"""Design from an instance whose objective or rows were changed: solve it as it stands, and certify the answer."""

import numpy as np

from ..solvers.factory import pyomo_program
from ..solvers.least_gain import least_gain
from .finding import Finding, SearchSettings, Verdict
from .gamma_search import HIGHEST_GAMMA
from .journal import Row
from .runner import Runner

_GAMMAS = 12  # that are tried. The search's proof needs the paper's own objective


def _gammas(runner: Runner, settings: SearchSettings) -> list[float]:
    if settings.gammas is not None:
        return list(settings.gammas)
    if runner.bound == "saa" or not (error := runner.problem.scaled.model.error):
        return [0.0]
    least = min(error * least_gain(runner.problem), HIGHEST_GAMMA)
    return list((least + (1 - least) * np.linspace(0, 1, _GAMMAS + 2)[1:-1] ** 2).tolist())


def design(runner: Runner, settings: SearchSettings) -> Finding:
    """Of the answers, the certified one with the least objective. `runner.closest` is the least of all."""
    program = pyomo_program(
        runner.problem,
        "saa" if runner.bound == "saa" else "rr",
        settings.solver,
        settings.instance,
        runner.bound in ("sharp", "scenario"),
    )
    found = []
    statuses = set()
    for gamma in _gammas(runner, settings):
        solution = program.as_it_stands(gamma, runner.journal.remaining())
        statuses.add(solution.status)
        runner.failure = solution.message or f"the solver ended with {solution.status}"
        candidate = solution.policy and runner.offer(solution.policy)
        at = gamma if runner.bound == "paper" else None
        value = solution.value if candidate else None
        runner.record(Row(at, solution.status, stage="edited instance", lp_value=value, solver=program.solver_name))
        found += [(not candidate.certificate.certified, solution.value, gamma, candidate)] if candidate else []
    runner.offer_floor(None)
    if not found:
        runner.best = runner.closest = None
        return Finding(Verdict.INFEASIBLE if statuses == {"infeasible"} else Verdict.OPEN)
    is_uncertified, _, gamma, chosen = min(found, key=lambda one: one[:3])
    if len(found) > 1 or len(statuses) > 1:
        program.as_it_stands(gamma, runner.journal.remaining())
    runner.best = None if is_uncertified else chosen
    runner.closest = chosen
    return Finding(Verdict.EDITED, "the instance was edited, so it was solved as it stands")
