"""Seeded random loops on simulated plants, which mix every feature of the step in C. Many have degenerate LPs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import drsls_pyomo as drsls
from drsls_pyomo.control.handle import Handle
from drsls_pyomo.deploy.embedded.tables import groups_of

FEATURES = (
    "range",
    "rate",
    "move",
    "squared",
    "price",
    "input reference",
    "band",
    "hard",
    "levels",
    "measured",
    "curves",
    "twins",
    "least move",
    "exclusive",
    "tuned",
)
HORIZON, ROWS, REACH = 6, 300, 1.5


@dataclass
class Case:
    features: set[str]
    rng: np.random.Generator
    A: np.ndarray
    B: np.ndarray
    loop: Any = None

    @property
    def first_input(self) -> np.ndarray:
        return -REACH * np.arange(self.B.shape[1]) * ("exclusive" in self.features)

    def following(self, x: np.ndarray, u: np.ndarray, d: float) -> np.ndarray:
        acting = np.append(np.expm1(u[0]), u[1:]) if "curves" in self.features else u
        return (
            self.A @ x + self.B @ acting + 0.1 * d * ("measured" in self.features) + 0.02 * self.rng.normal(size=len(x))
        )

    def read(self, x: np.ndarray) -> np.ndarray:
        return np.append(2 * np.expm1(x[0] / 2), x[1:]) if "curves" in self.features else x

    def _news(self, twin: Any, k: int) -> dict[str, Any]:
        """For the Python loop. The loop in C is told the same."""
        rng, news, titles = self.rng, {}, [group.title for group in groups_of(Handle(self.loop).design)[1]]
        if k % 15 == 5:
            news["x_ref"] = rng.choice([-0.5, 0, 0.8, 2], (3, len(self.A)))
            assert not twin.call("set_points", news["x_ref"], 3)
        if k % 7 == 3 and "price" in self.features:
            news["prices"] = {"u0": rng.choice([0.0, 0.1, 1, 30], 4)}
            assert not twin.call("set_price", 0, news["prices"]["u0"], 4)
        if k % 11 == 4 and "band" in self.features:
            news["limits"] = {"band": {"upper": {"x0": (levels := rng.choice([0.3, 0.8], 5))}}}
            assert not twin.call("set_limit", titles.index("band: upper of x0"), levels, 5)
        if k % 13 == 2 and "input reference" in self.features:
            news["u_ref"] = rng.uniform(-1, 1, (2, self.B.shape[1]))
            assert not twin.call("set_input_reference", news["u_ref"], 2)
        if k % 9 < 6 and k > 3 and "measured" in self.features:
            news["disturbances"] = np.sin((k + np.arange(1 + HORIZON * (k % 2))) / 5)[:, None]
            assert not twin.call("set_disturbances", news["disturbances"], len(news["disturbances"]))
        if k == 50 and "range" in self.features:
            self.loop.set_actuators(lower={"u0": 0}, upper={"u0": 0})
            assert not twin.call("set_range", 0, 0.0, 0.0)
        return news

    def side_by_side(self, twin: Any, steps: int, gap: Callable[..., float]) -> tuple[list[float], list[int]]:
        """Each plan's gap in the objective, and the steps with other words. Both start from the same state."""
        loop, x, u, gaps, differences = self.loop, np.zeros(len(self.A)), self.first_input, [], []
        for one in (loop, twin):
            one.reset(x, u)
        for k in range(steps):
            y = self.read(x) * (np.nan if k % 37 in (20, 21) else 1)
            u = loop.step(y, **self._news(twin, k))
            twin.step(y)
            differences += [k] * (not twin.says_as(loop))
            if loop.status != "fallback":
                gaps.append(gap(loop, twin))
            twin.call("set_applied", u)
            x = self.following(x, u, np.sin(k / 5))
        return gaps, differences


def _settings(features: set[str], rng: np.random.Generator, n: int, inputs: list[str]) -> dict[str, Any]:
    m, limits = len(inputs), []
    cost = {"Q": np.eye(n), "x_ref": np.full(n, 0.5), "squared": "squared" in features}
    cost |= {"move": 0.05 * np.eye(m)} if "move" in features else {}
    cost |= {"R": 0.02 * np.eye(m)} if "input reference" in features else {}
    cost |= {"price": {"u0": 0.1}} if "price" in features else {}
    actuators: dict[str, Any] = {"rate": dict.fromkeys(inputs, 0.75)} if "rate" in features else {}
    if features & {"range", "price"}:
        actuators |= {"lower": dict.fromkeys(inputs, -REACH), "upper": dict.fromkeys(inputs, REACH), "safe": {"u0": 0}}
    if "levels" in features:
        actuators |= {"levels": {"u0": np.linspace(-REACH, REACH, 5)}, "dwell": {"u0": int(rng.integers(1, 4))}}
    if "least move" in features and (len(inputs) > 1 or "levels" not in features):
        actuators |= {"least_move": {inputs[-1]: 0.1}}
    if "exclusive" in features and "lower" in actuators and m > 1:
        actuators |= {"exclusive": [inputs]}
    if "band" in features:
        band = {"name": "band", "beta": 0.2, "upper": {"x0": 0.8}, "lower": {"x0": -0.5}}
        limits.append(band | {"per_step": bool(rng.integers(2)), "priority": int(rng.integers(2))})
        limits.append({"name": "calm", "beta": 0.3, "rate": {inputs[-1]: 1.2}})
    if "hard" in features:
        weights = dict.fromkeys(inputs[-1:] if "curves" in features else inputs, 1)
        limits.append({"name": "fuse", "hard": True, "weights": weights, "at_most": 0.75, "rate": {inputs[-1]: 1.5}})
    model = {"fit": True, "lags": int(rng.integers(1, 3)), "curves": ["x0", "u0"] if "curves" in features else "none"}
    return {"cost": cost, "actuators": actuators, "constraints": limits, "model": model}


def random_loop(seed: int, features: set[str] | None = None) -> Case:
    rng = np.random.default_rng(seed)
    features = features or {name for name in FEATURES if rng.random() < 0.45}
    n, m = (int(size) for size in rng.integers(1, 3, 2))
    A, B = np.diag(rng.uniform(0.5, 0.95, n)) + 0.04 * rng.uniform(-1, 1, (n, n)), rng.uniform(0.1, 0.4, (n, m))
    case, x, rows = Case(features, rng, A, B[:, [0] * m] if "twins" in features else B), np.zeros(n), []
    for k, u in enumerate(np.repeat(rng.uniform(-1, 1, (ROWS // 3, m)), 3, axis=0)):
        rows.append([*case.read(x), *u, np.sin(k / 5)])
        x = case.following(x, u, rows[-1][-1])
    states, inputs = [f"x{i}" for i in range(n)], [f"u{i}" for i in range(m)]
    log = pd.DataFrame(rows, columns=[*states, *inputs, "d"])
    data = drsls.read_logs(log, states=states, inputs=inputs, disturbances=["d"] * ("measured" in features))
    fixed = {"horizon": HORIZON, "x0": np.zeros(n), "u0": case.first_input, "bound": "sampled"}
    fixed["loop"] = {} if "tuned" in features else {"adapt": 0.2}
    case.loop = drsls.Loop(drsls.make_problem(data, **fixed, **_settings(features, rng, n, inputs)))
    return case
