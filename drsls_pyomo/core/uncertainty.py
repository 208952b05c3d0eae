"""What a fit found besides its coefficients, and how far those may be off."""

from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array
from .curves import Curves


@dataclass(frozen=True, eq=False)
class Fit:
    """What a fit found besides A and B. The offset and the measured disturbances' effect count as part of w."""

    offset: Array
    disturbance_gain: Array  # [F_0 F_1 ...], the newest lag first
    confidence: float
    transitions: int
    blocks: int
    residual_std: Array
    autocorrelation: Array  # of each state's residual, at lag 1


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Changes to [A B F], indexed [change, output, column], whose outer products sum to the fit's covariance."""

    replicates: Array  # of a jackknife that leaves out one run, or one long block of a run, at a time
    blind: Array  # wide ones, along the combinations of columns that never varied
    freedom: float  # of the Student's t that the replicates' part is taken to follow
    optimism: Array  # by output: how much larger the residuals are where the fit has not seen them
    # Where the plant is known apart from the recursion: the same replicates, as changes of its pulse responses.
    pulses: Array | None = None  # [replicate, step from 1, output, input or measured disturbance]

    def factors(self) -> Array:
        return np.concatenate([self.replicates, self.blind])

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """From the fit's own distribution, with its correlations."""
        students = np.sqrt(self.freedom / generator.chisquare(self.freedom, (count, 1)))
        changes = np.tensordot(students * generator.standard_normal((count, len(self.replicates))), self.replicates, 1)
        return np.asarray(changes + np.tensordot(generator.standard_normal((count, len(self.blind))), self.blind, 1))


@dataclass(frozen=True, eq=False)
class CurveFit:
    curves: Curves
    shifts: Array  # of the logarithms of their slopes, end to end, with each block of the log left out
    gain: float  # the held-out error, over the same with no curve

    def rivals(self, mixes: Array) -> list[Curves]:
        """Curves that the log leaves possible. Rows of independent standard normals draw from the jackknife."""
        changes = mixes @ self.shifts * np.sqrt(1 - 1 / len(self.shifts))
        by_curve = changes.reshape(len(mixes), len(self.curves), -1)
        return [Curves(tuple(map(lambda curve, own: curve.bent(own), self.curves, change))) for change in by_curve]  # noqa: C417
