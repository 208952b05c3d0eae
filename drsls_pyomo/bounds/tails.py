"""The conditional value at risk of a sample."""

import numpy as np

from ..support.arrays import Array


def cvars(values: Array, beta: float) -> Array:
    """The mean of the worst `beta` share of equally likely values, along the last axis."""
    weights = np.clip(beta * values.shape[-1] - np.arange(values.shape[-1]), 0, 1)
    weights = weights[weights > 0]
    return np.asarray(np.sort(values)[..., : -len(weights) - 1 : -1] @ weights / weights.sum())


def cvar(values: Array, beta: float) -> float:
    return float(cvars(values, beta))
