"""`drsls run --site` on all three protocols, against real servers that these tests start on localhost."""

import datetime
import json
import math
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from ipaddress import ip_address

import numpy as np
import pandas as pd
import plant_server
import psutil
import pytest
from arena import product
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from helpers import oven_log, run_json
from plant_server import LOAD_STEP, PASSWORD, SET_POINT, USER, Exchanger

import drsls_pyomo as drsls
from drsls_pyomo.cli import main
from drsls_pyomo.control.handle import Handle
from drsls_pyomo.deploy.site import clock, mqtt
from drsls_pyomo.deploy.site.link import Link
from drsls_pyomo.deploy.site.site_file import read_site
from drsls_pyomo.deploy.site.tags import Tag

pytestmark = pytest.mark.slow
PERIOD, DRSLS = 0.2, [sys.executable, "-m", "drsls_pyomo"]
NAMES = ("outlet", "steam", "command", "set", "manual", "beat")
TAGS = {
    "opcua": [f'"ns=2;s={name}"' for name in ("outlet", "steam", "steam", "set", "manual", "beat")],
    "modbus": [
        '{ register = 0, type = "float32", words = "little" }',
        *['{ register = 2, type = "uint16", scale = 0.01 }'] * 2,
        '{ register = 3, type = "int16", scale = 0.1 }',
        *(f'{{ register = {number}, type = "int16" }}' for number in (4, 5)),
    ],
    "mqtt": [
        *(f'{{ topic = "plant/state", field = "rig.{name}" }}' for name in ("outlet", "steam")),
        *('"to/steam"', '{ topic = "plant/state", field = "rig.set" }', '"plant/manual"', '"to/beat"'),
    ],
}
WRONG_TAG = {"opcua": '"ns=2;s=outlte"', "modbus": '{ register = 90, type = "int16" }', "mqtt": '"plant/outlte"'}
SCHEMES = {"opcua": ("opc.tcp", "opc.tcp"), "modbus": ("modbus", "modbus+tls"), "mqtt": ("mqtt", "mqtts")}
SITE = """url = "{url}"
period = {period}
manual = {manual}
heartbeat = {beat}
[read]
outlet = {outlet}
steam = {steam}
[write]
steam = {command}
[set_points]
outlet = {set}
"""


def site_text(protocol, **fields):
    return SITE.format(**dict(zip(NAMES, TAGS[protocol], strict=True), period=PERIOD) | fields)


