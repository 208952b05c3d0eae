"""A lower bound on the LP's value at every gamma, from the duals of the LPs solved so far.

With s = gamma / (1 - gamma) and Z = D + kappa G, the solve at s_j and gain cap g_j proves

    value >= value_j - nu_j (G - g_j) + Lambda_j (s - s_j) Z

for every controller, where Lambda_j and nu_j are the multipliers of the radius and small-gain rows.
No optimum is lost by taking gamma = e G. Minimising the largest of these over Z mixes the duals of
neighbouring solves, and is exact to second order between them. See docs/theory/paper-lp.md.
"""

from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array


@dataclass(frozen=True)
class Cut:
    gamma: float
    cap: float  # gamma + width
    value: float
    radius_dual: float
    gain_dual: float


def odds(gamma: Array) -> Array:
    return gamma / (1 - gamma)


@dataclass(frozen=True)
class Envelope:
    cuts: list[Cut]
    error: float
    kappa: float
    least_gamma: float
    least_deviation: float

    def bound(self, low: Array, high: Array) -> Array:
        """A bound that holds on the whole of each interval [low, high]."""
        gamma, cap, value, radius_dual, gain_dual = np.array([list(vars(cut).values()) for cut in self.cuts]).T
        slope = radius_dual * (odds(low)[:, None] - odds(gamma))
        least = self.least_deviation + self.kappa * low[:, None] / self.error
        level = value - gain_dual * (high[:, None] - cap) / self.error + slope * least
        # min over Z of the max of lines: the best rising line, or the best crossing of a rising and
        # a falling one.
        result = np.where(slope >= 0, level, -np.inf).max(axis=1)
        for j in range(len(self.cuts)):
            cells = slope[:, j] < 0
            rising = slope[cells]
            own = slope[cells, j, None]
            share = np.divide(own, own - rising, out=np.zeros_like(rising), where=rising > 0)
            mixed = np.where(rising > 0, share * level[cells] + (1 - share) * level[cells, j, None], -np.inf)
            result[cells] = np.maximum(result[cells], mixed.max(axis=1))
        return np.asarray(result)

    def minimum(self, target: float, precision: float) -> tuple[float, float]:
        """A bound over all gamma, and the gamma where it is lowest.

        Intervals are split until the bound is within `precision` of the envelope's minimum, or a tenth
        of the way from there to `target`.
        """
        points = [self.least_gamma, *(g for cut in self.cuts for g in (cut.gamma, cut.cap)), 1 - 1e-9]
        knots = np.log(odds(np.unique(np.clip(points, self.least_gamma, None))))
        inner = 1 / (1 + np.exp(-np.linspace(knots[:-1], knots[1:], 12, endpoint=False)[1:]))
        edges = np.unique(np.clip([*points, *inner.ravel(), 1.0], self.least_gamma, None))
        low = edges[:-1]
        high = edges[1:]
        floor = np.inf
        lowest = np.inf
        where = self.least_gamma
        for _ in range(14):
            at_points = self.bound(low, low)
            if at_points.min() < lowest:
                lowest = float(at_points.min())
                where = float(low[at_points.argmin()])
            bounds = self.bound(low, high)
            slack = (
                max(precision, 0.1 * (target - lowest)) if np.isfinite(target) else max(precision, 0.05 * abs(lowest))
            )
            loose = (bounds < lowest - slack) & (low < 1 - 2e-9)
            floor = min(floor, bounds[~loose].min(initial=np.inf))
            if not 0 < loose.sum() < 4000:
                break
            split = np.linspace(low[loose], high[loose], 5)
            low = split[:-1].ravel()
            high = split[1:].ravel()
        return float(min(floor, bounds.min())), where
