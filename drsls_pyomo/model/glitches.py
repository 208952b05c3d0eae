"""Find readings that the plant cannot have produced. docs/theory/models.md has the rule.

A real disturbance, however large, moves the plant, and the next readings go on from there. A glitch moves only the
reading: the next ones go on as if it had not been. That is how the two are told apart.
"""

from dataclasses import dataclass

import numpy as np

from ..data.trajectories import Trajectories
from ..support.arrays import Array, Indices, Mask, resolution
from .orders import thinned

_LAGS, _ROWS_PER_UNKNOWN = 4, 8  # enough to predict most plants one step ahead; a short log gets fewer lags
_FITTED_ROWS = 20_000
# In standard deviations of the one-step error. Student's t with 3 degrees passes the first once in 2,000 rows.
_FAR = 10.0
_CLEAR = 5.0  # the miss that refutes one of the two explanations
_ABSURD = 30.0  # where neither is refuted, as on a plant with no memory, only this much is a glitch
_RETURN = 1 / 3  # a glitch ends at once: the next reading is off by less than this share of it
_LONGEST = 200  # rows in one glitch
_LEAST_PULSES = 5
_SETTLED = 0.1  # of a jump: a plant that had really made it would go on moving by more than this
_MOST_TRIED = 5000  # with more far readings than this, the model is wrong and not they
_JUMP = 5.0  # times the usual change between rows: such rows are kept out of the fit that judges them
_USUAL = 0.95
_GAUSSIAN_AT_USUAL = 1.96
_FOLLOWS = 0.3  # the correlation of an output's moves with an input's earlier ones that shows a dead time
_ROUND_OFF = 1e-6


@dataclass(frozen=True, eq=False)
class _Predictor:
    taps: Array  # [lag, column, state], the oldest lag first
    offset: Array
    noise: Array
    is_known: Mask  # by column: whether its ordinary values show its effect on the next readings

    def __call__(self, past: Array) -> Array:
        return np.asarray(np.tensordot(past, self.taps, 2) + self.offset)


def _fit(data: Trajectories, lags: int, suspects: Mask) -> _Predictor | None:
    n = len(data.states)
    values = data.values
    rows = thinned(data.transitions(lags - 1), _FITTED_ROWS)
    read = rows[:, None] + np.arange(1 - lags, 1)
    trusted = ~(suspects[read].any(axis=(1, 2)) | suspects[rows + 1, :n].any(axis=1))
    if trusted.sum() < _ROWS_PER_UNKNOWN * lags * values.shape[1] // 2:
        return None
    z = values[read[trusted]].reshape(trusted.sum(), -1)
    targets = values[rows[trusted] + 1, :n]
    centre = z.mean(axis=0)
    sizes = np.maximum(z.std(axis=0), _ROUND_OFF * np.abs(z).max(axis=0) + 1e-300)
    taps = np.linalg.lstsq((z - centre) / sizes, targets - targets.mean(axis=0), rcond=_ROUND_OFF)[0] / sizes[:, None]
    offset = targets.mean(axis=0) - centre @ taps
    noise = np.quantile(np.abs(targets - z @ taps - offset), _USUAL, axis=0) / _GAUSSIAN_AT_USUAL
    steps = [resolution(column) for column in values[rows, :n].T]  # a coarse sensor flickers by one of these
    least = np.maximum(np.array(steps) / 2, _ROUND_OFF * np.abs(targets).max(axis=0) + 1e-300)
    scaled = (z - centre) / sizes
    noise = np.maximum(noise, least)
    errors = np.sqrt(np.diag(np.linalg.inv(scaled.T @ scaled + _ROUND_OFF * np.eye(len(sizes))))) / sizes
    is_known = (np.abs(taps) > _CLEAR * np.outer(errors, noise)).reshape(lags, -1, n).any(axis=(0, 2))
    return _Predictor(taps.reshape(lags, -1, n), offset, noise, is_known)


def _misses(model: _Predictor, values: Array, rows: Indices) -> Array:
    """Of the readings at those rows, in standard deviations."""
    lags = len(model.taps)
    predicted = model.offset + sum(values[rows - lags + lag] @ taps for lag, taps in enumerate(model.taps))
    return np.asarray(np.abs(values[rows, : len(model.noise)] - predicted) / model.noise)


def _false_readings(model: _Predictor, values: Array, row: int, end: int) -> Array | None:
    """The model's values for the rows of a glitch that begins at `row`, or None if the plant really moved."""
    lags = len(model.taps)
    n = len(model.noise)
    run = values[row - lags : min(row + _LONGEST, end)].copy()
    last_miss = 0.0
    for k in range(lags, len(run)):
        predicted = model(run[k - lags : k])
        misses = np.abs(run[k, :n] - predicted) / model.noise
        if misses.max() < _RETURN * last_miss:
            if_real = _misses(model, values, np.array([row - lags + k])).max()
            is_refuted = if_real > max(_CLEAR, 2 * misses.max())
            return run[lags:k] if is_refuted or (misses.max() < _CLEAR and last_miss > _ABSURD) else None
        if (last_miss := misses.max()) < _FAR:
            return None
        run[k, :n] = np.where(misses >= _FAR, predicted, run[k, :n])
    is_last_row = len(run) == lags + 1
    return run[lags:] if is_last_row and last_miss > _ABSURD else None


