"""Logged data as unbroken stretches of equally spaced rows, and the windows cut from them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..core.curves import Curves
from ..core.dynamics import Dynamics
from ..errors import InputError
from ..support.arrays import Array, Indices, Mask, as_array, as_count, frozen, places_within, stack
from .columns import Named

_CHUNK_ROWS = 16_384  # long logs are gone through in pieces that fit the processor's cache
_NAMED_ROWS = 20


@dataclass(frozen=True, eq=False)
class Samples:
    """Windows of T steps: `states` is N x (T+1) x n, `inputs` is N x T x m, `runs` says whose they are."""

    states: Array
    inputs: Array
    runs: Indices
    past: Array | None = None  # the steps before each window that a model with lags reads: N x depth x (n+m)
    rows: Indices | None = None  # where each window starts in the log
    # Where w was drawn and no run was logged: w, and each column's rough size. The runs are then all zeros, on which a
    # model's error has no effect, so every bound holds as it is written.
    noise: Array | None = None
    sizes: Array | None = None

    def __len__(self) -> int:
        return len(self.states)

    @property
    def y(self) -> Array:
        return stack(self.states, self.inputs)

    def take(self, which: Any) -> "Samples":
        past, rows, noise = (None if part is None else part[which] for part in (self.past, self.rows, self.noise))
        states = frozen(self.states[which])
        inputs = frozen(self.inputs[which])
        return Samples(states, inputs, self.runs[which], past, rows, noise, self.sizes)

    def first_steps(self, steps: int) -> "Samples":
        noise = None if self.noise is None else self.noise[:, :steps]
        return replace(self, states=self.states[:, : steps + 1], inputs=self.inputs[:, :steps], noise=noise)

    def scaled(self, scale: Array) -> "Samples":
        n = self.states.shape[2]
        past, sizes = (None if part is None else part / scale for part in (self.past, self.sizes))
        states = frozen(self.states / scale[:n])
        inputs = frozen(self.inputs / scale[n:])
        noise = None if self.noise is None else self.noise / scale[:n]
        return replace(self, states=states, inputs=inputs, past=past, noise=noise, sizes=sizes)

    def straight(self, curves: Curves) -> "Samples":
        past = None if self.past is None else curves.straight(self.past)
        n = self.states.shape[2]
        return replace(self, states=curves.straight(self.states), inputs=curves.straight(self.inputs, n), past=past)

    @property
    def run(self) -> Array:
        """The windows with their pasts, as `Dynamics` takes them."""
        steps = np.concatenate([self.states, np.pad(self.inputs, ((0, 0), (0, 1), (0, 0)))], axis=2)
        return (steps if self.past is None else np.concatenate([self.past, steps], axis=1)).transpose(1, 2, 0)

    def residuals_under(self, model: Dynamics) -> Array:
        """w, as N x T x n."""
        return model.residuals(self.run).transpose(2, 0, 1) if self.noise is None else self.noise

    @property
    def typical(self) -> Array:
        """Runs of the size that y has: the logged ones, or where there are none, one on each side of 0."""
        if self.sizes is None:
            return self.y
        n = self.states.shape[2]
        sides = np.array([-1.0, 1.0])[:, None, None]
        return stack(sides * (self.states[0] + self.sizes[:n]), sides * (self.inputs[0] + self.sizes[n:]))

    def spreads(self) -> tuple[Array, Array]:
        """How much each state and each input varies; its size, or 1, where it does not."""
        if self.sizes is not None:
            return self.sizes[: self.states.shape[2]], self.sizes[self.states.shape[2] :]

        def spread(values: Array) -> Array:
            std = values.std(axis=(0, 1))
            size = np.abs(values).max(axis=(0, 1))
            return np.where(std > 1e-9 * size, std, np.where(size > 0, size, 1.0))

        return spread(self.states), spread(self.inputs)

    def residuals(self, A: Array, B: Array) -> Array:
        """w_k = x_{k+1} - A x_k - B u_k, as N x T x n."""
        return self.residuals_under(Dynamics(np.asarray(A), np.asarray(B)))


@dataclass(frozen=True, eq=False)
class Origins:
    """Where each row was read, for messages."""

    labels: tuple[str, ...]  # such as "log.csv, line"
    label: Indices
    lines: Indices

    def take(self, rows: Any) -> "Origins":
        return Origins(self.labels, self.label[rows], self.lines[rows])

    def describe(self) -> str:
        shown = self.take(slice(_NAMED_ROWS))
        places = (
            f"{self.labels[label]} " + ", ".join(map(str, shown.lines[shown.label == label]))
            for label in np.unique(shown.label)
        )
        return "; ".join(places) + (", ..." if len(self.lines) > _NAMED_ROWS else "")


@dataclass(frozen=True, eq=False)
class Trajectories(Named):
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
    step: float | None = None  # the time between rows, where the log has a clock
    thinning: int = 1  # how many logged rows each row stands for
    origins: Origins | None = None
    in_seconds: bool = False  # whether `step` is; otherwise it is in the time column's own unit
    set_points: Array | None = None  # [row, state]: what the plant's own controller aimed at, or NaN
    source: "Trajectories | None" = None  # the rows before downsampling
    keys: dict[str, Any] = field(default_factory=dict)  # of `read_logs`, with which another log is read alike
    times: Array | None = None  # of each row, where the log has a clock

    def __repr__(self) -> str:
        measured = f", disturbances={list(self.disturbances)}" * bool(self.disturbances)
        return (
            f"<Trajectories: {len(self.values)} rows in {len(self.runs)} stretch(es), "
            f"outputs={list(self.states)}, inputs={list(self.inputs)}{measured}>"
        )

    def __post_init__(self) -> None:
        self.values.flags.writeable = False
        names = self.columns
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"the column {repeated[0]!r} is listed twice among states, inputs and disturbances")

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

        Example:
            >>> drsls.Trajectories.from_arrays([[0.0], [0.5], [0.7]], [[1.0], [0.9]]).columns
            ('x1', 'u1')
        """
        try:
            if np.ndim(states[0]) == 1:
                states = [states]
                inputs = [inputs]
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
            n = x.shape[1]
            m = u.shape[1]
            blocks.append(np.hstack([x, np.vstack([u, np.full(m, np.nan)])]))
        names = []
        for given, count, letter in ((state_names, n or 0, "x"), (input_names, m or 0, "u")):
            if given is not None and len(given) != count:
                raise InputError(f"{len(given)} names were given for {count} columns: {list(given)}")
            names.append(tuple(f"{letter}{i + 1}" for i in range(count)) if given is None else tuple(given))
        starts = np.cumsum([0, *map(len, blocks)])
        return cls(np.vstack(blocks), starts, np.arange(len(blocks)), names[0], names[1])

    @classmethod
    def from_rows(
        cls, rows: Array, outputs: Sequence[str], inputs: Sequence[str], disturbances: Sequence[str] = ()
    ) -> "Trajectories":
        """From one table with a column for each name. A row with a NaN splits it."""
        kept = np.flatnonzero(np.isfinite(rows).all(axis=1))
        starts = np.append(np.flatnonzero(np.diff(kept, prepend=-2) > 1), len(kept))
        if len(kept) <= len(starts):
            raise InputError("there are no two whole rows in a row")
        return cls(rows[kept], starts, np.arange(len(starts) - 1), tuple(outputs), tuple(inputs), tuple(disturbances))

    @property
    def layout(self) -> dict[str, Any]:
        reading = json.dumps(self.keys | {"downsample": self.thinning})
        return super().layout | {"step": self.step, "in_seconds": self.in_seconds, "log_keys": reading}

    @property
    def raw(self) -> "Trajectories":
        """Every logged row, whatever the downsampling."""
        return self.source or self

    @property
    def lengths(self) -> Indices:
        return np.diff(self.starts)

    @property
    def typical_length(self) -> int:
        """That of the stretch in which the middle row lies: many short scraps do not count."""
        lengths = np.sort(self.lengths)
        return int(lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)])

    def transitions(self, depth: int = 0) -> Indices:
        """The rows that have a next row, and `depth` earlier ones."""
        return np.flatnonzero(self.usable(depth))

    def usable(self, depth: int) -> Mask:
        """The same, as a mask."""
        mask = self.leads_on.copy()
        for early in range(depth):
            mask[self.starts[:-1][self.lengths > early] + early] = False
        return mask

    def realigned(self, inputs: Sequence[int]) -> "Trajectories":
        """With those inputs moved up a row: they were logged beside the outputs that they led to."""
        if self.thinning > 1:
            return self.raw.realigned(inputs).downsampled(self.thinning)
        columns = len(self.states) + np.array(inputs)
        values = self.values.copy()
        values[:-1, columns] = self.values[1:, columns]
        lasts = self.starts[1:] - 1
        values[np.ix_(lasts, columns)] = np.nan
        # A last row without those inputs does not show what led to it.
        blind = np.isnan(self.values[np.ix_(lasts, columns)]).any(axis=1) & (self.lengths > 1)
        starts = np.concatenate([[0], np.cumsum(self.lengths - blind)])
        note = [f"{blind.sum()} last row(s) lack the input that led to them, and were left out"] * int(blind.any())
        kept = np.delete(np.arange(len(values)), lasts[blind])
        return self._at(kept, values=values[kept], starts=starts, notes=(*self.notes, *note))

    def _at(self, rows: Indices, **changes: Any) -> "Trajectories":
        """With all that goes by row taken at those rows."""
        by_row = {name: getattr(self, name) for name in ("values", "set_points", "times")}
        taken = {name: None if table is None else table[rows] for name, table in by_row.items()}
        return replace(self, **{**taken, "origins": self._from(rows), "source": None, **changes})

    def only(self, chosen: Mask) -> "Trajectories":
        """Those rows, with the stretches split wherever one is left out."""
        kept = np.flatnonzero(chosen)
        begins = np.append(True, ~chosen[:-1] | ~self.leads_on[:-1])
        starts = np.append(np.flatnonzero(begins[kept]), len(kept))
        return self._at(kept, starts=starts, runs=np.repeat(self.runs, self.lengths)[kept[starts[:-1]]])

    def excerpt(self, most: int, parts: int, liveliest: bool = False) -> "Trajectories":
        """At most so many rows, in that many parts: from all over the log, or where the inputs move most."""
        if len(self.values) <= most:
            return self
        size = most // parts
        n = len(self.states)
        count = len(self.values) // size
        chosen: Any = np.linspace(0, count - 1, parts).round()
        if liveliest:
            inputs = self.values[: count * size, n : n + len(self.inputs)].reshape(count, size, -1)
            motion = np.nanstd(inputs, axis=1)
            chosen = np.argsort(-np.sqrt(motion / np.maximum(motion.max(axis=0), 1e-300)).sum(axis=1))[:parts]
        return self.only(np.isin(np.arange(len(self.values)) // size, chosen))

    def _from(self, rows: Indices) -> Origins:
        return self.origins.take(rows) if self.origins else Origins(("row",), 0 * rows, rows + 1)

    def without(self, cells: Mask, reason: str) -> "Trajectories":
        """Split at the rows of those cells, indexed [row, column], with a note that names them."""
        if not cells.any():
            return self
        notes = []
        for name, marked in zip(self.columns, cells.T, strict=False):
            if len(rows := np.flatnonzero(marked)):
                notes.append(f"{len(rows)} reading(s) of {name!r} ({self._from(rows).describe()}) {reason}")
        dropped = np.asarray(cells.any(axis=1))
        if not (~dropped[:-1] & ~dropped[1:] & self.leads_on[:-1]).any():
            raise InputError(f"no two rows in a row are left of the log: {'; '.join(notes)}")
        return replace(self.only(~dropped), notes=(*self.notes, *notes))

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
        count = self.leads_on.sum()
        origin = self.values[self.leads_on.argmax()]
        sums = np.zeros((2, len(origin)))
        for part in parts:
            shifted = self.values[part].T - origin[:, None]
            shifted[:, ~self.leads_on[part]] = 0
            sums += shifted.sum(axis=1), np.einsum("ct,ct->c", shifted, shifted)
        mean = origin + sums[0] / count
        std = np.sqrt(np.maximum(sums[1] / count - (sums[0] / count) ** 2, 0))
        constant = std <= 1e-12 * np.abs(mean)
        return mean, np.where(constant, np.maximum(np.abs(mean), 1.0), std), constant

    def _spaced(self, counts: Indices, step: int) -> Indices:
        """The first `counts[j]` of every `step`-th row of each stretch j."""
        within = places_within(counts)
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
        step = None if self.step is None else self.step * factor
        thinned = {"step": step, "thinning": self.thinning * factor, "source": self.raw}
        return self._at(kept, values=values, starts=starts, **thinned)

    def window_starts(self, horizon: int, stride: int, depth: int = 0) -> tuple[Indices, list[str]]:
        """The first row of each window of horizon + 1 rows, and notes on the rows that no window covers.

        The first `depth` rows of each stretch are only the past of its first window.
        """
        lengths = self.lengths - depth
        counts = np.maximum((lengths - 1 - horizon) // stride + 1, 0)
        if not counts.any():
            raise InputError(
                f"the runs are too short: horizon = {horizon} needs {horizon + 1 + depth} unbroken rows"
                f"{' with these lags and delays' if depth else ''}, and the longest stretch has "
                f"{self.lengths.max()}. " + "; ".join(self.notes)
            )
        notes = []
        if short := int((counts == 0).sum()):
            notes.append(f"{short} stretch(es) are shorter than {horizon + 1 + depth} rows and give no sample")
        covered = (counts - 1) * min(stride, horizon + 1) + horizon + 1
        if spare := int((lengths - covered)[counts > 0].sum()):
            notes.append(f"{spare} row(s) lie after or between the windows and are in no sample")
        return self._spaced(counts, stride) + depth, notes

    def windows(self, first_rows: Indices, horizon: int, depth: int = 0) -> Samples:
        n = len(self.states)
        m = len(self.inputs)
        rows = sliding_window_view(self.values, horizon + 1, axis=0)[first_rows].transpose(0, 2, 1)
        rows.flags.writeable = False
        stretch = np.searchsorted(self.starts, first_rows, side="right") - 1
        past = self.values[np.maximum(first_rows[:, None] + np.arange(-depth, 0), 0), : n + m] if depth else None
        return Samples(rows[:, :, :n], rows[:, :-1, n : n + m], self.runs[stretch], past, first_rows)
