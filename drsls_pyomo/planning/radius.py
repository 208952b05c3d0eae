"""The margin that a loop keeps from a CVaR limit: first for its small sample, and then for what really came about.

docs/theory/planning.md has the bound that follows, and its proof.
"""

from dataclasses import dataclass, field

import numpy as np

from ..sls.bounds.tails import cvar
from ..support.arrays import Array
from ..support.radius import sample_margin

MOST_LOSSES = 10_000
RECENT = 180  # steps
_GAIN = 0.5
_LOOP_SHARE = 0.45
_MOST_MARGIN = 4.0  # scatters. Where capacity is short, only this keeps the margin from winding up
_REFRESH = 10  # steps between two estimates of the CVaR, in the replay of a history
_LEAST_JUDGED = 4  # losses in the tail, with fewer of which no limit is called broken


def loop_margin(cover: int, beta: float, count: int, confidence: float) -> float:
    """For the small sample, in scatters. It is less than one design needs, since a loop makes up for a bad start."""
    return _LOOP_SHARE * sample_margin(cover, beta, count, confidence)


def debt(losses: Array, beta: float) -> float:
    """D, the least over t <= 0 of the sum of t + (loss - t)+ / beta. It is at least their count times their CVaR."""
    if not len(losses):
        return 0.0
    place = min(int(beta * len(losses)), len(losses) - 1)
    threshold = min(-np.partition(-losses, place)[place], 0.0)
    return float(threshold * len(losses) + np.maximum(losses - threshold, 0).sum() / beta)


def _repayment(losses: Array, beta: float) -> float:
    return _GAIN * max(debt(losses, beta), 0.0) / max(len(losses), 1) ** 0.5


@dataclass(frozen=True, eq=False)
class Ledger:
    """By how much one limit was exceeded at each step."""

    losses: Array = field(default_factory=lambda: np.zeros(0))  # of this loop, in the limit's own units
    recent: Array = field(default_factory=lambda: np.zeros(0))  # in scatters. At first they come from the history

    @classmethod
    def replayed(cls, values: Array, beta: float, cover: int, confidence: float) -> "Ledger":
        """As if a loop had run through the history and sat on its limit, whose value each past error has given."""
        values = (values - values.mean()) / (values.std() or 1)
        first = max(len(values) - RECENT, round(2 / beta) + cover)
        losses = np.zeros(max(len(values) - first, 0))
        for k in range(len(losses)):
            known = first + k - cover + 1
            if k % _REFRESH == 0:
                level = cvar(values[:known], beta) + loop_margin(cover, beta, known, confidence)
            losses[k] = values[first + k] - level - min(_repayment(losses[: max(k - cover + 1, 0)], beta), _MOST_MARGIN)
        return cls(recent=losses)

    def after(self, loss: float, scatter: float) -> "Ledger":
        recent = np.append(self.recent, loss / scatter)[-RECENT:] if scatter > 0 else self.recent
        return Ledger(np.append(self.losses, loss)[-MOST_LOSSES:], recent)

    def further_margin(self, beta: float, scatter: float) -> float:
        """In scatters."""
        if not scatter > 0:
            return 0.0
        return min(max(_repayment(self.losses, beta) / scatter, _repayment(self.recent, beta)), _MOST_MARGIN)

    def shows_a_breach(self, beta: float, cover: int) -> bool:
        """Whether the CVaR of this loop's latest steps is further above 0 than chance would take it."""
        losses = self.recent[len(self.recent) - min(len(self.losses), round(2 * _LEAST_JUDGED / beta)) :]
        return len(losses) * beta >= _LEAST_JUDGED and cvar(losses, beta) > sample_margin(
            cover, beta, len(losses), 0.95
        )
