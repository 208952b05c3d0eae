"""Closed-loop runs, all of them at once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..controller import Controller
from ..errors import InputError
from ..logs.trajectories import Samples, Trajectories
from ..support.arrays import Array, as_array, as_count

# (A, B), or a function from the states and inputs of all runs, as rows, to their next states before noise.
PlantLike = tuple[Any, Any] | Callable[[Array, Array], Any]
NoiseKind = str | Callable[[np.random.Generator, tuple[int, int, int]], Any]

MAX_NOISE_VALUES = 50_000_000


def draw_noise(
    runs: int, horizon: int, n: int, std: Any = 1.0, *, kind: NoiseKind = "gaussian", seed: Any = 0
) -> Array:
    """Noise indexed [run, step, state], times `std`.

    `kind` is "gaussian", "student-t" (three degrees of freedom, scaled to unit variance), or a
    function of a random generator and the shape.
    """
    shape = as_count(runs, "runs"), as_count(horizon, "horizon"), as_count(n, "n")
    if runs * horizon * n > MAX_NOISE_VALUES:
        raise InputError(
            f"{runs:,} runs are past the size limit of {MAX_NOISE_VALUES:,} noise values; use fewer"
        )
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


def _roll(
    plant: PlantLike, x0: Any, noise: Array, m: int, law: Callable[[int, Array], Array]
) -> tuple[Array, Array]:
    runs, T, n = noise.shape
    if not callable(plant):
        A, B = as_array(plant[0], "the plant's A", (n, n)), as_array(plant[1], "the plant's B", (n, m))
    x, u = np.empty((runs, T + 1, n)), np.empty((runs, T, m))
    x[:, 0] = as_array(x0, "x0", (n,), (runs, n))
    for k in range(T):
        u[:, k] = law(k, x[:, : k + 1])
        x[:, k + 1] = (plant(x[:, k], u[:, k]) if callable(plant) else x[:, k] @ A.T + u[:, k] @ B.T) + noise[
            :, k
        ]
    return x, u


def simulate(controller: Controller, plant: PlantLike, noise: Any, x0: Any = None) -> Samples:
    """Run the controller once for each noise sequence, from `x0` or else from its own start."""
    n, m = controller.B.shape

    def law(k: int, seen: Array) -> Array:
        rows = slice(k * m, (k + 1) * m)
        return seen.reshape(len(seen), -1) @ controller.K[rows, : (k + 1) * n].T + controller.offset[rows]

    noise = as_array(noise, "noise", (None, controller.horizon, n))
    return Samples(*_roll(plant, controller.x0 if x0 is None else x0, noise, m, law), np.arange(len(noise)))


def collect(plant: PlantLike, gain: Any, x0: Any, noise: Any, excitation: Any = None) -> Trajectories:
    """Log simulated runs under u_k = gain x_k + excitation[run, k]."""
    noise = as_array(noise, "noise", (None, None, None))
    gain = as_array(gain, "gain", (None, noise.shape[2]))
    shape = (*noise.shape[:2], len(gain))
    extra = np.zeros(shape) if excitation is None else as_array(excitation, "excitation", shape)
    return Trajectories.from_arrays(
        *_roll(plant, x0, noise, len(gain), lambda k, seen: seen[:, k] @ gain.T + extra[:, k])
    )
