"""One step's program: a sum of convex, piecewise linear functions of the plan's rows and moves.

The Pyomo LP and the tables for C are both written from it. Signals are in spreads about their logged means, each row
is divided by its largest slope, and the cost by its steepest term's.
"""

from dataclasses import dataclass, field

import numpy as np

from ...solvers.matrix import Matrices
from ...support.arrays import Array, Indices
from .blocks import Blocks


@dataclass(frozen=True, eq=False)
class Shape:
    """A convex, piecewise linear function, less a constant. An infinite slope is a wall."""

    kinks: Array
    slopes: Array  # one more than there are kinks

    @classmethod
    def symmetric(cls, edges: Array, slopes: Array) -> "Shape":
        """Of a value's size, with a slope from each edge on. The first edge is 0."""
        return cls(np.concatenate([-edges[:0:-1], edges]), np.concatenate([-slopes[::-1], slopes]))

    @property
    def pivot(self) -> float:
        """The middle kink, from which the LP counts the parts of a value."""
        return float(self.kinks[len(self.kinks) // 2])

    def parts(self, side: int) -> list[tuple[float, float]]:
        """Above the pivot, or with a side of -1 below it: each part's width, and what a unit of it costs."""
        middle = len(self.kinks) // 2
        kinks = self.kinks[middle:] if side > 0 else -self.kinks[middle::-1]
        prices = self.slopes[middle + 1 :] if side > 0 else -self.slopes[middle::-1]
        widths = np.diff(kinks, append=np.inf)
        return [(width, price) for width, price in zip(widths.tolist(), prices.tolist(), strict=True) if price < np.inf]


@dataclass(frozen=True, eq=False)
class StepProgram:
    equations: Array  # on x_1 ... x_T, in the user's units: the LP's dynamics are these times x = free + forced u
    moves: tuple[Shape, ...]  # for each input of each block
    rows: Indices  # the task's rows that a plan can change, but for its prices
    row_sizes: Array
    shapes: tuple[Shape, ...]  # for each of those. A limit's two kinks are at 0, and its back-off lowers the first
    cost_unit: float
    blocks: Blocks


@dataclass(frozen=True, eq=False)
class PlanLP:
    """The Pyomo model of a plan as matrices, and where its parts stand. A column is -1 where no row reads it."""

    matrices: Matrices
    fixed: Indices  # the column of each number that changes from step to step
    signals: Indices  # of each of its blocks' entries
    moves: Indices  # of each part of a move
    excesses: Indices  # of each amount by which a limit gives way
    parts: Indices = field(default_factory=lambda: np.zeros((2, 0), dtype=np.intp))  # of each term: columns, and rows
    solver: str = "highs"
    scripted: bool = False  # whether it holds the user's own rows
    has_parameters: bool = False  # and whether those read mutable parameters


@dataclass(frozen=True, eq=False)
class NearestLP:
    """The Pyomo model of the nearest input that the hard limits allow, as matrices."""

    matrices: Matrices
    inputs: Indices
    fixed: Indices  # the wanted inputs, and then the rows' offsets
    distances: Indices  # [above or below, input]
    scripted: Array | None = (
        None  # the user's rows on this step's inputs alone, after the task's: slopes, and an offset
    )
