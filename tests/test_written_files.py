"""What a kill or a full disk leaves of the files that were being written."""

import errno
import json
from pathlib import Path

import pandas as pd
import pytest
from helpers import load_case, oven_log

import drsls_pyomo as drsls
from drsls_pyomo.cli import main


@pytest.fixture(scope="module")
def result():
    return drsls.solve(load_case("paper"), method="saa")


def test_a_kill_between_any_two_renames_finds_every_file_whole(result, tmp_path, monkeypatch):
    result.save(tmp_path)
    names, rename, found = sorted(path.name for path in tmp_path.iterdir()), Path.replace, []

    def looked_at(source, target):
        found.append(sorted(path.name for path in tmp_path.glob("[!.]*")))
        json.loads((tmp_path / "controller.json").read_text())
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", looked_at)
    result.save(tmp_path)
    assert len(found) >= len(names) > 1 and all(own == names for own in found)


def test_a_full_disk_names_the_users_file(result, tmp_path, monkeypatch):
    def full(path, *arguments, **keywords):
        raise OSError(errno.ENOSPC, "No space left on device", str(path))

    monkeypatch.setattr(Path, "write_text", full)
    with pytest.raises(drsls.InputError, match=r"cannot write .*/\w+\.json: No space"):
        result.save(tmp_path)


@pytest.mark.slow
def test_a_plant_test_is_planned_from_a_log_whose_clock_only_counts(tmp_path):
    oven_log().rename_axis("time").to_csv(tmp_path / "log.csv")
    words = ["experiment", tmp_path / "log.csv", "--outputs", "T", "--inputs", "heat", "--size", "heat=5"]
    assert main([*map(str, words), "--out", str(tmp_path / "plan.csv")]) == 0
    assert pd.read_csv(tmp_path / "plan.csv").heat.abs().max() == 5
