"""Logs as people and instruments save them: the same numbers, or an error that names the cause."""

import numpy as np
import pandas as pd
import pytest

import drsls_pyomo as drsls

ROWS = 30
VALUES = np.column_stack(
    [
        np.random.default_rng(0).normal(20, 3, ROWS).round(3),
        np.linspace(-2e-5, 3e-5, ROWS).round(8),
        np.arange(ROWS) % 2,
    ]
)
COLUMNS = {"states": ["Température", "level"], "inputs": ["pump"], "time": "t"}
STAMPS = pd.date_range("2024-03-01 20:00", periods=ROWS, freq="h")


def lines(separator=",", header=("t", "Température", "level", "pump"), times=range(ROWS), cell=str):
    rows = [[str(t), *(cell(float(value)) for value in row)] for t, row in zip(times, VALUES, strict=True)]
    return [separator.join(row) for row in ([header] if header else []) + rows]


def text(rows, end="\n"):
    return end.join(rows) + end


def read(tmp_path, content, **options):
    (path := tmp_path / "log.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return drsls.read_logs(path, **COLUMNS | options)


def comma(value):
    return f"{value:.6E}".replace(".", ",")


BODY = lines()[1:]
SAME = {
    "plain": text(lines()),
    "no final line end": "\n".join(lines()),
    "titles and comments": text(["Rig 4, bay 2", "Rate,10", '# it\'s "raw", 1, 2, 3, 4, 5', "", *lines()]),
    "long preamble": text([f"# setting {i} = {i}" for i in range(300)] + lines()),
    "commented header": text(["# " + lines()[0], *BODY]),
    "comment below the header": text([lines()[0], "# a, b, c, d", *BODY]),
    "comment and footer in the data": text([*lines()[:9], "# door opened, 1, 2, 3, 4, 5", *lines()[9:], "End of log"]),
    "header wrapped between names": text(["t,Température,", "level,pump", *BODY]),
    "header wrapped inside a name": text(["t,Température", "(°C),level,pump", *BODY]),
    "header with a quoted break": text(['t,"Température', '(°C)",level,pump', *BODY]),
    "row of units": text([lines()[0], "s,°C,m,", *BODY]),
    "repeated header": text([*lines()[:12], lines()[0], *lines()[12:]]),
    "units and spaces in names": text(lines(header=("t (s)", " température [°C] ", " Level (m)", "pump "))),
    "semicolons": text(lines(";")),
    "separator declared": text(["sep=;", *lines(";")]),
    "tabs": text(lines("\t")),
    "runs of spaces": text(["  " + line for line in lines("   ")]),
    "runs of spaces and units": text(lines(" ", header=("t (s)", "Température (°C)", "level", "pump"))),
    "runs of spaces and timestamps": text(lines("  ", times=STAMPS)),
    "trailing separator": text([line + "," for line in lines()]),
    "trailing separator in rows only": text([lines()[0], *(line + "," for line in BODY)]),
    "decimal commas": text(lines(";", cell=lambda value: f"{value:.8f}".replace(".", ","))),
    "decimal commas with exponents": text(lines("\t", cell=comma)),
    "decimal commas in quotes": text(lines(cell=lambda value: f'"{comma(value)}"')),
    "decimal commas and spaces": text(lines("  ", cell=comma)),
    "UTF-8 with a mark": text(lines()).encode("utf-8-sig"),
    "UTF-16": text(lines("\t"), "\r\n").encode("utf-16"),
    "UTF-16 without a mark": text(lines()).encode("utf-16-be"),
    "Latin-1": text(lines()).encode("latin-1"),
    "CR CR LF": text(lines(), "\r\r\n"),
    "CR": text(lines(), "\r"),
    "True and False": text([lines()[0], *(line[:-3] + ["False", "TRUE"][k % 2] for k, line in enumerate(BODY))]),
    "jitter": text(lines(times=np.arange(ROWS) + 0.08 * np.sin(np.arange(ROWS)))),
    "epoch": text(lines(times=1_700_000_000_000 + 250 * np.arange(ROWS))),
    "ISO timestamps": text(lines(times=STAMPS)),
    "a change of UTC offset": text(
        lines(times=pd.date_range("2024-03-30 20:00", periods=ROWS, freq="h", tz="Europe/Berlin"))
    ),
    "day-first dates": text(lines(times=STAMPS.strftime("%d/%m/%Y %H:%M"))),
    "month-first dates": text(lines(times=STAMPS.strftime("%m/%d/%Y %I:%M %p"))),
    "a clock past midnight": text(lines(times=STAMPS.strftime("%H:%M:%S"))),
    "shuffled": text([lines()[0], *np.random.default_rng(0).permutation(BODY)]),
    "newest first": text([lines()[0], *reversed(BODY)]),
    "a repeated row": text([*lines()[:8], *lines()[7:]]),
    "empty rows": text([*lines()[:8], "", ",,,", *lines()[8:], ""]),
    "an unused text column": text([lines()[0] + ",note", *(line + ',"ok; a, b"' for line in BODY)]),
}


@pytest.mark.parametrize("form", SAME)
def test_same_numbers_as_from_a_clean_file(tmp_path, form):
    log = read(tmp_path, SAME[form])
    assert np.allclose(log.values, VALUES, rtol=1e-12, atol=0) and log.starts.tolist() == [0, ROWS]


def test_no_header(tmp_path):
    log = read(tmp_path, text(BODY), states=[2, 3], inputs=[4], time=1)
    assert np.allclose(log.values, VALUES) and log.columns == ("x1", "x2", "u1")


def test_workbooks_and_frames(tmp_path):
    frame = pd.DataFrame(VALUES, columns=["Température", "level", "pump"], index=STAMPS.rename("t")).astype(
        {"pump": bool}
    )
    with pd.ExcelWriter(path := tmp_path / "log.xlsx") as book:
        pd.DataFrame({"about": ["a test"]}).to_excel(book, sheet_name="notes", index=False)
        frame.to_excel(book, sheet_name="data", startrow=2, startcol=1)
    for source in (path, frame):
        assert np.allclose(drsls.read_logs(source, **COLUMNS).values, VALUES, rtol=1e-12, atol=0)
    with pd.ExcelWriter(path, mode="a") as book:
        frame[:9].to_excel(book, sheet_name="more")
    with pytest.raises(drsls.InputError, match="data.sheet"):
        drsls.read_logs(path, **COLUMNS)
    assert len(drsls.read_logs(path, **COLUMNS, sheet="more").values) == 9


def changed(row, new):
    return text([lines()[0], *BODY[:row], *new, *BODY[row + 1 :]])


@pytest.mark.parametrize(
    ("content", "options", "lengths", "note"),
    [
        (changed(10, []), {}, [10, 19], "gap(s) in time split a run; the usual step is 1 (line 12)"),
        (changed(10, ["10,,0.1,1"]), {}, [10, 19], "missing value split or shorten a run (line 12)"),
        (changed(10, ["10,#N/A,0.1,1"]), {}, [10, 19], "missing value"),
        (changed(10, ["10,20,0.1,"]), {}, [11, 19], "missing value"),
        (changed(10, ["10,0.1,1"]), {}, [10, 19], "missing value"),
        (changed(10, [",20,0.1,1"]), {}, [10, 19], "lack their run or time"),
        (changed(10, ["10,20,0.1,1", "10,21,0.1,1"]), {}, [10, 19], "share a time but differ"),
        (changed(10, [""]), {"time": None}, [10, 19], "after empty rows split a run"),
        (text(lines(times=[k % 10 for k in range(ROWS)])), {}, [10, 10, 10], "restart(s) of the clock"),
        (text(lines(times=[k % 15 + k / 500 for k in range(ROWS)])), {}, [15, 15], "restart(s) of the clock"),
    ],
)
def test_breaks_split_a_run_and_are_reported(tmp_path, content, options, lengths, note):
    log = read(tmp_path, content, **options)
    assert log.lengths.tolist() == lengths and any(note in line for line in log.notes)
    assert np.allclose(log.values[-10:], VALUES[-10:])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        (lines()[0], {}, "has no data"),
        (text(lines()), {"states": ["levl"]}, "no column 'levl'. Did you mean 'level'"),
        (text(lines()), {"states": [9]}, "no column 9"),
        (text(lines()), {"states": ["level", 3]}, "used twice"),
        (text(lines(header=("t", "Température", "level", "level"))), {}, "fits columns 3 and 4"),
        (text(lines(header=("t", "T (K)", "level", "pump"))), {"states": ["T (°C)"]}, "no column"),
        (changed(0, ["0,warm,0.1,1"]), {}, "line 2, column 'Température': 'warm'"),
        (changed(0, ["0,warm,cold,1"]), {}, "line 2, column 'Température': 'warm'"),
        (changed(10, ["10,inf,0.1,1"]), {}, "line 12, column 'Température'"),
        (changed(10, ["ten,20,0.1,1"]), {}, "line 12, column 't'"),
        (changed(10, ["10,20,5,0.1,1"]), {}, "line 12: the row has more than the 4 fields"),
        (changed(10, ['10,"20,0.1,1']), {}, "quote"),
        (text(lines("\t", cell=lambda value: "1,234")), {}, "data.decimal"),
        (text(lines(times=[k // 3 for k in range(ROWS)])), {}, "data.run"),
        (text([lines()[0], *(line[:-3] for line in BODY)]), {}, "'pump' has no values"),
        (b"\x00\x01\x02\xff" * 50 + b"x", {}, "data.encoding|no data"),
    ],
)
def test_errors_name_the_cause(tmp_path, content, options, message):
    with pytest.raises(drsls.InputError, match=f"log.csv.*({message})"):
        read(tmp_path, content, **options)


def test_keys_settle_what_the_file_leaves_open(tmp_path):
    content = text(lines("\t", cell=lambda value: "1,234"))
    assert [read(tmp_path, content, decimal=mark).values[0, 0] for mark in ",."] == [1.234, 1234]
    content = text(lines(":", header=("t", "温度", "level", "pump"))).encode("gbk")
    assert np.allclose(
        read(tmp_path, content, states=["温度", "level"], separator=":", encoding="gbk", header=1).values, VALUES
    )
    assert len(read(tmp_path, text(lines(times=STAMPS.strftime("%y%m%d_%H"))), time_format="%y%m%d_%H").runs) == 1


@pytest.mark.parametrize("separator", [",", ";"])
def test_faults_deep_in_a_long_file(tmp_path, separator):
    mark = {",": ".", ";": ","}[separator]
    rows = [separator.join([str(k), f"1{mark}25", f"2{mark}125", "1"]) for k in range(300_000)]
    rows[290_000] = separator.join(["290000", "n/a", "3", "1"])
    log = read(tmp_path, text([lines(separator)[0], *rows]))
    assert log.lengths.tolist() == [290_000, 9_999] and (log.values == [1.25, 2.125, 1]).all()
    for wide in (200_000, 2**17, 2**18):  # pandas reads in pieces, and does not check a piece's first row
        with pytest.raises(drsls.InputError, match=f"line {wide + 2}: the row has more"):
            read(tmp_path, text([lines(separator)[0], *rows[:wide], rows[wide] + f"{separator}7", *rows[wide + 1 :]]))


def test_runs_by_label_and_by_file(tmp_path):
    rows = ["run,t,x,u", *(f"{run},{k},{k + j},1" for k in range(3) for j, run in enumerate(["1.1", "1.10", "NA"]))]
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text(text(rows))
    log = drsls.read_logs([tmp_path / "*.csv", tmp_path / "a.csv"], states=["x"], inputs=["u"], run="run", time="t")
    assert log.runs.tolist() == list(range(6)) and log.values[:9, 0].tolist() == [0, 1, 2, 1, 2, 3, 2, 3, 4]
    (tmp_path / "b.csv").write_text(text(rows).replace(",1,", ",10,").replace(",2,", ",20,"))
    with pytest.raises(drsls.InputError, match="sampled every"):
        drsls.read_logs(tmp_path / "*.csv", states=["x"], inputs=["u"], run="run", time="t")


def test_downsampling_keeps_states_and_averages_inputs():
    frame = pd.DataFrame({"t": [*range(8), *range(20, 24)], "x": np.arange(12.0), "u": np.arange(12.0) ** 2})
    log = drsls.read_logs(frame, states=["x"], inputs=["u"], time="t", downsample=3)
    assert np.allclose(log.values, [[0, 5 / 3], [3, 50 / 3], [6, np.nan], [8, 245 / 3], [11, np.nan]], equal_nan=True)
    assert log.starts.tolist() == [0, 3, 5]


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (path := tmp_path / "big.csv").open("wb") as stream:
        stream.truncate(2**30 + 1)
    with pytest.raises(drsls.InputError, match="limit of 1 GiB"):
        drsls.read_logs(path, **COLUMNS)
