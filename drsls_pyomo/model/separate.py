"""The plant apart from its disturbances: a pair for each input and output, fitted on the logged rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from ..core.effects import FIGURES, figures_of
from ..core.model import Effects
from ..core.state_space import StateSpace
from ..data.trajectories import Trajectories
from ..support.arrays import Array, Indices, Mask, places_within
from .jackknife import freedoms
from .pairs import DEAD_TIME, GAIN, LEAD, LOG_TIME, Pair
from .prediction_error import BLOCKS, Criterion, Fitted, Past
from .search import SHOWN, alone, evidence_for, fit_output, scan

MOST_ROWS, _PARTS = 24_000, 4  # of a longer log, the parts in which the inputs move most
LEAST_STRETCH = 40  # rows. In shorter runs the plant's unknown past hides all else
_DEAD_SHARE, _MOST_DEAD_STEPS = 8, 100  # a dead time may be an eighth of a stretch, and so many steps
_SETTLING = 10  # time constants
_CLEAR_GAIN = 2.5  # standard errors, for the gain of an inverse response, whose first move says nothing of its sign
_SHOWN_IF_STATED = SHOWN / 2  # all that is at stake is whether the fit or a guess gives the size
_CLEAR, _LASTING_SHARE = 3.0, 8  # standard errors of a step response, at an eighth of the log
_LEAST_LASTING = 1 / 3  # of its largest move in one row. With less left, it is a kick and no effect to steer by
_UNDER_FEEDBACK = 2.0  # on the jackknife's errors, which miss what feedback makes of a slightly wrong form
_ROWS_FOR_ONE_STEP = 300
_NUDGE = 1e-5
_STATED_DOUBT = 0.5  # of a gain that the log does not show


def fitting_rows(data: Trajectories) -> Trajectories:
    """The logged rows. Of a very long log every few, as far as the step allows, and then its liveliest parts."""
    raw = data.raw
    factors = [factor for factor in range(1, data.thinning + 1) if data.thinning % factor == 0]
    enough = next((factor for factor in factors if len(raw.values) <= factor * MOST_ROWS), data.thinning)
    return raw.downsampled(enough).excerpt(MOST_ROWS, _PARTS, liveliest=True)


def standardised(data: Trajectories) -> Array:
    """Indexed [column, row]. A stretch's last inputs, which may be missing, are those before."""
    mean, spread, _ = data.moments
    values = np.where(np.isnan(data.values), np.roll(data.values, 1, axis=0), data.values)
    return np.ascontiguousarray(np.nan_to_num((values - mean) / spread).T)


