"""What stays the same in the plan's LP from step to step, for one part of a problem that shares nothing with
the rest.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..core.balances import Balances
from ..core.task import PIECE, SQUARE_KNOTS, TERM, square_slopes
from ..core.terms import Signals
from ..sls.lp.instance import Data, Labels, piece_data, sparse_data
from ..support.arrays import Array, Indices, Mask
from .brief import Brief
from .limits import StepLimits
from .refusals import by_channel

_RULED_STEPS = 2  # after the longest lead time, for which an input follows the affine rule
_WHOLE_STEPS = 10  # for which packs and choices are whole
_MOST_OWN_ERRORS = 3  # that an input answers one by one. It answers the rest as a sum


def parts_of(brief: Brief) -> list[Mask]:
    """The columns of each part that has an input.

    A disturbance joins nothing, and belongs to each part that reads it.
    """
    balances = brief.balances
    rows = brief.task.rows
    width = balances.channels
    ties = by_channel(brief.task, np.abs(rows.slopes)) > 0
    together = [
        ties[rows.roles == PIECE].any(axis=0),
        *(ties[rows.owners == owner].any(axis=0) for owner in set(rows.owners) - {-1}),
    ]
    together += [np.isin(np.arange(width) - balances.n, group) for group in brief.task.input_rules.exclusive]
    ties = sparse.csr_array(np.vstack([ties, *together]).astype(float))
    is_linked = np.isfinite(balances.delays)
    count, labels = connected_components(ties.T @ ties + sparse.csr_array(is_linked[:width, :width]), directed=False)
    parts = [labels == label for label in range(count)]
    return [np.append(own, is_linked[width:, :width] @ own) for own in parts if own[balances.input_columns].any()]


@dataclass(frozen=True, eq=False)
class Hinges:
    """The cost's terms as weight * max(factor * row - kink, 0). What is linear in them goes to the prices."""

    rows: Indices
    factors: Array
    kinks: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class PlanLayout:
    brief: Brief
    all_limits: StepLimits
    kept: Mask  # the columns of this part
    scatter: float  # of the lead time's demand. A smaller pack is planned as if it could be cut, and then rounded
    left_out: tuple[str, ...] = ()  # limits that are kept elsewhere

    @cached_property
    def balances(self) -> Balances:
        return self.brief.balances if self.kept.all() else self.brief.balances.take(self.kept)

    @cached_property
    def inputs(self) -> Indices:
        return np.flatnonzero(self.kept[self.brief.balances.input_columns])

    @cached_property
    def disturbances(self) -> Indices:
        return np.flatnonzero(self.kept[self.brief.balances.channels :])

    @cached_property
    def signals(self) -> Signals:
        return Signals(self.balances.n, self.balances.channels - self.balances.n, self.brief.horizon)

    @cached_property
    def labels(self) -> Labels:
        return Labels(self.signals)

    @cached_property
    def places(self) -> Indices:
        """Where each of its columns stands in y: [step, channel]. An output's is the one at the step's end."""
        order = np.lexsort((self.signals.channels, self.signals.stages))
        return order[self.signals.n :].reshape(self.signals.horizon, -1)

    @cached_property
    def slopes(self) -> Array:
        """Of all the task's rows, on this part's y."""
        return np.asarray(self.brief.task.rows.slopes[:, self.kept[self.brief.task.signals.channels]])

    @cached_property
    def is_own(self) -> Mask:
        """By row of the task."""
        rows = self.brief.task.rows
        return np.asarray(self.slopes.any(axis=1) & (rows.stages >= 0) & ~np.isin(rows.tables, self.left_out))

    @cached_property
    def limits(self) -> tuple[Indices, Indices]:
        """Its limits that have a beta, and its hard ones."""
        own = np.unique(self.all_limits.owners[self.is_own[self.all_limits.rows]])
        return own[self.all_limits.betas[own] > 0], own[self.all_limits.betas[own] == 0]

    def rows_of(self, limits: Indices) -> Indices:
        return np.asarray(self.all_limits.rows[np.isin(self.all_limits.owners, limits)])

    @cached_property
    def pieces(self) -> Indices:
        """The rows of cost.a."""
        rows = self.brief.task.rows
        return np.flatnonzero((rows.roles == PIECE) & self.is_own[rows.roles == PIECE].any())

    @cached_property
    def hinges(self) -> Hinges:
        """abs(v) is 2 max(v, 0) - v, and a square has two hinges at each knot.

        Each row is scaled to a largest slope of 1.
        """
        rows = self.brief.task.rows
        found = []
        for row in np.flatnonzero((rows.roles == TERM) & self.is_own):
            size = np.abs(self.slopes[row]).max()
            if not (reach := rows.ranges[row]):
                found.append((row, 1 / size, 0.0, 2 * size))
                continue
            bends = zip(SQUARE_KNOTS, np.diff(square_slopes(SQUARE_KNOTS), prepend=0), strict=True)
            found += [
                (row, sign / size, knot * reach / size, bend * reach * size)
                for (knot, bend), sign in product(bends, (1, -1))
            ]
        numbers, *others = np.array(found, dtype=float).reshape(-1, 4).T
        return Hinges(numbers.astype(np.intp), *others)

    @cached_property
    def is_packed(self) -> Mask:
        """By input of this part: whether the LP counts its packs."""
        return np.asarray(self.brief.packs[self.inputs] > self.scatter)

    @cached_property
    def choices(self) -> dict[int, list[tuple[float, float]]]:
        """By input of this part, the ranges among which it chooses."""
        brief = self.brief
        found = {}
        rules = brief.task.input_rules
        actuators = brief.task.actuators
        for place, u in enumerate(self.inputs.tolist()):
            lower = float(actuators.lower[u])
            upper = float(actuators.upper[u])
            if len(rules.levels[u]):
                found[place] = [(level, level) for level in rules.levels[u].tolist()]
                continue
            ends = [lower] if any(u in group for group in rules.exclusive) else []
            ends += [0.0] if brief.fixed[u] and lower <= 0 <= upper else []
            if ends or brief.fixed[u]:
                found[place] = [*((end, end) for end in dict.fromkeys(ends)), (lower, upper)]
        return found

    @cached_property
    def is_static(self) -> Mask:
        """By input of this part: whether it is the same in every scenario."""
        return np.asarray(self.is_packed | np.isin(np.arange(len(self.inputs)), list(self.choices)))

    @cached_property
    def reads(self) -> dict[int, list[tuple[int, ...]]]:
        """By input, the errors that it answers: each of the disturbances that it meets directly, and the sum of
        the rest.
        """
        balances = self.balances
        found = {}
        is_reached = np.isfinite(balances.delays[:, : balances.channels])
        is_seen = self.brief.seen_first[self.disturbances]
        for u in range(balances.m):
            is_own = is_reached[balances.channels :] @ is_reached[balances.n + u]
            is_own = is_own & (is_own.sum() <= _MOST_OWN_ERRORS) | (len(is_own) <= _MOST_OWN_ERRORS)
            sums = [np.flatnonzero(~is_own & (is_seen == first)) for first in (False, True)]
            groups = [*np.flatnonzero(is_own)[:, None], *filter(len, sums)]
            found[u] = [] if self.is_static[u] else [tuple(group.tolist()) for group in groups]
        return found

    @cached_property
    def errors(self) -> list[tuple[int, ...]]:
        return list(dict.fromkeys(group for groups in self.reads.values() for group in groups))

    @cached_property
    def dwells(self) -> list[tuple[int, int, int, int]]:
        """(k, a later step, input, level)."""
        dwell = self.brief.task.input_rules.dwell[self.inputs]
        T = self.brief.horizon
        return [
            (k, later, u, c)
            for u, ranges in self.choices.items()
            for k, c in product(range(min(T, _WHOLE_STEPS)), range(len(ranges)))
            for later in range(k + 1, min(k + dwell[u], T))
        ]

    def _balance_data(self) -> Data:
        balances = self.balances
        channels = self.labels.channels
        pieces = list(range(len(balances.taps)))
        taps = balances.taps[:, :, : balances.channels].reshape(len(pieces), -1)
        support, entries = sparse_data(taps, pieces, list(product(range(balances.depth + 1), channels)))
        return {
            "PIECES": {None: pieces},
            "TAP_SUPPORT": support,
            "tap": entries,
            "owner": {piece: channels[owner] for piece, owner in enumerate(balances.owners)},
            "sense": dict(enumerate(balances.senses.tolist())),
        }

    @cached_property
    def is_tree(self) -> bool:
        """Whether stocks supply each other under hard limits, and each is filled by one input alone.

        An affine rule cannot ship "what is wanted, or else all that is there", and would pile up stock to keep those
        limits. And with no second supplier to wait for, foresight does not change the first decision much.
        """
        balances = self.balances
        taps = balances.taps[balances.owners < balances.n][:, :, balances.input_columns].sum(axis=1)
        fills = taps > 0
        is_shipped = len(self.limits[1]) and (taps < 0).any()
        return bool(is_shipped and fills.any(axis=0).all() and (fills.sum(axis=1) <= 1).all())

    def _recourse_data(self) -> Data:
        brief = self.brief
        names = self.labels.inputs
        later = 0 if self.is_tree else int(self.balances.leads.max()) + _RULED_STEPS
        ruled = min(1 + brief.longest_wait + later, brief.horizon)
        is_seen = brief.seen_first[self.disturbances]
        sets = {
            "DECISIONS": names[: self.balances.m],
            "RULED": [
                (k, names[u])
                for u, static in enumerate(self.is_static)
                for k in range(brief.horizon if static else ruled)
            ],
            "ERRORS": list(range(len(self.errors))),
            "SEEN_FIRST": [e for e, group in enumerate(self.errors) if is_seen[group[0]]],
        }
        reads = {names[u]: [self.errors.index(group) for group in groups] for u, groups in self.reads.items()}
        return {name: {None: members} for name, members in sets.items()} | {"READS": reads}

    def _rule_data(self) -> Data:
        names = self.labels.inputs
        brief = self.brief
        own = {u: place for place, u in enumerate(self.inputs.tolist())}
        groups = [[names[own[u]] for u in group] for group in brief.task.input_rules.exclusive if group[0] in own]
        packs = {names[u]: float(brief.packs[self.inputs[u]]) for u in np.flatnonzero(self.is_packed)}
        sets = {
            "PACKED": list(packs),
            "CHOOSERS": [names[u] for u in self.choices],
            "CHOICES": [(names[u], c) for u, ranges in self.choices.items() for c in range(len(ranges))],
            "GROUPS": list(range(len(groups))),
            "DWELLS": [(k, later, names[u], c) for k, later, u, c in self.dwells],
        }
        data: Data = {name: {None: members} for name, members in sets.items()}
        whole = {"whole_steps": {None: _WHOLE_STEPS + brief.longest_wait}}
        return data | whole | {"pack": packs, "GROUP_MEMBERS": dict(enumerate(groups))}

    def _task_data(self) -> Data:
        signals = self.labels.signals
        slopes = self.slopes
        hinges = self.hinges
        terms = [np.array([0 * row, row]) for row in hinges.factors[:, None] * slopes[hinges.rows]]
        terms += [slopes[self.pieces] - slopes[self.pieces[0]]] if len(self.pieces) else []
        soft, hard = self.limits
        risks = [slopes[self.rows_of(limit)] for limit in soft]
        data: dict[str, Any] = {"COST_TERMS": {None: list(range(len(terms)))}, "RISKS": {None: list(range(len(risks)))}}
        for kind, groups in (("cost", terms), ("risk", risks)):
            data |= piece_data(kind, [(np.round(group, 12), np.zeros(len(group))) for group in groups], signals)
        data["HARD_SUPPORT"], data["hard_slope"] = sparse_data(slopes[self.rows_of(hard)], range(len(hard)), signals)
        return data | {
            "HARD_ROWS": {None: list(range(len(hard)))},
            "beta": dict(enumerate(self.all_limits.betas[soft].tolist())),
        }

    def data(self, count: int) -> Data:
        """For the abstract model, with so many scenarios. Items that differ only in their prices have the same."""
        sizes = {"horizon": self.brief.horizon, "STATES": self.labels.states, "INPUTS": self.labels.inputs}
        sizes["SAMPLES"] = list(range(count))
        indices = {name: {None: value} for name, value in sizes.items()}
        return indices | self._balance_data() | self._recourse_data() | self._rule_data() | self._task_data()
