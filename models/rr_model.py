"""The doubly robust LP as a file for Pyomo's own command.

drsls export models/paper.toml --gamma 0.2 paper.dat
pyomo solve models/rr_model.py paper.dat --solver glpk
"""

from drsls_pyomo import abstract_model

model = abstract_model("rr")
