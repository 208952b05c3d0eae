"""Plots of a design: the search, the system response, and solvers side by side."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ..controller import Controller
from .style import BLUE, GREEN, GREY, ORANGE, RED, grid, literal, shared_legend

if TYPE_CHECKING:
    from ..design.result import Result

_ROUND_OFF = 1e-7  # of a response, which is recomputed from K
_SILENT = "#555555"


def plot_gamma_search(result: "Result") -> Figure:
    """J against gamma. For the designs that have no gamma, the cost after each LP.

    Example:
        >>> plots.plot_gamma_search(drsls.solve(problem, gammas=[0.2])).savefig(folder / "search.png")
    """
    figure, axes = grid(1, 1, 6.4, 4)
    axis = axes[0, 0]
    stage = "saa" if result.method == "saa" else result.problem.bound
    rows = [row for row in result.table if row["stage"] == stage]
    places = [row["gamma"] if stage == "paper" else number for number, row in enumerate(rows, start=1)]
    solved = sorted(
        (place, row["objective"]) for place, row in zip(places, rows, strict=True) if row["objective"] is not None
    )
    if solved:
        axis.plot(*zip(*solved, strict=True), "o-", color=BLUE, label="within the limits")
    if failed := [
        place for place, row in zip(places, rows, strict=True) if row["status"] in ("infeasible", "over limit")
    ]:
        axis.plot(
            failed, [0.96] * len(failed), "x", color=RED, transform=axis.get_xaxis_transform(), label="past a limit"
        )
    if result.objective is not None and stage == "paper":
        axis.plot(result.gamma, result.objective, "*", color=ORANGE, markersize=14, label="returned")
    elif result.objective is not None:
        axis.axhline(result.objective, color=ORANGE, label="returned")
    if result.lower_bound is not None:
        axis.axhline(
            result.lower_bound, color=GREEN, linestyle="--", label="proven floor" if stage == "paper" else "SAA floor"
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
    """Phi_w as one heat map, with a tile for each responding column and disturbed state.

    Each row of tiles is scaled to its largest entry. Dark grey is no response: the pattern of [feedback].

    Example:
        >>> controller = drsls.solve(problem, gammas=[0.2]).controller
        >>> plots.plot_response(controller).savefig(folder / "response.png")
    """
    n = controller.model.n
    m = controller.model.m
    T = controller.horizon
    Phi = controller.Phi[:, n:]
    states = Phi[n : n * (T + 1)].reshape(T, n, T, n)
    inputs = Phi[n * (T + 1) :].reshape(T, m, T, n)
    tiles = np.concatenate([states, inputs], axis=1).transpose(1, 0, 3, 2)  # [column, k, state, j]
    sizes = np.abs(tiles).max(axis=(1, 2, 3))
    shares = tiles / np.where(sizes > _ROUND_OFF * sizes.max(), sizes, np.inf)[:, None, None, None]
    causal = np.array([np.tri(T)] * n + [np.tri(T, k=-1)] * m, dtype=bool)[:, :, None, :]
    silent = np.abs(shares) < _ROUND_OFF
    side = min(1.3, 12 / (n + m))
    figure, axes = grid(1, 1, 3.6 + side * n, 1.9 + side * (n + m))
    axis = axes[0, 0]
    common = {"extent": (0, n, n + m, 0), "aspect": "auto", "interpolation": "nearest"}
    for hidden, colours in ((~causal | ~silent, ListedColormap([_SILENT])), (~causal | silent, "coolwarm")):
        mosaic = np.ma.masked_where(hidden, shares).reshape((n + m) * T, n * T)
        image = axis.imshow(mosaic, cmap=colours, vmin=-1, vmax=1, **common)
    names = [literal(name) for name in controller.states + controller.inputs]
    small = {"fontsize": min(10, 2 + 14 * side)}
    axis.set_yticks(
        np.arange(n + m) + 0.5, [f"{name} (±{size:.2g})" for name, size in zip(names, sizes, strict=True)], **small
    )
    axis.set_xticks(np.arange(n) + 0.5, names[:n], rotation=90 * (n > 4), **small)
    axis.hlines(range(1, n + m), 0, n, color="black", linewidth=0.6)
    axis.vlines(range(1, n), 0, n + m, color="black", linewidth=0.6)
    axis.grid(False)
    axis.set(xlabel="disturbance, by step j", ylabel="response, by step k")
    axis.plot([], [], "s", color=_SILENT, label="no response")
    figure.colorbar(image, ax=axis, label="share of the row's largest")
    figure.suptitle(r"System response $\Phi_w$", fontsize="medium")
    shared_legend(figure)
    return figure


def plot_solvers(table: Any) -> Figure:
    """The table from `compare`: time for each solver, and how far their objectives lie apart.

    Example:
        >>> len(plots.plot_solvers(drsls.compare(problem, ["structured"], gammas=[0.2])).axes)
        2
    """
    figure, axes = grid(1, 2, 9, 3.4)
    time, agreement = axes[0]
    groups = dict(list(table.groupby("solver", sort=False)))
    names = [literal(name) for name in groups]
    building = [rows["build_seconds"].iloc[0] for rows in groups.values()]
    time.barh(names, building, color=GREY, label="building")
    bars = time.barh(
        names, [rows["solve_seconds"].sum() for rows in groups.values()], left=building, color=BLUE, label="solving"
    )
    time.bar_label(bars, [f"{bar.get_x() + bar.get_width():.2f}" for bar in bars], padding=3)
    time.set(xlabel=f"seconds for {table['gamma'].nunique()} LP(s)", ylim=(len(names) - 0.5, -0.5))
    time.margins(x=0.15)
    for i, rows in enumerate(groups.values()):
        agreement.semilogx(rows["disagreement"].clip(lower=1e-16), [i] * len(rows), "o", color=BLUE, alpha=0.6)
    agreement.set(xlabel="relative distance from the lowest objective", xlim=(3e-17, None), ylim=time.get_ylim())
    agreement.set_yticks(range(len(names)), names)
    shared_legend(figure)
    return figure
