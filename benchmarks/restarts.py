"""A run on site through ten restarts of its server, against mosquitto and against libmodbus, both on localhost.

It needs `mosquitto`, and `cc` with libmodbus's headers. Usage: python benchmarks/restarts.py [mqtt] [modbus]
"""

import json
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from common import DRSLS, run_parts, show
from scipy.signal import lfilter

import drsls_pyomo as drsls

PERIOD, RESTARTS, TICKS_DOWN = 0.5, 10, 4
SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(SCRATCH.name)
SERVER = """
#include <modbus/modbus.h>
#include <stdlib.h>
#include <unistd.h>
int main(int count, char **words) {
    modbus_t *link = modbus_new_tcp("127.0.0.1", atoi(words[count - 1]));
    modbus_mapping_t *map = modbus_mapping_new(0, 0, 2, 0);
    uint8_t query[MODBUS_TCP_MAX_ADU_LENGTH];
    int listener = modbus_tcp_listen(link, 1), length;
    map->tab_registers[1] = 5000;
    while (modbus_tcp_accept(link, &listener) >= 0) {
        while ((length = modbus_receive(link, query)) >= 0) {
            map->tab_registers[0] = 4990 + rand() % 21;
            modbus_reply(link, query, length, map);
        }
        close(modbus_get_socket(link));
    }
}
"""


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def save_loop() -> None:
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-20, 20, 80), 5)
    log = pd.DataFrame({"y": 50 + lfilter([0, 0.1], [1, -0.9], u + rng.normal(size=400)), "u": 50 + u})
    data, ends = drsls.read_logs(log, outputs=["y"], inputs=["u"]), {"lower": {"u": 0}, "upper": {"u": 100}}
    cost = {"Q": {"y": 1}, "x_ref": [50]}
    drsls.Loop(drsls.make_problem(data, horizon=10, model={"fit": True}, cost=cost, actuators=ends)).save(
        FOLDER / "loop.json"
    )


def through_restarts(name: str, url: str, tags: tuple[str, ...], start: Callable[[], subprocess.Popen]) -> None:
    save_loop()
    site = FOLDER / "site.toml"
    site.write_text(f'url = "{url}"\nperiod = {PERIOD}\n[read]\ny = {tags[0]}\nu = {tags[1]}\n[write]\nu = {tags[2]}\n')
    command = [*DRSLS, "run", FOLDER / "loop.json", "--site", site, "--write", "--wait"]
    server, waits = start(), []
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
        try:
            lines = map(json.loads, run.stdout)
            next(line for line in lines if line["written"])
            for _ in range(RESTARTS):
                server.kill()
                server.wait()
                assert not [next(lines) for _ in range(TICKS_DOWN)][-1]["written"]
                server = start()
                in_control = (line["written"] and line["status"] != "fallback" for line in lines)
                waits.append(next(tick for tick, is_back in enumerate(in_control, 1) if is_back))
        finally:
            run.terminate()
            server.kill()
    show(f"Ticks of {PERIOD} s from each restart to an input from a new reading", [{"server": name, "ticks": waits}])


def mqtt() -> None:
    from paho.mqtt.client import CallbackAPIVersion, Client

    port, is_over, device = free_port(), threading.Event(), Client(CallbackAPIVersion.VERSION2)
    device.reconnect_delay_set(PERIOD / 5, PERIOD / 5)
    device.connect_async("127.0.0.1", port)
    device.loop_start()

    def publish() -> None:
        while not is_over.wait(PERIOD / 4):
            device.publish("y", 50 + np.sin(7 * time.time()) / 10)
            device.publish("u", 50)

    threading.Thread(target=publish, daemon=True).start()
    broker = ["mosquitto", "-p", str(port)]  # with no configuration it listens on localhost alone
    tags = '"y"', '"u"', '"u/set"'
    through_restarts(
        "mosquitto", f"mqtt://127.0.0.1:{port}", tags, lambda: subprocess.Popen(broker, stderr=subprocess.DEVNULL)
    )
    is_over.set()


def modbus() -> None:
    (FOLDER / "server.c").write_text(SERVER)
    subprocess.run(["cc", "server.c", "-o", "server", "-lmodbus"], cwd=FOLDER, check=True)
    port, tags = free_port(), tuple(f'{{ register = {k}, type = "int16", scale = 0.01 }}' for k in (0, 1, 1))
    server = [FOLDER / "server", str(port)]
    through_restarts("libmodbus", f"modbus://127.0.0.1:{port}", tags, lambda: subprocess.Popen(server))


if __name__ == "__main__":
    run_parts(mqtt=mqtt, modbus=modbus)
