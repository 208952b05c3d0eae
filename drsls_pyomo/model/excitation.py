"""Whether an input ever moved by itself.

If it only follows the outputs, then whatever disturbs the plant moves the input too, and a fit blames the input for
it. The fitted effect can have the wrong sign, with a tight interval. No amount of such data helps.

So the logged controller's law is fitted on the raw rows, and the input is predicted over a span of rows from the
outputs that followed. What that misses is the input's own motion. Rounding, and columns that were sampled a moment
apart, add about the same to it over any span, while a change of set point goes on adding.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.signal import lfilter

from ..data.trajectories import Trajectories
from ..support.arrays import Array, resolution
from .prediction_error import Memory
from .separate import standardised

_LAW_LAGS = 3  # a PID law reads the present error and two before it
_OWN_MEMORY = 9  # rows of the input's own past, which reach over noise on its logged value
_KNOTS = (0.2, 0.4, 0.6, 0.8)  # quantiles of an output, at which the law may bend
_MOST_BENT = 4  # outputs
_SPANS = (8, 32)  # rows
_ROWS_PER_UNKNOWN, _SPANS_PER_STRETCH = 4, 3
_LEAST_OWN = 0.06  # of the variance of its moves. The benchmarks' routine logs stay under a third of this
_LEAST_FROM_SET_POINT = 0.005  # of the same: what follows a logged set point is no noise, however small
_ROUNDING_ROOM = 2.0  # on the variance that the log's rounding explains
_MOST_CARRIED = 1.5  # of a residual, into later inputs. Integral action carries 1, and more is a poor fit of the law
_LEAST_SWITCHES = 10
_LEAST_RUN, _MOST_RUNS, _TESTED = 50, 40, 0.5  # rows; runs that are looked at; and the own share of one that is a test
_LONG_PAST = 40  # rows, which tell a sum of up to twenty sines
_SMOOTH = 0.06  # of the variance of an input's moves over the shorter span: the most that its own past leaves
_FORETOLD = 0.06  # of what its own past leaves. Later readings that leave less are the ones that a controller saw
_WRONGLY_HELPED = 0.01  # the chance that readings seem to steer a planned input. With less, coarse routine logs pass
_CALM_SHARE, _KICK = 0.98, 5.0  # a kick is so many times a move that this share of the rows stay below
_CLEAR = 5.0  # standard errors, by which an input has to answer an output to count as doing so
_EXACT = 1e-12  # of an input's variance: its own past explains a sine or a ramp to round-off


@dataclass(frozen=True, eq=False)
class Excitation:
    """Of one input."""

    own_share: float  # of the variance of its moves, what does not follow from the other columns
    set_point_share: float  # and what follows from logged set points
    feedback: Array  # its answer to each output's present reading, in standard errors, or 0 where that is not clear

    @property
    def only_follows(self) -> bool:
        return self.own_share < _LEAST_OWN and self.set_point_share < _LEAST_FROM_SET_POINT


def _regress(target: Array, columns: Array) -> tuple[Array, Array]:
    """The coefficients and the residuals. `columns` has a row for each."""
    centred = columns - columns.mean(axis=1, keepdims=True)
    found = np.linalg.lstsq(centred @ centred.T, centred @ (target - target.mean()), rcond=1e-12)[0]
    return found, target - target.mean() - found @ centred


def _is_relay_of(u: Array, outputs: Array) -> bool:
    """Whether it is on exactly while one output is past some threshold."""
    on = u == u.max()
    if np.count_nonzero(np.diff(on)) < _LEAST_SWITCHES:
        return False
    above, below = outputs[:, on], outputs[:, ~on]
    apart = (above.min(axis=1) >= below.max(axis=1)) | (above.max(axis=1) <= below.min(axis=1))
    return bool((apart & (np.ptp(outputs, axis=1) > 0)).any())


def _lagged(signals: Array, lags: int) -> Array:
    return np.vstack([np.roll(signals, lag, axis=1) for lag in range(lags)])


def _feedback(u: Array, past: Array, outputs: Array) -> Array:
    """Whether the input moves with each output's news, beyond all that the past tells."""
    news = _regress(u, past)[1]
    sizes = []
    for output in outputs:
        own = _regress(output, past)[1]
        sizes.append(news @ own / np.maximum(np.linalg.norm(news * own), 1e-150))
    return np.where(np.abs(sizes) > _CLEAR, sizes, 0.0)


def _share_of_kicks(u: Array, seen: Array, at_ends: np.ndarray, every: np.ndarray) -> float:
    """Of the input's squared moves, those to or from an end that no reading called for: a new set point makes them."""
    moves, news = u - np.roll(u, 1), np.abs(seen - np.roll(seen, 1, axis=1))
    is_calm = (news <= np.quantile(news[:, every], _CALM_SHARE, axis=1, keepdims=True)).all(axis=0)
    is_kick = at_ends & is_calm & (np.abs(moves) > _KICK * np.quantile(np.abs(moves[every]), _CALM_SHARE))
    return float((moves[is_kick] ** 2).sum() / max((moves[every] ** 2).sum(), 1e-300))


