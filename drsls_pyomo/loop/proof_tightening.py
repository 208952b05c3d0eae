"""The sharp bound in a loop, about the anchor. docs/sharp-bound.md has the proof.

It stands in for the paper's bound too, since it assumes no more and is never looser.
"""

from collections.abc import Sequence

import numpy as np

from ..bounds.figures import WITHIN_ERROR_BOUNDS
from ..bounds.kappa import assign_folds, kappa_needed, sensitivities, with_headroom
from ..bounds.sharp_bound import by_slot, error_feedback, error_map
from ..bounds.tails import cvars
from ..problem.definition import Problem
from ..core.task import Rows
from ..support.arrays import Array
from .design import Scenarios, Tightening
from .replay import Replay


def _cross_validated_kappa(problem: Problem, rows: Rows, scatter: Array, slopes: Array) -> float:
    """The least kappa with which the other folds cover each fold, on a plan that rides every limit."""
    folds, needs, costs = assign_folds(problem.samples.runs), [], rows.cost(scatter.T)
    for held in (folds == fold for fold in np.unique(folds)):
        figures = [(costs[held].mean(), costs[~held].mean())]
        for number, risk in enumerate(problem.constraints):
            own = scatter[rows.owners == number]
            worst = (own - cvars(own[:, ~held], risk.beta)[:, None]).max(axis=0)
            figures.append((cvars(worst[held], risk.beta), cvars(worst[~held], risk.beta)))
        held_out, certified = np.array(figures).T
        needs.append(kappa_needed(held_out, certified, slopes))
    return with_headroom(max(needs))


def tighten(replay: Replay, rows: Rows, Phi: Array, rates: Sequence[float]) -> Tightening:
    problem, samples, scale = replay.problem, replay.problem.samples, replay.problem.signal_scale
    response = Phi * problem.noise_scale
    resolvent = error_feedback(problem, response / scale[:, None])[1]

    def amplify(reach: Array) -> Array:
        return np.asarray(by_slot(problem, reach) @ resolvent)

    by_row, slopes = amplify(np.abs(rows.slopes @ response)), sensitivities(problem, response, amplify)
    weights = by_row @ error_map(problem) / scale

    def scenarios(rate: float, mode: int) -> Scenarios:
        innovations, kappa = replay.innovations(samples, rate, mode), problem.kappa
        logged_distances = (samples.y - replay.anchors(samples, rate)[:, problem.signals.channels]).T
        if isinstance(kappa, str):
            kappa = _cross_validated_kappa(problem, rows, rows.slopes @ Phi @ innovations, slopes)
        allowance = weights @ np.abs(Phi @ innovations - logged_distances)
        return Scenarios(innovations, allowance, np.zeros(len(rows)), float(kappa))

    assumptions = (
        WITHIN_ERROR_BOUNDS,
        f"{replay.words_for_innovations(rates[0])} are distributed within kappa of the logged ones, each taken on the "
        "true plant (1-Wasserstein distance, l1 norm over the horizon, scaled units)",
        "the states are measured exactly"
        + (", and no later input of the plan is clipped" if problem.actuators else ""),
    )
    return Tightening(
        "sharp",
        tuple(scenarios(rate, mode) for rate in rates for mode in replay.modes),
        slopes,
        by_row.max(axis=1),
        weights,
        np.zeros((0, *replay.plant.taps.shape)),
        float(np.linalg.norm(response / scale[:, None], 1)),
        None,
        assumptions,
        (),
    )
