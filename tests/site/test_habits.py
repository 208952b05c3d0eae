"""A loop on a simulated room, behind servers on localhost that each have one of real devices' habits."""

import asyncio
import copy
import errno
import json
import os
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from devices import Broker, ModbusRtu, ModbusTcp, Relay, soon
from helpers import oven_log, oven_problem
from scipy.signal import lfilter

import drsls_pyomo as drsls
from drsls_pyomo.cli import main
from drsls_pyomo.control.handle import Handle
from drsls_pyomo.deploy.site import clock, opcua
from drsls_pyomo.deploy.site.link import Link
from drsls_pyomo.deploy.site.logbook import Logbook
from drsls_pyomo.deploy.site.panel import Panel
from drsls_pyomo.deploy.site.site_file import read_site
from drsls_pyomo.deploy.site.station import Station, recorded_columns

pytestmark = pytest.mark.slow
NAMES = "T", "heat", "room", "aim", "manual", "beat", "status", "alarms", "button"
T, HEAT, ROOM, AIM, MANUAL, BEAT, STATUS, ALARMS, BUTTON = range(len(NAMES))
START, RATE, NOON = [80.0, 60.0, 20.0, 80.0, 0, 0, 0, 0, 0], 10, datetime(2031, 1, 6, 12, tzinfo=UTC)
SITE = """url = "{url}"
period = {period}
manual = {manual}
heartbeat = {beat}
status = {status}
alarms = {alarms}
acknowledge = {button}
{top}
[read]
T = {T}
heat = {heat}
room = {room}
[write]
heat = {command}
[set_points]
T = {aim}
{more}"""
MODBUS = {
    name: f'{{ register = {k}, type = "int16", scale = {0.01 if k <= AIM else 1} }}' for k, name in enumerate(NAMES)
}


@pytest.fixture(scope="module")
def built():
    log = oven_log().assign(room=20 + 5 * np.sin(np.arange(600) / 9))
    actuators = {"lower": {"heat": 0}, "upper": {"heat": 100}, "rate": {"heat": RATE}, "safe": {"heat": 25}}
    cost = {"Q": [[1.0]], "x_ref": [80.0], "move": [[0.001]], "price": {"heat": 0.001}}
    return drsls.Loop(oven_problem(log, actuators=actuators, cost=cost))


@pytest.fixture
def stack():
    with ExitStack() as opened:
        yield opened


@pytest.fixture
def site_file(tmp_path):
    def write(url, tags, **changes):
        fields = {"url": url, "period": 2, "top": "", "more": "", "command": tags["heat"]} | tags | changes
        (tmp_path / "site.toml").write_text(SITE.format(**fields))
        return tmp_path / "site.toml"

    return write


@pytest.fixture
def connect(built, site_file, stack):
    """A station whose ticks the test gives."""

    def station(url, tags, record=None, **changes):
        handle = Handle(copy.copy(built))
        site = read_site(site_file(url, tags, **changes), handle.wiring, handle.schedule.actuators)
        link = stack.enter_context(closing(Link(site)))
        logbook = record and Logbook(record, recorded_columns(site), ["heat"], site.period)
        own = Station(handle, site, Panel(site, link), logbook)
        return SimpleNamespace(tick=lambda stamp=NOON: own.tick(stamp, 0, []), station=own, handle=handle, link=link)

    return station


def at_rest(device):
    device.registers.values.update({k: round(value * (100 if k <= AIM else 1)) for k, value in enumerate(START)})
    return device


@pytest.fixture
def plc(stack):
    return at_rest(stack.enter_context(closing(ModbusTcp())))


def run(rig, registers, ticks, rng=np.random.default_rng(0)):  # noqa: B008
    lines = []
    for _ in range(ticks):
        lines.append(rig.tick())
        registers.values[T] = round(
            0.9 * registers.values[T] + 0.1 * (2000 + registers.values[HEAT]) + 10 * rng.normal()
        )
        registers.values[ROOM] = 2000 + int(rng.integers(-9, 9))
    return lines


def kinds(line):
    return {alarm["kind"] for alarm in line["alarms"]}


@pytest.mark.parametrize("code", [0x7FFF, 0x8000])
@pytest.mark.parametrize("register", [T, HEAT, ROOM, AIM])
def test_an_error_code_is_missing_in_any_tag(connect, plc, register, code):
    run(rig := connect(plc.url, MODBUS), plc.registers, 5)
    plc.registers.shown[register] = code
    for line in run(rig, plc.registers, 8):
        assert line["status"] != "ok" and "bad value" in kinds(line) and line["u"][0] == pytest.approx(60, abs=8)
    assert plc.registers.values[STATUS] > 0 and plc.registers.values[ALARMS] & 2048
    plc.registers.shown.clear()
    assert run(rig, plc.registers, 3)[-1]["status"] == "ok" and plc.registers.values[ALARMS] == 0


