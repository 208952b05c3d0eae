"""`drsls serve`: a problem's simulated plant behind an OPC UA server on localhost."""

import asyncio
from collections.abc import Callable
from typing import Any

import numpy as np
from asyncua import Server, ua

from ..core.curves import CurvedDynamics
from ..errors import InputError
from ..loop.design import UNKNOWN
from ..loop.replay import Replay
from ..problem.definition import Problem
from ..support.arrays import Array
from ..support.toml_text import toml
from .clock import Clock

_HOST = "127.0.0.1"
_SETTINGS = "manual", "heartbeat"


class SimulatedPlant:
    """The problem's [plant], or else its model under the log's residuals."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._generator = problem, np.random.default_rng(0)
        self._plant = problem.plant or CurvedDynamics.around(problem.model, problem.curves)
        self._residuals = Replay(problem.straight()).residuals(UNKNOWN)
        self._past = self._plant.at_rest(problem.x0, problem.resting_input)

    def step(self, u: Array) -> Array:
        stated, n = self._problem.plant, self._problem.n
        noise = (
            stated.offset + stated.noise_std * self._generator.standard_normal(n)
            if stated
            else self._generator.choice(self._residuals)
        )
        run = self._plant.roll(self._past[..., None], noise[None, :, None], lambda k, _: u[:, None])[..., 0]
        self._past = np.vstack([self._past[:-1], run])[1:]
        return self._past[-1, :n].copy()


def _nodes(problem: Problem) -> dict[str, dict[str, str]]:
    """By table of the site file. They are numbered, since a column's name may hold any sign."""
    inputs = {name: f"ns=2;s=input{u + 1}" for u, name in enumerate(problem.inputs)}
    return {
        "read": {name: f"ns=2;s=output{i + 1}" for i, name in enumerate(problem.states)} | inputs,
        "write": inputs,
        "set_points": {name: f"ns=2;s=set_point{i + 1}" for i, name in enumerate(problem.states)},
    }


def _site_text(problem: Problem, port: int, period: float) -> str:
    lines = ["# For the simulated plant of `drsls serve`.", f'url = "opc.tcp://{_HOST}:{port}"', f"period = {period!r}"]
    lines += [f'{name} = "ns=2;s={name}"' for name in _SETTINGS]
    for table, nodes in _nodes(problem).items():
        lines += ["", f"[{table}]", *(f"{toml(name)} = {toml(node)}" for name, node in nodes.items())]
    return "\n".join(lines) + "\n"


async def _serve(problem: Problem, port: int, period: float, announce: Callable[[str], None]) -> None:
    plant, server, nodes, n = SimulatedPlant(problem), Server(), _nodes(problem), problem.n
    await server.init()
    server.set_endpoint(f"opc.tcp://{_HOST}:{port}")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    space = await server.register_namespace("urn:drsls:simulated")

    async def add(node: str, name: str, value: Any, is_writable: bool = True) -> Any:
        variable = await server.nodes.objects.add_variable(
            ua.NodeId.from_string(node), ua.QualifiedName(name, space), value
        )
        await variable.set_writable(is_writable)
        return variable

    starts = enumerate(zip(nodes["read"].items(), np.append(problem.x0, problem.resting_input).tolist(), strict=True))
    columns = [await add(node, name, value, place >= n) for place, ((name, node), value) in starts]
    for (name, node), value in zip(nodes["set_points"].items(), problem.task.reference[n:].tolist(), strict=False):
        await add(node, f"{name} set point", value)
    for name, value in zip(_SETTINGS, (False, 0), strict=True):
        await add(f"ns=2;s={name}", name, value)
    try:
        await server.start()
    except OSError as error:
        raise InputError(f"cannot listen on port {port}: {error.strerror}; choose another with --port") from None
    try:
        announce(_site_text(problem, server.bserver.port, period))
        clock = Clock(period)
        while True:
            await asyncio.sleep(max(clock.left, 0))
            clock.tick += 1
            u = np.array([await variable.read_value() for variable in columns[n:]], dtype=float)
            for variable, value in zip(columns, plant.step(u).tolist(), strict=False):
                await variable.write_value(value)
    finally:
        await server.stop()


def serve(problem: Problem, port: int, period: float, announce: Callable[[str], None]) -> None:
    """Until it is interrupted. `announce` gets the text of a site file, once the server listens."""
    asyncio.run(_serve(problem, port, period, announce))
