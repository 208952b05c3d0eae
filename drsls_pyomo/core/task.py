"""The task, stage by stage: each cost term and each limit as an affine row that knows what it is.

A row's value is  slopes . y + on_before . u_{-1} + offset,  with y less the reference if the row follows one.
`solve` and its bounds take the rows as a `Cost` and `Risk`s. A loop keeps them, and moves their offsets as it runs.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..support.arrays import Array, Indices, Mask, frozen
from .actuators import Actuators, InputRules
from .terms import Cost, Risk, Signals, summed_cost

# A row's role. The cost is the sum of the terms' sizes, the largest piece, and each price times its row.
TERM = "term"
PIECE = "piece"
PRICE = "price"
HARD, LIMIT = "hard", "limit"  # at most 0: always, or as a CVaR
TRACKING, SIDED = ("Q", "R"), "above or below"  # the keys of the terms that measure from the reference
SEVERAL = -1  # the column of a row that reads more than one
SIGNS = {"upper": 1, "lower": -1, "at_most": 1, "at_least": -1}  # such a row is sign x (value - level)
SIDE_PAIRS = (("lower", "upper"), ("at_least", "at_most"))
# Where a square is exact, as shares of its range. Between two of these it is at most 4 % too high.
SQUARE_KNOTS = np.concatenate([[0.0], 1.5 ** np.arange(-12.0, 1)])
SQUARE_NOTE = (
    "the cost is not the exact square of each term of Q and R: it joins the square's points at its range times "
    "0, 1.5^-12, 1.5^-11 ... 1 by straight lines, which lie above the square, and follows its tangent beyond the range"
)


def square_slopes(knots: Array) -> Array:
    """Of a square with a range of 1, from each knot on."""
    return np.append(knots[:-1] + knots[1:], 2.0)


@dataclass(frozen=True)
class Limit:
    """One CVaR limit, on the largest of its rows."""

    name: str
    table: str  # the name of its [[constraints]] table; empty for an actuator's
    beta: float
    priority: int = 0
    is_hard: bool = False  # on outputs that no disturbance reaches: every run has to keep it, and its beta is 1


@dataclass(frozen=True, eq=False)
class Rows:
    """Each field has one entry for each row."""

    slopes: Array
    on_before: Array
    offsets: Array
    roles: NDArray[np.str_]
    keys: NDArray[np.str_]  # in the problem file, such as Q, move, upper or at_most
    tables: NDArray[np.str_]
    owners: Indices  # the number of its CVaR limit, or -1
    columns: Indices  # among the states and inputs
    stages: Indices  # the last that it reads. Stage k is u_k and the x_{k+1} that follows it; x_0 is stage -1
    follows: Mask  # whether it measures from the reference
    prices: Array
    ranges: Array  # up to which a term is squared, or 0

    @classmethod
    def of(cls, signals: Signals, role: str, key: str, slopes: Array, offsets: Any = 0.0, **known: Any) -> "Rows":
        """Rows of one kind. `known` sets further fields, with one value or with one for each row."""
        count = len(slopes)
        reads = slopes != 0
        first = np.where(reads, signals.channels, signals.n + signals.m).min(axis=1)
        last = np.where(reads, signals.channels, 0).max(axis=1)
        fields = {
            "offsets": np.asarray(offsets, dtype=float),
            "roles": role,
            "keys": key,
            "tables": "",
            "owners": -1,
            "columns": np.where(first == last, first, SEVERAL),
            "stages": np.where(reads, signals.stages, -1).max(axis=1),
            "follows": False,
            "prices": 0.0,
            "ranges": 0.0,
        }
        on_before = known.pop("on_before", np.zeros((count, signals.m)))
        return cls(slopes, on_before, **{name: np.full(count, value) for name, value in (fields | known).items()})

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in dataclasses.fields(cls)))

    def __len__(self) -> int:
        return len(self.offsets)

    @property
    def table_names(self) -> list[str]:
        return [str(table) for table in dict.fromkeys(self.tables) if table]

    def priced(self, names: Sequence[str]) -> dict[str, Indices]:
        """The rows of each column's price. `names` are the outputs' and the inputs'."""
        is_price = self.keys == "price"
        return {
            names[column]: np.flatnonzero(is_price & (self.columns == column))
            for column in np.unique(self.columns[is_price])
        }

    def limited(self, limits: Sequence["Limit"], names: Sequence[str]) -> dict[str, dict[str, dict[str, Indices]]]:
        """The rows of each limit and each table of them, by side and column."""
        named = {limit.name: self.owners == number for number, limit in enumerate(limits) if limit.table}
        named |= {table: self.tables == table for table in self.table_names}
        found: dict[str, dict[str, dict[str, Indices]]] = {name: {} for name in named}
        for name, own in named.items():
            for side in SIGNS:
                chosen = own & (self.keys == side)
                for column in np.unique(self.columns[chosen]):
                    label = names[column] if side in SIDE_PAIRS[0] else "the weighted sum"
                    found[name].setdefault(side, {})[label] = np.flatnonzero(chosen & (self.columns == column))
        return found

    def take(self, kept: Mask | Indices | slice) -> "Rows":
        return Rows(*(getattr(self, field.name)[kept] for field in dataclasses.fields(self)))

    @cached_property
    def in_cost(self) -> Mask:
        return np.isin(self.roles, (TERM, PIECE, PRICE))

    @property
    def of_actuators(self) -> Mask:
        """The CVaR limits that stand for the actuators under a proof."""
        return np.asarray((self.roles == LIMIT) & (self.tables == ""))

    @property
    def last_places(self) -> Indices:
        """The last entry of y that each row reads."""
        return np.asarray(self.slopes.shape[1] - 1 - (self.slopes[:, ::-1] != 0).argmax(axis=1))

    @property
    def leads(self) -> Array:
        """Each row's slope there. Its sign tells an upper limit on a column from a lower one."""
        return np.asarray(self.slopes[np.arange(len(self)), self.last_places])

    @property
    def steepest(self) -> Array:
        """The most that a unit of each term adds to the cost."""
        return np.where(self.ranges > 0, 2 * self.ranges, 1.0)

    @cached_property
    def on_reference(self) -> Array:
        return np.asarray(self.slopes * self.follows[:, None])

    def constants(self, before: Array, reference: Array, offsets: Array | None = None) -> Array:
        """The part of each value that y does not change. Leading indices are runs."""
        offsets = self.offsets if offsets is None else offsets
        return np.asarray(offsets + before @ self.on_before.T - reference @ self.on_reference.T)

    def cost(self, values: Array, prices: Array | None = None, slack: Array | float = 0.0) -> Array:
        """From each row's value, along the last axis; at its worst, if each may be off by its `slack`."""
        prices = self.prices if prices is None else prices
        sizes = np.abs(values) + slack
        if (squared := self.ranges > 0).any():
            shares = sizes[..., squared] / self.ranges[squared]
            within = np.interp(shares, SQUARE_KNOTS, SQUARE_KNOTS**2)
            sizes[..., squared] = self.ranges[squared] ** 2 * (within + 2 * np.maximum(shares - 1, 0))
        bill = (prices * values + np.abs(prices) * slack)[..., self.roles == PRICE].sum(axis=-1)
        return np.asarray(
            summed_cost(sizes[..., self.roles == TERM], (values + slack)[..., self.roles == PIECE]) + bill
        )