def test_the_rate_holds_between_our_own_writes_whatever_is_read_back(connect, plc):
    run(rig := connect(plc.url, MODBUS), plc.registers, 5)
    plc.registers.shown[HEAT] = 0
    assert run(rig, plc.registers, 6)[0]["status"] != "ok"
    assert np.abs(np.diff(plc.registers.written(HEAT))).max() <= 100 * RATE


@pytest.mark.parametrize(("habit", "register"), [("unreadable", MANUAL), ("refused", HEAT)])
def test_the_heartbeat_stops_while_no_input_is_written(connect, plc, habit, register):
    run(rig := connect(plc.url, MODBUS), plc.registers, 3)
    getattr(plc.registers, habit).add(register)
    assert {line["status"] for line in run(rig, plc.registers, 5)} == {"fallback"}
    assert plc.registers.written(BEAT) == [1, 2, 3] and plc.registers.values[STATUS] == 2


def test_under_an_operator_it_beats_and_shows_manual(connect, plc):
    plc.registers.values[MANUAL] = 1
    run(connect(plc.url, MODBUS), plc.registers, 3)
    assert (plc.registers.written(HEAT), plc.registers.values[BEAT], plc.registers.values[STATUS]) == ([], 3, 3)


def test_a_gateway_that_closes_idle_sockets_gets_every_write(connect, plc):
    rig = connect(plc.url, MODBUS)
    for _ in range(5):
        plc.drop()
        assert run(rig, plc.registers, 1)[0]["status"] == "ok"
    assert len(plc.registers.written(HEAT)) == 5


def test_control_goes_on_beside_a_silent_unit(connect, plc):
    rig = connect(plc.url, MODBUS, room=MODBUS["room"].replace("}", ", device = 7 }"), period=0.5)
    plc.registers.silent.add(7)
    assert all(line["written"] and kinds(line) == {"bad value"} for line in run(rig, plc.registers, 3))


def test_function_6_a_busy_device_swapped_bytes_and_bits(connect, plc):
    registers = plc.registers
    registers.functions, registers.busy = {3, 6}, 3
    registers.values.update({20: 0x401F, 21: 0b1010_0000, 22: 0b10})  # 8000, swapped
    tags = {"aim": '{ register = 20, type = "int16", bytes = "little", scale = 0.01 }'}
    rig = connect(plc.url, MODBUS, manual="{ register = 22, bit = 0 }", beat="{ register = 21, bit = 3 }", **tags)
    registers.busy = 2
    assert [line["status"] for line in run(rig, registers, 3)] == ["ok"] * 3 and rig.handle.set_point == [80]
    assert registers.written(21) == [0b1010_1000, 0b1010_0000, 0b1010_1000] and len(registers.written(HEAT)) == 3


def test_rtu_on_a_serial_line(connect, stack):
    line = at_rest(stack.enter_context(closing(ModbusRtu())))
    line.registers.values[AIM] = 8200
    run(connect(line.url, MODBUS, more='[serial]\nbaud = 115200\nparity = "none"'), line.registers, 15)
    assert line.registers.values[T] == pytest.approx(8200, abs=40) and line.registers.values[BEAT] == 15


def test_a_person_acknowledges_from_the_plants_screen(connect, plc):
    rig = connect(plc.url, MODBUS)
    plc.registers.values[AIM], plc.registers.shown[T] = 8250, 8000
    assert kinds(run(rig, plc.registers, 25)[-1]) == {"frozen"} and plc.registers.values[ALARMS] == 2
    assert plc.registers.values[BEAT] < 20  # it has been blind for a horizon
    plc.registers.values[BUTTON] = 1
    assert run(rig, plc.registers, 1)[0]["status"] == "ok"


