"""Fit one output's pairs by prediction error, with a flexible model of whatever else moves it.

The miss v = y - sum of the pairs' responses is whitened by its own autoregression, which least squares gives for any
pairs. So a wandering load goes into that autoregression and not into the gains, even under feedback.

That autoregression can also explain away the smooth response to a few steps. So of two fits that predict alike, the
one with the smaller miss is preferred. Under feedback it is not, since the smallest miss is then that of a wrong model.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, sparse

from ..support.arrays import Array, Indices, places_within
from .pairs import DEAD_TIME, GAIN, Pair

# The autoregression reads the means between these rows back: a long memory with few unknowns.
_EDGES = (0, 1, 2, 3, 4, 6, 9, 14, 22, 36, 64, 128)
# A longer log reads more rows singly, up to this many. Under feedback, what the whitening misses biases the gains, so
# that miss has to shrink along with their intervals. The cube root of the rows is the usual rate.
_MOST_SINGLE_ROWS = 14
_MEMORIES_PER_STRETCH = 4
_UNPREDICTED = 2  # rows at a stretch's start
_TAIL_LENGTH = 8  # time constants, after which a start's transient is over
BLOCKS = 20  # that are left out in turn
_RIDGE = 1e-12
EXACT = 1e-7  # in standard deviations: an error below this is round-off
_NULL = 1e-9  # of the largest eigenvalue: a combination of values that the log cannot tell
_SETTLED = 0.1  # the gain in twice the log-likelihood below which a search stops
_MOST_EVALUATIONS = 25
# In open loop, the miss itself counts for as much as this many rows of prediction errors. That settles a log of a few
# steps, and is lost in one that shows more. With 6 the worst such fits stayed bad, and 60 gained nothing.
_MISS_ROWS = 20.0


class Past:
    """The past of a signal, within each stretch of a log."""

    def __init__(self, lengths: Indices, typical: int) -> None:
        self.ages = places_within(lengths)
        singles = range(min(int(np.cbrt(len(self.ages))), _MOST_SINGLE_ROWS) + 1)
        self.edges = [edge for edge in sorted({*singles, *_EDGES}) if edge <= max(typical // _MEMORIES_PER_STRETCH, 1)]
        rows = np.arange(len(self.ages))
        self._firsts = rows - self.ages
        back = np.array(self.edges)[:, None]
        self._ends = np.maximum(rows - back, self._firsts)
        self._before_start = np.maximum(back - self.ages, 0)  # there, the stretch's first value stands in

    def means(self, values: Array) -> Array:
        """A row for each span between two edges."""
        sums = np.append(0, values.cumsum())[self._ends] - self._before_start * values[self._firsts]
        return np.asarray(-np.diff(sums, axis=0) / np.diff(self.edges)[:, None])

    def whitened(self, values: Array, coefficients: Array) -> Array:
        return np.asarray(values - coefficients @ self.means(values))


def _transients(ages: Indices, counted: np.ndarray, times: Sequence[float]) -> sparse.csr_array:
    """Orthonormal rows for what may die away after each stretch's start, where the plant's past is not known."""
    stretches = np.cumsum(ages == 0) - 1
    slow = np.exp(-ages / times[0]) * (ages < _TAIL_LENGTH * times[0])
    shapes = [slow, ages * slow, *(np.exp(-ages / time) * (ages < _TAIL_LENGTH * time) for time in times[1:])]
    found: list[Array] = []
    for shape in shapes:
        own = shape * counted
        size = np.bincount(stretches, own**2)
        for earlier in found:
            own = own - earlier * np.bincount(stretches, own * earlier)[stretches]
        left = np.bincount(stretches, own**2)
        found.append(own / np.sqrt(np.where(left > _NULL * size + _RIDGE, left, np.inf))[stretches])
    places = (stretches, np.arange(len(ages)))
    matrix = sparse.vstack([sparse.csr_array((own, places)) for own in found], format="csr")
    matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True, eq=False)
class Fitted:
    pairs: tuple[Pair, ...]
    errors: Array  # of the one-step predictions, and 0 in a row that does not count
    slopes: Array  # how each free value raises those predictions
    coefficients: Array  # of the autoregression
    count: int  # of the rows that count, less the unknowns of the autoregression and of the starts
    miss_price: float  # what counts against it for the size of its miss, in twice the log-likelihood

    @cached_property
    def _jackknife(self) -> tuple[Array, float, Array]:
        if not len(self.slopes):
            return np.zeros((BLOCKS, 0)), float(self.errors @ self.errors), np.zeros((BLOCKS, 0))
        sizes = np.maximum(np.linalg.norm(self.slopes, axis=1), _RIDGE)
        blocks = list(
            zip(
                np.array_split(self.slopes / sizes[:, None], BLOCKS, axis=1),
                np.array_split(self.errors, BLOCKS),
                strict=True,
            )
        )
        grams = np.array([slopes @ slopes.T for slopes, _ in blocks])
        pulls = np.array([slopes @ errors for slopes, errors in blocks])
        shifts = -(np.linalg.pinv(grams.sum(axis=0) - grams, _NULL, hermitian=True) @ pulls[..., None])[..., 0]
        missed = (errors - shift @ slopes for (slopes, errors), shift in zip(blocks, shifts, strict=True))
        inverse = np.linalg.pinv(grams.sum(axis=0), _NULL, hermitian=True)
        shares = np.diagonal(inverse @ grams @ inverse, axis1=1, axis2=2)
        return shifts / sizes, float(sum(part @ part for part in missed)), shares

    @property
    def replicates(self) -> Array:
        """How the free values move with each block left out, scaled so that the squares sum to their variance."""
        shifts = self._jackknife[0]
        return np.asarray((shifts - shifts.mean(axis=0)) * np.sqrt(1 - 1 / BLOCKS))

    @property
    def shares(self) -> Array:
        """Each block's part in each free value's variance."""
        return self._jackknife[2]

    @property
    def error(self) -> float:
        return max(float(np.sqrt(self.errors @ self.errors / self.count)), EXACT)

    @property
    def held_out_error(self) -> float:
        """With each block predicted by the fit that left it out, to first order."""
        return max(float(np.sqrt(self._jackknife[1] / self.count)), EXACT)

    def evidence_over(self, other: "Fitted") -> float:
        """Twice the log-likelihood by which it is better."""
        return float(2 * self.count * np.log(other.error / self.error) + other.miss_price - self.miss_price)

    def places(self) -> list[slice]:
        """Of each pair's free values."""
        ends = np.cumsum([0, *(len(pair.free) for pair in self.pairs)])
        return [slice(first, last) for first, last in zip(ends[:-1], ends[1:], strict=True)]


