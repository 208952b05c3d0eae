"""`drsls serve`: a problem's simulated plant behind an OPC UA server on localhost."""

import asyncio
import csv
import io
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole

from ...core.task import SIGNS, Task
from ...errors import InputError
from ...spec.base import Problem
from ...support.toml_text import toml
from .clock import Clock
from .simulated import SimulatedPlant, simulated
from .targets import task_targets

_HOST = "127.0.0.1"
_SPACE = "urn:drsls:simulated"
_SETTINGS = {"manual": False, "acknowledge": False, "heartbeat": 0, "status": 0, "alarms": 0}
_DAY = 86400
_MIDNIGHT = 20_000 * _DAY  # at which the plant's clock starts, in UTC

Announcer = Callable[[Callable[[str], str], str], None]  # the site file's text for a schedule's name, and that file's


def _schedule_text(task: Task, names: tuple[str, ...]) -> str:
    """The prices and limits that vary over the horizon, which is taken for one day. Empty if there are none."""
    rows = task.rows
    T = task.signals.horizon
    columns = {}
    for target, own in task_targets(rows, task.limits, task.signals, names).items():
        values = rows.prices[own] if target.path[0] == "prices" else -SIGNS[target.path[2]] * rows.offsets[own]
        if len(values) == T and np.ptp(values):
            columns[str(target)] = np.roll(values, target.lead).tolist()
    times = [
        f"{second // 3600:02}:{second // 60 % 60:02}:{second % 60:02}" for second in (k * _DAY // T for k in range(T))
    ]
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(
        [["time", *columns], *zip(times, *columns.values(), strict=True)]
    )
    return text.getvalue() if columns else ""


def _nodes(problem: Problem, plant: SimulatedPlant) -> dict[str, dict[str, str]]:
    """By table of the site file. They are numbered, since a column's name may hold any sign."""

    def numbered(kind: str, names: tuple[str, ...]) -> dict[str, str]:
        return {name: f"ns=2;s={kind}{place}" for place, name in enumerate(names, start=1)}

    inputs = numbered("input", problem.inputs)
    read = numbered("output", problem.states) | inputs | numbered("disturbance", plant.measured)
    return {"read": read, "write": inputs, "set_points": numbered("set_point", problem.states)}


def _site_text(plant: SimulatedPlant, nodes: dict[str, dict[str, str]], port: int, period: float, schedule: str) -> str:
    lines = ["# For the simulated plant of `drsls serve`.", f'url = "opc.tcp://{_HOST}:{port}"', f"period = {period!r}"]
    lines.append(f"step = {plant.step_length or 1.0!r}  # by so much the simulated plant's time moves in a period")
    lines += [f'{name} = "ns=2;s={name}"' for name in _SETTINGS]
    for table, own in nodes.items():
        lines += ["", f"[{table}]", *(f"{toml(name)} = {toml(node)}" for name, node in own.items())]
    if schedule:
        lines += ["", "[schedule]", f"file = {toml(schedule)}", 'timezone = "UTC"']
        lines += ['clock = "ns=2;s=clock"  # the simulated time. Without this key it is the real one']
        lines += [f"step = {_DAY / plant.task.signals.horizon!r}  # seconds on that clock in a period"]
    return "\n".join(lines) + "\n"


class _Guests:
    """Whatever its name, no client may do more than write the writable tags."""

    def get_user(self, *_: Any, **__: Any) -> Any:
        return User(role=UserRole.User)


def _take_only_numbers(server: Any) -> None:
    service = server.iserver.attribute_service
    write = service.write

    async def guarded(parameters: Any, **who: Any) -> list[Any]:
        if who["user"].role == UserRole.Admin:  # the server itself
            return list(await write(parameters, **who))
        codes: list[Any] = []
        for item in parameters.NodesToWrite:
            value = item.Value.Value and item.Value.Value.Value
            code = item.Value.StatusCode
            is_number = isinstance(value, int | float) and math.isfinite(value) and (code is None or code.is_good())
            codes += (
                await write(ua.WriteParameters([item]), **who)
                if is_number
                else [ua.StatusCode(ua.StatusCodes.BadOutOfRange)]
            )
        return codes

    service.write = guarded


async def _serve(problem: Problem, port: int, period: float, announce: Announcer) -> None:
    plant = simulated(problem)
    server = Server(user_manager=_Guests())
    n = problem.n
    m = problem.m
    await server.init()
    server.set_endpoint(f"opc.tcp://{_HOST}:{port}")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    space = await server.register_namespace(_SPACE)
    nodes = _nodes(problem, plant)

    async def add(node: str, name: str, value: Any, is_writable: bool = True) -> Any:
        variable = await server.nodes.objects.add_variable(
            ua.NodeId.from_string(node), ua.QualifiedName(name, space), value
        )
        await variable.set_writable(is_writable)
        return variable

    starts = zip(
        nodes["read"].items(),
        np.concatenate([problem.x0, plant.start, plant.disturbances]).tolist(),
        strict=True,
    )
    columns = [await add(node, name, value, name in problem.inputs) for (name, node), value in starts]
    for (name, node), value in zip(nodes["set_points"].items(), plant.task.reference[n:].tolist(), strict=False):
        await add(node, f"{name} set point", value)
    for name, value in _SETTINGS.items():
        await add(f"ns=2;s={name}", name, value)
    shown = [*columns[:n], *columns[n + m :], await add("ns=2;s=clock", "clock", float(_MIDNIGHT), False)]
    try:
        await server.start()
    except OSError as error:
        raise InputError(f"cannot listen on port {port}: {error.strerror}; choose another with --port") from None
    try:
        _take_only_numbers(server)
        schedule = _schedule_text(plant.task, plant.task_columns)
        announce(lambda name: _site_text(plant, nodes, server.bserver.port, period, schedule and name), schedule)
        clock = Clock(period)
        while True:
            await asyncio.sleep(max(clock.left, 0))
            clock.tick += 1
            x = plant.step(np.array([await variable.read_value() for variable in columns[n : n + m]], dtype=float))
            now = math.ceil(_MIDNIGHT + (clock.tick + 1) * _DAY / plant.task.signals.horizon)
            for variable, value in zip(shown, [*x.tolist(), *plant.disturbances.tolist(), float(now)], strict=True):
                await server.write_attribute_value(
                    variable.nodeid, ua.DataValue(ua.Variant(value), SourceTimestamp=clock.stamp)
                )
    finally:
        await server.stop()


def serve(problem: Problem, port: int, period: float, announce: Announcer) -> None:
    """Until it is interrupted. `announce` is called once the server listens."""
    asyncio.run(_serve(problem, port, period, announce))
