"""Plots of a design: the search, the system response, and solvers side by side."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ..controller import Controller
from .style import BLUE, GREEN, GREY, ORANGE, RED, grid, literal, shared_legend

if TYPE_CHECKING:
    from ..design.result import Result


def plot_gamma_search(result: "Result") -> Figure:
    """J against gamma. For the sharp and SAA designs, which have no gamma, the cost after each LP."""
    figure, axes = grid(1, 1, 6.4, 4)
    axis, stage = axes[0, 0], "saa" if result.method == "saa" else result.problem.bound
    rows = [row for row in result.table if row["stage"] == stage]
    places = [row["gamma"] if stage == "paper" else number for number, row in enumerate(rows, start=1)]
    solved = sorted(
        (place, row["objective"])
        for place, row in zip(places, rows, strict=True)
        if row["objective"] is not None
    )
    if solved:
        axis.plot(*zip(*solved, strict=True), "o-", color=BLUE, label="certified")
    if failed := [
        place
        for place, row in zip(places, rows, strict=True)
        if row["status"] in ("infeasible", "over limit")
    ]:
        axis.plot(
            failed,
            [0.96] * len(failed),
            "x",
            color=RED,
            transform=axis.get_xaxis_transform(),
            label="past a limit",
        )
    if result.objective is not None and stage == "paper":
        axis.plot(result.gamma, result.objective, "*", color=ORANGE, markersize=14, label="returned")
    elif result.objective is not None:
        axis.axhline(result.objective, color=ORANGE, label="returned")
    if result.lower_bound is not None:
        axis.axhline(
            result.lower_bound,
            color=GREEN,
            linestyle="--",
            label="proven floor" if stage == "paper" else "SAA floor",
        )
    axis.margins(0.12)
    axis.ticklabel_format(useOffset=False)
    if stage == "paper":
        axis.set(xlabel=r"$\gamma$", ylabel=r"$J^\mathrm{RR}$")
        if places and min(places) > 0 and max(places) > 10 * min(places):
            axis.set_xscale("log")
            axis.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    else:
        axis.set(xlabel="LP", ylabel="cost bound")
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    shared_legend(figure)
    return figure


def plot_response(controller: Controller) -> Figure:
    """Phi_w as heat maps: a panel for each responding column and disturbed state, in the user's units."""
    n, m, T = controller.model.n, controller.model.m, controller.horizon
    Phi = controller.Phi[:, n:]
    states, inputs = Phi[: n * (T + 1)].reshape(T + 1, n, T, n), Phi[n * (T + 1) :].reshape(T, m, T, n)
    blocks = [*states.transpose(1, 0, 2, 3), *inputs.transpose(1, 0, 2, 3)]
    figure, axes = grid(n + m, n, 1.8 + 2.1 * n, 0.8 + 1.8 * (n + m), sharex=True, sharey="row")
    for row, block, name in zip(axes, blocks, controller.states + controller.inputs, strict=True):
        size = np.abs(block).max() or 1.0
        acausal = np.arange(len(block))[:, None] <= np.arange(T)
        for s, axis in enumerate(row):
            image = axis.imshow(
                np.ma.masked_where(acausal, block[:, :, s]),
                cmap="RdBu_r",
                vmin=-size,
                vmax=size,
                aspect="auto",
            )
            axis.grid(False)
            for ruler in (axis.xaxis, axis.yaxis):
                ruler.set_major_locator(MaxNLocator(4, integer=True))
        row[0].set_ylabel(f"{literal(name)}\nat step k")
        figure.colorbar(image, ax=list(row))
    for axis, name in zip(axes[-1], controller.states, strict=True):
        axis.set_xlabel(f"disturbance at step j\non {literal(name)}")
    figure.suptitle(r"System response $\Phi_w$", fontsize="medium")
    return figure


def plot_solvers(table: Any) -> Figure:
    """The table from `compare`: time for each solver, and how far their objectives lie apart."""
    figure, axes = grid(1, 2, 9, 3.4)
    time, agreement = axes[0]
    groups = dict(list(table.groupby("solver", sort=False)))
    names = [literal(name) for name in groups]
    building = [rows["build_seconds"].iloc[0] for rows in groups.values()]
    time.barh(names, building, color=GREY, label="building")
    bars = time.barh(
        names,
        [rows["solve_seconds"].sum() for rows in groups.values()],
        left=building,
        color=BLUE,
        label="solving",
    )
    time.bar_label(bars, [f"{bar.get_x() + bar.get_width():.2f}" for bar in bars], padding=3)
    time.set(xlabel=f"seconds for {table['gamma'].nunique()} LP(s)", ylim=(len(names) - 0.5, -0.5))
    time.margins(x=0.15)
    for i, rows in enumerate(groups.values()):
        agreement.semilogx(
            rows["disagreement"].clip(lower=1e-16), [i] * len(rows), "o", color=BLUE, alpha=0.6
        )
    agreement.set(
        xlabel="relative distance from the lowest objective", xlim=(3e-17, None), ylim=time.get_ylim()
    )
    agreement.set_yticks(range(len(names)), names)
    shared_legend(figure)
    return figure
