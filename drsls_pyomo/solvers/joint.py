"""Several compiled LPs under the rows of the shared limits, by Dantzig and Wolfe's decomposition.

At the master's prices for the shared rows, each part proposes its best solution, and the master mixes the proposals.
The sum of their reduced costs bounds what is left to gain. So the work grows in proportion to the parts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from ..sls.lp.shared_lp import shared_model
from ..support.arrays import Array, Indices
from .compiled import Compiled
from .matrix import Matrices, RepeatedHighs, RepeatedSolver

_GAP = 1e-6  # of the parts' costs
_MOST_ROUNDS = 100
_IDLE_ROUNDS = 8  # after which a proposal that the master has not used is dropped
_REACH = 10.0  # times the most that a shared row could ask of one variable


@dataclass(eq=False)
class Proposal:
    cost: float
    shares: Array
    values: Array
    idle: int = 0


@dataclass(eq=False)
class JoinedPart:
    lp: Matrices  # with no whole numbers
    shares: sparse.csr_array  # its slopes on the shared rows
    wanted: Indices  # the columns whose values are asked for
    solver: RepeatedSolver
    proposals: list[Proposal] = field(default_factory=list)

    def best_at(self, prices: Array) -> Proposal | None:
        x = self.solver.solve(replace(self.lp, cost=self.lp.cost + prices @ self.shares)).x
        return None if x is None else Proposal(float(self.lp.cost @ x), self.shares @ x, x[self.wanted])

    def bound(self, levels: Array) -> None:
        """So that no price makes the LP unbounded."""
        if self.shares.nnz:
            most = np.abs(np.append(levels, self.proposals[0].shares)).max() / np.abs(self.shares.data).min()
            reach = np.where(np.isin(np.arange(len(self.lp.cost)), self.shares.indices), _REACH * most, np.inf)
            lower = np.minimum(np.maximum(self.lp.lower, -reach), self.lp.upper)
            self.lp = replace(self.lp, lower=lower, upper=np.maximum(np.minimum(self.lp.upper, reach), lower))


def _mixed(parts: Sequence[JoinedPart], levels: Array, breach_prices: Array) -> tuple[list[Array], Array] | None:
    """The master's weights on each part's proposals, and its prices for the shared rows."""
    plans = {(item, p): one for item, part in enumerate(parts) for p, one in enumerate(part.proposals)}
    data = {
        "ITEMS": {None: list(range(len(parts)))},
        "PROPOSALS": {item: list(range(len(part.proposals))) for item, part in enumerate(parts)},
        "ROWS": {None: list(range(len(levels)))},
        "level": dict(enumerate(levels.tolist())),
        "breach_price": dict(enumerate(breach_prices.tolist())),
        "cost": {plan: one.cost - parts[plan[0]].proposals[0].cost for plan, one in plans.items()},
        "share": {(*plan, r): v for plan, one in plans.items() for r, v in enumerate(one.shares.tolist()) if v},
    }
    instance = shared_model().create_instance({None: data})
    form = Compiled.of(instance)
    answer = RepeatedHighs().solve(form.matrices)
    if answer.x is None or answer.duals is None:
        return None
    ends = np.cumsum([len(part.proposals) for part in parts])
    weights = np.split(answer.x[form.columns(instance, "Weight")], ends[:-1])
    return weights, -answer.duals[form.rows(instance, "Shared_Limit")]


def solve_jointly(parts: Sequence[JoinedPart], levels: Array, breach_prices: Array) -> tuple[list[Array], Array] | None:
    """Each part's wanted values, and the shared rows' duals. None if a solver fails."""
    for part in parts:
        if (own := part.best_at(0 * levels)) is None:
            return None
        part.proposals.append(own)
        part.bound(levels)
    found = None
    for _ in range(_MOST_ROUNDS):
        if (mixed := _mixed(parts, levels, breach_prices)) is None:
            break
        weights, prices = mixed
        values = [own @ [one.values for one in part.proposals] for part, own in zip(parts, weights, strict=True)]
        found = values, -prices
        gap = sum(_propose(part, own, prices) for part, own in zip(parts, weights, strict=True))
        if gap <= _GAP * sum(abs(part.proposals[-1].cost) for part in parts):
            break
    return found


def _propose(part: JoinedPart, weights: Array, prices: Array) -> float:
    """Add its best solution at those prices, if that beats its present mix. Returns by how much."""
    present = weights @ [one.cost + prices @ one.shares for one in part.proposals]
    for one, weight in zip(part.proposals, weights, strict=True):
        one.idle = 0 if weight > 0 else one.idle + 1
    part.proposals = [one for one in part.proposals if one.idle < _IDLE_ROUNDS]
    best = part.best_at(prices)
    if best is None or (gain := float(present - best.cost - prices @ best.shares)) <= 0:
        return 0.0
    part.proposals.append(best)
    return gain
