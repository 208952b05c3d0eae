"""How each bound grows with kappa, and the pieces of choosing kappa by cross-validation."""

from collections.abc import Callable

import numpy as np

from ...errors import InputError
from ...spec.lowered import Lowered
from ...support.arrays import Array, Indices
from .figures import betas

FOLDS = 4
_HEADROOM = 1.1  # on the kappa that the worst fold needs, since a few folds understate the worst


def sensitivities(problem: Lowered, response: Array, amplify: Callable[[Array], Array] = np.asarray) -> Array:
    """What a unit of kappa adds to the cost's bound and to each CVaR's, along the last axis.

    `response` maps the scaled w to y, in the problem's own units. `amplify` adds what model error makes of each w.
    """
    reaches = [amplify(function.reach(response)) for function in problem.functions]
    weights = problem.noise_weights(reaches[0].shape[-1])
    return np.asarray(np.stack([(reach * weights).max(axis=(-2, -1)) for reach in reaches], axis=-1) / betas(problem))


def assign_folds(runs: Indices) -> Indices:
    """Whole runs, balanced by their number of windows. A single run is cut into consecutive parts."""
    if len(runs) < FOLDS:
        raise InputError(
            f'ambiguity.kappa = "cv" needs at least {FOLDS} samples, and there are {len(runs)}; give a number'
        )
    _, run, sizes = np.unique(runs, return_inverse=True, return_counts=True)
    if sizes.max() > 0.75 * len(runs):
        return np.arange(len(runs)) * FOLDS // len(runs)
    fold = np.zeros(len(sizes), dtype=np.intp)
    load = np.zeros(FOLDS)
    for index in np.argsort(-sizes, kind="stable"):
        fold[index] = load.argmin()
        load[fold[index]] += sizes[index]
    return fold[run]


def kappa_needed(held_out: Array, certified: Array, slopes: Array) -> float:
    """The least kappa with which figures that were certified at kappa = 0 cover a held-out fold's."""
    moving = slopes > 1e-9 * slopes.max()
    return float(((held_out - certified)[moving] / slopes[moving]).max(initial=0))


def with_headroom(needed: float) -> float:
    return float(f"{_HEADROOM * needed:.3g}")
