"""Closed-loop runs, all of them at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..controller import Controller, RunningLaw
from ..core.dynamics import Dynamics, Law
from ..data.trajectories import Samples, Trajectories
from ..errors import InputError
from ..spec.lowered import Lowered
from ..support.arrays import Array, as_array, as_count

# (A, B), or a function from the states and inputs of all runs, as rows, to their next states before noise.
PlantLike = tuple[ArrayLike, ArrayLike] | Dynamics | Callable[[Array, Array], Any]
NoiseKind = str | Callable[[np.random.Generator, tuple[int, int, int]], Any]

MAX_NOISE_VALUES = 50_000_000
_RUNAWAY_SPREADS = 1e4  # logged standard deviations: no figure of a linear model means anything so far out


def has_run_away(problem: Lowered, states: Array) -> bool:
    """Whether a run, indexed [step, state], has left the plant's whole range far behind."""
    return not (np.abs(states - states[0]) < _RUNAWAY_SPREADS * problem.samples.spreads()[0]).all()


def draw_noise(
    runs: int, horizon: int, n: int, std: ArrayLike = 1.0, *, kind: NoiseKind = "gaussian", seed: Any = 0
) -> Array:
    """Noise indexed [run, step, state], times `std`.

    `kind` is "gaussian", "student-t" (three degrees of freedom, scaled to unit variance), or a
    function of a random generator and the shape.

    Example:
        >>> draw_noise(runs=3, horizon=10, n=2, std=0.05, seed=1).shape
        (3, 10, 2)
    """
    shape = as_count(runs, "runs"), as_count(horizon, "horizon"), as_count(n, "n")
    if runs * horizon * n > MAX_NOISE_VALUES:
        raise InputError(f"{runs:,} runs are past the size limit of {MAX_NOISE_VALUES:,} noise values; use fewer")
    generator = np.random.default_rng(seed)
    if callable(kind):
        noise = as_array(kind(generator, shape), "the noise function's result", shape)
    elif kind == "gaussian":
        noise = generator.standard_normal(shape)
    elif kind == "student-t":
        noise = generator.standard_t(3, shape) / np.sqrt(3)
    else:
        raise InputError(f'the noise must be "gaussian", "student-t" or a function, not {kind!r}')
    return noise * as_array(std, "std", (), (n,))


def _dynamics(plant: PlantLike, like: Dynamics) -> Dynamics:
    if isinstance(plant, Dynamics):
        return plant
    assert not callable(plant)
    A = as_array(plant[0], "the plant's A", (like.n, None))
    B = as_array(plant[1], "the plant's B", (like.n, None))
    lags = max(A.shape[1] // like.n, 1)
    A = as_array(A, "the plant's A", (like.n, like.n * lags))
    B = as_array(B, "the plant's B", (like.n, like.m * lags))
    return Dynamics(A, B, delay=like.delay)


def _roll(plant: PlantLike, like: Dynamics, x0: ArrayLike, u0: Array | None, noise: Array, law: Law) -> Samples:
    """`like` gives the sizes, and the delays of a plant that is given as matrices."""
    (runs, T, n) = noise.shape
    m = like.m
    start = np.broadcast_to(as_array(x0, "x0", (n,), (runs, n)), (runs, n)).T
    if callable(plant):
        run = np.zeros((T + 1, n + m, runs))
        run[0, :n] = start
        for k in range(T):
            run[k, n:] = law(k, run[: k + 1])
            run[k + 1, :n] = (plant(run[k, :n].T, run[k, n:].T) + noise[:, k]).T
    else:
        dynamics = _dynamics(plant, like)
        past = np.repeat(dynamics.at_rest(np.zeros(n), u0)[:, :, None], runs, axis=2)
        past[:, :n] = start
        run = dynamics.roll(past, noise.transpose(1, 2, 0), law)
    by_run = run.transpose(2, 0, 1)
    return Samples(by_run[:, :, :n], by_run[:, :-1, n:], np.arange(runs))


def simulate(
    controller: Controller, plant: PlantLike, noise: ArrayLike, x0: ArrayLike | None = None, u0: ArrayLike | None = None
) -> Samples:
    """Run the controller once for each noise sequence, clipping as its `step` does.

    Args:
        controller: What to run.
        plant: (A, B), with any number of lags and the controller's delays; or a function from the states and
            inputs of all runs, as rows, to their next states before noise.
        noise: Indexed [run, step, state].
        x0, u0: Where the plant rests at the start. By default, the controller's own. `u0` may have a row for each
            earlier step, the oldest first.

    Example:
        >>> controller, plant = drsls.solve(problem).controller, (problem.plant.A, problem.plant.B)
        >>> simulate(controller, plant, draw_noise(100, 10, 2, std=0.05)).states.shape
        (100, 11, 2)
    """
    model = controller.model
    noise = as_array(noise, "noise", (None, controller.horizon, model.n))
    earlier = controller.u0 if u0 is None else as_array(u0, "u0", (model.m,), (None, model.m))
    law = RunningLaw(controller, None if earlier is None else np.atleast_2d(earlier)[-1])
    return _roll(plant, model, controller.x0 if x0 is None else x0, earlier, noise, law)


def collect(
    plant: PlantLike, gain: ArrayLike, x0: ArrayLike, noise: ArrayLike, excitation: ArrayLike | None = None
) -> Trajectories:
    """Log simulated runs under u_k = gain x_k + excitation[run, k]. The other arguments are `simulate`'s.

    Example:
        >>> collect(([[0.9]], [[1.0]]), [[-0.2]], [1.0], draw_noise(5, 20, 1)).lengths.tolist()
        [21, 21, 21, 21, 21]
    """
    noise = as_array(noise, "noise", (None, None, None))
    feedback = as_array(gain, "gain", (None, noise.shape[2]))
    (m, n) = feedback.shape
    shape = (*noise.shape[:2], len(feedback))
    extra = np.zeros(shape) if excitation is None else as_array(excitation, "excitation", shape)
    like = Dynamics(np.zeros((n, n)), np.zeros((n, m)))
    runs = _roll(plant, like, x0, None, noise, lambda k, run: feedback @ run[k, :n] + extra[:, k].T)
    return Trajectories.from_arrays(runs.states, runs.inputs)
