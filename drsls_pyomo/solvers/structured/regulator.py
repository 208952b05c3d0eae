"""The fixed feedback about which the structured solver's gains are taken."""

import numpy as np

from ...core.dynamics import only_in_last_column
from ...spec.lowered import Lowered
from ...support.arrays import Array

_UNSTABLE_GROWTH = 30.0  # of a disturbance over the horizon, in standard deviations; its square enters the solver


def is_unstable(scaled: Lowered) -> bool:
    n = scaled.n
    m = scaled.m
    T = scaled.horizon
    spread = scaled.samples.spreads()[0]
    with np.errstate(all="ignore"):
        response = scaled.model.driven(np.zeros((m * T, n)), np.eye(n * T, n) * spread)
    return not np.abs(response[: n * (T + 1)] / np.tile(spread, T + 1)[:, None]).max() <= _UNSTABLE_GROWTH


def lq_gains(scaled: Lowered) -> list[Array]:
    """A finite-horizon LQ regulator, first step first. Its state is the last steps of the run, up to x_k."""
    n = scaled.n
    m = scaled.m
    taps = scaled.model.taps
    order = taps.shape[1] - m
    A, B = np.split(np.vstack([np.eye(order - n, order + m, n + m), taps]), [order], axis=1)
    state_spread, input_spread = scaled.samples.spreads()
    Q = np.diag(np.pad(1 / state_spread**2, (order - n, 0)))
    R = np.diag(1 / input_spread**2)
    gains = []
    value = Q
    for _ in range(scaled.horizon):
        gains.append(-np.linalg.lstsq(R + B.T @ value @ B, B.T @ value @ A, rcond=None)[0])
        closed = A + B @ gains[-1]
        value = Q + closed.T @ value @ closed + gains[-1].T @ R @ gains[-1]
    return gains[::-1]


def regulated_loop(scaled: Lowered, gains: list[Array] | None) -> Array:
    """y as a matrix over (v, centred w, 1), where u = v + the regulator about the mean logged run."""
    model = scaled.model
    n = scaled.n
    m = scaled.m
    T = scaled.horizon
    width = (m + n) * T + 1
    logged = scaled.samples.run.mean(axis=2)
    past = only_in_last_column(scaled.past, width)
    free = np.eye(m * T, width).reshape(T, m, width)
    free[:, :, -1] = logged[model.depth : -1, n:]
    noise = np.eye(n * T, width, m * T).reshape(T, n, width)
    noise[:, :, -1] = scaled.residuals.mean(axis=0).reshape(T, n)

    def law(k: int, run: Array) -> Array:
        if gains is None:
            return np.asarray(free[k])
        off_course = np.concatenate([past[:-1], run])[k:]
        off_course[:, :, -1] -= logged[k : k + model.depth + 1]
        return np.asarray(free[k] + gains[k] @ off_course.reshape(-1, width)[:-m])

    return model.stacked(model.roll(past, noise, law))
