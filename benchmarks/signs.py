"""Whether a loop is ever built on a wrong sign, and how often a good log is refused. All plants and logs are simulated.

`python benchmarks/signs.py [COUNT]`. Each plant has two lags and a dead time, a wandering load and a noisy sensor.
"""

import logging
import sys
from collections import deque

import numpy as np
import pandas as pd

import drsls_pyomo as drsls

WELL_EXCITED = ("manual steps", "PI with set-point changes")
KINDS = (*WELL_EXCITED, "PI in routine", "thermostat")


def drawn_log(seed: int) -> tuple[str, float, pd.DataFrame]:
    """The kind of log, the plant's true gain, and the rows."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    gain, slow = rng.choice([-1, 1]) * np.exp(rng.uniform(-1, 1)), np.exp(rng.uniform(np.log(3), np.log(40)))
    quick, dead = slow * rng.uniform(0.02, 0.6), int(slow * rng.uniform(0, 0.6))
    residence, move = slow + quick + dead, 5.0
    wander, noise = move * rng.uniform(0.05, 0.4), abs(gain) * move * rng.uniform(0.002, 0.03)
    resolution, apart = noise * rng.choice([0.01, 0.5, 2]), noise * rng.choice([0, 0, 1])
    lateness = dead + quick / 2 + 1
    pull = (slow + quick / 2) / (gain * lateness * rng.uniform(2, 6))
    reset, keep = min(slow + quick / 2, 8 * lateness), np.exp(-1 / (residence * rng.uniform(2, 20)))
    pipe, lags, load, total, level, valve, until, rows = deque([0.0] * dead), np.zeros(2), 0.0, 0.0, 0.0, 0.0, 0, []
    for k in range(int(max(residence * rng.uniform(25, 80), 300))):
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
            valve = pull * (error + total)
        logged = np.array([y, valve]) + apart * rng.normal(size=2) * [1, abs(pull) * kind.startswith("PI")]
        steps = resolution * np.array([1, 1 / abs(gain)])
        rows.append(50 + steps * np.round(logged / steps))
        load = keep * load + wander * np.sqrt(1 - keep**2) * rng.normal()
        pipe.append(valve)
        lags[1] += (1 - np.exp(-1 / quick)) * (lags[0] - lags[1])
        lags[0] += (1 - np.exp(-1 / slow)) * (gain * (pipe.popleft() + load) - lags[0])
    return kind, gain, pd.DataFrame(rows, columns=["y", "u"])


def judged(seed: int) -> dict[str, object]:
    kind, gain, log = drawn_log(seed)
    try:
        found = drsls.identify(log, outputs=["y"], inputs=["u"], downsample=1 + seed // len(KINDS) % 3).gains.iloc[0]
    except drsls.InputError:
        return {"kind": kind, "refused": True, "wrong sign": False, "off by 2": False}
    ratio = found.gain / gain
    is_off = found.kind == "settles" and not 0.5 < ratio < 2
    return {"kind": kind, "refused": False, "wrong sign": ratio <= 0, "off by 2": is_off, "ratio": ratio}


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    table = pd.DataFrame(map(judged, range(int(sys.argv[1]) if sys.argv[1:] else 200)))
    print(table.groupby("kind").agg({"refused": ["size", "sum"], "wrong sign": "sum", "off by 2": "sum"}))
