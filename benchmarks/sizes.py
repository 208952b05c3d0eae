"""How time and memory grow, each in a fresh process. All data are simulated.

Usage: python benchmarks/sizes.py [chain] [wide] [report]
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import DRSLS, machine, measured, run_parts, show
from scipy.signal import lfilter

SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(SCRATCH.name)


def cost_of(*words: Any) -> dict[str, float]:
    reply, seconds, memory = measured([*DRSLS, *words, "--json"])
    assert reply["status"] == "ok", reply
    return {"s": round(seconds, 1), "MB": round(memory)}


def write_supply_chain(points: int) -> Path:
    """Stock points in series, with a day on the road between two. The first serves the demand."""
    leaving = ["demand", *(f"send{i}" for i in range(points - 1))]
    lines = ["horizon = 14", f"x0 = {[50] * points}", f"u0 = {[100] * points}"]
    lines += ['data = { files = ["history.csv"], disturbances = ["demand"] }']
    lines += [f"model.inputs = {[f'send{i}' for i in range(points)]}", "cost.below.stock0 = 9"]
    for i in range(points):
        lines += [f'model.equations.stock{i} = "stock{i} + send{i}[-1] - {leaving[i]}"']
        lines += [f"cost.above.stock{i} = {1 - i / points}", f"actuators.lower.send{i} = 0"]
    lines += ["[[constraints]]", 'name = "real"', "hard = true", *(f"lower.stock{i} = 0" for i in range(1, points))]
    (path := FOLDER / "chain.toml").write_text("\n".join(lines))
    return path


def chain() -> None:
    for seed, name in enumerate(("history", "later")):
        pd.DataFrame({"demand": np.random.default_rng(seed).gamma(16, 6.25, 365)}).to_csv(FOLDER / f"{name}.csv")
    rows = [
        {"points": points, **cost_of("backtest", write_supply_chain(points), FOLDER / "later.csv", "--out", FOLDER)}
        for points in (3, 30)
    ]
    show(f"`drsls backtest` of a year, with a horizon of 14, building included ({machine()})", rows)


def drafted(size: int, rows: int) -> dict[str, float]:
    """Each input moves its own output, and the next one by a third as much. It writes draft.toml."""
    rng = np.random.default_rng(size)
    inputs = np.repeat(rng.uniform(-1, 1, (rows // 8, size)), 8, axis=0)
    acting = inputs + np.roll(inputs, 1, axis=1) / 3 + 0.05 * rng.normal(size=inputs.shape)
    outputs = lfilter([0, 0.15], [1, -0.85], acting, axis=0) + 0.01 * rng.normal(size=inputs.shape)
    names = [[f"{kind}{i}" for i in range(size)] for kind in "yu"]
    pd.DataFrame(np.hstack([outputs, inputs]), columns=sum(names, [])).round(4).to_csv(FOLDER / "log.csv", index=False)
    roles = ["--outputs", *names[0], "--inputs", *names[1]]
    return cost_of("init", FOLDER / "log.csv", *roles, "--out", FOLDER / "draft.toml", "--force")


def wide() -> None:
    build = f"import drsls_pyomo as d; d.Loop(d.load_problem({str(FOLDER / 'draft.toml')!r})); print(0)"
    rows = []
    for size in (10, 20):
        row = {"outputs and inputs": size} | {f"init, {key}": value for key, value in drafted(size, 8000).items()}
        _, seconds, memory = measured([DRSLS[0], "-c", build])
        rows.append(row | {"loop, s": round(seconds, 1), "loop, MB": round(memory)})
    show(f"From a log of 8,000 rows to a loop ({machine()})", rows)


def report() -> None:
    rows, page = [], FOLDER / "report.html"
    for length in (5000, 500_000):
        drafted(2, length)
        cost = cost_of("report", FOLDER / "draft.toml", "--out", page)
        rows.append({"rows": length, **cost, "the page, MB": round(page.stat().st_size / 2**20, 2)})
    show(f"`drsls report` for two outputs and two inputs ({machine()})", rows)


if __name__ == "__main__":
    run_parts(chain=chain, wide=wide, report=report)
