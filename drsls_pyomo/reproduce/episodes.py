"""Episodic redesign, which the paper leaves as future work: run a loop, add its log to the data, design again."""

from typing import Any

import numpy as np
import pandas as pd

from ..control.api import Loop
from ..data.reader import read_logs
from ..sls.bounds.tails import cvar
from ..stating import make_problem
from .experiments import BETA, HORIZON, SLUGGISH, quietly

EPISODES = 5
FIRST_ROWS = 60
LIMIT = 1.0
SENSOR_STD = 0.02
PROCESS_STD = 0.02
INPUT_RANGE = 1.5
# An episode asks for a level well inside the limit, and then for one past it, which the loop must stay short of.
_SET_POINTS = np.repeat([0.0, 1.2], [20, 130])
_SETTLED = slice(50, None)
_EXCITATION = 0.3
_HOLD_STEPS = 4


class _Rig:
    """The sluggish plant, with noise on its sensor and its second state hidden."""

    def __init__(self, generator: np.random.Generator) -> None:
        self._generator = generator
        self._state = np.zeros(2)

    def read(self) -> float:
        return float(self._state[0] + self._generator.normal(0, SENSOR_STD))

    def apply(self, u: Any) -> None:
        noise = self._generator.normal(0, PROCESS_STD, 2)
        self._state = np.array(SLUGGISH.A) @ self._state + np.array(SLUGGISH.B) @ u + noise


def _first_log(generator: np.random.Generator) -> pd.DataFrame:
    rig = _Rig(generator)
    rows = []
    for u in np.repeat(generator.uniform(-_EXCITATION, _EXCITATION, FIRST_ROWS // _HOLD_STEPS), _HOLD_STEPS):
        rows.append([rig.read(), u])
        rig.apply([u])
    return pd.DataFrame(rows, columns=["y", "u"])


def _design(logs: list[pd.DataFrame]) -> Loop:
    """The rate and the charge on moves are fixed, so that only the data change between episodes."""
    problem = make_problem(
        read_logs(logs, states=["y"], inputs=["u"]),
        horizon=HORIZON,
        x0=[0.0],
        u0=[0.0],
        model={"fit": True, "lags": "auto", "signs": {"y": {"u": 1}}},
        bound="sampled",
        cost={"Q": [[1.0]], "move": [[0.05]]},
        actuators={"lower": {"u": -INPUT_RANGE}, "upper": {"u": INPUT_RANGE}},
        constraints=[{"name": "ceiling", "beta": BETA, "per_step": True, "upper": {"y": LIMIT}}],
        loop={"adapt": 0.1},
    )
    return Loop(problem)


@quietly()
def episodes_case(model: int, seed: int) -> list[dict[str, Any]]:
    """One short log, and the episodes that follow from it."""
    generator = np.random.default_rng([seed, 3, model])
    logs = [_first_log(generator)]
    rows = []
    for episode in range(EPISODES):
        loop = _design(logs)
        rig = _Rig(generator)
        for set_point in _SET_POINTS:
            rig.apply(loop.step([rig.read()], x_ref=[set_point]))
        readings = loop.log()["y"].to_numpy()
        excess = readings[_SETTLED] - LIMIT
        rows.append(
            {
                "model": model,
                "episode": episode + 1,
                "logged_rows": sum(map(len, logs)),
                "margin": -excess.mean(),
                "true_cost": np.abs(readings - _SET_POINTS).mean(),
                "cvar": cvar(excess, BETA),
            }
        )
        logs.append(loop.log())
    return rows


def summarise_episodes(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    by_episode = pd.DataFrame(rows).groupby(["episode", "logged_rows"], as_index=False)
    summary = by_episode.agg(
        median_margin=("margin", "median"),
        median_true_cost=("true_cost", "median"),
        mean_true_cost=("true_cost", "mean"),
        share_kept=("cvar", lambda values: (values <= 0).mean()),
    )
    return list(summary.to_dict("records"))
