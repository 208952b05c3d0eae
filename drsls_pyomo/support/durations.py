"""Times in words."""

_UNITS = (("days", 86400.0), ("h", 3600.0), ("min", 60.0), ("s", 1.0))
_LEAST_COUNT = 2  # of a larger unit: 90 s reads better than 1.5 min


def unit_for(seconds: float) -> tuple[str, float]:
    """The unit in which to show that time, and its length in seconds."""
    fitting = (unit for unit in _UNITS if abs(seconds) >= _LEAST_COUNT * unit[1] or seconds == unit[1])
    return next(fitting, _UNITS[-1])


def lasting(steps: float, step: float | None, in_seconds: bool) -> str:
    """How long so many steps take, as far as the log's clock tells."""
    if step is None:
        return f"{steps:.3g} {'step' if steps == 1 else 'steps'}"
    if not in_seconds:
        return f"{float(f'{steps * step:.4g}'):.12g} time {'unit' if steps * step == 1 else 'units'}"
    name, length = unit_for(steps * step)
    count = steps * step / length
    return "1 day" if (count, name) == (1, "days") else f"{count:.3g} {name}"
