"""Heat a room for the least money: prices, a comfort band that follows the clock, and a weather forecast.

The room is ETH Zurich's ISO 13790 model (rcbsim), and the weather a typical year that pvlib ships. The tariff,
the occupants, the sensor's noise and the forecast's error are ours. One step is an hour.
"""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint, milp

from .plants import Array

HORIZON, BETA = 24, 0.2
LOG_START, RUN_START, RUN_HOURS = 0, 28 * 24, 14 * 24
HOUR = np.arange(24)


class House:
    """`room` in C, heated by `heat` in kW. `outdoor` and `sun` are measured; the occupants' heat is not."""

    weather_file, most_heat = "723170TYA.CSV", 3.0
    zone = {"window_area": 8, "walls_area": 30, "u_walls": 0.4, "u_windows": 1.6}
    tariff = np.select([HOUR < 6, (HOUR >= 16) & (HOUR < 21)], [0.10, 0.45], 0.22)
    lower, upper = np.where((HOUR >= 7) & (HOUR < 23), 21.0, 17.0), np.full(24, 24.0)

    def __init__(self) -> None:
        from rcbsim.building_physics import Zone

        table = pd.read_csv(Path(find_spec("pvlib").origin).parent / "data" / self.weather_file, header=1)
        self.weather, self.model = table[["Dry-bulb (C)", "GHI (W/m^2)"]].to_numpy(float), Zone(**self.zone)

    def reset(self, seed: int, hour: int) -> float:
        self.rng, self.hour, self.mass, self.people, self.truth = np.random.default_rng(seed), hour, 20.0, 0.0, 20.5
        self.forecaster = np.random.default_rng([seed, 1])
        return self.truth

    def step(self, heat: Any) -> float:
        outdoor, sun = self.weather[self.hour]
        self.people = 0.6 * self.people + self.rng.normal(0, 50)
        gains = max(150 + self.people, 0), 0.15 * self.zone["window_area"] * sun
        self.model.has_heating_demand = True
        self.truth = self.model.calc_temperatures_crank_nicolson(1e3 * heat + 1e-9, *gains, outdoor, self.mass)[1]
        self.mass, self.hour = self.model.t_m_next, self.hour + 1
        return self.truth + self.rng.normal(0, 0.05)

    def ahead(self, daily: Array, first: int = 0) -> Array:
        """A daily pattern over the horizon, from `first` hours ahead."""
        return daily[(self.hour + first + np.arange(HORIZON)) % 24]

    def forecast(self) -> Array:
        """Exact for the present hour, and off by about 1.5 C and 25 % of the sun a day ahead."""
        drift = np.cumsum(self.forecaster.normal(size=(HORIZON, 2)), axis=0) / HORIZON**0.5
        error, (outdoor, sun) = drift - drift[0], self.weather[self.hour : self.hour + HORIZON].T
        return np.column_stack([outdoor + 1.5 * error[:, 0], sun * np.maximum(1 + 0.25 * error[:, 1], 0)])

    def log(self, seed: int) -> pd.DataFrame:
        """Four weeks under the thermostat, whose occupants turn the dial now and then."""
        rng, rows, room = np.random.default_rng([seed, 2]), [], self.reset(seed, LOG_START)
        thermostat, dial = Thermostat(self), np.repeat(rng.uniform(-1, 2, RUN_START), rng.integers(2, 12, RUN_START))
        for k in range(RUN_START):
            heat = thermostat.step(room - dial[k], None, self.ahead(self.lower, 1), None, None)
            rows.append([room, heat, *self.weather[self.hour]])
            room = self.step(heat)
        return pd.DataFrame(rows, columns=["room", "heat", "outdoor", "sun"])


