"""`drsls init`: the roles, the pace, and a draft that runs."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, Tank, run_json
from scipy import signal

import drsls_pyomo as drsls


@pytest.mark.parametrize(
    ("files", "wanted"),
    [
        ("file-per-signal/*.csv", {"states": ["room"], "inputs": ["valve"], "time": 1}),
        ("long-form/log.csv", {"states": ["sensor.room"], "tag": "entity_id", "time": "last_changed"}),
        ("long-form/historian.csv", {"states": ["101"], "inputs": ["102"], "tag": "tag_id", "value": "value"}),
        ("binary/log.mat", {"states": ["y"], "inputs": ["u"]}),
        ("binary/log.csv.gz", {"states": ["y"], "inputs": ["u"]}),
        ("labview/log.lvm", {"time": "X_Value", "step": None}),
        ("two-clocks/log.csv", {"states": ["Volts"], "inputs": ["Amps"], "time": "Test (Sec)"}),
        ("slow-tail/log.csv", {"states": ["y"], "time": "t", "step": None}),
        ("period-column/log.csv", {"states": ["y"], "inputs": ["u"], "time": None}),
    ],
)
@pytest.mark.slow
def test_logs_that_were_once_misread(tmp_path, capsys, files, wanted):
    code, reply = run_json(capsys, "init", *sorted((FAULTS / "logs").glob(files)), "--out", tmp_path)
    assert code == 0 and {key: reply[key] for key in wanted} == wanted and reply["horizon"] >= 5
    problem = drsls.load_problem(tmp_path / "problem.toml")
    assert (problem.n, problem.m) == (1, 1) and np.abs(problem.x0) < 1e3


def drafted(tmp_path, capsys, frame, *options):
    frame.to_csv(tmp_path / "log.csv", index=False)
    return run_json(capsys, "init", tmp_path / "log.csv", "--out", tmp_path, "--force", *options)


def test_no_clock_counter_or_tag_becomes_a_signal(tmp_path, capsys):
    k, log = np.arange(400), Tank().log().set_axis(["a", "b"], axis=1)
    extras = {"c": 1.7e9 + 2 * k, "d": k, "e": k % 50 * 2.0, "f": k // 7, "batch": 3 + k // 200, "site": "north"}
    code, reply = drafted(tmp_path, capsys, log.assign(**extras))
    assert (code, reply["states"], reply["inputs"], reply["disturbances"]) == (0, ["a"], ["b"], [])


def test_it_asks_when_it_cannot_tell(tmp_path, capsys):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)), columns=["a", "b", "c"])
    code, reply = drafted(tmp_path, capsys, noise)
    assert code == 2 and "--states and --inputs" in reply["message"] and not (tmp_path / "problem.toml").exists()


@pytest.mark.parametrize("time_constant", [3, 30, 150])
@pytest.mark.slow
def test_the_horizon_spans_the_response_and_the_draft_beats_holding_still(tmp_path, capsys, time_constant):
    rng, pole = np.random.default_rng(0), np.exp(-1 / time_constant)
    u = np.repeat(rng.uniform(10, 90, 60).round(), time_constant)
    u[-2 * time_constant :] = 90
    y = signal.lfilter([0, 1 - pole], [1, -pole], u - 50) + rng.normal(0, 0.2, len(u))
    _, reply = drafted(tmp_path, capsys, pd.DataFrame({"time": range(len(u)), "temperature": y, "heater": u}))
    assert time_constant <= reply["downsample"] * reply["horizon"] <= 4 * time_constant and reply["horizon"] <= 25
    keys = tomllib.loads((tmp_path / "problem.toml").read_text("utf-8"))
    assert (keys["model"]["lags"], keys["model"]["delay"], keys["ambiguity"]["bound"]) == ("auto", "auto", "sampled")
    assert keys["actuators"] == {"lower": {"heater": u.min()}, "upper": {"heater": 90}}
    result = drsls.solve(drsls.load_problem(tmp_path / "problem.toml"))
    assert result.objective < 0.7 * result.hold_cost


@pytest.mark.slow
def test_a_level_does_not_hide_a_quick_temperature_from_the_step(tmp_path, capsys):
    rng, pole = np.random.default_rng(0), np.exp(-1 / 15)
    hot, cold = np.repeat(rng.uniform(-8, 8, (2, 50)), 50, axis=1)
    level = signal.lfilter([0, 0.02], [1, -0.96], hot + cold)
    hot = hot - 2 * level  # an integrator, which proportional control holds at that pole
    temperature = signal.lfilter([0, 1 - pole], [1, -pole], 0.6 * hot - 0.5 * cold + rng.normal(0, 3, len(hot)))
    noise = rng.normal(0, 0.1, (2, len(hot)))
    log = pd.DataFrame({"level": level + noise[0], "temperature": temperature + noise[1], "hot": hot, "cold": cold})
    code, reply = drafted(tmp_path, capsys, log, "--outputs", "level", "temperature", "--inputs", "hot", "cold")
    assert code == 0 and reply["downsample"] <= 3


def test_names_stay_text_in_the_draft(tmp_path, capsys):
    names = ['tank "A" \\ 1', "[model] = é # x"]
    assert drafted(tmp_path, capsys, Tank().log().set_axis(names, axis=1))[0] == 0
    assert list(drsls.load_problem(tmp_path / "problem.toml").trajectories.columns) == names
