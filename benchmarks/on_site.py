"""A long run on site: the clock's drift and the process's memory, against `drsls serve` on localhost.

Usage: python benchmarks/on_site.py [STEPS]
"""

import json
import subprocess
import sys
import tempfile
import time
from datetime import datetime
from pathlib import Path

import numpy as np
import psutil
from arena.hard_plants import Zone
from common import DRSLS, machine, show

PERIOD, PARTS = 0.03, 5


def long_run(folder: Path, steps: int) -> None:
    problem, site, rows = folder / "problem.toml", folder / "site.toml", []
    Zone().log(0).to_csv(folder / "log.csv", index=False)
    subprocess.run(
        [*DRSLS, "init", folder / "log.csv", "--out", problem, "--horizon", "10"], check=True, capture_output=True
    )
    serve = [*DRSLS, "serve", problem, "--site", site, "--port", "0", "--period", str(PERIOD)]
    run = [
        *DRSLS,
        "run",
        problem,
        "--site",
        site,
        "--write",
        "--steps",
        str(steps + 1),
        "--record",
        folder / "record.csv",
    ]
    with subprocess.Popen(serve, stderr=subprocess.PIPE, text=True) as server:
        try:
            next(line for line in server.stderr if line.startswith("Serving"))
            with subprocess.Popen(run, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
                lags, late = [], 0
                for count, line in enumerate(map(json.loads, process.stdout), start=1):
                    lags.append(time.monotonic() - datetime.fromisoformat(line["time"]).timestamp())
                    late += any(alarm["kind"] == "late" for alarm in line["alarms"])
                    if count % (steps // PARTS) == 0:
                        drift = (np.median(lags[-100:]) - np.median(lags[:100])) / PERIOD
                        memory = psutil.Process(process.pid).memory_info().rss / 2**20
                        rows.append(
                            {"steps": count, "drift, periods": round(drift, 3), "late": late, "MB": round(memory, 1)}
                        )
        finally:
            server.terminate()
    show(
        f"OPC UA at a period of {PERIOD} s. The drift is of the lines' arrival against their ticks ({machine()})", rows
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        long_run(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 10_000)
