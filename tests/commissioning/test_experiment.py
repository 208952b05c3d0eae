import json
import subprocess
import sys
import time
from contextlib import contextmanager
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from helpers import oven, run_json

from drsls_pyomo.cli import main
from drsls_pyomo.commissioning.binary_signals import plan_test
from drsls_pyomo.core.experiment import PlantTest
from drsls_pyomo.deploy.site.logbook import Logbook
from drsls_pyomo.deploy.site.panel import Panel
from drsls_pyomo.deploy.site.player import Player
from drsls_pyomo.deploy.site.site_file import read_test_site

DRSLS = [sys.executable, "-m", "drsls_pyomo"]


def test_a_plan_keeps_its_sizes_has_independent_signals_and_ends_where_it_began(tmp_path, capsys):
    words = ["--inputs", "a", "b", "--size", "a=2", "b=0.5", "--settling", "1h", "--step", "1min"]
    code, reply = run_json(capsys, "experiment", *words, "--out", tmp_path / "plan.csv")
    plan = pd.read_csv(tmp_path / "plan.csv")
    assert code == 0 and reply["length"] == 60 * len(plan) <= 86400 and (tmp_path / "plan.png").exists()
    assert set(plan.a[:-1]) == {-2, 2} and set(plan.b[:-1]) == {-0.5, 0.5} and not plan.iloc[-1, 1:].any()
    assert max(abs(plan.a.corr(plan.b.shift(lag))) for lag in range(-30, 31)) < 0.2
    assert 10 < len(plan) / np.count_nonzero(np.diff(plan.a)) < 40


@pytest.mark.parametrize(
    ("words", "message"),
    [("--size b=1 --settling 9", "'b'"), ("--size a=1", "settling"), ("--size a=1 --settling 2weeks", "unit")],
)
def test_bad_wishes_are_named(words, message, tmp_path, capsys):
    code, reply = run_json(capsys, "experiment", "--inputs", "a", *words.split(), "--out", tmp_path / "plan.csv")
    assert code == 2 and message in reply["message"]


def test_a_plan_that_a_spreadsheet_saved_again_is_the_same():
    test = PlantTest.parse("plan.csv", "time;a;\r\n0;1,5;\r\n60;0;\r\n")
    assert (test.step, test.at(0).tolist(), list(test.added)) == (60, [1.5], ["a"])


@contextmanager
def served_oven(period):
    main(["example", "oven", "plant"])
    command = [*DRSLS, "serve", "plant/problem.toml", "--port", "0", "--period", str(period)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as served:
        try:
            assert any(line.startswith("Serving") for line in served.stderr)
            yield
        finally:
            served.terminate()


PLAY = ["run", "--site", "site.toml", "--experiment", "plan.csv", "--record", "log.csv", "--write"]


@pytest.mark.slow
def test_a_killed_test_loses_a_row_at_most_and_the_next_backs_off_and_restores_the_input(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with served_oven(0.1):
        main(["experiment", "--inputs", "Heater", "--size", "Heater=20", "--settling", "30min", "--step", "1min"])
        with subprocess.Popen([*DRSLS, *PLAY], stdout=subprocess.PIPE, text=True) as playing:
            lines = [json.loads(playing.stdout.readline()) for _ in range(8)]
            playing.kill()
            lines += map(json.loads, playing.stdout)
        assert len(pd.read_csv("log.csv")) >= len(lines) - 1
        base = json.loads((tmp_path / "log.csv.base.json").read_text())["Heater"]
        assert {round(abs(line["u"][0] - base), 6) for line in lines} == {20}
        with (tmp_path / "site.toml").open("a") as site:
            site.write("[experiment]\nupper = { Air = 0 }\n")
        time.sleep(0.2)
        capsys.readouterr()
        main([*PLAY, "--steps", "5"])
        waiting = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert all(line["u"] == [base] and line["alarms"][0]["column"] == "Air" for line in waiting) and waiting
    assert not (tmp_path / "log.csv.base.json").exists()


class OvenLink:
    """Stands in for the connection to a simulated oven, which moves one step at each read."""

    def __init__(self, site):
        self.columns, self.x, self.u, self.rng = site.columns, 80.0, 60.0, np.random.default_rng(0)

    def read(self):
        self.x = oven(self.x, self.u, self.rng)
        return {self.columns["T"]: self.x, self.columns["heat"]: self.u}

    def write(self, values):
        self.u = values[0][1] if values else self.u
        return []


@pytest.mark.slow
def test_it_stops_once_two_fits_in_a_row_show_the_gain_well_enough(tmp_path):
    (tmp_path / "site.toml").write_text(
        'url = "opc.tcp://127.0.0.1:4840"\nperiod = 1\nread = { T = "ns=2;s=T", heat = "ns=2;s=heat" }\n'
        'write = { heat = "ns=2;s=heat" }\nexperiment = { enough = 0.1 }\n'
    )
    test, site = plan_test({"heat": 10}, 30, 1, 1000), read_test_site(tmp_path / "site.toml", ["heat"], 1)
    link, logbook = OvenLink(site), Logbook(str(tmp_path / "log.csv"), ["T", "heat"], ["heat"], 1)
    player, lines = Player(test, site, Panel(site, link), logbook, tmp_path / "base.json"), []
    while not player.ending:
        lines.append(player.tick(datetime.fromtimestamp(len(lines), UTC), 0, []))
        player._look.result()  # as if a tick were long enough for a fit
    _, (last,) = (line["gains"] for line in lines if "gains" in line)
    assert player.ending == "enough" and len(lines) < 250
    assert last["gain"] == pytest.approx(1, rel=0.1)
    assert player.restore() and link.u == 60
