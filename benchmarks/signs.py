"""Whether a loop is ever built on a wrong sign, and how often a good log is refused. All plants and logs are simulated.

`python benchmarks/signs.py [COUNT]`. Each plant has two lags and a dead time, a wandering load and a noisy sensor. No
set point is logged. In half of the logs the output is logged up to four rows early or late, and in a quarter a second
input is stepped by hand.
"""

import logging
import sys
from collections import deque

import numpy as np
import pandas as pd

import drsls_pyomo as drsls
from drsls_pyomo.analysis import run_study

WELL_EXCITED = ("manual steps", "PI with set-point changes")
KINDS = (*WELL_EXCITED, "PI in routine", "thermostat")
MOST_SHIFT = 4


def drawn_log(seed: int) -> tuple[str, float, int, pd.DataFrame]:
    """The kind of log, the true gain of `u`, by how many rows the output is late, and the rows."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    gain, slow = rng.choice([-1, 1]) * np.exp(rng.uniform(-1, 1)), np.exp(rng.uniform(np.log(3), np.log(40)))
    quick, dead = slow * rng.uniform(0.02, 0.6), int(slow * rng.uniform(0, 0.6))
    residence, move = slow + quick + dead, 5.0
    wander, noise = move * rng.uniform(0.05, 0.4), abs(gain) * move * rng.uniform(0.002, 0.03)
    resolution, apart = noise * rng.choice([0.01, 0.5, 2]), noise * rng.choice([0, 0, 1])
    lateness = dead + quick / 2 + 1
    pull = (slow + quick / 2) / (gain * lateness * rng.uniform(2, 6))
    reset, keep = min(slow + quick / 2, 8 * lateness), np.exp(-1 / (residence * rng.uniform(2, 20)))
    length = int(max(residence * rng.uniform(25, 80), 300))
    habits = np.random.default_rng([seed, 1])
    shift = int(habits.integers(-MOST_SHIFT, MOST_SHIFT + 1)) * (habits.random() < 0.5)
    kicks = habits.random() < 0.5  # or else the proportional part acts on the reading alone
    other = np.repeat(habits.uniform(-move, move, length) / 2, int(4 * residence))[:length] * (habits.random() < 0.25)

    pipe, lags, load, total, level, valve, until, rows = deque([0.0] * dead), np.zeros(2), 0.0, 0.0, 0.0, 0.0, 0, []
    for k in range(length):
        if k >= until and kind in WELL_EXCITED:
            level, until = rng.uniform(0.4, 1) * (1 if level <= 0 else -1), k + residence * rng.uniform(2, 6)
        y = lags[1] + noise * rng.normal()
        error = gain * move * level - y
        total += error / reset
        if kind == "manual steps":
            valve = move * level
        elif kind == "thermostat":
            valve = move * np.sign(gain * error) if abs(error) > 0.05 * abs(gain) * move or not k else valve
        else:
            valve = pull * ((error if kicks else -y) + total)
        logged = np.array([y, valve]) + apart * rng.normal(size=2) * [1, abs(pull) * kind.startswith("PI")]
        steps = resolution * np.array([1, 1 / abs(gain)])
        rows.append(50 + steps * np.round(logged / steps))
        load = keep * load + wander * np.sqrt(1 - keep**2) * rng.normal()
        pipe.append(valve)
        lags[1] += (1 - np.exp(-1 / quick)) * (lags[0] - lags[1])
        lags[0] += (1 - np.exp(-1 / slow)) * (gain * (pipe.popleft() + load + other[k]) - lags[0])
    log = pd.DataFrame(rows, columns=["y", "u"]).assign(**{"other": other} if other.any() else {})
    return kind, gain, shift, log.assign(y=log.y.shift(shift)).dropna()


def judged(seed: int) -> dict[str, object]:
    logging.disable(logging.WARNING)
    kind, gain, shift, log = drawn_log(seed)
    row = {"kind": kind, "shift": shift, "refused": True, "wrong sign": False, "settles": False, "covered": False}
    try:
        model = drsls.identify(log, outputs=["y"], inputs=list(log)[1:], downsample=1 + seed // len(KINDS) % 3)
    except drsls.InputError:
        return row
    found = model.gains.iloc[0]
    settles = found.kind == "settles"
    return row | {
        "refused": False,
        "wrong sign": found.gain / gain <= 0,
        "settles": settles,
        "covered": settles and found.low <= gain <= found.high,
    }


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 400
    table = pd.DataFrame(run_study(judged, [{"seed": seed} for seed in range(count)]))
    print(table.drop(columns="shift").assign(logs=1).groupby("kind").sum())
