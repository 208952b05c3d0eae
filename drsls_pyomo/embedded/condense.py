"""A plan's compiled LP with its states substituted out: a sum of convex, piecewise linear terms in the inputs.

Each row of the LP ties an affine function of the plan to some slack columns. Their widths are that term's kinks, and
their costs its slopes.
"""

from dataclasses import dataclass

import numpy as np

from ..loop.design import LoopDesign
from ..core.task import HARD, LIMIT, PRICE
from ..support.arrays import Array, Indices

_NO_ROW = -1


@dataclass(frozen=True, eq=False)
class Term:
    on_inputs: Array  # in spreads about their logged means
    row: int  # of the task
    kinks: Array
    slopes: Array  # one more than there are kinks. A limit's are the prices of its margin and of itself
    charges: Array  # what a unit of the charge on moves adds to each


class Condensed:
    def __init__(self, design: LoopDesign) -> None:
        self._design, lp, self._states = design, design.lp, design.n * design.horizon
        self._lp, matrices = lp, lp.matrices
        self._matrix = np.zeros((len(matrices.row_starts), len(matrices.cost)))
        self._matrix[matrices.rows, matrices.columns] = matrices.values
        self._is_slack = ~np.isin(np.arange(len(matrices.cost)), np.append(lp.fixed, lp.signals))
        self._charges = np.zeros(len(matrices.cost))
        self._charges[lp.moves] = lp.move_prices
        dynamics = self._matrix[self._reading(lp.fixed[: self._states])][:, lp.signals]
        states = -np.linalg.solve(*np.split(dynamics, [self._states], axis=1))
        # The LP's matrix is sparse, but its inverse leaves round-off where an input cannot yet have acted.
        can_act = design.model.steering(design.horizon)[design.n :] != 0
        self._signals = np.vstack([states, np.eye(states.shape[1])]) * can_act
        self.units = design.baseline.spread[design.signals.channels][design.n :]

    def _reading(self, columns: Indices) -> Indices:
        """The rows of the LP that read any of those columns."""
        return np.flatnonzero(self._matrix[:, columns].any(axis=1))

    def _sides(self, row: Array) -> list[Indices]:
        """The slack columns that take up a negative value and a positive one, each from the cheapest on."""
        sides = (np.flatnonzero(self._is_slack & (row * sign > 0)) for sign in (1, -1))
        return [side[np.argsort(self._lp.matrices.cost[side], kind="stable")] for side in sides]

    def _two_sided(self, row: Array, number: int) -> Term:
        matrices, (below, above) = self._lp.matrices, self._sides(row)
        kinks = np.concatenate([-matrices.upper[below].cumsum()[::-1], [0], matrices.upper[above].cumsum()])
        slopes, charges = (
            np.concatenate([[-end], -costs[below][::-1], costs[above], [end]])
            for costs, end in ((matrices.cost, np.inf), (self._charges, 0))
        )
        inner = slice(1, -1) if np.isinf(kinks[0]) else slice(None)  # a wall at infinity is none
        return Term(row[self._lp.signals] @ self._signals, number, kinks[inner], slopes[inner], charges[inner])

    def _moves(self) -> list[Term]:
        """Theirs are the rows that read neither the known side of the dynamics nor an offset."""
        others = self._reading(self._lp.fixed[: self._states + len(self._lp.rows)])
        rows, inputs = np.delete(self._matrix, others, axis=0), self._lp.signals[self._states :]
        return [self._two_sided(row / row[own], _NO_ROW) for row, own in zip(rows, inputs, strict=True)]

    def _held(self, place: int, number: int) -> Term:
        offset, role = self._lp.fixed[self._states + place], self._design.rows.roles[number]
        rows = [row / row[offset] for row in self._matrix[self._reading(np.array([offset]))]]
        if role not in (HARD, LIMIT):
            return self._two_sided(rows[0], number)
        rows.sort(key=lambda row: -np.count_nonzero(row))  # the one with the margin first
        prices = [0, np.inf] if role == HARD else [self._lp.matrices.cost[self._sides(row)[1][0]] for row in rows]
        return Term(rows[0][self._lp.signals] @ self._signals, number, np.zeros(1), np.array(prices), np.zeros(2))

    def _priced(self, number: int) -> Term:
        slopes = self._design.rows.slopes[number, self._design.n :] * self.units
        size = np.abs(slopes).max()
        return Term(
            slopes / size @ self._signals, number, np.zeros(0), np.array([size / self._lp.cost_unit]), np.zeros(1)
        )

    def terms(self) -> list[Term]:
        """The moves, the inputs themselves, and the task's rows."""
        identity, priced = np.eye(self._signals.shape[1]), np.flatnonzero(self._design.rows.roles == PRICE)
        return [
            *self._moves(),
            *(Term(own, _NO_ROW, np.zeros(0), np.zeros(1), np.zeros(1)) for own in identity),
            *(self._held(*pair) for pair in enumerate(self._lp.rows.tolist())),
            *map(self._priced, priced.tolist()),
        ]
