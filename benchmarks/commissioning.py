"""What the logs of a simulated column are worth: routine running, a test of 12 hours, and a test that we plan.

Usage: python benchmarks/commissioning.py [logs] [planned]
"""

import contextlib
import io
import json
import tempfile
from typing import Any

import numpy as np
import pandas as pd
from arena import column
from common import run_parts, show

import drsls_pyomo as drsls
from drsls_pyomo.cli import main

ROLES = ["--outputs", *column.OUTPUTS, "--inputs", *column.INPUTS]


def command(*words: str) -> dict[str, Any]:
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.redirect_stderr(io.StringIO()):
        main([*words, "--json"])
    return json.loads(output.getvalue())


def against_pi(log: pd.DataFrame) -> dict[str, Any]:
    """The loop's summed error and travel over PI's, and its gains beside the true ones."""
    log.to_csv("log.csv", index=False)
    draft = command("init", "log.csv", "--force", *ROLES)
    try:
        loop = drsls.Loop(problem := drsls.load_problem("problem.toml")) if draft["status"] == "ok" else None
    except drsls.InputError:
        loop = None
    if loop is None:
        return {"error": "refused"}
    loop.set_actuators(lower=dict.fromkeys(column.INPUTS, 0), upper=dict.fromkeys(column.INPUTS, 100))

    def scored(gain: float) -> tuple[float, float]:
        loop.reset(column.Y0, column.U0)
        inputs: list[np.ndarray] = []

        def controller(y: np.ndarray, ref: np.ndarray) -> np.ndarray:
            inputs.append(inputs[-1] if len(inputs) % draft["downsample"] else loop.step(y, x_ref=ref))
            return inputs[-1]

        (errors, travel), (pi_errors, pi_travel) = (
            column.score(one, gain) for one in (controller, column.present_pi())
        )
        return errors.sum() / pi_errors.sum(), travel / pi_travel

    gains, truth = problem.model.gains, column.GAINS.ravel()
    return dict(zip(("error", "travel"), scored(1.0), strict=True)) | {
        "error at twice the gain": scored(2.0)[0],
        "worst gain's error": (gains.gain / truth - 1).abs().max(),
        "intervals that cover": ((gains.low <= truth) & (truth <= gains.high)).mean(),
    }


def logs() -> None:
    kinds = {"routine": {}, "two set-point steps": {"steps": 2}, "a 12-hour test": {"rows": 720, "dither": 2}}
    for name, keys in kinds.items():
        show(name, [{"seed": seed} | against_pi(column.log(seed, **keys)) for seed in range(10)])


def planned() -> None:
    rows = []
    for seed in range(5):
        column.log(seed).to_csv("routine.csv", index=False)
        test = command("experiment", "routine.csv", *ROLES, "--size", *(f"{name}=2" for name in column.INPUTS))
        added = pd.read_csv("plan.csv")[column.INPUTS].to_numpy()
        log = column.run(column.present_pi(), len(added), seed, added=added)[0]
        rows.append({"seed": seed, "hours": test["length"] / 3600} | against_pi(log))
    show("A test that was planned from the routine log, added to PI's outputs", rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run_parts(logs=logs, planned=planned)
