"""Draws concepts.png from simulated runs. Usage: python docs/img/concepts.py"""

from pathlib import Path

import numpy as np

import drsls_pyomo as drsls
from drsls_pyomo import analysis
from drsls_pyomo.plots.style import BLUE, GREEN, GREY, ORANGE, RED, grid, save_figure

LIMIT, BETA = 1.5, 0.3
HERE = Path(__file__).parent

problem = drsls.load_problem(HERE.parent.parent / "tests/cases/sluggish/problem.toml")
result = drsls.solve(problem, bound="sharp")
runs = analysis.validate(problem, result.controller, runs=4000).runs.states[:, :, 1]
peaks = runs.max(axis=1)
tail = peaks >= np.quantile(peaks, 1 - BETA)

figure, ((left, right),) = grid(1, 2, 9.5, 3.6, width_ratios=[1.2, 1])
left.plot(problem.samples.states[:, :, 1].T, color=GREY, linewidth=0.6)
for run, is_worst in zip(runs[:60], tail, strict=False):
    left.plot(run, color=ORANGE if is_worst else BLUE, linewidth=0.6)
left.axhline(LIMIT, color=RED, linestyle="--")
left.annotate("limit", (10, LIMIT + 0.04), color=RED, ha="right")
left.annotate("the logged runs", (5, -0.6), color=GREY)
left.annotate("new runs, on the true plant", (1.3, 0.5), color=BLUE)
left.set(title="One controller, many runs", xlabel="step", ylabel="state")

right.hist([peaks[~tail], peaks[tail]], 45, stacked=True, color=[BLUE, ORANGE])
top, bound = right.get_ylim()[1], LIMIT + result.certificate.constraints[0].cvar_bound
for place, height, text, colour in (
    (peaks[tail].mean(), 1.3, " CVaR: the mean of the worst 30 % ", "black"),
    (bound, 0.8, " its certified bound, at the limit", GREEN),
):
    right.vlines(place, 0, (height + 0.1) * top, color=colour)
    right.annotate(text, (place, height * top), color=colour, va="center")
right.set(title="The highest value of each run", xlabel="state", yticks=[], xlim=(None, 1.8))
save_figure(figure, HERE / "concepts.png")
