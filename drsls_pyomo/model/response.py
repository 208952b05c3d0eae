"""How long a logged plant remembers."""

import math

import numpy as np

from ..data.trajectories import Trajectories

SETTLING_MEMORIES = 3
_LEAST_SETTLING = 10
_GUESSED_MEMORIES = 2  # a routine log's memory holds its load's too, and so overstates the plant's


def memory(data: Trajectories, tracked: int) -> int:
    """The steps until the slowest tracked state has lost most of its correlation with itself."""
    longest = data.lengths.argmax()
    values = data.values[data.starts[longest] : data.starts[longest + 1], :tracked]
    spectrum = np.abs(np.fft.rfft(values - values.mean(axis=0), 2 * len(values), axis=0)) ** 2
    covariance = np.fft.irfft(spectrum, axis=0)[: len(values)]
    return int((covariance <= covariance[0] / math.e).argmax(axis=0).max())


def guessed_settling(data: Trajectories) -> int:
    """In rows, for a log that cannot show the plant."""
    settling = max(_GUESSED_MEMORIES * memory(data, len(data.states)), _LEAST_SETTLING)
    return min(settling, max(data.typical_length // _LEAST_SETTLING, _LEAST_SETTLING))
