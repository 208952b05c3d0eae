"""Other people's benchmarks, each beside its own baseline. The loop gets roles, goals and limits, and no tuning.

Lower is better. The glucose case is a simulation only: this package is no medical device. Install first:

    pip install tomli-w stockpyl==1.0.2 bsm2-python==0.0.16 pystorms==1.0.0 "setuptools<81"
    pip install --no-deps simglucose==0.2.11 gym==0.26.2 gym-notices

Usage: python benchmarks/outside.py stock|serial|balances|wastewater|adult|adolescent|storm
"""

import json
import logging
import subprocess
import sys
import tempfile
import tomllib
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import tomli_w
from common import DRSLS
from scipy import signal, stats

import drsls_pyomo as drsls


class Drafted:
    """`drsls init` on a log, with `goals` merged into the draft's tables. `every` is the rows in a step."""

    def __init__(self, log: pd.DataFrame, roles: str, goals: dict[str, Any]) -> None:
        folder = Path(tempfile.mkdtemp())
        log.to_csv(folder / "log.csv", index=False)
        done = subprocess.run(
            [*DRSLS, *f"init log.csv --out p.toml {roles}".split()], cwd=folder, capture_output=True, text=True
        )
        if done.returncode:
            raise drsls.InputError(done.stderr)
        draft = tomllib.loads((folder / "p.toml").read_text())
        for key, value in json.loads(json.dumps(goals, default=np.ndarray.tolist)).items():
            draft[key] = draft.get(key, {}) | value if isinstance(value, dict) else value
        (folder / "p.toml").write_text(tomli_w.dumps(draft))
        self.loop, self.every, self.seen = (
            drsls.Loop(drsls.load_problem(folder / "p.toml")),
            draft["data"].get("downsample", 1),
            Counter(),
        )

    def step(self, *readings: Any, **known: Any) -> Any:
        u = np.asarray(self.loop.step(*readings, **known))
        self.seen.update([self.loop.status, *{alarm.kind for alarm in self.loop.alarms}])
        return u


class Stated:
    """A loop from a chain's balances and the demand in `log`, with the calls of `Drafted`."""

    def __init__(self, log: pd.DataFrame, leads: list[int], holding: np.ndarray, short: float) -> None:
        stocks, orders = (list(log.filter(like=kind)) for kind in ("stock", "order"))
        lags = [leads[0] - 1, *leads[1:]]  # the first stock is read once the period's demand has been served
        balances = zip(stocks, orders, lags, ["demand", *orders], strict=False)
        self.problem = drsls.make_problem(
            drsls.read_logs(log[["demand"]], disturbances=["demand"]),
            horizon=sum(leads) + 7,
            model={
                "equations": {name: f"{name} + {order}[-{lag}] - {leaving}" for name, order, lag, leaving in balances},
                "inputs": orders,
            },
            cost={"above": dict(zip(stocks, holding, strict=True)), "below": {stocks[0]: short}},
            actuators={"lower": dict.fromkeys(orders, 0)},
            constraints=[{"name": f"{name} is real", "hard": True, "lower": {name: 0}} for name in stocks[1:]],
            x0=log[stocks].mean().clip(lower=0).tolist(),
            u0=log[orders].mean().tolist(),
        )
        self.loop, self.seen, self.arriving = drsls.Loop(self.problem), Counter(), log["demand"].mean()

    def step(self, held: np.ndarray, disturbances: list[list[float]]) -> Any:
        served = held[0] + self.arriving - disturbances[0][0]
        u = np.asarray(self.loop.step([served, *held[1:]]))
        self.arriving = u[0]
        self.seen.update([self.loop.status, *{alarm.kind for alarm in self.loop.alarms}])
        return u


