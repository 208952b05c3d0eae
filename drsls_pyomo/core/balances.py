"""Exact equations: each flow within a step, and each output's next value.

The columns are the outputs, the inputs, the flows and the disturbances, in that order. A run is indexed
[scenario, step, column]: a step holds the outputs at its start, and all else during it. It begins `depth` steps before
the present one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

from ..support.arrays import Array, Indices, Mask

EQUAL, LEAST, MOST = 0, -1, 1  # whether a column is its one piece, or the least or the most of several


@dataclass(frozen=True, eq=False)
class Balances:
    """A piece is linear: its constant, plus its taps on the present step and those before it."""

    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    flows: tuple[str, ...]
    disturbances: tuple[str, ...]
    taps: Array  # [piece, steps back, column]
    constants: Array
    owners: Indices  # the column that each piece defines
    senses: Indices
    bills: Indices  # rows of three columns: a flow, to which is added a disturbance times another flow
    bill_factors: Array  # and times these

    @property
    def columns(self) -> tuple[str, ...]:
        return self.outputs + self.inputs + self.flows + self.disturbances

    @property
    def n(self) -> int:
        return len(self.outputs)

    @property
    def m(self) -> int:
        return len(self.inputs)

    @property
    def channels(self) -> int:
        """How many columns a plan settles: all but the disturbances."""
        return self.n + self.m + len(self.flows)

    @property
    def depth(self) -> int:
        """At least 1, so that a run holds the input before."""
        return self.taps.shape[1] - 1

    @property
    def input_columns(self) -> slice:
        return slice(self.n, self.n + self.m)

    @cached_property
    def kinked(self) -> Indices:
        """The flows that are a min or a max."""
        return np.unique(self.owners[self.senses != EQUAL])

    @cached_property
    def leads(self) -> Indices:
        """For each input, after how many steps it arrives: the longest lag at which it is read."""
        is_read = self.taps[:, :, self.input_columns].any(axis=0)
        return np.asarray((is_read * np.arange(self.depth + 1)[:, None]).max(axis=0))

    @cached_property
    def delays(self) -> Array:
        """[column, column]: the fewest steps after which the first changes the second.

        An output changes at a step's end.
        """
        lags = np.where(self.taps != 0, np.arange(self.depth + 1)[:, None], np.inf).min(axis=1)
        lags[:, : self.n] += 1
        links = np.full((len(self.columns),) * 2, np.inf)
        np.minimum.at(links, self.owners, lags)
        links[self.bills[:, :1], self.bills[:, 1:]] = 0
        return np.asarray(shortest_path(csgraph_from_dense(links.T, null_value=np.inf)))

    @cached_property
    def _on_window(self) -> Array:
        """[the last depth + 1 steps laid end to end, piece]."""
        return np.ascontiguousarray(self.taps[:, ::-1].reshape(len(self.taps), -1).T)

    @cached_property
    def _pieces_of(self) -> dict[int, slice]:
        """The pieces stand in the order of their owners."""
        owners, firsts, counts = np.unique(self.owners, return_index=True, return_counts=True)
        return {
            int(owner): slice(first, first + count) for owner, first, count in zip(owners, firsts, counts, strict=True)
        }

    def constants_with(self, late: Array) -> Array:
        """[step, piece], where `late` [step, input] arrives on top of what the run's own inputs bring."""
        return np.asarray(self.constants + late @ self.taps[:, self.leads, self.n + np.arange(self.m)].T)

    def laid_out(self, past: Array, inputs: Array | float, disturbances: Array) -> Array:
        """A run that has yet to be rolled. `past` ends with the present step, of which only the outputs count."""
        count, steps, _ = disturbances.shape
        run = np.zeros((count, self.depth + steps + 1, len(self.columns)))
        run[:, : self.depth] = past[:-1]
        run[:, self.depth, : self.n] = past[-1, : self.n]
        run[:, self.depth : -1, self.input_columns] = inputs
        run[:, self.depth : -1, self.channels :] = disturbances
        return run

    def pieces_along(self, run: Array, late: Array) -> Array:
        """Each piece's value at each step of a run, as that stands: [scenario, step, piece]."""
        steps = run.shape[1] - self.depth - 1
        windows = np.concatenate([run[:, first : first + steps] for first in range(self.depth + 1)], axis=2)
        return np.asarray(windows @ self._on_window + self.constants_with(late))

    def roll(self, past: Array, inputs: Array | float, disturbances: Array, late: Array) -> Array:
        """The run from the present step on. Its last step holds only the outputs."""
        run = self.laid_out(past, inputs, disturbances)
        for k, constants in enumerate(self.constants_with(late[: disturbances.shape[1]])):
            self.advance(run, k, constants)
        return run[:, self.depth :]

    def advance(self, run: Array, k: int, constants: Array) -> None:
        """Fill in the flows of step k from the present, and the outputs after it."""
        window = run[:, k : k + self.depth + 1].reshape(len(run), -1)  # a view
        now = run[:, k + self.depth]
        for flow in range(self.n + self.m, self.channels):
            own = self._pieces_of[flow]
            pieces = window @ self._on_window[:, own] + constants[own]
            now[:, flow] = pieces.min(axis=1) if self.senses[own.start] == LEAST else pieces.max(axis=1)
        for (flow, price, amount), factor in zip(self.bills, self.bill_factors, strict=True):
            now[:, flow] += factor * now[:, price] * now[:, amount]
        run[:, k + self.depth + 1, : self.n] = window @ self._on_window[:, : self.n] + constants[: self.n]

    def holding_flows(self, outputs: Array, disturbances: Array) -> Array:
        """The step that best holds those outputs under those disturbances, with a value for every column.

        A min or a max takes the piece that reads the fewest outputs and inputs, as sales take the demand.
        """
        at_rest = self.taps.sum(axis=1)
        reads = np.count_nonzero(at_rest[:, : self.n + self.m], axis=1)
        chosen = [own.start + reads[own].argmin() for own in self._pieces_of.values()]
        equations = at_rest[chosen] - np.eye(len(self.columns))[self.owners[chosen]]
        row = np.concatenate([outputs, np.zeros(self.channels - self.n), disturbances])
        free = slice(self.n, self.channels)
        row[free] = np.linalg.lstsq(equations[:, free], -equations @ row - self.constants[chosen])[0]
        return row

    def take(self, kept: Mask) -> "Balances":
        """Those columns, which must read no others."""
        place = np.cumsum(kept) - 1
        own = kept[self.owners]
        outputs, inputs, flows, disturbances = (
            tuple(name for name in names if kept[self.columns.index(name)])
            for names in (self.outputs, self.inputs, self.flows, self.disturbances)
        )
        return Balances(
            outputs,
            inputs,
            flows,
            disturbances,
            self.taps[own][:, :, kept],
            self.constants[own],
            place[self.owners[own]],
            self.senses[own],
            place[self.bills[kept[self.bills[:, 0]]]],
            self.bill_factors[kept[self.bills[:, 0]]],
        )
