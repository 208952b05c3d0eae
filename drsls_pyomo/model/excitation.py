"""How a logged input moved: by itself, or in answer to the outputs.

Under feedback, whatever disturbs the plant moves the input too, and a fit can blame the input for it. Nothing here is
a verdict. It tells the fit whether the loop was closed, and the verdict how much to ask of the fitted pair.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from ..data.trajectories import Trajectories
from ..support.arrays import Array, resolution
from .prediction_error import Past
from .separate import standardised

_LAW_LAGS = 3  # a PID law reads the present error and two before it
_OUT_OF_STEP = 4  # rows by which an output may have been logged before the controller saw it
_OWN_MEMORY = 9  # rows of the input's own past, which reach over noise on its logged value
_SPAN = 8  # rows
_LATER = (1, 2, 4, 8, 16, 32)  # rows after a move, at which the outputs are looked at
_ROWS_PER_UNKNOWN = 4
_SPANS_PER_STRETCH = 3
_LEAST_OWN = 0.06  # of the variance of its moves
_ROUNDING_ROOM = 2.0  # on the variance that the log's rounding explains
_MOST_CARRIED = 1.5  # of a residual, into later inputs. Integral action carries 1, and more is a poor fit of the law
_CLEAR, _LIKELY = 5.0, 4.0  # standard errors, by which an input answers an output
_OFTEN, _AFRESH = 0.2, 1.6  # of the rows; and a move's square over the variance, which is 2 for a level drawn afresh
_STEPS = 0.85  # of the squared moves, in their largest tenth. Gaussian noise has 0.44 there
_EXACT = 1e-12  # of an input's variance: its own past explains a sine or a ramp to round-off


@dataclass(frozen=True, eq=False)
class Excitation:
    """Of one input."""

    feedback: Array  # its answer to each output's present reading, in standard errors, or 0 where that is not clear
    answered: np.ndarray  # by output: whether it answers that reading, or one of a few rows before
    own_share: float = 1.0  # of the variance of its moves, what does not follow from the other columns
    jitters: bool = False  # whether it makes many small moves, as one that follows a sensor does
    is_felt: bool = True  # whether its own motion shows in later outputs, as noise on its logged value does not

    @property
    def only_follows(self) -> bool:
        return self.own_share < _LEAST_OWN


def _regress(target: Array, columns: Array) -> tuple[Array, Array]:
    """The coefficients and the residuals. `columns` has a row for each."""
    centred = columns - columns.mean(axis=1, keepdims=True)
    found = np.linalg.lstsq(centred @ centred.T, centred @ (target - target.mean()), rcond=1e-12)[0]
    return found, target - target.mean() - found @ centred


def _lagged(signals: Array, lags: int) -> Array:
    return np.vstack([np.roll(signals, lag, axis=1) for lag in range(lags)])


def _answers(u: Array, past: Array, outputs: Array) -> Array:
    """By how many standard errors the input moves with each output's news, beyond all that the past tells."""
    news = _regress(u, past)[1]
    others = np.array([_regress(output, past)[1] for output in outputs])
    return np.asarray(others @ news / np.maximum(np.linalg.norm(news * others, axis=1), 1e-150))


