"""Everything that a loop is designed with, as plain arrays in the user's units. It needs NumPy alone.

A plan is one vector y = (x_0 ... x_T, u_0 ... u_{T-1}) that starts now. Under the gains, the run that meets the
i-th logged window's surprises e^i is y + Phi e^i.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from ..actuators import Actuators
from ..dynamics import Dynamics
from ..solvers.matrix import Matrices
from ..support.arrays import Array, Indices, Mask

TERM, COST_PIECE = -2, -1  # a row's owner, where that is no limit's number
UNKNOWN, MEASURED, FORECAST = range(3)  # what a step knows of the measured disturbances


@dataclass(frozen=True, eq=False)
class Rows:
    """Affine functions of a plan and of the input before it: the cost's l1 terms, its pieces, each limit's."""

    slopes: Array
    on_before: Array
    offsets: Array  # at a set point of 0
    owners: Indices  # rising
    keys: tuple[str, ...]  # the key that a limit's row comes from: upper, lower, rate or c

    def take(self, kept: Mask) -> "Rows":
        keys = tuple(compress(self.keys, kept))
        return Rows(self.slopes[kept], self.on_before[kept], self.offsets[kept], self.owners[kept], keys)


@dataclass(frozen=True, eq=False)
class Limit:
    name: str
    table: str  # the name of its [[constraints]] table
    beta: float
    tolerance: float


@dataclass(frozen=True, eq=False)
class Sample:
    """The log's windows, as the loop would have met them."""

    surprises: Array  # each residual less the load that was estimated at the window's start: [entry of w, window]
    allowance: Array  # what the bound adds to each row, whatever the plan: [row, window or 1]
    kappa: float


@dataclass(frozen=True, eq=False)
class Protection:
    """What a bound adds for the model's error and the small sample."""

    bound: str
    samples: tuple[Sample, ...]  # for UNKNOWN, and with measured disturbances for MEASURED and FORECAST
    sensitivities: Array  # of the cost and each CVaR to kappa
    distance_weights: Array  # a proof's: from abs(y - anchor) to each row
    error_factors: Array  # a statistical bound's: changes to the taps, whose effects add as squares
    gain: float  # G, in scaled units
    confidence: float | None
    assumptions: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Baseline:
    """What the log looked like."""

    mean: Array  # of each state, input and measured disturbance
    spread: Array
    load: Array  # the mean residual
    anchor: Array  # the mean of what the taps read
    noise: Array  # the size of each state's one-step surprise, indexed [what is known, state]


@dataclass(frozen=True, eq=False)
class PlanLP:
    """The Pyomo model of a plan, as matrices."""

    matrices: Matrices
    fixed: Indices  # the column of each number that changes from step to step, or -1 where no row reads it
    signals: Indices  # the column of each entry of y after x_0
    rows: Indices  # the rows that it holds: those that a plan can change
    row_sizes: Array  # the unit in which it holds them


@dataclass(frozen=True, eq=False)
class Blueprint:
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    horizon: int
    plant: Dynamics  # its inputs are ours, and then the measured disturbances
    actuators: Actuators
    gains: Array  # u = planned u + gains e
    adapt: float
    move_charge: float
    rows: Rows
    limits: tuple[Limit, ...]
    protection: Protection
    baseline: Baseline
    lp: PlanLP

    @property
    def n(self) -> int:
        return len(self.states)

    @property
    def m(self) -> int:
        return len(self.inputs)

    @cached_property
    def model(self) -> Dynamics:
        """Without the measured disturbances."""
        B = self.plant.B.reshape(self.n, self.plant.lags, -1)[:, :, : self.m]
        return Dynamics(self.plant.A, B.reshape(self.n, -1), delay=self.plant.delay[: self.m])

    @cached_property
    def Phi(self) -> Array:
        return self.model.response(self.gains)

    @cached_property
    def channels(self) -> Indices:
        """For each entry of y, the position of its column among the states and inputs."""
        return self.along_plan(np.arange(self.n + self.m, dtype=float)).astype(np.intp)

    def along_plan(self, values: Array) -> Array:
        """From a value for each state and input to one for each entry of y."""
        return along_plan(values[: self.n], values[self.n : self.n + self.m], self.horizon)


def along_plan(x: Array, u: Array, horizon: int) -> Array:
    """The y that stays at (x, u)."""
    return np.concatenate([np.tile(x, horizon + 1), np.tile(u, horizon)])