@dataclass(frozen=True, eq=False)
class Criterion:
    """One output's prediction errors. Signals are in standard deviations about their means."""

    output: Array
    inputs: Array  # [column, row]
    memory: Past
    dead_times: Array  # the least and the most, by column
    signs: Indices  # by column: +1 or -1 where stated, and otherwise 0
    is_open_loop: bool
    from_rest: bool = False  # whether each stretch is taken to start at rest
    like: Sequence[Pair] = ()  # pairs that tell how long a start's transient lasts

    @property
    def longest(self) -> float:
        """A slower lag cannot be told from an integrator."""
        return len(self.output) / 2

    @cached_property
    def counted(self) -> np.ndarray:
        dead = max((pair.values[DEAD_TIME] for pair in self.like if not self.from_rest), default=0)
        return self.memory.ages >= _UNPREDICTED + min(dead, self.memory.edges[-1])

    @cached_property
    def _transients(self) -> sparse.csr_array:
        times = [np.inf if pair.form.integrates else pair.slowest for pair in self.like if not self.from_rest] or [1.0]
        return _transients(self.memory.ages, self.counted, [max(times), min(*times, self.longest) / 3])

    def cleaned(self, rows: Array) -> Array:
        """Less the rows that do not count, and less the transients."""
        rows = rows * self.counted
        return np.asarray(rows - (self._transients.T @ (self._transients @ rows.T)).T)

    def miss(self, pairs: Sequence[Pair]) -> Array:
        return np.asarray(self.output - sum(pair.response(self.inputs[pair.column]) for pair in pairs))

    def _regress(self, miss: Array) -> tuple[Array, Array, Array, Array]:
        """The errors, the coefficients, the regressors, and the matrix that projects on those."""
        table = self.cleaned(np.vstack([miss, self.memory.means(miss), np.ones(len(miss))]))
        target = table[0]
        past = table[1:]
        gram = past @ past.T
        inverse = np.linalg.inv(gram + np.diag(_RIDGE * np.diag(gram) + EXACT**2 * len(miss)))
        coefficients = inverse @ (past @ target)
        return target - coefficients @ past, coefficients[:-1], past, np.asarray(inverse, float)

    def _centred(self, rows: Array) -> Array:
        """Cleaned, and less a constant."""
        rows = self.cleaned(rows)
        return np.asarray(rows - np.outer(rows @ self._level, self._level))

    @cached_property
    def _level(self) -> Array:
        """A constant of unit length, cleaned. It is 0 where the transients hold a constant already."""
        level = self.cleaned(np.ones((1, len(self.output))))[0]
        size = np.linalg.norm(level)
        return np.asarray(level / size if size**2 > _NULL else 0 * level)

    def _derivatives(self, pairs: Sequence[Pair]) -> Array:
        rows = [row for pair in pairs for row in pair.derivatives(self.inputs[pair.column])]
        return np.reshape(rows, (-1, len(self.output)))

    def _slopes(self, derivatives: Array, coefficients: Array, past: Array, inverse: Array) -> Array:
        whitened = [self.memory.whitened(row, coefficients) for row in derivatives]
        slopes = self.cleaned(np.reshape(whitened, (-1, len(self.output))))
        return np.asarray(slopes - slopes @ past.T @ inverse @ past)

    def at(self, pairs: Sequence[Pair]) -> Fitted:
        errors, coefficients, past, inverse = self._regress(miss := self.miss(pairs))
        slopes = self._slopes(self._derivatives(pairs), coefficients, past, inverse)
        miss_price = self.is_open_loop * _MISS_ROWS * np.log(np.mean(self._centred(miss[None]) ** 2) + EXACT**2)
        rows = int(self.counted.sum())
        spent = len(past) + np.count_nonzero(np.diff(self._transients.indptr))
        return Fitted(tuple(pairs), errors, slopes, coefficients, max(rows - int(spent), rows // 2), float(miss_price))

    def gain_replicates(self, pair: Pair) -> Array:
        """Of that pair's gain, with its dynamics as they are."""
        fitted = self.at([pair])
        return np.asarray(replace(fitted, slopes=fitted.slopes[[GAIN]]).replicates[:, 0])

    def gain_doubt(self, pair: Pair) -> float:
        """For a pair whose gain is 0: how far from that the log puts it, together with that estimate's own error."""
        fitted = self.at([pair])
        slope = fitted.slopes[GAIN]
        estimate = slope @ fitted.errors / (slope @ slope + _RIDGE)
        return float(np.hypot(estimate, np.linalg.norm(replace(fitted, slopes=slope[None]).replicates)))

    def _miss_weight(self, start: Sequence[Pair]) -> float:
        """On the miss beside the errors. Their squares then fall as the likelihood and the price do at that start."""
        if not self.is_open_loop:
            return 0.0
        miss = self.miss(start)
        error = np.linalg.norm(self._regress(miss)[0])
        size = np.linalg.norm(self._centred(miss[None]))
        return float(np.sqrt(_MISS_ROWS / len(miss)) * error / (size + EXACT))

    def minimise(self, start: Sequence[Pair]) -> Fitted:
        if not start:
            return self.at(start)
        cuts = np.cumsum([len(pair.free) for pair in start])[:-1]
        latest: list[Array] = []

        def pairs_at(values: Array) -> list[Pair]:
            return [pair.with_free(own) for pair, own in zip(start, np.split(values, cuts), strict=True)]

        weight = self._miss_weight(start)

        def errors(values: Array) -> Array:
            found, *latest[:] = self._regress(miss := self.miss(pairs_at(values)))
            return np.append(found, weight * self._centred(miss[None])) if weight else found

        def jacobian(values: Array) -> Array:  # always asked for where the errors just were
            slopes = self._slopes(derivatives := self._derivatives(pairs_at(values)), *latest)
            return -(np.hstack([slopes, weight * self._centred(derivatives)]) if weight else slopes).T

        ends = np.hstack(
            [pair.ends(self.dead_times[pair.column], self.longest, self.signs[pair.column]) for pair in start]
        )
        values = np.clip(np.concatenate([pair.values[pair.free] for pair in start]), *ends)
        search = optimize.least_squares(
            errors,
            values,
            jacobian,
            ends,
            x_scale="jac",
            ftol=_SETTLED / len(self.output),
            gtol=None,
            max_nfev=_MOST_EVALUATIONS,
        )
        return self.at(pairs_at(search.x))
