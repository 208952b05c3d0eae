"""The errors that the package raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Something that the user supplied is wrong. The message names the file, row, column or key."""


class SolverUnavailableError(InputError):
    """The solver is unknown or not installed. The message says how to get it."""


class UnsatisfiableError(InputError):
    """The user's instance has no solution, and that shows without a solver."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    by_lower = {name.lower(): name for name in known}
    near = get_close_matches(word.lower(), by_lower, n=1, cutoff=0.6)
    if near:
        return f"Did you mean {by_lower[near[0]]!r}?"
    names = list(by_lower.values())
    return "Known: " + ", ".join(map(repr, names[:20])) + (", ..." if len(names) > 20 else ".")
