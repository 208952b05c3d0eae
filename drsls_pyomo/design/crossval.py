"""Choose kappa by cross-validation over whole runs.

Each fold's controller is designed without the fold's runs. Its certificate has to cover what those
runs cost and risk on any plant within the error bounds, which their sharp bound at kappa = 0
caps. For a fixed controller the certificate is affine in kappa, so the least kappa that does so is explicit.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..bound_table import BOUNDS
from ..controller import Controller
from ..sls.bounds.certificate import certify
from ..sls.bounds.kappa import assign_folds, kappa_needed, with_headroom
from ..sls.bounds.policy import Policy
from ..spec.lowered import Lowered
from ..support.arrays import Array, Mask
from .finding import SearchSettings
from .runner import Runner
from .sharp_design import descend

_ROUNDS = 3
_GAP = 0.02  # a fold's controller need only be typical of the final one


@dataclass(frozen=True, eq=False)
class _Fold:
    """The cost and then each CVaR: held out, certified at kappa = 0, and gained per unit of kappa."""

    number: int
    size: int
    policy: Policy
    held_out: Array
    base: Array
    slope: Array

    @property
    def needs(self) -> float:
        return kappa_needed(self.held_out, self.base, self.slope)

    def row(self, kappa: float) -> dict[str, Any]:
        bounds = self.base + kappa * self.slope
        return {
            "kappa": kappa,
            "fold": self.number,
            "held_out_samples": self.size,
            "held_out_cost": float(self.held_out[0]),
            "cost_bound": float(bounds[0]),
            "least_cvar_margin": float((bounds - self.held_out)[1:].min()) if len(bounds) > 1 else None,
            "kappa_needed": self.needs,
            "holds": self.needs <= kappa,
        }


def _figures(problem: Lowered, controller: Controller, kappa: float, bound: str | None = None) -> Array:
    found = certify(problem.replace(kappa=kappa), controller, bound)
    return np.array([found.cost, *(risk.cvar_bound for risk in found.constraints)])


def _test_fold(
    parent: Runner, problem: Lowered, held: Mask, number: int, solver: str, earlier: _Fold | None
) -> _Fold | None:
    training, test = (dataclasses.replace(problem, samples=problem.samples.take(part)) for part in (~held, held))
    runner = parent.branch(problem.bound, training, "cross-validation")
    settings = SearchSettings(solver, _GAP)
    if problem.bound == "sharp" and earlier:
        descend(runner, settings, [earlier.policy])
    else:
        BOUNDS[problem.bound].module("design").design(runner, settings)
    found = runner.best or runner.closest  # its bounds hold whether or not they meet the limits
    if found is None or not math.isfinite(found.certificate.cost):
        return None
    base = _figures(training, found.controller, 0.0)
    slope = _figures(training, found.controller, 1.0) - base
    return _Fold(number, int(held.sum()), found.policy, _figures(test, found.controller, 0.0, "sharp"), base, slope)


def choose_kappa(runner: Runner, solver: str, table: list[dict[str, Any]]) -> float | None:
    """The least kappa tried that holds on every fold, or None if some fold has no finite certificate.

    The folds are designed at kappa = 0, then at the kappa that those designs need, and once more if that
    proves generous.
    """
    problem = runner.problem
    folds = assign_folds(problem.samples.runs)
    kappa = 0.0
    holding = []
    results: dict[int, _Fold] = {}
    for round_ in range(_ROUNDS):
        for fold in np.unique(folds).tolist():
            found = _test_fold(runner, problem.replace(kappa=kappa), folds == fold, fold + 1, solver, results.get(fold))
            if found is None:
                return None
            results[fold] = found
        table += [fold.row(kappa) for fold in results.values()]
        needed = max(fold.needs for fold in results.values())
        if needed <= kappa:
            holding.append(kappa)
        settled = needed >= 0.75 * kappa and (round_ > 0 or needed == 0)
        kappa = with_headroom(needed)
        if settled:
            break
    if not holding:  # the last controllers, under the kappa that they were found to need
        table += [fold.row(kappa) for fold in results.values()]
    return min(holding, default=kappa)
