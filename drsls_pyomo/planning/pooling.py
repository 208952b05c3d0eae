"""A season that a catalogue's items share, and which of them are forecast better with it than without."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..data.history import History
from ..support.arrays import Array, Mask

_ROUNDS = 3  # of levels and then the season, each from the other
_CLEARLY = 2.5  # standard errors by which an item's own errors must speak against what serves the catalogue
_LEAST_FACTOR = 0.02  # so that a value can always be divided by it


def _levels(values: Array, factors: Array, period: int) -> Array:
    """Each item's level at each step, from the cycle around it."""
    is_known = np.isfinite(values)
    width = period | 1
    totals = uniform_filter1d(np.where(is_known, values, 0), width, mode="constant")
    weights = uniform_filter1d(is_known * factors, width, mode="constant")
    return np.where(is_known, np.maximum(totals, 0) / np.maximum(weights, np.finfo(float).eps), 0)


def _by_phase(table: Array, phases: np.ndarray, period: int) -> Array:
    """[item, phase], added up."""
    return np.asarray(table @ (phases[:, None] == np.arange(period)))


def _pooled(values: Array, phases: np.ndarray, period: int) -> tuple[Array, Array]:
    """The factor of each phase, and by how many standard errors each item is forecast worse with it than with no
    season, and than with its own: [alternative, item]. Counts scatter with the root of their level."""
    profile = np.ones(period)
    sold = np.nan_to_num(values)
    for _ in range(_ROUNDS):
        levels = _levels(values, profile[phases], period)
        weights = (levels > 0) / np.sqrt(levels + np.finfo(float).eps)
        actual = _by_phase(weights * sold, phases, period)
        expected = _by_phase(weights * levels, phases, period)
        prior = expected.mean() + np.finfo(float).tiny  # one item more, with no season
        profile = (actual.sum(axis=0) + prior) / (expected.sum(axis=0) + prior)
        profile = np.maximum(profile / profile.mean(), _LEAST_FACTOR)

    # No value helps to predict itself: the others' season leaves out the item, and its own leaves out the step.
    others = (actual.sum(axis=0) - actual + prior) / (expected.sum(axis=0) - expected + prior)
    own_prior = weights * levels + np.finfo(float).tiny
    own = (actual[:, phases] - weights * sold + own_prior) / np.maximum(expected[:, phases], own_prior)
    flat = _levels(values, np.ones(len(phases)), period)
    misses = [weights * np.abs(sold - forecast) for forecast in (levels * others[:, phases], flat, levels * own)]
    losses = misses[0] - np.array(misses[1:])
    return profile, losses.sum(axis=2) / (np.linalg.norm(losses, axis=2) + np.finfo(float).tiny)


def _lent(values: Array, phases: np.ndarray, period: int) -> tuple[Array, Mask]:
    """The factor of each phase, and the items that borrow it. Items that clearly go their own way are left out."""
    profile, scores = _pooled(values, phases, period)
    borrows = (scores <= _CLEARLY).all(axis=0)
    if len(values) / 2 < borrows.sum() < len(values):
        profile, scores[:, borrows] = _pooled(values[borrows], phases, period)
    serves_the_catalogue = (scores[:, borrows].sum(axis=1) < 0).all()
    return profile, np.where(serves_the_catalogue, borrows, (scores < -_CLEARLY).all(axis=0))


def borrowed_profiles(history: History) -> list[list[Array | None]]:
    """By item and disturbance: the catalogue's factor for each phase of the calendar's longest season, or None."""
    count = len(history.table)
    found: list[list[Array | None]] = [[None] * len(history.disturbances) for _ in range(count)]
    periods = [period for period in history.calendar.seasons if period < history.steps]
    if count < 2 or not periods:
        return found
    phases = history.calendar.phases(history.first + np.arange(history.steps)) % max(periods)
    for d in range(len(history.disturbances)):
        values = np.where(history.ran_out, np.nan, history.table[:, :, d])
        may_pool = np.nansum(values, axis=1) > np.nansum(np.abs(values), axis=1) / 2  # a season is a share of a level
        if may_pool.sum() > 1:
            profile, borrows = _lent(np.maximum(values[may_pool], 0), phases, max(periods))
            for item in np.flatnonzero(may_pool)[borrows]:
                found[item][d] = profile
    return found