def test_in_random_faults_the_rate_holds_and_the_heartbeat_tells_the_truth(connect, plc):
    rng, registers, rig = np.random.default_rng(31), plc.registers, connect(plc.url, MODBUS, period=0.25)
    for _ in range(60):
        registers.shown, registers.refused, registers.unreadable, registers.silent = {}, set(), set(), set()
        tag, beats, writes = int(rng.integers(MANUAL + 1)), len(registers.written(BEAT)), len(registers.written(HEAT))
        registers.values[AIM] = int(rng.choice([7000, 8200]))
        match rng.choice(["none", "code", "unreadable", "refused", "drop", "silent", "busy"]):
            case "code":
                registers.shown[tag] = int(rng.choice([0x7FFF, 0x8000]))
            case "unreadable":
                registers.unreadable.add(tag)
            case "refused":
                registers.refused.add(HEAT)
            case "drop":
                plc.drop()
            case "silent":
                registers.silent.add(1)
            case "busy":
                registers.busy = 2
        run(rig, registers, int(rng.integers(1, 3 if registers.silent else 9)))
        assert len(registers.written(BEAT)) - beats <= len(registers.written(HEAT)) - writes
    assert len(registers.written(HEAT)) > 100 and np.abs(np.diff(registers.written(HEAT))).max() <= 100 * RATE + 1


def test_prices_limits_and_forecasts_come_from_tags(connect, plc):
    plc.registers.values.update({20: 5, 21: 7, 22: 0x7FFF, 23: 7900, 24: 1800, 25: 1700})
    more = """[prices]\nheat = { register = 20, type = "int16", scale = 0.001, count = 3 }
        [limits.hot.upper]\nT = { register = 23, type = "int16", scale = 0.01 }
        [forecasts]\nroom = { register = 24, type = "int16", scale = 0.01, count = 2 }"""
    lines = run(rig := connect(plc.url, MODBUS, more=more), plc.registers, 25)
    assert rig.handle.loop.plan.prices[rig.handle.design.rows.keys == "price"][:3] == pytest.approx(
        [0.005, 0.007, 0.007]
    )
    assert (
        7800 < plc.registers.values[T] < 7900 and rig.handle.loop.plan.mode == 2 and kinds(lines[-1]) == {"bad value"}
    )


@pytest.mark.parametrize(
    ("rows", "start", "prices"),
    [
        ("00:00;1,0\n03:00;2,0", "2031-03-29T23:00Z", [1, 1, 2, 2]),  # Berlin has no 02:00 that night
        ("00:00;1,0\n03:00;2,0", "2031-10-25T23:00Z", [1, 1, 1, 2]),  # and here it has two
        (
            "2031-10-26 01:00;1\n2031-10-26 02:00;2\n2031-10-26 02:00;3\n2031-10-26 03:00;4",
            "2031-10-25T23:00Z",
            [1, 2, 3, 4],
        ),
    ],
)
def test_a_schedule_is_right_across_a_change_of_clocks(connect, plc, tmp_path, rows, start, prices):
    (tmp_path / "tariff.csv").write_text(f"time;prices.heat\n{rows}\n", encoding="utf-16")
    rig = connect(plc.url, MODBUS, more='[schedule]\nfile = "tariff.csv"\ntimezone = "Europe/Berlin"\nstep = 3600')
    assert not kinds(rig.tick(datetime.fromisoformat(start)))
    assert rig.handle.loop.plan.prices[rig.handle.design.rows.keys == "price"][:4].tolist() == prices
    assert ("schedule" in kinds(rig.tick(datetime.fromisoformat(start) + timedelta(days=2)))) == ("2031" in rows)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("time,prices.haet\n00:00,1", "'prices.heat'"),
        ("time,prices.heat\n00:00,1\n25:00,2", "line 3"),
        ("time,prices.heat\n06:00,1\n05:00,2", "not later"),
        ("time,prices.heat\n06:00,high", "line 2, column 'prices.heat'"),
        ("time,prices.heat\n2031-03-30 02:30,1", "skip"),
        ("time,set_points.T\n06:00,1", "both a tag and a column"),
    ],
)
def test_a_bad_schedule_is_named(connect, plc, tmp_path, text, named):
    (tmp_path / "tariff.csv").write_text(text)
    with pytest.raises(drsls.InputError, match=named):
        connect(plc.url, MODBUS, more='[schedule]\nfile = "tariff.csv"\ntimezone = "Europe/Berlin"')


def test_the_record_holds_the_status_and_the_alarms_and_an_older_one_goes_on(connect, plc, tmp_path):
    (old := tmp_path / "old.csv").write_text("time,T,heat,room,T set point\n")
    plc.registers.shown[ROOM] = 0x7FFF
    for record in (tmp_path / "new.csv", old):
        run(connect(plc.url, MODBUS, record), plc.registers, 3)
    assert pd.read_csv(tmp_path / "new.csv").iloc[0, -2:].tolist() == ["relaxed", "bad value: room"]
    assert pd.read_csv(old).shape == (2, 5)


