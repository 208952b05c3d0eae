"""Which signals are states, inputs and disturbances, and which keys it takes to read them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import InputError
from ..logs.names import find_column
from ..logs.signals import stem, tag_codes
from ..logs.table import Column, Table
from ..logs.trajectories import Trajectories
from ..support.arrays import Array
from .columns import Survey, label

_INPUT = re.compile(
    r"^[uq]_?\d*\b|^(?!pv\b|(?-i:pH))p[a-z]?\b|^(mv|op)\d*\b|input|heater|power|valve|pump|fan|command|cmd|duty|pwm"
    r"|torque|force|throttle",
    re.IGNORECASE,
)
_MEASURED = re.compile(r"temp|°|deg|speed|rpm|level|pressure|output", re.IGNORECASE)  # "pump temperature" is no input
_DISTURBANCE = re.compile(r"^d_?\d*\b|^ta\b|ambient|outdoor|outside|disturb|solar|wind\b", re.IGNORECASE)
_SET_POINT = re.compile(r"set[\s_]?point|^sp\d*\b|reference|target", re.IGNORECASE)
_MOST_GUESSED = 8  # signals; more than that are surely not all wanted
_CLEARLY_ROUGHER = 2.0


@dataclass(frozen=True)
class Roles:
    states: list[Column] = field(default_factory=list)
    inputs: list[Column] = field(default_factory=list)
    disturbances: list[Column] = field(default_factory=list)
    run: Column | None = None
    time: Column | None = None
    tag: Column | None = None
    value: Column | None = None


@dataclass(frozen=True)
class Candidate:
    key: Column  # as the problem file names it
    name: str


def structure(tables: Sequence[Table], given: Roles, no_time: bool) -> tuple[Roles, list[Candidate]]:
    """`given` with the run, time, tag and value columns filled in, and the signals that have no role yet."""
    table, survey = tables[0], Survey(tables[0])
    stated = [*given.states, *given.inputs, *given.disturbances]
    is_long = given.tag is not None or given.value is not None
    if not is_long and not no_time and (found := survey.long_form) and not _are_columns(table, stated):
        given, is_long = replace(given, tag=label(table, found[0]), value=label(table, found[1])), True
    by_file = not is_long and len(tables) > 1 and not _are_columns(table, stated) and _differ(tables, survey)
    own = [given.tag, given.value] if is_long else [] if by_file else stated
    taken = {table.find(column, "the options") for column in [*own, given.run, given.time] if column is not None}
    if given.run is None and survey.run is not None and survey.run not in taken:
        given = replace(given, run=label(table, survey.run))
    clocks = [column for column in survey.clocks if column not in taken and column != survey.run]
    if given.time is None and clocks and not no_time:
        alike = all(other.names[clocks[0] : clocks[0] + 1] == [table.names[clocks[0]]] for other in tables)
        given = replace(given, time=label(table, clocks[0]) if alike or not by_file else clocks[0] + 1)
    if not is_long and not by_file:
        return given, [Candidate(label(table, c), table.name(c)) for c in survey.signals if c not in taken]

    names = _tags(tables, given) if is_long else _by_file(tables)
    as_text = {role: list(map(str, getattr(given, role))) for role in ("states", "inputs", "disturbances")}
    used = {_position(str(column), names) for column in stated}
    return replace(given, **as_text), [Candidate(name, name) for i, name in enumerate(names) if i not in used]  # type: ignore[arg-type]


def _position(wanted: str, names: list[str]) -> int | None:
    try:
        return find_column(wanted, [[name] for name in names], "")
    except InputError:
        return None  # the reader knows more names for a signal, and says so if this is none of them


def _are_columns(table: Table, stated: list[Column]) -> bool:
    try:
        return len({table.find(column, "") for column in stated}) > 1
    except InputError:
        return False


def _differ(tables: Sequence[Table], first: Survey) -> bool:
    """Whether the files hold different signals, and not different runs."""
    if len(first.signals) < 2:
        return True
    names = [{table.name(column) for column in Survey(table).signals} for table in tables[:2]]
    return not names[0] & names[1]


def _tags(tables: Sequence[Table], roles: Roles) -> list[str]:
    """Those whose values are numbers that vary."""
    if roles.tag is None or roles.value is None:
        raise InputError("--tag and --value go together")
    found: dict[str, None] = {}
    for table in tables:
        codes, tags = tag_codes(table, table.find(roles.tag, "--tag"))
        values = table.numbers(table.find(roles.value, "--value"))[0]
        known = np.isfinite(values) & (codes >= 0)
        low, high = np.full(len(tags), np.inf), np.full(len(tags), -np.inf)
        np.minimum.at(low, codes[known], values[known])
        np.maximum.at(high, codes[known], values[known])
        found |= dict.fromkeys(tag for tag, varies in zip(tags, high > low, strict=True) if varies)
    return list(found)


def _by_file(tables: Sequence[Table]) -> list[str]:
    """A signal goes by its header where no other file has that, and otherwise by its file."""
    signals = [(table, column) for table in tables for column in Survey(table).signals]
    headers = [table.name(column) for table, column in signals]
    return [
        header
        if header and (headers.count(header) == 1 or len(set(headers) - {""}) > 1)
        else stem(table)
        if len(table.names) == 2
        else f"{stem(table)}.{header or column + 1}"
        for (table, column), header in zip(signals, headers, strict=True)
    ]


def _roughness(values: Array) -> float:
    """Large for a signal that jumps, or is held for long between large jumps, as inputs are."""
    steps = np.diff(values[np.isfinite(values)])
    moves = steps[steps != 0]
    return float(np.sqrt((moves**2).mean()) / np.nanstd(values)) if len(moves) else 0.0


def _drives(data: Trajectories, causes: list[int], effects: list[int]) -> float:
    """The largest share of an effect's one-step error that the causes' last two values take away."""
    rows = data.transitions(1)[:20_000]
    rows = rows[np.isfinite(data.values[rows + 1]).all(axis=1)]
    values = (data.values - data.moments[0]) / data.moments[1]

    def error(columns: list[int]) -> Array:
        z = np.column_stack([values[rows][:, columns], values[rows - 1][:, columns], np.ones(len(rows))])
        targets = values[rows + 1][:, effects]
        return np.asarray(((targets - z @ np.linalg.lstsq(z, targets, rcond=None)[0]) ** 2).sum(axis=0) + 1e-9)

    return float(1 - (error(effects + causes) / error(effects)).min()) if len(rows) > 10 else 0.0


def _inputs_by_behaviour(data: Trajectories) -> list[int]:
    """The columns that are clearly rougher than the rest, unless the rest seem to drive them. Or none."""
    roughness = np.array([_roughness(values) for values in data.values.T])
    order = np.argsort(-roughness).tolist()
    ratios = roughness[order[:-1]] / np.maximum(roughness[order[1:]], 1e-12)
    rough, smooth = sorted(order[: ratios.argmax() + 1]), order[ratios.argmax() + 1 :]
    forward, backward = _drives(data, rough, smooth), _drives(data, smooth, rough)
    is_clear = ratios.max() >= _CLEARLY_ROUGHER and backward < max(forward, 0.15)
    return rough if is_clear or (forward > 0.3 and backward < 0.1) else []


def assign(roles: Roles, free: list[Candidate], read: Callable[[Roles], Trajectories], source: str) -> Roles:
    """Give the free signals their roles, by name or else by behaviour. Roles that were given are complete."""
    free = list({signal.key: signal for signal in free if not _SET_POINT.search(signal.name)}.values())
    if roles.states and roles.inputs:  # a measured disturbance can only help, and its name is plain enough
        named = [signal.key for signal in free if _DISTURBANCE.search(signal.name)]
        return replace(roles, disturbances=roles.disturbances or named)
    found = ", ".join(repr(signal.key) for signal in free[:12]) + (", ..." if len(free) > 12 else "")
    hint = f"The signals are {found}" if free else "No further column varies, apart from clocks and counters"
    ask = InputError(
        f"{source}: cannot tell which signals are measured and which are set; name them with --states and "
        f"--inputs. {hint}"
    )
    disturbances = roles.disturbances or [signal.key for signal in free if _DISTURBANCE.search(signal.name)]
    free = [signal for signal in free if signal.key not in disturbances]
    keys = [signal.key for signal in free]
    if len(free) > _MOST_GUESSED:
        raise ask
    named = [signal.key for signal in free if _INPUT.search(signal.name) and not _MEASURED.search(signal.name)]
    inputs = roles.inputs or (named if roles.states or len(named) < len(keys) else [])
    if not inputs and roles.states and len(keys) == 1:
        inputs = keys
    elif not inputs and len(everything := [*roles.states, *keys]) > 1 and keys:
        data = read(replace(roles, states=everything[:-1], inputs=everything[-1:], disturbances=[]))
        inputs = [everything[column] for column in _inputs_by_behaviour(data)]
    states = roles.states or [key for key in keys if key not in inputs]
    if not states or not inputs or set(inputs) & set(states):
        raise ask
    return replace(roles, states=states, inputs=inputs, disturbances=disturbances)
