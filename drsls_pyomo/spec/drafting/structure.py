"""Which keys it takes to read a set of logs, and which signals they offer."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ...data.long_form import tag_codes
from ...data.signals import KeyColumns, column_offers, joined, matching, stem
from ...data.table import Column, Table
from ...errors import InputError
from .columns import Survey, is_counter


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
class OfferedColumn:
    key: Column  # as the problem file names it
    name: str
    readings: int
    is_signal: bool = True  # or else a counter or the like, which only the user can give a role


def _hold_other_signals(first: Survey, second: Table) -> bool:
    headers = set(map(first.whole.name, first.signals))
    return len(first.signals) < 2 or headers.isdisjoint(map(second.name, Survey(second).signals))


def structure(tables: Sequence[Table], given: Roles, no_time: bool) -> tuple[Roles, list[OfferedColumn]]:
    """`given` with the run, time, tag and value columns filled in, and every other column that could serve."""
    table = tables[0]
    survey = Survey(tables[0])
    stated = [*given.states, *given.inputs, *given.disturbances]
    is_long = given.tag is not None or given.value is not None
    are_columns = False
    with suppress(InputError):
        are_columns = len({table.find(column, "") for column in stated}) > 1
    is_open = not (is_long or no_time or are_columns)
    if is_open and (tag := _tag_column(table, stated)) is not None and (value := survey.value_column(tag)) is not None:
        given = replace(given, tag=table.label(tag), value=table.label(value))
        is_long = True
    elif is_open and (found := survey.long_form):
        given = replace(given, tag=table.label(found[0]), value=table.label(found[1]))
        is_long = True
    by_file = not (is_long or are_columns) and len(tables) > 1 and _hold_other_signals(survey, tables[1])
    own = [given.tag, given.value] if is_long else [] if by_file else stated
    taken = {table.find(column, "the options") for column in [*own, given.run, given.time] if column is not None}
    if given.run is None and survey.run is not None and survey.run not in taken:
        given = replace(given, run=table.label(survey.run))
    clocks = [column for column in survey.clocks if column not in taken and column != survey.run]
    if given.time is None and clocks and not no_time:
        alike = all(other.names[clocks[0] : clocks[0] + 1] == [table.names[clocks[0]]] for other in tables)
        given = replace(given, time=table.label(clocks[0]) if alike or not by_file else clocks[0] + 1)
    if is_long or by_file:
        roles = {role: list(map(str, getattr(given, role))) for role in ("states", "inputs", "disturbances")}
        return replace(given, **roles), _tags(tables, given) if is_long else _by_file(tables, given)  # type: ignore[arg-type]
    free = [
        column
        for column in survey.varying
        if column not in taken and table.label(column) not in (given.time, given.run)
    ]
    return given, [
        OfferedColumn(table.label(c), table.name(c), int(table.frame[c].count()), c in survey.signals) for c in free
    ]


def constant_columns(table: Table) -> list[Column]:
    """Those that hold one number throughout, as a set point may."""
    values = (table.numbers(column)[0] for column in range(len(table.names)))
    return [table.label(column) for column, own in enumerate(values) if len(own) and (own == own[0]).all()]


def _tag_column(table: Table, stated: list[Column]) -> int | None:
    """The text column that holds every stated signal's name as a value."""
    names = {str(name) for name in stated}
    texts = (column for column in range(len(table.names)) if table.frame[column].dtype.kind not in "fiumM")
    return next((column for column in texts if names and names <= set(tag_codes(table, column)[1])), None)


def _tags(tables: Sequence[Table], roles: Roles) -> list[OfferedColumn]:
    """Those whose values are numbers that vary."""
    if roles.tag is None or roles.value is None:
        raise InputError("--tag and --value go together")
    parts = []
    for table in tables:
        codes, tags = tag_codes(table, table.find(roles.tag, "--tag"))
        values = table.numbers(table.find(roles.value, "--value"))[0]
        parts.append(pd.Series(values, pd.Categorical.from_codes(codes, tags)).dropna())
    by_tag = pd.concat(parts).groupby(level=0, sort=False, observed=True)
    return [OfferedColumn(tag, tag, len(own), not is_counter(np.diff(own))) for tag, own in by_tag if own.nunique() > 1]


def _by_file(tables: Sequence[Table], roles: Roles) -> list[OfferedColumn]:
    """A signal goes by its header, unless another file has a different signal under the same."""
    signals = [(table, column) for table in tables for column in Survey(table).signals]
    found = {}
    headers = [table.name(column) for table, column in signals]
    keys = KeyColumns(roles.run, roles.time)
    for (table, column), header in zip(signals, headers, strict=True):
        name = stem(table) if len(table.names) == 2 else f"{stem(table)}.{header or column + 1}"
        same = [one.unheard() for (one, _), other in zip(signals, headers, strict=True) if other == header]
        with suppress(InputError):
            if header and len(set(headers)) > 1:  # periods of one signal join, and two signals do not
                joined(header, [matching(header, column_offers(one, keys), "", False) for one in same])
                name = header
        found[name] = OfferedColumn(name, name, len(table.frame))
    return list(found.values())
