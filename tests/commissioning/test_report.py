import json
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from helpers import Tank, run_json

import drsls_pyomo as drsls

NAME = "<script>"
PROBLEM = f"""
horizon = 12
x0 = [0]
[data]
files = ["log.csv"]
outputs = ["{NAME}"]
inputs = ["u"]
[model]
fit = true
lags = "auto"
delay = "auto"
[cost]
Q = {{ "{NAME}" = 1 }}
[actuators]
lower = {{ u = -3 }}
upper = {{ u = 3 }}
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    Tank().log(600).rename(columns={"y": NAME}).to_csv(folder / "log.csv", index=False)
    (folder / "problem.toml").write_text(PROBLEM)
    drsls.Loop(drsls.load_problem(folder / "problem.toml")).save(folder / "loop.json")
    return folder


def recorded(folder, gain, changes_at=0):
    loop, tank = drsls.Loop.load(folder / "loop.json"), Tank(seed=3)
    y = tank.read()
    for k in range(720):
        y = tank.step(loop.step(y, x_ref=[0.5 * (k // 90 % 2)]) * (gain if k >= changes_at else 1))
    frame = loop.log().assign(time=pd.date_range("2026-03-01", periods=720, freq="10min"))
    frame.to_csv(folder / "run.csv", index=False)
    return folder / "run.csv"


@pytest.mark.parametrize(("gain", "changes_at"), [(1, 0), (0.4, 0), (0.4, 480)])
@pytest.mark.slow
def test_a_record_is_flagged_once_the_gain_has_fallen(folder, gain, changes_at, capsys):
    record = recorded(folder, gain, changes_at)
    code, reply = run_json(capsys, "report", folder / "loop.json", "--record", record, "--out", folder / "run.html")
    factors = [float(found) for text in reply["concerns"] for found in re.findall(r"about ([\d.]+) times", text)]
    assert code == 0 and len(reply["concerns"]) == len(factors) == (gain < 1)
    assert np.allclose(factors, gain, atol=0.25) and "2026-03-05" in (folder / "run.html").read_text()


class Tags(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.names, self.places, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.names.add(tag)
        self.places += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def page(folder):
    from drsls_pyomo.cli import main

    assert main(["report", str(folder / "problem.toml"), "--out", str(folder / "report.html")]) == 0
    return folder / "report.html"


@pytest.mark.slow
def test_the_page_stands_alone_and_a_name_stays_text(page):
    tags = Tags(page.read_text())
    assert "script" not in tags.names and NAME in tags.text and all(one.startswith("data:") for one in tags.places)
    for words in ("fit to try", "time constant", "PI from the same model", "stability margins", "statistical bound"):
        assert words in tags.text


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_chromium_opens_it_with_no_error_and_no_request(page, tmp_path):
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--enable-logging=stderr", "--dump-dom", "--no-first-run"]
    flags += ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    flags += [f"--user-data-dir={tmp_path}", f"--log-net-log={tmp_path / 'net.json'}"]
    done = subprocess.run(["chromium", *flags, page.as_uri()], capture_output=True, text=True, timeout=90)
    assert "stability margins" in done.stdout and "CONSOLE" not in done.stderr
    events = [event.get("params", {}) for event in json.loads((tmp_path / "net.json").read_text())["events"]]
    assert [one for one in events if one.get("initiator", "not an origin") != "not an origin"] == []


def test_a_log_that_gives_no_loop_gets_a_page_that_says_so(tmp_path, capsys):
    rng = np.random.default_rng(0)
    pd.DataFrame({NAME: rng.normal(size=400), "u": rng.normal(size=400)}).to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "problem.toml").write_text(PROBLEM)
    code, reply = run_json(capsys, "report", tmp_path / "problem.toml", "--out", tmp_path / "report.html")
    assert code == 0 and "no loop" in reply["verdict"] and "drsls experiment" in (tmp_path / "report.html").read_text()
    assert run_json(capsys, "report", tmp_path / "problem.toml", "--out", tmp_path / "log.csv")[0] == 2
