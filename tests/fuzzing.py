"""Damaged input for the parsers that we wrote. Each trial ends in a value or in an InputError, and nothing else.

`python tests/fuzzing.py SECONDS` goes on for that long, under a cap on memory.
"""

import contextlib
import json
import logging
import random
import sys
import tempfile
import time
import traceback
from pathlib import Path

import numpy as np
from helpers import FAULTS, ROOT

import drsls_pyomo as drsls
from drsls_pyomo.cli.run import parse_line
from drsls_pyomo.data import cells
from drsls_pyomo.data.delimited import Format
from drsls_pyomo.spec.drafting.draft import Decided, draft_problem
from drsls_pyomo.spec.drafting.structure import Roles

MEMORY_CAP, SLOW_SECONDS = 3 * 2**30, 10
PIECES = [
    *'",;\t\n\r #%-+.:eE/|\x00',
    "",
    "1e999",
    "nan",
    "٣",
    "²",
    "9" * 40,
    "\n\n",
    "Total",
    " CET",
    "\ufeff",
    "24:00",
]
VALUES = [None, True, -1, 0, 2, 10**400, 1e308, "", "auto", [], [[]], [None], [[1e308]], {}, {"a": 1}, [1, 2], 0.5]
CLOCKS = ["{k}", "12:{k:02}:00", "2024-03-30 23:{k:02}:00+01:00", "30.03.2024 01:{k:02} CET", "202403302330{k:02}"]
CLOCKS += ["3/4/24 1:{k:02} PM", "23:59:{k:02}:250", "1 day, 3:{k:02}:00", "17000000{k:02}000"]
LOGS = sorted(path for path in (FAULTS / "logs").glob("*/*") if path.suffix in (".csv", ".lvm"))


def damaged(text, rng, reach=None):
    for _ in range(rng.choice([1, 1, 2, 5, 20])):
        at = rng.randrange(min(len(text), reach or len(text)) + 1)
        piece = rng.choice([rng.choice(PIECES), rng.choice(PIECES), text[at : at + rng.randrange(60)] * 2])
        text = text[:at] + piece + text[at + rng.choice([0, 0, 1, 3, 30]) :]
    return text


def layout(rng, path):
    path.write_text(damaged(rng.choice(LOGS).read_text("utf-8")[:1500], rng, rng.choice([80, None])), "utf-8")
    keys = rng.choice([{}, {"time": 1}, {"time": 1, "step": 2}])
    data = drsls.read_logs(path, states=[2], inputs=[3 if keys else 1], **keys)
    assert np.isfinite(data.values[data.leads_on]).all()


def draft(rng, path):
    path.write_text(damaged(rng.choice(LOGS).read_text("utf-8")[:2500], rng, rng.choice([80, None])), "utf-8")
    assert draft_problem([str(path)], path.with_suffix(".toml"), Decided(Roles(), Format())).pace.horizon >= 1


def cell(rng, path):
    text = damaged(rng.choice(["1,234.5", "-2.5e-3", "1 000,25", '="12"', "true"]), rng)
    value = cells.number(text, ".")
    with contextlib.suppress(ValueError):
        assert value is None or np.isnan(value) or value == float(text)


def times(rng, path):
    clock = rng.choice(CLOCKS)
    column = [clock.format(k=k) for k in range(20)]
    for row in rng.choice([[0], [rng.randrange(20)], range(20)]):
        column[row] = damaged(column[row], rng).replace('"', "")
    path.write_text("t;y;u\n" + "".join(f'"{t}";{k}.5;1\n' for k, t in enumerate(column)), "utf-8")
    keys = rng.choice([{}, {}, {"step": "1min"}, {"start": damaged(column[5], rng)}, {"time_format": "%H:%M:%S"}])
    data = drsls.read_logs(path, states=["y"], inputs=["u"], time="t", **keys)
    assert data.values[:, 0].min() >= 0.5 and data.values[:, 0].max() <= 19.5


def with_a_value_replaced(content, rng):
    if not isinstance(content, dict | list) or not content or rng.random() < 0.15:
        return rng.choice(VALUES)
    key = rng.choice(list(content) if isinstance(content, dict) else range(len(content)))
    content[key] = with_a_value_replaced(content[key], rng)
    return content


def stored(rng, path):
    name = rng.choice(["controller-v1", "controller-v2", "controller-v2", "loop-v1"])
    text = (ROOT / "tests" / "stored" / f"{name}.json").read_text()
    path.write_text(rng.choice([damaged(text, rng), json.dumps(with_a_value_replaced(json.loads(text), rng))]), "utf-8")
    opened = (drsls.Loop if "loop" in name else drsls.Controller).load(path)
    assert opened.step(np.zeros(len(opened.states))).shape == (len(opened.inputs),)


def line(rng, path):
    content = {"x": [0.5], "x_ref": [[0.1], [0.2]], "applied": [0.3]}
    text = rng.choice([damaged(json.dumps(content), rng), json.dumps(with_a_value_replaced(content, rng))])
    assert abs(drsls.Loop.load(ROOT / "tests" / "stored" / "loop-v1.json").step(**parse_line(text))[0]) <= 2


PARSERS = [layout, draft, cell, times, stored, line]


def is_accepted(parser, seed, folder):
    try:
        parser(random.Random(seed), Path(folder) / "input.csv")
    except drsls.InputError:
        return False
    return True


def main(seconds, first_seed=0):
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    logging.disable(logging.WARNING)
    end, seed, faults = time.monotonic() + seconds, first_seed, {}
    with tempfile.TemporaryDirectory() as folder:
        while time.monotonic() < end:
            for parser in PARSERS:
                start = time.monotonic()
                try:
                    is_accepted(parser, seed, folder)
                    assert time.monotonic() - start < SLOW_SECONDS, "slow"
                except Exception as error:
                    place = [
                        frame for frame in traceback.extract_tb(error.__traceback__) if str(ROOT) in frame.filename
                    ]
                    found = f"{parser.__name__}, seed {seed}: {error!r:.200}"
                    faults.setdefault(f"{place[-1].filename}:{place[-1].lineno}", found)
            seed += 1
    print(f"{seed - first_seed} trials of each parser", *(f"{at}: {what}" for at, what in faults.items()), sep="\n")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
