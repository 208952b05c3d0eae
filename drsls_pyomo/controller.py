"""The controller: an affine, causal state feedback over a finite horizon. It needs NumPy alone."""

import json
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .errors import InputError
from .support.arrays import Array, as_array, as_count, frozen
from .support.files import PathLike, write_json

FORMAT_VERSION = 1


class Controller:
    """Stacked u = K x + offset, with x = (x_0 ... x_T) and u = (u_0 ... u_{T-1}), in the user's units.

    `A`, `B` and `x0` are the nominal model and the start that it was designed for. `certificate` is
    a record of what was certified, and under which assumptions; `certify` recomputes it.
    """

    def __init__(
        self,
        K: Any,
        offset: Any,
        *,
        A: Any,
        B: Any,
        x0: Any,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        certificate: dict[str, Any] | None = None,
    ) -> None:
        self.B = as_array(B, "B", (None, None))
        n, m = self.B.shape
        self.A, self.x0 = as_array(A, "A", (n, n)), as_array(x0, "x0", (n,))
        self.horizon = T = max(len(as_array(offset, "offset", (None,))) // m, 1)
        self.offset, self.K = as_array(offset, "offset", (m * T,)), as_array(K, "K", (m * T, n * (T + 1)))
        if self.K[np.arange(m * T)[:, None] // m < np.arange(n * (T + 1)) // n].any():
            raise InputError("K must be block lower triangular: an input cannot depend on a later state")
        self.states, self.inputs = _names(states, n, "x", "states"), _names(inputs, m, "u", "inputs")
        self.certificate = certificate
        self._seen: list[Array] = []

    def reset(self) -> None:
        """Forget the states seen, to run the horizon again."""
        self._seen = []

    def step(self, x: Any) -> Array:
        """The input u_k for the state x_k. Call it once a step, from x_0 on, at most `horizon` times."""
        n, m = self.B.shape
        k = len(self._seen)
        if k == self.horizon:
            raise InputError(f"the horizon of {self.horizon} steps is over; call reset() to start again")
        self._seen.append(as_array(x, "x", (n,)))
        rows = slice(k * m, (k + 1) * m)
        return self.K[rows, : (k + 1) * n] @ np.concatenate(self._seen) + self.offset[rows]

    def response(self, A: Array, B: Array) -> tuple[Array, Array]:
        """(Phi, shift) with y = Phi (x_0, w_0 ... w_{T-1}) + shift in closed loop with the plant (A, B)."""
        (n, m), T = self.B.shape, self.horizon
        size = n * (T + 1)
        x, u = np.eye(size, size + 1), np.zeros((m * T, size + 1))  # the last column is the shift
        u[:, -1] = self.offset
        for k in range(T):
            now, later = slice(k * n, (k + 1) * n), slice((k + 1) * n, (k + 2) * n)
            rows = slice(k * m, (k + 1) * m)
            u[rows] += self.K[rows, : now.stop] @ x[: now.stop]
            x[later] += A @ x[now] + B @ u[rows]
        y = np.vstack([x, u])
        return y[:, :-1], y[:, -1]

    @cached_property
    def Phi(self) -> Array:
        """The nominal system response [Phi_x; Phi_u], from (x_0, w_0 ... w_{T-1}) to y."""
        return frozen(self.response(self.A, self.B)[0])

    def to_dict(self) -> dict[str, Any]:
        arrays = {key: getattr(self, key).tolist() for key in ("x0", "A", "B", "K", "offset")}
        names = {"states": list(self.states), "inputs": list(self.inputs)}
        return {
            "format_version": FORMAT_VERSION,
            "horizon": self.horizon,
            **names,
            **arrays,
            "certificate": self.certificate,
        }

    def save(self, path: PathLike) -> None:
        write_json(path, self.to_dict())

    @classmethod
    def load(cls, path: PathLike) -> "Controller":
        try:
            stored = json.loads(Path(path).read_bytes())
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        except ValueError as error:
            raise InputError(f"{path} is not valid JSON: {error}") from None
        if not isinstance(stored, dict) or "format_version" not in stored:
            raise InputError(f"{path} is not a controller file: it has no format_version")
        version = as_count(stored["format_version"], f"{path}: format_version")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format_version {version}, and this release reads "
                f"{FORMAT_VERSION}; upgrade drsls-pyomo"
            )
        try:
            keys = {key: stored[key] for key in ("K", "offset", "A", "B", "x0", "states", "inputs")}
            controller = cls(**keys, certificate=stored.get("certificate"))
            if stored["horizon"] != controller.horizon:
                raise InputError(f"horizon is {stored['horizon']!r}, but K covers {controller.horizon} steps")
        except KeyError as error:
            raise InputError(f"{path} is not a controller file: it has no {error}") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return controller


def _names(names: Sequence[str] | None, count: int, letter: str, key: str) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}{i + 1}" for i in range(count))
    if (
        not isinstance(names, list | tuple)
        or len(names) != count
        or not all(isinstance(name, str) for name in names)
    ):
        raise InputError(f"{key} must be a list of {count} names")
    return tuple(names)
