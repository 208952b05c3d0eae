"""The sampled bound in a loop: each row is allowed so many standard errors that all hold together.

There is no time to run drawn plants at every step, so the model's error is taken to first order.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from ...core.estimator import Estimator
from ...core.state_space import toeplitz
from ...core.task import LIMIT, TERM, Limit, Rows
from ...sls.bounds.drawn_curves import curve_factors
from ...sls.bounds.drawn_plants import LEAST_BETA, evenly, resampled, unsupported
from ...sls.bounds.sampled_bound import CERTIFICATE_SEED
from ...sls.bounds.tails import cvars, extrapolated_cvars, rows_needed, tail_count
from ...spec.lowered import Lowered
from ...support.arrays import Array, Indices, Mask
from ..runtime.design import Scenarios
from .replay import Replay

INNOVATIONS = "the estimator's innovations to come"
MOST_WINDOWS = 600  # every step sorts this many values for each limit
_TAIL_WINDOWS = 4  # times the rows that beta needs, for the tail, which is worked out only once
_RESAMPLES = 200  # give a standard error to 5 %
_CORNERS = 100  # of a given model's error set, which stand for its scatter
_MOST_FACTORS = 100  # beyond which the model's error is compressed, with no loss, to keep a step quick
_FOLLOWED_STEPS = 12  # over which the model's error is followed through the estimator; the anchor stands for the rest


def _tap_changes(problem: Lowered) -> Array:
    """Of [A B F], by factor, but for those that the model holds as changes of its pulse responses."""
    model = problem.model
    generator = np.random.default_rng(CERTIFICATE_SEED)
    unmeasured = ((0, 0), (0, 0), (0, model.F.shape[1]))
    if not problem.estimate:
        corners = model.corners(model.random_picks(_CORNERS, generator, problem.scale), problem.scale)
        return np.asarray(np.pad(corners, unmeasured) / np.sqrt(_CORNERS))
    changes = problem.estimate.factors()[: None if problem.estimate.pulses is None else 0]
    return np.concatenate([changes, np.pad(curve_factors(problem), unmeasured)]) if problem.view else changes


def _filtered(changes: Array, through: Array, rows: int) -> Array:
    """Both are indexed by steps back, and `changes` by factor before that."""
    found = np.zeros((len(changes), rows, *changes.shape[2:]))
    for lag, effect in enumerate(through[:rows]):
        part = changes[:, : rows - lag]
        found[:, lag : lag + part.shape[1]] += effect @ part
    return found


def error_factors(problem: Lowered, estimator: Estimator) -> Array:
    """What the model's error does, from the recent rows to the innovations. The factors' effects add as squares."""
    model = problem.model
    n = problem.n
    depth = problem.model.whole.depth
    changes = _tap_changes(problem)
    pulses = problem.estimate.pulses if problem.estimate else None
    changes = changes[changes.any(axis=(1, 2))]
    if pulses is None and not len(changes):
        return np.zeros((0, n, n + model.whole.m))
    if len(changes) > _MOST_FACTORS:  # as few as give the same covariance
        changes = np.asarray(np.linalg.qr(changes.reshape(len(changes), -1), mode="r")).reshape(-1, *changes.shape[1:])
    # An error moves the outputs, and the estimator then takes part of that up. For an error in the recursion under a
    # running mean of its residuals, the anchor stands for all of that.
    steps = 1 if estimator.loads.any() and pulses is None else min(problem.horizon, _FOLLOWED_STEPS)
    rows = steps + depth
    to_innovations = np.asarray(np.linalg.inv(toeplitz(estimator.surprises(rows)[:, :n, :n])), dtype=float)
    on_outputs = model.unforced(np.eye(rows * n, n).reshape(rows, n, n)).reshape(rows * n, n)
    by_lag = model.whole_taps(changes).reshape(len(changes), n, depth + 1, n + model.whole.m).swapaxes(1, 2)[:, ::-1]
    found = _filtered(by_lag, (to_innovations @ on_outputs).reshape(rows, n, n)[:steps], rows)
    if pulses is not None:
        on_columns = np.pad(pulses, ((0, 0), (0, 0), (0, 0), (n, 0)))
        found = np.concatenate([found, _filtered(on_columns, to_innovations[:, :n].reshape(rows, n, n), rows)])
    return np.asarray(found[:, ::-1].swapaxes(1, 2).reshape(len(found), n, -1))


class SampledWindows:
    """The windows that start at those rows of a replay, and what the small sample adds to each row of the task."""

    def __init__(
        self, replay: Replay, starts: Indices, rows: Rows, limits: Sequence[Limit], covered: Mask, confidence: float
    ) -> None:
        self._replay = replay
        self._rows = rows
        self._limits = limits
        T = replay.horizon
        betas = np.array([1.0, *(limit.beta for limit in limits)])
        freedom = max(len(np.unique(starts // T)) - 1, 2)
        self.level = float(stdtrit(freedom, 1 - (1 - confidence) / len(betas)))
        self.starts = starts[evenly(len(starts), MOST_WINDOWS)]
        self._for_tails = starts[
            evenly(len(starts), max(_TAIL_WINDOWS * rows_needed(max(betas.min(), LEAST_BETA)), MOST_WINDOWS))
        ]
        stretches = np.searchsorted(replay.data.starts, self.starts, side="right")
        self._picks = resampled(self.starts, stretches, T, _RESAMPLES, np.random.default_rng(CERTIFICATE_SEED))
        self._betas = betas[rows.owners + 1]
        # A limit on many steps at once is broken by the worst of them, which lies that much further out.
        steps = np.array(
            [len(np.unique(rows.stages[covered & (rows.owners == owner)])) for owner in range(-1, len(limits))]
        )
        self._far_betas = self._betas / np.maximum(steps[rows.owners + 1], 1)

    def unsupported(self, is_cut: bool) -> dict[str, str]:
        held = len(np.unique(self._for_tails[:, None] + np.arange(self._replay.horizon)))
        return unsupported(self._limits, held, self._replay.depth, is_cut)

    def _tail(self, kept: Array, every: Array, beta: float, allowed: float) -> float:
        """What an exponential tail, and the doubt about its scale, add to a row beyond its usual allowance."""
        count = tail_count(len(every))
        if beta >= count / len(every):
            return 0.0
        threshold = np.sort(every)[-count - 1]
        extrapolated = float(extrapolated_cvars(every, beta))
        # The scale is a mean of `count` exponential excesses, and the threshold is off by about as much as the scale.
        rise = 1 + np.log(count / len(every) / beta)
        error = (extrapolated - threshold) * np.hypot(1, 1 / rise) / np.sqrt(count)
        widening = 1 + self.level / np.sqrt(count)  # a scale that came out low understates its error
        doubt = self.level * error * widening
        return max(extrapolated + doubt - float(cvars(kept, beta)) - allowed, 0.0)

    def scenarios(self, Phi: Array, mode: int, kappa: float) -> Scenarios:
        rows = self._rows
        picks = self._picks
        on_rows = self._rows.slopes @ Phi
        innovations = self._replay.innovations(self.starts, mode)
        scatter = on_rows @ innovations
        counts = np.array([np.bincount(own, minlength=picks.shape[1]) for own in picks]).T / picks.shape[1]
        errors = (scatter @ counts).std(axis=1)
        for_size = (np.abs(scatter) @ counts).std(axis=1)  # of a term that the plan brings to 0
        errors = np.where(rows.roles == TERM, np.maximum(errors, for_size), errors)
        tails = np.zeros(len(rows))
        every = self._replay.innovations(self._for_tails, mode)
        for row in np.flatnonzero(rows.roles == LIMIT):
            errors[row] = cvars(scatter[row, picks], self._betas[row]).std()
            far = {self._betas[row], self._far_betas[row]}
            tails[row] = max(
                self._tail(scatter[row], on_rows[row] @ every, beta, self.level * errors[row]) for beta in far
            )
        return Scenarios(innovations, self.level * errors[:, None], tails, kappa)

    def assumption(self, source: str) -> str:
        return f"{INNOVATIONS} are like those in {len(self.starts)} windows of {source}"
