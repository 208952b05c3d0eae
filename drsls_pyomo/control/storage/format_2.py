"""The migration of a saved loop from format 2 to format 3. Records are dictionaries here, and arrays are arrays.

Format 2 held a recursion and a running mean of its residuals. That becomes the same filter as an estimator. Every
step of its limits stays covered, and a loop that had been detuned keeps that tuning.
"""

from typing import Any

import numpy as np

from ...core.dynamics import Dynamics
from ...core.estimator import running_mean_estimator
from ...core.state_space import StateSpace
from ...core.task import HARD, LIMIT, PIECE, Rows
from ...support.arrays import Array, Indices
from ..runtime.program import Shape
from .format_1 import Record, record

_DETUNED_RATE = 0.05
_DETUNED_CHARGES = (0.0, 0.1, 0.3, 1.0)
_LOGGED_SPREADS = 3.0  # format 2 did not keep the log's range


class _Shapes:
    """The step's program, which format 2 held only as its LP: each row there ties a value to the parts of a shape."""

    def __init__(self, lp: Record, cost: Array) -> None:
        matrices = lp["matrices"]
        self._cost = cost
        self._widths = matrices["upper"]
        self._rows = np.repeat(
            np.arange(len(matrices["row_starts"])), np.diff(matrices["row_starts"], append=len(matrices["values"]))
        )
        self._columns = matrices["columns"]
        self._values = matrices["values"]
        self._is_part = ~np.isin(self._columns, np.append(lp["fixed"], lp["signals"]))

    def rows_reading(self, columns: Any) -> Indices:
        return np.unique(self._rows[np.isin(self._columns, columns)])

    def _parts(self, row: int, value: int, side: int) -> Indices:
        """That take up that side of the column `value`, from the cheapest on."""
        own = self._rows == row
        sign = self._values[own & (self._columns == value)][0]
        columns = self._columns[own & self._is_part & (side * sign * self._values < 0)]
        return np.asarray(columns[np.argsort(self._cost[columns], kind="stable")])

    def symmetric(self, row: int, value: int) -> Shape:
        parts = self._parts(row, value, 1)
        edges = np.append(0, self._widths[parts].cumsum())
        slopes = np.append(self._cost[parts], np.inf)
        is_open = int(np.isinf(edges[-1]))
        return Shape.symmetric(edges[: len(edges) - is_open], slopes[: len(slopes) - is_open])

    def of_row(self, offset: int, role: str) -> Shape:
        rows = self.rows_reading(offset)
        if role in (HARD, PIECE):
            return Shape(np.zeros(1), np.array([0, np.inf]))
        if role != LIMIT:
            return self.symmetric(rows[0], offset)
        excess, breach = sorted(self._cost[self._parts(row, offset, 1)].max() for row in rows)
        return Shape(np.zeros(2), np.array([0, excess, excess + breach]))


def _program(design: Record, model: Dynamics, roles: Any, cost: Array) -> Record:
    lp = design["lp"]
    n = model.n
    T = design["horizon"]
    shapes = _Shapes(lp, cost)
    offsets = lp["fixed"][n * T : n * T + len(lp["rows"])]
    moves = tuple[Shape, ...]()
    terms = tuple[Shape, ...]()
    if not lp.get("scripted"):  # only the C code needs them, and that takes no rows of the user's
        inputs = lp["signals"][n * T :]
        rows = np.setdiff1d(shapes.rows_reading(inputs), shapes.rows_reading(lp["fixed"][: n * T + len(offsets)]))
        rows = np.setdiff1d(rows, shapes.rows_reading(lp["fixed"][n * T + len(offsets) : -n - model.m]))
        moves = tuple(map(shapes.symmetric, rows, inputs))
        terms = tuple(map(shapes.of_row, offsets, roles[lp["rows"]]))
    equations = model.lifted(T)[0][:, n : n * (T + 1)]
    return record("program", lp, "rows row_sizes cost_unit", equations=equations, moves=moves, shapes=terms)


