"""A problem in numbers, as the LPs, the bounds and a controlling loop take it.

Throughout, y = (x_0 ... x_T, u_0 ... u_{T-1}).
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..bound_table import BOUNDS, check_bound, robust_bounds
from ..core.actuators import Actuators, InputRules
from ..core.curved_rows import straight_task
from ..core.curves import CurvedDynamics, Curves
from ..core.model import Model
from ..core.task import HARD, Task
from ..core.terms import Cost, Risk, Signals
from ..core.uncertainty import Fit, Uncertainty
from ..data.trajectories import Samples, Trajectories
from ..errors import InputError
from ..model.curve_fit import straightened
from ..support.arrays import Array, as_array, frozen
from ..support.labels import in_order
from .feedback import Feedback
from .schema import ConstraintKeys, CostKeys, LoopKeys
from .task_keys import state_task, with_actuator_limits

DEFAULT_CONFIDENCE = 0.9


@dataclass(frozen=True, eq=False)
class Plant(CurvedDynamics):
    """The true dynamics plus an offset and noise, for simulation only."""

    noise_std: Array
    offset: Array
    noise: str = "gaussian"


@dataclass(frozen=True, eq=False)
class Statement:
    """What the user wrote, for whatever has to be built again from another start or under another bound."""

    x0: Array
    cost: CostKeys
    constraints: tuple[ConstraintKeys, ...]
    has_kappa: bool = True
    has_x0: bool = True
    loop: LoopKeys = LoopKeys()
    strided: bool = False  # whether data.stride or data.max_samples says which windows count
    capped: bool = False


@dataclass(frozen=True, eq=False)
class Source:
    """Where the samples come from: a log's residuals by default, or else a forecaster's paths."""

    centre: str = "the logged disturbances"
    units: str = "scaled units"  # of kappa
    weights: Array | None = None  # the most that a unit of kappa can move each entry of the scaled w_k
    default_bound: str = "sampled"  # the name in the table of bounds that "sampled" stands for
    windows: float = np.inf  # how many independent horizons lie behind samples that were drawn
    fresh: Samples | None = None  # further draws, which no design has seen


@dataclass(frozen=True, eq=False)
class StraightView:
    of: "Lowered"
    task: Task


@dataclass(frozen=True, eq=False, repr=False)
class Lowered:
    x0: Array
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    samples: Samples
    model: Model
    cost: Cost
    constraints: tuple[Risk, ...]
    kappa: float | Literal["cv"]
    bound: str
    scale: Array  # the size of one scaled unit of each state and input
    plant: Plant | None = None
    held_out: Samples | None = None
    trajectories: Trajectories | None = None
    u0: Array | None = None
    actuators: Actuators | None = None
    feedback: Feedback = Feedback()
    confidence: float = DEFAULT_CONFIDENCE
    estimate: Uncertainty | None = None  # for as long as the error bounds are the fit's own
    statement: Statement | None = None
    sensors: Array | None = None  # the least and the most that each column can read, indexed [side, column]
    unexcited: tuple[str, ...] = ()  # for each input whose effect the log cannot show, why not
    input_rules: InputRules | None = None
    view: "StraightView | None" = None  # set where this whole problem is
    source: Source = Source()
    unreached: tuple[Risk, ...] = ()  # limits that fail before any input can act, and are left out
    earlier_inputs: Array | None = None  # where u0 was given with a row for each earlier step; `u0` is the last

    def __post_init__(self) -> None:
        if self.bound != self.source.default_bound:
            check_bound(self.bound, "ambiguity.bound", robust_bounds())
        if isinstance(self.kappa, str):
            if self.kappa != "cv":
                raise InputError(f'ambiguity.kappa must be a number, "cv" or a table, not {self.kappa!r}')
        elif as_array(self.kappa, "ambiguity.kappa", ()) < 0:
            raise InputError(f"ambiguity.kappa must not be negative, but it is {self.kappa}")

    @property
    def fit(self) -> Fit | None:
        return self.model.fit

    @property
    def doubts(self) -> tuple[str, ...]:
        return self.model.doubts

    def named(self, bound: str) -> str:
        """Its name in the table of bounds."""
        return self.source.default_bound if bound == "sampled" else bound

    @property
    def n(self) -> int:
        return len(self.states)

    @property
    def m(self) -> int:
        return len(self.inputs)

    @property
    def horizon(self) -> int:
        return self.samples.inputs.shape[1]

    @property
    def signals(self) -> Signals:
        return Signals(self.n, self.m, self.horizon)

    @property
    def actuator_limits(self) -> Actuators:
        """Infinite where there are none."""
        return self.actuators or Actuators.unlimited(self.m)

    @property
    def functions(self) -> list[Cost | Risk]:
        return [self.cost, *self.constraints]

    @cached_property
    def task(self) -> Task:
        """The cost and the limits as the user stated them, stage by stage."""
        assert self.statement and self.trajectories
        if self.view:
            return self.view.task
        keys = self.statement
        task = state_task(keys.cost, keys.constraints, self.trajectories, self.signals, keys.x0)
        return dataclasses.replace(
            task, actuators=self.actuator_limits, input_rules=self.input_rules or task.input_rules
        )

    @cached_property
    def curves(self) -> Curves:
        """With any, `model` and `estimate` are in straight units. A straight view has none."""
        return Curves() if self.view else self.model.curves

    @property
    def stated(self) -> "Lowered":
        """In the user's units, where this is a straight view."""
        return self.view.of if self.view else self

    def straight(self, weighed: bool = True) -> "Lowered":
        """A linear problem, with every signal in straight units. Its cost and limits only approach the user's."""
        if not (curves := self.curves):
            return self
        assert self.trajectories is not None
        n = self.n
        resting = self.resting_input
        view = StraightView(self, straight_task(self.task, self.signals, curves, np.append(self.x0, resting), weighed))
        return dataclasses.replace(
            self,
            x0=curves.straight(self.x0),
            u0=None if self.input_before is None else curves.straight(resting, n),
            trajectories=straightened(self.trajectories, curves),
            samples=self.samples.straight(curves),
            held_out=self.held_out and self.held_out.straight(curves),
            actuators=self.actuators and self.actuators.straight(curves, n, resting if weighed else None),
            earlier_inputs=None if self.earlier_inputs is None else curves.straight(self.earlier_inputs, n),
            view=view,
        ).restated(self.bound)

    def in_user_units(self, y: Array) -> Array:
        """Runs of this problem, along the last axis."""
        return self.stated.curves.user(y, self.signals.channels) if self.view else y

    def task_under(self, bound: str) -> Task:
        if BOUNDS[bound].covers_clipping:
            return self.task
        return with_actuator_limits(self.task, self.actuator_limits, self.inputs, self.signals)

    def replace(
        self,
        *,
        x0: ArrayLike | None = None,
        kappa: float | Literal["cv"] | None = None,
        bound: str | None = None,
        error_A: ArrayLike | None = None,
        error_B: ArrayLike | None = None,
    ) -> "Lowered":
        """With those settings, none of which needs the data again."""
        changed = dataclasses.replace(self, bound=self.bound if bound is None else bound)
        if kappa is not None:
            statement = self.statement and dataclasses.replace(self.statement, has_kappa=True)
            changed = dataclasses.replace(changed, kappa=kappa, statement=statement)
        elif self.statement and not self.statement.has_kappa:  # a proof at kappa = 0 would say very little
            changed = dataclasses.replace(changed, kappa="cv" if BOUNDS[changed.bound].kind == "proof" else 0.0)
        if error_A is not None or error_B is not None:
            old = self.model
            errors = old.error_A if error_A is None else error_A, old.error_B if error_B is None else error_B
            changed = dataclasses.replace(changed, model=old.with_errors(*errors), estimate=None)
        if x0 is not None:
            statement = changed.statement and dataclasses.replace(changed.statement, has_x0=True)
            start = as_array(in_order(x0, self.states, "x0"), "x0", (self.n,))
            changed = dataclasses.replace(changed, x0=start, statement=statement)
            if self.u0 is None and self.model.depth:  # the input before the start has moved with x0
                return changed.restated(changed.bound)
        return changed if bound is None else changed._with_actuators_for(bound)

    def restated(self, bound: str) -> "Lowered":
        """With the cost and the limits built from the user's keys."""
        task = self.task_under(bound)
        before = self.input_before
        cost = task.cost(before)
        risks = task.risks(before)
        if cost.lipschitz == 0:
            raise InputError(
                "the cost is constant; give cost.Q, cost.R, cost.above, cost.below, cost.price or cost.a an entry "
                "other than 0"
            )
        if idle := {limit.table for limit in self.task.limits} - {risk.table for risk in risks}:
            raise InputError(f"{min(idle)!r} limits nothing: a rate needs u0, or a horizon above 1")
        return dataclasses.replace(self, cost=cost, constraints=risks)

    def _with_actuators_for(self, bound: str) -> "Lowered":
        if not self.actuators or not self.statement:
            return self
        stated = tuple(risk for risk in self.constraints if risk.table)
        added = tuple(risk for risk in self.task_under(bound).risks(self.input_before) if not risk.table)
        wanted = stated + added
        return self if len(wanted) == len(self.constraints) else dataclasses.replace(self, constraints=wanted)

    def under(self, bound: str, in_loop: bool = False) -> "Lowered":
        """The problem as one bound, or the sample average, sees it."""
        if not in_loop:
            self._check_one_horizon()
        if self.curves:
            self._check_curves(bound)
            return self.replace(kappa=0.0).straight(weighed=not in_loop)
        if self.kappa == "cv" and BOUNDS[bound].kind == "statistical":  # resampling does that job there
            return self.replace(kappa=0.0)._with_actuators_for(bound)
        return self._with_actuators_for(bound)

    def _check_one_horizon(self) -> None:
        if self.statement and not self.statement.has_x0:
            raise InputError("x0 is missing: a design over one horizon starts there. Only a loop needs none")
        loops_only = list(self.input_rules.stated if self.input_rules else ())
        if self.statement and self.trajectories and (self.task.rows.roles == HARD).any():
            loops_only.append("a limit with hard = true")
        if loops_only:
            raise InputError(
                f"{loops_only[0]} needs the loop (drsls.Loop, `drsls run`): the affine feedback of a one-horizon "
                "controller cannot keep to it"
            )

    def _check_curves(self, bound: str) -> None:
        names = [(self.states + self.inputs)[curve.column] for curve in self.curves]
        fault = f"model.curves puts a curve on {names}"
        if not BOUNDS[bound].takes_curves:
            raise InputError(
                f"the {BOUNDS[bound].title} takes a linear plant, but {fault}; design under ambiguity.bound = "
                '"sampled", or set model.curves = "none"'
            )
        if self.estimate is None:
            raise InputError(f"error bounds of your own need a linear plant, but {fault}")
        if self.kappa not in (0, "cv"):
            raise InputError(f"ambiguity.kappa above 0 needs a linear plant, but {fault}; leave out one of the two")

    @property
    def numeric_kappa(self) -> float:
        """kappa, where it has to be a number by now."""
        if isinstance(self.kappa, str):
            raise InputError('kappa = "cv" is settled by solve(); pass its result.problem, or set a number')
        return float(self.kappa)

    @cached_property
    def signal_scale(self) -> Array:
        return self.scale[self.signals.channels]

    @property
    def noise_scale(self) -> Array:
        return np.tile(self.scale[: self.n], self.horizon)

    def noise_weights(self, slots: int | None = None) -> Array:
        """The most that a unit of kappa can move each entry of the scaled w, or each of so many slots of them."""
        weights = np.ones(self.n) if self.source.weights is None else self.source.weights
        weights = np.tile(weights, self.horizon)
        return np.asarray(weights.reshape(slots or len(weights), -1).max(axis=1))

    @property
    def noise_shares(self) -> Array:
        """Those weights over the largest. G is the induced norm of Phi_w with its columns weighed by these."""
        return np.asarray(self.noise_weights() / self.noise_weights().max())

    @property
    def noise_radius(self) -> float:
        """kappa, in the unit of that G."""
        return self.numeric_kappa * float(self.noise_weights().max())

    @cached_property
    def past_distances(self) -> Array:
        """How far what is in transit lies from each sample's own, where the model's error reads it: [sample, entry]."""
        if self.samples.past is None:
            return np.zeros((len(self.samples), 0))
        is_read = self.model.along(self.model.spread_out(self.model.column_errors[None]), self.horizon)[1].any(axis=0)
        return np.asarray(np.abs(self.samples.past - self.past[:-1]).reshape(len(self.samples), -1) * is_read)

    @property
    def past_deviation(self) -> float:
        return float(self.scaled.past_distances.sum(axis=1).mean())

    @cached_property
    def residuals(self) -> Array:
        """The stacked nominal residuals, N x nT."""
        return self.samples.straight(self.curves).residuals_under(self.model).reshape(len(self.samples), -1)

    @cached_property
    def resting_input(self) -> Array:
        """u0, or else the input that best holds x0 under the mean residual."""
        if self.u0 is not None:
            return self.u0
        x0 = self.curves.straight(self.x0)
        samples = self.samples.straight(self.curves)
        (A, B) = self.model.at_rest_gains()
        (state_spread, input_spread) = samples.spreads()
        usual = samples.inputs.mean(axis=(0, 1))
        drift = A @ x0 + B @ usual + self.residuals.reshape(-1, self.n).mean(axis=0) - x0
        change = np.linalg.lstsq(B * input_spread / state_spread[:, None], -drift / state_spread, rcond=1e-6)[0]
        holding = self.curves.user(usual + change * input_spread, self.n)
        return frozen(self.actuator_limits.clip(holding[:, None], None)[:, 0])

    @property
    def input_before(self) -> Array | None:
        """The input before the start, where it is stated or the model reads it."""
        return self.resting_input if self.model.depth else self.u0

    @property
    def past(self) -> Array:
        """The steps up to x_0, as `Dynamics.roll` takes them for one run."""
        return self.model.at_rest(self.x0, self.input_before if self.earlier_inputs is None else self.earlier_inputs)

    @property
    def scaled(self) -> "Lowered":
        """The same problem in scaled units, where the l1 norms are taken."""
        return self if (self.scale == 1).all() else self._rescaled

    @cached_property
    def _rescaled(self) -> "Lowered":
        (on_states, on_inputs) = np.split(self.scale, [self.n])
        on_y = self.signal_scale
        cost = self.cost
        before = self.input_before
        return Lowered(
            x0=frozen(self.x0 / on_states),
            states=self.states,
            inputs=self.inputs,
            samples=self.samples.scaled(self.scale),
            model=dataclasses.replace(self.model.scaled(self.scale), curve_fit=None),
            cost=Cost(frozen(cost.W * on_y), cost.r, frozen(cost.a * on_y), cost.b),
            constraints=tuple(dataclasses.replace(risk, c=frozen(risk.c * on_y)) for risk in self.constraints),
            kappa=self.kappa,
            bound=self.bound,
            scale=frozen(np.ones_like(self.scale)),
            u0=None if before is None else before / on_inputs,
            actuators=self.actuator_limits.scaled(on_inputs),
            feedback=self.feedback,
            source=self.source,
            earlier_inputs=None if self.earlier_inputs is None else self.earlier_inputs / on_inputs,
        )
