"""The plant's recursion, with lags and dead time. Every simulation and response goes through it.

    x_{k+1} = sum over l < lags of (A_l x_{k-l} + B_l u_{k-delay-l}) + w_k

A "run" here is an array indexed [..., step, channel, column]. The channels are the n states and then the m
inputs. The columns are independent runs, or the coefficients of a linear map; leading indices are plants.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support.arrays import Array, Indices, as_array, as_count

Law = Callable[[int, Array], Array]  # (k, the run up to x_k) -> u_k
MAX_LAGS = 50
MAX_DELAY = 200


def reads(n: int, lags: int, delay: tuple[int, ...]) -> list[tuple[int, int]]:
    """For each column of [A B], how many steps back it looks, and at which channel."""
    states = [(lag, state) for lag in range(lags) for state in range(n)]
    # A delay of -1 is a habit of the log. Once the log is realigned, that input acts at once.
    inputs = [(lag + max(wait, 0), n + u) for lag in range(lags) for u, wait in enumerate(delay)]
    return states + inputs


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A = [A_0 A_1 ...] and B = [B_0 B_1 ...], the newest lag first, and each input's delay in steps."""

    A: Array
    B: Array
    delay: tuple[int, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "delay", tuple(self.delay) or (0,) * self.m)

    @property
    def n(self) -> int:
        return len(self.A)

    @property
    def lags(self) -> int:
        return self.A.shape[1] // self.n

    @property
    def m(self) -> int:
        return self.B.shape[1] // self.lags

    @property
    def depth(self) -> int:
        """How many steps before the present one are read. 0 is the paper's x+ = A x + B u + w."""
        return self.lags - 1 + max(0, *self.delay)

    @cached_property
    def places(self) -> list[int]:
        """Where each column of [A B] stands in the last depth + 1 steps of a run, laid end to end."""
        width = self.n + self.m
        return [(self.depth - back) * width + channel for back, channel in reads(self.n, self.lags, self.delay)]

    def spread_out(self, matrices: Array) -> Array:
        """Matrices shaped like [A B], as taps on the last depth + 1 steps of a run."""
        taps = np.zeros((*matrices.shape[:-1], (self.depth + 1) * (self.n + self.m)))
        taps[..., self.places] = matrices
        return taps

    @cached_property
    def taps(self) -> Array:
        return self.spread_out(np.hstack([self.A, self.B]))

    @property
    def by_lag(self) -> Array:
        """The taps, indexed [steps back, state, channel]."""
        return self.taps.reshape(self.n, self.depth + 1, -1).swapaxes(0, 1)[::-1]

    def changed(self, change: Array) -> "Dynamics":
        """With that change to the taps."""
        A, B = np.split((self.taps + change)[:, self.places], [self.A.shape[1]], axis=1)
        return Dynamics(A, B, delay=self.delay)

    def at_rest(self, x: Array, u: Array | None) -> Array:
        """The last depth + 1 steps of a plant that rests at (x, u), indexed [step, channel].

        `u` may have a row for each earlier step, the oldest first.
        """
        inputs = np.zeros((1, self.m)) if u is None else np.atleast_2d(u)
        steps = np.clip(np.arange(-self.depth, 1), -len(inputs), -1)
        return np.hstack([np.tile(x, (self.depth + 1, 1)), inputs[steps]])

    def recent(self, run: Array) -> Array:
        """What the taps act on at each step of a run that has a next one, indexed [..., step, tap, column]."""
        steps = run.shape[-3] - self.depth - 1
        return np.concatenate([run[..., back : back + steps, :, :] for back in range(self.depth + 1)], axis=-2)

    def predict(self, recent: Array) -> Array:
        """The next states, less w, from what the taps act on along the last axis."""
        return np.asarray(recent @ self.taps.T)

    def reading(self, horizon: int) -> Indices:
        """`recent` of one run over a horizon, as places in that run laid end to end: [step, tap]."""
        places = np.arange((self.depth + horizon + 1) * (self.n + self.m), dtype=float)
        return self.recent(places.reshape(-1, self.n + self.m, 1))[..., 0].astype(np.intp)

    def residuals(self, run: Array) -> Array:
        """w of a run that begins `depth` steps before its start, indexed [step, state, column]."""
        return run[self.depth + 1 :, : self.n] - self.taps @ self.recent(run)

    def roll(self, past: Array, noise: Array, law: Law, taps: Array | None = None) -> Array:
        """The run from x_0 to x_T. Its last inputs are 0.

        `past` holds the depth + 1 steps up to x_0, and `noise` the T disturbances. `taps` stands in for the
        model's own, and may hold many plants.
        """
        taps = self.taps if taps is None else taps
        n = self.n
        depth = self.depth
        (T, _, columns) = noise.shape[-3:]
        plants = taps.shape[:-2]
        run = np.zeros((*plants, depth + T + 1, n + self.m, columns))
        run[..., : depth + 1, :, :] = past
        for k in range(T):
            now = depth + k
            run[..., now, n:, :] = law(k, run[..., depth : now + 1, :, :])
            recent = run[..., k : now + 1, :, :].reshape(*plants, -1, columns)
            run[..., now + 1, :n, :] = taps @ recent + noise[..., k, :, :]
        return run[..., depth:, :, :]

    def stacked(self, run: Array) -> Array:
        """y = (x_0 ... x_T, u_0 ... u_{T-1}) of a run, indexed [..., entry of y, column]."""
        shape = (*run.shape[:-3], -1, run.shape[-1])
        states = run[..., : self.n, :]
        inputs = run[..., :-1, self.n :, :]
        return np.concatenate([states.reshape(shape), inputs.reshape(shape)], axis=-2)

    def driven(self, inputs: Array, noise: Array, past: Array | None = None) -> Array:
        """y under inputs that are known beforehand. Inputs and noise are stacked, with a column a run."""
        T = len(inputs) // self.m
        columns = inputs.shape[1]
        steps = inputs.reshape(T, self.m, columns)
        before = np.zeros(1) if past is None else past
        return self.stacked(self.roll(before, noise.reshape(T, self.n, columns), lambda k, _: steps[k]))

    def response(self, gains: Array) -> Array:
        """Phi_w, the map from the stacked w to y, under u = gains w."""
        return self.driven(gains, np.eye(gains.shape[1]))

    def unforced(self, noise: Array) -> Array:
        """x_1 ... x_T from 0 with no input, indexed [step, state, column] as the noise is."""
        return self.roll(np.zeros(1), noise, lambda k, _: np.zeros(1))[1:, : self.n]

    def steering(self, horizon: int) -> Array:
        """The open-loop map from the stacked inputs to y."""
        return self.driven(np.eye(self.m * horizon), np.zeros((self.n * horizon, self.m * horizon)))

    def along(self, taps: Array, horizon: int) -> tuple[Array, Array]:
        """Rows of taps, applied at each step in turn: as matrices on y, and on the `depth` steps before the start."""
        width = self.n + self.m
        steps = self.depth + horizon + 1
        rows = horizon * len(taps)
        matrix = np.zeros((horizon, len(taps), steps * width))
        for k in range(horizon):
            matrix[k, :, k * width : (k + self.depth + 1) * width] = taps
        by_step = matrix.reshape(rows, steps, width).transpose(1, 2, 0)
        return self.stacked(by_step[self.depth :]).T, by_step[: self.depth].reshape(self.depth * width, rows).T

    def lifted(self, horizon: int) -> tuple[Array, Array]:
        """(P, Q) with w = P y + Q past, where `past` is the `depth` steps before the start, laid end to end."""
        on_run, on_past = self.along(-self.taps, horizon)
        return on_run + np.eye(len(on_run), on_run.shape[1], self.n), on_past

    def at_rest_gains(self) -> tuple[Array, Array]:
        """The sums over the lags of A_l and of B_l."""
        return self.A.reshape(self.n, self.lags, -1).sum(axis=1), self.B.reshape(self.n, self.lags, -1).sum(axis=1)


