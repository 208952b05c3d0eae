"""The migration of a saved loop from format 3 to format 4. Each step of its plan becomes a block of its own."""

from typing import Any

import numpy as np

from .format_1 import Record


def _blocks(design: Record) -> Record:
    rows = design["rows"] if isinstance(design["rows"], dict) else vars(design["rows"])
    return {
        "record": "blocks",
        "starts": np.arange(design["horizon"]),
        "outputs": np.arange(design["horizon"] * len(design["states"])),
        "weights": np.ones(len(rows["offsets"])),
    }


def from_format_3(old: Any) -> Any:
    """Of any record, since a learning loop holds its earlier designs too."""
    if isinstance(old, tuple):
        return tuple(map(from_format_3, old))
    if not isinstance(old, dict):
        return old
    new = {key: from_format_3(value) for key, value in old.items()}
    match new["record"]:
        case "design":
            new["program"] |= {"blocks": _blocks(new)}
            new.pop("holds", None)
        case "backoffs":
            new.pop("least_preview", None)
        case "state":
            new["sound_inputs"] = new["commanded"].copy()
        case "memory":
            new.pop("square", None)
    return new