@dataclass(frozen=True, eq=False)
class Task:
    """What is wanted of a plant over a horizon. It holds no data and no model."""

    signals: Signals
    rows: Rows  # the cost's, the hard limits', and then each CVaR limit's in turn
    limits: tuple[Limit, ...]
    reference: Array  # x_ref and u_ref, laid out as y
    actuators: Actuators
    input_rules: InputRules

    def _known(self, before: Array | None) -> Rows:
        """With all constants in the offsets. Where the input before is not known, no row that reads it counts."""
        rows = self.rows.take(np.flatnonzero(~self.rows.on_before.any(axis=1))) if before is None else self.rows
        before = np.zeros(rows.on_before.shape[1]) if before is None else before
        return dataclasses.replace(rows, offsets=rows.constants(before, self.reference))

    def cost(self, before: Array | None) -> Cost:
        rows = self._known(before)
        terms, pieces, priced = (rows.take(rows.roles == role) for role in (TERM, PIECE, PRICE))
        W, r, constant = _as_sizes(terms)
        a = pieces.slopes
        b = pieces.offsets
        if not len(a) and (len(priced) or constant):
            a = np.zeros((1, W.shape[1]))
            b = np.zeros(1)
        return Cost(
            frozen(W),
            frozen(r),
            frozen(a + priced.prices @ priced.slopes),
            frozen(b + constant + priced.prices @ priced.offsets),
        )

    def risks(self, before: Array | None) -> tuple[Risk, ...]:
        rows = self._known(before)
        owned = [(limit, rows.take(rows.owners == number)) for number, limit in enumerate(self.limits)]
        return tuple(
            Risk(limit.name, limit.beta, frozen(own.slopes), frozen(own.offsets), limit.table, tuple(own.keys.tolist()))
            for limit, own in owned
            if len(own)
        )


def _as_sizes(terms: Rows) -> tuple[Array, Array, float]:
    """(W, r, constant), so that the terms add up to ||W y - r||_1 + constant. A square has a kink at each knot."""
    plain = terms.take(terms.ranges == 0)
    squared = terms.take(terms.ranges > 0)
    bends = np.diff(square_slopes(SQUARE_KNOTS), prepend=0)
    shares = np.concatenate([SQUARE_KNOTS, -SQUARE_KNOTS[1:]])
    kinks = np.outer(squared.ranges, shares)
    weights = np.outer(squared.ranges, np.concatenate([bends[:1], bends[1:] / 2, bends[1:] / 2]))
    W = (weights[:, :, None] * squared.slopes[:, None]).reshape(-1, terms.slopes.shape[1])
    r = (weights * (kinks - squared.offsets[:, None])).ravel()
    return np.vstack([plain.slopes, W]), np.concatenate([-plain.offsets, r]), -float((weights * np.abs(kinks)).sum())
