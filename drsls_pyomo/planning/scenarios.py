"""A few scenarios that stand for many past errors.

Each step's column holds the means of equally likely bins of that step's errors, so a CVaR of the scenarios is that of
the errors. The column is then shuffled until the running sums have the right quantiles too, since those are what a
stock feels.
"""

import numpy as np

from ..support.arrays import Array, Indices
from .forecaster import FEW

_SHUFFLES = 4
_CANDIDATES = 12  # sets of past windows to start the shuffling from


def filled(errors: Array, generator: np.random.Generator) -> Array:
    """With each NaN drawn from its column, or from the nearest earlier one that has enough errors."""
    errors = errors[np.isfinite(errors[:, 0])]
    known = errors[:, 0].copy()
    for column in errors.T:
        is_known = np.isfinite(column)
        known = column[is_known] if is_known.sum() >= FEW else known
        column[~is_known] = generator.choice(known, (~is_known).sum())
    return errors


def bin_means(values: Array, count: int) -> Array:
    """Of each column's sorted values, cut into `count` equally likely bins: [bin, column]."""
    size = len(values)
    ordered = np.sort(values, axis=0)
    areas = np.vstack([np.zeros(values.shape[1]), np.cumsum(ordered, axis=0)])
    edges = np.linspace(0, size, count + 1)
    whole = np.minimum(edges.astype(np.intp), size - 1)
    return np.diff(areas[whole] + (edges - whole)[:, None] * ordered[whole], axis=0) * count / size


def _ranks(values: Array) -> Indices:
    return np.argsort(np.argsort(values, axis=-1), axis=-1)


def matched(errors: Array, weights: Array, count: int, seed: int = 0) -> Array:
    """Scenarios [scenario, step] from past errors [forecast, step]. The running sums weigh each step by `weights`.

    Each candidate starts from windows at the same shares of the record, so that series which move together still do.
    The one is kept whose sums, and whose covariances between the steps, are nearest to the errors'.
    """
    generator = np.random.default_rng(seed)
    shares = generator.random((_CANDIDATES, count))
    errors = filled(errors, generator) * weights
    columns = bin_means(errors, count)
    sums = bin_means(errors.cumsum(axis=1), count)
    windows = errors[(shares * len(errors)).astype(np.intp)]
    found = np.empty(windows.shape)
    total = np.zeros(shares.shape)
    misfit = np.zeros(_CANDIDATES)
    for k, (column, wanted) in enumerate(zip(columns.T, sums.T, strict=True)):
        step = column[_ranks(windows[..., k] + 1e-9 * weights[k] * generator.random(shares.shape))]
        for _ in range(_SHUFFLES):
            step = column[_ranks(wanted[_ranks(total + step)] - total)]
        total = total + step
        found[..., k] = step
        misfit += ((np.sort(total) - wanted) ** 2).mean(axis=1) / (k + 1) ** 2
    return np.asarray(found[misfit.argmin()] / weights)
