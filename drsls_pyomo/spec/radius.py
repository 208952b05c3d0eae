"""The paper's finite-sample radius for the disturbance distribution."""

import math

from ..errors import InputError


def concentration_radius(eta: float, samples: int, dimension: int, *, c1: float, c2: float, a: float) -> float:
    """kappa(eta, N): the Wasserstein distance that N samples stay within with probability 1 - eta.

    `dimension` is nT. The constants c1, c2 and the tail exponent a belong to the true disturbance
    distribution: the radius is only as good as they are.

    Example:
        >>> round(concentration_radius(0.1, samples=100, dimension=4, c1=1, c2=1, a=2), 2)
        0.39
    """
    for holds, demand in (
        (0 < eta < 1, "eta must lie in (0, 1)"),
        (eta < c1 < math.inf, "c1 must exceed eta"),
        (0 < c2 < math.inf, "c2 must be positive"),
        (1 < a < math.inf, "a must exceed 1"),
        (samples >= 1, "the formula needs at least one sample"),
        (dimension > 2, "the formula needs states x horizon above 2"),
    ):
        if not holds:
            raise InputError(f"ambiguity.kappa: {demand}")
    ratio = math.log(c1 / eta) / (c2 * samples)
    return float(ratio ** (1 / dimension if ratio <= 1 else 1 / a))
