"""The bounds of one plan, in NumPy and apart from the solver, and the back-offs that make a plan meet them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...bound_table import BOUNDS
from ...core.actuators import Actuators
from ...core.curved_rows import Bends
from ...sls.bounds.record import Certificate, RiskBound
from ...sls.bounds.tails import cvars
from ...support.arrays import Array, Indices, Mask
from .design import LoopDesign, Scenarios


def error_sizes(on_rows: Array, factors: Array, distances: Array) -> Array:
    """The root of the summed squares of each factor's first-order effect on rows that read w through `on_rows`."""
    effects = (distances @ factors.reshape(-1, factors.shape[2]).T).reshape(len(distances), *factors.shape[:2])
    by_factor = on_rows @ effects.transpose(0, 2, 1).reshape(on_rows.shape[1], len(factors))
    return np.asarray(np.sqrt((by_factor * by_factor).sum(axis=1)))


@dataclass(frozen=True, eq=False)
class _Selection:
    """Some of the limits' rows."""

    rows: Indices  # among the limits' rows
    in_task: Indices  # among all
    limits: Indices  # that they belong to
    firsts: Indices  # where each of those begins
    by_beta: list[tuple[float, Indices]]


class PlanBound:
    """For one set of scenarios."""

    def __init__(self, design: LoopDesign, scenarios: Scenarios) -> None:
        self._design = design
        self.scenarios = scenarios
        owners = design.rows.owners
        self.limit_rows = design.limit_rows
        self.owners = owners[self.limit_rows]
        betas = np.array([limit.beta for limit in design.limits])
        self._betas = betas
        self._is_covered = np.bincount(self.owners, design.backoffs.covered, len(betas)) > 0
        # A limit that has covered rows is judged on those. Its later rows count when their turn comes.
        self._judged = {
            only_covered: self._selection(
                design.backoffs.covered | (~self._is_covered[self.owners] & (not only_covered))
            )
            for only_covered in (False, True)
        }
        self.on_rows = design.rows.slopes @ design.Phi
        self._scatter = self.on_rows @ scenarios.innovations
        self.limit_scatter = (self._scatter + scenarios.allowance + scenarios.tail[:, None])[self.limit_rows]
        self.premiums = scenarios.kappa * design.backoffs.sensitivities
        self.feedback = design.Phi[design.signals.first_input :] @ scenarios.innovations
        self.clips = BOUNDS[design.backoffs.bound].covers_clipping

    def _selection(self, chosen: Mask) -> _Selection:
        rows = np.flatnonzero(chosen)
        limits, firsts = np.unique(self.owners[rows], return_index=True)
        by_beta = [(beta, np.flatnonzero(self._betas[limits] == beta)) for beta in np.unique(self._betas[limits])]
        return _Selection(rows, rows + self.limit_rows.start, limits, firsts, by_beta)

    def _joint_margins(self, groups: Indices) -> Array:
        """Back-offs with which the covered rows of each group, all riding them at once, just meet their limit."""
        margins = np.zeros(len(groups))
        groups = np.where(self._design.backoffs.covered, groups, -1 - np.arange(len(groups)))
        for own in (groups == group for group in np.unique(groups)):
            scatter = self.limit_scatter[own]
            beta = self._design.limits[self.owners[own][0]].beta
            alone = cvars(scatter, beta)
            margins[own] = alone + cvars((scatter - alone[:, None]).max(axis=0), beta)
        return np.asarray(margins + self.premiums[1 + self.owners])

    @cached_property
    def margins(self) -> Array:
        """Enough while only one side of one column binds in each limit, as is usual."""
        rows = self._design.rows.take(self.limit_rows)
        keys = np.unique(rows.keys, return_inverse=True)[1]
        kinds = np.column_stack([self.owners, keys, rows.columns, np.sign(rows.leads)])
        return self._joint_margins(np.unique(kinds, axis=0, return_inverse=True)[1].ravel())

    @cached_property
    def full_margins(self) -> Array:
        """Enough whichever rows bind."""
        return self._joint_margins(self.owners)

    def model_error(self, distances: Array, rows: slice) -> Array:
        """A statistical bound's allowance in those rows. `distances` is the recent rows less the anchor, by step."""
        factors = self._design.backoffs.error_factors
        if not len(factors) or not len(self.on_rows[rows]):
            return np.zeros(len(self.on_rows[rows]))
        for_sample = self.scenarios.allowance[rows, 0]  # an independent error, so the two add as squares
        return np.asarray(np.hypot(error_sizes(self.on_rows[rows], factors, distances), for_sample) - for_sample)

    @cached_property
    def on_inputs(self) -> Array:
        return self._design.rows.slopes @ self._design.steering

    @cached_property
    def _hears_feedback(self) -> Mask:
        """The rows that a planned input after the first can move. The first takes no feedback, and is never clipped."""
        return np.asarray(self.on_inputs[:, self._design.m :].any(axis=1))

    @cached_property
    def extremes(self) -> tuple[Array, Array, Array]:
        """The least and the most feedback, and its largest move, indexed [step, input]."""
        by_step = self.feedback.reshape(self._design.horizon, self._design.m, -1)
        return (by_step.min(axis=2), by_step.max(axis=2), np.abs(np.diff(by_step, axis=0)).max(axis=2, initial=0))

    def _clipping(self, inputs: Array, limits: Actuators, rows: slice | Indices) -> Array | float:
        """What the actuators, by clipping the feedback, add to those rows on each run."""
        if not self.clips or not self._hears_feedback[rows].any():
            return 0.0
        (least, most, fastest) = self.extremes
        curves = self._design.curves
        n = self._design.n
        planned, lowest, highest = (curves.straight(part, n) for part in (inputs, limits.lower, limits.upper))
        too_fast = (np.abs(inputs[1:] - inputs[:-1]) + (np.inf if curves else fastest) > limits.rate).any()
        if not too_fast and (planned + least >= lowest).all() and (planned + most <= highest).all():
            return 0.0
        wanted = planned[:, :, None] + self.feedback.reshape(*inputs.shape, -1)
        asked = curves.user(wanted, n, axis=1)
        allowed = limits.clip(asked, None)
        for k in range(1, len(wanted) if too_fast else 0):
            allowed[k] = limits.clip(asked[k], allowed[k - 1])
        return np.asarray(
            self.on_inputs[rows] @ (curves.straight(allowed, n, axis=1) - wanted).reshape(inputs.size, -1)
        )

    def risks(
        self, values: Array, inputs: Array, actuators: Actuators, bends: Bends | None, only_covered: bool = False
    ) -> Array:
        """Each CVaR's bound, or -inf where it is not asked for. `values` is each limit's row on the plan, plus its
        term for the model's error."""
        found = np.full(len(self._betas), -np.inf)
        chosen = self._judged[only_covered]
        if len(found):
            rows = chosen.in_task
            scatter = self.limit_scatter[chosen.rows]
            runs = values[chosen.rows, None] + (scatter * bends.noise[rows, None] if bends else scatter)
            runs += self._clipping(inputs, actuators, rows)
            if bends:
                runs = self._design.curved_rows.true_values(runs, bends.take(rows), rows)
            worst = runs if len(runs) == len(chosen.limits) else np.maximum.reduceat(runs, chosen.firsts)
            for beta, places in chosen.by_beta:
                found[chosen.limits[places]] = cvars(worst[places], beta)
        return np.asarray(found + self.premiums[1:])

    def certificate(
        self, values: Array, for_model: Array, inputs: Array, actuators: Actuators, prices: Array, bends: Bends | None
    ) -> Certificate:
        """From every row's value on the plan, and its allowance for the model's error."""
        design = self._design
        rows = self._design.rows
        backoffs = self._design.backoffs
        noise = bends.noise[:, None] if bends else 1.0
        runs = values[:, None] + noise * self._scatter + self._clipping(inputs, actuators, slice(None))
        slack = for_model[:, None] + noise * self.scenarios.allowance
        if bends:
            low, runs, high = (design.curved_rows.true_values(runs + side * slack, bends) for side in (-1, 0, 1))
            slack = np.maximum(high - runs, runs - low)
        for_prices = self.scenarios.kappa * np.abs(prices - rows.prices) @ backoffs.row_sensitivities
        cost = rows.cost(runs.T, prices, slack.T).mean() + self.premiums[0] + for_prices
        risks = self.risks((values + for_model)[self.limit_rows], inputs, actuators, bends)
        risks[[limit.name in backoffs.unsupported for limit in design.limits]] = np.inf
        cost, *bounds = (float(figure) if math.isfinite(figure) else math.inf for figure in (cost, *risks))
        return Certificate(
            backoffs.bound,
            cost,
            tuple(
                RiskBound(limit.name, limit.beta, bound, float(tolerance), bool(covered))
                for limit, bound, tolerance, covered in zip(
                    design.limits, bounds, design.tolerances, self._is_covered, strict=True
                )
            ),
            self.scenarios.kappa,
            nominal_cost=float(rows.cost(runs.T, prices).mean()),
            gain=backoffs.gain,
            deviation=None,
            confidence=backoffs.confidence,
            assumptions=backoffs.assumptions,
        )
