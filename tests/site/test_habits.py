"""A loop on a simulated room, behind servers on localhost that each have one of real devices' habits."""

import asyncio
import copy
import json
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
    registers.values.update({20: 0x401F, 21: 0b1010_0000})  # 8000, swapped
    tags = {"aim": '{ register = 20, type = "int16", bytes = "little", scale = 0.01 }'}
    rig = connect(plc.url, MODBUS, manual="{ register = 21, bit = 0 }", beat="{ register = 21, bit = 3 }", **tags)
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
