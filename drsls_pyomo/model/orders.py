"""Choose the lags and the delays by how well a model predicts parts of the log that it has not seen."""

from dataclasses import dataclass

import numpy as np
import scipy  # loads scipy.special on first use, which a given model never comes to

from ..data.trajectories import Trajectories
from ..support.arrays import Array, Indices
from .fit import MAX_REGRESSORS
from .regressors import Regressors, inverse_of

MOST_LAGS = 12
MOST_DELAY = 30
NEAR_BEST = 1.02  # the fewest lags whose error is within this factor of the best are chosen
FOLDS = 5
_ROWS_USED = 20_000  # of a longer log, evenly spread; the choice does not change beyond that
_WINDOWS_USED = 600
_LONGEST_PREDICTION = 30
_STEPS_PER_UNKNOWN = 4  # a candidate with fewer is not tried
_DELAY_LEVEL = 0.01  # of the test that an input's first taps are 0
_DELAY_LAGS = 4  # of the states in that test: enough to take out most of the noise's colour
_EXACT = 1e-6  # in standard deviations: an error below this is round-off


def colour_limit(steps: int) -> float:
    """The error bounds shrink with the log and the bias does not, so in a long log a little colour matters."""
    return max(0.05, 3 / steps**0.5)


def thinned(rows: Indices, most: int) -> Indices:
    return rows[:: -(-len(rows) // most) or 1]


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Predictions of windows, each by a fit that left out the window's part of the log."""

    starts: Indices
    predicted: Array  # [window, step from 1, state], in the user's units
    errors: Array  # each state's root mean square error, in standard deviations
    white: bool  # whether the one-step residuals pass the test for colour

    @property
    def error(self) -> float:
        size = float(np.sqrt((self.errors**2).mean()))
        return max(size, _EXACT) if np.isfinite(size) else np.inf


def held_out(regressors: Regressors, horizon: int, depth: int = 0, most_rows: int = _ROWS_USED) -> HeldOut | None:
    """None if the log is too short. Models that are to be compared are given one `depth`, and so one set of rows."""
    data = regressors.data
    n = regressors.n
    depth = max(depth, regressors.depth)
    steps = min(horizon, _LONGEST_PREDICTION, int(data.lengths.max()) - 1 - depth)
    usable = data.usable(depth)
    rows = thinned(np.flatnonzero(usable), most_rows)
    if steps < 1 or len(rows) < max(_STEPS_PER_UNKNOWN * regressors.width // 2, FOLDS):
        return None
    starts = thinned(data.window_starts(steps, 1, depth)[0], _WINDOWS_USED)
    z = regressors.at(rows)
    targets = regressors.targets(rows)
    parts = np.array_split(np.arange(len(rows)), FOLDS)
    grams, moments = (np.array([z[part].T @ other[part] for part in parts]) for other in (z, targets))
    estimates = inverse_of(grams.sum(axis=0) - grams) @ (moments.sum(axis=0) - moments)
    fold = np.searchsorted([rows[part[0]] for part in parts[1:]], starts + steps // 2, side="right")

    # A prediction's error obeys the model's own recursion, driven by the one-step residuals.
    covered = starts[:, None] + np.arange(steps)
    residuals = regressors.targets(covered) - regressors.at(covered) @ estimates[fold]
    missed = np.empty_like(residuals)
    for number in np.unique(fold):
        model = regressors.dynamics(estimates[number].T)
        noise = residuals[fold == number].transpose(1, 2, 0)
        with np.errstate(all="ignore"):
            missed[fold == number] = model.unforced(noise).transpose(2, 0, 1)

    whole = inverse_of(grams.sum(axis=0)) @ moments.sum(axis=0)
    pairs = rows[usable[rows + 1]]
    now, following = (regressors.targets(at) - regressors.at(at) @ whole for at in (pairs, pairs + 1))
    colour = np.abs((now * following).sum(axis=0)) / np.maximum((now**2).sum(axis=0), _EXACT)
    predicted = data.values[covered + 1, :n] - missed * data.moments[1][:n]
    white = bool(colour.max() <= colour_limit(len(rows)))
    return HeldOut(starts, predicted, np.sqrt((missed**2).mean(axis=(0, 1))), white)


def _spare_depth(data: Trajectories, horizon: int) -> int:
    """The most steps of history that leave the runs that hold half of the log a window each."""
    typical = data.typical_length
    return int(min(max(typical - 1 - horizon, 0), typical // 3))


def lag_candidates(data: Trajectories, horizon: int, delay: tuple[int, ...]) -> range:
    by_steps = (int(data.leads_on.sum()) // _STEPS_PER_UNKNOWN - 1) // len(data.columns)
    by_size = (MAX_REGRESSORS - 1) // len(data.columns)
    by_length = _spare_depth(data, horizon) - max(0, *delay) + 1
    return range(1, max(min(MOST_LAGS, by_steps, by_size, by_length), 1) + 1)


def _fewest_lags(
    data: Trajectories, horizon: int, delay: tuple[int, ...], lags: range, depth: int
) -> tuple[int, float]:
    """The fewest lags near the best error, with white residuals if any has them, and that best error."""
    tried = {p: found for p in lags if (found := held_out(Regressors(data, p, delay), horizon, depth))}
    if not tried:
        return lags[0], np.inf
    best = min(found.error for found in tried.values())
    near = [p for p, found in tried.items() if found.error <= NEAR_BEST * best]
    return next((p for p in near if tried[p].white), near[0]), best


def silent_steps(data: Trajectories, horizon: int, most_rows: int = _ROWS_USED) -> tuple[int, ...]:
    """For each input, for how many steps the log shows no effect of it. 0 if it never shows one."""
    n = len(data.states)
    m = len(data.inputs)
    affordable = (int(data.leads_on.sum()) // _STEPS_PER_UNKNOWN - n * _DELAY_LAGS) // (len(data.columns) - n)
    taps = min(MOST_DELAY + 1, affordable, _spare_depth(data, horizon) + 1, MAX_REGRESSORS // len(data.columns))
    if taps < 2:
        return (0,) * m
    regressors = Regressors(data, taps, (0,) * m)
    rows = thinned(np.flatnonzero(regressors.usable), most_rows)
    back, column = np.pad(regressors.reads, ((0, 0), (0, 1)), constant_values=-1)
    z = regressors.at(rows)
    targets = regressors.targets(rows)
    found = []
    products = np.hstack([z, targets]).T @ np.hstack([z, targets])
    for u in range(m):
        # With this input's taps last, and its newest last of all, the triangular factor holds what each adds.
        others = np.flatnonzero((column != n + u) & ((column >= n) | (back < _DELAY_LAGS)))
        order = np.concatenate([others, np.flatnonzero(column == n + u)[::-1], len(column) + np.arange(n)])
        factor = np.linalg.cholesky(products[np.ix_(order, order)] + 1e-10 * len(rows) * np.eye(len(order)))
        added = np.linalg.solve(factor[-n:, -n:], factor[-n:, len(others) : -n])[:, ::-1]
        evidence = (added**2).sum(axis=0) * max(len(rows) - len(order), 1)
        alone = scipy.special.chdtri(n, _DELAY_LEVEL / taps)
        together = scipy.special.chdtri(n * np.arange(1, taps + 1), _DELAY_LEVEL)
        found.append(int(((np.cumsum(evidence) > together) | (evidence > alone)).argmax()))
    return tuple(found)


def choose(data: Trajectories, horizon: int, lags: int | None, delay: tuple[int | None, ...]) -> Regressors:
    """The regressors, with each None chosen. A delay is kept only if it predicts as well as none does."""
    stated = tuple(steps or 0 for steps in delay)
    options = [stated]
    if None in delay:
        silent = silent_steps(data, horizon)
        options = list(
            dict.fromkeys([tuple(a if b is None else b for a, b in zip(silent, delay, strict=True)), stated])
        )
    if lags is not None and len(options) == 1:
        return Regressors(data, lags, stated)
    ranges = [lag_candidates(data, horizon, option) if lags is None else range(lags, lags + 1) for option in options]
    depth = max(span[-1] - 1 + max(0, *option) for span, option in zip(ranges, options, strict=True))
    found = [_fewest_lags(data, horizon, option, span, depth) for option, span in zip(options, ranges, strict=True)]
    pick = 0 if found[0][1] <= NEAR_BEST * found[-1][1] else -1
    return Regressors(data, found[pick][0], options[pick])
