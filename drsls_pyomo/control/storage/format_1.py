"""The migration of a saved loop from format 1 to format 2. Records are dictionaries here, and arrays are arrays."""

from typing import Any

import numpy as np

from ...core.task import LIMIT, PIECE, TERM, Rows
from ...core.terms import Signals

Record = dict[str, Any]
_TERM_OWNER = -2
_PIECE_OWNER = -1
_TIME_LIMIT = 10.0  # the default of format 2's first release


def record(name: str, old: Record, kept: str, **new: Any) -> Record:
    return {"record": name, **{key: old[key] for key in kept.split()}, **new}


def _rows(old: Record, limits: tuple[Record, ...], signals: Signals) -> Rows:
    """Format 1 named no key for the cost's rows or the actuators', but each kind reads different entries."""
    slopes = old["slopes"]
    owners = old["owners"]
    reads_states = slopes[:, : signals.first_input].any(axis=1)
    is_change = old["on_before"].any(axis=1) | np.array(
        [np.ptp(signals.steps[row != 0]) > 0 if row.any() else False for row in slopes]
    )
    of_terms = np.where(reads_states, "Q", np.where(is_change, "move", "R"))
    of_actuators = np.where(is_change, "rate", np.where(slopes.sum(axis=1) > 0, "upper", "lower"))
    kinds = [owners == _TERM_OWNER, owners == _PIECE_OWNER]
    stated = np.array(old["keys"])
    keys = np.select([*kinds, stated == ""], [of_terms, "a", of_actuators], stated)
    known = {
        "on_before": old["on_before"],
        "roles": np.select(kinds, [TERM, PIECE], LIMIT),
        "keys": keys,
        "tables": np.array([limits[owner]["table"] if owner >= 0 else "" for owner in owners]),
        "owners": np.maximum(owners, -1),
        "follows": np.isin(keys, ("Q", "R")),
    }
    return Rows.of(signals, "", "", slopes, old["offsets"] * (keys != "R"), **known)


def _design(old: Record, rows: Rows) -> Record:
    n = len(old["states"])
    m = len(old["inputs"])
    protection = old["protection"]
    lp = old["lp"]
    nothing = np.zeros(len(rows))
    no_columns = np.zeros(0, dtype=np.intp)
    scenarios = tuple(
        record("scenarios", one, "allowance kappa", innovations=one["surprises"], tail=nothing)
        for one in protection["samples"]
    )
    unguarded = {"residual": old["baseline"]["load"], "largest": np.zeros(n), "rarely_repeats": np.zeros(n, dtype=bool)}
    return record(
        "design",
        old,
        "states inputs disturbances horizon gains adapt move_charge",
        plant=record("dynamics", old["plant"], "A B delay"),
        actuators=record("actuators", old["actuators"], "lower upper rate"),
        input_rules=record(
            "input rules", {}, "", safe=np.full(m, np.nan), levels=(np.zeros(0),) * m, dwell=np.ones(m, dtype=np.intp)
        ),
        sensors=np.repeat([[-np.inf], [np.inf]], n, axis=1),
        rows=rows,
        limits=tuple(record("limit", limit, "name table beta") for limit in old["limits"]),
        tolerances=np.array([limit["tolerance"] for limit in old["limits"]], dtype=float),
        tightening=record(
            "tightening",
            protection,
            "bound sensitivities distance_weights error_factors gain confidence assumptions",
            scenarios=scenarios,
            row_sensitivities=nothing,
            unsupported=(),
        ),
        baseline=record("baseline", old["baseline"], "mean spread anchor noise", **unguarded),
        lp=record(  # its charge on moves is part of its costs, and stays as it is
            "plan LP",
            lp,
            "signals rows row_sizes",
            matrices=record(
                "matrices", lp["matrices"], "cost lower upper row_lower row_upper row_starts columns values"
            ),
            fixed=np.append(lp["fixed"], np.full(n, -1)),
            moves=no_columns,
            excesses=no_columns,
            cost_unit=1.0,
            move_prices=np.zeros(0),
        ),
        nearest=None,
        time_limit=_TIME_LIMIT,
    )


def from_format_1(content: tuple[Record, Record, np.ndarray]) -> Record:
    blueprint, state, log = content
    n = len(blueprint["states"])
    m = len(blueprint["inputs"])
    observer = state["observer"]
    plan = state["plan"]
    signals = Signals(n, m, blueprint["horizon"])
    rows = _rows(blueprint["rows"], blueprint["limits"], signals)
    design = _design(blueprint, rows)
    on_inputs = rows.keys == "R"
    # u_ref was part of the offsets. Any reference that gives the same offsets will do.
    u_ref = np.linalg.lstsq(rows.slopes[on_inputs, signals.first_input :], -state["offsets"][on_inputs], rcond=None)[0]
    schedule = record(
        "schedule",
        state,
        "set_points",
        input_references=u_ref.reshape(-1, m),
        references_advance=False,
        offsets=state["offsets"] * ~on_inputs,
        prices=rows.prices,
        previews=(),
        actuators=design["actuators"],
    )
    guards = {
        "record": "guards",
        "sensors": ({"record": "sensor guard"},) * n,
        "innovations": tuple(
            record("innovation guard", observer, "drifting", square=float(one)) for one in observer["squares"]
        ),
        "actuators": ({"record": "actuator guard"},) * m,
    }
    if plan:
        settings = {
            "disturbance": plan["load"],
            "scenarios": plan["mode"],
            "prices": rows.prices,
            "actuators": design["actuators"],
        }
        plan = record("plan", plan, "outputs inputs met values distances anchor", **settings)
    latest = observer["history"][-1, n : n + m]
    running = record(
        "state",
        state,
        "forecast blind status located stepping measuring",
        observer=record("observer", observer, "history anchor gaps learnt unproven_rest", disturbance=observer["load"]),
        guards=guards,
        schedule=schedule,
        innovations=state["surprises"],
        handed=latest.copy(),
        earlier=latest.copy(),
        usual=latest.copy(),
        waits=np.zeros(m, dtype=np.intp),
        set_point=state["set_points"][0],
        plan=plan,
    )
    return {"record": "loop", "design": design, "state": running, "log": log}
