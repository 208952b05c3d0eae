"""What an input may be at a step: within its range and its rate, on its days, in packs or at levels."""

from dataclasses import dataclass

import numpy as np

from ..core.actuators import Actuators, levels_between
from ..support.arrays import Array, Indices
from .brief import Brief

ROUND_OFF = 1e-7  # of an input's usual size


@dataclass(frozen=True, eq=False)
class Allowed:
    """The inputs' ranges from now on, indexed [step, input]."""

    brief: Brief
    lower: Array
    upper: Array
    previous: Array

    @classmethod
    def at(cls, brief: Brief, tick: int, actuators: Actuators, previous: Array, waits: Indices) -> "Allowed":
        """`waits` has the steps for which each input's dwell still holds it."""
        steps = np.arange(brief.horizon)
        lower = np.tile(actuators.lower, (len(steps), 1))
        upper = np.tile(actuators.upper, (len(steps), 1))
        lower[0], upper[0] = actuators.clip(previous[:, None] + [-np.inf, np.inf], previous[:, None]).T
        is_held = steps[:, None] < waits
        held = np.clip(previous, lower, upper)
        is_closed = False if brief.days.all() else ~brief.days[:, brief.calendar.weekdays(tick + steps)].T
        lower, upper = (np.where(is_closed, 0.0, np.where(is_held, held, end)) for end in (lower, upper))
        return cls(brief, lower, upper, previous)

    def neighbours(self, u: int, wanted: float) -> list[float]:
        """The nearest values that input u may take now, below and above the wanted one. The nearer comes first."""
        brief = self.brief
        rules = self.brief.task.input_rules
        lower = self.lower[0, u]
        upper = self.upper[0, u]
        pack = brief.packs[u]
        least = rules.least_move[u]
        previous = self.previous[u]
        slack = ROUND_OFF * brief.rates[u]
        wanted = min(max(wanted * (abs(wanted) > slack), lower), upper)
        values = np.array([wanted, previous, previous - least, previous + least] if least else [wanted])
        if pack:
            values = pack * np.concatenate([np.floor(values / pack), np.ceil(values / pack)])
        if len(rules.levels[u]):
            values = rules.levels[u]
        values = levels_between(values, lower - slack, upper + slack)
        moves = np.abs(values - previous)
        if (is_allowed := (moves <= slack) | (moves >= least - slack)).any():
            values = values[is_allowed]
        sides = (
            values[values <= wanted + slack].max(initial=-np.inf),
            values[values >= wanted - slack].min(initial=np.inf),
        )
        found = sorted({float(side) + 0.0 for side in sides if np.isfinite(side)}, key=lambda side: abs(side - wanted))
        return found or [wanted]

    def nearest(self, wanted: Array) -> Array:
        """Of inputs that exclude each other, the one that is furthest on stays."""
        found = np.array([self.neighbours(u, value)[0] for u, value in enumerate(wanted)])
        off = self.brief.task.actuators.lower
        for group in self.brief.task.input_rules.exclusive:
            others = np.delete(group, ((found - off) / self.brief.rates)[group].argmax())
            found[others] = off[others]
        return found

    def waits_after(self, inputs: Array, waits: Indices) -> Indices:
        return np.where(inputs != self.previous, self.brief.task.input_rules.dwell - 1, np.maximum(waits - 1, 0))