@pytest.fixture
def command(built, site_file, plc, tmp_path):
    built.save(tmp_path / "loop.json")
    return lambda *more, **changes: [
        *("run", str(tmp_path / "loop.json"), "--write", "--site", str(site_file(plc.url, MODBUS, **changes))),
        *map(str, more),
    ]


def test_an_orderly_stop_goes_to_the_safe_values_within_the_rate(command, plc):
    assert main(command("--steps", 2, period=0.2, top="safe_on_stop = true")) == 0
    written = plc.registers.written(HEAT)
    assert written[-1] == 2500 and np.abs(np.diff(written)).max() <= 100 * RATE + 1 and plc.registers.values[BEAT] == 2


def test_unread_output_and_a_second_copy_do_not_stop_control(command, plc, tmp_path, capsys):
    words = command("--save", tmp_path / "kept.json", period=0.02)
    with subprocess.Popen(
        [sys.executable, "-m", "drsls_pyomo", *words], stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as process:
        try:
            assert soon(lambda: plc.registers.values[ALARMS] & 16384, 60)
            writes = len(plc.registers.written(HEAT))
            assert main(words) == 2 and "another copy" in capsys.readouterr().err
            assert soon(lambda: len(plc.registers.written(HEAT)) > writes + 5)
        finally:
            process.terminate()
        assert process.wait(30) == 0


def test_a_full_disk_is_an_alarm(command, plc, tmp_path):
    full = "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN); "
    full += "resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    words = command("--steps", 3, "--save", tmp_path / "kept.json", "--record", tmp_path / "record.csv", period=0.3)
    code = f"import sys; from drsls_pyomo.cli import main; {full}; sys.exit(main(sys.argv[1:]))"
    done = subprocess.run([sys.executable, "-B", "-c", code, *words], capture_output=True, text=True, timeout=60)
    lines = list(map(json.loads, done.stdout.splitlines()))
    assert (done.returncode, len(lines)) == (0, 3) and all(line["written"] and "disk" in kinds(line) for line in lines)


def test_it_waits_for_a_server_only_if_told_to(command, plc, stack):
    plc.close()
    assert main(command("--steps", 1)) == 2
    threading.Timer(0.5, lambda: stack.enter_context(closing(ModbusTcp(plc.registers, plc.port)))).start()
    assert main(command("--steps", 1, "--wait", period=0.3)) == 0 and plc.registers.written(HEAT)


def test_stamps_follow_a_wall_clock_that_is_set(monkeypatch):
    ticks = clock.Clock(1.0)
    first = ticks.stamp
    monkeypatch.setattr(clock, "datetime", SimpleNamespace(now=lambda zone: datetime.now(zone) + timedelta(hours=5)))
    assert (ticks.stamp - first).total_seconds() == pytest.approx(5 * 3600, abs=1)


MQTT = {name: f'"p/{name}"' for name in NAMES} | {"command": '"p/heat/set"'}


@pytest.fixture
def broker(stack):
    running = stack.enter_context(closing(Broker()))
    for name, value in zip(NAMES[: MANUAL + 1], START, strict=False):
        running.publish(f"p/{name}", value, retain=True)
    return running


def measured(broker, rig, **more):
    for name, value in ({"T": 80 + np.random.default_rng().normal() / 100, "room": 20} | more).items():
        broker.publish(f"p/{name}", value)
    return rig.tick()


def test_a_broker_restarts_with_nothing_retained(connect, broker, stack):
    assert measured(broker, rig := connect(broker.url, MQTT))["written"] and broker.client_ids[0]
    broker.close()
    assert not rig.tick()["written"]
    empty = stack.enter_context(closing(Broker(broker.port)))
    assert soon(rig.link._is_up.is_set) and measured(empty, rig)["status"] == "ok" and empty.sent("p/heat/set")


def test_payloads_arrays_availability_and_the_last_will(connect, broker, caplog):
    broker.publish("p/room", '{"air": [{"c": 1}, {"c": 20}]}', retain=True)
    broker.publish("p/manual", "auto", retain=True)
    tags = {
        "room": '{ topic = "p/room", field = "air[1].c" }',
        "manual": '{ topic = "p/manual", on = "hand", off = "auto", max_age = 0.001 }',
        "command": '{ topic = "p/heat/set", on = "ON", off = "OFF", availability = "p/relay" }',
        "beat": '{ topic = "p/beat", on = "tick", off = "tock" }',
    }
    rig = connect(broker.url, MQTT, more='[mqtt]\nclient_id = "oven-7"\nwill = "p/drsls"', **tags)
    assert [measured(broker, rig, room='{"air": [{}, {"c": 20}]}')["status"] for _ in range(2)] == ["ok"] * 2
    assert (broker.sent("p/heat/set"), broker.sent("p/beat"), broker.client_ids) == (
        ["ON"] * 2,
        ["tick", "tock"],
        ["oven-7"],
    )
    broker.publish("p/relay", "offline")
    assert "refused" in kinds(measured(broker, rig)) and len(broker.sent("p/beat")) == 2
    broker.drop()
    assert soon(lambda: broker.sent("p/drsls") == ["online", "offline"]) and "echo" not in caplog.text


def test_one_topic_for_both_ways_is_named_at_the_start(connect, broker, caplog):
    connect(broker.url, MQTT, command='"p/heat"')
    assert "write.heat ('p/heat') is also the topic of read.heat" in caplog.text


class Plc:
    """An OPC UA server on a thread. It has two lines with the same tags, and is strict about requests."""

    def __init__(self):
        self.events, self.reads, self.writes = asyncio.new_event_loop(), [], []
        threading.Thread(target=self.events.run_forever, daemon=True).start()
        self.call(self._start())

    def call(self, work):
        return asyncio.run_coroutine_threadsafe(work, self.events).result(60)

    async def _start(self):
        from asyncua import Server, ua
        from asyncua.common.callback import CallbackType

        self.server = server = Server()
        await server.init()
        server.set_endpoint("opc.tcp://127.0.0.1:0")
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        for line in ("urn:line1", "urn:line2"):
            space = await server.register_namespace(line)
            for name, value in [*zip(NAMES, START, strict=True), ("all", [1.0, 60.0, 3.0]), ("pulse", False)]:
                await (await server.nodes.objects.add_variable(ua.NodeId(name, space), name, value)).set_writable()

        def strict_read(event, _):
            if event.is_external:
                self.reads.append(len(event.request_params.NodesToRead))
                if self.reads[-1] > 3:
                    raise ua.uaerrors.BadTooManyOperations

        def strict_write(event, _):
            items = event.request_params.NodesToWrite if event.is_external else ()
            if any(item.Value.Encoding & 0b1110 for item in items):  # a status code, or a time
                raise ua.uaerrors.BadWriteNotSupported
            self.writes += [(item.NodeId.to_string(), item.Value.Value.Value) for item in items]

        server.subscribe_server_callback(CallbackType.PreRead, strict_read)
        server.subscribe_server_callback(CallbackType.PreWrite, strict_write)
        await server.start()
        self.port = server.bserver.port

    def close(self):
        self.call(self.server.stop())
        self.events.call_soon_threadsafe(self.events.stop)


@pytest.fixture(scope="module")
def ua_plc():
    with closing(Plc()) as running:
        yield running


OPC = {name: f'"ns=2;s={name}"' for name in NAMES}


def test_a_strict_opc_server_with_arrays_and_no_port_in_its_url(connect, ua_plc, monkeypatch):
    monkeypatch.setitem(
        schemes := sys.modules["drsls_pyomo.deploy.site.connection"].SCHEMES,
        "opc.tcp",
        type(schemes["opc.tcp"])(**vars(schemes["opc.tcp"]) | {"port": ua_plc.port}),
    )
    element = '{ node = "nsu=urn:line2;s=all", index = 1 }'
    rig = connect("opc.tcp://127.0.0.1", OPC, heat=element, command=element, beat='"ns=2;s=pulse"')
    ua_plc.writes.clear()
    assert [rig.tick()["status"] for _ in range(2)] == ["ok"] * 2
    assert "ns=3;s=all" in dict(ua_plc.writes)
    assert ua_plc.call(ua_plc.server.get_node("ns=3;s=all").read_value()) == pytest.approx([1, 60, 3], abs=0.9)
    assert [value for node, value in ua_plc.writes if "pulse" in node] == [True, False]


def test_a_dropped_connection_asks_for_its_short_session_again_and_namespaces_go_by_uri(connect, ua_plc, stack):
    relay = stack.enter_context(closing(Relay(ua_plc.port)))
    rig, names = connect(f"opc.tcp://127.0.0.1:{relay.port}", OPC), ua_plc.server.nodes.namespace_array
    first = ua_plc.call(names.read_value())
    stack.callback(lambda: ua_plc.call(names.write_value(first)))
    for drop in range(5):
        if drop == 4:
            ua_plc.call(names.write_value([*first[:2], first[3], first[2]]))
        relay.drop()
        time.sleep(0.05)
        ua_plc.writes.clear()
        assert soon(lambda: rig.tick()["written"]) and ua_plc.writes[0][0] == f"ns={2 + (drop == 4)};s=heat"
    created, activated = (relay.requests.count(struct.pack("<BBH", 1, 0, kind)) for kind in (461, 467))  # by their ids
    assert activated - created >= 5 and opcua._SESSION_SECONDS < 60


def test_the_quick_start_follows_the_houses_tariff_and_band_and_its_server_is_guarded(tmp_path, monkeypatch, capsys):
    from asyncua import ua
    from asyncua.sync import Client

    monkeypatch.chdir(tmp_path)
    main(["example", "house", "."])
    serve = [sys.executable, "-m", "drsls_pyomo", "serve", "problem.toml", "--port", "0", "--period", "0.2"]
    with subprocess.Popen(serve, stderr=subprocess.PIPE, text=True) as served:
        try:
            assert any(line.startswith("Serving") for line in served.stderr)
            url = (tmp_path / "site.toml").read_text().split('"')[1]
            (client := Client(url)).aio_obj.set_user("admin")
            with client:
                for node, value in (("output1", 5.0), ("input1", np.nan)):
                    with pytest.raises(ua.UaStatusCodeError):
                        client.get_node(f"ns=2;s={node}").write_value(value)
                built = drsls.Loop(drsls.load_problem("problem.toml"))
                built.save("loop.json")
                hour, began = client.get_node("ns=2;s=clock").read_value() / 3600, time.time()
            capsys.readouterr()
            assert main(["run", "loop.json", "--site", "site.toml", "--write", "--steps", "72"]) == 0
        finally:
            served.terminate()
    lines = pd.DataFrame(map(json.loads, capsys.readouterr().out.splitlines()))[24:]
    hours = (hour + 0.5 + (pd.to_datetime(lines.time).map(pd.Timestamp.timestamp) - began) / 0.2) % 24
    room, heat = lines.x.str[0], lines.u.str[0]
    assert room[hours.between(9, 21)].min() > 19.7 and 16.7 < room.min() < 19.7
    assert heat[hours.between(17.5, 20)].mean() < 0.75 * heat[hours.between(4, 16)].mean()


def test_a_late_answer_on_a_serial_line_is_never_taken_for_the_next(connect, stack):
    line = at_rest(stack.enter_context(closing(ModbusRtu())))
    registers, serial = line.registers, '[serial]\nbaud = 115200\nparity = "none"'
    registers.functions, registers.values[21] = {3, 6, 16}, 0x0F00
    rig = connect(line.url, MODBUS, beat="{ register = 21, bit = 0 }", more=serial, period=1)
    run(rig, registers, 2)
    delays = [0.5]
    registers.habit = lambda function, address: time.sleep(delays.pop() if delays and address == BUTTON else 0)
    lines = run(rig, registers, 4)
    assert not delays and set(registers.written(21)) == {0x0F00, 0x0F01} and lines[-1]["status"] == "ok"


def test_one_illegal_function_does_not_end_the_writing_of_long_numbers(connect, plc):
    rig = connect(plc.url, MODBUS, command='{ register = 30, type = "float32" }')
    codes = [1]
    plc.registers.habit = lambda function, address: codes.pop() if codes and (function, address) == (16, BEAT) else None
    assert all(line["written"] for line in run(rig, plc.registers, 3)) and not codes


def test_a_long_preview_is_read_in_one_request_and_after_the_switch(connect, plc):
    rig = connect(plc.url, MODBUS, aim='{ register = 20, type = "int16", scale = 0.01, count = 40 }')
    plc.registers.values.update(dict.fromkeys(range(20, 60), 8000))
    asked = []
    plc.registers.habit = lambda function, address: asked.append(address) if function == 3 else None
    assert rig.tick()["written"] and asked[0] <= MANUAL and [address for address in asked if address >= 20] == [20]


def test_the_heartbeat_leaves_the_operators_bit_alone(connect, plc):
    registers = plc.registers
    rig = connect(plc.url, MODBUS, manual="{ register = 21, bit = 1 }", beat="{ register = 21, bit = 0 }")
    run(rig, registers, 2)

    def operator(function, address):
        registers.values[21] |= 2 * (function != 3 and address == 21)

    registers.habit = operator
    assert [line["written"] for line in run(rig, registers, 3)] == [True, False, False] and registers.values[21] & 2


def test_one_valve_in_manual_leaves_the_other_to_the_loop(plc, stack, tmp_path):
    rng = np.random.default_rng(0)
    moves = np.repeat(rng.uniform(-20, 20, (80, 2)), 5, axis=0)
    log = pd.DataFrame(30 + moves, columns=["a", "b"])
    log["T"] = 80 + lfilter([0, 0.1], [1, -0.9], moves.sum(axis=1) + rng.normal(size=400))
    handle = Handle(drsls.Loop(oven_problem(log)))
    tags = {name: MODBUS["heat"].replace("= 1,", f"= {place},") for name, place in (("a", 30), ("b", 31))}
    lines = [f'url = "{plc.url}"', "period = 1", f"read.T = {MODBUS['T']}", f"manual.b = {MODBUS['manual']}"]
    lines += [f"{table}.{name} = {tag}" for table in ("read", "write") for name, tag in tags.items()]
    (tmp_path / "site.toml").write_text("\n".join(lines))
    values = plc.registers.values
    values.update({30: 3000, 31: 1000, MANUAL: 1})
    site = read_site(tmp_path / "site.toml", handle.wiring, handle.actuators)
    station = Station(handle, site, Panel(site, stack.enter_context(closing(Link(site)))), None)
    for _ in range(40):
        line = station.tick(NOON, 0, [])
        values[T] = round(0.9 * values[T] + 0.1 * (2000 + values[30] + values[31]) + 5 * rng.normal())
    assert (line["in_manual"], line["alarms"], plc.registers.written(31)) == (["b"], [], [])
    assert values[T] == pytest.approx(8000, abs=40) and values[30] == pytest.approx(5000, abs=500)


@pytest.fixture
def plant_test(plc, tmp_path):
    """The command that plays ten steps up and ten down."""

    def words(*more, name="heat", written=HEAT, period=0.05, manual=MODBUS["manual"], top=""):
        rows = [f"{period * k:.2f},{10 if k < 10 else -10}" for k in range(20)]
        (tmp_path / "test.csv").write_text("\n".join([f"time,{name}", *rows]), encoding="utf-8")
        lines = [f'url = "{plc.url}"', f"period = {period}", f"manual = {manual}", top, f"read.T = {MODBUS['T']}"]
        tag = MODBUS["heat"].replace("= 1,", f"= {written},")
        lines += [f'read."{name}" = {MODBUS["heat"]}', f'write."{name}" = {tag}']
        (tmp_path / "test.toml").write_text("\n".join(lines), encoding="utf-8")
        files = "--experiment", tmp_path / "test.csv", "--site", tmp_path / "test.toml", "--record", tmp_path / "r.csv"
        return ["run", "--write", *map(str, (*files, *more))]

    return words


def test_a_plant_test_restores_nothing_that_an_operator_may_have(plant_test, plc, monkeypatch):
    monkeypatch.setattr("drsls_pyomo.deploy.site.panel.CONNECT_SECONDS", 0.2)
    registers = plc.registers

    def operator(function, address):
        if len(registers.written(HEAT)) >= 3:
            registers.values.update({MANUAL: 1, HEAT: 0})
            registers.unreadable.add(MANUAL)
            return 4 * (function == 3 and address <= MANUAL and address > HEAT)
        return None

    registers.habit = operator
    assert main(plant_test("--steps", 8)) == 4 and (registers.values[HEAT], len(registers.written(HEAT))) == (0, 3)


def test_a_plant_test_that_nobody_follows_is_given_up(plant_test, capsys):
    assert main(plant_test(written=30)) == 4 and '"actuator"' in capsys.readouterr().out


def test_a_killed_plant_tests_note_is_read_in_any_locale_and_a_signed_name_in_its_record(plant_test, plc, tmp_path):
    (tmp_path / "r.csv.base.json").write_text('{"=Süd": 50}', encoding="utf-8")
    command = [sys.executable, "-m", "drsls_pyomo", *plant_test("--steps", 5, name="=Süd", period=0.2)]
    subprocess.run(command, env=os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0"}, check=True, capture_output=True)
    assert plc.registers.values[HEAT] == 5000
    assert len(drsls.read_logs(tmp_path / "r.csv", outputs=["T"], inputs=["=Süd"]).values) > 2


def test_a_second_writer_is_refused_without_save(command, plc, capsys):
    words = command(period=0.2)
    with subprocess.Popen([sys.executable, "-m", "drsls_pyomo", *words], stdout=subprocess.PIPE) as first:
        first.stdout.readline()
        code = main(words)
        first.terminate()
    assert code == 2 and "another copy" in capsys.readouterr().err and plc.registers.values[HEAT] == 2500


def test_it_waits_for_a_device_or_a_broker_that_is_still_starting(command, plc, site_file, broker, tmp_path):
    codes = [4, 4]
    plc.registers.habit = lambda function, address: codes.pop() if codes else None
    assert main(command("--steps", 1, "--wait", period=0.2, top="safe_on_stop = false")) == 0
    assert len(plc.registers.written(HEAT)) == 1
    broker.refusals = [3]
    site = site_file(broker.url, MQTT, period=0.2, more='[mqtt]\nwill = "p/drsls"')
    assert main(["run", str(tmp_path / "loop.json"), "--site", str(site), "--wait", "--steps", "1"]) == 0
    assert not broker.refusals and not broker.sent("p/drsls")  # advice writes nothing, not even its will


def test_an_mqtt_write_waits_for_no_delayed_acknowledgement(connect, broker):
    link = connect(broker.url, MQTT).link._connection._client.socket()
    assert link.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


def test_opc_ua_does_without_a_temporary_folder(connect, ua_plc, monkeypatch, tmp_path):
    def full(*arguments, **keywords):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("tempfile.mkdtemp", full)
    assert connect(f"opc.tcp://127.0.0.1:{ua_plc.port}", OPC).tick()["written"]


def test_a_step_takes_the_schedules_row_that_covers_most_of_it(connect, plc, tmp_path):
    (tmp_path / "tariff.csv").write_text("time,prices.heat\n00:00,1\n12:15,2\n")
    rig = connect(plc.url, MODBUS, more='[schedule]\nfile = "tariff.csv"\ntimezone = "UTC"\nstep = 900')
    rig.tick(NOON + timedelta(minutes=13))
    assert rig.handle.loop.plan.prices[rig.handle.design.rows.keys == "price"][0] == 2


@pytest.mark.parametrize("seed", range(6))
def test_in_random_faults_the_operator_wins_and_an_orderly_stop_is_safe(command, plant_test, plc, tmp_path, seed):
    """Even seeds run a loop and odd ones a plant test. The switch and the heartbeat share a word with others' bits."""
    rng, registers, is_test = np.random.default_rng(seed), plc.registers, seed % 2
    registers.values[21], bits = 0xA500, {"manual": "{ register = 21, bit = 1 }", "beat": "{ register = 21, bit = 0 }"}
    seen = SimpleNamespace(requests=0, is_allowed=False, forbidden=[], is_calm=False)

    def habit(function, address):
        seen.requests += 1
        if function != 3 and address == HEAT and not seen.is_allowed:
            seen.forbidden.append(seen.requests)
        fault = "none" if seen.is_calm or seen.requests < 20 else rng.choice(["none"] * 12 + ["code", "late", "hand"])
        registers.values[21] = (
            registers.values[21] & ~2 if seen.is_calm else registers.values[21] ^ 2 * (fault == "hand")
        )
        if function == 3 and address == 21:
            seen.is_allowed = fault not in ("code", "late") and not registers.values[21] & 2
        time.sleep(0.12 * (fault == "late"))
        return int(rng.choice([1, 2, 3, 4, 5, 6, 7, 8, 10, 11])) * (fault == "code")

    registers.habit, saved = habit, tmp_path / "kept.json"
    words = command("--save", saved, period=0.2, **bits)
    words = plant_test(period=0.2, manual=bits["manual"], top=f"heartbeat = {bits['beat']}") if is_test else words
    with subprocess.Popen([sys.executable, "-m", "drsls_pyomo", *words], stdout=subprocess.PIPE) as process:
        for count, _ in enumerate(process.stdout):
            seen.is_calm = count >= 12
            if count == 15:
                if save_fails := seed == 2:
                    saved.unlink()
                    saved.mkdir()
                base = json.loads((tmp_path / "r.csv.base.json").read_text())["heat"] if is_test else 25
                process.send_signal(rng.choice([signal.SIGTERM, signal.SIGINT]))
    assert seen.forbidden == [] and registers.values[21] & ~3 == 0xA500
    assert (process.returncode, registers.values[HEAT]) == (4 * save_fails, round(100 * base))
