"""The design problem. Throughout, y = (x_0 ... x_T, u_0 ... u_{T-1})."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..bound_table import BOUNDS, check_bound, robust_bounds
from ..core.actuators import Actuators, InputRules
from ..core.curved_rows import straight_task
from ..core.curves import CurvedDynamics, Curves
from ..core.history import History
from ..core.model import Model
from ..core.task import HARD, Task
from ..core.terms import Cost, Risk, Signals
from ..core.uncertainty import CurveFit, Fit, Uncertainty
from ..errors import InputError, suggestion
from ..identification.curve_fit import straightened
from ..logs.trajectories import Samples, Trajectories
from ..support.arrays import Array, as_array, frozen
from ..support.labels import in_order
from .disturbed import disturbed, implied_reads
from .feedback import Feedback
from .schema import ConstraintKeys, CostKeys, LoopKeys
from .task_keys import state_task, with_actuator_limits

DEFAULT_CONFIDENCE = 0.9
_SHAPE_THE_MODEL = {"data", "model", "sensors", "outliers"}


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
    arguments: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # of `make_problem`, the data among them
    remake: Callable[..., "Problem"] | None = None  # and that function


@dataclass(frozen=True, eq=False)
class StraightView:
    of: "Problem"
    task: Task


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Everything that a design needs, in the user's units. `make_problem` and `load_problem` build one."""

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
    fit: Fit | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    u0: Array | None = None
    actuators: Actuators | None = None
    feedback: Feedback = Feedback()
    confidence: float = DEFAULT_CONFIDENCE
    estimate: Uncertainty | None = None  # for as long as the error bounds are the fit's own
    doubts: tuple[str, ...] = ()  # the residual checks that the model fails
    statement: Statement | None = None
    sensors: Array | None = None  # the least and the most that each column can read, indexed [side, column]
    unexcited: tuple[str, ...] = ()  # for each input whose effect the log cannot show, why not
    input_rules: InputRules | None = None
    curve_fit: CurveFit | None = None  # with one, `model` and `estimate` are in straight units
    view: "StraightView | None" = None  # set where this whole problem is
    earlier_inputs: Array | None = None  # where u0 was given with a row for each earlier step; `u0` is the last

    def __post_init__(self) -> None:
        check_bound(self.bound, "ambiguity.bound", robust_bounds())
        if isinstance(self.kappa, str):
            if self.kappa != "cv":
                raise InputError(f'ambiguity.kappa must be a number, "cv" or a table, not {self.kappa!r}')
        elif as_array(self.kappa, "ambiguity.kappa", ()) < 0:
            raise InputError(f"ambiguity.kappa must not be negative, but it is {self.kappa}")

    def __repr__(self) -> str:
        return (
            f"<Problem: outputs={list(self.states)}, inputs={list(self.inputs)}, horizon={self.horizon}, "
            f"{len(self.samples)} samples, {len(self.constraints)} limit(s), bound={self.bound!r}>"
        )

    @property
    def outputs(self) -> tuple[str, ...]:
        """The same as `states`."""
        return self.states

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
    def history(self) -> History | None:
        """The disturbances' forecasts and their past errors, where the data hold nothing else."""
        return self.trajectories.history if self.trajectories else None

    @property
    def noise_names(self) -> tuple[str, ...]:
        """The columns on which the uncertainty lies."""
        return self.model.disturbances if self.history else self.states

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
        keys = self.statement
        task = state_task(keys.cost, keys.constraints, self.trajectories, self.signals, keys.x0)
        return dataclasses.replace(
            task, actuators=self.actuator_limits, input_rules=self.input_rules or task.input_rules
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
            earlier_inputs=None if self.earlier_inputs is None else curves.straight(self.earlier_inputs, n),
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
        **keys: Any,
    ) -> "Problem":
        """A copy with some settings changed: any argument of `make_problem`, or the error bounds.

        A table takes the place of the old one. The model is fitted again only where it could come out otherwise.

        Example:
            >>> [problem.replace(kappa=kappa).kappa for kappa in (0.0, 0.1)]
            [0.0, 0.1]
        """
        if keys or (kappa is not None and isinstance(kappa, Mapping)):
            given = {
                key: value for key, value in {"x0": x0, "kappa": kappa, "bound": bound}.items() if value is not None
            }
            return self._remade(keys | given).replace(error_A=error_A, error_B=error_B)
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
            if self.history and bool(changed.model.error) != bool(old.error):  # which changes what noise can reach
                changed = changed.with_implied_feedback().restated(changed.bound)
        if x0 is not None:
            statement = changed.statement and dataclasses.replace(changed.statement, has_x0=True)
            start = as_array(in_order(x0, self.states, "x0"), "x0", (self.n,))
            changed = dataclasses.replace(changed, x0=start, statement=statement)
            if self.u0 is None and self.model.depth:  # the input before the start has moved with x0
                return changed.restated(changed.bound)
        return changed if bound is None else changed._with_actuators_for(bound)

    def _remade(self, keys: dict[str, Any]) -> "Problem":
        if not (self.statement and self.statement.remake):
            raise InputError("only a problem from load_problem(...) or make_problem(...) can have its keys replaced")
        arguments = dict(self.statement.arguments)
        if unknown := [key for key in keys if key not in arguments]:
            raise InputError(f"make_problem has no argument {unknown[0]!r}. {suggestion(unknown[0], arguments)}")
        arguments["bound"] = self.bound
        if self.statement.has_x0:
            arguments["x0"] = self.x0
        if self.statement.has_kappa and not isinstance(arguments["kappa"], Mapping):
            arguments["kappa"] = self.kappa
        if not keys.keys() & _SHAPE_THE_MODEL:
            arguments["model"] = self.model
        return self.statement.remake(**arguments | keys)

    def with_implied_feedback(self) -> "Problem":
        if not self.history:
            return self
        implied = implied_reads(self.model, self.task)
        return dataclasses.replace(self, feedback=dataclasses.replace(self.feedback, implied=implied))

    def restated(self, bound: str) -> "Problem":
        """With the cost and the limits built from the user's keys."""
        task, before = self.task_under(bound), self.input_before
        cost, risks = task.cost(before), task.risks(before)
        if cost.lipschitz == 0:
            raise InputError(
                "the cost is constant; give cost.Q, cost.R, cost.above, cost.below, cost.price or cost.a an entry "
                "other than 0"
            )
        if idle := {limit.table for limit in self.task.limits} - {risk.table for risk in risks}:
            raise InputError(f"{min(idle)!r} limits nothing: a rate needs u0, or a horizon above 1")
        return dataclasses.replace(self, cost=cost, constraints=self._marked(risks))

    def _marked(self, risks: tuple[Risk, ...]) -> tuple[Risk, ...]:
        """Those that nothing uncertain reaches need no back-off."""
        if not self.history or self.model.error:
            return risks
        fed_back = (self.feedback.numbering(self.n, self.m, self.horizon) >= 0).any(axis=1)
        reached = disturbed(self.model, self.horizon) | (self.model.steering(self.horizon)[:, fed_back] != 0).any(
            axis=1
        )
        return tuple(dataclasses.replace(risk, is_certain=not risk.c[:, reached].any()) for risk in risks)

    def _with_actuators_for(self, bound: str) -> "Problem":
        if not self.actuators or not self.statement:
            return self
        stated = tuple(risk for risk in self.constraints if risk.table)
        added = tuple(risk for risk in self.task_under(bound).risks(self.input_before) if not risk.table)
        wanted = stated + self._marked(added)
        return self if len(wanted) == len(self.constraints) else dataclasses.replace(self, constraints=wanted)

    def under(self, bound: str, in_loop: bool = False) -> "Problem":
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
        """The most that a unit of kappa can move each entry of the scaled w, or each of so many slots of them.

        Beside a history, kappa is in the disturbances' units. A model's error spreads them to every state.
        """
        weights = np.ones(self.n)
        if self.samples.noise is not None:
            effects = np.abs(self.scaled.model.F).reshape(self.n, self.model.lags, -1).sum(axis=1)
            weights = ((effects > 0) * effects.sum(axis=0)).max(axis=1)
        weights = np.tile(np.full(self.n, weights.max()) if self.model.error else weights, self.horizon)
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
        return self.model.at_rest(self.x0, self.input_before if self.earlier_inputs is None else self.earlier_inputs)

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
            earlier_inputs=None if self.earlier_inputs is None else self.earlier_inputs / on_inputs,
        )
