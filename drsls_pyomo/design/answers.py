"""A design in the user's terms: the planned run as a frame, and what each limit costs."""

from collections import defaultdict

import numpy as np
import pandas as pd

from ..controller import Controller, RunningLaw
from ..core.curves import CurvedDynamics
from ..core.task import SIGNS
from ..logs.trajectories import Samples
from ..problem.definition import Problem
from ..support.arrays import Array

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def replayed(problem: Problem, controller: Controller, samples: Samples) -> Array:
    """y under those windows' disturbances, with the controller clipping as it runs: [run, entry]."""
    model, curves = problem.model, problem.curves
    noise = samples.straight(curves).residuals_under(model).transpose(1, 2, 0)
    law = RunningLaw(controller, problem.input_before)
    return model.stacked(CurvedDynamics.around(model, curves).roll(problem.past[:, :, None], noise, law)).T


def planned_frame(problem: Problem, controller: Controller) -> pd.DataFrame:
    y, signals = replayed(problem, controller, problem.samples), problem.signals
    figures = {"mean": y.mean(axis=0)} | {f"{share:.0%}": np.quantile(y, share, axis=0) for share in QUANTILES}
    names = np.array(problem.states + problem.inputs, dtype=object)[signals.channels]
    index = pd.MultiIndex.from_arrays([signals.steps, names], names=["step", "column"])
    return pd.DataFrame(figures, index).iloc[np.lexsort((signals.channels, signals.steps))]


def shadow_prices(problem: Problem, multipliers: Array) -> pd.Series:
    """`multipliers` has what a unit of each limit's row adds to the cost. Raising an upper level lowers its row."""
    tables: dict[str, float] = defaultdict(float)
    parts: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    rows = ((risk, key) for risk in problem.constraints for key in risk.keys)
    for (risk, key), multiplier in zip(rows, multipliers.tolist(), strict=True):
        table, price = risk.table or risk.name, -SIGNS.get(key, 1) * multiplier
        tables[table] += price
        parts[table][f"{table}.{key}"] += price
        if risk.name != table:
            parts[f"{table}[]"][risk.name] += price
    details = {name: price for own in parts.values() if len(own) > 1 for name, price in own.items()}
    return pd.Series(tables | details, dtype=float, name="shadow price").rename_axis("limit") + 0.0
