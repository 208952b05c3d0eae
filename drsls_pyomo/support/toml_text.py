"""Values as TOML writes them, for files whose layout and comments are our own."""

import json
from typing import Any

import numpy as np


def toml(value: Any) -> str:
    if isinstance(value, np.ndarray | list):
        return "[" + ", ".join(map(toml, value)) + "]"
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{toml(key)} = {toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, float):
        return f"{value:.15g}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