def dispatch(house: House, controller: Any, seed: int) -> dict[str, float]:
    """Two weeks. The controller has step(room, prices, lower, upper, forecast); the band is for hours 1 to 24."""
    room, bill, outside, heats = house.reset(seed, RUN_START), 0.0, [], []
    for _ in range(RUN_HOURS):
        prices, lower, upper = house.ahead(house.tariff), house.ahead(house.lower, 1), house.ahead(house.upper, 1)
        heats.append(controller.step(room, prices, lower, upper, house.forecast()))
        room, bill = house.step(heats[-1]), bill + prices[0] * heats[-1]
        outside.append(max(lower[0] - room, room - upper[0]))
    outside = np.array(outside[24:])
    return {"bill": bill, "discomfort": np.clip(outside, 0, None).sum(), "outside": np.mean(outside > 0),
            "switches": int(np.count_nonzero(np.diff(heats)))}  # fmt: skip


class Thermostat:
    """Integral action, about the highest lower limit of the next two hours plus `margin`."""

    def __init__(self, house: House, margin: float = 0.5) -> None:
        self.most, self.margin, self.last = house.most_heat, margin, 0.0

    def step(self, room: float, prices: Any, lower: Array, upper: Any, forecast: Any) -> float:
        error = lower[:2].max() + self.margin - room
        self.last = np.clip(self.last + 0.1 * self.most * error, 0, self.most)
        return float(self.last)


class EconomicMPC:
    """The cheapest plan on an ARX model of the log, with the band narrowed by `margin` on each side.

    With `stages`, the heater has that many equal stages, and the plan's first input is a whole number of them.
    """

    def __init__(
        self, house: House, log: pd.DataFrame, margin: float, stages: int = 0, lags: int = 3, observer: float = 0.2
    ) -> None:
        self.most, self.margin, self.stages, self.p, self.observer = house.most_heat, margin, stages, lags, observer
        rows = log.to_numpy()
        Z = np.array([[*rows[k - lags : k].ravel(), 1] for k in range(lags, len(rows))])
        self.theta = np.linalg.lstsq(Z, rows[lags:, 0], rcond=None)[0]
        self.residuals, self.past, self.load = rows[lags:, 0] - Z @ self.theta, None, 0.0
        rest, calm = np.zeros((lags, 4)), np.zeros((HORIZON, 2))
        run = lambda heat: self.predict(rest, heat, calm)  # noqa: E731
        self.G = np.column_stack([run(unit) - run(0 * unit) for unit in np.eye(HORIZON)])

    def predict(self, past: Array, heat: Any, forecast: Any) -> Array:
        rows, rooms = past.copy(), []
        for now in np.column_stack([heat, forecast]):
            rows[-1, 1:] = now
            rooms.append(self.theta @ [*rows.ravel(), 1] + self.load)
            rows = np.vstack([rows[1:], [rooms[-1], 0, 0, 0]])
        return np.array(rooms)

    def step(self, room: float, prices: Any, lower: Array, upper: Any, forecast: Any) -> float:
        if self.past is None:
            self.past = np.tile([room, self.most / 3, *forecast[0]], (self.p, 1))
        else:
            self.load += self.observer * (room - self.theta @ [*self.past.ravel(), 1] - self.load)
            self.past = np.vstack([self.past[1:], [room, 0, 0, 0]])
        free, slack = self.predict(self.past, np.zeros(HORIZON), forecast), np.eye(HORIZON)
        unit = self.most / max(self.stages, 1)
        G, band = unit * self.G, np.r_[free - lower - self.margin, upper - self.margin - free]
        plan = (
            unit
            * milp(
                np.r_[unit * prices, np.full(HORIZON, 100)],
                constraints=LinearConstraint(np.block([[-G, -slack], [G, -slack]]), ub=band),
                bounds=Bounds(0, np.repeat([self.most / unit, np.inf], HORIZON)),
                integrality=np.arange(2 * HORIZON) < bool(self.stages),
            ).x
        )
        self.past[-1, 1:] = plan[0], *forecast[0]
        return float(plan[0])