def stock(serial: bool = False, stated: bool = False, seed: int = 1) -> Iterator[Any]:
    """stockpyl's simulator, against the optimal base stock.

    The log is 400 periods of base stock whose levels move now and then. If the balances are `stated`, only its demand
    is used.
    """
    from stockpyl import instances, sim, supply_chain_network

    def network() -> Any:
        if serial:
            return instances.load_instance("example_6_1")
        level = 150 + stats.norm.ppf(0.9) * 8 * 3**0.5
        return supply_chain_network.single_stage_system(
            holding_cost=1,
            stockout_cost=9,
            shipment_lead_time=3,
            demand_type="N",
            mean=50,
            standard_deviation=8,
            policy_type="BS",
            base_stock_level=level,
        )

    def run(periods: int, seed: int, ours: Any = None, stepping: bool = False) -> tuple[Any, pd.DataFrame]:
        net, rng, rows, costs = network(), np.random.default_rng(seed), [], []
        nodes = sorted(net.nodes, key=lambda node: node.index)
        source, levels = nodes[0].demand_source, [node.inventory_policy.base_stock_level for node in nodes]
        mean, spread, held = source.mean, source.standard_deviation, np.array(levels, float)
        demand = np.maximum(rng.normal(mean, spread, periods + 20), 0)
        source.type, source.demand_list = "D", list(demand)
        sim.initialize(net, periods, rand_seed=seed)
        for t in range(periods):
            for node, level in zip(nodes, levels, strict=True) if stepping else ():
                if rng.random() < 0.15:
                    node.inventory_policy.base_stock_level = level + 2 * spread * rng.uniform(-0.5, 1)
            if ours and t == 10:
                ours.loop.reset(held, rows[-1][-len(nodes) - 1 : -1])
            if ours and t >= 10:  # as in stockpyl's own policies, a period's demand is known when its order is placed
                for node, order in zip(nodes, ours.step(held, disturbances=[[demand[t]], [mean]]), strict=True):
                    node.inventory_policy._get_order_quantity_base_stock = lambda position, order=float(order): order
            sim.step(net, consistency_checks="N")
            now = [node.state_vars[t] for node in nodes]
            rows.append([t, *held, *[state.get_order_quantity() for state in now], demand[t]])
            held = np.array([state.get_inventory_level() for state in now])
            costs.append(sum(state.total_cost_incurred for state in now))
        return np.mean(costs[40:]), pd.DataFrame(rows, columns=["period", *stocks, *orders, "demand"])[10:]

    nodes = sorted(network().nodes, key=lambda node: node.index)
    stocks, orders = ([f"{kind}{i}" for i in range(len(nodes))] for kind in ("stock", "order"))
    holding, short = np.array([node.local_holding_cost for node in nodes], float), nodes[0].stockout_cost
    yield run(500, seed + 1)[0]
    log = run(410, seed, stepping=True)[1]
    if stated:
        ours: Any = Stated(log, [node.shipment_lead_time for node in nodes], holding, short)
        yield run(500, seed + 1, ours)[0], ours.seen
        return
    ours = Drafted(
        log,
        f"--time period --states {' '.join(stocks)} --inputs {' '.join(orders)} --disturbances demand",
        {
            "cost": {
                "x_ref": 0 * holding,
                "Q": np.diag((holding + short) / 2),
                "price": dict(zip(stocks, (holding - short) / 2, strict=True)),
            },
            "actuators": {
                "lower": dict.fromkeys(orders, 0),
                "upper": dict.fromkeys(orders, 3 * nodes[0].demand_source.mean),
            },
        },
    )
    yield run(500, seed + 1, ours)[0], ours.seen