def _design(old: Record, plant: Dynamics, calm: int) -> Record:
    n = plant.n
    m = len(old["inputs"])
    lp = old["lp"]
    baseline = old["baseline"]
    tightening = old["tightening"]
    rows = vars(old["rows"]) if isinstance(old["rows"], Rows) else old["rows"]
    model = Dynamics(plant.A, plant.B.reshape(n, plant.lags, -1)[:, :, :m].reshape(n, -1), delay=plant.delay[:m])
    adapt = min(old["adapt"], _DETUNED_RATE) if calm else old["adapt"]
    charge = max(old["move_charge"], _DETUNED_CHARGES[calm])
    cost = lp["matrices"]["cost"].copy()
    cost[lp["moves"]] += charge * lp["move_prices"]
    mean = baseline["mean"]
    spread = baseline["spread"]
    noise = baseline["noise"]
    limit_rows = np.arange((rows["owners"] >= 0).sum())
    scenarios = tightening["scenarios"][-len(noise) :] if calm else tightening["scenarios"][: len(noise)]
    kept = {key: value for key, value in old.items() if key not in ("plant", "tightening", "time_limit")}
    return kept | {
        "estimator": running_mean_estimator(plant.by_lag, mean, baseline["residual"], adapt, plant.m - m),
        "adapt": adapt,
        "move_charge": charge,
        "Phi": model.response(old["gains"]),
        "input_rules": old["input_rules"] | {"least_move": np.zeros(m)},
        "program": _program(old, model, rows["roles"], cost),
        "lp": {key: value for key, value in lp.items() if key not in ("rows", "row_sizes", "cost_unit", "move_prices")}
        | {"matrices": lp["matrices"] | {"cost": cost}},
        "backoffs": tightening
        | {
            "record": "backoffs",
            "scenarios": scenarios,
            "sources": limit_rows,
            "groups": limit_rows,
        }
        | {"covered": limit_rows >= 0, "earlier": limit_rows < 0},
        "baseline": record(
            "baseline",
            baseline,
            "mean spread anchor noise largest",
            ends=mean + _LOGGED_SPREADS * np.outer([-1, 1], spread),
            roughness=noise,
            resolution=noise[0] * ~baseline["rarely_repeats"],
        ),
        "sensors": np.hstack([old["sensors"], np.outer([-np.inf, np.inf], spread[n:])]),
        "settings": {"record": "settings", "time_limit": old["time_limit"], "fade": 0.0},
        "early": tuple(u for u, delay in enumerate(plant.delay) if delay < 0),
    }


def _estimate(observer: Record, plant: Dynamics, m: int, mean: Array) -> Record:
    n = plant.n
    taps = plant.by_lag
    recent = (observer["history"] - mean)[::-1]
    recent[0, n : n + m] = 0  # this step's inputs are still to be added
    sums = [np.einsum("lsc,lc->s", taps[ahead:], recent[: len(taps) - ahead]) for ahead in range(len(taps))]
    load = observer["disturbance"] + taps.sum(axis=0) @ mean - mean[:n]
    ahead = np.concatenate([*sums, load, recent[0, n + m :]])
    unseen = {"pulse": np.zeros((n, len(ahead))), "covariance": np.zeros((n, len(ahead))), "variance": np.zeros(n)}
    gaps = {"record": "gaps", "steps": observer["gaps"].astype(np.intp), **unseen}
    assumed = observer.get("assumed_steps", 0)
    return record(
        "estimate", observer, "history anchor learnt unproven_rest", ahead=ahead, gaps=gaps, assumed_steps=assumed
    )


def _monitors(guards: Record, gaps: Array, size: int, columns: int) -> Record:
    outputs = tuple(
        {
            "record": "output monitors",
            "sensor": {"record": "sensor monitor", "state": sensor.get("verdict", "")}
            | {key: sensor[key] for key in ("last", "repeats", "recent") if key in sensor},
            "gap": {"record": "gap monitor", "gap": int(gap) * (not sensor.get("verdict"))},
            "drift": {
                "record": "drift monitor",
                "state": "drift" * innovations["drifting"],
                "square": innovations["square"],
            },
        }
        for sensor, innovations, gap in zip(guards["sensors"], guards["innovations"], gaps, strict=True)
    )
    actuators = tuple(
        {"record": "actuator monitor", "state": "actuator" * one.get("stuck", False), "misses": one.get("misses", 0)}
        for one in guards["actuators"]
    )
    implausible = np.zeros(columns, dtype=bool)
    return record(
        "monitors",
        {},
        "",
        outputs=outputs,
        actuators=actuators,
        learnt=np.zeros((len(gaps), size)),
        implausible=implausible,
    )


def from_format_2(old: Record) -> Record:
    state = old["state"]
    stored = old["design"]["plant"]
    memory = old.get("memory")
    plant = Dynamics(stored["A"], stored["B"], delay=stored["delay"])
    m = len(old["design"]["inputs"])
    design = _design(old["design"], plant, state["guards"].get("calm", 0))
    mean = design["baseline"]["mean"]
    modes = len(design["backoffs"]["scenarios"])
    estimate = _estimate(state["observer"], plant, m, mean)
    if plan := state["plan"]:
        kept = "outputs inputs met values distances anchor prices actuators"
        plan = record("plan", plan, kept, mode=plan["scenarios"] % modes, bends=plan.get("bends"))
    running = record(
        "state",
        state,
        "schedule forecast innovations earlier waits set_point status located stepping measuring",
        estimate=estimate,
        monitors=_monitors(state["guards"], state["observer"]["gaps"], len(estimate["ahead"]), len(mean)),
        commanded=state["handed"],
        plan=plan,
        is_certified=not state["blind"],
        failure=state.get("failure", ""),
    )
    if memory:
        names = {"recipe": "specification", "lessons": "informative", "lively": "excited", "patience": "interval"}
        memory = {names.get(key, key): value for key, value in memory.items()} | {"plant": StateSpace.of(plant, m)}
    log = np.pad(old["log"], ((0, 0), (0, plant.n + 1)), constant_values=np.nan)
    return old | {"design": design, "state": running, "log": log, "memory": memory}