def _is_planned(u: Array, seen: Array, counted: np.ndarray) -> bool:
    """Whether it is smooth, and the readings add nothing to its own past: ramps, or a sum of sines.

    Such an input has almost no residual to carry forward, so that its own motion would be taken for none.
    """
    past, readings = _lagged(u[None], _LONG_PAST + 1)[1:], _lagged(seen, _LAW_LAGS)
    later = np.roll(readings, -_LAW_LAGS, axis=1)  # which a controller saw, if the outputs were logged late
    counted = counted & np.roll(counted, -_LAW_LAGS)
    if counted.sum() < _ROWS_PER_UNKNOWN * (len(past) + len(readings)):
        return False
    alone, helped, foretold = (
        _regress(u[counted], np.vstack(known)[:, counted])[1].var() + _EXACT
        for known in ([past], [past, readings], [past, readings, later])
    )
    is_smooth = alone < _SMOOTH * (u - np.roll(u, _SPANS[0]))[counted].var()
    is_helped = counted.sum() * np.log(alone / helped) > special.chdtri(len(readings), _WRONGLY_HELPED)
    is_foretold = foretold <= _FORETOLD * alone
    return bool(is_smooth and not is_helped and not is_foretold)


def excitation(data: Trajectories, column: int) -> Excitation:
    """`column` counts among all the log's columns. One run of a plant test is enough, among any number of others."""
    found = _over_all_rows(data, column) or Excitation(1.0, 0.0, np.zeros(len(data.states)))
    rows = np.bincount(data.runs, data.lengths)
    runs = np.flatnonzero(rows >= _LEAST_RUN)[:_MOST_RUNS] if found.only_follows and np.count_nonzero(rows) > 1 else ()
    alone = (data.only(np.repeat(data.runs == run, data.lengths)) for run in runs)
    is_tested = any(own and own.own_share > _TESTED for own in (_over_all_rows(one, column) for one in alone))
    return replace(found, own_share=_LEAST_OWN) if is_tested else found


def _over_all_rows(data: Trajectories, column: int) -> Excitation | None:
    """None where no law of a controller can be fitted: the input is constant or exact, or the rows are too few."""
    n, known, values = len(data.states), len(data.states) + len(data.inputs), standardised(data)
    u, outputs = values[column], values[:n]
    memory = Memory(data.lengths, data.typical_length)
    counted = data.leads_on & (memory.ages >= _LAW_LAGS - 1)
    levels = np.unique(u[counted])
    if len(levels) < 2:
        return None
    if len(levels) == 2 and _is_relay_of(u[counted], outputs[:, counted]):
        return Excitation(0.0, 0.0, np.zeros(n))
    every = counted
    if len(levels) > 2:  # at an end of its range it follows no law
        is_inside = (levels[0] < u) & (u < levels[-1])
        counted = counted & _lagged(is_inside[None], _LAW_LAGS).all(axis=0)
    own_past = memory.means(u)[np.array(memory.edges[1:]) <= _OWN_MEMORY]
    seen = np.vstack([outputs, values[known:]])
    bends = [np.maximum(output - knot, 0) for output in outputs[:_MOST_BENT] for knot in np.quantile(output, _KNOTS)]
    law = np.vstack([own_past, _lagged(seen, _LAW_LAGS), *bends])[:, counted]
    if counted.sum() < _ROWS_PER_UNKNOWN * len(law):
        law = law[: len(own_past) + _LAW_LAGS * len(seen)]
    if counted.sum() < _ROWS_PER_UNKNOWN * len(law) or _regress(u[counted], own_past[:, counted])[1].var() < _EXACT:
        return None

    coefficients, residuals = _regress(u[counted], law)
    residuals *= np.sqrt(len(residuals) / (len(residuals) - len(law) - 1))
    widths = np.diff(memory.edges)[: len(own_past)]
    carried = np.append(1, -np.repeat(coefficients[: len(own_past)] / widths, widths))
    on_readings = coefficients[len(own_past) :][: _LAW_LAGS * len(seen)]
    steps = np.tile([resolution(one) for one in seen], _LAW_LAGS)
    rounding = (resolution(u) ** 2 * (len(levels) > 2) + ((on_readings * steps) ** 2).sum()) / 12

    def share(residuals: Array, noise: float = 0.0) -> float:
        """The most, over the spans, of the input's motion that those residuals make."""
        shares = []
        for span in np.minimum(_SPANS, max(data.typical_length // _SPANS_PER_STRETCH, 1)):
            response = np.clip(lfilter([1], carried, np.eye(1, span)[0]), -_MOST_CARRIED, _MOST_CARRIED)
            moves = (u - np.roll(u, span))[data.leads_on & (memory.ages >= span)]
            own = np.mean(np.convolve(residuals, response, "valid") ** 2) if len(residuals) > span else 0.0
            shares.append((own - noise) / max(np.mean(moves**2), 1e-300))
        return float(max(shares))

    from_set_points = 0.0
    if data.set_points is not None and len(
        aims := np.nan_to_num(data.set_points.T[np.nanstd(np.nan_to_num(data.set_points), axis=0) > 0])
    ):
        changes = _lagged(aims / aims.std(axis=1, keepdims=True), _LAW_LAGS)[:, counted]
        left = _regress(u[counted], np.vstack([law, changes]))[1]
        if len(left) * np.log(residuals.var() / max(left.var(), 1e-300)) > _CLEAR**2 + 2 * (len(changes) + len(law)):
            from_set_points = share(residuals - left)
    past = np.vstack([own_past, _lagged(seen, _LAW_LAGS + 1)[len(seen) :]])[:, counted]
    feedback = _feedback(u[counted], past, outputs[:, counted])
    own_share = share(residuals, _ROUNDING_ROOM * rounding)
    if len(levels) > 2:
        own_share = max(own_share, _share_of_kicks(u, seen, every & ~counted, every))
    if not feedback.any() and _is_planned(u, seen, every & (memory.ages >= _LONG_PAST)):
        own_share = 1.0
    return Excitation(own_share, from_set_points, feedback)
