"""The table of bounds. The problem file, the commands, `certify` and `solve` all read it."""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType

from .errors import InputError


@dataclass(frozen=True)
class Bound:
    title: str
    kind: str  # "proof", "statistical", or "average" where nothing is promised
    certificate: str  # the module that has `figures`
    design: str  # the module that has `design`
    takes_curves: bool = False
    covers_clipping: bool = False  # if not, the actuators' limits become CVaR limits

    def module(self, role: str) -> ModuleType:
        """Loaded on first use, so that reading the table costs nothing."""
        return import_module(f"{__package__}.{getattr(self, role)}")


BOUNDS = {
    "paper": Bound("paper's bound", "proof", "sls.bounds.paper_bound", "design.paper_design"),
    "sharp": Bound("sharp bound", "proof", "sls.bounds.sharp_bound", "design.sharp_design"),
    "sampled": Bound(
        "sampled bound",
        "statistical",
        "sls.bounds.sampled_bound",
        "design.sampled_design",
        takes_curves=True,
        covers_clipping=True,
    ),
    "scenario": Bound("scenario bound", "statistical", "sls.bounds.scenario_bound", "design.sharp_design"),
    "saa": Bound("sample average", "average", "sls.bounds.sample_average", "design.saa_design"),
}


def robust_bounds() -> list[str]:
    """What `ambiguity.bound` may be.

    The sample average is a method, and "sampled" stands for the scenario bound too.
    """
    return [name for name in BOUNDS if name not in ("saa", "scenario")]


def check_bound(name: object, key: str, known: list[str]) -> str:
    if not isinstance(name, str) or name not in known:
        *others, last = (f'"{word}"' for word in known)
        raise InputError(f"{key} must be {', '.join(others)} or {last}, not {name!r}")
    return name
