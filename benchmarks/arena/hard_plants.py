"""Harder plants that are still ordinary, with the interface of plants.py.

These simulators are our own, after textbook models. Their parameters were not checked against those sources.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.optimize import brentq

from .plants import Array, Plant, Task


def rk4(slope: Any, x: Array, dt: float, parts: int) -> Array:
    h = dt / parts
    for _ in range(parts):
        a = slope(x)
        b = slope(x + h / 2 * a)
        c = slope(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c))
    return x


class Hard(Plant):
    """Adds the log that operators have: a few long steps."""

    def step_log(self, seed: int, samples: int = 600, steps: int = 7) -> pd.DataFrame:
        """From rest, `steps` steps at uneven times, one input at a time, to alternate halves of `excite`."""
        task, rng = self.task, np.random.default_rng([seed, 2])
        m, middle, half = len(task.inputs), np.mean(task.excite), np.ptp(task.excite) / 2
        levels = np.tile(self._resting_level(), (samples, 1))
        for i, start in enumerate((np.arange(steps) + rng.uniform(0.2, 0.8, steps)) * samples / steps):
            levels[int(start) :, i % m] = middle + (-1) ** (i // m) * half * rng.uniform(0.2, 1)
        rows, y = [], self.reset(seed)
        for level in levels:
            u = self._logging_input(y, level)
            rows.append([*y, *u])
            y = self.step(u)
        return pd.DataFrame(rows, columns=task.outputs + task.inputs)

    def _resting_level(self) -> Array:
        return np.array(self.task.u0, float)


class PH(Hard):
    """Henson and Seborg's (1994) pH neutralisation, at constant level. Base flow (ml/s). 15 s a step.

    The gain is six times as high at `high` as at `low`. Load: acid -0.5 ml/s.
    """

    task = Task(("pH",), ("base",), (15.6,), 5, 25, (11, 20), (7.8,), (6.2,), 8.1, (0,))
    sensor_std = (0.02,)
    FEEDS = np.array([[3e-3, -3e-2, -3.05e-3], [0, 3e-2, 5e-5]])  # the invariants Wa, Wb of acid, buffer and base

    def _start(self, seed: int) -> Array:
        self.w = np.zeros(2)
        return self._settle(100)

    def _advance(self, u: Array, load: float) -> Array:
        flows = np.array([16.6 - 0.5 * load, 0.55, u[0]])
        self.w = self.w + (1 - math.exp(-15 * flows.sum() / 2900)) * (self.FEEDS @ flows / flows.sum() - self.w)
        a, b = self.w.tolist()

        def charge(pH: float) -> float:
            ions = (1 + 2 * 10 ** (pH - 10.25)) / (1 + 10 ** (6.35 - pH) + 10 ** (pH - 10.25))
            return a + 10 ** (pH - 14) - 10**-pH + b * ions

        return np.array([brentq(charge, 0, 14)])


class Cone(Hard):
    """A conical tank, 70 cm high and 20 cm in radius, with a free outflow. Pump (%), level (cm). 5 s a step.

    A move acts seven times as fast at `low` as at `high`. The pump lags by 5 s. Load: inflow +12 ml/s.
    """

    task = Task(("level",), ("pump",), (44,), 0, 100, (20, 65), (40,), (15,), 41.5, (0,))
    sensor_std = (0.2,)
    SHAPE = math.pi / 3 * (20 / 70) ** 2  # volume / level^3

    def _level(self, volume: float) -> float:
        return (max(volume, 0) / self.SHAPE) ** (1 / 3)

    def _start(self, seed: int) -> Array:
        level = (2.5 * self.task.u0[0] / 20) ** 2
        self.x = np.array([self.SHAPE * level**3, 2.5 * self.task.u0[0]])
        return np.array([level])

    def _advance(self, u: Array, load: float) -> Array:
        def slope(x: Array) -> Array:
            return np.array([x[1] + 12 * load - 20 * self._level(x[0]) ** 0.5, (2.5 * u[0] - x[1]) / 5])

        self.x = np.maximum(rk4(slope, self.x, 5, 2), 0)
        return np.array([self._level(self.x[0])])


class Level(Hard):
    """A tank with a pumped outflow: integrator, lag and dead time, as P6 of Astrom and Hagglund. 10 s a step.

    Valve and level in %. Logged under PI, with a new set point from `excite` every 40 steps. Load: outflow -8 %.
    """

    task = Task(("level",), ("valve",), (50,), 0, 100, (40, 62), (58,), (45,), 60, (0,))
    sensor_std = (0.2,)
    FADE = math.exp(-1 / 2)  # the valve lags by two steps, after one of dead time

    def log(self, seed: int, samples: int = 600) -> pd.DataFrame:
        return self.step_log(seed, samples, max(samples // 40, 2))

    def _start(self, seed: int) -> Array:
        self.level, self.flow, self.sent, self.integral = 50.0, 50.0, 50.0, 50.0
        return np.array([self.level])

    def _advance(self, u: Array, load: float) -> Array:
        mean_flow = self.sent + (self.flow - self.sent) * 2 * (1 - self.FADE)
        self.level = min(max(self.level + 0.05 * (mean_flow - 50 + 8 * load), 0), 100)
        self.flow, self.sent = self.sent + (self.flow - self.sent) * self.FADE, float(u[0])
        return np.array([self.level])

    def _resting_level(self) -> Array:
        return np.array([50.0])

    def _logging_input(self, y: Array, level: Array) -> Array:
        self.integral = self.integral + 2.5 * (level - y) / 30
        return np.clip(self.integral + 2.5 * (level - y), 0, 100)


class Belt(Hard):
    """The flexible transmission of Landau et al. (1995), at half load. Motor and third pulley in degrees. 50 ms a step.

    Two modes with a damping under 0.05, and two steps of dead time. Load: the motor's position +2.
    """

    task = Task(("angle",), ("motor",), (0,), -30, 30, (-8, 8), (10,), (-5,), 12, (0,))
    sensor_std = (0.1,)
    A, B = np.array([1.99185, -2.20265, 1.84083, -0.89413]), np.array([0, 0, 0.1027, 0.18123])

    def _start(self, seed: int) -> Array:
        self.ys, self.us = np.zeros(4), np.zeros(4)
        return np.zeros(1)

    def _advance(self, u: Array, load: float) -> Array:
        self.us = np.array([u[0] + 2 * load, *self.us[:-1]])
        self.ys = np.array([self.A @ self.ys + self.B @ self.us, *self.ys[:-1]])
        return self.ys[:1].copy()


class Zone(Hard):
    """Bacher and Madsen's (2011) TiTe model of a room, with our parameters. Heater (%), air (C). 5 min a step.

    The time constants are 3 and 110 steps, and the sensor is noisy. Load: occupants +0.4 kW.
    """

    task = Task(("air",), ("heater",), (40,), 0, 100, (10, 70), (22,), (19.5,), 22.5, (0,))
    sensor_std = (0.15,)
    # Air and envelope: 0.2 and 2 kWh/K; 1.4 K/kW between them, and 4.2 K/kW to 9.3 C outside. The heater has 5 kW.
    SLOPES = np.array([[-1 / 1.4, 1 / 1.4, 1], [1 / 1.4, -1 / 1.4 - 1 / 4.2, 0], [0, 0, 0]]) / [[0.2], [2], [1]]
    STEP = expm(SLOPES / 12)[:2]

    def _start(self, seed: int) -> Array:
        self.x = 0.05 * self.task.u0[0] * np.array([5.6, 4.2])
        return 9.3 + self.x[:1]

    def _advance(self, u: Array, load: float) -> Array:
        self.x = self.STEP @ [*self.x, 0.05 * u[0] + 0.4 * load]
        return 9.3 + self.x[:1]


class Fouling(Hard):
    """MathWorks' heat exchanger: a lag of 21.3 s after 15 s of dead time. Steam (%), outlet (C). 5 s a step.

    It is clean in the logs. In other runs its gain slides to `END` times that, over steps 10 to 70. Load: inlet +2 C.
    """

    task = Task(("outlet",), ("steam",), (32,), 0, 100, (10, 60), (50,), (42,), 51, (0,))
    sensor_std = (0.1,)
    END = 0.5

    def log(self, seed: int, samples: int = 600) -> pd.DataFrame:
        return _Clean().log(seed, samples)

    def step_log(self, seed: int, samples: int = 600, steps: int = 7) -> pd.DataFrame:
        return _Clean().step_log(seed, samples, steps)

    def _start(self, seed: int) -> Array:
        self.k, self.rise, self.past = 0, 0.8 * self.task.u0[0], [self.task.u0[0]] * 3
        return np.array([20 + self.rise])

    def _advance(self, u: Array, load: float) -> Array:
        gain = 0.8 * (1 + (self.END - 1) * min(max(self.k - 10, 0) / 60, 1))
        self.rise += (1 - math.exp(-5 / 21.3)) * (gain * self.past[0] + 2 * load - self.rise)
        self.k, self.past = self.k + 1, [*self.past[1:], float(u[0])]
        return np.array([20 + self.rise])


class _Clean(Fouling):
    END, log, step_log = 1.0, Hard.log, Hard.step_log


class Grown(Fouling):
    """The same exchanger, logged while fouled and then cleaned: its gain slides to 2.6 times the logged one."""

    END = 2.6


class Valve(Hard):
    """A flow behind an equal-percentage valve with a rangeability of 30, through two lags. Valve and flow in %.

    The gain is four times as high at `high` as at `low`. Load: the supply pressure, +4 % of flow.
    """

    task = Task(("flow",), ("valve",), (65,), 0, 100, (30, 95), (60,), (15,), 63, (0,))
    sensor_std = (0.2,)

    def _passed(self, opening: float) -> float:
        return 100 * 30 ** (opening / 100 - 1)

    def _start(self, seed: int) -> Array:
        self.x = np.full(2, self._passed(self.task.u0[0]))
        return self.x[:1].copy()

    def _advance(self, u: Array, load: float) -> Array:
        self.x[1] += 0.6 * (self._passed(u[0]) + 4 * load - self.x[1])
        self.x[0] += 0.3 * (self.x[1] - self.x[0])
        return self.x[:1].copy()


class Orifice(Hard):
    """A linear pump (%), whose flow is read as an orifice's pressure drop (mbar), which goes as its square.

    The gain is 2.6 times as high at `high` as at `low`. Load: the pump's speed +3 %.
    """

    task = Task(("drop",), ("pump",), (50,), 0, 100, (15, 90), (64,), (9,), 67, (0,))
    sensor_std = (0.15,)

    def _start(self, seed: int) -> Array:
        self.x = np.full(2, float(self.task.u0[0]))
        return self.x[:1] ** 2 / 100

    def _advance(self, u: Array, load: float) -> Array:
        self.x[1] += 0.6 * (u[0] + 3 * load - self.x[1])
        self.x[0] += 0.3 * (self.x[1] - self.x[0])
        return self.x[:1] ** 2 / 100


HARD = {"ph": PH, "cone": Cone, "level": Level, "belt": Belt, "zone": Zone, "fouling": Fouling}
CURVED = {"valve": Valve, "orifice": Orifice}
