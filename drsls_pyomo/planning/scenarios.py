"""A few scenarios that stand for many past errors.

Each step's column holds the means of equally likely bins of that step's errors, so a CVaR of the scenarios is that of
the errors. The column is then shuffled until the running sums have the right quantiles too, since those are what a
stock feels.
"""

import numpy as np
from scipy.linalg import toeplitz

from ..support.arrays import Array, Indices
from .forecaster import FEW

_SHUFFLES = 4
_CYCLES = 2000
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


def _memory(errors: Array) -> Array:
    """psi: what a unit of one step's error adds to the later ones', shrunk by James and Stein's rule."""
    first = errors[:, 0] - errors[:, 0].mean()
    slopes = first @ errors[:, 1:] / max(first @ first, np.finfo(float).tiny)
    chance = errors[:, 1:].var(axis=0).sum() / max(first @ first, np.finfo(float).tiny)
    return np.append(1, slopes * max(1 - 2 * chance / max(slopes @ slopes, np.finfo(float).tiny), 0))


def stationary(errors: Array, count: int, cover: int) -> Array:
    """Scenarios [scenario, step, disturbance] in which every step is like every other, from past errors of that shape.

    A design for one horizon has to keep its limits at each step, so none may have drawn luckier scenarios. They are
    the windows of one cycle of shocks, passed through psi. Of many cycles, that one is kept whose sums over up to
    `cover` steps are nearest to those of independent shocks.
    """
    generator = np.random.default_rng(0)
    shocks = errors[:, 0]
    steps = errors.shape[1]
    shares = bin_means(shocks, count)
    drawn = shocks[generator.integers(len(shocks), size=(_CYCLES, count))]
    ranks = _ranks((drawn + 1e-9 * generator.random(drawn.shape)).swapaxes(1, 2))
    cycles = shares.T[np.arange(shocks.shape[1])[:, None], ranks]  # [cycle, disturbance, place]
    independent = shocks[generator.integers(len(shocks), size=(_CYCLES * count, cover))].cumsum(axis=1)
    sums = np.zeros(cycles.shape)
    misfit = np.zeros(_CYCLES)
    for k in range(cover):
        sums += np.roll(cycles, -k, axis=2)
        misfit += ((np.sort(sums) - bin_means(independent[:, k], count).T) ** 2).mean(axis=(1, 2)) / (k + 1)
    centred = cycles - shares.mean(axis=0)[:, None]
    for k in range(1, steps):  # or the gains would learn to foresee a shock
        misfit += ((centred * np.roll(centred, k, axis=2)).mean(axis=2) ** 2).mean(axis=1) / max(centred.var(), 1e-300)
    windows = centred[misfit.argmin()][:, (np.arange(count)[:, None] + np.arange(steps)) % count]
    paths = [own @ np.triu(toeplitz(_memory(errors[..., d]))) for d, own in enumerate(windows)]
    return np.asarray(np.stack(paths, axis=-1) + shocks.mean(axis=0))
