"""Loads that repeat: narrow peaks in the spectrum of what a model leaves unexplained."""

from scipy import ndimage, signal

from ..support.arrays import Array

_LEAST_CYCLES = 5  # in the log. Fewer cannot be told from a slow wander
_LEAST_PERIOD = 4.0  # steps: a loop can do nothing against a quicker load
_FINER = 16  # than the log's own frequencies, to place a peak
_NEIGHBOURS = 21  # frequencies whose median is the background
_PEAK = 40.0  # times the background. Noise reaches 20 at one frequency in a million
_LEAST_SHARE = 0.1  # of the variance
_MOST_PERIODS = 3
_APART = 3  # cycles in the log: nearer peaks are one


def repeating(
    signals: Array, every: int = 1, least_cycles: int = _LEAST_CYCLES, least_period: float = _LEAST_PERIOD
) -> tuple[float, ...]:
    """The periods in those signals, indexed [signal, row], in steps of so many rows. The strongest come first."""
    rows = signals.shape[1]
    peaks = []
    if rows < least_cycles * _NEIGHBOURS:
        return ()
    for values in signals:
        frequencies, power = signal.periodogram(
            values, window="hann", nfft=_FINER * rows, detrend="linear", scaling="spectrum"
        )
        background = ndimage.median_filter(power[::_FINER], _NEIGHBOURS, mode="nearest")
        cycles = frequencies * rows
        for place in signal.find_peaks(power, height=_LEAST_SHARE * signal.detrend(values).var())[0]:
            is_in_range = least_cycles <= cycles[place] <= rows / (least_period * every)
            if is_in_range and power[place] > _PEAK * background[min(round(cycles[place]), len(background) - 1)]:
                peaks.append((power[place] / values.var(), cycles[place]))
    found: list[float] = []
    for _, count in sorted(peaks, reverse=True):
        if all(abs(count - other) > _APART for other in found):
            found.append(count)
    return tuple(float(rows / count / every) for count in found[:_MOST_PERIODS])