def wastewater(seed: int = 1) -> Iterator[Any]:
    """BSM1 in bsm2-python: the absolute errors of oxygen and nitrate over two dry days, against PI with the package's
    settings.

    The log is four days of set-point changes under that PI, a row a minute.
    """
    import bsm2_python
    from bsm2_python.bsm2.init import aerationcontrolinit_bsm1 as given

    minute, data = 1 / 1440, Path(bsm2_python.__file__).parent / "data"
    wanted, top = np.array([2.0, 1.0]), np.array([given.KLA5_MAX, given.QINTR_MAX], float)
    gain, reset, unwind = np.array(
        [[given.KSO5, given.KQINTR], [given.TISO5, given.TIQINTR], [given.TTSO5, given.TTQINTR]]
    )

    def lag(time: float, order: int, start: float) -> Any:
        A, B, *_ = signal.cont2discrete(
            ((np.eye(order, k=-1) - np.eye(order)) / time, np.eye(order, 1) / time, np.eye(1, order), [[0]]), minute
        )
        x = np.full(order, float(start))

        def step(value: float) -> Any:
            x[:] = A @ x + B[:, 0] * value
            return x[-1]

        return step

    @cache
    def grown() -> Any:
        plant = bsm2_python.BSM1Base(data_in=np.loadtxt(data / "dryinfluent.csv", delimiter=","), timestep=1 / 96)
        steady = np.loadtxt(data / "asm1_values_ss_ps.csv", max_rows=5)
        for i in range(5):
            getattr(plant, f"reactor{i + 1}").y0 = steady[i].copy()
        plant.klas, plant.qintr, plant.y_out5_r = np.array([0, 0, 240, 240, 135.0]), 18500.0, steady[4].copy()
        for k in range(7 * 96):
            plant.step(k)
        return plant

    def run(
        first: int, days: int, seed: int, ours: Drafted | None = None, stepping: bool = False, settle: int = 360
    ) -> tuple[Any, pd.DataFrame]:
        influent = np.loadtxt(data / "dryinfluent.csv", delimiter=",")
        influent = influent[influent[:, 0] >= first - 1e-6]
        influent[:, 0] -= influent[0, 0]
        plant, rng = (
            bsm2_python.BSM1Base(data_in=influent, timestep=minute, endtime=days + 0.5),
            np.random.default_rng(seed),
        )
        for i in range(1, 6):
            getattr(plant, f"reactor{i}").y0 = getattr(grown(), f"reactor{i}").y0.copy()
        plant.settler.ys0, plant.y_out5_r, plant.ys_out = (
            grown().settler.ys0.copy(),
            grown().y_out5_r.copy(),
            grown().ys_out.copy(),
        )
        true, ref, total, rows = wanted.copy(), wanted.copy(), np.array([144.0, 18500.0]), []
        sensors, blower, pump = (
            [lag(given.T_SO5, 2, 2), lag(given.T_SNO2, 8, 1)],
            lag(given.T_KLA5, 2, total[0]),
            lag(given.QINTRT, 1, total[1]),
        )
        for k in range(settle + days * 1440 - 1):
            y = np.clip(
                [sensor(value) for sensor, value in zip(sensors, true, strict=True)] + 0.25 * rng.standard_normal(2),
                0,
                10,
            )
            if stepping:
                ref = np.where(rng.random(2) < 1 / 120, wanted + [0.7, 0.5] * rng.uniform(-1, 1, 2), ref)
            if not ours or k <= settle:
                asked = gain * (ref - y) + total
                u = np.clip(asked, 0, top)
                total = total + minute * (gain / reset * (ref - y) + (u - asked) / unwind)
            if ours and k == settle:
                ours.loop.reset(y, u)
            if ours and k >= settle and (k - settle) % ours.every == 0:
                u = ours.step(y, x_ref=wanted)
            rows.append([k, *y, *u, *true])
            plant.klas, plant.qintr = np.array([0, 0, 240, 240, blower(u[0])]), pump(u[1])
            plant.step(k)
            true = np.array([plant.y_out5[7], plant.y_out2[8]])
        rows = np.array(rows[settle:])
        return np.abs(rows[:, 5:] - wanted).sum(axis=0) * minute, pd.DataFrame(
            rows[:, :5], columns=["minute", "oxygen", "nitrate", "air", "recycle"]
        )

    yield run(7, 2, seed + 1)[0]
    ours = Drafted(
        run(0, 4, seed, stepping=True)[1],
        "--time minute --states oxygen nitrate --inputs air recycle",
        {
            "cost": {"x_ref": wanted},
            "actuators": {"lower": {"air": 0, "recycle": 0}, "upper": {"air": top[0], "recycle": top[1]}},
        },
    )
    yield run(7, 2, seed + 1, ours)[0], ours.seen


def glucose(name: str = "adult#001") -> Iterator[Any]:
    """simglucose's risk index over two days, against its basal-bolus rule; infinite if the run ends early.

    The log is a week of that rule, with slips.
    """
    from simglucose.actuator.pump import InsulinPump
    from simglucose.controller.basal_bolus_ctrller import BBController
    from simglucose.controller.base import Action
    from simglucose.patient.t1dpatient import T1DPatient
    from simglucose.sensor.cgm import CGMSensor
    from simglucose.simulation.env import T1DSimEnv
    from simglucose.simulation.scenario_gen import RandomScenario

    def run(days: int, seed: int, ours: Drafted | None = None, slips: bool = False) -> tuple[Any, pd.DataFrame]:
        patient = T1DPatient.withName(name)
        patient._params = SimpleNamespace(**patient._params, iloc=patient._params.iloc)  # the same numbers, read faster
        env = T1DSimEnv(
            patient,
            CGMSensor.withName("Dexcom", seed=seed),
            InsulinPump.withName("Insulet"),
            RandomScenario(datetime(2024, 1, 1, 0, 3), seed=seed),
        )
        rule, rng, step, rows = BBController(), np.random.default_rng(seed), env.reset(), []
        basal, factor, due, eaten = rule._bb_policy(name, 0, 120, 3).basal, 1.0, Counter(), 0.0
        if ours:
            ours.loop.reset([step.observation.CGM], [basal])
        for k in range(days * 480):
            reading, meal = step.observation.CGM, step.info["meal"]
            eaten += meal
            if not ours:
                bolus = rule._bb_policy(name, meal, reading, 3).bolus if meal else 0.0
                if slips:
                    factor = rng.uniform(0.5, 1.5) if rng.random() < 1 / 60 else factor
                    due[k + (rng.integers(15) if rng.random() < 0.4 else 0)] += bolus * rng.uniform(0.7, 1.3)
                    bolus = due.pop(k, 0.0)
                insulin = basal * factor + bolus
            elif k % ours.every == 0:
                insulin, eaten = ours.step([reading], disturbances=[[eaten / ours.every], [0.0]])[0], 0.0
            rows.append([3 * k, reading, insulin, meal, step.info["risk"]])
            step = env.step(Action(basal=insulin, bolus=0))
            if step.done:
                break
        rows = pd.DataFrame(rows, columns=["minute", "glucose", "insulin", "meal", "risk"])
        return np.inf if step.done else rows.risk.mean(), rows.drop(columns="risk")

    yield run(2, 2)[0]
    log = run(7, 1, slips=True)[1]
    ours = Drafted(
        log,
        "--time minute --states glucose --inputs insulin --disturbances meal",
        {
            "cost": {"x_ref": [120.0]},
            "actuators": {"lower": {"insulin": 0}},
            "constraints": [{"name": "low", "beta": 0.05, "per_step": True, "lower": {"glucose": 70}}],
        },
    )
    yield run(2, 2, ours)[0], ours.seen


