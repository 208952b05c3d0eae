"""The design problem. Throughout, y = (x_0 ... x_T, u_0 ... u_{T-1})."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..core.actuators import Actuators, InputRules
from ..bound_table import BOUNDS, check_bound, robust_bounds
from ..core.curves import CurvedDynamics, Curves
from ..errors import InputError
from ..identification.curve_fit import CurveFit, straightened
from ..identification.fit import Fit, Identification
from ..logs.trajectories import Samples, Trajectories
from ..support.arrays import Array, as_array, frozen
from ..core.curved_rows import straight_task
from ..core.error_set import BoundedDynamics
from .feedback import Feedback
from ..core.task import Task
from .schema import DEFAULT_TIME_LIMIT, ConstraintKeys, CostKeys
from .task import state_task, with_actuator_limits
from ..core.terms import Cost, Risk, Signals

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
    adapt: float | Literal["auto"] = "auto"
    strided: bool = False  # whether data.stride or data.max_samples says which windows count
    capped: bool = False
    time_limit: float = DEFAULT_TIME_LIMIT
    to_learn: dict[str, Any] | None = None  # under loop.learn, the arguments with which `make_problem` is called again


@dataclass(frozen=True, eq=False)
class StraightView:
    of: "Problem"
    task: Task


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that a design needs, in the user's units. `make_problem` and `load_problem` build one."""

    x0: Array
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    samples: Samples
    model: BoundedDynamics
    cost: Cost
    constraints: tuple[Risk, ...]
    kappa: float | Literal["cv"]
    bound: str
    scale: Array  # the size of one scaled unit of each state and input
    plant: Plant | None = None
    held_out: Samples | None = None
    trajectories: Trajectories | None = None
    fit: Fit | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    u0: Array | None = None
    actuators: Actuators | None = None
    feedback: Feedback = Feedback()
    confidence: float = DEFAULT_CONFIDENCE
    estimate: Identification | None = None  # for as long as the error bounds are the fit's own
    doubts: tuple[str, ...] = ()  # the residual checks that the model fails
    statement: Statement | None = None
    sensors: Array | None = None  # the least and the most that each output can read, indexed [side, output]
    unexcited: tuple[str, ...] = ()  # for each input whose effect the log cannot show, why not
    input_rules: InputRules | None = None
    curve_fit: CurveFit | None = None  # with one, `model` and `estimate` are in straight units
    view: "StraightView | None" = None  # set where this whole problem is

    def __post_init__(self) -> None:
        check_bound(self.bound, "ambiguity.bound", robust_bounds())
        if isinstance(self.kappa, str):
            if self.kappa != "cv":
                raise InputError(f'ambiguity.kappa must be a number, "cv" or a table, not {self.kappa!r}')
        elif as_array(self.kappa, "ambiguity.kappa", ()) < 0:
            raise InputError(f"ambiguity.kappa must not be negative, but it is {self.kappa}")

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

    limits = actuator_limits  # its released name

    @property
    def functions(self) -> list[Cost | Risk]:
        return [self.cost, *self.constraints]

    @cached_property
    def task(self) -> Task:
        """The cost and the limits as the user stated them, stage by stage."""
        assert self.statement and self.trajectories
        if self.view:
            return self.view.task
        return state_task(
            self.statement.cost, self.statement.constraints, self.trajectories, self.signals, self.statement.x0
        )

    @cached_property
    def curves(self) -> Curves:
        return self.curve_fit.curves if self.curve_fit else Curves()

    @property
    def stated(self) -> "Problem":
        """In the user's units, where this is a straight view."""
        return self.view.of if self.view else self

    def straight(self, weighed: bool = True) -> "Problem":
        """A linear problem, with every signal in straight units. Its cost and limits only approach the user's."""
        if not (curves := self.curves):
            return self
        assert self.trajectories is not None
        n, resting = self.n, self.resting_input
        view = StraightView(self, straight_task(self.task, self.signals, curves, np.append(self.x0, resting), weighed))
        return dataclasses.replace(
            self,
            x0=curves.straight(self.x0),
            u0=None if self.input_before is None else curves.straight(resting, n),
            trajectories=straightened(self.trajectories, curves),
            samples=self.samples.straight(curves),
            held_out=self.held_out and self.held_out.straight(curves),
            actuators=self.actuators and self.actuators.straight(curves, n, resting if weighed else None),
            curve_fit=None,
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
    ) -> "Problem":
        """A copy with some settings changed, for sweeps.

        Example:
            >>> [problem.replace(kappa=kappa).kappa for kappa in (0.0, 0.1)]
            [0.0, 0.1]
        """
        changed = dataclasses.replace(self, bound=self.bound if bound is None else bound)
        if kappa is not None:
            statement = self.statement and dataclasses.replace(self.statement, has_kappa=True)
            changed = dataclasses.replace(changed, kappa=kappa, statement=statement)
        elif self.statement and not self.statement.has_kappa:  # a proof at kappa = 0 would say very little
            changed = dataclasses.replace(changed, kappa="cv" if BOUNDS[changed.bound].kind == "proof" else 0.0)
        if error_A is not None or error_B is not None:
            old = self.model
            errors = old.error_A if error_A is None else error_A, old.error_B if error_B is None else error_B
            changed = dataclasses.replace(changed, model=BoundedDynamics.around(old, *errors), estimate=None)
        if x0 is not None:
            changed = dataclasses.replace(changed, x0=as_array(x0, "x0", (self.n,)))
            if self.u0 is None and self.model.depth:  # the input before the start has moved with x0
                return changed.restated(changed.bound)
        return changed if bound is None else changed._with_actuators_for(bound)

    def restated(self, bound: str) -> "Problem":
        """With the cost and the limits built from the user's keys."""
        task, before = self.task_under(bound), self.input_before
        cost, risks = task.cost(before), task.risks(before)
        if cost.lipschitz == 0:
            raise InputError("the cost is constant; give cost.Q, cost.R, cost.price or cost.a an entry other than 0")
        if idle := {limit.table for limit in self.task.limits} - {risk.table for risk in risks}:
            raise InputError(f"{min(idle)!r} limits nothing: a rate needs u0, or a horizon above 1")
        return dataclasses.replace(self, cost=cost, constraints=risks)

    def _with_actuators_for(self, bound: str) -> "Problem":
        if not self.actuators or not self.statement:
            return self
        stated = tuple(risk for risk in self.constraints if risk.table)
        added = tuple(risk for risk in self.task_under(bound).risks(self.input_before) if not risk.table)
        wanted = stated + added
        return self if len(wanted) == len(self.constraints) else dataclasses.replace(self, constraints=wanted)

    def under(self, bound: str, in_loop: bool = False) -> "Problem":
        """The problem as one bound, or the sample average, sees it."""
        has_levels = self.input_rules is not None and self.input_rules.stepped.any()
        has_hard = self.statement is not None and any(keys.hard for keys in self.statement.constraints)
        if not in_loop and (has_levels or has_hard):
            raise InputError(
                f"{'actuators.levels' if has_levels else 'a limit with hard = true'} needs the loop (drsls.Loop, "
                "`drsls run`): the affine feedback of a one-horizon controller cannot keep to it"
            )
        if self.curves:
            self._check_curves(bound)
            return self.replace(kappa=0.0).straight(weighed=not in_loop)
        if self.model.depth and not BOUNDS[bound].takes_lags:
            raise InputError(
                f"the {BOUNDS[bound].title} takes a model with one lag and no delay, but this one has "
                f"model.lags = {self.model.lags} and model.delay = {list(self.model.delay)}; "
                'set ambiguity.bound = "sampled"'
            )
        if self.kappa == "cv" and BOUNDS[bound].kind == "statistical":  # resampling does that job there
            return self.replace(kappa=0.0)._with_actuators_for(bound)
        return self._with_actuators_for(bound)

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

    @cached_property
    def residuals(self) -> Array:
        """The stacked nominal residuals, N x nT."""
        return self.samples.straight(self.curves).residuals_under(self.model).reshape(len(self.samples), -1)

    @cached_property
    def resting_input(self) -> Array:
        """u0, or else the input that best holds x0 under the mean residual."""
        if self.u0 is not None:
            return self.u0
        x0, samples = self.curves.straight(self.x0), self.samples.straight(self.curves)
        (A, B), (state_spread, input_spread) = self.model.at_rest_gains(), samples.spreads()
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
        return self.model.at_rest(self.x0, self.input_before)

    @property
    def scaled(self) -> "Problem":
        """The same problem in scaled units, where the l1 norms are taken."""
        return self if (self.scale == 1).all() else self._rescaled

    @cached_property
    def _rescaled(self) -> "Problem":
        (on_states, on_inputs), on_y = np.split(self.scale, [self.n]), self.signal_scale
        cost, before = self.cost, self.input_before
        return Problem(
            x0=frozen(self.x0 / on_states),
            states=self.states,
            inputs=self.inputs,
            samples=self.samples.scaled(self.scale),
            model=self.model.scaled(self.scale),
            cost=Cost(frozen(cost.W * on_y), cost.r, frozen(cost.a * on_y), cost.b),
            constraints=tuple(dataclasses.replace(risk, c=frozen(risk.c * on_y)) for risk in self.constraints),
            kappa=self.kappa,
            bound=self.bound,
            scale=frozen(np.ones_like(self.scale)),
            u0=None if before is None else before / on_inputs,
            actuators=self.actuator_limits.scaled(on_inputs),
            feedback=self.feedback,
        )
