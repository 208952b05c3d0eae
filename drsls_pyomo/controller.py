"""The controller: an affine, causal feedback over a finite horizon. It needs NumPy alone."""

import logging
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .core.actuators import Actuators
from .core.curves import Curves
from .core.dynamics import Dynamics, checked_dynamics, only_in_last_column
from .errors import InputError
from .support.arrays import Array, as_array, frozen
from .support.files import PathLike, read_stored, write_json

log = logging.getLogger("drsls_pyomo")

FORMAT_VERSION = 4
_ADDED = {2: ("delay", "u0", "actuators"), 3: ("curves",), 4: ("hard",)}  # the keys that each version brought
_PROJECTIONS = 30  # rounds of clipping to one hard row after the other, where several meet in a step
_FAR_SHARE = 0.1  # of a state's size: how far a start may be from x0, where the certificate does not say


class Controller:
    """Stacked u = K x + offset, with x = (x_0 ... x_T) and u = (u_0 ... u_{T-1}), in the user's units.

    Args:
        K, offset: The feedback. K is block lower triangular.
        A, B, delay: The nominal model that it was designed for.
        x0, u0: The start. A model with lags or a delay rests there beforehand.
        states, inputs: The columns' names.
        actuators: Lists `lower`, `upper` and `rate` by input, with None for no limit.
        curves: Each with its `column` and `points`. K, offset, A and B then act on the curves' straight values.
        hard: Rows [a, b, c] that `step` clips to, so that a . u + b . x_0 + c <= 0 for the stacked u.
        certificate: A record of what was certified, and under which assumptions. `certify` recomputes it.

    Example:
        >>> controller = drsls.Controller([[-0.5, 0.0]], [1.0], A=[[0.9]], B=[[1.0]], x0=[4.0])
        >>> controller.step([4.0])
        array([-1.])
    """

    def __init__(
        self,
        K: ArrayLike,
        offset: ArrayLike,
        *,
        A: ArrayLike,
        B: ArrayLike,
        x0: ArrayLike,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        certificate: dict[str, Any] | None = None,
        delay: Sequence[int] | None = None,
        u0: ArrayLike | None = None,
        actuators: Mapping[str, Any] | None = None,
        curves: list[dict[str, Any]] | None = None,
        hard: ArrayLike | None = None,
    ) -> None:
        self.model = checked_dynamics(A, B, delay)
        self.A = self.model.A
        self.B = self.model.B
        n = self.model.n
        m = self.model.m
        self.x0 = as_array(x0, "x0", (n,))
        self.u0 = None if u0 is None else as_array(u0, "u0", (m,))
        if self.model.depth and u0 is None:
            raise InputError("a model with lags or a delay needs u0, the input before the start")
        self.horizon = T = max(len(as_array(offset, "offset", (None,))) // m, 1)
        self.offset = as_array(offset, "offset", (m * T,))
        self.K = as_array(K, "K", (m * T, n * (T + 1)))
        if self.K[np.arange(m * T)[:, None] // m < np.arange(n * (T + 1)) // n].any():
            raise InputError("K must be block lower triangular: an input cannot depend on a later state")
        self.states = _names(states, n, "x", "states")
        self.inputs = _names(inputs, m, "u", "inputs")
        self.actuators = Actuators.unlimited(m) if actuators is None else Actuators.from_dict(actuators, m)
        self.certificate = certificate
        self.curves = Curves.from_list([] if curves is None else curves, n + m)
        width = m * T + n + 1
        self.hard = (
            as_array(hard, "hard", (None, width)) if np.size([] if hard is None else hard) else np.zeros((0, width))
        )
        self.reset()

    def __repr__(self) -> str:
        return f"<Controller: outputs={list(self.states)}, inputs={list(self.inputs)}, horizon={self.horizon}>"

    def reset(self) -> None:
        """Forget the states seen, to run the horizon again."""
        self._run = np.zeros((self.horizon, self.model.n + self.model.m, 1))
        self._law = RunningLaw(self)
        self._steps = 0

    def step(self, x: ArrayLike, applied: ArrayLike | None = None) -> Array:
        """The next input. Call it once a step, from x_0 on, at most `horizon` times.

        Args:
            x: The measured state, or outputs, at this step.
            applied: The input that really acted since the last call, where that was not ours.

        Returns:
            u_k, inside the actuators' limits.
        """
        n = self.model.n
        m = self.model.m
        k = self._steps
        if k == self.horizon:
            raise InputError(f"the horizon of {self.horizon} steps is over; call reset() to start again")
        state = as_array(x, "x", (n,))
        acted = None if applied is None else as_array(applied, "applied", (m,))
        if k == 0:
            self._warn_if_far(state)
            self._law = RunningLaw(self, acted)
        elif acted is not None:
            self._run[k - 1, n:, 0] = acted
        self._run[k, :n, 0] = state
        self._run[k, n:] = self._law(k, self._run[: k + 1])
        self._steps += 1
        return self._run[k, n:, 0].copy()

    def _warn_if_far(self, start: Array) -> None:
        recorded = self.certificate.get("start_tolerance") if isinstance(self.certificate, dict) else None
        try:
            tolerance = as_array(recorded, "start_tolerance", self.x0.shape)
        except InputError:
            tolerance = np.where(self.x0 == 0, np.inf, _FAR_SHARE * np.abs(self.x0))
        for state in np.flatnonzero(np.abs(start - self.x0) > tolerance):
            log.warning(
                "warning: %r starts at %g, far from the x0 of %g that the controller was designed for. "
                "The certificate does not cover this run; design again from here, or use a Loop",
                self.states[state],
                start[state],
                self.x0[state],
            )

    def _linear_law(self, k: int, run: Array) -> Array:
        """K x at step k."""
        n = self.model.n
        m = self.model.m
        seen = run[..., :n, :].reshape(*run.shape[:-3], -1, run.shape[-1])
        return self.K[k * m : (k + 1) * m, : (k + 1) * n] @ seen

    @cached_property
    def _anti_windup(self) -> Array:
        """Takes out of K x what an input other than the wanted one did to x, which is no disturbance."""
        return -self.K @ self.model.steering(self.horizon)[: self.K.shape[1]]

    def closed_loop(self, plant: Dynamics, past: Array, taps: Array | None = None) -> Array:
        """y as a matrix over (x_0, w_0 ... w_{T-1}, 1), with no clipping, after the steps in `past`."""
        n = plant.n
        m = plant.m
        T = self.horizon
        columns = n * (T + 1) + 1
        start = only_in_last_column(past, columns)
        start[-1, :n] = np.eye(n, columns)
        offsets = only_in_last_column(self.offset.reshape(T, m), columns)
        noise = np.eye(n * T, columns, n).reshape(T, n, columns)
        return plant.stacked(plant.roll(start, noise, lambda k, run: self._linear_law(k, run) + offsets[k], taps))

    def response(self, A: Array, B: Array) -> tuple[Array, Array]:
        """(Phi, shift) with y = Phi (x_0, w_0 ... w_{T-1}) + shift in closed loop with the plant (A, B)."""
        plant = Dynamics(np.asarray(A), np.asarray(B), delay=self.model.delay)
        y = self.closed_loop(plant, self.curves.straight(plant.at_rest(self.x0, self.u0)))
        return y[:, :-1], y[:, -1]

    @cached_property
    def Phi(self) -> Array:
        """The nominal system response [Phi_x; Phi_u], from (x_0, w_0 ... w_{T-1}) to y."""
        return frozen(self.response(self.A, self.B)[0])

    def to_dict(self) -> dict[str, Any]:
        """The content of its file."""
        return {
            "format_version": FORMAT_VERSION,
            "horizon": self.horizon,
            "states": list(self.states),
            "inputs": list(self.inputs),
            **{key: getattr(self, key).tolist() for key in ("x0", "A", "B", "K", "offset", "hard")},
            "lags": self.model.lags,
            "delay": list(self.model.delay),
            "u0": None if self.u0 is None else self.u0.tolist(),
            "actuators": self.actuators.to_dict(),
            "curves": self.curves.to_list(),
            "certificate": self.certificate,
        }

    def save(self, path: PathLike) -> None:
        """Write it as JSON, whole or not at all."""
        write_json(path, self.to_dict())

    @classmethod
    def load(cls, path: PathLike) -> "Controller":
        """Open a controller file of any format version so far."""
        stored = read_stored(path, "controller", FORMAT_VERSION)
        if stored.get("kind") == "loop":
            raise InputError(f"{path} holds a loop; open it with Loop.load")
        keys = ["K", "offset", "A", "B", "x0", "states", "inputs"]
        keys += [key for version, added in _ADDED.items() if version <= stored["format_version"] for key in added]
        try:
            controller = cls(**{key: stored[key] for key in keys}, certificate=stored.get("certificate"))
            if stored["horizon"] != controller.horizon:
                raise InputError(f"horizon is {stored['horizon']!r:.40}, but K covers {controller.horizon} steps")
        except KeyError as error:
            raise InputError(f"{path} is not a controller file: it has no {error}") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return controller


class RunningLaw:
    """The controller as it runs, clipping and all, for one pass of `Dynamics.roll`."""

    def __init__(self, controller: Controller, before: Array | None = None, limits: Actuators | None = None) -> None:
        """`before` stands in for its u0, and `limits` are a plant's, which clip after the controller's own."""
        self._controller = controller
        self._before = controller.u0 if before is None else before
        self._limits = [limit for limit in (controller.actuators, limits) if limit]
        self._wanted = self._straight = np.zeros(0)
        read = controller.hard[:, : len(controller.offset)] != 0
        self._settled_at = (read * np.arange(read.shape[1])).max(axis=1) // controller.model.m  # by hard row
        self._lost: list[Array] = []  # each step's applied input, less the wanted one

    def __call__(self, k: int, run: Array) -> Array:
        controller = self._controller
        n = self._controller.model.n
        m = self._controller.model.m
        rows = slice(k * m, (k + 1) * m)
        straight = self._straightened(k, run)
        wanted = controller._linear_law(k, straight) + controller.offset[rows, None]
        previous = None if self._before is None else self._before[:, None]
        if k:
            previous = run[..., k - 1, n:, :]
            self._lost.append(controller.curves.straight(previous, n, axis=-2) - self._wanted)
        if any(part.any() for part in self._lost):
            wanted += controller._anti_windup[rows, : k * m] @ np.concatenate(self._lost, axis=-2)
        self._wanted = wanted
        allowed = controller.curves.user(wanted, n, axis=-2)
        rows = controller.hard[self._settled_at == k]
        for _ in range(_PROJECTIONS if len(rows) else 1):
            allowed = _projected(allowed, rows, run[..., :k, n:, :], run[..., 0, :n, :])
            for limit in self._limits:
                allowed = limit.clip(allowed, previous)
        return allowed

    def _straightened(self, k: int, run: Array) -> Array:
        """The states so far, of which only the newest have still to go through their curves."""
        if not (curves := self._controller.curves):
            return run
        newest = curves.straight(run[..., k : k + 1, : self._controller.model.n, :], axis=-2)
        self._straight = np.concatenate([self._straight, newest], axis=-3) if k else newest
        return self._straight


def _projected(u: Array, rows: Array, earlier: Array, start: Array) -> Array:
    """Onto each of this step's hard rows in turn. Arrays are indexed [..., step, column, run]."""
    m = u.shape[-2]
    done = earlier.shape[-3] * m
    for row in rows:
        slopes = row[done : done + m]
        known = row[:done] @ earlier.reshape(*earlier.shape[:-3], done, earlier.shape[-1])
        excess = slopes @ u + known + row[-1 - start.shape[-2] : -1] @ start + row[-1]
        u = u - np.maximum(excess, 0)[..., None, :] * slopes[:, None] / (slopes @ slopes)
    return u


def _names(names: Sequence[str] | None, count: int, letter: str, key: str) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}{i + 1}" for i in range(count))
    if not isinstance(names, list | tuple) or len(names) != count or not all(isinstance(name, str) for name in names):
        raise InputError(f"{key} must be a list of {count} names")
    return tuple(names)
