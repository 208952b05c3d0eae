"""Plan a plant test: an independent binary signal for each input, with random hold times.

Random holds with a mean of a third of the settling time put the signal's power where a controller needs the model
(Y. Zhu, Multivariable System Identification for Process Control, 2001).
"""

import math
from collections.abc import Mapping

import numpy as np

from ..core.experiment import PlantTest
from ..errors import InputError
from ..support.arrays import Array

STEPS_PER_SETTLING = 60  # where no step is given
MOST_ROWS = 200_000
MOST_INPUTS = 40
_HOLDS_PER_SETTLING = 3
_SHORTEST_HOLD = 0.25  # of the mean one: a valve need not follow a quicker switch
_SETTLINGS, _SETTLINGS_PER_INPUT = 6, 2  # in a test's length, and for each input on top
_ROWS, _ROWS_PER_INPUT = 400, 200  # the fewest, for the fit and for the tail of a limit
_LEAST_SETTLINGS = 3
_DRAWS = 40


def _binary(rows: int, hold: float, generator: np.random.Generator) -> Array:
    """Holds of one length come in pairs, one of each sign, so that the signal does not push the plant away."""
    shortest = max(round(_SHORTEST_HOLD * hold), 1)
    holds = shortest - 1 + generator.geometric(1 / max(hold - shortest + 1, 1.5), size=(rows // (8 * shortest) + 1, 4))
    lengths = np.stack([holds, generator.permuted(holds, axis=1)], axis=2).ravel()
    signs = np.resize([1.0, -1.0], len(lengths)) * generator.choice([1, -1])
    return np.repeat(signs, lengths)[:rows]


def _likeness(signal: Array, others: list[Array], lags: int) -> float:
    """Its largest correlation with a constant, or with any of the others within so many rows."""
    size = 2 * len(signal)
    own = np.fft.rfft(signal, 2 * len(signal))
    products = (
        np.fft.irfft(own * np.fft.rfft(other, size).conj(), size)[np.arange(-lags, lags + 1)] for other in others
    )
    return float(max([abs(signal.sum()), *(np.abs(one).max() for one in products)]) / len(signal))


def plan_test(sizes: Mapping[str, float], settling: float, step: float, length: float | None = None) -> PlantTest:
    """All times are in one unit. The plan ends with every input back where it was."""
    if "time" in sizes or len(sizes) > MOST_INPUTS:
        raise InputError(f"a test takes up to {MOST_INPUTS} inputs, and none that is named 'time'")
    if step > settling:
        raise InputError(f"a step of {step:g} is longer than the settling time of {settling:g}; give a shorter --step")
    if length is not None and length < _LEAST_SETTLINGS * settling:
        raise InputError(
            f"--length must span {_LEAST_SETTLINGS} settling times, which is {_LEAST_SETTLINGS * settling:g}"
        )
    usual = max(
        (_SETTLINGS + _SETTLINGS_PER_INPUT * len(sizes)) * settling, (_ROWS + _ROWS_PER_INPUT * len(sizes)) * step
    )
    if not (rows := (length or usual) / step) <= MOST_ROWS:
        raise InputError(f"the test would be past the size limit of {MOST_ROWS:,} rows; give a longer --step")
    rows = math.floor(rows + 1e-9)
    generator = np.random.default_rng(0)
    signals = list[Array]()
    for _ in sizes:
        drawn = (_binary(rows - 1, settling / step / _HOLDS_PER_SETTLING, generator) for _ in range(_DRAWS))
        signals.append(min(drawn, key=lambda signal: _likeness(signal, signals, round(settling / step))))
    return PlantTest(
        step * np.arange(rows, dtype=np.float64),
        {name: np.append(size * signal, 0) for (name, size), signal in zip(sizes.items(), signals, strict=True)},
    )