class Server:
    def __init__(self, protocol, folder, keys=None):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.protocol, self.folder, self.keys = protocol, folder, keys
        self.start()

    def start(self):
        command = [sys.executable, plant_server.__file__, self.protocol, str(self.port), self.folder]
        self.process = subprocess.Popen(
            command + [self.keys] * bool(self.keys), stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        assert self.process.stdout.readline() == b"ready\n"

    def close(self):
        self.process.kill()
        self.process.communicate()

    def site(self, more="", **changes):
        url = f"{SCHEMES[self.protocol][bool(self.keys)]}://127.0.0.1:{self.port}"
        (self.folder / "site.toml").write_text(site_text(self.protocol, url=url, **changes) + more)
        return self.folder / "site.toml"

    def writes(self, name):
        """Each value that has arrived, beside the plant's true output."""
        lines = (path.read_text() if (path := self.folder / "writes.txt").exists() else "").splitlines()
        return np.array([line.split()[1:] for line in lines if line.startswith(name)], dtype=float).reshape(-1, 2)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    plant, path = Exchanger(), tmp_path_factory.mktemp("loop") / "loop.json"
    changes = {"loop": {"adapt": 0.2}, "cost": {"Q": [[1]], "x_ref": [42], "move": [[0.02]]}}
    changes["actuators"] = {"lower": {"steam": 0}, "upper": {"steam": 100}, "rate": {"steam": 20}}
    product.Looped(plant.task, plant.log(0), plant.reset(0), **changes).loop.save(path)
    return path


@pytest.fixture(params=TAGS)
def server(request, tmp_path):
    with closing(Server(request.param, tmp_path)) as running:
        yield running


@pytest.fixture
def run(saved, capsys):
    """The exit code, the lines printed, and standard error."""

    def call(site, *options):
        code = main(["run", str(saved), "--site", str(site), *map(str, options)])
        out, errors = capsys.readouterr()
        return code, [json.loads(line) for line in out.splitlines()], errors

    return call


def test_it_advises_then_controls_as_the_direct_loop_does(server, run, saved, monkeypatch):
    code, lines, _ = run(server.site(), "--steps", 3)
    assert code == 0 and all(line["u"][0] == pytest.approx(52) and not line["written"] for line in lines)
    monkeypatch.setattr(mqtt, "CONNECT_SECONDS", 1.0)
    code, lines, errors = run(server.site(outlet=WRONG_TAG[server.protocol]), "--write")
    assert (code, lines, errors.count("\n")) == (2, [], 1) and "read.outlet" in errors
    assert not len(server.writes(""))

    assert run(server.site(), "--write", "--steps", 50)[0] == 0
    through, plant, loop, direct = server.writes("beat")[:, 1], Exchanger(), drsls.Loop.load(saved), []
    loop.reset(y := plant.reset(1), [32])
    for k in range(len(through)):
        plant.load = float(k >= LOAD_STEP)
        y = plant.step(loop.step(y, [SET_POINT]))
        direct.append(plant.truth[0])
    assert np.abs(through - SET_POINT).sum() == pytest.approx(np.abs(np.array(direct) - SET_POINT).sum(), rel=0.05)
    assert through[-8:].mean() == pytest.approx(SET_POINT, abs=0.2)


@contextmanager
def running(*arguments):
    """The process, and a function that reads its lines up to the first that meets a condition."""
    with subprocess.Popen([*DRSLS, *map(str, arguments)], stdout=subprocess.PIPE) as process:

        def until(is_wanted):
            for _, line in zip(range(200), map(json.loads, process.stdout), strict=False):
                assert 0 <= line["u"][0] <= 100
                if is_wanted(line):
                    return line
            pytest.fail("the run ended, or never got there")

        try:
            yield process, until
        finally:
            process.kill()


def is_lost(line):
    return line["status"] == "fallback" and any(alarm["kind"] == "connection" for alarm in line["alarms"])


def is_well(line):
    return line["written"] and line["status"] != "fallback"


def test_it_outlives_a_frozen_server_a_dead_one_and_its_own_death(server, saved, tmp_path, capsys):
    record = tmp_path / "record.csv"
    command = "run", saved, "--site", server.site(), "--write", "--save", tmp_path / "kept.json", "--record", record
    with running(*command) as (process, until):
        until(lambda line: is_well(line) and abs(line["x"][0] - SET_POINT) < 0.5)
        server.process.send_signal(signal.SIGSTOP)
        until(is_lost)
        before = len(server.writes("steam"))
        for _ in range(4):
            until(is_lost)
        server.process.send_signal(signal.SIGCONT)
        until(is_well)
        assert len(server.writes("steam")) <= before + 3  # one in flight, and none that was kept for later
        server.close()
        until(is_lost)
        server.start()
        until(lambda line: is_well(line) and len(server.writes("beat")) > LOAD_STEP + 15)
        assert all(one.status != psutil.CONN_LISTEN for one in psutil.Process(process.pid).net_connections())
    last = server.writes("steam")[-1, 0]
    record.write_text(record.read_text() + "2031-01-01T00:00:00,4")
    with running(*command, "--steps", 5) as (process, until):
        assert until(is_well)["u"][0] == pytest.approx(last, abs=4) and process.wait() == 0
    assert np.abs(np.diff(server.writes("steam")[:, 0])).max() <= 20.01
    assert pd.read_csv(record)["outlet"].min() > 40
    code, draft = run_json(capsys, "init", record, "--states", "outlet", "--inputs", "steam", "--out", tmp_path)
    assert (code, draft["time"]) == (0, "time")


def test_the_operator_takes_over_and_a_bad_reading_is_missing(tmp_path, saved):
    from asyncua import ua
    from asyncua.sync import Client

    with closing(Server("opcua", tmp_path)) as server, Client(f"opc.tcp://127.0.0.1:{server.port}") as operator:
        outlet, manual = (operator.get_node(f"ns=2;s={name}") for name in ("outlet", "manual"))
        site, wiring = server.site(), Handle(drsls.Loop.load(saved)).wiring
        old = datetime.datetime.now(datetime.UTC) - datetime.timedelta(hours=1)
        with closing(Link(stated := read_site(server.site(period=5), wiring, None))) as link:
            doubtful = ua.StatusCode(ua.StatusCodes.UncertainLastUsableValue)
            for value in (
                ua.DataValue(ua.Variant(45.0), doubtful),
                ua.DataValue(ua.Variant(45.0), SourceTimestamp=old),
            ):
                outlet.write_value(value)
                assert math.isnan(link.read()[stated.columns["outlet"]])
        outlet.write_value(45.6)
        manual.write_value(1)
        with running("run", saved, "--site", server.site(), "--write") as (_, until):
            until(lambda line: line["manual"] and len(server.writes("beat")) > 3)
            assert site.exists() and not len(server.writes("steam"))
            manual.write_value(0)
            assert until(is_well)["u"][0] == pytest.approx(52)


def test_a_retained_or_old_message_is_no_reading(saved, tmp_path):
    (tmp_path / "site.toml").write_text(site_text("mqtt", url="mqtt://127.0.0.1", period=10))
    adapter = mqtt.Adapter(site := read_site(tmp_path / "site.toml", Handle(drsls.Loop.load(saved)).wiring, None))
    for age, is_retained, is_fresh in ((1, False, True), (30, False, False), (1, True, False)):
        payload = b'{"rig": {"outlet": 45, "set": 50}}'
        adapter._messages["plant/state"] = mqtt._Message(payload, time.monotonic() - age, is_retained)
        (set_point,) = (tag for tag in site.reads if tag.layout.get("field") == "rig.set")
        assert (adapter._latest(site.columns["outlet"]) == 45) == is_fresh and adapter._latest(set_point) == 50


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder, now, day = tmp_path_factory.mktemp("keys"), datetime.datetime.now(datetime.UTC), datetime.timedelta(1)
    for name in ("server", "client", "stranger"):
        key, subject = rsa.generate_private_key(65537, 2048), x509.Name.from_rfc4514_string(f"CN={name}")
        names = [x509.IPAddress(ip_address("127.0.0.1")), x509.UniformResourceIdentifier(f"urn:{name}")]
        builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - day, now + day)
        signed = builder.add_extension(x509.SubjectAlternativeName(names), False).sign(key, hashes.SHA256())
        pem = serialization.Encoding.PEM
        (folder / f"{name}.pem").write_bytes(signed.public_bytes(pem))
        private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        (folder / f"{name}-key.pem").write_bytes(private)
    return folder


