"""Random linear plants with one measured output, simulated in state space and apart from the package."""

from collections.abc import Callable

import numpy as np
import pandas as pd

import drsls_pyomo as drsls
from drsls_pyomo.controller import RunningLaw

HORIZON, BETA, TARGET, LIMIT, INPUT_RANGE = 10, 0.2, 0.6, 0.8, 2.0
TRUE_RUNS, SETTLING = 4000, 60
Law = Callable[[int, np.ndarray], np.ndarray]


class Rig:
    """Lags in series with a gain of 1. "hidden" has three, "sensor" one and a noisy sensor, "dead time" two."""

    def __init__(
        self,
        seed: int,
        kind: str = "hidden",
        feedback: bool = False,
        bend: float = 0.0,
        louder: float = 1.0,
        load: float = 0.0,
    ) -> None:
        """`bend` makes the input act nonlinearly. `louder` and `load` change the plant after it was logged."""
        self.rng = rng = np.random.default_rng(seed)
        order = {"hidden": 3, "sensor": 1, "dead time": 2}[kind]
        self.poles = rng.uniform([0.6, 0.2, 0.1], [0.85, 0.6, 0.4])[:order]
        self.delay = int(rng.integers(1, 4)) if kind == "dead time" else 0
        self.sensor_std = rng.uniform(0.03, 0.06) if kind == "sensor" else rng.uniform(0.005, 0.02)
        self.process_std = rng.uniform(0.005, 0.02)
        self.feedback, self.bend, self.louder, self.load = feedback, bend, louder, load

    def run(self, law: Law, steps: int, runs: int, noise: float = 1.0, load: float = 0.0) -> np.ndarray:
        """(readings, inputs), from rest under u = 0, indexed [step, run]."""
        state, queue, rows = np.zeros((len(self.poles), runs)), [np.zeros(runs)] * self.delay, []
        for k in range(-SETTLING, steps):
            y = state[0] + noise * self.sensor_std * self.rng.normal(size=runs)
            queue.append(law(k, y) if k >= 0 else np.zeros(runs))
            rows.append([y, queue[-1]])
            u = queue.pop(0) + load * (k >= 0)
            feeding = np.vstack([state[1:], u + self.bend * u**2])
            state = feeding + self.poles[:, None] * (state - feeding)
            state += noise * self.process_std * self.rng.normal(size=state.shape)
        return np.array(rows[SETTLING:]).swapaxes(0, 1)

    def problem(self, rows: int, lags: int | str, per_step: bool = False) -> drsls.Problem:
        levels = np.repeat(self.rng.uniform(-1.5, 1.5, rows), self.rng.integers(1, 9, rows))
        y, u = self.run(lambda k, y: levels[k] - 0.5 * self.feedback * y, rows, 1)[:, :, 0]
        return drsls.make_problem(
            drsls.read_logs(pd.DataFrame({"y": y, "u": u}), states=["y"], inputs=["u"]),
            horizon=HORIZON,
            x0=[0.0],
            u0=[0.0],
            model={"fit": True, "lags": lags, "delay": "auto"},
            bound="sampled",
            cost={"Q": [[1.0]], "x_ref": [TARGET]},
            actuators={"lower": {"u": -INPUT_RANGE}, "upper": {"u": INPUT_RANGE}},
            constraints=[{"beta": BETA, "per_step": per_step, "upper": {"y": LIMIT}}],
        )

    def true_figures(self, controller: drsls.Controller) -> tuple[float, float]:
        """The mean cost and the CVaR."""
        running, run = RunningLaw(controller), np.zeros((HORIZON + 1, 2, TRUE_RUNS))

        def law(k: int, y: np.ndarray) -> np.ndarray:
            run[k, 0] = y
            if k < HORIZON:
                run[k, 1] = running(k, run[: k + 1])[0]
            return run[k, 1]

        y = self.run(law, HORIZON + 1, TRUE_RUNS, self.louder, self.load)[0]
        worst = np.sort(y[1:].max(axis=0))[-round(BETA * TRUE_RUNS) :]
        return float(np.abs(y - TARGET).sum(axis=0).mean()), float(worst.mean() - LIMIT)
