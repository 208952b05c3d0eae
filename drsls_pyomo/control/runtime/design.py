"""Everything that a loop is designed with, as plain arrays.

A plan is one vector y = (x_0 ... x_T, u_0 ... u_{T-1}) that starts now. Under the gains, the run that meets the
i-th logged window's innovations e^i is y + Phi e^i.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.actuators import Actuators, InputRules
from ...core.curved_rows import CurvedRows
from ...core.curves import Curves
from ...core.estimator import Estimator, Forecast
from ...core.schedule import Scheduler
from ...core.task import Limit, Rows, Task
from ...core.terms import Signals
from ...support.arrays import Array, Indices, Mask
from .program import NearestLP, PlanLP, StepProgram
from .settings import ABSURD, Settings

UNKNOWN, MEASURED, FORECAST = range(3)  # a step's "mode": what it knows of the measured disturbances
LEAST_NOISE = 1e-6  # spreads: a log without noise still has round-off


@dataclass(frozen=True, eq=False)
class Scenarios:
    """The log's windows, as the loop would have met them."""

    innovations: Array  # [entry of e, window]
    allowance: Array  # what the bound adds to each row for the small sample, whatever the plan: [row, window or 1]
    tail: Array  # and what it adds for a tail beyond the log's worst window: [row]
    kappa: float


@dataclass(frozen=True, eq=False)
class Backoffs:
    """What a bound adds to each limit for the noise, the small sample and the model's error."""

    bound: str
    scenarios: tuple[Scenarios, ...]  # by mode
    sensitivities: Array  # of the cost and each CVaR to kappa
    row_sensitivities: Array  # of each row, for prices that have moved
    distance_weights: Array  # a proof's: from abs(y - anchor) to each row
    error_factors: Array  # a statistical bound's: from the recent rows to the innovations. Their effects add as squares
    gain: float  # G, in scaled units
    confidence: float | None
    assumptions: tuple[str, ...]
    unsupported: tuple[str, ...]  # the limits whose beta the log is too short for
    covered: Mask  # by limit row: whether the status speaks of its bound
    earlier: Mask  # by limit row: whether it lies before that one, so that only its planned value counts
    sources: Indices  # by limit row: the one whose fixed back-off it takes, which is itself unless it lies far ahead
    groups: Indices  # by limit row: the near rows of one group share their largest term for the model's error

    @cached_property
    def near(self) -> Mask:
        return np.asarray(self.sources == np.arange(len(self.sources)))

    def in_rows(self, fixed: Array, variable: Array) -> Array:
        """Each row's back-off, from those two terms of its own."""
        largest = np.zeros(len(variable))
        np.maximum.at(largest, self.groups, variable * self.near)
        return np.asarray(fixed[self.sources] + largest[self.groups])


@dataclass(frozen=True, eq=False)
class Baseline:
    """The log's statistics."""

    mean: Array  # of each output, input and measured disturbance
    spread: Array
    ends: Array  # the least and the most of each
    anchor: Array  # the mean of the recent rows
    noise: Array  # the size of each output's innovations: [mode, output]
    roughness: Array  # and of their changes, over the root of 2
    largest: Array  # the largest innovation that is ordinary
    resolution: Array  # the least by which each output changed

    @cached_property
    def least_noise(self) -> Array:
        return np.maximum(self.noise, LEAST_NOISE * self.spread[: self.noise.shape[1]])

    @cached_property
    def least_roughness(self) -> Array:
        return np.maximum(self.roughness, LEAST_NOISE * self.spread[: self.noise.shape[1]])

    def is_sane(self, values: Array | float, columns: slice | int = slice(None)) -> Mask:
        """Whether each is a number, and not out of all proportion to the log."""
        return abs(values - self.mean[columns]) < ABSURD * self.spread[columns]


@dataclass(frozen=True, eq=False)
class LoopDesign:
    """The rows, the actuators and the input rules are in the user's units, and all the rest in straight ones."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    horizon: int
    estimator: Estimator
    adapt: float  # the share of a lasting load that the estimator takes up in a step
    gains: Array  # u = planned u + gains e
    Phi: Array
    rows: Rows
    limits: tuple[Limit, ...]
    tolerances: Array  # by limit
    actuators: Actuators  # as stated
    input_rules: InputRules
    move_charge: float
    program: StepProgram
    lp: PlanLP
    nearest: NearestLP | None
    backoffs: Backoffs
    baseline: Baseline
    sensors: Array  # the least and the most that each column can read
    settings: Settings
    curves: Curves = Curves()
    log_step: float | None = None  # the time between its rows, where the log has a clock
    early: tuple[int, ...] = ()  # the inputs that its log holds beside the outputs that they led to
    gain_margin: float = 1.0  # that it was tuned for

    def task(self, reference: Array) -> Task:
        return Task(self.signals, self.rows, self.limits, reference, self.actuators, self.input_rules)

    @cached_property
    def scheduler(self) -> Scheduler:
        return Scheduler(self.task(np.zeros(self.signals.size)), self.columns)

    @cached_property
    def n(self) -> int:
        return len(self.states)

    @cached_property
    def m(self) -> int:
        return len(self.inputs)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return self.states + self.inputs + self.disturbances

    @cached_property
    def signals(self) -> Signals:
        return Signals(self.n, self.m, self.horizon)

    @cached_property
    def forecast(self) -> Forecast:
        return Forecast(self.estimator, self.horizon)

    @cached_property
    def steering(self) -> Array:
        """From the stacked inputs to y."""
        planned = self.m * self.horizon
        return np.vstack([np.zeros((self.n, planned)), self.forecast.forced, np.eye(planned)])

    @cached_property
    def curved_rows(self) -> CurvedRows:
        return CurvedRows(self.rows, self.signals, self.curves)

    @cached_property
    def limit_rows(self) -> slice:
        return slice(int((self.rows.owners < 0).sum()), None)

    @cached_property
    def tracking_shares(self) -> Array:
        """Each row's share of the weight of cost.Q, in spreads."""
        units = self.baseline.spread[self.signals.channels]
        weights = (self.rows.keys == "Q") * (np.abs(self.rows.slopes[:, self.n :]) @ units[self.n :])
        return np.asarray(weights / (weights.sum() or 1))

    @cached_property
    def switch_holds(self) -> Indices:
        """By input: the steps for which a plan keeps a new level, or a least move, which no small move can trim."""
        rules = self.input_rules
        for_least_move = math.ceil(self.settings.least_move_hold * self.horizon)
        return np.where(rules.least_move > 0, np.maximum(rules.dwell, for_least_move), rules.dwell)

    @cached_property
    def tracked(self) -> Mask:
        """The outputs that cost.Q holds at a set point of their own."""
        return np.isin(np.arange(self.n), self.rows.columns[self.rows.keys == "Q"])

    @cached_property
    def input_columns(self) -> slice:
        return slice(self.n, self.n + self.m)

    @cached_property
    def input_spread(self) -> Array:
        return self.baseline.spread[self.input_columns]