@pytest.mark.parametrize("protocol", TAGS)
def test_certificates_and_passwords(protocol, keys, tmp_path, run, monkeypatch):
    def security(trust="server", more=""):
        files = {"trust": trust, "certificate": "client", "key": "client-key"}
        return "[security]\n" + "".join(f"{key} = '{keys}/{name}.pem'\n" for key, name in files.items()) + more

    monkeypatch.setenv("DRSLS_USER", USER)
    with closing(Server(protocol, tmp_path, keys)) as server:
        faults = [(PASSWORD, "stranger", "certificate")] + [("wrong", "server", "DRSLS_PASSWORD")] * (
            protocol != "modbus"
        )
        for password, trust, named in faults:
            monkeypatch.setenv("DRSLS_PASSWORD", password)
            code, lines, errors = run(server.site(security(trust)), "--write", "--steps", 1)
            assert (code, lines, errors.count("\n")) == (2, [], 1) and named in errors and password not in errors
        assert not len(server.writes(""))
        monkeypatch.setenv("DRSLS_PASSWORD", PASSWORD)
        for mode in ["", 'mode = "sign"'][: 1 + (protocol == "opcua")]:
            files = tmp_path / "kept.json", tmp_path / "record.csv"
            code, lines, errors = run(
                server.site(security(more=mode), period=1),
                "--write",
                "--steps",
                1,
                "--save",
                files[0],
                "--record",
                files[1],
            )
            assert code == 0 and lines[0]["written"], errors
            assert all(PASSWORD not in text for text in (errors, str(lines), *(path.read_text() for path in files)))


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("[read]", "[read", "not valid TOML"),
        ("period", "perod", "'period'"),
        ("outlet = {", "outlte = {", "'outlte'"),
        ("modbus://", "http://", "scheme"),
        ("modbus://", "modbus://me:secret@", "DRSLS_PASSWORD"),
        ("period = 0.2", "", "period is missing"),
        ("register = 5", "register = 3", "overwrite set_points.outlet"),
        ("register = 5", "register = 1", "overlaps read.outlet"),
        ("scale = 0.01", "scale = 0.001", "cannot hold"),
        ("words", "order", "read.outlet.order"),
        ("", "", "cannot connect"),
    ],
)
def test_a_bad_site_file_is_named_in_one_line(tmp_path, run, old, new, named):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        url = f"modbus://127.0.0.1:{unheard.getsockname()[1]}"
        text = site_text("modbus", url=url)
        (tmp_path / "site.toml").write_text(text.replace(old, new))
        code, lines, errors = run(tmp_path / "site.toml", "--write")
    assert (code, lines, errors.count("\n")) == (2, [], 1) and named in errors and "secret" not in errors


