"""Signals on their own clocks, and the rules by which `data.step` puts them on one grid."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import drsls_pyomo as drsls

ROLES = {"states": ["y"], "inputs": ["u"], "time": "t"}
LONG = ROLES | {"tag": "tag", "value": "value"}


def long_form(**signals):
    rows = [(name, *reading) for name, readings in signals.items() for reading in readings]
    return pd.DataFrame(rows, columns=["tag", "t", "value"]).sort_values("t", kind="stable")


def test_states_are_interpolated_and_inputs_held_and_averaged():
    log = long_form(y=[(0, 0.0), (8, 4.0), (20, 10.0), (30, 0.0)], u=[(0, 1.0), (15, 3.0), (22, 8.0)])
    data = drsls.read_logs(log, **LONG, step=10)
    assert data.values[:, 0].tolist() == [0, 5, 10, 0] and data.values[:3, 1].tolist() == [1, 2, 7]
    assert any("interpolated" in note and "averaged" in note for note in data.notes)
    with pytest.raises(drsls.InputError, match="set data.step"):
        drsls.read_logs(log, **LONG)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6), st.integers(2, 9))
def test_the_grid_equals_a_second_by_second_reckoning(seed, step):
    rng = np.random.default_rng(seed)
    times = [np.append(0, np.cumsum(rng.integers(3, 7, 60))) for _ in "yu"]
    y, u = (pd.Series(rng.normal(size=61), at) for at in times)
    data = drsls.read_logs(long_form(y=y.items(), u=u.items()), **LONG, step=step)
    count, seconds = min(map(max, times)) // step, range(400)
    held = u.reindex(seconds).ffill().to_numpy()[: count * step].reshape(count, step).mean(axis=1)
    assert np.allclose(data.values[:count], np.column_stack([y.reindex(seconds).interpolate()[::step][:count], held]))


@pytest.mark.parametrize("silent", ["y", "u"])
def test_a_stale_signal_splits_the_run(silent):
    readings = {name: [(t, float(t // 4)) for t in range(100) if name != silent or not 40 < t < 70] for name in "yu"}
    data = drsls.read_logs(long_form(**readings), **LONG, step=1)
    assert data.lengths.tolist() == [41, 30] and any(f"'{silent}'" in note and "stale" in note for note in data.notes)


def test_an_input_logged_on_change_is_not_stale_and_a_lost_one_is():
    y, u = [(t, float(t)) for t in range(100)], [(0, 1), (3, 2), (5, 1), (60, 4), (70, 2)]
    assert drsls.read_logs(long_form(y=y, u=u), **LONG, step=1).lengths.tolist() == [100]
    lost = long_form(y=y, u=[*u, (65, "unavailable")])
    assert drsls.read_logs(lost, **LONG, step=1).lengths.tolist() == [66, 30]


def test_one_set_of_numbers_in_every_arrangement(tmp_path):
    stamps = pd.date_range("2024-03-30 22:00", periods=40, freq="15min", tz="UTC")
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)).round(3), columns=["y", "u"]).assign(t=stamps)
    wide.melt("t", var_name="tag").to_csv(tmp_path / "long.csv", index=False)
    wide[["t", "y"]].to_csv(tmp_path / "y.csv", index=False)
    wide[["t", "u"]].assign(t=stamps.tz_convert("Europe/Berlin")).to_csv(tmp_path / "u.csv", index=False)
    for source, keys in ((wide, ROLES), (tmp_path / "long.csv", LONG), (str(tmp_path / "?.csv"), ROLES)):
        for step in (None, "15min", 900):
            data = drsls.read_logs(source, **keys, step=step)
            assert np.array_equal(data.values[:-1], wide[["y", "u"]][:-1]) and data.step == 900
            part = drsls.read_logs(source, **keys, step=step, start="2024-03-30 23:00", end="2024-03-31T01:00+01:00")
            assert part.values[:, 0].tolist() == wide["y"][4:9].tolist()


def test_start_and_end_are_row_numbers_without_a_clock():
    frame = pd.DataFrame({"y": np.arange(1.0, 21), "u": 0.0})
    assert drsls.read_logs(frame, states=["y"], inputs=["u"], start=3, end=5).values[:, 0].tolist() == [3, 4, 5]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"step": 1e-9}, "would make .* rows"),
        ({"step": "soon"}, "data.step must be"),
        ({"step": -1}, "data.step must be"),
        ({"step": 1, "start": 9, "end": 2}, "after data.end"),
        ({"step": 1, "start": 500}, "between data.start and data.end"),
        ({"step": 1, "inputs": ["v"]}, "no column 'v'"),
        ({"value": None}, "go together"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(drsls.InputError, match=message):
        drsls.read_logs(long_form(y=[(t, t) for t in range(20)], u=[(0, 1), (7, 2)]), **LONG | keys)
