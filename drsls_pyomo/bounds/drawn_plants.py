"""Plants that the log leaves possible, each with the disturbances that it would have needed to produce it."""

from dataclasses import dataclass

import numpy as np

from ..logs.trajectories import Samples
from ..problem.definition import Problem
from ..support.arrays import Array, Indices

_WINDOWS, _MOST_WINDOWS = (300, 2000)  # overlapping ones add little beyond the first; a long log gets the second
_BLOCK_HORIZONS = 2  # the length of a resampled block: windows further apart share no step


def windows(problem: Problem, most: int | None = None) -> Samples:
    """Windows from all over the log, overlapping unless the user said which ones count."""
    data, T, depth = problem.trajectories, problem.horizon, problem.model.depth
    most = most or int(np.clip(len(problem.samples), _WINDOWS, _MOST_WINDOWS))
    if data is None or problem.statement is None or problem.statement.strided or problem.statement.capped:
        return problem.samples.take(_spread(len(problem.samples), most))
    starts = data.window_starts(T, 1, depth)[0]
    return data.windows(starts[_spread(len(starts), most)], T, depth)


def separate_windows(problem: Problem) -> int:
    """How many windows the log holds that share no step."""
    rows = problem.samples.rows
    return len(problem.samples) if rows is None else len(np.unique(rows // problem.horizon))


def _spread(count: int, most: int) -> Indices:
    return np.arange(min(count, most)) * count // min(count, most)


def draw_changes(problem: Problem, count: int, generator: np.random.Generator) -> Array:
    """Changes to the taps: from a fit's own distribution, or else corners of the stated error set."""
    model, scale = problem.model, problem.scale
    if problem.estimate:
        return model.spread_out(problem.estimate.uncertainty.draw(count, generator))
    return model.spread_out(model.corners(model.random_picks(count, generator, scale), scale))


def source_of_draws(problem: Problem) -> str:
    return "the fit's uncertainty" if problem.estimate else "the corners of the error bounds"


@dataclass(frozen=True, eq=False)
class Evidence:
    """The log as the sampled bound reads it, in the user's units."""

    problem: Problem
    samples: Samples
    residuals: Array  # [step, state, window]; of a fit, from fits that left out that part of the log
    recent: Array  # what the taps act on: [step, tap, window]

    @classmethod
    def of(cls, problem: Problem, samples: Samples | None = None) -> "Evidence":
        samples = windows(problem) if samples is None else samples
        run = samples.run
        residuals = problem.model.residuals(run)
        if problem.estimate and samples.rows is not None:
            rows = samples.rows + np.arange(problem.horizon)[:, None]
            residuals = residuals + problem.estimate.uncertainty.optimism(rows).transpose(0, 2, 1)
        return cls(problem, samples, residuals, problem.model.recent(run))

    def disturbances(self, changes: Array) -> Array:
        """w-hat - Delta z, indexed [plant, step, state, window]."""
        return self.residuals - np.tensordot(changes, self.recent, (2, 1)).swapaxes(1, 2)

    def resample(self, count: int, generator: np.random.Generator) -> Indices:
        """For each plant, as many windows as there are, drawn in circular blocks of neighbours."""
        N, rows, T = len(self.samples), self.samples.rows, self.problem.horizon
        length = 1
        if rows is not None and N > 1:
            neighbours = (np.diff(rows) <= T) & (np.diff(self.samples.runs) == 0)
            if neighbours.any():
                length = int(np.clip(_BLOCK_HORIZONS * T / np.diff(rows)[neighbours].mean(), 1, max(N // 5, 1)))
        firsts = generator.integers(N, size=(count, -(-N // length), 1))
        return np.asarray((firsts + np.arange(length)).reshape(count, -1)[:, :N] % N)
