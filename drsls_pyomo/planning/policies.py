"""What a backtest's policies meet, and how each kind of policy decides on it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..data.history import History
from ..errors import InputError
from ..support.arrays import Array, as_array
from ..support.labels import in_order
from .base_stock import tuned_base_stock
from .brief import Brief
from .forecasts import issued
from .histories import repeats
from .item_loops import Item
from .loop import PlanningLoop

Decide = Callable[[int, Array], Array]  # from the step and the run so far, whose last row is the present


def filled_in(history: History, own: History) -> Array:
    """One item's values [step, disturbance]. One that is not known is the mean of its place in the season."""
    period = min(history.calendar.seasons, default=1)
    values = [np.where(one.ran_out[0, :, None], np.nan, one.table[0]) for one in (own, history)]
    phases = [one.calendar.phases(one.first + np.arange(one.steps)) % period for one in (own, history)]
    means = pd.DataFrame(np.vstack(values)).groupby(np.concatenate(phases)).mean()
    usual = np.nan_to_num(means.fillna(means.mean()).loc[phases[1]].to_numpy()) * ~history.closed[:, None]
    return np.where(np.isnan(values[1]), np.fmax(history.table[0], usual), values[1])


@dataclass(frozen=True, eq=False)
class Stretch:
    """One item, and the later history that it meets."""

    item: Item
    brief: Brief
    later: History

    @cached_property
    def disturbances(self) -> Array:
        return filled_in(self.later, self.item.history)

    @cached_property
    def prices(self) -> dict[str, Array]:
        """A step that has none keeps the price before it, or at first the stated one."""
        rows = self.brief.task.rows
        priced = rows.priced(self.brief.balances.columns)
        if unknown := [name for name in self.later.prices if name not in priced]:
            raise InputError(f"the history has prices.{unknown[0]}, but cost.price has no {unknown[0]!r}")
        return {
            name: pd.Series(own[0]).ffill().fillna(rows.prices[priced[name][0]]).to_numpy()
            for name, own in self.later.prices.items()
        }

    @property
    def known_until(self) -> int:
        """The tick from which a policy must not have seen the problem's own history."""
        own = self.item.history
        return self.later.first if repeats(own, self.later) else max(own.end, self.later.first)


def placed(loop: PlanningLoop, stretch: Stretch) -> PlanningLoop:
    """A copy at the start of the backtest."""
    balances = stretch.brief.balances
    if loop.brief.balances.columns != balances.columns:
        raise InputError(
            f"a loop that is a policy has the columns {list(loop.brief.balances.columns)}, not the problem's"
        )
    twin = copy.copy(loop)
    twin.begin_at(stretch.later.first, stretch.brief.start, stretch.known_until)
    return twin


def by_loop(loop: PlanningLoop, stretch: Stretch) -> Decide:
    """Where the history marks the steps that ran out, the loop too sees only what its outputs show."""
    balances = loop.brief.balances
    later = stretch.later
    horizon = loop.brief.horizon
    is_shown = (balances.delays[balances.channels :, : balances.n] == 0).any(axis=1)
    is_withheld = is_shown & bool(later.keys.get("available"))

    def decide(k: int, run: Array) -> Array:
        told = issued(later, k, horizon)
        told[0] = np.where(loop.brief.seen_first, stretch.disturbances[k], told[0])
        told[np.flatnonzero(later.closed[k : k + horizon])] = 0
        return loop.step(
            run[-1, : balances.n],
            applied=run[-2, balances.input_columns] if k else None,
            disturbances=np.vstack([told, np.full(told.shape[1], np.nan)]),
            prices={name: own[k : k + horizon + 1] for name, own in stretch.prices.items()} or None,
            seen=np.where(is_withheld, np.nan, stretch.disturbances[k - 1]) if k else None,
        )

    return decide


def by_function(name: str, policy: Callable[[pd.DataFrame], Any], stretch: Stretch) -> Decide:
    balances = stretch.brief.balances
    columns = pd.Index(balances.columns)

    def decide(k: int, run: Array) -> Array:
        past = pd.DataFrame(run, pd.RangeIndex(k + 1 - len(run), k + 1, name="step"), columns, copy=True)
        past.attrs["item"] = stretch.item.name
        key = f"what the policy {name!r} gives at step {k}"
        shapes = [(balances.m,), ()] if balances.m == 1 else [(balances.m,)]
        return as_array(in_order(policy(past), balances.inputs, key), key, *shapes).reshape(-1)

    return decide


def by_base_stock(stretch: Stretch) -> Decide:
    own = stretch.item.history
    later = stretch.later
    begins = int(np.isfinite(np.where(own.ran_out[0, :, None], np.nan, own.table[0])).any(axis=1).argmax())
    steps = np.arange(min(begins, own.steps - 3), own.steps).clip(0)
    disturbances = np.vstack([filled_in(own, own)[steps], stretch.disturbances])
    ticks = np.append(own.first + steps, later.first + np.arange(later.steps))
    return tuned_base_stock(stretch.brief, disturbances, ticks, len(steps)).order