def _had_no_effect(model: _Predictor, values: Array, row: int, end: int, usual: Array) -> bool:
    """Whether the next readings are far better explained with `usual` in place of that row's inputs."""
    lags = len(model.taps)
    n = len(model.noise)
    run = values[row + 1 - lags : min(row + 1 + lags, end)].copy()
    following = np.arange(lags, len(run))
    if_real = _misses(model, run, following).max(initial=0)
    run[lags - 1, n:] = usual
    return bool(if_real > _ABSURD and _misses(model, run, following).max() < _RETURN * if_real)


def _mend_start(readings: Array, wild: Array) -> None:
    """Where a stretch opens on a value that it leaves by a wild jump, as a logger's 0 before its first reading."""
    for column, values in enumerate(readings[: _LONGEST // 10].T):
        changes = np.abs(np.diff(values))
        far = np.flatnonzero(changes > wild[column])
        if len(far) and not changes[: far[0]].any():
            after = changes[far[0] + 1 : far[0] + 1 + _LAGS]
            if len(after) and after.max() < _SETTLED * changes[far[0]]:
                values[: far[0] + 1] = values[far[0] + 1]
        elif len(far) > 1 and far[1] == far[0] + 1 < _LAGS:  # a spike among the first rows
            values[far[1]] = values[far[0]]


def _late_moves(values: Array, n: int, lags: int) -> Mask:
    """The rows at which an input's large move arrives, where that takes more rows than the model reads."""
    moves = np.nan_to_num(np.diff(values, axis=0))
    found = np.zeros(len(values), dtype=bool)
    sample = moves[:_FITTED_ROWS] / np.maximum(np.linalg.norm(moves[:_FITTED_ROWS], axis=0), 1e-300)
    delays = range(min(_LONGEST, len(sample) // 2))
    likeness = np.array([np.abs(sample[late:, :n].T @ sample[: len(sample) - late, n:]).max(axis=0) for late in delays])
    for column, own in enumerate(likeness.T, start=n):
        if (late := int(own.argmax())) >= lags and own[late] > _FOLLOWS:
            found[: late + 1] = True  # what came before the log is not known
            found[late:-1] |= (np.abs(moves[:, column]) > moves[:, column].std())[: len(moves) - late]
    return found


def find_glitches(data: Trajectories) -> Mask:
    """Indexed [row, column]."""
    n = len(data.states)
    logged = data.values
    steps = thinned(data.transitions(), _FITTED_ROWS)
    found = np.zeros(logged.shape, dtype=bool)
    if not len(steps):
        return found
    low, high = np.quantile(logged[steps], [1 - _USUAL, _USUAL], axis=0)
    with np.errstate(all="ignore"):
        outside = np.maximum(low - logged, logged - high) > high - low
        usual_change = np.quantile(np.abs(logged[steps + 1, :n] - logged[steps, :n]), _USUAL, axis=0)
        jumps = np.abs(np.diff(logged[:, :n], axis=0)) > _JUMP * usual_change
        suspects = outside.copy()
        suspects[1:, :n] |= jumps & data.leads_on[:-1, None]
        affordable = len(steps) // (_ROWS_PER_UNKNOWN * logged.shape[1])
        lags = int(np.clip(min(affordable, data.typical_length // _ROWS_PER_UNKNOWN), 1, _LAGS))
        if (model := _fit(data, lags, suspects)) is None:
            return found
        rows = data.transitions(lags - 1) + 1
        far = rows[_misses(model, logged, rows).max(axis=1) >= _FAR]
        if not 0 < len(far) <= _MOST_TRIED:
            return found
        values = logged.copy()
        stretches = np.searchsorted(data.starts, np.arange(len(values)), side="right") - 1

        wild = np.maximum(_ABSURD * model.noise, _JUMP * (lags + 1) * usual_change)
        for stretch in np.unique(stretches[far]):  # its ends have no rows on one side to judge them by
            own = values[data.starts[stretch] : data.starts[stretch + 1], :n]
            _mend_start(own, wild)
            _mend_start(own[::-1], wild)
        # Pulses, such as doses or meals, are far outside the usual values too, and their effect may come late.
        is_lone = outside.sum(axis=0) < _LEAST_PULSES
        outside &= model.is_known | (
            is_lone & (np.maximum(low - logged, logged - high) > _ABSURD * (high - low)) & (high > low)
        )
        for row in np.flatnonzero(outside[:, n:].any(axis=1) & data.usable(lags - 1))[:_MOST_TRIED]:
            usual = np.where(outside[row, n:], np.clip(values[row - 1, n:], low[n:], high[n:]), values[row, n:])
            if _had_no_effect(model, values, row, data.starts[stretches[row] + 1], usual):
                values[row, n:] = usual
        is_pulse = (suspects & (values == logged))[:, n:].any(axis=1)  # of a size that the model has never seen
        is_pulse |= np.roll(_late_moves(logged, n, lags), -1)
        for row in far[~is_pulse[far[:, None] - np.arange(1, lags + 1)].any(axis=1)]:
            if (true := _false_readings(model, values, row, data.starts[stretches[row] + 1])) is not None:
                values[row : row + len(true)] = true
    return np.asarray((values != logged) & ~np.isnan(logged))