def _are_small(moves: Array, variance: float) -> bool:
    """Whether the moves are neither levels drawn afresh, nor a few steps among the noise."""
    squares = np.sort(moves**2)
    return bool(squares.mean() < _AFRESH * variance and squares[-len(squares) // 10 :].sum() < _STEPS * squares.sum())


def _felt(values: Array, column: int, answers: Array, memory: Past, counted: np.ndarray) -> float:
    """By how many standard errors what the past leaves of the input goes with what it leaves of some later output.

    Where a controller saw an output better than the log did, its input foretells that output in the direction of its
    own answer. That is no effect, and does not count.
    """
    outputs = values[: len(answers)]
    past = np.vstack([outputs, np.ones(len(counted)), *map(memory.means, values)])[:, counted]
    rows = np.vstack([values[column], *(np.roll(outputs, -later, axis=1) for later in _LATER)])[:, counted]
    left = rows - np.linalg.lstsq(past @ past.T, past @ rows.T, rcond=1e-12)[0].T @ past
    left /= np.maximum(np.linalg.norm(left, axis=1, keepdims=True), 1e-150)
    scores = (left[1:] @ left[0]).reshape(len(_LATER), -1) * np.sqrt(max(counted.sum() - len(past), 0))
    return float(np.where(scores * answers > 0, 0, np.abs(scores)).max())


def excitation(data: Trajectories, column: int) -> Excitation:
    """`column` counts among all the log's columns."""
    n = len(data.states)
    values = standardised(data)
    u = values[column]
    seen = np.delete(values, slice(n, n + len(data.inputs)), axis=0)
    memory = Past(data.lengths, data.typical_length)
    counted = data.leads_on & (memory.ages >= _LAW_LAGS - 1)
    moves = (u - np.roll(u, 1))[counted]
    levels = np.unique(u[counted])
    if len(levels) > 2:  # at an end of its range it follows no law
        counted &= _lagged(((levels[0] < u) & (u < levels[-1]))[None], _LAW_LAGS).all(axis=0)
    own_past = memory.means(u)[np.array(memory.edges[1:]) <= _OWN_MEMORY]
    law = np.vstack([own_past, _lagged(seen, _LAW_LAGS)])[:, counted]
    if counted.sum() < _ROWS_PER_UNKNOWN * len(law) or _regress(u[counted], own_past[:, counted])[1].var() < _EXACT:
        return Excitation(np.zeros(n), np.zeros(n, dtype=bool))

    others = np.delete(values, column, axis=0)  # an output also tells of the other inputs, which may move with this one
    answers = []
    for age in range(1 + _OUT_OF_STEP * (data.typical_length > _SPAN * _OUT_OF_STEP)):
        earlier = np.roll(_lagged(others, _LAW_LAGS + 1), age, axis=1)[:, counted]
        answers.append(_answers(u[counted], np.vstack([own_past[:, counted], earlier[len(others) :]]), earlier[:n]))

    # Over a span of rows, what the fitted law misses adds up to the input's own motion.
    coefficients, residuals = _regress(u[counted], law)
    residuals *= np.sqrt(len(residuals) / (len(residuals) - len(law) - 1))
    on_own_past, on_readings = np.split(coefficients, [len(own_past)])
    widths = np.diff(memory.edges)[: len(own_past)]
    span = min(_SPAN, max(data.typical_length // _SPANS_PER_STRETCH, 1))
    carried = lfilter([1], np.append(1, -np.repeat(on_own_past / widths, widths)), np.eye(1, span)[0])
    own = np.mean(np.convolve(residuals, np.clip(carried, -_MOST_CARRIED, _MOST_CARRIED), "valid") ** 2)
    steps = np.tile([resolution(one) for one in seen], _LAW_LAGS)
    rounding = (resolution(u) ** 2 * (len(levels) > 2) + ((on_readings * steps) ** 2).sum()) / 12
    travelled = np.mean((u - np.roll(u, span))[data.leads_on & (memory.ages >= span)] ** 2)
    answered = (np.abs(answers) > _LIKELY).any(axis=0)
    is_restless = np.mean(moves != 0) > _OFTEN
    own_share = float((own - _ROUNDING_ROOM * rounding) / max(travelled, 1e-300))
    strongest = np.choose(np.abs(answers).argmax(axis=0), answers)
    return Excitation(
        feedback=np.where(np.abs(answers[0]) > _CLEAR, answers[0], 0.0),
        answered=np.asarray(answered),
        own_share=own_share if is_restless or answered.any() else 1.0,
        jitters=bool(is_restless and _are_small(moves[moves != 0], u.var())),
        is_felt=not answered.any() or _felt(values, column, strongest * answered, memory, counted) > _LIKELY,
    )
