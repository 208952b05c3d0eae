"""Simulated logs of the kinds that mislead a reader: each is read right, or draws a question or a true refusal."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from drawn_logs import draw_log, response, staircase, under_pi
from helpers import run_json
from scipy.io import savemat

import drsls_pyomo as drsls
from drsls_pyomo.spec.drafting.pace import Pace

ROWS, RNG = 400, np.random.default_rng(0)
K = np.arange(ROWS)
U = staircase(RNG, ROWS, 16, [10, 30, 55, 80])
Y = (20 + response(RNG, U, 0.85, 0.05) / 2).round(3)
STAMPS = pd.date_range("2030-02-01", periods=ROWS, freq="1min")
PLAIN = pd.DataFrame({"t": K, "y": Y, "u": U})


@pytest.fixture
def init(tmp_path, capsys):
    """The reply to `drsls init` on files by name, each a frame, a text or bytes."""

    def run(files, *options):
        files = files if isinstance(files, dict) else {"log.csv": files}
        for name, content in files.items():
            content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return run_json(capsys, "init", *(tmp_path / name for name in files), "--out", tmp_path, "--force", *options)[1]

    run.data = lambda: drsls.load_problem(tmp_path / "problem.toml").trajectories
    return run


def roles(reply):
    return reply.get("message") or (reply["states"], reply["inputs"])


def long_form(times=STAMPS, **signals):
    wide = pd.DataFrame({"time": times, **(signals or {"y": Y, "u": U})})
    return wide.set_index("time").stack().rename_axis(["time", "what"]).rename("value").reset_index().dropna()


def mat(**variables):
    savemat(stream := io.BytesIO(), variables, do_compression=True)
    return stream.getvalue()


@pytest.mark.slow
def test_no_drawn_log_is_drafted_wrongly(init, monkeypatch):
    monkeypatch.setattr(
        "drsls_pyomo.spec.drafting.draft.choose_pace", lambda *_: Pace(1, 10)
    )  # the pace is not at issue
    replies = [(log := draw_log(seed), init(log.frame, "--horizon", 10, "--downsample", 1)) for seed in range(80)]
    for log, reply in replies:
        if reply["status"] == "ok":
            assert (*roles(reply), reply["disturbances"]) == (log.states, log.inputs, []), log.kind
            assert reply["time"] in log.clocks or log.frame[reply["time"]].is_monotonic_increasing
        else:
            assert all(repr(name) in reply["message"] for name in [*log.states, *log.inputs])
    assert sum(reply["status"] == "ok" for _, reply in replies) >= 56


def test_names_with_line_breaks(init):
    assert roles(init(PLAIN.set_axis(["t", "Oven\n(C)", "Heat\n(%)"], axis=1))) == (["Oven (C)"], ["Heat (%)"])


@pytest.mark.parametrize("labels", [{"y": "degC", "u": ""}, {"y": "plc", "u": "plc", "z": "by hand"}])
@pytest.mark.slow
def test_the_tag_is_the_column_that_tells_the_rows_apart(init, labels):
    rare = {"z": np.where(K % 5, np.nan, response(RNG, U) / 9)} if "z" in labels else {}
    log = long_form(y=Y, u=U, **rare)
    log.insert(1, "other", log["what"].map(labels))
    reply = init(log)
    assert (reply["tag"], reply["states"][0], reply["inputs"], reply["step"]) == ("what", "y", ["u"], 60)


@pytest.mark.slow
def test_two_sensors_under_one_tag(init):
    spare = long_form(STAMPS[::4] + pd.Timedelta("20s"), y=Y[::4] + 5).assign(origin="spare")
    log = pd.concat([long_form().assign(origin="main"), spare]).sort_values("time", kind="stable")
    assert "'origin'" in roles(init(log))
    assert roles(init(log, "--keep", "origin=main")) == (["y"], ["u"])
    assert init.data().values[:, 0] == pytest.approx(Y)


@pytest.mark.slow
def test_a_flag_in_long_form_is_noted_and_can_be_honoured(init):
    log = long_form().assign(good=1)
    log.loc[(log["what"] == "y") & log["time"].isin(STAMPS[100:120]), ["value", "good"]] = 0
    assert init(log)["tag"] == "what" and any("'good'" in note for note in init.data().notes)
    init(log, "--keep", "good=1")
    assert init.data().values[:, 0].min() > 20


@pytest.mark.slow
def test_an_uneven_clock_under_any_name_shows_a_pause(init):
    reply = init(
        PLAIN.assign(t=RNG.choice([0.3, 0.5, 1.0], ROWS).cumsum() + 200 * (K > 200)).rename(columns={"t": "a"})
    )
    assert (reply["time"], *roles(reply)) == ("a", ["y"], ["u"]) and len(init.data().lengths) == 2


def test_counters_and_a_wall_clock_that_goes_back(init):
    elapsed = 900 + RNG.choice([10, 20, 30], ROWS).cumsum()
    wall = STAMPS[0] + pd.to_timedelta(elapsed - 3600 * (K > 250), "s")
    reply = init(
        pd.DataFrame({"Wall": wall, "Lap": 7 + K // 150, "Stage": K // 16 % 4, "a": U, "b": Y, "Elapsed": elapsed})
    )
    assert (reply["time"], *roles(reply)) == ("Elapsed", ["b"], ["a"])


def test_a_set_point_is_no_input(init):
    wanted = staircase(RNG, 900, 50)
    level, volts = under_pi(RNG, wanted)
    assert roles(init(pd.DataFrame({"a": level, "b": 3 * volts + 5, "c": wanted}))) == (["a"], ["b"])


def test_an_idle_probe_is_no_input(init):
    assert roles(init(pd.DataFrame({"t": K, "A": U, "B": Y, "C": RNG.normal(size=ROWS)}))) == (["B"], ["A"])


def test_under_plain_feedback_it_asks(init):
    level = 500 + 100 * response(RNG, staircase(RNG, 1500, 25))
    assert "--states" in roles(init(pd.DataFrame({"a": level.round(), "b": np.clip(level / 90 - 5, 0.1, 1).round(2)})))


@pytest.mark.parametrize(
    ("times", "step"),
    [([f"{t:.2E}" for t in 0.00025 * (K - 100)], 0.00025), (STAMPS[0] + pd.to_timedelta(K // 2, "s"), 0.5)],
)
@pytest.mark.slow
def test_a_rounded_clock_loses_no_row(init, times, step):
    init(PLAIN.assign(t=times))
    assert init.data().step == pytest.approx(step) and init.data().values[:, 0] == pytest.approx(Y)


def lvm(rows, x0=(0, 0), dx=(0.5, 0.5), columns="No", names="X_Value\ty\tu", stamp="10:00:00", top=True):
    head = f"LabVIEW Measurement\t\nSeparator\tTab\nX_Columns\t{columns}\n***End_of_Header***\n\n" * top
    head += f"Channels\t2\nDate\t2030/01/01\t2030/01/01\nTime\t{stamp}\t{stamp}\nX0\t{x0[0]}\t{x0[1]}\n"
    head += f"Delta_X\t{dx[0]}\t{dx[1]}\n***End_of_Header***\n{names}\tComment\n"
    return head + "".join("\t".join(map(str, row)) + "\n" for row in rows)


BODY = [("", y, u) for y, u in zip(Y, U, strict=True)]
SPECIAL = [("***Start_Special***",), ("", 777, 888), ("***End_Special***",)]
LABVIEW = {
    "a late start": (lvm(BODY, (3.8e9, 3.8e9), (0.025, 0.025)), 0.025, [ROWS]),
    "a dropout": (lvm(BODY[:200] + [("", "NaN", "NaN")] * 9 + BODY[200:]), 0.5, [200, 200]),
    "a special block": (lvm(BODY[:50] + SPECIAL + BODY[50:]), 0.5, [ROWS]),
    "segments": (lvm(BODY[:200]) + lvm(BODY[200:], stamp="10:01:40", top=False), 0.5, [ROWS]),
    "several X columns": (
        lvm(zip(K / 2, Y, K / 2, U, strict=True), columns="Multi", names="X_Value\ty\tX_Value\tu"),
        0.5,
        [ROWS],
    ),
    "escapes": (lvm(BODY, names="X_Value\ty\\2C top\tu"), 0.5, [ROWS]),
}


@pytest.mark.parametrize("case", LABVIEW)
@pytest.mark.slow
def test_labview(init, case):
    text, step, lengths = LABVIEW[case]
    assert roles(init({"log.lvm": text}, "--downsample", 1)) == (["y, top" if case == "escapes" else "y"], ["u"])
    data = init.data()
    assert data.step == pytest.approx(step, rel=1e-4) and list(data.lengths) == lengths
    assert data.values[:, 0] == pytest.approx(Y)


@pytest.mark.parametrize(("clock", "rows"), [({"dx": (0.5, 2.5)}, K // 5), ({"x0": (0, -1.5)}, K + 3)])
def test_each_labview_channel_has_its_own_clock(tmp_path, clock, rows):
    (tmp_path / "log.lvm").write_text(lvm(BODY, **clock))
    data = drsls.read_logs(tmp_path / "log.lvm", time="X_Value", states=["y"], inputs=["u"], step=0.5)
    assert data.values[:300] == pytest.approx(np.column_stack([Y[:300], U[rows[:300]]]))


AUTUMN = pd.date_range("2024-10-27", periods=ROWS, freq="5min", tz="Europe/Berlin")


def test_a_start_is_in_the_zone_of_its_own_moment(tmp_path):
    PLAIN.assign(t=AUTUMN).to_csv(tmp_path / "log.csv", index=False)
    data = drsls.read_logs(tmp_path / "log.csv", time="t", states=["y"], inputs=["u"], start="2024-10-27 12:00")
    assert data.values[:, 0] == pytest.approx(Y[13 * 12 :])


@pytest.mark.slow
def test_a_repeated_hour_splits_a_long_log(init):
    init(long_form(AUTUMN.tz_localize(None)), "--downsample", 1)
    assert list(init.data().lengths) == [36, ROWS - 36]


def test_a_zone_is_not_joined_with_none(init):
    june = AUTUMN - pd.Timedelta("120D")
    files = {"y.csv": pd.DataFrame({"t": june, "y": Y}), "u.csv": pd.DataFrame({"t": june.tz_localize(None), "u": U})}
    assert "UTC+2" in roles(init(files))


def twice_in_a_zip():
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive, warnings.catch_warnings(action="ignore"):
        for part in (PLAIN[:200], PLAIN[200:]):
            archive.writestr("log.csv", part.to_csv(index=False))
    return stream.getvalue()


TEXT = PLAIN.to_csv(index=False).encode()
CELLS = np.empty(2, dtype=object)
CELLS[:] = [Y, Y + 1]
REFUSED = {
    "log.mat": (mat(y=CELLS, y_1=Y + 2, u=U), "'y_1'"),
    "log.zip": (twice_in_a_zip(), "two files named"),
    "log.csv.bz2": (bz2.compress(TEXT) + bz2.compress(TEXT)[:-30], "damaged"),
    "log.csv.xz": (lzma.compress(TEXT) + b"!" + lzma.compress(TEXT)[1:], "damaged"),
    "log.csv.gz": (gzip.compress(TEXT)[:-200], "cut-off"),
    "~$log.xlsx": (b"\x05Excel".ljust(55) + bytes(110), "Excel"),
    "log.csv": (PLAIN[12:17].assign(u=[0, 0, 1, 1, 1]), "too short"),
    "big.mat": (mat(y=np.zeros(2**27 + 9, dtype=np.uint8)), "size limit"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_gives_the_true_cause(init, name):
    assert REFUSED[name][1] in roles(init({name: REFUSED[name][0]}))


@pytest.mark.slow
def test_no_input_is_hidden_for_its_name(init):
    assert roles(init(PLAIN.rename(columns={"u": "burner_mode"}))) == (["y"], ["burner_mode"])
    changes = PLAIN[np.diff(U, prepend=0) != 0]
    assert roles(
        init({"vat.csv": PLAIN[["t", "y"]], "sp.csv": changes[["t", "u"]].set_axis(["t", "setpoint"], axis=1)})
    ) == (["y"], ["setpoint"])


def test_a_signal_logged_on_change_is_held_though_some_values_repeat(init):
    is_logged = (np.diff(U, prepend=0) != 0) | (K % 90 == 0) | (K[-1] == K)
    assert roles(init(long_form(y=Y, u=np.where(is_logged, U, np.nan)), "--downsample", 1)) == (["y"], ["u"])
    assert init.data().values[:, 1] == pytest.approx(U)


def test_files_with_the_same_header_go_by_their_names(init):
    yard, when = 5 * np.sin(K / 25), {"when": STAMPS}
    files = {
        "barn.csv": pd.DataFrame(when | {"celsius": Y + response(RNG, yard, 0.85) / 2}),
        "yard.csv": pd.DataFrame(when | {"celsius": yard})[::3],
        "relay.csv": pd.DataFrame(when | {"heater": U})[np.diff(U, prepend=0) != 0],
    }
    assert roles(init(files)) == (["barn"], ["heater"])


def workbook(rows, stray=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if stray:
        book.active[stray] = 1
    book.save(stream := io.BytesIO())
    return {"log.xlsx": stream.getvalue()}


def test_cells_beside_a_table(init):
    rows = [["t", "y", "u"], *([*row, None, None, row[1] ** 0.5] for row in PLAIN.to_numpy().tolist())]
    assert roles(init(workbook(rows))) == (["y"], ["u"])
    assert "ZZ900000" in roles(init(workbook(rows, "ZZ900000")))


@pytest.mark.slow
def test_matlab(init):
    named = "--states", "y", "--inputs", "u"
    assert roles(init({"log.mat": mat(y=Y, u=U, P=np.eye(50), rig={"y": Y + 9})}, *named)) == (["y"], ["u"])
    assert init.data().values[:, 0] == pytest.approx(Y)
    init({"log.mat": mat(y=Y, u=U, t=739000 + K / 1440)}, *named, "--time", "t", "--step", "1min")
    assert init.data().values[:, 0] == pytest.approx(Y, abs=1e-3)


def test_parquet_with_a_named_index_and_lists(init):
    reply = init(
        {"log.parquet": PLAIN[["y", "u"]].assign(more=[[1, 2]] * ROWS).rename_axis("t").to_parquet()}, "--time", "t"
    )
    assert (reply["time"], *roles(reply)) == ("t", ["y"], ["u"])


def test_it_says_what_it_tracks_and_keeps_every_digit(init, tmp_path):
    log = PLAIN.assign(u=U + 1e10, z=response(RNG, U, 0.6, 0.3))
    assert any("track ['z']" in choice for choice in init(log, "--states", "z", "y", "--inputs", "u")["choices"])
    limits = drsls.load_problem(tmp_path / "problem.toml").lowered.actuator_limits
    assert (limits.lower[0], limits.upper[0]) == (1e10 + 10, 1e10 + 80)
