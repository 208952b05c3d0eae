"""The sharp design's time over the paper's gamma search's. Usage: python benchmarks/sharp.py"""

from functools import partial

from common import DRSLS, case, in_turns, machine, measured, show

import drsls_pyomo as drsls

NAMES = ("sluggish", "binding", "entrywise", "tracking", "varied-starts", "paper")
BOUNDS = ("paper", "sharp")


def row(name: str) -> dict[str, object]:
    problem = drsls.load_problem(case(name))
    paper, sharp = (drsls.solve(problem, bound=bound) for bound in BOUNDS)
    figures = {"case": name, "SAA": sharp.lower_bound, "paper": paper.objective, "sharp": sharp.objective}
    figures["LPs"] = f"{sharp.lp_solves} / {paper.lp_solves}"
    ways = {
        "whole command": lambda bound: measured([*DRSLS, "solve", case(name), "--bound", bound, "--json"]),
        "highs, in process": lambda bound: drsls.solve(problem, bound=bound, solver="highs"),
        "auto, in process": lambda bound: drsls.solve(problem, bound=bound),
    }
    for title, way in ways.items():
        first, second = in_turns(7, [partial(way, bound) for bound in BOUNDS])
        figures[title] = f"{second:.2f} / {first:.2f} = {second / first:.1f}"
    return figures


if __name__ == "__main__":
    show(
        f"Certified cost, and seconds for sharp / paper, the median of seven turns each ({machine()})",
        [row(name) for name in NAMES],
    )
