"""Whether to trust a fit. Each warning names the key to try."""

from collections.abc import Iterator

import numpy as np
import scipy  # loads scipy.special on first use, which a given model never comes to

from ..support.arrays import Array, Mask
from .fit import Identification
from .orders import colour_limit, held_out, lag_candidates, silent_steps, thinned
from .regressors import Regressors, inverse_of

_CURVED, _CURVATURE_LEVEL = 0.25, 1e-5  # the level is strict, since heavy tails inflate that test
_CHECKED_ROWS = 3000  # of a longer log, evenly spread: the checks look only for large effects
_MOST_SQUARES = 24  # of the newest regressors
_NO_NOISE = 1e-8  # a residual variance below this, in standard deviations, is rounding
_SAME_ROW = 0.1  # a weaker correlation with the next input does no harm
_CLEARLY_BETTER = 0.85  # a held-out error this share of the model's own is worth a warning


def _unexplained(correlation: Array, column: int, others: list[int]) -> float:
    """The share of a column's variance that the other columns leave unexplained."""
    cross = correlation[others, column]
    return float(1 - cross @ inverse_of(correlation[np.ix_(others, others)]) @ cross)


def _newest(regressors: Regressors) -> list[int]:
    """The regressor that reads each column's newest value."""
    return [int((regressors.reads[1] == column).argmax()) for column in range(len(regressors.data.columns))]


def weak_columns(found: Identification) -> Iterator[str]:
    """Columns whose effect the log does not show. The error bounds allow for these."""
    regressors = found.regressors
    data = regressors.data
    n = regressors.n
    newest = _newest(regressors)
    for column, name in enumerate(data.states + data.inputs):
        kind = "state" if column < n else "input"
        own = newest[column]
        effect = (
            "Its error bounds are set very wide, and are a placeholder rather than an estimate"
            if found.jackknife.unknown[own]
            else "Its error bounds come out wide"
        )
        others = [other for other in newest if other != own]
        if data.moments[2][column]:
            yield f"{kind} {name!r} is constant in the log, so its effect is unknown. {effect}. Omit or vary it"
        elif _unexplained(found.correlation, own, others) < (0.01 if column >= n else 1e-4):
            yield f"{kind} {name!r} is collinear with other columns, so their effects cannot be told apart. {effect}"


def next_input_correlation(found: Identification) -> Array:
    """Of each state's residual with the next row's inputs, indexed [state, input]. 0 for a delayed input."""
    regressors = found.regressors
    newest = _newest(regressors)[regressors.n : regressors.n + len(regressors.delay)]
    correlation = found.with_next[:, newest] / np.sqrt(np.maximum(found.variance, 1e-300))[:, None]
    return np.asarray(correlation * (np.array(regressors.delay) == 0))


def curvature(found: Identification) -> Array:
    """The share of each state's residual that the squares of the regressors explain, where that is no chance."""
    regressors = found.regressors
    rows = thinned(np.flatnonzero(regressors.usable), _CHECKED_ROWS)
    z = regressors.at(rows)
    newest_first = np.argsort(regressors.reads[0], kind="stable")[:_MOST_SQUARES]
    residuals = regressors.targets(rows) - z @ found.coefficients
    wider = np.hstack([z, z[:, newest_first] ** 2])
    if (freedom := len(rows) - wider.shape[1]) < wider.shape[1]:
        return np.zeros(regressors.n)
    left = residuals - wider @ (inverse_of(wider.T @ wider) @ (wider.T @ residuals))
    before, after = ((part**2).sum(axis=0) + _NO_NOISE * len(rows) for part in (residuals, left))
    share = 1 - (after / freedom) / (before / (freedom + len(newest_first)))
    is_significant = freedom * (before / after - 1) > scipy.special.chdtri(len(newest_first), _CURVATURE_LEVEL)
    return np.asarray(share * is_significant)


def plant_checks(found: Identification, feedback_is_known: Mask) -> Iterator[str]:
    """Signs that no linear model of these rows is right. Neither the error bounds nor the drawn plants cover that.

    `feedback_is_known` marks the inputs that answer the same row's outputs as a controller would.
    """
    data = found.regressors.data
    limit = max(colour_limit(found.fit.transitions), _SAME_ROW)
    for name, values, is_known in zip(data.inputs, next_input_correlation(found).T, feedback_is_known, strict=True):
        if (largest := np.abs(values).max()) > limit and not is_known:
            yield (
                f"the residuals correlate with the next row's {name!r} ({largest:.2f}). If a row's input led to that "
                "same row's outputs, set model.delay = -1"
            )
    for name, share in zip(data.states, curvature(found), strict=True):
        if share > _CURVED:
            yield (
                f"the plant looks nonlinear over the logged range: squared terms explain {100 * share:.0f} % of the "
                f"residuals of {name!r}. Try model.curves, keep to a stretch near the operating point with data.start "
                "and data.end, or use a Loop, which learns the offset as it goes"
            )


def recursion_checks(found: Identification, horizon: int, lags_chosen: bool, delay_chosen: bool) -> Iterator[str]:
    """Signs that a recursion's lags or delays are wrong."""
    data = found.regressors.data
    limit = colour_limit(found.fit.transitions)
    remedy = (
        "More lags did not predict better: try another model.lags or data.downsample, or add data.disturbances"
        if lags_chosen
        else 'Hidden states or sensor noise usually cause it: set model.lags = "auto" and ambiguity.bound = "sampled"'
    )
    for name, value in zip(data.states, found.fit.autocorrelation, strict=True):
        if abs(value) > limit:
            yield (
                f"the residuals of {name!r} are coloured (lag-1 autocorrelation {value:+.2f}), so the fit may be "
                f"biased, which no bound covers. {remedy}"
            )
    yield from better_orders(found, horizon, lags_chosen, delay_chosen)


def better_orders(found: Identification, horizon: int, lags_chosen: bool, delay_chosen: bool) -> Iterator[str]:
    """Where a dead time, or more lags, predict clearly better."""
    regressors = found.regressors
    data = found.regressors.data
    if not delay_chosen and not any(regressors.delay):
        late = Regressors(data, regressors.lags, silent_steps(data, horizon, _CHECKED_ROWS))
        if any(late.delay) and _predicts_better(late, regressors, horizon):
            yield (
                f"the inputs seem to act only after {list(late.delay)} step(s) of dead time: "
                'set model.delay = "auto" and ambiguity.bound = "sampled"'
            )
    more = min(2 * regressors.lags + 3, lag_candidates(data, horizon, regressors.delay)[-1])
    longer = Regressors(data, more, regressors.delay)
    if not lags_chosen and more > regressors.lags and _predicts_better(longer, regressors, horizon):
        yield (
            f"a model with {more} lags predicts held-out parts of the log clearly better, so this one is biased: "
            'set model.lags = "auto" and ambiguity.bound = "sampled"'
        )


def _predicts_better(rival: Regressors, own: Regressors, horizon: int) -> bool:
    theirs, ours = (held_out(regressors, horizon, rival.depth, _CHECKED_ROWS) for regressors in (rival, own))
    return bool(theirs and ours and theirs.error < _CLEARLY_BETTER * ours.error)
