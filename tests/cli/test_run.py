"""`drsls run`, as a process with a plant on its pipes."""

import io
import json
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, Tank, run_json

import drsls_pyomo as drsls
from drsls_pyomo.cli import main

SAVED = ROOT / "tests" / "stored" / "loop-v1.json"
BARE = """
import sys
sys.modules.update(dict.fromkeys(["pyomo", "scipy", "pandas", "pydantic", "matplotlib", "tqdm", "tabulate"]))
from drsls_pyomo.cli import main
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.slow
def test_from_a_csv_through_init_to_a_set_point_under_a_load(tmp_path, capsys):
    Tank().log().to_csv(tmp_path / "log.csv", index=False)
    _, draft = run_json(capsys, "init", tmp_path / "log.csv", "--out", tmp_path)
    command = [sys.executable, "-m", "drsls_pyomo", "run", tmp_path / "problem.toml", "--save", tmp_path / "loop.json"]
    tank, readings = Tank(1), []
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        for k in range(160):
            readings.append(tank.read().tolist())
            print(json.dumps({"x": readings[-1], "x_ref": [0.6]}), file=process.stdin, flush=True)
            tank.load, u = 0.4 * (k >= 60), json.loads(process.stdout.readline())["u"]
            for _ in range(draft["downsample"]):
                tank.step(u)
    assert [np.mean(readings[30:60]), np.mean(readings[-50:])] == pytest.approx([0.6, 0.6], abs=0.02)
    assert process.returncode == 0 and len(drsls.Loop.load(tmp_path / "loop.json").log()) == 160
    arguments = ["validate", tmp_path / "problem.toml", tmp_path / "loop.json", "--runs", 2, "--out", tmp_path]
    code, check = run_json(capsys, *arguments)
    assert (code, check["source"]) == (0, "drawn") and check["cost"] < check["hold_cost"]
    assert (tmp_path / "validation.png").exists()


def test_a_saved_loop_runs_on_numpy_and_highspy_alone():
    done = subprocess.run([sys.executable, "-c", BARE, "run", SAVED], input=b'{"x": [0.5]}\n', capture_output=True)
    assert json.loads(done.stdout)["u"] == pytest.approx(drsls.Loop.load(SAVED).step([0.5]))


def test_each_malformed_line_gets_an_error_and_the_loop_goes_on(monkeypatch, capsys):
    bad = [b"", b"{", b"[1]", b'{"y": [1]}', b'{"x": [1, 2]}', b'{"x": ["a"]}', b"\xff\xfe\x00", b"[" * 10**5]
    bad += [b'{"x": [0], "x_ref": [1e999]}', b'{"x": [' + b"1," * 2**20 + b"1]}"]
    lines = [b'{"x": [0.5]}', *bad, b'{"x": [null]}', b'{"x": [0.6]}\r']
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"\n".join(lines))))
    assert main(["run", str(SAVED)]) == 0
    first, *errors, blind, last = map(json.loads, capsys.readouterr().out.splitlines())
    assert [(reply["status"], reply["u"]) for reply in errors] == [("error", first["u"])] * len(bad)
    assert all(reply["message"].startswith(f"line {number}:") for number, reply in enumerate(errors, start=2))
    loop = drsls.Loop.load(SAVED)
    assert [first["u"], blind["u"], last["u"]] == [loop.step([y]).tolist() for y in (0.5, np.nan, 0.6)]
    assert blind["status"] == "fallback"


def test_a_line_can_reset_and_shows_the_alarms(monkeypatch, capsys):
    lines = b'{"reset": true, "x": [0.5], "applied": [0.5], "x_ref": [0.5]}\n{"x": [-40]}'
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(lines)))
    assert main(["run", str(SAVED)]) == 0
    first, second = map(json.loads, capsys.readouterr().out.splitlines())
    assert first["u"] == pytest.approx([0.5], abs=1e-6) and first["alarms"] == []
    assert [(alarm["kind"], alarm["column"]) for alarm in second["alarms"]] == [("rejected", "y")]


def test_save_does_not_overwrite_another_file(tmp_path, capsys):
    (other := tmp_path / "result.json").write_text('{"objective": 1}')
    assert run_json(capsys, "run", SAVED, "--save", other)[0] == 2 and other.read_text() == '{"objective": 1}'


@pytest.mark.parametrize("end", ["SIGHUP", "SIGTERM", "stalled", "full"])
@pytest.mark.slow
def test_however_a_run_ends_it_is_saved(tmp_path, end):
    command = [sys.executable, "-m", "drsls_pyomo", "run", SAVED, "--save", tmp_path / "loop.json"]
    if end == "full":
        with Path("/dev/full").open("w") as full:
            assert subprocess.run(command, input=b'{"x": [0.5]}\n', stdout=full, timeout=60).returncode == 4
    else:
        heard = partial(signal.signal, signal.SIGHUP, signal.SIG_DFL)  # under nohup, it would inherit being deaf to it
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0, preexec_fn=heard
        ) as process:
            process.stdin.write(b'{"x": [0.5]}\n' + b"?\n" * (5000 if end == "stalled" else 0))
            process.stdout.readline()
            time.sleep(0.5 * (end == "stalled"))  # until the pipe is full
            process.send_signal(getattr(signal, end, signal.SIGTERM))
            assert process.wait(60) == 0
    assert len(drsls.Loop.load(tmp_path / "loop.json").log()) == 6 and len(list(tmp_path.iterdir())) == 1
