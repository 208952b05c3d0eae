"""A linear estimator: readings in, and innovations and a forecast out. It is only numbers, so that C can run it too."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..support.arrays import Array, Mask, as_array
from .state_space import pulse_response, toeplitz

_NULL = 1e-10
_REST_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Estimator:
    """A predictor in innovations form, on deviations from an operating point:

        e_k = signals_k - C s_k,        s_{k+1} = A s_k + B u_k + K e_k

    The signals are the outputs and then the measured disturbances. A signal that is missing has an innovation of 0.
    A loop designs its own; `Estimator.of` makes one from yours, for `Loop(problem, estimator=...)`. Either way, the
    loop's back-offs come from running it over the log.
    """

    A: Array
    B: Array
    C: Array
    K: Array
    centre: Array  # the operating point: outputs, inputs, measured disturbances
    outputs: int
    settled: Array  # from such a row, less the centre and with a 1 added, to the state of a plant that rests there
    placed: Array  # the same for a plant that has only been seen there
    loads: Mask  # the states in which those two differ: the estimate of an unmeasured load
    remembered: Mask  # the states that go on through a restart, such as the season

    def __repr__(self) -> str:
        return f"<Estimator: {len(self.A)} states, {self.outputs} output(s), {self.B.shape[1]} input(s)>"

    @classmethod
    def of(
        cls, A: ArrayLike, B: ArrayLike, C: ArrayLike, K: ArrayLike, centre: ArrayLike, disturbances: int = 0
    ) -> "Estimator":
        """From s+ = A s + B v + K (y - C s), where v holds the inputs and then that many measured disturbances.

        Args:
            A, B, C, K: In the user's units, or in straight ones where the model has curves. For control with no
                offset, include states for a lasting load.
            centre: The outputs, inputs and measured disturbances from which y and v are measured.
            disturbances: How many of B's columns are theirs. Each is forecast to stay as it is.

        Example:
            >>> drsls.Estimator.of([[0.9, 0.1], [0, 1]], [[0.1], [0]], [[1, 0]], [[0.5], [0.2]], centre=[0, 0])
            <Estimator: 2 states, 1 output(s), 1 input(s)>
        """
        B = as_array(B, "the estimator's B", (None, None))
        A = as_array(A, "the estimator's A", (len(B), len(B)))
        C = as_array(C, "the estimator's C", (None, len(B)))
        K = as_array(K, "the estimator's K", (len(A), len(C)))
        centre = as_array(centre, "the estimator's centre", (len(C) + B.shape[1],))
        if not 0 <= disturbances < B.shape[1]:
            raise InputError("the estimator's B must have a column for each input, and then for each disturbance")
        rest = np.pad(_at_rest(A, B, C, K), ((0, 0), (0, 1)))
        nothing = np.zeros(len(A), dtype=bool)
        return cls(A, B, C, K, centre, len(C), rest, rest, nothing, nothing).holding(disturbances)

    def holding(self, count: int) -> "Estimator":
        """With the last columns of B as measured disturbances, each of which is forecast to stay as it is."""
        held = np.eye(count)
        present = np.eye(count, len(self.centre) + 1, len(self.centre) - count)
        size = len(self.A)
        inputs, effect = np.split(self.B, [self.B.shape[1] - count], axis=1)
        return replace(
            self,
            A=np.block([[self.A, effect], [np.zeros((count, size)), held]]),
            B=np.pad(inputs, ((0, count), (0, 0))),
            C=np.block([[self.C, np.zeros((self.outputs, count))], [np.zeros((count, size)), held]]),
            K=np.block([[self.K, effect], [np.zeros((count, self.outputs)), held]]),
            settled=np.vstack([self.settled, present]),
            placed=np.vstack([self.placed, present]),
            loads=np.pad(self.loads, (0, count)),
            remembered=np.pad(self.remembered, (0, count)),
        )

    @cached_property
    def input_columns(self) -> slice:
        return slice(self.outputs, self.outputs + self.B.shape[1])

    @cached_property
    def signal_centre(self) -> Array:
        return np.delete(self.centre, self.input_columns)

    @cached_property
    def overlap(self) -> Array:
        """What the outputs' innovations already say of the measured disturbances' own: [disturbance, output].

        That is nothing, unless the disturbances are forecast from what the outputs show of the step before.
        """
        n = self.outputs
        effects = self.C @ self.K
        return np.asarray(effects[n:, n:] @ np.linalg.pinv(effects[:n, n:]) * effects[n:, :n].any())

    def state_at(self, row: Array, rests: bool, earlier: Array | None = None) -> Array:
        """For a row of outputs, inputs and measured disturbances. What is remembered comes from an `earlier` state."""
        state = (self.settled if rests else self.placed) @ np.append(row - self.centre, 1)
        return np.asarray(state if earlier is None else np.where(self.remembered, earlier, state))

    def predicted(self, ahead: Array, inputs: Array) -> Array:
        """The next state, from what `corrected` gave and the inputs that acted since."""
        return np.asarray(ahead + self.B @ (inputs - self.centre[self.input_columns]))

    def expected(self, state: Array) -> Array:
        return np.asarray(self.C @ state + self.signal_centre)

    def corrected(self, state: Array, innovations: Array) -> Array:
        """The next state, but for this step's inputs, which are still to be chosen."""
        return np.asarray(self.A @ state + self.K @ innovations)

    def pulses(self, steps: int) -> Array:
        """The outputs 1 ... `steps` steps after a unit pulse in each input, indexed [step, output, input]."""
        return pulse_response(self.A, self.B, self.C[: self.outputs], steps)

    def surprises(self, steps: int) -> Array:
        """The signals 0 ... steps - 1 steps after a unit innovation, indexed [step, signal, innovation]."""
        return np.concatenate([np.eye(len(self.C))[None], pulse_response(self.A, self.K, self.C, steps - 1)])


