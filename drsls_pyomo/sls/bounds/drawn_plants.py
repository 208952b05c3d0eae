"""Plants that the log leaves possible, each with the disturbances that it would have needed to produce it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.task import Limit
from ...core.terms import Risk
from ...data.trajectories import Samples
from ...spec.lowered import Lowered
from ...support.arrays import Array, Indices
from .fresh_noise import FreshNoise, each_row_once
from .tails import rows_needed

_WINDOWS, _MOST_WINDOWS = (300, 2000)  # overlapping ones add little beyond the first; a long log gets the second
_BLOCK_HORIZONS = 2  # the length of a resampled block: windows further apart share no step
_ROWS_PER_TAP = 10  # with fewer, a regression on the taps would explain the noise itself
_ROUNDING_ROOM = 1.05  # on a suggested beta, which is then still large enough when shown to two digits
LEAST_BETA = 0.0005  # the runs that a CVaR needs grow as 1 / beta: below this a design would take many minutes


def least_beta(problem: Lowered) -> float:
    """The one that sizes the samples. Any below the limit gets no certificate anyway."""
    return max(min((risk.beta for risk in problem.constraints), default=1.0), LEAST_BETA)


def windows(problem: Lowered, most: int | None = None) -> Samples:
    """Windows from all over the log, overlapping unless the user said which ones count."""
    data = problem.trajectories
    T = problem.horizon
    depth = problem.model.depth
    for_tails = math.ceil(2 * rows_needed(least_beta(problem)) / T)
    most = most or max(int(np.clip(len(problem.samples), _WINDOWS, _MOST_WINDOWS)), for_tails)
    if data is None or problem.statement is None or problem.statement.strided or problem.statement.capped:
        return problem.samples.take(evenly(len(problem.samples), most))
    starts = data.window_starts(T, 1, depth)[0]
    return data.windows(starts[evenly(len(starts), most)], T, depth)


def separate_windows(problem: Lowered) -> int:
    """How many windows the log holds that share no step."""
    rows = problem.samples.rows
    return len(problem.samples) if rows is None else len(np.unique(rows // problem.horizon))


def _rows_of(samples: Samples) -> Indices:
    """The log's row at each [step, window]."""
    T = samples.inputs.shape[1]
    firsts = T * np.arange(len(samples)) if samples.rows is None else samples.rows
    return np.asarray(firsts + np.arange(T)[:, None])


def too_short(problem: Lowered, samples: Samples) -> dict[str, str]:
    """For each limit whose beta those windows cannot support, the reason."""
    statement = problem.statement
    is_cut = problem.trajectories is not None and statement is not None and (statement.strided or statement.capped)
    return unsupported(problem.constraints, len(np.unique(_rows_of(samples))), problem.model.depth, is_cut)


def unsupported(limits: Sequence[Risk | Limit], held: int, depth: int, is_cut: bool) -> dict[str, str]:
    """The same, for so many usable steps."""
    reasons = {}
    for risk in limits:
        needed = rows_needed(risk.beta)
        if risk.beta < LEAST_BETA:
            reasons[risk.name] = (
                f"beta = {risk.beta:g} of {risk.table!r} is below the sampled bound's limit of {LEAST_BETA:g}"
            )
        elif held < needed:
            reasons[risk.name] = (
                f"the log is too short for beta = {risk.beta:g} of {risk.table!r}: that needs {needed + 1 + depth} "
                f"rows, and {'the chosen windows hold' if is_cut else 'it has'} {held} usable steps. "
                f"Log for longer, or raise beta to {rows_needed(1) / held * _ROUNDING_ROOM:.2g}"
            )
    return reasons


