"""The sharp bound in a loop, about the anchor. docs/theory/sharp-bound.md has the proof.

It stands in for the paper's bound too, since it assumes no more and is never looser. Its w is the residual of the
model's equations, less the estimate of the load at the plan's start.
"""

import numpy as np

from ...core.task import Rows
from ...sls.bounds.kappa import assign_folds, kappa_needed, sensitivities, with_headroom
from ...sls.bounds.sharp_bound import by_slot, error_feedback, error_map
from ...sls.bounds.tails import cvars
from ...spec.lowered import Lowered
from ...support.arrays import Array
from ..runtime.design import Scenarios
from .replay import Replay


class SharpTerms:
    def __init__(self, problem: Lowered, rows: Rows, Phi: Array) -> None:
        self._problem = problem
        self._rows = rows
        self._Phi = Phi
        response = Phi * problem.noise_scale
        resolvent = error_feedback(problem, response / problem.signal_scale[:, None])[1]

        def amplify(reach: Array) -> Array:
            return np.asarray(by_slot(problem, reach) @ resolvent)

        by_row = amplify(np.abs(rows.slopes @ response))
        self.sensitivities = sensitivities(problem, response, amplify)
        self.row_sensitivities = (by_row * problem.noise_weights(by_row.shape[1])).max(axis=1)
        self.distance_weights = by_row @ error_map(problem) / problem.signal_scale

    def _cross_validated_kappa(self, scatter: Array) -> float:
        """The least kappa with which the other folds cover each fold, on a plan that rides every limit."""
        problem = self._problem
        rows = self._rows
        folds = assign_folds(problem.samples.runs)
        needs = []
        costs = rows.cost(scatter.T)
        for held in (folds == fold for fold in np.unique(folds)):
            figures = [(costs[held].mean(), costs[~held].mean())]
            for number, risk in enumerate(problem.constraints):
                own = scatter[rows.owners == number]
                worst = (own - cvars(own[:, ~held], risk.beta)[:, None]).max(axis=0)
                figures.append((cvars(worst[held], risk.beta), cvars(worst[~held], risk.beta)))
            held_out, certified = np.array(figures).T
            needs.append(kappa_needed(held_out, certified, self.sensitivities))
        return with_headroom(max(needs))

    def scenarios(self, replay: Replay, to_residuals: Array, rate: float, mode: int) -> Scenarios:
        problem = self._problem
        samples = self._problem.samples
        assert samples.rows is not None
        residuals = to_residuals @ replay.innovations(samples.rows, mode)
        runs = self._Phi @ residuals
        kappa = problem.kappa
        logged_distances = (samples.y - replay.anchors(samples.rows, rate)[:, problem.signals.channels]).T
        if isinstance(kappa, str):
            kappa = self._cross_validated_kappa(self._rows.slopes @ runs)
        allowance = self.distance_weights @ np.abs(runs - logged_distances)
        return Scenarios(residuals, allowance, np.zeros(len(self._rows)), float(kappa))
