"""Which inputs move an output, and through which form."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft, signal

from ..support.arrays import Array
from .pairs import DEAD_TIME, FOUR_LAGS, GAIN, LAG, LEAD, LEAD_FOUR_LAGS, LEAD_LAGS, LEAD_RAMP, RAMP, TWO_LAGS, Pair
from .prediction_error import Criterion, Fitted

_TIME_RATIO = 2.2  # between two time constants of the grid
_QUICKEST_TRIED = 0.4  # rows
# All in twice the log-likelihood. Noise alone scores up to about 18 somewhere on the grid.
_WORTH_A_FIT = 12.0
SHOWN = 22.0  # a pair with less evidence is left out
_PER_UNKNOWN = 6.0  # that a richer form has to gain, on held-out blocks
_RAMP_BONUS = 3.0  # of two forms that predict alike, the one with no gain to get wrong
_SLOW, _VAGUE = 0.03, 0.3  # a lag may be an integrator if it lasts this share of the log, or its gain is this unsure
_FEW_INPUTS = 4  # up to so many, a weak pair may be hidden behind a strong one, and is fitted to find out
_ROUNDS = 3
_ALIKE = 0.5  # the correlation of two columns' moves at which they are also fitted from a joint start
_AS_GOOD, _AHEAD = 1.015, 16  # fits within this factor of the best a row ahead are compared over so many rows
_JOINT_TIMES = 8  # of the grid, for each of them
# The forms to try, each with the one whose fit it starts from.
_ORIGINS = {
    TWO_LAGS: LAG,
    LEAD_LAGS: TWO_LAGS,
    FOUR_LAGS: TWO_LAGS,
    LEAD_FOUR_LAGS: LEAD_LAGS,
    RAMP: LAG,
    LEAD_RAMP: LAG,
}


def _times(criterion: Criterion) -> Array:
    steps = np.arange(np.log(criterion.longest / _QUICKEST_TRIED) / np.log(_TIME_RATIO))
    return np.asarray(_QUICKEST_TRIED * _TIME_RATIO**steps)


def scan(criterion: Criterion, miss: Array, column: int, coefficients: Array) -> list[tuple[float, Pair]]:
    """On a grid of lags and dead times, the best pair of each sign, with its evidence. The better comes first."""
    memory = criterion.memory
    target = criterion.cleaned(memory.whitened(miss, coefficients)[None])[0]
    target -= criterion.counted * target.sum() / criterion.counted.sum()
    inputs = memory.whitened(criterion.inputs[column], coefficients) * (memory.ages > 0)
    least, most = np.round(criterion.dead_times[column]).astype(int)
    size = fft.next_fast_len(len(target) + most + 2, real=True)
    times = _times(criterion)
    lagged = np.array([signal.lfilter([1 - keep], [1, -keep], inputs) for keep in np.exp(-1 / times)])
    lagged -= lagged.mean(axis=1, keepdims=True)
    products = fft.irfft(fft.rfft(target, size) * fft.rfft(lagged, size).conj(), size)[:, 1 + least : 2 + most]
    gains = products / np.maximum((lagged**2).sum(axis=1, keepdims=True), 1e-300)
    explained = np.minimum(gains * products / max(target @ target, 1e-300), 1 - 1e-9)
    found = []
    for sign in [criterion.signs[column]] if criterion.signs[column] else [1, -1]:
        time, dead = np.unravel_index((explained * np.sign(sign * gains)).argmax(), gains.shape)
        evidence = -len(target) * np.log1p(-explained[time, dead]) * (sign * gains[time, dead] > 0)
        found.append(
            (float(evidence), Pair.lag(column, sign * abs(gains[time, dead]), least + dead, float(times[time])))
        )
    return sorted(found, key=lambda scored: -scored[0])


def alone(criterion: Criterion, pairs: Sequence[Pair], column: int) -> Criterion:
    """For one column, with the others' pairs held as they are."""
    return replace(criterion, output=criterion.miss([pair for pair in pairs if pair.column != column]))


def _with(pairs: Sequence[Pair], column: int, own: Sequence[Pair]) -> list[Pair]:
    return sorted([*(pair for pair in pairs if pair.column != column), *own], key=lambda pair: pair.column)


def _likeliest(fits: Sequence[Fitted]) -> Fitted:
    return max(fits, key=lambda one: one.evidence_over(fits[0]))


