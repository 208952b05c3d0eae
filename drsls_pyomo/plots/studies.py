"""The figures of `drsls reproduce`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ..data.trajectories import Samples
from .style import BLUE, GREEN, GREY, ORANGE, RED, grid, shared_legend

_COLOURS = {"RR": BLUE, "SAA": ORANGE, "sharp": GREEN, "logged": GREY}


def plot_state_plane(runs: Mapping[str, Samples], limit: float, title: str) -> Figure:
    count = max(len(runs), 1)
    figure, axes = grid(1, count, 1 + 4 * count, 3.9, sharey=True)
    for axis, (method, samples) in zip(axes.flat, runs.items(), strict=False):
        x1, x2 = samples.states.T
        axis.plot(x1, x2, color=_COLOURS[method], linewidth=0.7, alpha=0.7 if len(samples) < 50 else 0.35)
        axis.plot(x1[0, 0], x2[0, 0], "o", color="black", label="$x_0$")
        axis.axvline(limit, color=RED, linestyle="--", label=f"limit $x_1 \\leq {limit:g}$")
        axis.set(title=f"{method}, {len(samples)} runs", xlabel="$x_1$")
    axes[0, 0].set_ylabel("$x_2$")
    figure.suptitle(title)
    shared_legend(figure)
    return figure


def plot_study(rows: list[dict[str, Any]]) -> Figure:
    """Box plots over the random models, for each method."""
    figure, axes = grid(1, 3, 10, 3.7)
    methods = list(dict.fromkeys(row["method"] for row in rows))
    titles = {
        "objective": "cost promised by the design",
        "validation_cost": "cost on the true plant",
        "validation_cvar": "CVaR on the true plant",
    }
    for axis, (key, title) in zip(axes.flat, titles.items(), strict=True):
        for place, method in enumerate(methods):
            if values := [row[key] for row in rows if row["method"] == method and row[key] is not None]:
                colour = _COLOURS[method]
                axis.boxplot(
                    values,
                    positions=[place],
                    widths=0.6,
                    patch_artist=True,
                    boxprops={"facecolor": (colour, 0.45), "edgecolor": colour},
                    medianprops={"color": "black"},
                    whiskerprops={"color": colour},
                    capprops={"color": colour},
                    flierprops={"markersize": 3, "markeredgecolor": colour},
                )
        axis.set_xticks(range(len(methods)), methods)
        axis.set(ylabel=title, xlim=(-0.6, len(methods) - 0.4))
    promised, true, risk = axes[0]
    ends = [*promised.get_ylim(), *true.get_ylim()]
    for axis in (promised, true):
        axis.set_ylim(min(ends), max(ends))
    if risk.get_ylim()[1] > 5:  # a few wild designs would flatten the rest
        values = [row["validation_cvar"] or 0 for row in rows]
        risk.set_yscale("symlog", linthresh=1)
        risk.set_yticks([-1, -0.5, 0, 0.5, *(step * 10**power for power in range(6) for step in (1, 3))])
        risk.set(ylim=(min(values) - 0.2, 1.3 * max(values)), ylabel="CVaR on the true plant (log above 1)")
        risk.yaxis.set_major_formatter("{x:g}")
    risk.axhline(0, color=RED, linestyle="--", label="limit")
    risk.legend(frameon=False)
    figure.suptitle(f"{len({row['model'] for row in rows})} random nominal models, simulated", fontsize="medium")
    return figure


def plot_episodes(rows: list[dict[str, Any]]) -> Figure:
    """The margin, the true cost and the share of limits kept, over the episodes of a redesign."""
    figure, axes = grid(1, 3, 10, 3.3)
    by_episode = pd.DataFrame(rows).groupby("episode")
    titles = {"margin": "mean distance below the limit", "true_cost": "true cost a step"}
    for axis, (key, title) in zip(axes.flat, titles.items(), strict=False):
        low, median, high = (by_episode[key].quantile(share) for share in (0.1, 0.5, 0.9))
        axis.fill_between(median.index, low, high, color=BLUE, alpha=0.22, linewidth=0, label="10 % to 90 %")
        axis.plot(median, "o-", color=BLUE, label="median")
        axis.set_ylabel(title)
    kept = by_episode["cvar"].agg(lambda values: 100 * (values <= 0).mean())
    axes[0, 2].plot(kept, "o-", color=GREEN)
    axes[0, 2].set(ylabel="CVaR limit kept, %", ylim=(0, 105))
    for axis in axes.flat:
        axis.set(xlabel="episode", xticks=kept.index)
    figure.suptitle(f"{by_episode.size().max()} short first logs, simulated", fontsize="medium")
    shared_legend(figure)
    return figure
