"""The design problem. Throughout, y = (x_0 ... x_T, u_0 ... u_{T-1})."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ..errors import InputError
from ..logs.trajectories import Samples, Trajectories
from ..support.arrays import Array, as_array, frozen

Bound = Literal["paper", "sharp"]


@dataclass(frozen=True, eq=False)
class Model:
    """x+ = A x + B u + w. A 0-d error bounds the induced l1 norm; a matrix bounds each entry."""

    A: Array
    B: Array
    error_A: Array
    error_B: Array

    @classmethod
    def checked(cls, n: int, m: int, A: Any, B: Any, error_A: Any, error_B: Any) -> "Model":
        errors = (
            as_array(error_A, "model.error_A", (), (n, n)),
            as_array(error_B, "model.error_B", (), (n, m)),
        )
        for key, error in zip("AB", errors, strict=True):
            if (error < 0).any():
                raise InputError(f"model.error_{key} must not be negative")
        return cls(as_array(A, "model.A", (n, n)), as_array(B, "model.B", (n, m)), *errors)

    @property
    def entry_errors(self) -> Array | None:
        """The bound on each entry of [A B], where the errors are stated that way."""
        errors = ((self.error_A, self.A), (self.error_B, self.B))
        if all(error.ndim == 0 for error, _ in errors) or any(
            error.ndim == 0 and error > 0 for error, _ in errors
        ):
            return None
        return np.hstack([np.broadcast_to(error, matrix.shape) for error, matrix in errors])

    @property
    def column_errors(self) -> Array:
        """The bound on the l1 norm of the error in each column of [A B]."""
        return np.concatenate(
            [
                error.sum(axis=0) if error.ndim else np.full(matrix.shape[1], error)
                for error, matrix in ((self.error_A, self.A), (self.error_B, self.B))
            ]
        )

    @property
    def error(self) -> float:
        """The paper's e = max(e_A, e_B)."""
        return float(self.column_errors.max())

    def to_dict(self) -> dict[str, Any]:
        return {key: value.tolist() for key, value in vars(self).items()}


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


@dataclass(frozen=True, eq=False)
class Risk:
    """The constraint CVaR_beta(max_l (c_l y + d_l)) <= 0."""

    name: str
    beta: float
    c: Array
    d: Array

    def __call__(self, y: Array) -> Array:
        return (y @ self.c.T + self.d).max(axis=-1)

    @property
    def lipschitz(self) -> float:
        """The paper's theta."""
        return float(np.abs(self.c).max())


@dataclass(frozen=True, eq=False)
class Plant:
    """x+ = A x + B u + offset + w, for simulation only."""

    A: Array
    B: Array
    noise_std: Array
    offset: Array
    noise: str = "gaussian"


@dataclass(frozen=True, eq=False)
class Fit:
    """What least squares found besides A and B. Both terms are part of w in the design."""

    offset: Array
    disturbance_gain: Array
    confidence: float
    transitions: int
    blocks: int
    residual_std: Array
    autocorrelation: Array  # of each state's residual, at lag 1


@dataclass(frozen=True, eq=False)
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
    bound: Bound
    scale: Array  # the size of one scaled unit of each state and input
    plant: Plant | None = None
    held_out: Samples | None = None
    trajectories: Trajectories | None = None
    fit: Fit | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.bound not in ("paper", "sharp"):
            raise InputError(f'ambiguity.bound must be "paper" or "sharp", not {self.bound!r}')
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

    def replace(
        self,
        *,
        x0: Any = None,
        kappa: float | Literal["cv"] | None = None,
        bound: Bound | None = None,
        error_A: Any = None,
        error_B: Any = None,
    ) -> "Problem":
        """A copy with some settings changed, for sweeps."""
        old = self.model
        errors = old.error_A if error_A is None else error_A, old.error_B if error_B is None else error_B
        return dataclasses.replace(
            self,
            x0=self.x0 if x0 is None else as_array(x0, "x0", (self.n,)),
            kappa=self.kappa if kappa is None else kappa,
            bound=self.bound if bound is None else bound,
            model=Model.checked(self.n, self.m, old.A, old.B, *errors),
        )

    @property
    def numeric_kappa(self) -> float:
        """kappa, where it has to be a number by now."""
        if isinstance(self.kappa, str):
            raise InputError('kappa = "cv" is settled by solve(); pass its result.problem, or set a number')
        return float(self.kappa)

    @cached_property
    def signal_scale(self) -> Array:
        T, n = self.horizon, self.n
        return np.concatenate([np.tile(self.scale[:n], T + 1), np.tile(self.scale[n:], T)])

    @cached_property
    def residuals(self) -> Array:
        """The stacked nominal residuals, N x nT."""
        return self.samples.residuals(self.model.A, self.model.B).reshape(len(self.samples), -1)

    @property
    def scaled(self) -> "Problem":
        """The same problem in scaled units, where the l1 norms are taken."""
        return self if (self.scale == 1).all() else self._rescaled

    @cached_property
    def _rescaled(self) -> "Problem":
        sx, su, sy = self.scale[: self.n], self.scale[self.n :], self.signal_scale
        model, cost = self.model, self.cost

        def convert(matrix: Array, columns: Array) -> Array:
            return frozen(matrix * columns / sx[:, None]) if matrix.ndim else matrix

        return Problem(
            x0=frozen(self.x0 / sx),
            states=self.states,
            inputs=self.inputs,
            samples=Samples(
                frozen(self.samples.states / sx), frozen(self.samples.inputs / su), self.samples.runs
            ),
            model=Model(
                convert(model.A, sx),
                convert(model.B, su),
                convert(model.error_A, sx),
                convert(model.error_B, su),
            ),
            cost=Cost(frozen(cost.W * sy), cost.r, frozen(cost.a * sy), cost.b),
            constraints=tuple(dataclasses.replace(risk, c=frozen(risk.c * sy)) for risk in self.constraints),
            kappa=self.kappa,
            bound=self.bound,
            scale=frozen(np.ones_like(self.scale)),
        )


def signal_steps(n: int, m: int, horizon: int) -> np.ndarray:
    """The time step of each entry of y."""
    return np.concatenate([np.repeat(np.arange(horizon + 1), n), np.repeat(np.arange(horizon), m)])