def storm() -> Iterator[Any]:
    """pystorms' theta: two basins whose joint outflow must stay under 0.5. Its own penalty, against open valves; equal
    filling scores 0.

    An orifice passes valve x sqrt(depth), which no linear model holds. The log is the storm three times, under an
    operator.
    """
    import pystorms
    import pyswmm

    def run(policy: Any, seconds: int, hours: float = np.inf) -> tuple[Any, pd.DataFrame]:
        env, rows, done, asked = pystorms.scenarios.theta(), [], False, 0.0
        start = env.env.methods["simulation_time"]()
        while not done:
            now = (env.env.methods["simulation_time"]() - start).total_seconds()
            if now >= asked:
                y = np.r_[env.state(), env.env.methods["flow"]("8")]
                u = np.asarray(policy(y))
                rows.append([asked, *y, *u])
                asked += seconds
            if now > hours * 3600:
                env.env.terminate()
                break
            done = env.step(u)
        pyswmm.simulation._sim_state_instance.sim_is_instantiated = False  # pystorms 1.0 does not tell pyswmm 2
        return env.performance(), pd.DataFrame(
            rows, columns=["seconds", "depth1", "depth2", "flow", "valve1", "valve2"]
        )

    def operator(seed: int) -> Any:
        rng, flows = np.random.default_rng(seed), np.full(2, 0.225)

        def policy(y: np.ndarray) -> np.ndarray:
            if rng.random() < 0.1:
                release, split = rng.uniform(0.15, 0.65), rng.uniform(0.2, 1, 2)
                flows[:] = release * split / split.sum()
            return np.minimum(1, flows / np.sqrt(2 * 9.81 * np.maximum(y[:2], 1e-9))) * (y[:2] > 0)

        return policy

    yield run(lambda y: np.ones(2), 300)[0]
    ours = Drafted(
        pd.concat([run(operator(seed), 300, 16)[1].assign(storm=seed) for seed in range(3)]),
        "--time seconds --run storm --states depth1 depth2 flow --inputs valve1 valve2",
        {
            "cost": {"x_ref": [0, 0, 0]},
            "actuators": {"lower": {"valve1": 0, "valve2": 0}, "upper": {"valve1": 1, "valve2": 1}},
            "constraints": [
                {"name": "flow", "beta": 0.2, "per_step": True, "upper": {"flow": 0.5}},
                {"name": "flood", "beta": 0.2, "per_step": True, "upper": {"depth1": 2, "depth2": 2}, "priority": 1},
            ],
        },
    )
    ours.loop.reset([0, 0, 0], [0, 0])
    yield run(ours.step, 300 * ours.every)[0], ours.seen


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    cases = {"stock": stock, "serial": partial(stock, serial=True), "wastewater": wastewater, "storm": storm}
    cases["balances"] = partial(stock, serial=True, stated=True)
    cases |= {name: partial(glucose, f"{name}#001") for name in ("adult", "adolescent")}
    try:
        for who, figure in zip(("baseline", "the loop"), cases[sys.argv[1]](), strict=True):
            print(who, figure, flush=True)
    except drsls.InputError as refusal:
        print("the loop was refused:", refusal)
