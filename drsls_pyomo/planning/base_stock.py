"""The yardstick for a plan with one stock: order up to the smoothed demand over the lead time, and a safety stock."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from ..sls.bounds.tails import cvars
from ..support.arrays import Array, Indices, Mask
from .accounts import step_costs, step_excesses
from .brief import Brief

_SMOOTHING = (0.05, 0.15, 0.4)
_SAFETY = np.linspace(-2, 4, 25)  # in scatters of the lead time's demand
_LOTS = (0.0, 1, 2, 4, 8)  # in steps of demand, below which an order with a fixed cost is put off
_MOST_STEPS = 400  # of the history, on which it is tuned


def delivery_gain(brief: Brief) -> float:
    """What a unit that is ordered adds to the one stock, or 0 where the problem is not of that kind."""
    balances = brief.balances
    if balances.n != 1 or balances.m != 1:
        return 0.0
    steps = balances.depth + 2
    orders = np.zeros((2, steps, 1))
    orders[1, 0] = 1
    no_demand = np.zeros((2, steps, len(balances.disturbances)))
    stock = balances.roll(0 * brief.start, orders, no_demand, np.zeros((steps, 1)))[:, :, 0]
    added = stock[1] - stock[0]
    return float(added.max()) if added[-1] > added.max() / 2 else 0.0


def _needs(brief: Brief, disturbances: Array) -> Array:
    """The order that makes up for each step's disturbances."""
    balances = brief.balances
    units = np.eye(len(balances.disturbances) + 1, len(balances.disturbances), -1)
    constant, *each = (balances.holding_flows(brief.start[-1, :1], unit)[1] for unit in units)
    return np.asarray(constant + disturbances @ (np.array(each) - constant))


def _expected(needs: Array, factors: Array, smoothing: float, covers: Indices) -> Array:
    """For each step, from those before it: the needs of its next `covers` steps. `factors` go on past the needs."""
    sums = lfilter([0, 1], [1, smoothing - 1], [needs, factors[: len(needs)]])
    totals = np.append(0, np.cumsum(factors))
    steps = np.arange(len(needs))
    return np.asarray(sums[0] / np.maximum(sums[1], 1e-12) * (totals[steps + covers] - totals[steps]))


def _orders(brief: Brief, run: Array, targets: Array, lots: Array, gain: float) -> Array:
    """From runs [run, step, column] whose last step is the present one."""
    lead = brief.balances.leads[0]
    short = targets - run[:, -1, 0] / gain - run[:, run.shape[1] - 1 - lead : -1, 1].sum(axis=1)
    return np.where(short > lots, short, 0.0)


def _allowed(brief: Brief, orders: Array) -> Array:
    actuators = brief.task.actuators
    levels = brief.task.input_rules.levels[0]
    if len(levels):
        return np.asarray(levels[np.abs(orders[:, None] - levels).argmin(axis=1)])
    pack = brief.packs[0]
    return np.clip(pack * np.round(orders / pack) if pack else orders, actuators.lower[0], actuators.upper[0])


@dataclass(frozen=True, eq=False)
class BaseStock:
    brief: Brief
    targets: Array  # by step of the backtest, in units of the order
    lot: float
    gain: float

    def order(self, k: int, run: Array) -> Array:
        return _orders(self.brief, run[None], self.targets[k], np.array(self.lot), self.gain)


def _best(brief: Brief, disturbances: Array, is_open: Mask, targets: Array, lots: Array, gain: float) -> int:
    """Of the candidates [candidate, step], the cheapest that keeps the limits, or else the nearest to that."""
    balances = brief.balances
    run = balances.laid_out(brief.start, 0.0, np.broadcast_to(disturbances, (len(lots), *disturbances.shape)))
    for k in range(len(disturbances)):
        now = balances.depth + k
        run[:, now, 1] = is_open[k] * _allowed(brief, _orders(brief, run[:, : now + 1], targets[:, k], lots, gain))
        balances.advance(run, k, balances.constants)
    run = run[:, balances.depth - 1 + min(2 * brief.cover, len(disturbances) // 2) :]
    betas = {limit.table: limit.beta for limit in brief.task.limits if not limit.is_hard}
    excesses = [cvars(values, betas[table]) for table, values in step_excesses(brief, run).items() if table in betas]
    broken = np.max([np.zeros(len(lots)), *excesses], axis=0)
    return int(np.lexsort((step_costs(brief, run, {}).mean(axis=1), broken))[0])


def tuned_base_stock(brief: Brief, disturbances: Array, ticks: Indices, known: int) -> BaseStock:
    """For the steps after the first `known`. Its smoothing, season, safety stock and lot are the best on those."""
    calendar = brief.calendar
    gain = delivery_gain(brief)
    needs = _needs(brief, disturbances)
    onward = np.append(ticks, ticks[-1] + 1 + np.arange(brief.cover))
    is_open = np.ones(len(onward), dtype=bool) if brief.days.all() else brief.days[0, calendar.weekdays(onward)]
    chances = np.append(np.flatnonzero(is_open), len(onward))
    waits = chances[np.searchsorted(chances, np.arange(len(ticks)), side="right")] - np.arange(len(ticks))
    covers = np.minimum(brief.balances.leads[0] + waits, brief.cover)
    seasons = [np.ones(len(onward))]
    for period in (period for period in calendar.seasons if 2 * period <= known and needs[:known].mean() > 0):
        phases = calendar.phases(onward) % period
        totals = np.bincount(phases[:known], needs[:known], period) / needs[:known].mean()
        seasons.append(((totals + 1) / (np.bincount(phases[:known], minlength=period) + 1))[phases])
    lots = np.abs(needs[:known]).mean() * np.array(_LOTS if brief.fixed[0] else _LOTS[:1])
    candidates = []
    for factors, smoothing in itertools.product(seasons, _SMOOTHING):
        expected = _expected(needs, factors, smoothing, covers)
        scatter = (needs - _expected(needs, factors, smoothing, 0 * covers + 1))[1:known].std() * brief.cover**0.5
        candidates += [(expected + safety * scatter + lot, lot) for safety, lot in itertools.product(_SAFETY, lots)]
    targets, sizes = map(np.array, zip(*candidates, strict=True))
    tuned_on = slice(max(known - _MOST_STEPS, 1), known)
    best = _best(brief, disturbances[tuned_on], is_open[tuned_on], targets[:, tuned_on], sizes, gain)
    return BaseStock(brief, targets[best, known:], float(sizes[best]), gain)
