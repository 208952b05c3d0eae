"""Binary files, archives, instruments' exports and odd clocks: the same numbers, or a named refusal."""

import bz2
import datetime
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

import drsls_pyomo as drsls
from drsls_pyomo.data import archives

ROWS = 30
Y, U = np.random.default_rng(0).normal(size=(2, ROWS)).round(3)
TIMES = np.arange(ROWS) / 4
FRAME = pd.DataFrame({"t": TIMES, "y": Y, "u": U})
CSV = FRAME.to_csv(index=False).encode()


def mat(variables, **options):
    savemat(stream := io.BytesIO(), variables, **options)
    return stream.getvalue()


def zipped(**files):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name.replace("_", "."), content)
    return stream.getvalue()


def rows(pattern):
    return "".join(pattern.format(k=k, t=TIMES[k], y=Y[k], u=U[k]) + "\r\n" for k in range(ROWS))


def labview(row, decimal="."):
    head = f"LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDecimal_Separator\t{decimal}\n"
    segment = "***End_of_Header***\n\nChannels\t2\nX0\t0.0\t0.0\nDelta_X\t0.25\t0.25\n***End_of_Header***\n"
    return head + (segment + "X_Value\ty\tu\tComment\n" + rows(row)).replace(".", decimal)


def read(tmp_path, name, content, columns=("t", "y", "u"), **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return drsls.read_logs(tmp_path / name, time=columns[0], states=[columns[1]], inputs=[columns[2]], **options)


SCOPE = ("Time", "CH1", "CH2")
SAME = {
    "log.csv.gz": (gzip.compress(CSV),),
    "log.csv.bz2": (bz2.compress(CSV),),
    "log.csv.xz": (lzma.compress(CSV),),
    "log.zip": (zipped(log_csv=CSV, README_md="# Rig 4"),),
    "signals.zip": (zipped(y_csv=FRAME[["t", "y"]].to_csv(index=False), u_csv=FRAME[["t", "u"]].to_csv(index=False)),),
    "rows.mat": (mat({"t": TIMES, "y": Y, "u": U, "Ts": 0.25, "rig": "four"}),),
    "columns.mat": (mat({"t": TIMES, "y": Y, "u": U}, oned_as="column", do_compression=True),),
    "level4.mat": (mat({"t": TIMES, "y": Y, "u": U}, format="4"),),
    "struct.mat": (mat({"log": {"t": TIMES, "y": Y, "u": U}}), ("t", "log.y", "u")),
    "matrix.mat": (mat({"data": FRAME.to_numpy()}), (1, "data_2", 3)),
    "lying.mat": (mat({"data": FRAME.to_numpy().T}), (1, 2, 3)),
    "log.parquet": (FRAME.set_index("t").to_parquet(),),
    "log.lvm": (labview("{t}\t{y}\t{u}"), ("X_Value", "y", "u")),
    "comma.lvm": (labview("{t}\t{y}\t{u}", ","), ("X_Value", "y", "u")),
    "no-x.lvm": (labview("\t{y}\t{u}"), ("X_Value", "y", "u")),
    "rigol.csv": ("X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1e-1,2.5e-1\n" + rows("{k},{y},{u},"), SCOPE),
    "moved.csv": ("CH2,Start,X,Increment,CH1\nVolt,0,Sequence,0.25,Volt\n" + rows("{u},,{k},,{y}"), SCOPE),
    "lookalike.csv": ("t,x,start,increment\n" + rows("{t},{y},{u},1"), ("t", "x", "start")),
    "keysight.csv": ("x-axis,1,2\nsecond,Volt,Volt\n" + rows("{t:+E},{y:+E},{u:+E}"), SCOPE),
    "siglent.csv": ("Record Length,Analog:30\nSource,CH1,CH2\nSecond,Volt,Volt\n" + rows("{t},{y},{u}"), SCOPE),
    "tektronix.csv": ("Model,MSO54\nSample Interval,0.25\n\nTIME,CH1,CH2\n" + rows("{t:e},{y},{u}"), SCOPE),
    "totals.csv": (CSV + f"Total,{Y.sum()},{U.sum()}\n".encode(),),
}


@pytest.mark.parametrize("name", SAME)
def test_same_numbers_as_from_a_plain_file(tmp_path, name):
    data = read(tmp_path, name, *SAME[name])
    assert np.allclose(data.values, FRAME[["y", "u"]]) and (data.lengths.tolist(), data.step) == ([ROWS], 0.25)


def test_an_oscilloscope_that_writes_a_file_for_each_channel(tmp_path):
    for name, column in (("CH1", "{y}"), ("CH2", "{u}")):
        (tmp_path / f"{name}.CSV").write_text("Record Length,3.0e+01" + rows(",,,{t}," + column + ",")[1:])
    data = drsls.read_logs(str(tmp_path / "*.CSV"), states=["CH1"], inputs=["CH2"], time=1)
    assert np.allclose(data.values, FRAME[["y", "u"]])


def stamps(start, step, form, zone=None):
    return pd.date_range(start, periods=ROWS, freq=step, tz=zone).strftime(form)


@pytest.mark.parametrize(
    ("times", "options", "step"),
    [
        (stamps("2024-01-01 23:55", "20s", "%H%M%S"), {"time_format": "%H%M%S"}, 20),
        (stamps("2024-01-01 23:55", "20s", "%H:%M:%S"), {"time_format": "%H:%M:%S"}, 20),
        (stamps("2024-03-31 00:00", "10min", "%Y-%m-%d %H:%M:%S %Z", "Europe/Berlin"), {}, 600),
        (stamps("2024-10-27 00:30", "10min", "%d.%m.%Y %H:%M %Z", "Europe/Berlin"), {}, 600),
        (stamps("2024-01-01 23:59:57", "250ms", "%H:%M:%S:%f").str[:-3], {}, 0.25),
        (stamps("2024-03-30 23:30", "10min", "%Y%m%d%H%M%S"), {}, 600),
    ],
)
def test_odd_clocks_give_one_unbroken_run(tmp_path, times, options, step):
    data = read(tmp_path, "log.csv", FRAME.assign(t=times).to_csv(index=False), **options)
    assert np.allclose(data.values, FRAME[["y", "u"]]) and (data.lengths.tolist(), data.step) == ([ROWS], step)


@pytest.mark.parametrize("shown", ["[h]:mm:ss", "hh:mm:ss"])
def test_excel_durations_past_a_day(tmp_path, shown):
    sheet = (book := openpyxl.Workbook()).active
    sheet.append(["t", "y", "u"])
    for k in range(ROWS):
        sheet.append([datetime.timedelta(hours=2 * k), Y[k], U[k]])
        sheet.cell(k + 2, 1).number_format = shown
    book.save(stream := io.BytesIO())
    data = read(tmp_path, "log.xlsx", stream.getvalue())
    assert (data.lengths.tolist(), data.step) == ([ROWS], 7200)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"MATLAB 7.3 MAT-file" + bytes(200), "-v7"),
        (b"\x89HDF\r\n" + bytes(200), "HDF5.*export CSV"),
        (b"TDSm" + bytes(200), "TDMS.*lvm"),
        (b'{"y": [1, 2]}', "JSON"),
        (gzip.compress(CSV)[:-30], "cut-off"),
        (zipped(log_csv=CSV)[:-30], "damaged"),
        (mat({"y": Y})[:-30], "not a readable MATLAB"),
        (bytes(range(256)), "binary format"),
    ],
    ids=range(8),
)
def test_what_is_not_read_is_named(tmp_path, content, message):
    with pytest.raises(drsls.InputError, match=message):
        read(tmp_path, "log.dat", content)


