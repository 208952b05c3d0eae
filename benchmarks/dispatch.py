"""Prices, a band that follows the clock, a staged heater and a relay.

Usage: python benchmarks/dispatch.py [bills] [relay] [times]
"""

import time

import numpy as np
from arena import house, jobs, product
from arena.hard_plants import Zone
from common import machine, run_parts, show

SEEDS, STAGES = (1, 2, 3), 6


def _levels(room: house.House) -> list[float]:
    return np.linspace(0, room.most_heat, STAGES + 1).tolist()


def bills() -> None:
    room, runs = house.House(), {}
    for seed in SEEDS:
        log = room.log(seed)
        controllers = {
            "thermostat, margin 1": house.Thermostat(room, 1.0),
            "economic MPC, margin 0.2": house.EconomicMPC(room, log, 0.2),
            "drsls": product.Dispatched(room, log),
            "staged MPC, margin 0.1": house.EconomicMPC(room, log, 0.1, STAGES),
            "drsls, staged": product.Dispatched(room, log, _levels(room)),
        }
        for name, controller in controllers.items():
            runs.setdefault(name, []).append(house.dispatch(room, controller, seed))
    rows = [
        {
            "controller": name,
            "bill": round(np.mean([run["bill"] for run in found]), 2),
            "by seed": [round(float(run["bill"]), 1) for run in found],
            "% of hours outside": [round(100 * float(run["outside"]), 1) for run in found],
        }
        for name, found in runs.items()
    ]
    show("Two weeks of heating", rows)


def relay() -> None:
    plant, rows = Zone(), []
    for dwell in (1, 3):
        actuators = {"levels": {"heater": [0, 100]}, "dwell": {"heater": dwell}}
        looped = product.Looped(plant.task, plant.log(0), plant.reset(0), actuators=actuators)
        for seed in (7, 8, 9):
            found = jobs.ride(plant, looped, seed)
            switches = np.flatnonzero(np.diff(looped.loop.log()["heater"].to_numpy()[-240:]))
            figures = {key: round(found[key], 3) for key in ("cvar", "gap")}
            rows.append({"dwell": dwell, "seed": seed, **figures, "shortest stay": np.diff(switches).min()})
    show("A relay on the zone, in `ride`", rows)


def times() -> None:
    """Each loop meets the same prices and band. The first is told of them once, as one long preview."""
    room, hours = house.House(), house.RUN_HOURS + house.HORIZON
    log, seconds = room.log(1), {}
    for _ in range(2):
        for name, levels in (("told once", None), ("told at each step", None), ("and six stages", _levels(room))):
            loop, y = product.Dispatched(room, log, levels).loop, room.reset(1, house.RUN_START)
            for k in range(house.RUN_HOURS):
                span = room.hour + np.arange(hours if name == "told once" else house.HORIZON)
                band = {"lower": {"room": room.lower[(span + 1) % 24]}, "upper": {"room": room.upper[(span + 1) % 24]}}
                news = {"prices": {"heat": room.tariff[span % 24]}, "limits": {"band": band}}
                forecast, start = room.forecast(), time.process_time()
                u = loop.step([y], disturbances=forecast, **({} if k and name == "told once" else news))
                seconds[name] = seconds.get(name, 0) + time.process_time() - start
                y = room.step(u[0])
    show(
        f"A step's time ({machine()})",
        [{"loop": name, "ratio": round(total / seconds["told once"], 2)} for name, total in seconds.items()],
    )


if __name__ == "__main__":
    run_parts(bills=bills, relay=relay, times=times)
