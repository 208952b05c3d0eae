"""The cost and the limits as affine pieces over y = (x_0 ... x_T, u_0 ... u_{T-1})."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..actuators import Actuators
from ..errors import InputError
from ..logs.trajectories import Trajectories
from ..support.arrays import Array, Indices, as_array, frozen
from .schema import ConstraintKeys, CostKeys

ACTUATOR_BETA = 0.05  # where a bound cannot follow the clipping, clipping has to be rare


@dataclass(frozen=True, eq=False)
class Cost:
    """h(y) = ||W y - r||_1 + max_j (a_j y + b_j). Either part may have no rows."""

    W: Array
    r: Array
    a: Array
    b: Array

    def __call__(self, y: Array) -> Array:
        total = np.abs(y @ self.W.T - self.r).sum(axis=-1)
        return total + (y @ self.a.T + self.b).max(axis=-1) if len(self.a) else total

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
    keys: tuple[str, ...] = ()  # for each piece, the key that it comes from: upper, lower, rate or c

    def __call__(self, y: Array) -> Array:
        return (y @ self.c.T + self.d).max(axis=-1)

    @property
    def lipschitz(self) -> float:
        """The paper's theta."""
        return float(np.abs(self.c).max())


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

    @property
    def steps(self) -> Indices:
        """The time step of each entry."""
        return np.concatenate([np.arange(self.first_input) // self.n, np.arange(self.m * self.horizon) // self.m])

    @property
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
        if channel < self.n:
            return self.states()[self.n + channel :: self.n]
        return self.inputs()[channel - self.n :: self.m]

    def moves(self, before: Array | None) -> tuple[Array, Array]:
        """(D, e) with D y - e the stacked u_k - u_{k-1}. The first step counts if the input before is known."""
        change = self.inputs()
        change[self.m :] -= self.inputs()[: -self.m]
        if before is None:
            return change[self.m :], np.zeros(len(change) - self.m)
        return change, np.pad(before, (0, len(change) - self.m))


def weight_rows(keys: CostKeys, key: str, width: int) -> Array:
    """The rows of cost.Q, cost.R or cost.move that are not all 0."""
    if getattr(keys, key) is None:
        return np.zeros((0, width))
    weight = as_array(getattr(keys, key), f"cost.{key}", (None, width))
    return weight[weight.any(axis=1)]


def reference(keys: CostKeys, key: str, steps: int, width: int) -> Array:
    """cost.x_ref or cost.u_ref, with a row for each step."""
    given = getattr(keys, key)
    values = as_array(np.zeros(width) if given is None else given, f"cost.{key}", (width,), (steps, width))
    return np.broadcast_to(values, (steps, width))


def build_cost(keys: CostKeys, signals: Signals, before: Array | None) -> Cost:
    n, m, T = signals.n, signals.m, signals.horizon
    for key, needs in (("x_ref", "Q"), ("u_ref", "R"), ("b", "a")):
        if getattr(keys, key) is not None and getattr(keys, needs) is None:
            raise InputError(f"cost.{key} has no effect without cost.{needs}")
    # Each term is a weight on the distance of some stacked signals from their targets.
    terms = [
        (weight_rows(keys, "Q", n), signals.states(), reference(keys, "x_ref", T + 1, n).ravel()),
        (weight_rows(keys, "R", m), signals.inputs(), reference(keys, "u_ref", T, m).ravel()),
        (weight_rows(keys, "move", m), *signals.moves(before)),
    ]
    rows, targets = [], []
    for weight, picked, target in terms:
        block = np.kron(np.eye(len(picked) // weight.shape[1]), weight)
        rows.append(block @ picked)
        targets.append(block @ target)
    a, b = np.zeros((0, signals.size)), np.zeros(0)
    if keys.a is not None:
        a, b = _pieces(keys.a, keys.b, signals.size, "cost.a", "cost.b")
    cost = Cost(frozen(np.vstack(rows)), frozen(np.concatenate(targets)), frozen(a), frozen(b))
    if cost.lipschitz == 0:
        raise InputError("the cost is constant; give cost.Q, cost.R or cost.a an entry other than 0")
    return cost


def _pieces(slopes: Any, offsets: Any, size: int, slope_key: str, offset_key: str) -> tuple[Array, Array]:
    matrix = np.atleast_2d(as_array(slopes, slope_key, (None, size), (size,)))
    if offsets is None:
        return matrix, np.zeros(len(matrix))
    shapes: list[tuple[int, ...]] = [(len(matrix),), ()] if len(matrix) == 1 else [(len(matrix),)]
    return matrix, np.atleast_1d(as_array(offsets, offset_key, *shapes))


def build_constraints(
    tables: Sequence[ConstraintKeys], data: Trajectories, signals: Signals, before: Array | None
) -> tuple[Risk, ...]:
    risks = []
    for number, keys in enumerate(tables, start=1):
        key, name = f"constraints[{number}]", keys.name or f"constraint {number}"
        blocks = list(_rows(keys, data, signals, before, key))
        sources = np.array([source for source, _, d in blocks for _ in d], dtype=str)
        if not len(sources):
            raise InputError(f"{key} limits nothing; give it upper, lower, c, or rate with a horizon above 1")
        c, d = np.vstack([c for _, c, _ in blocks]), np.concatenate([d for _, _, d in blocks])
        if not c.any():
            raise InputError(f"{key}.c is all zeros")
        last = ((c != 0) * signals.steps).max(axis=1)  # a row belongs to the last step that it reads
        groups = {f"{name}[k={k}]": last == k for k in np.unique(last)} if keys.per_step else {name: last >= 0}
        risks += [
            Risk(label, keys.beta, frozen(c[rows]), frozen(d[rows]), name, tuple(sources[rows].tolist()))
            for label, rows in groups.items()
        ]
    names = [risk.name for risk in risks]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two constraints have the name {repeated[0]!r}")
    return tuple(risks)


def _rate_rows(signals: Signals, u: int, limit: float, before: Array | None) -> tuple[Array, Array]:
    change, known = (part[u :: signals.m] for part in signals.moves(before))
    return np.vstack([change, -change]), np.concatenate([-known, known]) - limit


def _rows(
    keys: ConstraintKeys, data: Trajectories, signals: Signals, before: Array | None, key: str
) -> Iterator[tuple[str, Array, Array]]:
    T = signals.horizon
    uppers: dict[int, Array] = {}
    for side, sign in (("upper", 1), ("lower", -1)):
        for name, value in getattr(keys, side).items():
            column = data.position(name, f"{key}.{side}")
            limit = np.broadcast_to(as_array(value, f"{key}.{side}.{name}", (), (T,)), T)
            if sign > 0:
                uppers[column] = limit
            elif (limit > uppers.get(column, np.inf)).any():
                raise InputError(f"{key}: the lower limit of {name!r} is above its upper limit")
            yield side, sign * signals.column(column), -sign * limit
    for name, value in keys.rate.items():
        column, rate = data.position(name, f"{key}.rate"), float(as_array(value, f"{key}.rate.{name}", ()))
        if column < signals.n or rate < 0:
            raise InputError(f"{key}.rate.{name} must name an input, and must not be negative")
        yield "rate", *_rate_rows(signals, column - signals.n, rate, before)
    if keys.c is not None:
        yield "c", *_pieces(keys.c, keys.d, signals.size, f"{key}.c", f"{key}.d")
    elif keys.d is not None:
        raise InputError(f"{key}.d has no effect without c")


def actuator_risks(
    actuators: Actuators, names: Sequence[str], signals: Signals, before: Array | None
) -> tuple[Risk, ...]:
    """Each input's hard limits as one CVaR limit."""
    risks = []
    for u, name in enumerate(names):
        picked, T = signals.column(signals.n + u), signals.horizon
        rate_slopes, rate_offsets = _rate_rows(signals, u, actuators.rate[u], before)
        c = np.vstack([picked, -picked, rate_slopes])
        d = np.concatenate([np.full(T, -actuators.upper[u]), np.full(T, actuators.lower[u]), rate_offsets])
        if (stated := np.isfinite(d)).any():
            risks.append(Risk(f"actuator {name}", ACTUATOR_BETA, frozen(c[stated]), frozen(d[stated])))
    return tuple(risks)
