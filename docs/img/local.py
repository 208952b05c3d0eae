"""Draws local.png from a simulated chain. Usage: python docs/img/local.py"""

import tomllib
from pathlib import Path

import drsls_pyomo as drsls
from drsls_pyomo import plots
from drsls_pyomo.plots.style import save_figure

HERE = Path(__file__).parent
CASE = HERE.parent.parent / "tests/cases/chain-medium/problem.toml"
FEEDBACK = {"time_invariant": True, "memory": 4, "reads": {"u1": ["x1", "x2"], "u2": ["x2", "x3", "x4"]}}

keys, data = tomllib.loads(CASE.read_text("utf-8")), drsls.load_problem(CASE).trajectories
stated = {key: keys[key] for key in ("horizon", "x0", "model", "cost", "constraints")}
problem = drsls.make_problem(data, **stated, kappa=keys["ambiguity"]["kappa"], feedback=FEEDBACK)
save_figure(plots.plot_response(drsls.solve(problem).controller), HERE / "local.png")