def _lags(criterion: Criterion, columns: Sequence[int]) -> Fitted:
    """A lag and a dead time for each column that may matter. Each is scanned again as the others come clear."""
    fitted = criterion.at([])
    least = 0.0 if len(columns) <= _FEW_INPUTS else _WORTH_A_FIT
    first = {column: scan(criterion, criterion.output, column, fitted.coefficients)[0][0] for column in columns}
    for round_ in range(_ROUNDS):
        pairs = list(fitted.pairs)
        coefficients = fitted.coefficients
        before = fitted
        for column in sorted(columns, key=lambda column: -first[column]):
            own = alone(criterion, pairs, column)
            present = [pair for pair in pairs if pair.column == column]
            scanned = scan(own, own.output, column, coefficients)[: 1 if round_ or least else 2]
            if not round_ and not least:  # a smooth input's effect may pass for a disturbance, but not unwhitened
                scanned += scan(own, own.output, column, 0 * coefficients)[:1]
            if starts := [pair for evidence, pair in scanned if evidence > least]:
                tried = [own.at(present), *(own.minimise([pair]) for pair in starts)]
                best = _likeliest(tried)
                pairs = _with(pairs, column, best.pairs)
                coefficients = best.coefficients
        fitted = criterion.minimise(pairs)
        if fitted.evidence_over(before) < _WORTH_A_FIT:
            break
    return fitted


def _entangled(criterion: Criterion, columns: Sequence[int]) -> list[int]:
    """The columns that move with another, as a dose does with a meal. Scanned alone, each takes the other's effect."""
    if len(columns) < 2:
        return []
    likeness = np.abs(np.corrcoef(np.diff(criterion.inputs[columns]))) - np.eye(len(columns))
    ranked = np.argsort(-likeness.max(axis=1))[:_FEW_INPUTS]
    return sorted(columns[place] for place in ranked if likeness[place].max() > _ALIKE)


def _together(criterion: Criterion, fitted: Fitted, columns: Sequence[int]) -> Fitted:
    """With those columns' pairs from a grid of smooth responses, whose gains are found all at once.

    The signals are not whitened here, since that would leave little of a slow effect.
    """
    others = [pair for pair in fitted.pairs if pair.column not in columns]
    times = np.log(_times(criterion)[:_JOINT_TIMES])
    grid = [
        Pair(column, FOUR_LAGS, np.array([1.0, criterion.dead_times[column, 0], time, 0.0, 0.0]))
        for column in columns
        for time in times
    ]
    signals = [criterion.miss(others), *(pair.response(criterion.inputs[pair.column]) for pair in grid)]
    gram = np.cov(criterion.cleaned(np.array(signals)))
    choices = np.array(list(np.ndindex(*[len(times)] * len(columns)))) + len(times) * np.arange(len(columns))
    pulls = gram[0, 1:][choices]
    gains = (np.linalg.pinv(gram[1:, 1:][choices[:, :, None], choices[:, None]]) @ pulls[..., None])[..., 0]
    best = ((gains * pulls).sum(axis=1) * (gains * criterion.signs[columns] >= 0).all(axis=1)).argmax()
    chosen = zip(choices[best], gains[best], strict=True)
    start = [replace(grid[place], values=np.append(gain, grid[place].values[1:])) for place, gain in chosen]
    return criterion.minimise(sorted([*others, *start], key=lambda pair: pair.column))


def _score(fitted: Fitted) -> float:
    """Lower is better. A zero needs as much evidence as a whole pair, since it can mimic a slow load."""
    forms = [pair.form for pair in fitted.pairs]
    price = _PER_UNKNOWN * len(fitted.slopes) + sum(
        SHOWN * one.has_zero - _RAMP_BONUS * one.integrates for one in forms
    )
    return float(2 * fitted.count * np.log(fitted.held_out_error) + fitted.miss_price + price)


def _is_plausible(pair: Pair, longest: float) -> bool:
    """A lag with a slight drift on top is a lag and a load, and no integrator."""
    return pair.slowest <= longest and not (pair.form == LEAD_RAMP and pair.values[LEAD] * pair.values[GAIN] > 0)


def _best_form(own: Criterion, pair: Pair) -> Pair:
    """The form that predicts held-out blocks best."""
    as_lag = Pair.lag(pair.column, pair.values[GAIN], pair.values[DEAD_TIME], pair.slowest * pair.form.repeats)
    simple = pair if pair.form == LAG else as_lag
    fits = {LAG: own.minimise([simple])}
    is_vague = np.linalg.norm(fits[LAG].replicates[:, GAIN]) > _VAGUE * abs(fits[LAG].pairs[0].values[GAIN])
    for form, origin in _ORIGINS.items():
        is_slow = max(one.pairs[0].slowest for one in fits.values()) >= _SLOW * len(own.output)
        if form.integrates and not (is_slow or is_vague):
            continue
        if form.repeats > 1 and (origin not in fits or fits[origin].evidence_over(fits[LAG]) < _PER_UNKNOWN):
            continue
        tried = [own.minimise([start]) for start in fits[origin].pairs[0].starts_as(form)]
        if tried := [one for one in tried if _is_plausible(one.pairs[0], own.longest)]:
            fits[form] = _likeliest(tried)
        elif form == TWO_LAGS:
            fits[form] = fits[LAG]
    return min(fits.values(), key=_score).pairs[0]