def _at_rest(A: Array, B: Array, C: Array, K: Array) -> Array:
    """From constant outputs and inputs to the state. Without states for a load, it is where the estimate settles."""
    n = len(C)
    size = len(A)
    balance = np.vstack([np.eye(size) - A, C])
    known = np.block([[np.zeros((size, n)), B], [np.eye(n), np.zeros((n, B.shape[1]))]])
    sizes = np.maximum(np.abs(balance).max(axis=1, keepdims=True), _NULL)
    units = np.maximum(np.abs(balance / sizes).max(axis=0), _NULL)
    state = np.linalg.lstsq(balance / sizes / units, known / sizes, rcond=_NULL)[0] / units[:, None]
    if (np.abs((balance @ state - known) / sizes) <= _REST_TOLERANCE * np.abs(known / sizes).max(axis=0)).all():
        return np.asarray(state)
    return np.asarray(np.linalg.lstsq(np.eye(size) - A + K @ C, np.hstack([K, B]), rcond=_NULL)[0])


class Forecast:
    """An estimator's forecasts over one horizon, as matrices. Each table runs over steps 1 ... T."""

    def __init__(self, estimator: Estimator, horizon: int) -> None:
        n = estimator.outputs
        signals = len(estimator.C)
        self._centre = estimator.signal_centre
        self._free = pulse_response(estimator.A.T, estimator.C.T, np.eye(len(estimator.A)), horizon).transpose(0, 2, 1)
        self._free = self._free.reshape(horizon * signals, -1)
        surprises = estimator.surprises(horizon)
        self.forced = toeplitz(estimator.pulses(horizon))  # from the inputs to the outputs
        self.on_innovations = toeplitz(surprises[:, :n, :n])  # from the outputs' innovations to the outputs
        self._on_measured = toeplitz(surprises[:, :, n:])
        self.on_measured_innovations = toeplitz(surprises[:, n:, n:])  # from theirs to the measured disturbances
        self._to_innovations = np.linalg.inv(self.on_measured_innovations)
        is_output = np.tile(np.arange(signals) < n, horizon)
        self.on_disturbances = self._on_measured[is_output] @ self._to_innovations  # from those to the outputs

    def __call__(self, ahead: Array, preview: Array | None = None) -> Array:
        """The signals, with the inputs at their centre. A preview's rows say where the measured disturbances go."""
        table = (self._free @ ahead).reshape(-1, len(self._centre)) + self._centre
        if preview is None or not preview.size:
            return np.asarray(table)
        news = (preview[: len(table)] - table[: len(preview), -preview.shape[1] :]).ravel()
        innovations = self._to_innovations[: len(news), : len(news)] @ news
        return np.asarray(table + (self._on_measured[:, : len(news)] @ innovations).reshape(table.shape))


def running_mean_estimator(taps: Array, centre: Array, residual: Array, rate: float, disturbances: int) -> Estimator:
    """A recursion that takes each reading as it is, and whose load is a running mean of its residuals.

    `taps` is indexed [steps back, output, column], and `residual` is the mean one.
    """
    depth, n, _ = taps.shape
    on_outputs = taps[:, :, :n].reshape(-1, n)
    size = depth * n
    C = np.hstack([np.eye(n, size), np.eye(n)])
    A = np.zeros((size + n, size + n))
    A[:size] = np.pad(np.eye(size, k=n), ((0, 0), (0, n))) + on_outputs @ C
    A[size:, size:] = np.eye(n)
    B = np.pad(taps[:, :, n:].reshape(size, -1), ((0, n), (0, 0)))
    # Block l of the state is what the past has so far added to the outputs l steps ahead.
    sums = np.pad(taps[::-1].cumsum(axis=0)[::-1].reshape(size, -1), ((0, 0), (0, 1)))
    reading = np.eye(n, len(centre) + 1)
    usual = np.zeros_like(reading)
    usual[:, -1] = residual + sums[:n, :-1] @ centre - centre[:n]
    settled = np.vstack([sums, reading - sums[:n]])
    placed = np.vstack([reading - usual, sums[n:], usual])
    loads = np.arange(size + n) >= size
    K = np.vstack([on_outputs, rate * np.eye(n)])
    return Estimator(A, B, C, K, centre, n, settled if rate else placed, placed, loads, loads & False).holding(
        disturbances
    )
