"""How far a fit's curves may be off, and what that does to the linear model inside them."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ...core.curves import Curves
from ...core.dynamics import Dynamics
from ...model.curve_fit import straightened
from ...model.fit import estimate
from ...model.regressors import Regressors
from ...spec.lowered import Lowered
from ...support.arrays import Array
from .drawn_plants import Evidence, windows

_POINTS, _NEAREST = 100, 20  # of the log, and those of them nearest to a limit: only there does a margin matter


def _least_squares(problem: Lowered, curves: Curves) -> Array:
    data = problem.stated.trajectories
    assert data is not None
    found = estimate(
        Regressors(straightened(data, curves), problem.model.lags, problem.model.delay), problem.confidence
    )
    return found.dynamics.taps


def _refitted(problem: Lowered, every: list[Curves]) -> list[Dynamics]:
    """The model for other curves: it changes as a least-squares fit does."""
    own = _least_squares(problem, problem.stated.curves)
    return [problem.model.changed(_least_squares(problem, curves) - own) for curves in every]


@lru_cache(maxsize=2)  # a design judges many controllers on the same two sets of draws
def rival_evidence(evidence: Evidence, count: int, seed: int) -> list[tuple[Evidence, Curves]]:
    """For drawn curves, the log and the model that each would have led to."""
    problem = evidence.problem
    stated = evidence.problem.stated
    generator = np.random.default_rng([seed, 1])
    rivals = []
    assert stated.model.curve_fit is not None
    blocks = len(stated.model.curve_fit.shifts)
    students = np.sqrt((blocks - 1) / generator.chisquare(blocks - 1, (count, 1)))
    drawn = stated.model.curve_fit.rivals(students * generator.standard_normal((count, blocks)))
    before = stated.input_before
    assert stated.trajectories is not None
    for curves, found in zip(drawn, _refitted(problem, drawn), strict=True):
        rival = replace(
            problem,
            x0=curves.straight(stated.x0),
            u0=None if before is None else curves.straight(before, problem.n),
            trajectories=straightened(stated.trajectories, curves),
            samples=stated.samples.straight(curves),
            model=replace(problem.model, A=found.A, B=found.B),
        )
        rivals.append((Evidence.of(rival), curves))
    return rivals


def noise_factors(problem: Lowered) -> Array:
    """On each state's noise: the largest at the start, or at any level or set point that the task names."""
    rows = problem.task.rows
    curves = problem.stated.curves
    rows = rows.take((rows.columns >= 0) & (rows.columns < problem.n) & ~np.isin(rows.keys, ("price", "final", "rate")))
    levels = -rows.constants(np.zeros(problem.m), problem.task.reference) / rows.slopes.sum(axis=1)
    factors = curves.noise_at(problem.x0)
    np.maximum.at(factors, rows.columns, curves.noise_at(levels, rows.columns))
    return factors


def curve_factors(problem: Lowered) -> Array:
    """Changes to [A B], whose squares add up to what the curves' error does to the local gains near the limits."""
    stated = problem.stated
    model = problem.model
    n = problem.n
    assert stated.model.curve_fit is not None
    samples = windows(stated, _POINTS)
    points = np.hstack([samples.states[:, 0], samples.inputs[:, 0]])
    spread = np.concatenate(samples.spreads())
    limited = stated.task.rows.take(stated.task.rows.owners >= 0)
    if len(limited):
        resting = points[:, stated.signals.channels] @ limited.slopes.T + limited.constants(
            points[:, n:], stated.task.reference
        )
        points = points[np.unique(np.argsort(np.abs(resting), axis=0, kind="stable")[:_NEAREST])]
    channels = np.array(model.places) % (n + problem.m)
    changes = []
    drawn = stated.model.curve_fit.rivals(np.eye(len(stated.model.curve_fit.shifts)))
    for curves, rival in zip(drawn, _refitted(problem, drawn), strict=True):
        ours, theirs = (own.slopes_at(own.straight(points)) for own in (stated.curves, curves))
        stretch = ours / theirs
        local = np.hstack([rival.A, rival.B]) * stretch[:, None, channels] / stretch[:, :n, None]
        changes.append(local - np.hstack([model.A, model.B]))
    by_point = np.array(changes).swapaxes(0, 1)
    sizes = ((by_point * spread[channels] / spread[:n, None]) ** 2).sum(axis=(1, 2, 3))
    return np.asarray(by_point[sizes.argmax()])