def evidence_for(criterion: Criterion, fitted: Fitted, column: int) -> float:
    """How much worse it predicts without that column's pair, once the others have made up for it as they can.

    A smaller miss is no evidence here: any two slow signals look alike for a while.
    """
    rest = [pair for pair in fitted.pairs if pair.column != column]
    without = criterion.at(rest)
    if len(rest) < _FEW_INPUTS and fitted.evidence_over(without) > SHOWN:
        without = criterion.minimise(rest)
    return fitted.evidence_over(without) - (without.miss_price - fitted.miss_price)


def _pruned(criterion: Criterion, fitted: Fitted) -> Fitted:
    """Without the pairs that the log does not show. One whose sign is stated stays."""
    while doubtful := {pair.column for pair in fitted.pairs if not criterion.signs[pair.column]}:
        evidence = {column: evidence_for(criterion, fitted, column) for column in doubtful}
        if not (weak := sorted((column for column in doubtful if evidence[column] < SHOWN), key=evidence.__getitem__)):
            break
        dropped = weak[:1] if len(fitted.pairs) <= _FEW_INPUTS else weak  # two that are alike hide each other
        fitted = criterion.minimise([pair for pair in fitted.pairs if pair.column not in dropped])
    return fitted


def _settled(criterion: Criterion, fitted: Fitted) -> tuple[Criterion, Fitted]:
    fitted = _pruned(criterion, criterion.minimise(fitted.pairs))
    criterion = replace(criterion, like=fitted.pairs)
    return criterion, criterion.minimise(fitted.pairs)


def _in_best_forms(criterion: Criterion, fitted: Fitted, are_few: bool) -> Fitted:
    for column in [pair.column for pair in fitted.pairs]:
        (pair,) = (pair for pair in fitted.pairs if pair.column == column)
        if (richer := _best_form(alone(criterion, fitted.pairs, column), pair)).form != pair.form:
            refit = criterion.minimise if are_few else criterion.at
            fitted = min(fitted, refit(_with(fitted.pairs, column, [richer])), key=_score)
    return fitted


def _with_one_slow_mode(criterion: Criterion, fitted: Fitted) -> Fitted:
    """An output's slow store is filled through all its paths. One at a time, any path may take it for the others."""
    slow = _SLOW * len(criterion.output)
    if len(fitted.pairs) < 2 or not any(pair.form.integrates or pair.slowest >= slow for pair in fitted.pairs):
        return fitted
    for time in (slow / 2, np.inf):
        tried = criterion.minimise([pair.with_slow_mode(time) for pair in fitted.pairs])
        if tried.evidence_over(fitted) > -SHOWN and all(pair.slowest <= criterion.longest for pair in tried.pairs):
            fitted = min(fitted, _in_best_forms(criterion, tried, are_few=True), key=_score)
    return fitted


def _refined(criterion: Criterion, fitted: Fitted, columns: Sequence[int]) -> tuple[Criterion, Fitted]:
    """With each pair in its best form."""
    criterion = replace(criterion, like=[pair for pair in _pruned(criterion, fitted).pairs if pair.values[GAIN]])
    are_few = len(columns) <= _FEW_INPUTS
    fitted = _in_best_forms(criterion, criterion.minimise(fitted.pairs if are_few else criterion.like), are_few)
    return _settled(criterion, _with_one_slow_mode(criterion, fitted) if are_few else fitted)


def _error_ahead(criterion: Criterion, fitted: Fitted) -> float:
    """Of predictions over many rows."""
    miss = criterion.miss(fitted.pairs)
    rows = np.flatnonzero(criterion.memory.ages >= min(_AHEAD, criterion.memory.edges[-1]))
    past = np.vstack([criterion.memory.means(miss), np.ones(len(miss))])[:, rows - criterion.memory.ages[rows].min()]
    return float((miss[rows] - past.T @ np.linalg.lstsq(past.T, miss[rows])[0]).std())


def fit_output(criterion: Criterion, columns: Sequence[int]) -> tuple[Criterion, Fitted]:
    """The pairs from those columns that the log shows, and the criterion that they were last fitted under."""
    scanned = _lags(criterion, columns)
    if not (entangled := _entangled(criterion, columns)):
        starts = [scanned]
        if criterion.is_open_loop and 0 < len(columns) <= _FEW_INPUTS:  # whitening hides a slow effect of a few steps
            starts.append(_together(criterion, scanned, columns))
        return _refined(criterion, _likeliest(starts), columns)
    joint = _together(criterion, scanned, entangled)
    found = [_refined(criterion, scanned, columns), _refined(criterion, joint, columns), _settled(criterion, joint)]
    common = replace(criterion, like=[pair for _, fitted in found for pair in fitted.pairs])
    errors = [common.at(fitted.pairs).held_out_error for _, fitted in found]
    near = [one for one, error in zip(found, errors, strict=True) if error <= _AS_GOOD * min(errors)]
    return min(near, key=lambda one: _error_ahead(common, one[1]))
