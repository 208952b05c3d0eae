"""A plan in the user's terms: its runs as a frame, and what each limit costs."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd

from .arrays import Array

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def quantile_frame(runs: Array, steps: pd.Index, names: Iterable[str]) -> pd.DataFrame:
    """The mean and the quantiles over the runs [run, entry]. Each entry has a step or a time, and a column's name."""
    figures = {"mean": runs.mean(axis=0)} | {f"{share:.0%}": np.quantile(runs, share, axis=0) for share in QUANTILES}
    return pd.DataFrame(figures, pd.MultiIndex.from_arrays([steps, list(names)], names=[steps.name, "column"]))


def shadow_price_series(rows: Iterable[tuple[str, str, str, float]]) -> pd.Series:
    """From each row's table, its limit's name, its key, and what raising its level by one adds to the cost."""
    tables: dict[str, float] = defaultdict(float)
    parts: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for table, name, key, price in rows:
        tables[table] += price
        parts[table][f"{table}.{key}"] += price
        if name != table:
            parts[f"{table}[]"][name] += price
    details = {name: price for own in parts.values() if len(own) > 1 for name, price in own.items()}
    return pd.Series(tables | details, dtype=float, name="shadow price").rename_axis("limit") + 0.0