@pytest.mark.parametrize("name", ["log.csv.gz", "log.csv.xz", "log.zip", "columns.mat", "log.parquet"])
def test_what_unpacks_past_the_size_limit_is_refused(tmp_path, monkeypatch, name):
    text, zeros = b"t,y,u\n" + b"0,0,0\n" * 50_000, pd.DataFrame(np.zeros((50_000, 3)), columns=["t", "y", "u"])
    packed = {
        "log.csv.gz": gzip.compress(text),
        "log.csv.xz": lzma.compress(text),
        "log.zip": zipped(log_csv=text),
        "columns.mat": mat({"y": zeros.to_numpy()}, do_compression=True),
        "log.parquet": zeros.to_parquet(),
    }
    monkeypatch.setattr(archives, "MAX_BYTES", 100_000)
    with pytest.raises(drsls.InputError, match="unpacked.*size limit"):
        read(tmp_path, name, packed[name])


def test_parquet_without_its_extra_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(drsls.InputError, match="pip install pyarrow"):
        read(tmp_path, "log.parquet", *SAME["log.parquet"])


@pytest.mark.parametrize("name", ["rigol.csv", "keysight.csv", "siglent.csv"])
@pytest.mark.parametrize("way", ["quoted", "titled", "semicolons"])
def test_an_instruments_export_that_a_spreadsheet_saved_again(tmp_path, name, way):
    lines = SAME[name][0].splitlines()
    saved = {
        "quoted": ['"' + line.replace(",", '","') + '"' for line in lines],
        "titled": ["Bench 2", "", *lines, ",,,,,"[: lines[0].count(",")]],
        "semicolons": [line.replace(",", ";").replace(".", ",") for line in lines],
    }
    data = read(tmp_path, name, "\n".join(saved[way]), SCOPE)
    assert np.allclose(data.values, FRAME[["y", "u"]]) and data.step == 0.25


def test_a_spreadsheets_day_numbers_take_a_step_in_minutes(tmp_path):
    data = read(tmp_path, "log.csv", FRAME.assign(t=45364.5 + np.arange(ROWS) / 1440).to_csv(), step="2min")
    assert np.allclose(data.values[:, 0], Y[::2], atol=1e-5)


def test_a_signals_own_file_with_a_last_separator_or_a_slip_in_its_first_row(tmp_path):
    (tmp_path / "u.csv").write_text(rows("{t};{u};"))
    (tmp_path / "y.csv").write_text(rows("{t};{y}").replace(";", ";about ", 1))
    data = drsls.read_logs(str(tmp_path / "*.csv"), states=["y"], inputs=["u"], step=0.25)
    assert np.allclose(data.values, FRAME[["y", "u"]][1:]) and "taken as the header" in " ".join(data.notes)
