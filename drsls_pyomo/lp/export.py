"""Write the LP as .lp or .mps, or its data as Pyomo's .dat."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..problem.definition import Problem
from ..support.files import PathLike, replacing, write_text
from .instance import Data, build_instance, paper_data


def export(problem: Problem, path: PathLike, *, gamma: float | None = None, method: str = "rr") -> None:
    """Write the LP at one gamma, in the format that the suffix names. No text of the user's goes into it.

    Args:
        problem: With a number for kappa.
        path: Ends in .lp or .mps for the LP, or in .dat for the abstract model's data.
        gamma: Needed for method "rr".
        method: "rr" or "saa".

    Example:
        >>> drsls.export(problem, folder / "paper.lp", gamma=0.2)
        >>> "Small_Gain" in (folder / "paper.lp").read_text()
        True
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".lp", ".mps", ".dat"):
        raise InputError(f"cannot export to {path}: the name must end in .lp, .mps or .dat")
    if gamma is None and method == "rr" and problem.model.error:  # an exact model has only gamma = 0
        raise InputError("the robust LP is exported at one value of gamma; give one")
    if suffix == ".dat":
        write_text(path, "".join(_statements(paper_data(problem, method, gamma or 0.0))))
        return
    instance = build_instance(problem, method, gamma or 0.0)
    options = {"symbolic_solver_labels": True} | ({"skip_objective_sense": True} if suffix == ".mps" else {})
    with replacing(path) as scratch:
        instance.write(str(scratch), io_options=options)


def _words(value: Any, separator: str = " ") -> str:
    return separator.join(map(str, value)) if isinstance(value, tuple) else str(value)


def _statements(data: Data) -> Iterator[str]:
    for name, content in data.items():
        if name.isupper():
            for index, members in content.items():
                label = name if index is None else f"{name}[{_words(index, ',')}]"
                listed = (f"({_words(item, ',')})" if isinstance(item, tuple) else str(item) for item in members)
                yield f"set {label} := {' '.join(listed)};\n"
        elif None in content:
            yield f"param {name} := {content[None]!r};\n"
        elif content:
            yield (
                f"param {name} :=\n"
                + "".join(f"  {_words(index)} {value!r}\n" for index, value in content.items())
                + ";\n"
            )