@dataclass(frozen=True, eq=False)
class JudgedPair:
    """A fitted pair, with what the log says of it."""

    output: int
    pair: Pair
    replicates: Array  # of its free values
    freedom: float
    is_shown: bool  # whether the log tells its sign
    slow_doubt: float = 0.0  # of a gain of 0: its error if the effect were a slow one, which the log shows least

    def response_changes(self, rows: int) -> Array:
        """Of its step response, by replicate. These are the fit's own derivatives, which at a whole dead time are
        one-sided: with any others, changes that the log cannot tell apart would no longer cancel."""
        return np.asarray(self.replicates @ self.pair.derivatives(np.append(0.0, np.ones(rows + 1)))[:, 2:])

    def finer(self, factor: int) -> "JudgedPair":
        """In rows that are so many times shorter."""
        slope = 1 / factor if self.pair.form.integrates else 1.0
        scales = np.array([slope, factor, 1, 1, slope])
        values = self.pair.values * scales
        values[LOG_TIME] += np.log(factor)
        return replace(
            self, pair=replace(self.pair, values=values), replicates=self.replicates * scales[self.pair.free]
        )

    def is_clear(self, rows: int, errors: float, has_own_motion: bool) -> bool:
        """Whether a log of so many rows shows a lasting effect, by so many standard errors.

        Lags with no zero never change their sign, so an input that moves by itself may show it at any step.
        """
        if not (self.is_shown and self.pair.values[GAIN]):
            return False
        steps = max(rows // _LASTING_SHARE, 2 * int(self.pair.values[DEAD_TIME]) + 2)
        response = self.pair.step_response(steps)
        is_beyond = np.abs(response) > errors * np.linalg.norm(self.response_changes(steps), axis=0)
        lasts = abs(response[-1]) > _LEAST_LASTING * np.abs(np.diff(response, prepend=0)).max()
        return bool(lasts and (is_beyond.any() if has_own_motion and not self.pair.form.has_zero else is_beyond[-1]))


def _links(output: int, criterion: Criterion, fitted: Fitted, columns: Sequence[int]) -> list[JudgedPair]:
    """A column that the log does not show gets a gain of 0, which may be off as far as the log allows."""
    found = []
    for pair, place in zip(fitted.pairs, fitted.places(), strict=True):
        replicates = fitted.replicates[:, place]
        is_inverse = pair.form.has_zero and pair.values[LEAD] * pair.values[GAIN] < 0
        is_shown = not is_inverse or abs(pair.values[GAIN]) > _CLEAR_GAIN * np.linalg.norm(replicates[:, GAIN])
        if criterion.signs[pair.column]:
            is_shown = evidence_for(criterion, fitted, pair.column) >= _SHOWN_IF_STATED
        replicates = replicates * (1 if criterion.is_open_loop else _UNDER_FEEDBACK)
        found.append(
            JudgedPair(output, pair, replicates, float(freedoms(fitted.shares[:, place])[GAIN]), bool(is_shown))
        )
    miss = criterion.miss(fitted.pairs)
    for column in sorted(set(columns) - {pair.column for pair in fitted.pairs}):
        likeliest = scan(criterion, miss, column, fitted.coefficients)[0][1]
        replicates = np.zeros((BLOCKS, len(likeliest.free)))
        own = alone(criterion, fitted.pairs, column)
        replicates[:, GAIN] = own.gain_replicates(likeliest)
        slow = Pair.lag(column, 0.0, criterion.dead_times[column, 0], criterion.memory.edges[-1])
        found.append(
            JudgedPair(
                output,
                replace(likeliest, values=np.where(np.arange(LEAD + 1) == GAIN, 0.0, likeliest.values)),
                replicates,
                BLOCKS - 1,
                False,
                own.gain_doubt(slow),
            )
        )
    return found


def _with_stated_sign(link: JudgedPair, sign: int, usual_time: float) -> JudgedPair:
    """A gain that is too large makes a loop slow, and one that is too small makes it unstable. So take it large:
    at least the one with which the input's logged moves would explain all of the output's."""
    gain = sign * max(abs(link.pair.values[GAIN]) * (not link.pair.form.integrates), 1.0)
    pair = Pair.lag(
        link.pair.column, gain, min(link.pair.values[DEAD_TIME], usual_time), min(link.pair.slowest, usual_time)
    )
    replicates = np.zeros((BLOCKS, len(pair.free)))
    replicates[:, GAIN] = _STATED_DOUBT * gain * np.resize([1, -1], BLOCKS) / np.sqrt(BLOCKS)
    return JudgedPair(link.output, pair, replicates, BLOCKS - 1, False)


@dataclass(frozen=True, eq=False)
class SeparatePlant:
    rows: Trajectories  # that it was fitted on
    every: int  # of them make a step of the model
    links: tuple[JudgedPair, ...]
    fits: tuple[Fitted, ...]  # by output
    from_rest: bool  # whether it had to be taken as at rest when the log began
    misses: Array  # what it leaves of each output, in standard deviations, indexed [output, row]

    @classmethod
    def fit(
        cls, data: Trajectories, rows: Trajectories, least_delays: Sequence[int], signs: Array, is_open_loop: bool
    ) -> "SeparatePlant":
        """`signs` is indexed [output, column], with NaN where none is stated."""
        n = len(rows.states)
        every = data.thinning // rows.thinning
        values = standardised(rows)
        least = every * np.pad(np.maximum(least_delays, 0), (0, len(rows.disturbances)))
        most = np.maximum(min(rows.typical_length / _DEAD_SHARE, _MOST_DEAD_STEPS * every), least + 1)
        # An unknown start would take up the whole response to inputs that move only then. So would the whitening of
        # rows that are much finer than that response.
        ages = places_within(rows.lengths)
        moves = np.diff(values[n : n + len(rows.inputs)], prepend=0)
        from_rest = is_open_loop and not moves[:, ages > rows.typical_length // _LASTING_SHARE].any()
        coarse = max(rows.typical_length // _ROWS_FOR_ONE_STEP, 1) if from_rest else 1
        memory = Past(-(-rows.lengths // coarse), rows.typical_length // coarse)
        used = values[:, ages % coarse == 0]
        dead_times = np.column_stack([least, most]) / coarse
        links = []
        fits = []
        is_constant = rows.moments[2]
        for output in range(n):
            columns = np.flatnonzero(~is_constant[n:] & ~is_constant[output] & (signs[output] != 0)).tolist()
            stated = np.nan_to_num(signs[output]).astype(np.intp)
            criterion = Criterion(used[output], used[n:], memory, dead_times, stated, is_open_loop, from_rest)
            criterion, fitted = fit_output(criterion, columns)
            links += [link.finer(coarse) for link in _links(output, criterion, fitted, columns)]
            fits.append(fitted)
        misses = values[:n].copy()
        for link in links:
            misses[link.output] -= link.pair.response(values[n + link.pair.column])
        return cls(rows, every, tuple(links), tuple(fits), from_rest, misses)

    def with_stated_signs(self, signs: Array, unshown: Mask, usual_time: float) -> "SeparatePlant":
        """`unshown` marks the columns for which the whole log cannot be trusted."""
        links = []
        for link in self.links:
            sign = np.nan_to_num(signs[link.output, link.pair.column])
            is_stated_only = sign and (unshown[link.pair.column] or not link.is_shown)
            links.append(_with_stated_sign(link, int(sign), usual_time) if is_stated_only else link)
        return replace(self, links=tuple(links))

    @cached_property
    def _units(self) -> Array:
        """From gains in standard deviations to the user's, indexed [output, column]."""
        n = len(self.rows.states)
        spread = self.rows.moments[1]
        return np.outer(spread[:n], 1 / spread[n:])

    def shown_signs(self, own_motion: Sequence[bool]) -> Indices:
        """Of each input's lasting effect, or 0 where the log shows none: [output, input]."""
        found = np.zeros((len(self.fits), len(own_motion)), dtype=np.intp)
        aims = np.zeros(1) if self.rows.set_points is None else np.nan_to_num(self.rows.set_points)
        errors = _CLEAR / (_UNDER_FEEDBACK if np.ptp(aims, axis=0).any() else 1)  # a moved set point is a test
        for link in self.links:
            u = link.pair.column
            if u < len(own_motion) and link.is_clear(len(self.rows.values), errors, own_motion[u]):
                found[link.output, u] = np.sign(link.pair.values[GAIN])
        return found

    def step_responses(self) -> Array:
        """On the rows that it was fitted on, in standard deviations: [row from 1, output, column]."""
        found = np.zeros((len(self.rows.values) // _LASTING_SHARE, *self._units.shape))
        for link in self.links:
            found[:, link.output, link.pair.column] = link.pair.step_response(len(found))
        return found

    @property
    def sway(self) -> Array:
        """By column: the largest standard deviation of its effect, over that output's own."""
        found = np.zeros(self._units.shape[1])
        values = standardised(self.rows)[len(self.fits) :]
        for link in self.links:
            column = link.pair.column
            found[column] = max(found[column], link.pair.response(values[column]).std())
        return found

    @property
    def freedom(self) -> float:
        return float(np.median([link.freedom for link in self.links if link.pair.values[GAIN]] or [BLOCKS - 1]))

    def _at_steps(self, link: JudgedPair, steps: int) -> Array:
        response = link.pair.step_response(steps * self.every)[self.every - 1 :: self.every]
        return np.asarray(self._units[link.output, link.pair.column] * response)

    def response_replicates(self, steps: int) -> Array:
        """Of the step responses, indexed [replicate, step from 1, output, column]."""
        found = np.zeros((BLOCKS, steps, *self._units.shape))
        for link in self.links:
            changes = link.response_changes(steps * self.every)[:, self.every - 1 :: self.every]
            found[:, :, link.output, link.pair.column] = self._units[link.output, link.pair.column] * changes
        return found

    def effects(self, confidence: float) -> Effects:
        kinds = np.zeros(self._units.shape, dtype=np.intp)
        figures = np.full((*kinds.shape, len(FIGURES)), [0, np.nan, np.nan])
        half_widths = figures.copy()
        for link in self.links:
            pair = link.pair
            place = (link.output, link.pair.column)
            rows = int(_SETTLING * pair.form.repeats * pair.slowest + pair.values[DEAD_TIME]) + _SETTLING
            own = figures_of(response := pair.step_response(rows), pair.kind)
            errors = [max(np.linalg.norm(link.replicates[:, GAIN]), link.slow_doubt), np.nan, np.nan]
            if pair.values[GAIN]:
                nudged = np.array(
                    [figures_of(one, pair.kind) for one in response + _NUDGE * link.response_changes(rows)]
                )
                errors[1:] = np.linalg.norm(nudged - own, axis=0)[1:] / _NUDGE
            own[0] = pair.values[GAIN]
            units = np.array([self._units[place] * (self.every if pair.form.integrates else 1), *[1 / self.every] * 2])
            kinds[place], figures[place] = pair.kind, units * own
            half_widths[place] = units * errors * special.stdtrit(link.freedom, (1 + confidence) / 2)
        return Effects(kinds, figures, half_widths)

    def _sampled(self, link: JudgedPair) -> tuple[Array, Array]:
        """The denominator of its lags and its numerator, at the model's step, with the input held over each step."""
        denominator = np.ones(1)
        for _ in range(link.pair.form.repeats):
            denominator = np.convolve(denominator, link.pair.denominator(self.every))
        whole = np.convolve(denominator, [1, -1]) if link.pair.form.integrates else denominator
        first = int(link.pair.values[DEAD_TIME] // self.every)
        taps = first + len(whole) + 1
        pulses = np.diff(self._at_steps(link, taps), prepend=0)
        return denominator, np.convolve(whole, pulses)[:taps]

    @cached_property
    def system(self) -> StateSpace:
        """The states are each pair's lags, each integrating output's level, and then the earlier inputs."""
        (n, columns) = self._units.shape
        m = len(self.rows.inputs)
        links = [link for link in self.links if link.pair.values[GAIN]]
        sampled = [self._sampled(link) for link in links]
        lags = linalg.block_diag(np.zeros((0, 0)), *(linalg.companion(denominator) for denominator, _ in sampled))
        levels = sorted({link.output for link in links if link.pair.form.integrates})
        depth = np.zeros(columns, dtype=np.intp)
        np.maximum.at(depth, [link.pair.column for link in links], [len(numerator) - 1 for _, numerator in sampled])
        earlier = len(lags) + len(levels) + np.append(0, depth.cumsum())
        A = linalg.block_diag(lags, np.eye(len(levels)), *(np.eye(size, k=-1) for size in depth.tolist()))
        B = np.zeros((len(A), columns))
        C = np.zeros((n, len(A)))
        loads = np.zeros((len(A), columns))
        B[earlier[:-1][depth > 0], np.flatnonzero(depth)] = 1
        row = 0
        for link, (denominator, numerator) in zip(links, sampled, strict=True):
            column = link.pair.column
            B[row, column] = numerator[0]
            A[row, earlier[column] : earlier[column] + len(numerator) - 1] = numerator[1:]
            loads[row, column] = numerator.sum()
            shown = len(lags) + levels.index(link.output) if link.pair.form.integrates else row
            C[link.output, shown] = 1
            if link.pair.form.integrates:
                for matrix in (A, B, loads):
                    matrix[shown] += matrix[row]
            row += len(denominator) - 1
        return StateSpace(A, B, C, loads[:, :m])
