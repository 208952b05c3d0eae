"""The sharp design's time over the paper's gamma search's. Usage: python benchmarks/sharp.py"""

from functools import partial

from common import DRSLS, best_of, case, machine, measured, show

import drsls_pyomo as drsls

NAMES = ("sluggish", "binding", "entrywise", "tracking", "varied-starts", "paper")
BOUNDS = ("paper", "sharp")


def row(name: str) -> dict[str, object]:
    problem = drsls.load_problem(case(name))
    figures: dict[str, object] = {"case": name}
    for solver in ("highs", "auto"):
        (first, paper), (second, sharp) = (
            best_of(3, partial(drsls.solve, problem, bound=bound, solver=solver)) for bound in BOUNDS
        )
        figures |= {"SAA": sharp.lower_bound, "paper": paper.objective, "sharp": sharp.objective}
        figures[f"{solver}, in process"] = f"{second:.2f} / {first:.2f} = {second / first:.1f}"
    first, second = (
        best_of(3, partial(measured, [*DRSLS, "solve", case(name), "--bound", bound, "--json"]))[0]
        for bound in BOUNDS
    )
    return figures | {"auto, whole command": f"{second:.2f} / {first:.2f} = {second / first:.1f}"}


if __name__ == "__main__":
    show(
        f"Certified cost, and seconds for sharp / paper, best of three ({machine()})",
        [row(name) for name in NAMES],
    )
