"""Simulated logs whose roles are known, under names that say nothing."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import signal


def staircase(rng, rows, hold, levels=None):
    heights = rng.uniform(-1, 1, rows) if levels is None else rng.choice(levels, rows)
    return np.repeat(heights, rng.integers(hold // 2 + 1, 3 * hold // 2 + 1, rows))[:rows].astype(float)


def response(rng, u, pole=0.9, noise=0.01):
    """Of a lag with a gain of 1, from rest."""
    return u[0] + signal.lfilter([0, 1 - pole], [1, -pole], u - u[0] + rng.normal(0, noise / (1 - pole), len(u)))


def under_pi(rng, set_point, pole=0.9, dither=0.02, kick=0.6):
    """The output and the input of that lag under a PI controller."""
    y, integral, rows = set_point[0], set_point[0], []
    for wanted in set_point:
        integral += 0.6 * (1 - pole) * (wanted - y)
        u = integral + kick * (wanted - y) + dither * rng.normal()
        rows.append((y, u))
        y = pole * y + (1 - pole) * u + 0.004 * rng.normal()
    return np.array(rows).T


@dataclass
class Drawn:
    frame: pd.DataFrame
    states: list
    inputs: list
    clocks: list
    kind: str


def draw_log(seed):
    rng = np.random.default_rng(seed)
    rows, pole, is_closed, is_long = rng.integers(300, 900), rng.uniform(0.7, 0.95), *(rng.random(2) < (0.4, 0.3))
    hold, names = (
        int(rng.uniform(2, 5) / (1 - pole)),
        iter("c" + "".join(rng.choice(list("bfghjlmnrvxz"), 5)) for _ in range(9)),
    )

    def in_units(values, size=None, offset=None):
        size = 10 ** rng.uniform(-1, 2) * rng.choice([-1, 1]) if size is None else size
        return size * values + (abs(size) * rng.uniform(0, 5) if offset is None else offset)

    state, actuator, signals = next(names), next(names), {}
    if is_closed:
        set_point = staircase(rng, rows, 2 * hold)
        y, u = under_pi(rng, set_point, pole, rng.choice([0.01, 0.05]), rng.uniform(0.3, 1.5))
        signals[next(names)], signals[state] = in_units(np.array([set_point, y + rng.normal(0, 0.002, rows)]))
    else:
        u = staircase(rng, rows, hold, [None, [-1, 1], [-1, 0, 0.4, 1]][rng.integers(3)])
        signals[state] = in_units(response(rng, u, pole, 0.004) + rng.normal(0, rng.choice([0, 0.02]), rows))
    signals[actuator] = in_units(u)
    for _ in range(rng.integers(3)):  # idle: a probe's noise, a constant, or a slow drift
        signals[next(names)] = in_units(
            rng.choice([rng.normal(size=rows), np.ones(rows), rng.normal(size=rows).cumsum()])
        )
    if rng.random() < 0.4:
        signals[next(names)] = np.arange(rows) % rng.choice([64, 10**6]) + 0.0
    seconds = rng.choice([1, 5, 60]) * np.arange(rows)
    stamps = (pd.Timestamp("2030-03-04") + pd.to_timedelta(seconds, "s")).astype(str)
    clocks = {next(names): clock for clock in [[seconds + 17], [stamps], [stamps, seconds + 1.9e9]][rng.integers(3)]}
    frame = pd.DataFrame(clocks | signals)
    if is_long:
        frame = frame.melt(list(clocks), var_name="cqa", value_name="cqb").sort_values(list(clocks), kind="stable")
    kind = f"{'long' if is_long else 'wide'}, {'closed' if is_closed else 'open'} loop"
    return Drawn(frame[rng.permutation(frame.columns)], [state], [actuator], list(clocks), kind)