def only_in_last_column(past: Array, columns: int) -> Array:
    """A known past, for a run whose columns are the coefficients of an affine map with its constant last."""
    spread = np.zeros((*past.shape, columns))
    spread[..., -1] = past
    return spread


def checked_delay(value: object, key: str) -> int:
    if (steps := as_count(value, key, least=-1)) > MAX_DELAY:
        raise InputError(f"{key} is past the limit of {MAX_DELAY} steps; data.downsample makes the steps longer")
    return steps


def checked_dynamics(A: ArrayLike, B: ArrayLike, delay: Sequence[int] | None = None) -> Dynamics:
    """From matrices whose shapes tell the number of lags."""
    B = as_array(B, "B", (None, None))
    A = as_array(A, "A", (len(B), None))
    lags, spare = divmod(A.shape[1], len(A))
    if spare or lags > MAX_LAGS or B.shape[1] % lags:
        raise InputError(f"A must be square, or A and B must hold the same number of lags, up to {MAX_LAGS}")
    m = B.shape[1] // lags
    if delay is not None and (not isinstance(delay, list | tuple) or len(delay) != m):
        raise InputError(f"delay must be a list of {m} whole numbers")
    return Dynamics(A, B, delay=tuple(checked_delay(steps, "delay") for steps in delay or ()))
