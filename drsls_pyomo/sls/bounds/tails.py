"""The conditional value at risk of a sample, and the tail that is assumed beyond the sample's largest values.

A log holds nothing worse than its worst row, but a plant does. So above a threshold the log is replaced by an
exponential tail. That is exact for Laplace noise, cautious for Gaussian noise, and too light for Student's t.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from ...support.arrays import Array, Mask, frozen

TAIL_ASSUMPTION = "beyond the largest few per cent in the log, the disturbances' tails fall off exponentially or faster"
TAIL_INDEX = 10.0  # of the Pareto tail of a design's fresh noise. A short log cannot tell it from an exponential one
# beta x rows. With fewer rows in the tail, a bound would rest on the assumed shape alone.
_LEAST_ROWS_IN_TAIL = 5
_HEAVY_LEVEL = 0.002  # of the test for a heavier tail, on each side of each column
_GAUSSIAN_KURTOSIS, _KURTOSIS_VARIANCE, _PEAKED_ERRORS = 3.0, 24.0, 4.0  # that variance is times the rows
_FAR_OUT = 0.5  # of the share at which the assumed tail begins


@lru_cache(maxsize=256)
def tail_weights(beta: float, size: int) -> Array:
    """Of the largest values in their CVaR, the largest last."""
    weights = np.clip(beta * size - np.arange(size), 0, 1)
    return frozen(weights[weights > 0][::-1] / weights.sum())


def cvars(values: Array, beta: float) -> Array:
    """The mean of the worst `beta` share of equally likely values, along the last axis."""
    weights = tail_weights(float(beta), values.shape[-1])
    return np.asarray(np.sort(values)[..., -len(weights) :] @ weights)


def cvar(values: Array, beta: float) -> float:
    return float(cvars(values, beta))


def rows_needed(beta: float) -> int:
    return math.ceil(round(_LEAST_ROWS_IN_TAIL / beta, 6))


def tail_count(size: int) -> int:
    """How many of the largest values form the tail: ever more of them, and an ever smaller share."""
    return max(min(round(2 * math.sqrt(size)), size // 3), 1)


def upper_tail(values: Array) -> tuple[Array, Array]:
    """The threshold, and by how much the tail's values exceed it, along the last axis."""
    size = values.shape[-1]
    first = size - tail_count(size)
    ordered = np.sort(values)
    threshold = ordered[..., max(first - 1, 0)]
    return threshold, ordered[..., first:] - threshold[..., None]


def extrapolated_cvars(values: Array, beta: float) -> Array:
    """As `cvars`, with the exponential tail in place of the largest values."""
    share = tail_count(values.shape[-1]) / values.shape[-1]
    if beta >= share:  # the tail keeps its mean, so nothing changes
        return cvars(values, beta)
    threshold, excess = upper_tail(values)
    return np.asarray(threshold + excess.mean(axis=-1) * (1 + math.log(share / beta)))


def has_heavy_tail(values: Array) -> Mask:
    """Whether the values along the last axis contradict an exponential tail, on either side.

    It is Greenwood's test: the tail's mean square is compared with that of simulated exponential samples.
    """

    def unevenness(excess: Array) -> Array:
        return np.asarray((excess**2).mean(axis=-1) / np.maximum(excess.mean(axis=-1) ** 2, 1e-300))

    excess = upper_tail(np.stack([values, -values]))[1]
    simulated = np.random.default_rng(0).exponential(size=(round(10 / _HEAVY_LEVEL), excess.shape[-1]))
    is_coarse = (np.diff(excess) == 0).mean(axis=-1) > 0.5  # a quantised signal has ties, and no tail to speak of
    return np.asarray(((unevenness(excess) > np.quantile(unevenness(simulated), 1 - _HEAVY_LEVEL)) & ~is_coarse).any(0))


def tail_warnings(values: Array, names: Sequence[str], betas: Sequence[float]) -> Iterator[str]:
    """Where residuals, indexed [column, row], speak against the assumed tail.

    A short log of heavy-tailed noise often shows no far value, and just then a bound is too low. Its shoulders show
    all the same, so noise that is clearly not Gaussian is enough, where a beta lies far out in the assumed tail.
    """
    if not len(betas):
        return
    rows = values.shape[-1]
    centred = values - values.mean(axis=-1, keepdims=True)
    kurtosis = (centred**4).mean(axis=-1) / np.maximum((centred**2).mean(axis=-1) ** 2, 1e-300)
    is_peaked = (kurtosis - _GAUSSIAN_KURTOSIS) * math.sqrt(rows / _KURTOSIS_VARIANCE) > _PEAKED_ERRORS
    rests_on_tail = min(betas) < _FAR_OUT * tail_count(rows) / rows
    advice = (
        "a CVaR bound may be too low, the more so the smaller its beta. Leave room below the limit, or log for longer"
    )
    if heavy := np.array(names)[has_heavy_tail(values)].tolist():
        yield f"the residuals of {heavy} have heavier tails than the sampled bound assumes, so {advice}"
    elif rests_on_tail and (peaked := np.array(names)[is_peaked].tolist()):
        yield (
            f"the residuals of {peaked} have heavier tails than Gaussian noise, and the log is too short to show "
            f"that they fall off as fast as the sampled bound assumes. So {advice}"
        )
