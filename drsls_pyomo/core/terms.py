"""The cost and the limits as matrices over y = (x_0 ... x_T, u_0 ... u_{T-1}), as the paper's LP takes them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..support.arrays import Array, Indices


def summed_cost(sizes: Array, pieces: Array) -> Array:
    """The sum of the terms' sizes and the largest piece, along the last axis."""
    return np.asarray(sizes.sum(axis=-1) + (pieces.max(axis=-1) if pieces.shape[-1] else 0))


@dataclass(frozen=True, eq=False)
class Cost:
    """h(y) = ||W y - r||_1 + max_j (a_j y + b_j). Either part may have no rows."""

    W: Array
    r: Array
    a: Array
    b: Array

    def __call__(self, y: Array) -> Array:
        return summed_cost(np.abs(y @ self.W.T - self.r), y @ self.a.T + self.b)

    @property
    def pieces(self) -> tuple[Array, Array]:
        """(a, b), with one piece of 0 where there is none."""
        return (self.a, self.b) if len(self.a) else (np.zeros((1, self.W.shape[1])), np.zeros(1))

    def reach(self, response: Array) -> Array:
        """The most that a unit of each column of a response adds, while each piece leads: [..., piece, column]."""
        return np.asarray(np.abs(self.W @ response).sum(axis=-2, keepdims=True) + np.abs(self.pieces[0] @ response))

    @property
    def lipschitz(self) -> float:
        """The paper's lambda."""
        return float((np.abs(self.W).sum(axis=0) + np.abs(self.a).max(axis=0, initial=0)).max())

    def plus(self, rows: Array, targets: Array) -> "Cost":
        """With ||rows y - targets||_1 added."""
        used = rows.any(axis=1)
        return Cost(np.vstack([self.W, rows[used]]), np.concatenate([self.r, targets[used]]), self.a, self.b)


@dataclass(frozen=True, eq=False)
class Risk:
    """The constraint CVaR_beta(max_l (c_l y + d_l)) <= 0."""

    name: str
    beta: float
    c: Array
    d: Array
    table: str = ""  # the name of the [[constraints]] table that it comes from
    keys: tuple[str, ...] = ()  # for each piece, the key that it comes from, such as upper or rate
    weight: float = 1.0  # the share of kappa that it allows for. 0 for a hard limit, which clipping keeps

    def __call__(self, y: Array) -> Array:
        return (y @ self.c.T + self.d).max(axis=-1)

    def reach(self, response: Array) -> Array:
        return np.asarray(self.weight * np.abs(self.c @ response))

    @property
    def lipschitz(self) -> float:
        """The paper's theta."""
        return self.weight * float(np.abs(self.c).max())


@dataclass(frozen=True)
class Signals:
    """Where each state and input stands in y."""

    n: int
    m: int
    horizon: int

    @property
    def first_input(self) -> int:
        return self.n * (self.horizon + 1)

    @property
    def size(self) -> int:
        return self.first_input + self.m * self.horizon

    @cached_property
    def steps(self) -> Indices:
        """The time step of each entry."""
        return np.concatenate([np.arange(self.first_input) // self.n, np.arange(self.m * self.horizon) // self.m])

    @cached_property
    def stages(self) -> Indices:
        """Stage k is u_k and x_{k+1}."""
        return np.asarray(self.steps - (np.arange(self.size) < self.first_input))

    @cached_property
    def channels(self) -> Indices:
        """The position of each entry's column among the states and inputs."""
        inputs = self.n + np.arange(self.m * self.horizon) % self.m
        return np.concatenate([np.arange(self.first_input) % self.n, inputs])

    def states(self) -> Array:
        """The rows that pick x_0 ... x_T."""
        return np.eye(self.first_input, self.size)

    def inputs(self) -> Array:
        return np.eye(self.m * self.horizon, self.size, self.first_input)

    def column(self, channel: int) -> Array:
        """The rows that pick a state at k = 1 ... T, or an input at k = 0 ... T-1."""
        picked = np.zeros((self.horizon, self.size))
        picked[np.arange(self.horizon), np.flatnonzero((self.channels == channel) & (self.stages >= 0))] = 1
        return picked

    def changes(self) -> tuple[Array, Array]:
        """(D, E), with D y + E u_{-1} the stacked u_k - u_{k-1}."""
        change = self.inputs()
        change[self.m :] -= self.inputs()[: -self.m]
        return change, -np.eye(len(change), self.m)

    def moves(self, before: Array | None) -> tuple[Array, Array]:
        """(D, e) with D y - e the stacked u_k - u_{k-1}. The first step counts if the input before is known."""
        change, on_before = self.changes()
        return (change[self.m :], np.zeros(len(change) - self.m)) if before is None else (change, -on_before @ before)