def test_a_missing_extra_gets_its_line(tmp_path, run, monkeypatch):
    monkeypatch.setitem(sys.modules, "drsls_pyomo.deploy.site.mqtt", None)
    (tmp_path / "site.toml").write_text(site_text("mqtt", url="mqtt://127.0.0.1", period=1))
    assert 'pip install "drsls-pyomo[mqtt]"' in run(tmp_path / "site.toml")[2]


def test_rounding_never_leaves_the_range():
    tag = Tag("write.u", 1, {}, "setting", ends=(-2.6, 0.1))
    assert 0.0999 < tag.fitted(0.1, np.float32) <= 0.1 and tag.fitted(-2.6, np.int16) == -2


def test_the_clock_skips_what_it_missed_and_does_not_drift(monkeypatch):
    now = [100.0]
    monkeypatch.setattr(clock.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(clock.time, "sleep", lambda seconds: now.append(now.pop() + seconds + 0.01))
    ticks, found = clock.Clock(1.0), []
    for work in [0.3] * 1000 + [3.7, 0.3, 1.2, 0]:
        found.append((ticks.wait(), round(now[0] - 100, 2)))
        now[0] += work
    assert found[-4:] == [(0, 1000.01), (3, 1004.01), (0, 1005.01), (0, 1006.21)]


def test_a_simulated_plant_is_served_and_controlled(tmp_path):
    problem, site = tmp_path / "problem.toml", tmp_path / "site.toml"
    oven_log().to_csv(tmp_path / "log.csv", index=False)
    main(["init", str(tmp_path / "log.csv"), "--out", str(problem)])
    problem.write_text(re.sub(r"x_ref = \[.*?\]", "x_ref = [90]", problem.read_text()) + "[loop]\nadapt = 0.2\n")
    command = [*DRSLS, "serve", problem, "--site", site, "--port", "0", "--period", str(PERIOD)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as served:
        try:
            assert any(line.startswith("Serving") for line in served.stderr)
            with running("run", problem, "--site", site, "--write") as (_, until):
                until(lambda line: is_well(line) and abs(line["x"][0] - 90) < 0.5)
        finally:
            served.send_signal(signal.SIGINT)
    assert served.returncode == 0