def resampled(rows: Indices | None, runs: Indices, horizon: int, count: int, generator: np.random.Generator) -> Indices:
    """So many times, as many windows as there are, drawn in circular blocks of neighbours. `rows` are their first."""
    N = len(runs)
    length = 1
    if rows is not None and (neighbours := (np.diff(rows) <= horizon) & (np.diff(runs) == 0)).any():
        length = int(np.clip(_BLOCK_HORIZONS * horizon / np.diff(rows)[neighbours].mean(), 1, max(N // 5, 1)))
    firsts = generator.integers(N, size=(count, -(-N // length), 1))
    return np.asarray((firsts + np.arange(length)).reshape(count, -1)[:, :N] % N)


def evenly(count: int, most: int) -> Indices:
    return np.arange(min(count, most)) * count // min(count, most)


def draw_changes(problem: Lowered, count: int, generator: np.random.Generator) -> Array:
    """Changes to the taps: from a fit's own distribution, or else corners of the stated error set."""
    model = problem.model
    scale = problem.scale
    if problem.estimate:
        return model.spread_out(problem.estimate.draw(count, generator)[..., : len(model.places)])
    return model.spread_out(model.corners(model.random_picks(count, generator, scale), scale))


def source_of_draws(problem: Lowered) -> str:
    if problem.model.is_exact:
        return "the exact model"
    of_curves = ", that of its curves included" * bool(problem.view)
    return f"the fit's uncertainty{of_curves}" if problem.estimate else "the corners of the error bounds"


@dataclass(frozen=True, eq=False)
class Evidence:
    """The log as the sampled bound reads it, in the user's units."""

    problem: Lowered
    samples: Samples
    residuals: Array  # [step, state, window]; of a fit, as large as where it has not seen the log
    recent: Array  # what the taps act on: [step, tap, window]

    @classmethod
    def of(cls, problem: Lowered, samples: Samples | None = None) -> "Evidence":
        samples = windows(problem) if samples is None else samples
        run = samples.run
        residuals = samples.residuals_under(problem.model).transpose(1, 2, 0)
        if problem.estimate:
            mean = residuals.mean(axis=(0, 2), keepdims=True)
            residuals = mean + problem.estimate.optimism[:, None] * (residuals - mean)
        return cls(problem, samples, residuals, problem.model.recent(run))

    def disturbances(self, changes: Array) -> Array:
        """w-hat - Delta z, indexed [plant, step, state, window]."""
        return self.residuals - np.tensordot(changes, self.recent, (2, 1)).swapaxes(1, 2)

    @cached_property
    def _noise(self) -> Array:
        """The residuals, less what a given model's own error explains of them."""
        if self.problem.estimate:
            return self.residuals
        rows = _rows_of(self.samples)
        read = each_row_once(self.recent, rows)
        residuals = each_row_once(self.residuals, rows)
        if read.shape[1] < _ROWS_PER_TAP * len(read):
            return self.residuals
        centre = read.mean(axis=1, keepdims=True)
        sizes = np.maximum(read.std(axis=1, keepdims=True), 1e-9 * np.abs(centre) + 1e-300)
        error = np.linalg.lstsq(((read - centre) / sizes).T, residuals.T, rcond=1e-6)[0].T
        return np.asarray(self.residuals - error @ ((self.recent - centre) / sizes))

    @cached_property
    def _fresh(self) -> FreshNoise:
        return FreshNoise.of(self._noise, _rows_of(self.samples))

    def refreshed(self, disturbances: Array, runs: int, generator: np.random.Generator) -> Array:
        """As many runs of each plant's disturbances, with fresh noise in place of the logged noise."""
        fresh = self._fresh.draw(len(disturbances), self.problem.horizon, runs, generator)
        return np.asarray((disturbances - self._noise)[..., np.arange(runs) * len(self.samples) // runs] + fresh)

    @property
    def noise_by_row(self) -> Array:
        """Indexed [output, row]."""
        return each_row_once(self._noise, _rows_of(self.samples))

    def resample(self, count: int, generator: np.random.Generator) -> Indices:
        return resampled(self.samples.rows, self.samples.runs, self.problem.horizon, count, generator)
