"""A recursion on the outputs that responds as a given plant does. A one-horizon design and its bound need one.

Its A is fitted to the log with a large simulated test of the plant added, so that it holds the plant's poles and
whitens the logged disturbances. Its B and F are then chosen so that the responses to steps are the plant's.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..core.dynamics import MAX_LAGS, Dynamics
from ..core.state_space import StateSpace
from ..data.trajectories import Trajectories
from ..support.arrays import Array, Indices
from .fit import MAX_REGRESSORS
from .predictions import residuals_over
from .regressors import Regressors

MATCHED_STEPS = 60  # over twice the longest horizon that a draft has
_LAGS = (3, 4, 6, 8, 12, 16, 24, 36, MAX_LAGS)
_CLOSE = 0.02  # of an output's largest response: less than a fit's own error
_AS_QUIET, _WHITENING_LAGS = 1.03, 12  # more lags than that hardly lower the residuals
_STARTED = 1e-3  # of an input's largest effect: less is still dead time
_LOST_SHARE = 4  # a stretch's first rows have no past, and at most a quarter of them are given up
_TEST_SIZE, _TEST_HOLDS = 30.0, (1, 4, 16)  # in the log's standard deviations, which drowns its feedback; and steps
_MOST_ROWS = 4000
_PARTS = 4
_NULL = 1e-10


@dataclass(frozen=True, eq=False)
class Copy:
    dynamics: Dynamics
    F: Array
    replicates: Array  # of [A B F]
    mismatch: float  # the largest in its step responses, as a share of that output's largest
    noise: float  # its residuals over those of the least-squares recursion, for the output where that is most


def _with_test(system: StateSpace, data: Trajectories) -> Trajectories:
    n = len(data.states)
    rows = len(data.values)
    generator = np.random.default_rng(0)
    levels = (generator.standard_normal((rows, system.B.shape[1])).repeat(hold, axis=0)[:rows] for hold in _TEST_HOLDS)
    inputs = _TEST_SIZE * data.moments[1][n:] * sum(levels)
    outputs = np.empty((rows, n))
    state = np.zeros(len(system.A))
    for k, pushed in enumerate(inputs @ system.B.T):
        outputs[k] = system.C @ state
        state = system.A @ state + pushed
    return replace(data, values=data.values + np.hstack([outputs, inputs]))


def _poles(tested: Trajectories, lags: int, delay: tuple[int, ...]) -> Array:
    """A, by least squares."""
    regressors = Regressors(tested, lags, delay)
    rows = np.flatnonzero(regressors.usable)
    coefficients = np.linalg.lstsq(regressors.at(rows), regressors.targets(rows), rcond=_NULL)[0]
    return regressors.dynamics(coefficients[:-1].T * regressors.units).A


def _matched(A: Array, delay: Indices, targets: Array, spread: Array) -> tuple[Array, Array]:
    """The taps that come nearest to step responses indexed [target, step, output, column], and what they miss."""
    n = len(A)
    lags = A.shape[1] // len(A)
    unit = Dynamics(A, np.zeros((n, lags))).unforced(np.tile(np.diag(spread), (MATCHED_STEPS, 1, 1))) / spread[:, None]
    taps = np.zeros((len(targets), n, lags, len(delay)))
    missed = np.zeros(targets.shape[1:])
    for steps in np.unique(delay):
        late = [np.pad(unit, ((steps + lag, 0), (0, 0), (0, 0)))[:MATCHED_STEPS] for lag in range(lags)]
        basis = np.stack(late, axis=-1).reshape(MATCHED_STEPS * n, n * lags)
        wanted = (targets[..., delay == steps] / spread[:, None]).reshape(len(targets), len(basis), -1)
        found = np.linalg.pinv(basis, _NULL) @ wanted
        taps[..., delay == steps] = found.reshape(len(targets), n, lags, -1) * spread[:, None, None]
        missed[..., delay == steps] = (basis @ found[0] - wanted[0]).reshape(MATCHED_STEPS, n, -1)
    return taps, missed


def copy_of(
    system: StateSpace, replicates: Array, data: Trajectories, noise: Array, least_lags: int, is_fixed: bool
) -> Copy:
    """With the fewest lags that come close and leave about that `noise`, unless the lags are fixed.

    `replicates` are of the plant's step responses."""
    n = len(data.states)
    m = len(data.inputs)
    spread = data.moments[1]
    targets = np.concatenate([system.step_response(MATCHED_STEPS)[None], replicates])
    sizes = np.abs(targets[0]) * spread[n:] / spread[:n, None]
    largest = np.maximum(sizes.max(axis=(0, 2)), _CLOSE * sizes.max() + _NULL)
    spare = data.typical_length // _LOST_SHARE
    first, delay = (
        np.minimum((sizes.max(axis=1) > share * sizes.max(axis=(0, 1))).argmax(axis=0), spare)
        for share in (0, _STARTED)
    )
    delay[m:] = 0
    logged = data.excerpt(_MOST_ROWS, _PARTS)
    tested = _with_test(system, logged)
    most = (
        0
        if is_fixed
        else min((MAX_REGRESSORS - 1) // len(data.columns), spare, spare * _LOST_SHARE // (3 * len(data.columns)))
    )
    copies = []
    for lags in [least_lags, *(count for count in _LAGS if least_lags < count <= most)]:
        A = _poles(tested, lags, tuple(first[:m].tolist()))  # in so large a test, even a faint tap would bend them
        taps, missed = _matched(A, delay, targets, spread[:n])
        B, F = (part.reshape(len(taps), n, -1) for part in np.split(taps, [m], axis=3))
        changes = np.concatenate([np.zeros((len(replicates), *A.shape)), B[1:], F[1:]], axis=2)
        mismatch = float((np.abs(missed * spread[n:]).max(axis=(0, 2)) / largest).max())
        whole = Dynamics(A, taps[0].reshape(n, -1), delay=tuple(delay.tolist()))
        ratio = float((np.nanstd(residuals_over(whole, logged), axis=0) / np.maximum(noise, _NULL * spread[:n])).max())
        copies.append(Copy(Dynamics(A, B[0], delay=tuple(delay[:m].tolist())), F[0], changes, mismatch, ratio))
        if mismatch < _CLOSE and (ratio < _AS_QUIET or lags >= _WHITENING_LAGS):
            break
    return min(copies, key=lambda copy: (max(copy.mismatch, _CLOSE), copy.noise))
