"""Logged data as unbroken stretches of equally spaced rows, and the windows cut from them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..errors import InputError
from ..support.arrays import Array, Indices, Mask, as_array, as_count, frozen, stack

_CHUNK_ROWS = 16_384  # long logs are gone through in pieces that fit the processor's cache


@dataclass(frozen=True, eq=False)
class Samples:
    """Windows of T steps: `states` is N x (T+1) x n, `inputs` is N x T x m, `runs` says whose they are."""

    states: Array
    inputs: Array
    runs: Indices

    def __len__(self) -> int:
        return len(self.states)

    @property
    def y(self) -> Array:
        return stack(self.states, self.inputs)

    def take(self, which: Any) -> "Samples":
        return Samples(frozen(self.states[which]), frozen(self.inputs[which]), self.runs[which])

    def spreads(self) -> tuple[Array, Array]:
        """How much each state and each input varies; its size, or 1, where it does not."""

        def spread(values: Array) -> Array:
            std, size = values.std(axis=(0, 1)), np.abs(values).max(axis=(0, 1))
            return np.where(std > 1e-9 * size, std, np.where(size > 0, size, 1.0))

        return spread(self.states), spread(self.inputs)

    def residuals(self, A: Array, B: Array) -> Array:
        """w_k = x_{k+1} - A x_k - B u_k, as N x T x n."""
        return self.states[:, 1:] - self.states[:, :-1] @ A.T - self.inputs @ B.T


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Rows of states, inputs and measured disturbances, end to end.

    Stretch j covers rows `starts[j]` up to `starts[j + 1]` and belongs to run `runs[j]`. The inputs
    and disturbances of a stretch's last row are never used, and may be NaN.
    """

    values: Array
    starts: Indices
    runs: Indices
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # what was skipped, split or reordered on the way in
    numbers: dict[str, str] = field(default_factory=dict)  # names of the columns that were given by number

    def __post_init__(self) -> None:
        self.values.flags.writeable = False
        names = self.columns
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(
                f"the column {repeated[0]!r} is listed twice among states, inputs and disturbances"
            )

    @classmethod
    def from_arrays(
        cls,
        states: Any,
        inputs: Any,
        *,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
    ) -> "Trajectories":
        """From arrays indexed [run, step, column], lists of runs of any lengths, or one run's two matrices.

        A run has one row of inputs fewer than of states, or as many, in which case the last is unused.
        """
        try:
            if np.ndim(states[0]) == 1:
                states, inputs = [states], [inputs]
            if len(states) != len(inputs):
                raise InputError(f"there are {len(states)} runs of states but {len(inputs)} of inputs")
        except (TypeError, IndexError, KeyError):
            raise InputError("states and inputs must be arrays indexed [run, step, column]") from None
        n: int | None = None
        m: int | None = None
        blocks = []
        for run, (x, u) in enumerate(zip(states, inputs, strict=True), start=1):
            x = as_array(x, f"states of run {run}", (None, n))
            if np.ndim(u) == 2 and len(u) == len(x):
                u = u[:-1]
            u = as_array(u, f"inputs of run {run}", (len(x) - 1, m))
            n, m = x.shape[1], u.shape[1]
            blocks.append(np.hstack([x, np.vstack([u, np.full(m, np.nan)])]))
        names = []
        for given, count, letter in ((state_names, n or 0, "x"), (input_names, m or 0, "u")):
            if given is not None and len(given) != count:
                raise InputError(f"{len(given)} names were given for {count} columns: {list(given)}")
            names.append(tuple(f"{letter}{i + 1}" for i in range(count)) if given is None else tuple(given))
        starts = np.cumsum([0, *map(len, blocks)])
        return cls(np.vstack(blocks), starts, np.arange(len(blocks)), names[0], names[1])

    @property
    def columns(self) -> tuple[str, ...]:
        return self.states + self.inputs + self.disturbances

    @property
    def lengths(self) -> Indices:
        return np.diff(self.starts)

    def transitions(self) -> Indices:
        """The rows that have a next row."""
        return np.flatnonzero(self.leads_on)

    @cached_property
    def leads_on(self) -> Mask:
        mask = np.ones(len(self.values), dtype=bool)
        mask[self.starts[1:] - 1] = False
        return mask

    @cached_property
    def moments(self) -> tuple[Array, Array, Mask]:
        """Each column's mean and standard deviation over those rows, and whether it is constant.

        A constant column has its size, or 1, in place of a standard deviation.
        """
        parts = [slice(start, start + _CHUNK_ROWS) for start in range(0, len(self.values), _CHUNK_ROWS)]
        count, origin = self.leads_on.sum(), self.values[self.leads_on.argmax()]
        sums = np.zeros((2, len(origin)))
        for part in parts:
            shifted = self.values[part].T - origin[:, None]
            shifted[:, ~self.leads_on[part]] = 0
            sums += shifted.sum(axis=1), np.einsum("ct,ct->c", shifted, shifted)
        mean, std = origin + sums[0] / count, np.sqrt(np.maximum(sums[1] / count - (sums[0] / count) ** 2, 0))
        constant = std <= 1e-12 * np.abs(mean)
        return mean, np.where(constant, np.maximum(np.abs(mean), 1.0), std), constant

    def _spaced(self, counts: Indices, step: int) -> Indices:
        """The first `counts[j]` of every `step`-th row of each stretch j."""
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        return np.repeat(self.starts[:-1], counts) + step * within

    def downsampled(self, factor: int) -> "Trajectories":
        """Every `factor`-th state, with the mean of the inputs and disturbances up to the next one."""
        if as_count(factor, "data.downsample") == 1:
            return self
        if factor >= self.lengths.max():
            raise InputError(
                f"data.downsample = {factor} leaves no step: the longest run has {self.lengths.max()} rows"
            )
        n = len(self.states)
        counts = (self.lengths - 1) // factor + 1
        kept = self._spaced(counts, factor)
        starts = np.concatenate([[0], np.cumsum(counts)])
        values = self.values[kept]
        values[:, n:] = np.add.reduceat(self.values[:, n:], kept) / factor
        values[starts[1:] - 1, n:] = np.nan
        return replace(self, values=values, starts=starts)

    def window_starts(self, horizon: int, stride: int) -> tuple[Indices, list[str]]:
        """The first row of each window of horizon + 1 rows, and notes on the rows that no window covers."""
        lengths = self.lengths
        counts = np.maximum((lengths - 1 - horizon) // stride + 1, 0)
        if not counts.any():
            raise InputError(
                f"the runs are too short: horizon = {horizon} needs {horizon + 1} unbroken rows, and the "
                f"longest stretch has {lengths.max()}. " + "; ".join(self.notes)
            )
        notes = []
        if short := int((counts == 0).sum()):
            notes.append(f"{short} stretch(es) are shorter than {horizon + 1} rows and give no sample")
        covered = (counts - 1) * min(stride, horizon + 1) + horizon + 1
        if spare := int((lengths - covered)[counts > 0].sum()):
            notes.append(f"{spare} row(s) lie after or between the windows and are in no sample")
        return self._spaced(counts, stride), notes

    def windows(self, first_rows: Indices, horizon: int) -> Samples:
        n, m = len(self.states), len(self.inputs)
        rows = sliding_window_view(self.values, horizon + 1, axis=0)[first_rows].transpose(0, 2, 1)
        rows.flags.writeable = False
        stretch = np.searchsorted(self.starts, first_rows, side="right") - 1
        return Samples(rows[:, :, :n], rows[:, :-1, n : n + m], self.runs[stretch])
