"""Everything that a loop is designed with, as plain arrays. It needs NumPy alone.

A plan is one vector y = (x_0 ... x_T, u_0 ... u_{T-1}) that starts now. Under the gains, the run that meets the
i-th logged window's innovations e^i is y + Phi e^i.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..core.actuators import Actuators, InputRules
from ..core.curves import Curves
from ..core.dynamics import Dynamics
from ..core.curved_rows import CurvedRows
from ..core.task import Limit, Rows
from ..core.terms import Signals
from ..solvers.matrix import Matrices
from ..support.arrays import Array, Indices, Mask
from .settings import ABSURD, LEAST_NOISE

UNKNOWN, MEASURED, FORECAST = range(3)  # a step's "mode": what it knows of the measured disturbances


@dataclass(frozen=True, eq=False)
class Scenarios:
    """The log's windows, as the loop would have met them."""

    innovations: Array  # each residual less the disturbance estimate at the window's start: [entry of w, window]
    allowance: Array  # what the bound adds to each row, whatever the plan: [row, window or 1]
    tail: Array  # and what it adds for a tail beyond the log's worst window: [row]
    kappa: float


@dataclass(frozen=True, eq=False)
class Tightening:
    """What a bound adds for the model's error and the small sample."""

    bound: str
    scenarios: tuple[Scenarios, ...]  # by mode; and then by mode again for the calm setting, if its rate differs
    sensitivities: Array  # of the cost and each CVaR to kappa
    row_sensitivities: Array  # of each row, for prices that have moved
    distance_weights: Array  # a proof's: from abs(y - anchor) to each row
    error_factors: Array  # a statistical bound's: changes to the taps, whose effects add as squares
    gain: float  # G, in scaled units
    confidence: float | None
    assumptions: tuple[str, ...]
    unsupported: tuple[str, ...]  # the limits whose beta the log is too short for


@dataclass(frozen=True, eq=False)
class Baseline:
    """What the log looked like."""

    mean: Array  # of each state, input and measured disturbance
    spread: Array
    residual: Array  # the mean one
    anchor: Array  # the mean of what the taps read
    noise: Array  # the size of each state's one-step innovation: [mode, state]
    largest: Array  # and the largest one
    rarely_repeats: Mask  # by state

    @cached_property
    def least_noise(self) -> Array:
        return np.maximum(self.noise, LEAST_NOISE * self.spread[: self.noise.shape[1]])

    def is_sane(self, values: Array | float, columns: slice | int = slice(None)) -> Mask:
        """Whether each is a number, and not out of all proportion to the log."""
        return abs(values - self.mean[columns]) < ABSURD * self.spread[columns]


@dataclass(frozen=True, eq=False)
class PlanLP:
    """The Pyomo model of a plan as matrices, and where its parts stand. A column is -1 where no row reads it."""

    matrices: Matrices
    fixed: Indices  # the column of each number that changes from step to step
    signals: Indices  # of each entry of y after x_0
    moves: Indices  # of each part of a move
    excesses: Indices  # of each amount by which a limit gives way
    rows: Indices  # the task's rows that it holds: those that a plan can change
    row_sizes: Array  # the unit in which it holds them
    cost_unit: float
    move_prices: Array  # what a unit of the charge on moves adds to each part's price
    solver: str = "highs"
    scripted: bool = False  # whether it holds the user's own rows
    has_parameters: bool = False  # and whether those read mutable parameters
    parts: Indices = field(default_factory=lambda: np.zeros((2, 0), dtype=np.intp))  # of each term: columns, and rows


@dataclass(frozen=True, eq=False)
class NearestLP:
    """The Pyomo model of the nearest input that the hard limits allow, as matrices."""

    matrices: Matrices
    inputs: Indices
    fixed: Indices  # the wanted inputs, and then the rows' offsets
    distances: Indices  # [above or below, input]


@dataclass(frozen=True, eq=False)
class LoopDesign:
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    horizon: int
    plant: Dynamics  # its inputs are ours, and then the measured disturbances
    actuators: Actuators  # as stated
    input_rules: InputRules
    sensors: Array  # the least and the most that each output can read
    gains: Array  # u = planned u + gains e
    adapt: float
    move_charge: float
    rows: Rows
    limits: tuple[Limit, ...]
    tolerances: Array  # by limit
    tightening: Tightening
    baseline: Baseline
    lp: PlanLP
    nearest: NearestLP | None
    time_limit: float  # seconds, for all of one step's LPs
    # The rows, the actuators and the input rules are in the user's units, and all the rest in straight ones.
    curves: Curves = Curves()
    log_step: float | None = None  # the time between its rows, where the log has a clock

    @cached_property
    def n(self) -> int:
        return len(self.states)

    @cached_property
    def m(self) -> int:
        return len(self.inputs)

    @cached_property
    def signals(self) -> Signals:
        return Signals(self.n, self.m, self.horizon)

    @cached_property
    def model(self) -> Dynamics:
        """Without the measured disturbances."""
        B = self.plant.B.reshape(self.n, self.plant.lags, -1)[:, :, : self.m]
        return Dynamics(self.plant.A, B.reshape(self.n, -1), delay=self.plant.delay[: self.m])

    @cached_property
    def Phi(self) -> Array:
        return self.model.response(self.gains)

    @cached_property
    def curved_rows(self) -> CurvedRows:
        return CurvedRows(self.rows, self.signals, self.curves)

    @cached_property
    def tracking_shares(self) -> Array:
        """Each row's share of the weight of cost.Q, in spreads."""
        units = self.baseline.spread[self.signals.channels]
        weights = (self.rows.keys == "Q") * (np.abs(self.rows.slopes[:, self.n :]) @ units[self.n :])
        return np.asarray(weights / (weights.sum() or 1))

    @cached_property
    def input_columns(self) -> slice:
        return slice(self.n, self.n + self.m)

    @cached_property
    def input_spread(self) -> Array:
        return self.baseline.spread[self.input_columns]
